"""Local optimisation of a whole design: all of its points move at once.

The objective log Φ(Σ wᵢ S(xᵢ)ᵀS(xᵢ)) is maximised over the points xᵢ by the quasi-Newton method of
`ascent`. For a weighted design the weights move too, as wᵢ = aᵢ/Σa with amounts aᵢ in [0, 1]. For an
exact design the amounts are fixed numbers of runs, and their total cost may be limited. A criterion
with kinks is smoothed by a power mean, whose order is called the sharpness.

The optimiser sees a design as one vector, its position: the unit-cube coordinates of the points
that move, and then the amounts of all points.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from procdoe.core.aliases import Array
from procdoe.criteria.objective import Objective
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.problem.cost import AFFORDABLE
from procdoe.solvers.search.ascent import EvaluatedBatch, ascend
from procdoe.solvers.search.constraints import ModelBatch

# Under constraints, a step costs the cube of its variables. So the points then move in groups that
# have at most so many coordinates.
_MAX_CONSTRAINED_COORDINATES = 160


def polish_design(
    evaluator: Evaluator,
    objective: Objective,
    support: Pool,
    amounts: Array,
    *,
    steps: int,
    tolerance: float,
    total: float | None = None,
) -> Pool:
    """Move a design towards a local optimum, and return its points in their order.

    Without `total`, the `amounts` (n,) are weights. They move too, but are not returned. With it
    they are runs, whose costs may add up to `total`. Each ascent takes `steps` evaluations at most,
    and ends when it expects to gain less than `tolerance` of log efficiency.
    """
    space = evaluator.space
    count = len(support)
    if not space.sliding.any():
        return support
    group_count = 1
    if space.constrained or evaluator.is_limited or (total and evaluator.cost):
        coordinates = (space.sliding & space.find_own_columns(support.points)).sum()
        group_count = min(1 + coordinates // _MAX_CONSTRAINED_COORDINATES, count)
    if not total:  # Leave the heaviest weight room to grow within the unit cube.
        amounts = amounts / (2 * amounts.max())
    design = support[np.arange(count)]  # A copy, which takes up each group's new points.
    for rows in np.array_split(np.arange(count), group_count):
        problem = _DesignProblem(evaluator, objective, design, rows, total)
        position = np.append(space.to_unit(design.points[rows]), amounts)[None]
        is_sliding = space.sliding & space.find_own_columns(design.points[rows])
        free = np.append(is_sliding, np.full(count, not total))
        # Kinks are smoothed strongly at first, and then less.
        for sharpness in (1e2, 3e3) if objective.has_kinks else (1,):
            evaluate = partial(problem.evaluate, sharpness, evaluator.watched)
            position, _ = ascend(evaluate, position, free, steps, tolerance)
        unit, amounts = np.split(position[0], [-count])
        # Rounding to an input's resolution may push a point over a limit. Such a point stays.
        points = space.repair(space.from_unit(unit.reshape(len(rows), -1)))
        is_allowed = space.contains(points)
        sample = evaluator.sample(points[is_allowed])
        moved = rows[is_allowed][sample.usable]
        design.points[moved] = sample.pool.points
        design.sensitivities[:, moved] = sample.pool.sensitivities
    return design


@dataclass(frozen=True)
class _DesignProblem:
    """The objective and the constraints as functions of a design's position.

    `moving` holds the rows of the points that move, and the other points stay as in `design`. The
    constraints are those of each moving point in turn, and then the limit on the total cost.
    """

    evaluator: Evaluator
    objective: Objective
    design: Pool
    moving: Array
    total: float | None

    def evaluate(
        self, sharpness: float, watched: Array, position: Array, warm_start: Array | None
    ) -> EvaluatedBatch:
        """Evaluate the design at one `position`, as a batch of one."""
        evaluator = self.evaluator
        objective = self.objective
        moving = self.moving
        cost = evaluator.cost if self.total else None
        unit, amounts = np.split(position[0], [-len(self.design)])
        batch = ModelBatch(
            evaluator,
            unit.reshape(len(moving), -1),
            None if warm_start is None else warm_start[0],
            watched,
        )
        sample = batch.sample
        points = self.design.points.copy()
        points[moving] = sample.points
        sensitivities = self.design.sensitivities.copy()
        sensitivities[:, moving] = sample.roots
        shares = amounts / (self.total or max(amounts.sum(), 1e-300))
        weights = shares * cost(points) if cost else shares
        tangent = objective.tangent(
            objective.information(objective.whiten(sensitivities), weights), sharpness
        )

        def differentiate(_: Array) -> tuple[Array, Array]:
            """Return the gradients of the value and of the slacks, by the position.

            The value's derivative by a weight is the variance function d at that point, less its
            offset. Its gradient by a point is the weight times the gradient of d there.
            """
            assert tangent
            slope = tangent.gradient()
            rows = np.arange(len(moving))
            cotangents = slope.cotangents(sample.sensitivities) * weights[moving, None, None]
            by_points = evaluator.gradient(sample, rows, cotangents)
            by_weights = slope.variance(sensitivities) - slope.offset
            by_amounts = (by_weights - weights @ by_weights) / amounts.sum()
            # The constraints of a point depend on that point alone.
            normals = np.zeros((0, by_points.size))
            if batch.slacks.size:
                normals = block_diag(*batch.compute_normals(rows))
            if cost:  # A point's weight is its share of the cost, and moves with it.
                spending = cost.compute_effort_gradient(sample.points) * shares[moving, None]
                spending *= evaluator.space.transform.compute_derivative(sample.points)
                by_points += cost.prices[0] * by_weights[moving, None] * spending
                normals = np.vstack([normals, -spending.ravel()])
            normals = np.hstack([normals, np.zeros((len(normals), len(amounts)))])
            return np.append(by_points, by_amounts)[None], normals[None]

        unspent = [AFFORDABLE - shares @ cost.measure(points)[:, 0]] if cost else []
        return EvaluatedBatch(
            np.append(batch.unit, amounts)[None],
            np.array([-tangent.loss if tangent and sample.solved.all() else -np.inf]),
            np.append(batch.slacks, unspent)[None],
            np.array([batch.feasible.all() and min(unspent, default=0) >= 0]),
            differentiate,
            np.append(np.tile(batch.margins, len(moving)), np.full(len(unspent), 1e-8)),
            None if batch.solver_state is None else batch.solver_state[None],
        )
