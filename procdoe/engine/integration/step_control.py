"""Step-size control: whether a step is accepted, how long the next one is, and when to give up.

The controller is the elementary one (Hairer, Nørsett and Wanner 1993, section II.4):

    next h = h · safety · (error norm)^(−1/5).

Event location overrides it. A step that crosses an event is rejected, and the steps after it aim at
the event: a long one to just before it, and a short one onto it. The event fires when a step finds
a switching function leaving its interval right at its start.

The methods are formulas on CasADi symbols, for `Program.compute`. Truth values are 0 or 1, so a
product means "and" and a sum means "or". Two vectors pass between them and `time_stepping`:

- `events` is what event location found in a step: whether an event fires at its start, the fraction
  of the step at which the first one lies, and the longest step that resolves all monitored values,
  as a multiple of this one.
- `limits` aims the steps at an event: the longest next step, the longest step after that, and
  whether the next step is the final approach.
"""

import casadi as ca
import numpy as np

from procdoe.engine.integration.error_control import compute_error_norm
from procdoe.engine.integration.status import MAX_STEPS, Status
from procdoe.engine.integration.steppers.stepper import Stepper

_SAFETY = 0.85
# The factor from one step's length to the next lies between these.
_MIN_FACTOR = 0.2
_MAX_FACTOR = 8.0
_MAX_EXTENSION = 1.05  # A step grows by up to this factor rather than leave a sliver before a stop.
# A step this short, relative to the time, hardly moves the clock. Only so many are allowed between
# two reinitialisations.
_TINY_STEP = 1e-14
_MAX_TINY_STEPS = 500
# The limits of the two steps towards an event, as fractions of the distance to it. The last one is
# short. That damps the error in fast states, whose rates the jump of the sensitivities needs, and
# it locates the event to the last digits.
_FIRST_APPROACH = 0.95
_FINAL_APPROACH = 0.1
# An explicit step with |hλ| above this is held back by stability. So many in all show stiffness.
_STABILITY_LIMIT = 2.0
_STIFF_STEPS = 20
_BOUND_MARGIN = 10  # An algebraic unknown may pass a bound by this many times its allowed error.


class StepController:
    """The formulas that control the steps of one stepper."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._system = stepper.system
        self._equations = stepper.system.equations
        self.has_bounds = np.isfinite([self._equations.lower, self._equations.upper]).any()

    def choose_length(self, t: ca.SX, planned: ca.SX, limit: ca.SX, stop: ca.SX) -> list[ca.SX]:
        """Return the step's length, and the time after it, which is exactly `stop` if it gets there."""
        reaches_stop = ca.fmin(_MAX_EXTENSION * planned, limit) >= stop - t
        h = ca.if_else(reaches_stop, stop - t, ca.fmin(planned, limit))
        return [h, ca.if_else(reaches_stop, stop, t + h)]

    def describe_step(self, t: ca.SX, h: ca.SX) -> list[ca.SX]:
        """Return whether the step is tiny, and the mass of each variable divided by its length."""
        system = self._system
        mass = system.mass[: system.variable_count] if system.is_dae else 1
        return [self._is_tiny(t, h), mass * (1 / h)]

    def measure_error(self, *symbols: ca.SX) -> list[ca.SX]:
        """Return one variable's error norm, and whether its rate at the step's start is undefined."""
        start, end, error, min_size, noise, tolerance, is_tiny, mass_over_h, *diagonal = symbols
        # Rounding in a rate adds up over the step, unless the variable's own decay damps it.
        damping = mass_over_h + sum(map(ca.fabs, diagonal))
        step_noise = ca.if_else(damping > 0, noise / damping, 0)
        norm = compute_error_norm(start, end, error, min_size, step_noise, tolerance, is_tiny)
        return [norm, ca.logic_not(noise < np.inf)]

    def summarise_errors(self, *symbols: ca.SX) -> list[ca.SX]:
        """Return a step's error norm, and whether any rate is undefined, from those of each variable.

        The norm is infinite if the step takes an algebraic unknown well past a bound, since that
        may be a leap onto another branch.
        """
        norms, is_undefined, start, end, min_size, tolerance = symbols
        norm = ca.mmax(norms)
        if self.has_bounds and not self._stepper.is_adaptive:
            algebraic = self._system.algebraic
            z = start[algebraic]
            margin = _BOUND_MARGIN * tolerance * ca.fmax(ca.fabs(z), min_size[algebraic])
            below, above = self._compare_with_bounds(end, margin)
            leaps = (z > self._equations.lower) * below + (z < self._equations.upper) * above
            norm = ca.if_else(ca.sum1(leaps), np.inf, norm)
        return [norm, ca.mmax(is_undefined)]

    def decide(self, *symbols: ca.SX) -> list[ca.SX]:
        """Accept or reject a step of length h, and plan the next one.

        Returns whether it is accepted, the status, and the new values of the last five arguments.
        """
        t, h, norm, undefined, events, limits, planned, attempts, tiny_steps, rejected = symbols
        at_event, event_fraction, max_factor = events.nonzeros()
        stepper = self._stepper
        horizon = self._equations.horizon

        is_tiny = self._is_tiny(t, h)
        is_accurate = norm <= 1
        # Event location is heeded only as long as a shorter step could tell more.
        is_unresolved = ca.logic_and(max_factor < 1, ca.logic_not(is_tiny))
        cannot_locate = ca.logic_or(is_unresolved, h <= np.finfo(float).eps * t)
        fires = ca.logic_and(is_accurate, at_event)
        crosses = is_accurate * (event_fraction < 1) * ca.logic_not(cannot_locate)
        accepted = is_accurate * ca.logic_not(fires + is_unresolved + crosses + undefined)

        factor = ca.if_else(norm < np.inf, _SAFETY * ca.fmax(norm, 1e-10) ** -0.2, 0)
        factor = ca.if_else(is_tiny, factor, ca.fmin(factor, _SAFETY * max_factor))
        # Right after an inaccurate step, the length must not grow.
        proposed = h * ca.fmin(ca.fmax(factor, _MIN_FACTOR), ca.if_else(rejected, 1, _MAX_FACTOR))
        # A step that was cut short says nothing against the planned length.
        keeps_plan = is_accurate * ca.logic_not(is_unresolved) * (h < planned) * (factor > 1)
        proposed = ca.if_else(keeps_plan, ca.fmax(proposed, planned), proposed)
        proposed = ca.fmin(proposed, stepper.longest_step * ca.fmax(horizon, t))

        distance = event_fraction * h
        approach = ca.vertcat(_FIRST_APPROACH * distance, _FINAL_APPROACH * distance, 0)
        approach = ca.if_else(limits[2], ca.vertcat(distance, h, 1), approach)
        shifted = ca.vertcat(limits[1], np.inf, limits[1] < np.inf)
        limits = ca.if_else(crosses, approach, ca.if_else(accepted, shifted, limits))

        underflows = tiny_steps >= _MAX_TINY_STEPS
        if stepper.is_adaptive:  # It has tried shorter steps itself.
            underflows = ca.logic_or(underflows, ca.logic_not(norm < np.inf))
        status = ca.if_else(attempts >= MAX_STEPS, Status.MAX_STEPS_REACHED, Status.RUNNING)
        status = ca.if_else(underflows, Status.STEP_UNDERFLOW, status)
        status = ca.if_else(fires, Status.AT_SWITCH, status)
        status = ca.if_else(undefined, Status.UNDEFINED, status)
        rejected = ca.logic_not(is_accurate)
        return [accepted, status, limits, proposed, attempts + 1, tiny_steps + is_tiny, rejected]

    def detect_stiffness(self, *symbols: ca.SX) -> list[ca.SX]:
        """Count the steps that stability held back, and return that count and the status.

        |hλ| is estimated from the last two stages (Hairer and Wanner 1996, section IV.2). A stiff
        point gives up if it has more than `max_steps_ahead` such steps to go.
        """
        state_change, rate_change, errors, stiff_steps, status, t, h, max_steps_ahead = symbols
        weights = ca.if_else(errors > 0, 1 / errors, 0)
        stable_change = _STABILITY_LIMIT**2 * ca.sumsqr(state_change * weights)
        stiff_steps += ca.sumsqr(rate_change * weights) > stable_change
        # Data may lie beyond the horizon. There, the steps since the horizon count instead.
        is_far = ca.fabs(self._equations.horizon - t) / h > max_steps_ahead
        gives_up = (stiff_steps >= _STIFF_STEPS) * is_far * (status == Status.RUNNING)
        return [stiff_steps, ca.if_else(gives_up, Status.STIFF, status)]

    def check_bounds(self, status: ca.SX, w: ca.SX, errors: ca.SX) -> list[ca.SX]:
        """Return the status, which is OUT_OF_BOUNDS if an algebraic unknown is well past a bound."""
        below, above = self._compare_with_bounds(w, _BOUND_MARGIN * errors[self._system.algebraic])
        return [ca.if_else(ca.sum1(below + above), Status.OUT_OF_BOUNDS, status)]

    def _is_tiny(self, t: ca.SX, h: ca.SX) -> ca.SX:
        return h < _TINY_STEP * ca.fmax(t, self._stepper.first_step * self._equations.horizon)

    def _compare_with_bounds(self, w: ca.SX, margin: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return which algebraic unknowns are over `margin` below their bounds, and which above."""
        z = w[self._system.algebraic]
        return z + margin < self._equations.lower, z - margin > self._equations.upper
