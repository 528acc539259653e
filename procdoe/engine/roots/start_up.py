"""Finding the stable steady state that dz/dt = F(z, q) reaches from a given start.

Newton's method alone may end at any root of F, also at an unstable one. So each round has three steps:

1. Integrate the transient by a Rosenbrock method.
2. Run Newton's method from its end.
3. Accept the root if the transient has come close to it, and no eigenvalue of ∂F/∂z has a positive
   real part.

The other points go on to a longer round, unless their many steps show that they keep oscillating.
"""

from typing import Any

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.engine.integration.equations import DaeEquations
from procdoe.engine.integration.solve import (
    Batch,
    ForwardSolve,
    HybridSystem,
    SolveSettings,
    StepperPrograms,
)
from procdoe.engine.integration.status import MAX_STEPS, Status
from procdoe.engine.integration.steppers.rosenbrock import Rodas
from procdoe.engine.roots.newton import FROM_NEARBY
from procdoe.engine.roots.solver import SquareSolver
from procdoe.engine.symbolic.regularisation import TINY
from procdoe.engine.symbolic.threads import locked_cached_property

_ROUNDS = 6
# The transient only chooses among the roots, so its tolerance is loose.
_SETTINGS = SolveSettings(1e-4, decay_ratio=1e-9, max_steps_ahead=MAX_STEPS, tape_length=0)
_MOST_STEPS = 3000  # A point that takes more steps in one round is given up.
_SLOWEST_GROWTH = 1e-7  # A disturbance that grows by less in a settling time counts as steady.
_CLOSE = 1e-3  # The distance from the root at which a transient has settled, relative to its size.


class StartUpSolver(SquareSolver):
    """Finds the steady state that is reached from `guess(q)`, if the residuals are time derivatives.

    `settling_time` is the length of the first round. The other arguments are those of SquareSolver.
    """

    def __init__(self, *arguments: Any, settling_time: float, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._settling_time = settling_time
        z, q = self.newton.residual.source.sx_in()
        # Linear equations have one root, so only its stability is in question.
        self._has_one_root = ca.is_linear(self.newton.residual.source(z, q), z)

    def solve(self, q: Array, *_: Any, **__: Any) -> Array:
        """Return the steady states (n, unknowns), with NaN where no stable one is reached."""
        newton = self.newton
        (start,) = newton.guess(q)
        if self._has_one_root:
            return self._keep_stable(newton(start, q), q)
        typical = newton.compute_typical_sizes(q)
        roots = np.full(start.shape, np.nan)
        z = start.copy()
        rows = np.flatnonzero(np.isfinite(np.hstack([start, q])).all(axis=1))
        durations = np.full((len(q), 1), self._settling_time)
        for _round in range(_ROUNDS):
            if not len(rows):
                break
            ends, steps = self._integrate(z[rows], q[rows], durations[rows], typical[rows])
            found = newton(ends, q[rows], FROM_NEARBY)
            # Where two branches cross on a bound, Newton's method converges only from that bound.
            is_near = (ends - self._lower < _CLOSE * typical[rows]) & np.isnan(found)
            if (again := is_near.any(axis=1)).any():
                found[again] = newton(np.where(is_near, self._lower, ends)[again], q[rows[again]])
            is_far = np.abs(found - ends) > _CLOSE * (np.abs(found) + typical[rows])
            found[is_far.any(axis=1)] = np.nan
            roots[rows] = self._keep_stable(found, q[rows])
            # A slight push towards the start moves a point off an unstable state that it has hit.
            z[rows] = ends + _CLOSE**2 * (start[rows] - ends)
            # An oscillation that went on at the same pace would pass the limit in the next round.
            durations[rows, 0] *= 2 * _MOST_STEPS / steps
            rows = rows[np.isnan(roots[rows, 0]) & (steps < _MOST_STEPS)]
        return roots

    def follow_branch(self, roots: Array, origins: Array, q: Array, *_: Any, **__: Any) -> Array:
        """Return NaN, since a branch may lead to a state that the start-up does not reach."""
        return np.full((len(q), roots.shape[-1]), np.nan)

    def explain_failure(self, q: Array) -> str:
        """Say why one point q has no steady state."""
        return (
            "the start-up reaches no stable steady state within the unknowns' bounds. It may "
            "oscillate, or grow without end"
        )

    def _integrate(self, z: Array, q: Array, durations: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the states after `durations`, and the numbers of steps, which are ∞ after a failure."""
        system, programs = self._integration
        ones = np.ones((len(z), 1))
        schedule = system.make_schedule(ones, watching=False)
        batch = Batch(np.hstack([z, q, durations])[:, None], ones, ones, schedule)
        with np.errstate(all="ignore"):
            solve = ForwardSolve(system, programs, batch, _CLOSE * sizes, _SETTINGS)
        is_done = solve.status == Status.DONE
        ends = solve.tables["augmented"][:, schedule.sample_stops[0, 0], : z.shape[1]]
        ends = np.where(is_done[:, None], ends.clip(self._lower, self._upper), np.nan)
        return ends, np.where(is_done, solve.now["steps"][:, 0], np.inf)

    def _keep_stable(self, roots: Array, q: Array) -> Array:
        """Return the roots, with NaN in place of those from which a small disturbance grows."""
        with np.errstate(all="ignore"):
            jacobians = self.newton.pattern.densify(self.newton.linearisation(roots, q)[1])
        eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
        rounding = 10 * np.finfo(float).eps * np.abs(eigenvalues).max(axis=1)
        is_stable = eigenvalues.real.max(axis=1) <= _SLOWEST_GROWTH / self._settling_time + rounding
        return np.where(is_stable[:, None], roots, np.nan)

    @locked_cached_property
    def _integration(self) -> tuple[HybridSystem, StepperPrograms]:
        """The transient over the time from 0 to 1. Its inputs are the start, q and the true duration."""
        residual = self.newton.residual.source
        z, q = residual.sx_in()
        start = ca.SX.sym("start", z.numel())
        duration, t, unused_parameter = ca.SX.sym("scalar", 3).nonzeros()
        given = [ca.vertcat(start, q, duration), unused_parameter]
        nothing = ca.SX(0, 1)
        rates = duration * _extend_beyond_bounds(residual, z, q, self._lower, self._upper)
        equations = DaeEquations(
            rates=tracing.build_function("rates", [z, t, *given], [rates]),
            signals=tracing.build_function("signals", [z, t, *given], [nothing]),
            start=tracing.build_function("start", given, [start]),
            doses=tracing.build_function("doses", given, [nothing, nothing]),
            dosed_states=(),
            variable_names=self._unknown_names.tolist(),
            signal_names=(),
            formula_names={},
            ramps=(),
            changing_coefficients=(),
            lower=np.zeros(0),
            upper=np.zeros(0),
            edges=np.array([0.0, 1.0]),
        )
        system = HybridSystem(equations, ())
        return system, StepperPrograms(Rodas(system))


def _extend_beyond_bounds(
    residual: ca.Function, z: ca.SX, q: ca.SX, lower: Array, upper: Array
) -> ca.SX:
    """Return F(z, q), with each rate continued along its tangent where its unknown is out of bounds.

    Otherwise a long step could jump to where the equations mean nothing, as over the pole of
    S / (K + S) at S = −K. The formula has no switch, which would stop the integration.
    """
    clipped = ca.SX(z)
    for sign, bounds in ((1, lower), (-1, upper)):
        for index in np.flatnonzero(np.isfinite(bounds)).tolist():
            room = sign * (z[index] - bounds[index])
            clipped[index] += sign * (ca.sqrt(room**2 + TINY**2) - room) / 2
    slopes = ca.diag(ca.jacobian(residual(z, q), z))
    return residual(clipped, q) + ca.substitute(slopes, z, clipped) * (z - clipped)
