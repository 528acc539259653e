"""Local optimisation of a whole design: all of its points move at once.

The objective log Φ(Σ wᵢ S(xᵢ)ᵀS(xᵢ)) is maximised over the points xᵢ by the quasi-Newton method of
`ascent`. For a weighted design the weights move too, as wᵢ = aᵢ/Σa with amounts aᵢ in [0, 1]. For an
exact design the amounts are fixed numbers of runs, and their total cost may be limited. A criterion
with kinks is smoothed by a power mean, whose order is called the sharpness.

The optimiser sees a design as one vector, its position: the unit-cube coordinates of the points
that move, and then the amounts of all points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from procdoe.core.aliases import Array
from procdoe.criteria.objective import Objective, Tangent
from procdoe.evaluation.evaluator import Evaluator, Sample
from procdoe.evaluation.pool import Pool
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
    effort: float | None = None,
) -> tuple[Pool, Array]:
    """Move a design towards a local optimum, and return its points in their order, and its amounts.

    Without `effort`, the `amounts` (n,) are weights. They move too, and may lose their sum. With it
    they are runs, whose costs may add up to `effort`. Each ascent takes `steps` evaluations at most,
    and ends when it expects to gain less than `tolerance` of log efficiency. If no input can move,
    `support` itself is returned.
    """
    space = evaluator.space
    count = len(support)
    if not space.sliding.any():
        return support, amounts
    group_count = -(-count // _choose_group_size(evaluator, count, effort))
    if not effort:  # Leave the heaviest weight room to grow within the unit cube.
        amounts = amounts / (1.5 * amounts.max())
    unit = space.to_unit(support.points)
    sensitivities = support.sensitivities.copy()
    for rows in np.array_split(np.arange(count), group_count):
        design = Pool(space.from_unit(unit), sensitivities)
        problem = _DesignProblem(evaluator, objective, design, rows, effort)
        position = problem.maximise(np.append(unit[rows], amounts)[None], steps, tolerance)[0]
        unit[rows] = position[:-count].reshape(len(rows), -1)
        amounts = position[-count:]
        if rows[-1] < count - 1:  # The later groups must see where this one went.
            sensitivities[:, rows] = evaluator.sample(space.from_unit(unit[rows])).roots
    return _repair_points(evaluator, unit, support), amounts


def polish_plans(
    evaluator: Evaluator,
    objective: Objective,
    plans: Sequence[Pool],
    *,
    steps: int,
    tolerance: float,
    effort: float,
) -> list[Pool]:
    """Polish several exact designs in lockstep, and return their moved points.

    The plans have equally many runs, and one point for each run. The other arguments are those of
    `polish`, which takes the plans one by one if their points cannot all move at once.
    """
    space = evaluator.space
    count = len(plans[0])
    runs = np.ones(count)
    if not space.sliding.any() or _choose_group_size(evaluator, count, effort) < count:
        return [
            polish_design(
                evaluator, objective, plan, runs, steps=steps, tolerance=tolerance, effort=effort
            )[0]
            for plan in plans
        ]
    problem = _DesignProblem(evaluator, objective, plans[0], np.arange(count), effort)
    starts = np.array([np.append(space.to_unit(plan.points), runs) for plan in plans])
    unit = problem.maximise(starts, steps, tolerance)[:, :-count].reshape(-1, space.dimension)
    moved = _repair_points(evaluator, unit, sum(plans[1:], plans[0]))
    return [moved[start : start + count] for start in range(0, len(moved), count)]


def _choose_group_size(evaluator: Evaluator, count: int, effort: float | None) -> int:
    """Return how many points of a design may move at once. Without constraints, all `count` do."""
    if evaluator.space.constrained or evaluator.is_limited or (effort and evaluator.cost):
        return max(_MAX_CONSTRAINED_COORDINATES // int(evaluator.space.sliding.sum()), 1)
    return count


def _repair_points(evaluator: Evaluator, unit: Array, before: Pool) -> Pool:
    """Round the moved points to allowed settings, and evaluate them.

    Rounding to an input's resolution may push a point over a limit. Such a point goes back to where
    it was `before`.
    """
    space = evaluator.space
    points = space.repair(space.from_unit(unit))
    sample = evaluator.sample(np.where(space.contains(points)[:, None], points, before.points))
    usable = sample.usable
    return Pool(
        np.where(usable[:, None], sample.points, before.points),
        np.where(usable[:, None, None], sample.roots, before.sensitivities),
    )


@dataclass(frozen=True, eq=False)
class _DesignState:
    """One design at one position."""

    sensitivities: Array  # (scenarios, n, outputs, parameters), for all of its points
    weights: Array  # (n,): each point's share of the total
    total: float  # The effort, or else the sum of the amounts.
    tangent: Tangent | None  # None if the model failed, or the information is singular.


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
    effort: float | None

    def maximise(self, positions: Array, steps: int, tolerance: float) -> Array:
        """Ascend from each row of `positions`, and return the best position that each reaches."""
        evaluator = self.evaluator
        count = len(self.design)
        free = np.append(
            np.tile(evaluator.space.sliding, len(self.moving)), np.full(count, self.effort is None)
        )
        # Kinks are smoothed strongly at first, and then less.
        for sharpness in (1e2, 3e3) if self.objective.has_kinks else (1e4,):
            evaluate = partial(self._evaluate, sharpness, evaluator.watched)
            positions, _ = ascend(evaluate, positions, free, steps, tolerance)
        return positions

    @property
    def _has_cost_limit(self) -> bool:
        return bool(self.effort and self.evaluator.cost)

    def _evaluate(
        self, sharpness: float, watched: Array, positions: Array, warm_start: Array | None
    ) -> EvaluatedBatch:
        """Evaluate the designs in all rows of `positions`, with one batch for the model."""
        count = len(positions)
        unit, amounts = np.hsplit(positions, [-len(self.design)])
        # (designs, moving): the rows that each design has in the model's batch.
        batch_rows = np.arange(count * len(self.moving)).reshape(count, -1)
        batch = ModelBatch(
            self.evaluator,
            unit.reshape(batch_rows.size, -1),
            None if warm_start is None else np.concatenate(warm_start),
            watched,
        )
        states = [
            self._build_state(batch.sample, sharpness, *design)
            for design in zip(batch_rows, amounts, strict=True)
        ]
        slacks = batch.slacks.reshape(count, -1)
        feasible = np.asarray(batch.feasible[batch_rows].all(axis=1))
        margins = np.tile(batch.margins, len(self.moving))
        if self._has_cost_limit:
            unspent = np.array([1 - state.weights.sum() for state in states])
            slacks = np.column_stack([slacks, unspent])
            feasible &= unspent >= 0
            margins = np.append(margins, 1e-8)
        return EvaluatedBatch(
            np.hstack([batch.unit.reshape(count, -1), amounts]),
            np.array([-state.tangent.loss if state.tangent else -np.inf for state in states]),
            slacks,
            feasible,
            lambda rows: self._differentiate(
                batch, batch_rows[rows], amounts[rows], [states[row] for row in rows]
            ),
            margins,
            None if batch.solver_state is None else batch.solver_state[batch_rows],
        )

    def _build_state(
        self, sample: Sample, sharpness: float, rows: Array, amounts: Array
    ) -> _DesignState:
        """Assemble the design whose moving points are these `rows` of the sample."""
        objective = self.objective
        total = self.effort or max(amounts.sum(), 1e-300)
        points = self.design.points.copy()
        sensitivities = self.design.sensitivities.copy()
        points[self.moving] = sample.points[rows]
        sensitivities[:, self.moving] = sample.roots[:, rows]
        weights = amounts * (self.evaluator.costs(points) if self.effort else 1) / total
        information = objective.information(objective.whiten(sensitivities), weights)
        tangent = objective.tangent(information, sharpness) if sample.solved[rows].all() else None
        return _DesignState(sensitivities, weights, total, tangent)

    def _differentiate(
        self, batch: ModelBatch, batch_rows: Array, amounts: Array, states: list[_DesignState]
    ) -> tuple[Array, Array]:
        """Return the gradients of some designs' values and of their slacks, by their positions.

        The value's derivative by a weight is the variance function d at that point, less its offset.
        Its gradient by a point is the weight times the gradient of d there.
        """
        evaluator = self.evaluator
        moving = self.moving
        count = len(states)
        rows = batch_rows.ravel()
        cotangents = []
        slopes = []
        for state, own in zip(states, batch_rows, strict=True):
            assert state.tangent
            gradient = state.tangent.gradient()
            by_sensitivities = gradient.cotangents(batch.sample.sensitivities[:, own])
            cotangents.append(by_sensitivities * state.weights[moving, None, None])
            slopes.append(gradient.variance(state.sensitivities) - gradient.offset)
        by_weights = np.array(slopes)
        by_points = evaluator.gradient(batch.sample, rows, np.hstack(cotangents))
        by_points = by_points.reshape(*batch_rows.shape, -1)
        weights = np.array([state.weights for state in states])
        totals = np.array([[state.total] for state in states])
        by_amounts = (by_weights - np.vecdot(weights, by_weights)[:, None]) / totals

        # The constraints of a point depend on that point alone.
        normals = np.zeros((count, 0, by_points[0].size))
        if batch.slacks.size:
            normals = np.array(
                [block_diag(*part) for part in np.split(batch.compute_normals(rows), count)]
            )
        if self._has_cost_limit:  # A point's weight is its share of the cost, and moves with it.
            assert evaluator.cost
            points = batch.points[rows]
            spending = evaluator.cost.gradient(
                points
            ) * evaluator.space.transform.compute_derivative(points)
            spending = spending.reshape(by_points.shape) * (amounts[:, moving] / totals)[:, :, None]
            by_points += by_weights[:, moving, None] * spending
            normals = np.hstack([normals, -spending.reshape(count, 1, -1)])
        padding = ((0, 0), (0, 0), (0, len(self.design)))  # The normals by the amounts are 0.
        return np.hstack([by_points.reshape(count, -1), by_amounts]), np.pad(normals, padding)
