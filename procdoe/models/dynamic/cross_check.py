"""Cross-checking a solution against SUNDIALS, on the equations as they were written.

CVODES or IDAS integrates the same points at a far tighter tolerance, with the model's conditions
left in. It shares no step, mode or jump with the first integration. It only starts a new *segment*
wherever that one stopped or had an event, since it would otherwise miss a short pulse. The variables
are then compared at the stops. Where SUNDIALS fails, it raises no objection.
"""

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.engine.integration.error_control import DEFAULT_SIZE
from procdoe.engine.integration.schedule import SAME_TIME
from procdoe.engine.integration.solution import OdeSolution
from procdoe.engine.integration.solve import Batch, HybridSystem
from procdoe.engine.symbolic.graph import rewrite_graph
from procdoe.engine.symbolic.interpreted_function import InterpretedFunction
from procdoe.engine.symbolic.regularisation import Regularisation
from procdoe.engine.symbolic.sundials import build_scaled_integrator
from procdoe.models.backend import CrossCheck, describe_other_roots

_TIGHTER = 3000  # SUNDIALS gets the model's tolerance divided by this.
_MIN_TOLERANCE = 1e-11
# The two may differ by the tolerance times these multiples of a variable's peak and of its largest
# sensitivity. The latter counts at an ignition, where a slight shift in time makes a large difference.
_PEAK_FACTOR = 300
_SENSITIVITY_FACTOR = 30
# SUNDIALS's absolute tolerance is a fraction of a variable's peak, which is too coarse for one that
# grows from a tiny value. So a mismatch is checked again, with the peaks times each of these.
_SIZE_FACTORS = (1e-7, 1e-14)
# The last two of those runs must differ by less than this fraction of the mismatch.
_AGREEMENT = 0.3
# The time that the equations see stays this fraction of a segment away from its ends, so that a
# condition on the time does not turn there.
_TIME_MARGIN = 1e-9
_NEAR_EVENT = (
    1e-5  # A sample within this fraction of the horizon may fall on either side of an event.
)
# Watched quantities are sampled this many times in each segment. For them, the first integration's
# steps are thinned to at most so many further ends of segments.
_SEGMENT_SAMPLES = 16
_WATCHED_SEGMENTS = 32
_STRICT_SEGMENTS = 300  # The same, when a mismatch is checked again.

# One point's augmented state after each of its reinitialisations, by the time.
Restarts = dict[float, Array]


class SundialsCrossCheck:
    """The cross-check of one system, whose solutions have this relative tolerance."""

    def __init__(self, system: HybridSystem, tolerance: float) -> None:
        self._system = system
        self._equations = system.equations
        self._tolerance = tolerance
        self._sample_count = _SEGMENT_SAMPLES if system.watched else 1
        self._segment = InterpretedFunction(self._build_segment(), 0, solver=True)
        # (coefficients, t, θ) -> the initial values, and the doses' amounts and times.
        arguments = (system.inputs, system.theta)
        results = [self._equations.start(*arguments), *self._equations.doses(*arguments)]
        self._start_and_doses = InterpretedFunction(
            tracing.build_function("doses", [system.coefficients, system.t, system.theta], results),
            0,
        )

    def _build_segment(self) -> ca.Function:
        """Return (w, t, length, constants, sizes) -> w at the end, and the watched samples.

        These constants are the control coefficients, θ, and the two bounds on the time.
        """
        system = self._system
        equations = self._equations
        bounds = ca.SX.sym("bounds", 2)
        symbols = [system.w, system.t, ca.vertcat(system.coefficients, system.theta, bounds)]
        t = ca.fmin(ca.fmax(system.t, bounds[0]), bounds[1])
        arguments = [system.w, t, equations.express_inputs(system.coefficients, t), system.theta]
        # A state that has run out may undershoot 0.
        rule = Regularisation(flat=True, floor=lambda _: np.inf)
        fractions = np.linspace(0, 1, 1 + self._sample_count)[1:].tolist()
        flow = build_scaled_integrator(
            tracing.build_function(
                "rates", symbols, rewrite_graph(equations.rates, arguments, rule)
            ),
            np.arange(system.variable_count) < system.differential.stop,
            fractions,
            max(self._tolerance / _TIGHTER, _MIN_TOLERANCE),
        )
        quantities = equations.express_quantities(system.watched, *arguments)
        watch = tracing.build_function("watch", symbols, [quantities]).map(self._sample_count)
        inputs = flow.mx_in()
        _, begin, length, constants, _ = inputs
        values = flow(*inputs)
        samples = watch(values, begin + length * ca.DM(fractions).T, constants)
        return ca.Function("segment", inputs, [values[:, -1], ca.densify(samples)])

    def check(self, batch: Batch, solution: OdeSolution) -> CrossCheck:
        """Check a solution that has a tape. An objection stands only if stricter runs bear it out."""
        events = [_list_events(solution, row) for row in range(len(batch))]
        restarts = [{t.item(): augmented for augmented, t, _ in own} for own in events]
        found, low, high = self._integrate(batch, solution, restarts, 1.0)
        wrong = self._find_mismatches(solution, found)
        for factor in _SIZE_FACTORS:
            if not wrong.any():
                break
            again = self._integrate(batch, solution, restarts, factor)
            # A point takes the stricter run, unless that one failed sooner.
            usable = np.isnan(again[0]).sum(axis=(1, 2)) <= np.isnan(found).sum(axis=(1, 2))
            earlier = found.copy()
            found[usable], low[usable], high[usable] = (part[usable] for part in again)
            wrong &= self._find_mismatches(solution, found)
        else:
            mismatch = found - solution.augmented[:, :, : found.shape[2]]
            wrong &= np.abs(found - earlier) < _AGREEMENT * np.abs(mismatch)
        ranges = {name: (low[:, k], high[:, k]) for k, name in enumerate(self._system.watched)}
        objections = self._word_objections(
            batch, solution, np.where(wrong, found, np.nan), restarts
        )
        return CrossCheck(objections, self._find_other_branches(events), ranges=ranges)

    def _integrate(
        self, batch: Batch, solution: OdeSolution, restarts: list[Restarts], size_factor: float
    ) -> tuple[Array, Array, Array]:
        """Integrate all points by SUNDIALS, one segment of each at a time.

        Returns the variables (n, stops, variables), and the lowest and the highest values
        (n, watched) of the watched quantities. What SUNDIALS did not reach is NaN.
        """
        system = self._system
        count = len(batch)
        w, _, due = self._start_and_doses(
            batch.coefficients[:, 0], np.zeros((count, 1)), batch.theta
        )
        ends = [
            self._choose_segments(
                batch, solution, row, np.append(due[row], list(restarts[row])), size_factor < 1
            )
            for row in range(count)
        ]
        sizes = size_factor * np.where(solution.peaks > 0, solution.peaks, DEFAULT_SIZE)
        found = np.full((*solution.augmented.shape[:2], system.variable_count), np.nan)
        low, high = np.full((2, count, len(system.watched)), np.nan)
        if self._equations.starts_steady:
            w = np.array([own[0][: system.variable_count] for own in restarts])
        assigned = [state for state, _ in self._equations.list_assignments()]
        dosed_states = np.array(self._equations.dosed_states, dtype=int)
        for index in range(max(map(len, ends)) - 1):
            has_segment = [len(own) > index + 1 for own in ends]
            rows = np.flatnonzero(has_segment & np.isfinite(w).all(axis=1))
            if not len(rows):
                break
            begin, end = np.hsplit(np.array([ends[row][index : index + 2] for row in rows]), 2)
            stop_times = batch.schedule.stops[rows, :, 0]
            stops = (stop_times >= end).argmax(axis=1)
            pieces = batch.schedule.stops[rows, stops, 1]
            coefficients = batch.coefficients[rows, pieces.astype(int)]
            theta = batch.theta[rows]
            # As a guess, the first integration's algebraic unknowns lead to the same branch.
            for row, time in zip(rows, begin[:, 0], strict=True):
                w[row, system.algebraic] = restarts[row].get(time, w[row])[system.algebraic]

            is_due = due[rows] <= begin + SAME_TIME * self._equations.horizon
            if is_due.any():
                amounts = self._start_and_doses(coefficients, begin, theta)[1]
                which, doses = is_due.nonzero()
                np.add.at(w, (rows[which], dosed_states[doses]), amounts[is_due])
                due[rows[which], doses] = np.inf

            # The events are not repeated. What they may have assigned comes from the first integration.
            for row, time in zip(rows, begin[:, 0], strict=True):
                w[row, assigned] = restarts[row].get(time, w[row])[assigned]

            margin = _TIME_MARGIN * (end - begin)
            constants = np.hstack([coefficients, theta, begin + margin, end - margin])
            w[rows], samples = self._segment(w[rows], begin, end - begin, constants, sizes[rows])
            arrives = stop_times[np.arange(len(rows)), stops] == end[:, 0]
            found[rows[arrives], stops[arrives]] = w[rows[arrives]]
            samples = samples.reshape(len(rows), self._sample_count, low.shape[1])
            low[rows] = np.fmin(low[rows], samples.min(axis=1))
            high[rows] = np.fmax(high[rows], samples.max(axis=1))
        return found, low, high

    def _choose_segments(
        self, batch: Batch, solution: OdeSolution, row: int, times: Array, is_strict: bool
    ) -> Array:
        """Return the ends of one point's segments, from 0 on: its stops, and these other times.

        With watched quantities, the times of their extremes and of some steps are ends too. If
        `is_strict`, many steps are, lest SUNDIALS has missed something narrow. A time is left out if
        its segment would be too short for SUNDIALS.
        """
        stops = np.append(0, batch.schedule.stops[row, : batch.schedule.last_stop[row] + 1, 0])
        solve, position = solution.get_solve(row)
        steps = solve.tables["tape"][position, : int(solution.steps[row]), 1]
        if is_strict:
            times = np.append(times, steps[:: 1 + len(steps) // _STRICT_SEGMENTS])
        if self._system.watched:
            minima, their_times = (
                solution.extremes[row, : len(stops) - 1].reshape(len(stops) - 1, -1, 2).T
            )
            extremes = their_times[np.arange(len(minima)), minima.argmin(axis=1)]
            times = np.concatenate([times, extremes, steps[:: 1 + len(steps) // _WATCHED_SEGMENTS]])
        shortest = SAME_TIME * self._equations.horizon
        times = np.unique(times[(times > 0) & (times < stops[-1])])
        times = times[np.abs(times[:, None] - stops).min(axis=1) > shortest]
        return np.union1d(stops, times[np.diff(times, prepend=0) > shortest])

    def _find_mismatches(self, solution: OdeSolution, found: Array) -> Array:
        """Return the mask (n, stops, variables) of where SUNDIALS differs by more than is allowed.

        A variable that stayed 0 in the solution may be off by rounding.
        """
        augmented = solution.augmented.reshape(*found.shape[:2], -1, found.shape[2])
        peaks = solution.peaks[:, None]
        sensitivities = np.abs(augmented[:, :, 1:]).max(axis=2)
        allowed = self._tolerance * (_PEAK_FACTOR * peaks + _SENSITIVITY_FACTOR * sensitivities)
        wrong = np.abs(found - augmented[:, :, 0]) > allowed
        return wrong & ((peaks > 0) | (np.abs(found) > 1e-15))

    def _word_objections(
        self, batch: Batch, solution: OdeSolution, found: Array, restarts: list[Restarts]
    ) -> dict[int, str]:
        """Return a message for the first mismatch of each row. `found` is NaN where there is none.

        A variable that can jump is excused right next to an event.
        """
        equations = self._equations
        objections: dict[int, str] = {}
        for row, stop, index in np.argwhere(~np.isnan(found)).tolist():
            time = batch.schedule.stops[row, stop, 0]
            can_jump = (
                index >= self._system.algebraic.start
                or len(equations.dosed_states)
                or equations.events is not None
            )
            is_near_event = any(
                abs(t - time) < _NEAR_EVENT * equations.horizon for t in restarts[row] if t > 0
            )
            if not (can_jump and is_near_event):
                objections.setdefault(
                    row,
                    f"the integration is not accurate: {equations.variable_names[index]} is "
                    f"{solution.augmented[row, stop, index]:.6g} at t = {time:.6g}, but a second "
                    f"integrator finds {found[row, stop, index]:.6g}. Lower `tolerance`, or shorten "
                    "the horizon if the model is unstable",
                )
        return objections

    def _find_other_branches(self, events: list[list[list[Array]]]) -> dict[int, str]:
        """Return a remark on each row whose algebraic equations have another root at t = 0."""
        system = self._system
        if not system.is_dae:
            return {}
        augmented, t, constants = map(np.array, zip(*(own[0] for own in events), strict=True))
        return describe_other_roots(
            self._equations.variable_names[system.algebraic],
            augmented[:, system.algebraic],
            system.event_handler.find_other_roots(augmented, t, constants),
        )


def _list_events(solution: OdeSolution, row: int) -> list[list[Array]]:
    """Return one point's augmented state, t and constants after each of its reinitialisations."""
    solve, position = solution.get_solve(row)
    return [
        [part[index] for part in event.jump.projection_arguments]
        for event in solve.events
        for index in np.flatnonzero(event.rows == position)
    ]
