"""The criterion T on finitely many points, against finitely many parameter values of the rivals.

Let f(θₖ, xᵢ) be the misfit of one run at xᵢ to a rival with the values θₖ. The best weights against
these values solve a matrix game, which is a linear programme. Its dual solution is the least favourable
distribution α over the values. No design's T exceeds the highest Σₖ αₖ f(θₖ, x) over the experiments x,
so α gives the certificate of the equivalence theorem (Atkinson and Fedorov, 1975).
"""

import math

import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Iterate

_RANGE = 1e6  # The programme resolves misfits up to so many times its value.
_ALIKE = 0.1  # Values whose root misfits differ nowhere by more than this share of √T are alike.


class FiniteProblem:
    """The solved game for the rows `thetas` of `TCriterionBackend`, on the points of `pool`.

    `earlier` (values, any, width) holds the rows of the runs so far, for each unit of effort. `shares`
    is α, and `level` is the game's value: an upper bound on the T of any design on these points.
    """

    def __init__(self, thetas: Array, pool: Pool, earlier: Array) -> None:
        self.thetas = thetas
        self.pool = pool
        self.earlier = earlier
        known = (earlier[..., -1] ** 2).sum(axis=1)
        # The length of a column is the same in a pool's triangular root as in S itself.
        self.misfits = (pool.sensitivities[..., -1] ** 2).sum(axis=2) + known[:, None] + 1e-200
        # Adding 1 changes no strategy, and keeps the programme bounded.
        payoffs = 1 + (self.misfits / self.misfits.max(axis=1).min()).clip(max=_RANGE)
        answer = linprog(-np.ones(len(thetas)), payoffs.T, np.ones(len(pool)))
        self.shares = _normalise(answer.x * (answer.x > 3 / _RANGE))
        self.weights = _normalise(-answer.ineqlin.marginals)
        self.level = float((self.shares @ self.misfits).max())
        self.active = np.flatnonzero(self.shares)
        # The certificate is for the active values alone.
        factor = np.zeros((len(self.active), thetas.shape[1], 1))
        factor[:, -1, 0] = np.sqrt(self.shares[self.active] / self.level)
        offset = self.shares @ known / self.level
        self.certificate = Certificate(factor, float(offset), math.log(self.level))

    def get_design(self, rows: Array, weights: Array) -> Iterate:
        """Return a design on some `rows` of the pool, with the game's value as the one to reach."""
        return Iterate(
            self.pool[rows], weights, self.certificate.level, self.certificate, self.pool
        )

    def choose_distinct(self) -> Array:
        """Return the rows of the active values by falling share, without those like an earlier one."""
        rows = self.active[np.argsort(-self.shares[self.active])]
        roots = np.sqrt(self.misfits[rows] / self.level)
        return rows[~np.triu(cdist(roots, roots, "chebyshev") < _ALIKE, 1).any(axis=0)]


def _normalise(amounts: Array) -> Array:
    return amounts.clip(0) / amounts.clip(0).sum()
