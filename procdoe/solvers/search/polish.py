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

# Under constraints, a step costs the cube of its variables. So the points then move in groups.
_CONSTRAINED_AT_ONCE = 160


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
    if not space.sliding.any():
        return support
    limited = space.constrained or evaluator.is_limited or (effort and evaluator.cost)
    at_once = max(_CONSTRAINED_AT_ONCE // int(space.sliding.sum()), 1) if limited else count
    relative = amounts if effort else amounts / (1.5 * amounts.max())
    unit, sensitivities = space.to_unit(support.points), support.sensitivities.copy()
    for rows in np.array_split(np.arange(count), -(-count // at_once)):
        free = np.append(np.tile(space.sliding, len(rows)), np.full(count, effort is None))
        position, ruler = (
            np.append(unit[rows], relative)[None],
            evaluator.ruler.repeated(len(rows), count),
        )
        design = Pool(space.from_unit(unit), sensitivities)
        for sharpness in (1e2, 3e3) if objective.has_kinks else (1e4,):
            landscape = _DesignLandscape(evaluator, objective, design, rows, sharpness, effort)
            position, _ = ascend(landscape, position, free, steps, tolerance, ruler=ruler)
        unit[rows], relative = position[0, :-count].reshape(len(rows), -1), position[0, -count:]
        if rows[-1] < count - 1:
            sensitivities[:, rows] = evaluator.sample(space.from_unit(unit[rows])).sensitivities
    points = space.repair(space.from_unit(unit))
    sample = evaluator.sample(np.where(space.contains(points)[:, None], points, support.points))
    # Rounding to an input's resolution may have pushed a point over a limit.
    usable = sample.usable
    return Pool(
        np.where(usable[:, None], sample.points, support.points),
        np.where(usable[:, None, None], sample.sensitivities, support.sensitivities),
    )


@dataclass(frozen=True)
class _DesignLandscape:
    """The objective as a function of one vector: the `moving` unit-cube points, then all amounts."""

    evaluator: Evaluator
    objective: Objective
    design: Pool
    moving: Array
    sharpness: float
    effort: float | None

    def __call__(self, position: Array, nearby: Array | None) -> Probe:
        evaluator, objective, count = self.evaluator, self.objective, len(self.design)
        terrain = Terrain(
            evaluator,
            position[0, :-count].reshape(len(self.moving), -1),
            None if nearby is None else nearby[0],
        )
        sample, amounts = terrain.sample, position[0, -count:]
        total = self.effort or max(amounts.sum(), 1e-300)
        points, sensitivities = self.design.points.copy(), self.design.sensitivities.copy()
        points[self.moving], sensitivities[:, self.moving] = sample.points, sample.sensitivities
        weights = amounts * (evaluator.costs(points) if self.effort else 1) / total
        information = objective.information(objective.whiten(sensitivities), weights)
        tangent = objective.tangent(information, self.sharpness) if sample.solved.all() else None
        cost = evaluator.cost if self.effort else None
        unspent = [1 - weights.sum()] if cost else []

        def slopes(_: Array) -> tuple[Array, Array]:
            assert tangent is not None
            rows, gradient = np.arange(len(self.moving)), tangent.gradient()
            seeds = gradient.seeds(sample.sensitivities) * weights[self.moving, None, None]
            by_points = evaluator.gradient(sample, rows, seeds)
            by_weights = gradient.variance(sensitivities) - gradient.offset
            normals = np.zeros((0, by_points.size))
            if terrain.slacks.size:
                normals = block_diag(*terrain.normals(rows))
            if cost:
                spending = (
                    cost.gradient(sample.points)
                    * evaluator.space.width
                    * amounts[self.moving, None]
                    / total
                )
                by_points += by_weights[self.moving, None] * spending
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
            np.append(np.tile(terrain.margins, len(self.moving)), [1e-8] * len(unspent)),
            None if terrain.memory is None else terrain.memory[None],
        )
