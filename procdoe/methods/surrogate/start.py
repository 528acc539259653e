"""The points that no surrogate chooses: the first ones, and those that check what it believes."""

import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError
from procdoe.core.space import drop_repeated_rows, find_first_occurrences
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task
from procdoe.methods.surrogate.knowledge import Knowledge
from procdoe.solvers.search.proposals import draw_points

FEW_INPUTS = 4  # So many get a look down the decades early on. More get it only before settling.
_MOST_SPREADS = 10
_SEARCHING_SHARE = 0.6  # Of the budget, for finding points that show every parameter.
_MOST_LEARNT = 400


def first_points(task: Task, wanted: int | None, candidates: Array | None) -> Knowledge:
    """Spread points out until some are usable and together show every parameter."""
    space = task.space
    evaluator = task.evaluator
    scenarios, outputs, parameters = evaluator.shape
    nothing = np.zeros((0, space.dimension))
    decades = np.log10(1 + 1 / space.transform.offsets).max()
    usual = min(7 + space.dimension // 3 + round(decades), evaluator.affordable() // 3)
    count = wanted or max(usual, math.ceil(parameters / outputs) + 1)
    empty = Pool(nothing, np.zeros((scenarios, 0, outputs, parameters)))
    known = Knowledge(empty, np.zeros((0, 0)), nothing)
    most = _SEARCHING_SHARE * evaluator.affordable()
    blank = known
    stored = evaluator.runner.inherit(evaluator.thetas, lambda p: _allowed(task, p, candidates))
    if len(stored):
        known = known.extended(task, stored)
    for attempt in range(_MOST_SPREADS):
        size = int(min(count - (0 if attempt else len(stored)), evaluator.affordable()))
        if size < 1:
            fresh = nothing
        elif candidates is None:
            fresh = (
                draw_points(space, size, task.rng) if attempt else space.sample(size, task.sobol)
            )
        else:
            fresh = candidates[task.rng.permutation(len(candidates))[: size + len(known.tried)]]
        if len(fresh := fresh[known.is_new(task, fresh)][:size]):
            known = known.extended(task, fresh)
        last = attempt == _MOST_SPREADS - 1 or evaluator.affordable() < 1
        if len(known.usable) or last:
            try:
                task.set_up_objective(known.usable)
                break
            except IdentifiabilityError as error:
                if evaluator.affordable() < 1:
                    raise IdentifiabilityError(
                        f"The budget is spent before every parameter has shown, so try raising it. {error}"
                    ) from None
                if last or len(known.usable) >= max(most, 2 * count + parameters):
                    raise
    # The I criterion has paid for its points already.
    paid = evaluator.runner.list_finished_points(evaluator.thetas)
    paid = paid[known.is_new(task, paid) & space.contains(paid)]
    if candidates is None and len(paid):
        known = known.extended(task, paid)
    if len(stored) <= _MOST_LEARNT:
        return known
    return blank.extended(task, _worth_learning(task, known))


def _allowed(task: Task, points: Array, candidates: Array | None) -> Array:
    if candidates is None:
        return task.space.contains(points)
    known = set(map(tuple, candidates.tolist()))
    return np.array([tuple(point) in known for point in points.tolist()])


def _worth_learning(task: Task, known: Knowledge) -> Array:
    """Of more points than a Gaussian process can take: their best design, and a spread of the others."""
    pool = known.usable
    support = pool.points[task.solve_weights(pool, 1e-6, None, "auto").rows]
    others = task.rng.permutation(known.tried)
    ruled = task.space.to_unit(others)
    return drop_repeated_rows(
        np.vstack([support, others[find_first_occurrences(ruled.round(2))][:_MOST_LEARNT]])
    )
