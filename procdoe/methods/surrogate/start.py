"""The first points of `surrogate`: those that are paid for already, and a space-filling design."""

import functools
import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError
from procdoe.core.space import drop_repeated_rows
from procdoe.core.uniform import spread_evenly
from procdoe.methods.loop.task import Task
from procdoe.methods.surrogate.training import WEIGHT_TOLERANCE, TrainingData
from procdoe.solvers.search.proposals import draw_points

_LEAST_POINTS = 5
_MOST_ROUNDS = 10
_MOST_LEARNT = 400  # The work of a Gaussian process grows with the cube of its points.


def evaluate_first_points(task: Task, wanted: int | None, candidates: Array | None) -> TrainingData:
    """Evaluate rounds of `wanted` points until they show every parameter, and set up the objective.

    The points of earlier studies in the journal count towards the first round. Raises what
    `Task.set_up_objective` raises, if several rounds or the budget do not suffice.
    """
    evaluator = task.evaluator
    runner = evaluator.runner
    count = wanted or _choose_count(task)
    is_allowed = functools.partial(_is_allowed, task, candidates)
    stored = runner.inherit(evaluator.thetas, is_allowed)
    data = TrainingData.empty(evaluator).evaluate(stored)
    # Hints are mostly paid for. In case they are not, they get only a part of the budget.
    hints = task.hints[: int(min(evaluator.affordable() / 2, _MOST_LEARNT))]
    data = data.evaluate(data.select_new(hints[is_allowed(hints)]))
    # No parameter is called invisible before so many usable points have failed to show it.
    enough = max(evaluator.affordable() / 2, 3 * count)
    for attempt in range(_MOST_ROUNDS):
        if candidates is not None:
            points = task.rng.permutation(candidates)[: count + len(data.tried)]
        elif attempt:  # What the even points missed may lie on a bound, or decades close to one.
            points = draw_points(task.space, count, task.rng)
        else:
            points = _spread_points(task, count)[len(stored) :]
        if task.space.constrained and candidates is None:  # Repaired points crowd on the boundary.
            points[::2] = spread_evenly(task.space, points, task.rng)[::2]
        points = data.select_new(points)
        data = data.evaluate(points[: int(min(count, evaluator.affordable()))])
        if attempt and candidates is None and len(data.usable) < count:
            data = _bisect_limits(task, data, count // 2)
        is_spent = evaluator.affordable() < 1
        is_last = is_spent or attempt == _MOST_ROUNDS - 1 or len(data.usable) >= enough
        try:
            if data.usable or is_last:
                task.set_up_objective(data.usable)
                break
        except IdentifiabilityError as error:
            if is_spent:
                raise IdentifiabilityError(
                    "The budget is spent before every parameter has shown, so try raising it. "
                    f"{error}"
                ) from None
            if is_last:
                raise
    # Other points are paid for too, such as those of the I criterion's region.
    finished = runner.list_finished_points(evaluator.thetas)
    data = data.evaluate(data.select_new(finished[is_allowed(finished)]))
    return _reduce_data(task, data) if len(stored) > _MOST_LEARNT else data


def _bisect_limits(task: Task, data: TrainingData, count: int) -> TrainingData:
    """Look for usable points between up to `count` pairs of points that break no limit in common.

    So a narrow window on an output is found between a point below it and one above.
    """
    space = task.space
    is_broken: Array = data.slacks < 0
    pairs = np.argwhere(~(is_broken @ is_broken.T) & is_broken.any(axis=1, keepdims=True))
    for first, second in task.rng.permutation(pairs)[:count]:
        ends = data.unit[[first, second]]
        for _ in range(_MOST_ROUNDS):
            middle = data.select_new(space.place(ends.mean(axis=0, keepdims=True)))
            known = len(data.solved)
            data = data.evaluate(middle[: int(min(1, task.evaluator.affordable()))])
            if len(data.solved) == known or (data.slacks[-1] >= 0).all():
                break
            ends[0 if (data.slacks[-1] < 0) @ is_broken[first] else 1] = data.unit[-1]
    return data


def _choose_count(task: Task) -> int:
    """Return the default size of a round. It grows with the inputs, and with their decades."""
    _, outputs, parameters = task.evaluator.shape
    decades = np.log10(1 + 1 / task.space.transform.offsets).max()
    usual = _LEAST_POINTS + task.space.dimension // 3 + round(decades)
    return int(
        max(min(usual, task.evaluator.affordable() // 3), math.ceil(parameters / outputs) + 1)
    )


def _spread_points(task: Task, count: int) -> Array:
    """Return up to `count` Sobol points in which each control is constant.

    A process averages over a control that jumps at random, so such points would all be alike.
    """
    points = task.space.sample(count, task.sobol)
    for pieces in task.space.controls:
        points[:, pieces] = points[:, [pieces.start]]
    points = task.space.repair(points)
    return points[task.space.contains(points)]


def _is_allowed(task: Task, candidates: Array | None, points: Array) -> Array:
    """Return a mask of the points that a design may use."""
    if candidates is None:
        return task.space.contains(points)
    listed = set(map(tuple, candidates))
    return np.array([tuple(point) in listed for point in points], dtype=bool)


def _reduce_data(task: Task, data: TrainingData) -> TrainingData:
    """Return the data at the points of their best design, and at a random part of the others."""
    support = data.usable.points[task.solve_weights(data.usable, WEIGHT_TOLERANCE).rows]
    others = task.rng.permutation(data.tried)[:_MOST_LEARNT]
    return TrainingData.empty(task.evaluator).evaluate(
        drop_repeated_rows(np.vstack([support, others]))
    )
