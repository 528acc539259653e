"""Reinitialising the state at the start, at a jump of a control, and at an event.

One change can cause others: a new mode moves the algebraic unknowns, and they move other switching
functions out of their intervals. So the state is found by event iteration:

1. Advance the modes of the switches that have reached a bound, and give the doses that are due.
2. Solve the algebraic equations, starting from the present values of their unknowns.
3. Correct each mode whose switching function now lies in another interval, or has been put to rest
   on a threshold. If any changed, go to 2.
4. Assign the states of the model's events whose conditions have turned true. If any did, go to 2.
5. At an event, let the sensitivities jump; see `sensitivity_jump`.
6. Make the sensitivities of the algebraic unknowns consistent.

This runs in NumPy, on those points of a batch at which the time stepping has stopped.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.engine.integration.rows import RowArrays
from procdoe.engine.integration.sensitivity_jump import SensitivityJump
from procdoe.engine.integration.system import OdeSystem
from procdoe.engine.roots.solver import SquareSolver
from procdoe.engine.symbolic.batch import BatchFunction
from procdoe.engine.symbolic.graph import forward_jacobian, holds_symbols
from procdoe.engine.symbolic.threads import locked_cached_property

# A switching function that is more than this many bands from its bound did not get there smoothly.
_MAX_BANDS_FROM_BOUND = 1e5
# Two switches are one condition if their times shift alike, to this relative difference.
_SAME_SHIFT = 1e-6


@dataclass(frozen=True, eq=False)
class EventState(RowArrays):
    """The state of some points, each at its own time. All arrays have a row for each point."""

    augmented: Array
    t: Array  # (n, 1)
    fixed: Array  # The constants that change only at stops.
    modes: Array  # (n, switches)
    errors: Array  # (n, variables): the errors allowed in the variables.

    @property
    def w(self) -> Array:
        """A view of the variables, which come first in the augmented state."""
        return self.augmented[:, : self.errors.shape[1]]


@dataclass(frozen=True, eq=False)
class Jump:
    """The result of a reinitialisation, with the arguments that its adjoint needs."""

    augmented: Array  # It is NaN where no consistent values were found.
    modes: Array
    # The arguments of the projection in step 6: the augmented state, t and the new constants.
    projection_arguments: tuple[Array, Array, Array]
    event_arguments: tuple[Array, ...]  # Those of the SensitivityJump, if there was an event.


class EventHandler:
    """Reinitialises the points of one system. It builds each function when it first needs it."""

    def __init__(self, system: OdeSystem) -> None:
        self._system = system
        self._intervals = system.intervals

    def find_initial_modes(self, state: EventState) -> Array:
        """Return the modes at t = 0.

        A switching function may depend on other modes, so this iterates to a fixed point. A
        condition on the time that turns at 0 starts in the mode before that, so that its jump counts.
        That of an event does not, since the event has fired at the start already.
        """
        intervals = self._intervals
        conditions = self._system.conditions
        may_turn = intervals.is_sign & ~intervals.depends_on_state
        if conditions.numel():
            may_turn &= [not holds_symbols(conditions, own.symbol) for own in self._system.switches]
        for _ in range(self._system.switch_count + 1):
            values, _, rates, _ = self._evaluate_switches(state)
            turning = (values == 0) & may_turn
            modes = intervals.find_modes(np.where(turning, -rates, values))
            if np.array_equal(modes, state.modes):
                break
            state = replace(state, modes=modes)
        return modes

    def restart(self, before: EventState, state: EventState) -> Jump:
        """Reinitialise at the start, or after a change at a stop."""
        if self._system.fired.numel():
            return self._jump(before, state, state, np.zeros(state.modes.shape), 0.0)
        if self._system.switches or self._system.is_dae:
            state = self._iterate_event(before, state)
        return self._project(state, ())

    def handle_event(self, state: EventState, leaving: Array) -> Jump:
        """Reinitialise at an event.

        `leaving` (n, switches) holds the direction, −1 or 1, of each switching function that is
        leaving its interval, and 0 for the others.
        """
        directions, trigger = self._group_switches(state, leaving)
        modes = self._intervals.advance_modes(state.modes, directions)
        shift: Array | float = 0.0
        if self._system.has_roots:
            stalls, shift = self._find_stalls(state, directions)
            modes[stalls] = 0
        return self._jump(state, state, replace(state, modes=modes), trigger, shift)

    def _jump(
        self,
        before: EventState,
        state: EventState,
        changed: EventState,
        trigger: Array,
        shift: Array | float,
    ) -> Jump:
        """Return the jump from `state` with its modes `changed`. The conditions were as `before`."""
        after, fired = self._fire_events(before, self._iterate_event(before, changed))
        arguments = (
            state.augmented,
            state.t,
            after.w[:, self._system.algebraic],
            self._intervals.expand_modes(after.modes),
            trigger,
            fired,
            self._join_constants(state),
        )
        (augmented,) = self._sensitivity_jump.evaluate(*arguments)
        augmented[np.isnan(fired).any(axis=1)] = np.nan
        after = replace(after, augmented=augmented)
        after.w[:] += shift
        return self._project(after, arguments)

    def _fire_events(self, before: EventState, after: EventState) -> tuple[EventState, Array]:
        """Return the state after this instant's events, and which fired, or NaN if they do not end."""
        events, rounds = self._system.fired.shape
        fired = np.zeros((len(after.t), rounds + 1, events))
        for number in range(rounds + 1 if events else 0):
            was_true, is_true = (self._conditions(*self._unpack(own))[0] for own in (before, after))
            fired[:, number] = is_true > was_true
            if not fired[:, number].any():
                break
            assigned = after[np.arange(len(after.t))]
            assigned.w[:] = self._assigned(*self._unpack(after), fired[:, number])[0]
            before = after
            after = self._iterate_event(before, assigned)
        fired[fired[:, -1].any(axis=1)] = np.nan
        return after, fired[:, :-1].reshape(len(fired), rounds * events)

    def compute_vjp(self, jump: Jump, adjoint: Array) -> tuple[Array, Array | float]:
        """Return the adjoint before a jump, and the gradient by the control coefficients."""
        by_coefficients: Array | float = 0.0
        if self._system.is_dae:
            adjoint, by_coefficients = self._projection_vjp(adjoint, *jump.projection_arguments)
        if jump.event_arguments:
            adjoint, through_event = self._sensitivity_jump.vjp(adjoint, *jump.event_arguments)
            by_coefficients += through_event
        return adjoint, by_coefficients

    def explain_inconsistency(self, *arguments: Array) -> str:
        """Say why one point has no consistent algebraic unknowns.

        The arguments are its augmented state, t and its constants, each as an array of one row.
        """
        known = self._join_known(*arguments)
        if np.isnan(self._solver.solve(known, None, None)).any():
            return self._solver.explain_failure(known[0])
        return (
            "they have a solution, but are singular there, as F² = c·h is at h = 0. Write such an "
            "unknown as a formula instead, like sqrt(c*h)"
        )

    def find_other_roots(self, augmented: Array, t: Array, constants: Array) -> Array:
        """Return other consistent values of the algebraic unknowns, or NaN where none turn up."""
        solver = self._unlocked_solver or self._solver
        known = self._join_known(augmented, t, constants)
        return solver.find_other_roots(augmented[:, self._system.algebraic], known)

    def _join_constants(self, state: EventState) -> Array:
        return np.hstack([state.fixed, self._intervals.expand_modes(state.modes)])

    def _join_known(self, augmented: Array, t: Array, constants: Array) -> Array:
        """Return all that the algebraic equations depend on, other than their unknowns."""
        return np.hstack([augmented[:, self._system.differential], t, constants])

    def _unpack(self, state: EventState) -> tuple[Array, Array, Array]:
        """Return the augmented state, t and the constants."""
        return state.augmented, state.t, self._join_constants(state)

    def _evaluate_switches(self, state: EventState) -> list[Array]:
        """Return the values, bands, rates and perturbations of `_switch_function`."""
        return self._switch_function(state.w, state.t, state.errors, self._join_constants(state))

    def _project(self, state: EventState, event_arguments: tuple[Array, ...]) -> Jump:
        arguments = self._unpack(state)
        augmented = self._projection(*arguments)[0] if self._system.is_dae else state.augmented
        return Jump(augmented, state.modes, arguments, event_arguments)

    def _group_switches(self, state: EventState, leaving: Array) -> tuple[Array, Array]:
        """Return the directions of the switches that change now, and the trigger of the event.

        The first switch that is leaving changes. It is the trigger, whose time counts, if it has
        reached its bound smoothly. Other ways to write the same condition change with it. Conditions
        that merely coincide would part if anything were perturbed. So they take turns, and each
        gets its own jump.
        """
        values, bands, rates, perturbations = self._evaluate_switches(state)
        lower, upper = self._intervals.get_bounds(state.modes)
        distances = np.abs(values - np.where(rates > 0, upper, lower))
        is_smooth = (distances <= _MAX_BANDS_FROM_BOUND * bands) & (rates != 0) & np.isfinite(rates)
        first = np.argmax(leaving != 0, axis=1, keepdims=True)
        is_first = np.arange(self._system.switch_count) == first
        trigger = is_first & is_smooth & (np.sign(rates) == leaving)
        shifts = perturbations / rates
        first_shift = np.take_along_axis(shifts, first, axis=1)
        is_same = np.abs(shifts - first_shift) <= _SAME_SHIFT * np.abs(first_shift)
        is_same &= (distances <= 2 * bands) & is_smooth & trigger.any(axis=1, keepdims=True)
        directions = np.where(is_first, leaving, np.where(is_same, np.sign(rates), 0))
        return directions, trigger.astype(float)

    def _find_stalls(self, state: EventState, directions: Array) -> tuple[Array, Array]:
        """Return which changing switches come to rest on their thresholds, and a shift of the variables.

        A tank that drains as √h does so. It crosses only by the error of the integration, since its
        rate ends at the threshold. The shift takes it just that far, so that it stays there.
        """
        intervals = self._intervals
        values, bands, rates, _ = self._evaluate_switches(state)
        arrives = (directions * state.modes < 0) & intervals.is_sign & intervals.depends_on_state
        delays = (bands / 2 - directions * values) / (directions * rates)
        delay = np.where(arrives & (directions * rates > 0), delays, 0).max(axis=1, initial=0)
        (slopes,) = self._state_rates(*self._unpack(state))
        shift = np.clip(slopes * delay[:, None], -state.errors, state.errors)
        beyond = replace(state, augmented=state.w + shift)
        stalls = arrives & (directions * self._evaluate_switches(beyond)[2] <= 0)
        return stalls, np.where(stalls.any(axis=1, keepdims=True), shift, 0)

    def _iterate_event(self, before: EventState, after: EventState) -> EventState:
        """Return the state `after` a change of modes or controls, with consistent variables and modes.

        The variables are NaN where the iteration does not settle. The sensitivities stay as they are.
        """
        rows = np.arange(len(after.t))
        state = after[rows]  # Indexing copies the arrays.
        if self._intervals.is_dose.any():
            undosed = replace(after, modes=before.modes)
            state.w[:] += (
                self._dosed(*self._unpack(state))[0] - self._dosed(*self._unpack(undosed))[0]
            )
        for _ in range(self._system.switch_count + 2):
            unsettled = state[rows]
            earlier = before[rows]
            if self._system.is_dae:
                self._solve_algebraic(unsettled, earlier)
                state.w[rows] = unsettled.w
            modes = self._correct_modes(unsettled, earlier)
            state.modes[rows] = modes
            rows = rows[(modes != unsettled.modes).any(axis=1)]
            if not len(rows):
                break
        state.w[rows] = np.nan
        return state

    def _correct_modes(self, state: EventState, before: EventState) -> Array:
        """Return modes whose intervals hold their switching functions, at the same variables.

        A function within its band of a bound keeps its mode, since its motion will decide. But one
        that the change from `before` has put to rest there takes the mode of its exact value.
        A mode waits while one that it depends on is still wrong.
        """
        intervals = self._intervals
        if not self._system.switches:
            return state.modes
        earlier_values, earlier_bands, *_ = self._evaluate_switches(before)
        for _ in self._system.switches:
            values, bands, rates, _ = self._evaluate_switches(state)
            # A function that was held at 0 takes the mode of its exact value. It may now be at the
            # edge of a root or a logarithm, whose slope makes its band far too wide.
            was_held = (earlier_values == 0) & (earlier_bands == 0) & (values != 0)
            bands = np.where(was_held, 0, bands)
            lower, upper = intervals.get_bounds(state.modes)
            exact = intervals.find_modes(values)
            is_wrong = (values < lower - bands) | (values > upper + bands)
            rests = (rates == 0) & (exact != state.modes) & ~intervals.is_dose
            if rests.any():
                is_wrong |= rests & self._is_placed(
                    state, before, values, np.abs(values - earlier_values) > bands
                )
            is_wrong &= ~intervals.is_dose
            if not is_wrong.any():
                break
            changes = is_wrong & ~(is_wrong @ self._mode_dependence)
            modes = np.where(changes, exact, state.modes)
            state = replace(state, modes=modes)
        return state.modes

    def _is_placed(
        self, state: EventState, before: EventState, values: Array, has_jumped: Array
    ) -> Array:
        """Return which switching functions owe their `values` to the change from `before`.

        Those have jumped, or an inner mode or a control now holds them exactly on a bound. Any other
        has run up to its bound, and its side of that is only the error in locating the event.
        """
        has_new_formula = (state.modes != before.modes) @ self._mode_dependence
        has_new_formula |= (state.fixed != before.fixed).any(axis=1, keepdims=True)
        lower, upper = self._intervals.get_bounds(state.modes)
        return has_jumped | (has_new_formula & ((values == lower) | (values == upper)))

    def _solve_algebraic(self, state: EventState, before: EventState) -> None:
        """Solve for the algebraic unknowns in place. They become NaN where there is no root.

        Starting from their present values keeps them on their branch. Where Newton's method fails,
        the modes may be the wrong ones. They are then taken from a root of the equations as written.
        """

        def get_known(rows: Array) -> Array:
            return self._join_known(*self._unpack(state[rows]))

        z = state.w[:, self._system.algebraic]
        roots = self._solver.newton(z, self._join_known(*self._unpack(state)))
        failed = np.flatnonzero(np.isnan(roots).any(axis=1) & np.isfinite(state.w).all(axis=1))
        if len(failed):
            if self._unlocked_solver:
                z[failed] = self._unlocked_solver.solve(get_known(failed), None, z[failed])
                state.modes[failed] = self._correct_modes(state[failed], before[failed])
            roots[failed] = self._solver.solve(get_known(failed), None, z[failed])
        z[:] = roots

    @locked_cached_property
    def _mode_dependence(self) -> Array:
        """Entry (i, j) says whether the switching function j depends on the mode i.

        It goes by the symbols in the expression. The pattern of a Jacobian would miss those that
        stand only in a condition.
        """
        system = self._system
        owners = {
            symbol.element_hash(): index
            for index, switch in enumerate(system.switches)
            for symbol in switch.symbol.nonzeros()
        }
        pattern = np.zeros((system.switch_count,) * 2, dtype=bool)
        for index, function in enumerate(system.switching_functions.nonzeros()):
            used = owners.keys() & map(ca.SX.element_hash, ca.symvar(function))
            pattern[[owners[key] for key in used], index] = True
        return pattern

    @locked_cached_property
    def _switch_function(self) -> BatchFunction:
        """(w, t, allowed errors, constants) -> four (n, switches) arrays on the switching functions.

        They are the values, the bands, the time derivatives, and the perturbations. A perturbation
        is the derivative along one fixed, arbitrary direction in w, θ and the control coefficients.
        """
        system = self._system
        values = system.switching_functions
        bands = system.bands(*system.bands.sx_in())[: system.switch_count]
        sizes = ca.vertcat(system.errors / 1e-6, system.scale, ca.fabs(system.coefficients) + 1e-9)
        direction = sizes * np.random.default_rng(0).uniform(1, 2, sizes.numel())
        jacobian = forward_jacobian(values, ca.vertcat(system.w, system.theta, system.coefficients))
        return BatchFunction(
            system.trace_with_errors(values, bands, system.switching_rates, jacobian @ direction)
        )

    @locked_cached_property
    def _state_rates(self) -> BatchFunction:
        system = self._system
        return BatchFunction(
            system.trace_augmented(system.mass[: system.variable_count] * system.f)
        )

    @locked_cached_property
    def _dosed(self) -> BatchFunction:
        return BatchFunction(self._system.trace_augmented(self._system.dosed))

    @locked_cached_property
    def _conditions(self) -> BatchFunction:
        return BatchFunction(self._system.trace_augmented(self._system.conditions))

    @locked_cached_property
    def _assigned(self) -> BatchFunction:
        """(augmented state, t, constants, the events that fire) -> the variables after them."""
        system = self._system
        fired = system.fired[:, 0]
        w = system.equations.apply_events(fired, system.w, system.t, system.inputs, system.theta)
        arguments = [system.augmented, system.t, system.constants, fired]
        return BatchFunction(tracing.build_function("assigned", arguments, [w]))

    @locked_cached_property
    def _projection(self) -> BatchFunction:
        return BatchFunction(self._system.projection)

    @locked_cached_property
    def _projection_vjp(self) -> BatchFunction:
        return BatchFunction(self._system.build_state_vjp(self._system.projection))

    @locked_cached_property
    def _sensitivity_jump(self) -> SensitivityJump:
        return SensitivityJump(self._system)

    @locked_cached_property
    def _solver(self) -> SquareSolver:
        """The solver of the algebraic equations with their modes locked."""
        return self._build_solver(self._system.f)

    @locked_cached_property
    def _unlocked_solver(self) -> SquareSolver | None:
        """The solver of the algebraic equations with their conditions left in, if they have any."""
        system = self._system
        if not (system.switches and ca.depends_on(system.f[system.algebraic], system.modes)):
            return None
        rates = system.equations.rates(system.w, system.t, system.inputs, system.theta)
        return self._build_solver(rates)

    def _build_solver(self, rates: ca.SX) -> SquareSolver:
        """Return a solver for the algebraic rows of `rates`, whose parameters `_join_known` gives."""
        system = self._system
        equations = system.equations
        algebraic = system.algebraic
        known = ca.vertcat(system.w[system.differential], system.t, system.constants)
        guess = equations.start(system.inputs, system.theta)
        names = equations.variable_names[algebraic]
        return SquareSolver(
            tracing.build_function("residual", [system.w[algebraic], known], [rates[algebraic]]),
            tracing.build_function("guess", [known], [guess[algebraic]]),
            equations.lower,
            equations.upper,
            names,
            names,
        )
