"""Moving all points of a design at once, with their weights or for fixed numbers of runs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from procdoe.core.checks import Array
from procdoe.criteria.objective import Objective
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.solvers.search.ascent import Probe, ascend
from procdoe.solvers.search.terrain import Terrain

_MOST_VARIABLES = 700
_MOST_CONSTRAINED_VARIABLES = 250


def polish(
    evaluator: Evaluator,
    objective: Objective,
    support: Pool,
    amounts: Array,
    *,
    steps: int,
    tolerance: float,
    effort: float | None = None,
) -> Pool:
    """The moved points, in their order; `support` itself if they cannot be moved.

    Without `effort`, `amounts` are weights and move too. With it they are runs, whose costs may add
    up to `effort`.
    """
    space, count = evaluator.space, len(support)
    free = np.append(np.tile(space.sliding, count), np.full(count, effort is None))
    limited = space.constrained or evaluator.is_limited or (effort and evaluator.cost)
    if not space.sliding.any() or free.sum() > (
        _MOST_CONSTRAINED_VARIABLES if limited else _MOST_VARIABLES
    ):
        return support
    relative = amounts if effort else amounts / (1.5 * amounts.max())
    position = np.append(space.to_unit(support.points), relative)[None]
    for sharpness in (1e2, 3e3) if objective.has_kinks else (1e4,):
        landscape = _DesignLandscape(evaluator, objective, count, sharpness, effort)
        position, _ = ascend(landscape, position, free, steps, tolerance)
    points = space.repair(space.from_unit(position[0, :-count].reshape(count, -1)))
    sample = evaluator.sample(np.where(space.contains(points)[:, None], points, support.points))
    # Rounding to an input's resolution may have pushed a point over a limit.
    usable = sample.usable
    return Pool(
        np.where(usable[:, None], sample.points, support.points),
        np.where(usable[:, None, None], sample.sensitivities, support.sensitivities),
    )


@dataclass(frozen=True)
class _DesignLandscape:
    """The objective as a function of one vector: all unit-cube points, then their amounts."""

    evaluator: Evaluator
    objective: Objective
    count: int
    sharpness: float
    effort: float | None

    def __call__(self, position: Array, nearby: Array | None) -> Probe:
        evaluator, objective, count = self.evaluator, self.objective, self.count
        terrain = Terrain(
            evaluator,
            position[0, :-count].reshape(count, -1),
            None if nearby is None else nearby[0],
        )
        sample, amounts = terrain.sample, position[0, -count:]
        total = self.effort or max(amounts.sum(), 1e-300)
        weights = amounts * (evaluator.costs(sample.points) if self.effort else 1) / total
        information = objective.information(objective.whiten(sample.sensitivities), weights)
        tangent = objective.tangent(information, self.sharpness) if sample.solved.all() else None
        cost = evaluator.cost if self.effort else None
        unspent = [1 - weights.sum()] if cost else []

        def slopes(_: Array) -> tuple[Array, Array]:
            assert tangent is not None
            rows, gradient = np.arange(count), tangent.gradient()
            seeds = gradient.seeds(sample.sensitivities) * weights[:, None, None]
            by_points = evaluator.gradient(sample, rows, seeds)
            by_weights = gradient.variance(sample.sensitivities) - gradient.offset
            normals = np.zeros((0, by_points.size))
            if terrain.slacks.size:
                normals = block_diag(*terrain.normals(rows))
            if cost:
                spending = (
                    cost.gradient(sample.points) * evaluator.space.width * amounts[:, None] / total
                )
                by_points += by_weights[:, None] * spending
                normals = np.vstack([normals, -spending.ravel()])
            by_amounts = (by_weights - weights @ by_weights) / total
            return np.append(by_points, by_amounts)[None], np.pad(normals, ((0, 0), (0, count)))[
                None
            ]

        return Probe(
            np.append(terrain.unit, amounts)[None],
            np.array([-np.inf if tangent is None else -tangent.loss]),
            np.append(terrain.slacks, unspent)[None],
            np.array([terrain.feasible.all() and min(unspent, default=0) >= 0]),
            slopes,
            np.append(np.tile(terrain.margins, count), [1e-8] * len(unspent)),
            None if terrain.memory is None else terrain.memory[None],
        )
