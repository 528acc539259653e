"""Solving F(z, q) = 0 for a batch of q: Newton, then continuation, then IPOPT.

CasADi's own rootfinders can report success at a point that is no root, so Newton's method is
written out here, and an answer counts only if its residual and its last step are both negligible.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.checks import Array
from procdoe.models.implicit.linear import Matrices, Pattern
from procdoe.models.symbolic.batch import Accelerated
from procdoe.models.symbolic.ipopt import quiet_ipopt

# Both relative to the size of the unknowns. The last step is still taken, which squares its error.
_STEP_TOLERANCE = 1e-7
_RESIDUAL_TOLERANCE = 1e-9
_ROUNDING = 1e-14
_SHORTEST_CONTINUATION_STEP = 1 / 256
_MOST_FRUITLESS_IPOPT_RUNS = 8


class SquareSolver:
    """Roots of `residual(z, q)` within `lower` and `upper`, which are (unknowns,) arrays.

    `guess(q)` gives the starting values, and with them the typical size of each unknown.
    """

    def __init__(
        self, residual: ca.Function, guess: ca.Function, lower: Array, upper: Array
    ) -> None:
        z, q = residual.sx_in()
        equations = residual(z, q)
        jacobian = ca.jacobian(equations, z)
        self.pattern = Pattern(jacobian.sparsity())
        self._residual, self._guess = Accelerated(residual), Accelerated(guess)
        self._linearised = Accelerated(
            tracing.function("linearised", [z, q], [equations, ca.vec(jacobian.nz[:])])
        )
        self._lower, self._upper = lower, upper

    def solve(self, q: Array, anchor: tuple[Array, Array] | None, nearby: Array | None) -> Array:
        """Roots (n, unknowns), NaN where none was found.

        `anchor` is a solved pair (z, q) to continue from, and `nearby` holds roots of similar q.
        """
        guess, typical = self._start(q)
        roots = np.full(guess.shape, np.nan)

        def unsolved() -> Array:
            return np.flatnonzero(np.isnan(roots).any(axis=1))

        if nearby is not None:
            roots = self.newton(nearby, q, typical, iterations=10)
        if len(rows := unsolved()):
            roots[rows] = self.newton(guess[rows], q[rows], typical[rows])
        if anchor is not None and len(rows := unsolved()):
            roots[rows] = self._continue(*anchor, q[rows], typical[rows])
        # Where no root exists IPOPT is slow to say so. Stop asking it once it keeps failing.
        fruitless = 0
        for row in unsolved():
            roots[row] = self._ipopt_root(guess[row], q[row], typical[row])
            fruitless = fruitless + 1 if np.isnan(roots[row]).any() else 0
            if fruitless == _MOST_FRUITLESS_IPOPT_RUNS:
                break
        return roots

    def matrices(self, z: Array, q: Array) -> Matrices:
        """∂F/∂z at roots."""
        return Matrices(self.pattern, self._linearised(z, q)[1], np.abs(z) + self._start(q)[1])

    def newton(self, start: Array, q: Array, typical: Array, iterations: int = 30) -> Array:
        """Damped Newton steps, kept within the bounds. NaN where they do not converge."""
        # Rounding may put a root that lies on a bound just beyond it.
        lower, upper = self._lower - 1e-9 * typical, self._upper + 1e-9 * typical
        roots = np.full(start.shape, np.nan)
        rows = np.flatnonzero(np.isfinite(start).all(axis=1))
        z = np.clip(start, lower, upper)[rows]
        for _ in range(iterations):
            if not len(rows):
                break
            residuals, nonzeros = self._linearised(z, q[rows])
            scales = np.abs(z) + typical[rows]
            matrices = Matrices(self.pattern, nonzeros, scales)
            step = -matrices.solve(residuals[:, :, None])[:, :, 0]
            misfit = residuals / matrices.row_scales
            length, worst = np.abs(step / scales).max(axis=1), np.abs(misfit).max(axis=1)
            done = (length < _STEP_TOLERANCE) & (worst < _RESIDUAL_TOLERANCE)
            # A tiny difference of large numbers, like an absent phase's flow, is never more exact.
            done |= (length < 1e-3) & (worst < _ROUNDING)
            roots[rows[done]] = z[done] + step[done]
            go = ~done & np.isfinite(step).all(axis=1)
            if not len(rows := rows[go]):
                break
            z = self._line_search(
                z[go],
                step[go],
                q[rows],
                misfit[go],
                matrices.row_scales[go],
                lower[rows],
                upper[rows],
            )
            moving = ~np.isnan(z).any(axis=1)
            rows, z = rows[moving], z[moving]
        return roots

    def _line_search(
        self,
        z: Array,
        step: Array,
        q: Array,
        misfit: Array,
        row_scales: Array,
        lower: Array,
        upper: Array,
    ) -> Array:
        """Halve each step until the scaled residual falls. NaN where it never does."""
        accepted = np.full(z.shape, np.nan)
        before = np.linalg.norm(misfit, axis=1)
        rows = np.arange(len(z))
        for length in 0.5 ** np.arange(12):
            if not len(rows):
                break
            trial = np.clip(z[rows] + length * step[rows], lower[rows], upper[rows])
            after = np.linalg.norm(self._residual(trial, q[rows])[0] / row_scales[rows], axis=1)
            better = after < np.maximum((1 - 1e-4 * length) * before[rows], _ROUNDING)
            accepted[rows[better]] = trial[better]
            rows = rows[~better]
        return accepted

    def _continue(self, root: Array, origin: Array, q: Array, typical: Array) -> Array:
        """Walk from a solved point to each q, halving the stride where Newton fails."""
        z = np.tile(root, (len(q), 1))
        reached, stride = np.zeros(len(q)), np.full(len(q), 0.5)
        while len(rows := np.flatnonzero((reached < 1) & (stride >= _SHORTEST_CONTINUATION_STEP))):
            share = np.minimum(reached[rows] + stride[rows], 1.0)[:, None]
            waypoint = np.where(share < 1, origin + share * (q[rows] - origin), q[rows])
            trial = self.newton(z[rows], waypoint, typical[rows], iterations=8)
            solved = ~np.isnan(trial).any(axis=1)
            z[rows[solved]], reached[rows[solved]] = trial[solved], share[solved, 0]
            stride[rows] *= np.where(solved, 1.5, 0.4)
        z[reached < 1] = np.nan
        return z

    def _ipopt_root(self, guess: Array, q: Array, typical: Array) -> Array:
        """IPOPT's answer counts only if Newton's method converges from it."""
        start = np.where(np.isfinite(guess), guess, 1.0)
        answer = self._ipopt(x0=start, p=q, lbx=self._lower, ubx=self._upper, lbg=0, ubg=0)
        return self.newton(answer["x"].full().T, q[None], typical[None], iterations=10)[0]

    @cached_property
    def _ipopt(self) -> ca.Function:
        z, q = self._residual.source.sx_in()
        problem = {"x": z, "p": q, "f": 0, "g": self._residual.source(z, q)}
        return quiet_ipopt(problem, {"max_iter": 150})

    def _start(self, q: Array) -> tuple[Array, Array]:
        (guess,) = self._guess(q)
        size = np.abs(guess)
        return guess, np.where((size > 1e-20) & (size < np.inf), size, 1.0)
