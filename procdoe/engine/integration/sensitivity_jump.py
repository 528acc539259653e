"""The jump of the sensitivities at an event, and its adjoint.

An event happens at the time τ at which a switching function σ reaches its bound. That time moves
with the parameters, by dτ/dθ = −(dσ/dθ) / (dσ/dt). So the sensitivities of the states jump:

    S⁺ = S⁻ + dΔ/dθ + (f⁻ − f⁺ + dΔ/dt) · dτ/dθ.

Here f⁻ and f⁺ are the rates before and after the event, and Δ is what doses and assignments add
to the states (Galán, Feehery and Barton 1999). The time τ moves with the inputs too. The adjoint
takes that into account in the same way, by differentiating the jump with respect to a delay of the
event.
"""

import casadi as ca

from procdoe.core import tracing
from procdoe.engine.integration.system import OdeSystem
from procdoe.engine.symbolic.batch import BatchFunction
from procdoe.engine.symbolic.graph import forward_jacobian
from procdoe.engine.symbolic.threads import locked_cached_property


class SensitivityJump:
    """The map from the augmented state before an event to the one after it.

    `evaluate` takes the augmented state before the event, t, the algebraic unknowns and the
    expanded modes after it, the trigger, the events that fire, and the constants before it. The trigger
    has a 1 for the switch that sets the event's time. It is all 0 if that time does not move.
    """

    def __init__(self, system: OdeSystem) -> None:
        self._system = system
        self._new_algebraic = ca.SX.sym("algebraic", len(system.equations.lower))
        self._new_modes = ca.SX.sym("modes", system.modes.numel())
        trigger = ca.SX.sym("trigger", system.switch_count)
        self._others = [
            self._new_algebraic,
            self._new_modes,
            trigger,
            ca.vec(system.fired),
            system.constants,
        ]
        self._arguments = [system.augmented, system.t, *self._others]
        value = ca.sum1(ca.if_else(trigger, system.switching_functions, 0))
        rate = ca.sum1(ca.if_else(trigger, system.switching_rates, 0))
        # The trigger's σ, its dσ/dt (1 if there is no trigger), and its sensitivities.
        results = [value, ca.if_else(ca.sum1(trigger), rate, 1), system.differentiate(value)]
        self._trigger = tracing.build_function("trigger", self._arguments, results)
        self.evaluate = BatchFunction(
            tracing.build_function("jump", self._arguments, [self._express_jump(ca.SX(0))])
        )

    def _express_jump(self, delay: ca.SX) -> ca.SX:
        """Return the augmented state after an event that comes `delay` later than t.

        The state moves forward by the delay with the old rates, jumps, and moves back to the time t
        with the new rates.
        """
        system = self._system
        states = system.differential
        before = system.constants
        after = ca.vertcat(system.fixed, self._new_modes)
        t = system.t + delay
        advance = system.mass * system.rates(system.augmented, system.t, before) * delay
        old = system.projection(system.augmented + advance, t, before)
        _, switching_rate, switching_sensitivities = self._trigger(old, t, *self._others)

        # The columns are Δ, its sensitivities, and dΔ/dt.
        dose = ca.substitute(system.dosed, system.modes, self._new_modes) - system.dosed
        if system.fired.numel():
            dose = system.apply_events(system.w + dose) - system.w
        slopes = system.time_derivative(system.augmented, system.t, before)[: system.variable_count]
        rate = forward_jacobian(dose, system.t) + forward_jacobian(dose, system.w) @ slopes
        dose = ca.densify(ca.horzcat(dose, system.differentiate(dose), rate))
        dose = ca.substitute(dose, ca.vertcat(system.augmented, system.t), ca.vertcat(old, t))
        new = ca.reshape(old, system.variable_count, -1) + dose[:, :-1]
        if system.is_dae:
            new[system.algebraic, 0] = self._new_algebraic
            new = ca.reshape(system.projection(ca.vec(new), t, after), new.shape)
        change = system.rates(old, t, before) - system.rates(ca.vec(new), t, after)
        drift = change[states] + dose[states, -1]
        new[states, 1:] -= drift @ switching_sensitivities / switching_rate
        new = system.projection(ca.vec(new), t, after)
        return new - system.mass * system.rates(new, t, after) * delay

    @locked_cached_property
    def vjp(self) -> BatchFunction:
        """(cotangents, *arguments) -> the gradients by the augmented state and the coefficients."""
        system = self._system
        size = system.augmented.numel()
        delay = ca.SX.sym("delay")
        cotangents = ca.SX.sym("cotangents", size)
        varied = ca.vertcat(system.augmented, system.coefficients)
        gradient = ca.jtimes(self._express_jump(delay), ca.vertcat(varied, delay), cotangents, True)
        gradient = ca.substitute(gradient, delay, ca.SX(0))
        consistent = system.projection(system.augmented, system.t, system.constants)
        value, rate, _ = self._trigger(consistent, system.t, *self._others)
        # The delay changes by −∇σ / (dσ/dt).
        total = gradient[:-1] - gradient[-1] * ca.gradient(value, varied) / rate
        results = [total[:size], total[size:, 0]]
        return BatchFunction(
            tracing.build_function("jump_vjp", [cotangents, *self._arguments], results)
        )
