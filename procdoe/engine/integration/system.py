"""The smooth equations that hold between two events, with their forward sensitivity equations.

With the modes of all switches held constant, the model is M dw/dt = F(w, t), where the diagonal
mass matrix M is 1 for the states and 0 for the algebraic unknowns. The sensitivities
S = dw/dθ · diag(scale) then follow

    M dS/dt = ∂F/∂w · S + ∂F/∂θ · diag(scale).

Both are integrated together as the *augmented state*, the matrix [w, S] stored by columns. NumPy
sees it as (n, 1 + parameters, variables). The *constants* are all that stays the same during a
step: the control coefficients, the modes of the time events, θ, the parameters' scales and the other
modes. They are the last argument of every function of the system.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.engine.integration.equations import DaeEquations
from procdoe.engine.integration.event_extraction import Dependence, EventExtractor, ModeIntervals
from procdoe.engine.integration.narrow_features import find_features
from procdoe.engine.integration.time_events import TimeEvents, split_switches
from procdoe.engine.symbolic.elimination import build_elimination
from procdoe.engine.symbolic.graph import (
    Node,
    build_term_sizes,
    collect_operations,
    forward_jacobian,
    holds_symbols,
    rewrite_graph,
    stack_column,
)
from procdoe.engine.symbolic.regularisation import POWERS, TINY, Regularisation

_ROUNDING = 4 * np.finfo(float).eps  # The rounding error of a formula, relative to its terms.
_INFINITE_RATE = TINY**-0.75  # A rate this large comes from a regularised division by 0.
# The base of a root may lie below 0 by this many times the error allowed in the variables.
_UNDERSHOOT = 100
# An event is located to this fraction of the variables' allowed error. What follows it may depend
# on a difference that is far smaller than the variable, as on a band of 0.1 K at 330 K.
_EVENT_ACCURACY = 3e-3
_LONGEST_CASCADE = 4


class TimedDose(NamedTuple):
    """A dose whose time is the same in every experiment."""

    state: int
    amount: ca.SX  # In the control coefficients and θ.
    time: float


class OdeSystem:
    """The symbols and the CasADi functions of one model's augmented system.

    `watched` names the quantities whose extremes over time are wanted. The *monitored* values are
    the switching functions, followed by those quantities.
    """

    def __init__(self, equations: DaeEquations, watched: Sequence[str]) -> None:
        self.equations = equations
        self.watched = watched
        self.variable_count = len(equations.variable_names)
        self.is_dae = len(equations.lower) > 0
        # The rows of the states, and those of the algebraic unknowns.
        self.differential = slice(self.variable_count - len(equations.lower))
        self.algebraic = slice(self.differential.stop, self.variable_count)

        self.w, self.t, u, self.theta = equations.rates.sx_in()
        self.coefficients = ca.SX.sym("coefficients", u.numel() + len(equations.ramps))
        self.inputs = equations.express_inputs(self.coefficients, self.t)
        self.scale = ca.SX.sym("scale", self.theta.numel())
        self.sensitivities = ca.SX.sym("sensitivities", self.variable_count, self.theta.numel())
        self.augmented = ca.veccat(self.w, self.sensitivities)
        self.errors = ca.SX.sym("errors", self.variable_count)  # Those allowed in the variables.

        extractor = EventExtractor()
        # The events' `conditions` then depend on the constants alone.
        rates, quantities, self.conditions = self._lock_conditions(extractor)
        # All that the doses have added to each variable so far, up to a constant. A dose's mode
        # goes from −1 to 1. Those whose times are plain numbers need none.
        self.dosed = ca.SX.zeros(self.variable_count)
        amounts, times = equations.doses(self.inputs, self.theta)
        self.timed_doses: list[TimedDose] = []
        doses = zip(equations.dosed_states, amounts.nonzeros(), times.nonzeros(), strict=True)
        for state, amount, time in doses:
            if time.is_constant():
                moment = max(float(time), 0)
                amount_then = ca.substitute(amount, self.t, moment) if equations.ramps else amount
                self.timed_doses.append(TimedDose(state, amount_then, moment))
            else:
                self.dosed[state] += amount * extractor.add_dose(self.t - time) / 2
        known, self.switches = split_switches(extractor.switches, self.t)
        self.time_events = TimeEvents(known, self.t, equations.horizon)
        self.has_time_events = bool(known or self.timed_doses)
        self.switch_count = len(self.switches)
        self.intervals = ModeIntervals(self.switches)
        self.modes = stack_column(switch.symbol for switch in self.switches)
        # The constants that change only at stops.
        self.fixed = ca.vertcat(self.coefficients, self.time_events.symbols, self.theta, self.scale)
        self.constants = ca.vertcat(self.fixed, self.modes)
        # Which events fire at one instant: a column for the first ones, and for those that they set off.
        event_count = self.conditions.numel()
        self.fired = ca.SX.sym("fired", event_count, min(event_count, _LONGEST_CASCADE))

        functions = [switch.function for switch in self.switches]
        self._unregularised = self._trace_variables(ca.vertcat(rates, *functions, quantities))
        self._features = find_features(self._unregularised)
        operations = collect_operations(self._unregularised)
        self.has_roots = not operations.isdisjoint((*POWERS, ca.OP_LOG))
        self.has_calls = ca.OP_CALL in operations
        # A state that has run out may undershoot 0 a little, which `noise` keeps in check.
        values = self._regularise(lambda _: np.inf)
        self.f = values[: self.variable_count]  # F: the rates, then the algebraic residuals.
        self.monitored_values = values[self.variable_count :, 0]
        self.switching_functions = self.monitored_values[: self.switch_count, 0]

    def _lock_conditions(self, extractor: EventExtractor) -> list[ca.SX]:
        """Return F, the watched quantities and the events' conditions, with modes in place of switches."""
        equations = self.equations
        arguments = equations.rates.sx_in()
        results = [
            equations.rates(*arguments),
            equations.express_quantities(self.watched, *arguments),
            ca.SX(0, 1),
        ]
        if equations.events is not None:
            results[-1] = equations.events(*arguments)[0]
        marks: list[Sequence[int]] = [
            [Dependence.STATE] * self.variable_count,
            [Dependence.TIME],
            [Dependence.RAMP if i in equations.ramps else 0 for i in range(self.inputs.numel())],
            [0] * self.theta.numel(),
        ]
        return rewrite_graph(
            tracing.build_function("equations", arguments, results),
            [self.w, self.t, self.inputs, self.theta],
            extractor.replace_operation,
            marks=marks,
            call_rule=extractor.replace_table,
        )

    def _regularise(self, undershoot: Callable[[ca.SX], ca.SX | float]) -> ca.SX:
        """Return F and the monitored values, with finite derivatives at 0.

        The base of a root counts as 0 down to −`undershoot(base)`, if it changes during a step.
        """

        def allow_undershoot(base: Node) -> ca.SX | float:
            return undershoot(base.value) if base.marks else 0.0

        marks: list[Sequence[int]] = [
            [Dependence.STATE] * self.variable_count,
            [Dependence.TIME],
            [0] * self.constants.numel(),
        ]
        rule = Regularisation(flat=True, floor=allow_undershoot)
        return rewrite_graph(self._unregularised, self._unregularised.sx_in(), rule, marks=marks)[0]

    def _trace_variables(self, result: ca.SX) -> ca.Function:
        """Return the function (w, t, constants) -> result."""
        return tracing.build_function("of_variables", [self.w, self.t, self.constants], [result])

    def trace_augmented(self, *parts: ca.SX) -> ca.Function:
        """Return the function (augmented state, t, constants) -> the parts as one column."""
        arguments = [self.augmented, self.t, self.constants]
        return tracing.build_function("of_augmented", arguments, [ca.veccat(*parts)])

    def trace_with_errors(self, *results: ca.SX) -> ca.Function:
        """Return the function (w, t, allowed errors of w, constants) -> results."""
        return tracing.build_function(
            "of_errors", [self.w, self.t, self.errors, self.constants], results
        )

    def apply_events(self, w: ca.SX) -> ca.SX:
        """Return w after each column of the events that have `fired`."""
        for column in range(self.fired.size2()):
            w = self.equations.apply_events(
                self.fired[:, column], w, self.t, self.inputs, self.theta
            )
        return w

    def differentiate(self, expression: ca.SX) -> ca.SX:
        """Return the sensitivities d expression/dθ · diag(scale), by the chain rule through w."""
        direct = forward_jacobian(expression, self.theta) @ ca.diag(self.scale)
        return forward_jacobian(expression, self.w) @ self.sensitivities + direct

    def _propagate_errors(self, expression: ca.SX) -> ca.SX:
        """Return how far the allowed errors of the variables can move an expression."""
        return ca.fabs(forward_jacobian(expression, self.w)) @ self.errors

    def _estimate_rounding(self, expression: ca.SX) -> ca.SX:
        function = self._trace_variables(expression)
        return _ROUNDING * build_term_sizes(function, function.sx_in())[0]

    @cached_property
    def restarts_at_changes(self) -> bool:
        """Whether a jump of a control or a time event can upset an algebraic equation, or fire an event."""
        if self.conditions.numel():
            return True
        changing = self.coefficients[self.equations.changing_coefficients, 0]
        symbols = ca.vertcat(changing, self.time_events.symbols)
        return self.is_dae and (
            bool(self.timed_doses) or holds_symbols(self.f[self.algebraic, 0], symbols)
        )

    @cached_property
    def mass(self) -> ca.DM:
        """The diagonal of M for the augmented state: 1 in the differential rows, and else 0."""
        mass = ca.DM.zeros(self.variable_count, 1 + self.theta.numel())
        mass[self.differential, :] = 1
        return ca.vec(mass)

    @cached_property
    def rates(self) -> ca.Function:
        """(augmented state, t, constants) -> the right side of the augmented system."""
        return self.trace_augmented(self.f, self.differentiate(self.f))

    @cached_property
    def rates_vjp(self) -> ca.Function:
        return self.build_state_vjp(self.rates)

    @cached_property
    def monitored(self) -> ca.Function:
        """(w, t, constants) -> the switching functions, then the watched quantities."""
        return self._trace_variables(self.monitored_values)

    @cached_property
    def features(self) -> ca.Function:
        """(w, t, constants) -> the values of `narrow_features`."""
        return self._trace_variables(self._features)

    @cached_property
    def bands(self) -> ca.Function:
        """(w, t, allowed errors of w, constants) -> how far each monitored value may be off."""
        weights = ca.DM([_EVENT_ACCURACY] * self.switch_count + [1] * len(self.watched))
        values = self.monitored_values
        return self.trace_with_errors(
            self._propagate_errors(values) * weights + self._estimate_rounding(values)
        )

    @cached_property
    def noise(self) -> ca.Function:
        """(w, t, allowed errors of w, constants) -> the rounding errors of F.

        An entry is NaN where its rate is undefined: where it divides by 0, or where the base of a
        root lies further below 0 than the errors of w and the rounding of t can explain.
        """

        def undershoot(base: ca.SX) -> ca.SX:
            from_time = _ROUNDING * self.t * ca.fabs(forward_jacobian(base, self.t))
            return ca.densify(_UNDERSHOOT * (self._propagate_errors(base) + from_time))

        rates = self._regularise(undershoot)[: self.variable_count] if self.has_roots else self.f
        is_defined = ca.fabs(rates) < _INFINITE_RATE
        return self.trace_with_errors(
            ca.if_else(is_defined, self._estimate_rounding(self.f), np.nan)
        )

    @cached_property
    def projection(self) -> ca.Function:
        """(augmented state, t, constants) -> the same after a Newton step on its algebraic rows.

        At consistent variables, this makes their sensitivities consistent too. Its derivatives are
        those of the exact solution of the algebraic equations. For an ODE it is the identity.
        """
        if not self.is_dae:
            return self.trace_augmented(self.augmented)
        algebraic = self.algebraic
        w = ca.SX(self.w)
        w[algebraic] -= self._algebraic_solver(w, self.t, self.constants, self.f[algebraic])
        sensitivities = ca.SX(self.sensitivities)
        rates = self.rates(ca.veccat(w, sensitivities), self.t, self.constants)
        residuals = ca.reshape(rates, self.variable_count, -1)[algebraic, 1:]
        sensitivities[algebraic, :] -= self._algebraic_solver(w, self.t, self.constants, residuals)
        return self.trace_augmented(w, sensitivities)

    @cached_property
    def switching_rates(self) -> ca.SX:
        """The time derivatives of the switching functions along the solution."""
        w_rates = self.f[self.differential]
        if self.is_dae:
            # Differentiating g = 0 gives dz/dt = −(∂g/∂z)⁻¹ (∂g/∂x · f + ∂g/∂t).
            drift = self._differentiate_in_time(self.f[self.algebraic], self.differential, w_rates)
            z_rates = -self._algebraic_solver(self.w, self.t, self.constants, drift)
            w_rates = ca.vertcat(w_rates, z_rates)
        return self._differentiate_in_time(self.switching_functions, slice(None), w_rates)

    def _differentiate_in_time(self, expression: ca.SX, rows: slice, rates: ca.SX) -> ca.SX:
        """Return d expression/dt, if these rows of w change at these rates."""
        jacobian = forward_jacobian(expression, ca.vertcat(self.w[rows], self.t))
        return ca.densify(jacobian @ ca.vertcat(rates, 1))

    @cached_property
    def time_derivative(self) -> ca.Function:
        """(augmented state, t, constants) -> its time derivative, in the algebraic rows too."""
        if not self.is_dae:
            return self.rates
        arguments = self.rates.sx_in()
        direction = ca.vertcat(self.mass * self.rates(*arguments), 1)
        moving = ca.vertcat(self.augmented, self.t)
        return self.trace_augmented(ca.jtimes(self.projection(*arguments), moving, direction))

    @cached_property
    def _algebraic_solver(self) -> ca.Function:
        """(w, t, constants, right) -> (∂g/∂z)⁻¹ right. CasADi repeats it for several columns."""
        matrix = forward_jacobian(self.f[self.algebraic], self.w[self.algebraic])
        lu = build_elimination(matrix.sparsity(), range(matrix.size1()))
        right = ca.SX.sym("right", matrix.size1())
        solution = lu.solve(lu.factorise(ca.vec(matrix.nz[:])), right)
        return tracing.build_function(
            "algebraic", [self.w, self.t, self.constants, right], [solution]
        )

    def build_state_vjp(self, function: ca.Function) -> ca.Function:
        """Return a function's VJP by the augmented state and by the control coefficients."""
        return build_vjp(function, self.augmented, self.coefficients)


def build_vjp(function: ca.Function, *symbols: ca.SX) -> ca.Function:
    """Return the vector-Jacobian product (VJP) of a function, by reverse-mode differentiation.

    It maps (cotangents, *arguments) to the gradients of cotangents · results by each of `symbols`,
    which are among the symbols of the function's arguments.
    """
    arguments = function.sx_in()
    results = ca.veccat(*function.call(arguments))
    cotangents = ca.SX.sym("cotangents", results.numel())
    (gradients,) = ca.reverse([results], symbols, [[cotangents]])
    return tracing.build_function("vjp", [cotangents, *arguments], gradients)
