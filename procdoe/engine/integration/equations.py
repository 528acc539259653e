"""A dynamic model as it was traced from the user's functions.

The model is a semi-explicit differential-algebraic equation (DAE) of index 1,

    dx/dt = f(x, z, t, u, θ),    0 = g(x, z, t, u, θ),    x(0) = x₀(u, θ),

with states x, algebraic unknowns z, inputs u and parameters θ. Without z, it is an ODE. The states
and the algebraic unknowns together are the variables w = (x, z).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.engine.symbolic.graph import Constants, fix_entries

# The time that the equations see while they settle before their start.
SETTLING_TIME = -1e-100
# The time of the events' first conditions, before any settling. A change from those sets them off.
_EARLIEST_TIME = 2 * SETTLING_TIME


@dataclass(frozen=True, eq=False)
class DaeEquations:
    """Functions of the variables w, the time t, the declared inputs u and the parameters θ."""

    rates: ca.Function  # (w, t, u, θ) -> f, and below it the residuals g
    signals: ca.Function  # (w, t, u, θ) -> the measured quantities, and then the formulas
    start: ca.Function  # (u, θ) -> w at t = 0, with guesses for the algebraic unknowns
    doses: ca.Function  # (u, θ) -> the amounts and the times of the doses
    dosed_states: Sequence[int]  # The state that each dose goes to.
    variable_names: Sequence[str]
    signal_names: Sequence[str]
    # The quantities that are formulas but not measured, such as algebraic unknowns that were solved
    # for in advance, and whether each could have either sign.
    formula_names: Mapping[str, bool]
    ramps: Sequence[int]  # The inputs that are linear controls.
    # The control coefficients that differ between pieces; see `express_inputs`.
    changing_coefficients: Sequence[int]
    lower: Array  # The bounds of the algebraic unknowns.
    upper: Array
    edges: Array  # The ends of the pieces of the controls, from 0 to the horizon.
    # (w, t, u, θ) -> the condition of each event, and a column for each with what it adds to w.
    events: ca.Function | None = None
    starts_steady: bool = False  # Whether w first settles from `start`, before the time begins.
    unfrozen_events: ca.Function | None = None  # In `freeze_before_start`, the original `events`.

    @property
    def horizon(self) -> float:
        return self.edges[-1].item()

    def express_inputs(self, coefficients: ca.SX, t: ca.SX) -> ca.SX:
        """Return the inputs u(t) within one piece of the controls.

        There each input is a straight line in time. The control coefficients hold an offset for
        each input, and then a slope for each ramp.
        """
        count = self.rates.numel_in(2)
        inputs = coefficients.nonzeros()[:count]
        t = ca.if_else(t > self.horizon, self.horizon, t)  # Later on, a ramp keeps its last value.
        for position, index in enumerate(self.ramps, count):
            inputs[index] += coefficients[position] * t
        return ca.vertcat(ca.SX(0, 1), *inputs)

    def express_quantities(self, names: Sequence[str], *arguments: ca.SX) -> ca.SX:
        """Return the named signals or variables at (w, t, u, θ). A signal hides its namesake."""
        values = ca.vertcat(arguments[0], self.signals(*arguments)).nonzeros()
        names_in_order = [*self.variable_names, *self.signal_names, *self.formula_names]
        pairs = list(zip(names_in_order, values, strict=True))
        known = dict(pairs) | dict(pairs[len(self.variable_names) :][: len(self.signal_names)])
        return ca.vertcat(ca.SX(0, 1), *map(known.get, names))

    def list_assignments(self) -> list[tuple[int, int]]:
        """Return each state that an event assigns, with the number of that event."""
        if self.events is None:
            return []
        changes = ca.sparsify(self.events(*self.events.sx_in())[1])
        return list(zip(*changes.sparsity().get_triplet(), strict=True))

    def apply_events(self, fired: ca.SX, w: ca.SX, *others: ca.SX) -> ca.SX:
        """Return w after the events that have `fired`. Of two that assign one state, the later wins."""
        assert self.events is not None
        changes = self.events(w, *others)[1]
        after = ca.SX(w)
        for row, event in self.list_assignments():
            after[row] = ca.if_else(fired[event], w[row] + changes[row, event], after[row])
        return after

    def apply_first_events(self, w: ca.SX, inputs: ca.SX, theta: ca.SX) -> ca.SX:
        """Return w after the events whose conditions turn true at t = 0."""
        if self.events is None:
            return w
        earlier = SETTLING_TIME if self.starts_steady else _EARLIEST_TIME
        before = (self.unfrozen_events or self.events)(w, earlier, inputs, theta)[0]
        after = self.events(w, 0, inputs, theta)[0]
        return self.apply_events(after > before, w, ca.SX(0), inputs, theta)

    def freeze_before_start(self) -> Self:
        """Return the equations of the time before the start, with no doses and no changes of controls."""

        def freeze(function: ca.Function) -> ca.Function:
            w, t, *given = function.sx_in()
            return tracing.build_function(
                "before", [w, t, *given], function.call([w, SETTLING_TIME, *given])
            )

        return replace(
            self,
            rates=freeze(self.rates),
            events=None if self.events is None else freeze(self.events),
            doses=tracing.build_function("doses", self.doses.sx_in(), [ca.SX(0, 1)] * 2),
            dosed_states=(),
            changing_coefficients=(),
            edges=self.edges[[0, -1]],
            starts_steady=False,
            unfrozen_events=self.events,
        )

    def fix_parameters(self, constants: Constants) -> Self:
        """Return the equations with these constants written into them, and without them in θ."""
        rates, signals, start, doses = (
            fix_entries(function, constants, drop=True)
            for function in (self.rates, self.signals, self.start, self.doses)
        )
        events = None if self.events is None else fix_entries(self.events, constants, drop=True)
        return replace(self, rates=rates, signals=signals, start=start, doses=doses, events=events)

    def fingerprint(self) -> str:
        """Return text that changes whenever the equations do."""
        functions = (self.rates, self.signals, self.start, self.doses, self.events)
        serialised = "".join(function.serialize() for function in functions if function is not None)
        if self.starts_steady:
            serialised += "steady"
        parts = (self.dosed_states, self.ramps, self.lower, self.upper)
        numbers = [np.asarray(part).tolist() for part in parts]
        return serialised + repr((numbers, self.horizon))
