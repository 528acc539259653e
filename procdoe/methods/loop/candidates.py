"""The finite set of experiments that the grid methods choose from, and a random start among them.

The candidates are the user's own list, or else a grid over the design space.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, InfeasibleError, InputError
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task
from procdoe.solvers.weights.solver import choose_spanning_rows

_MAX_DRAWS = 50  # Random starts that are tried before a greedy one is built.
# A smaller eigenvalue of the whitened information counts as 0. A sound design has them near 1.
_SINGULAR = 1e-8


def list_allowed_candidates(task: Task) -> Array:
    """Return the problem's candidates or its grid (n, inputs), without the forbidden points.

    Only the constraints on the inputs are checked, so the model is not evaluated.
    """
    points = task.study.candidates
    if points is None:
        task.evaluator.require_memory(task.space.count_grid(task.study.grid))
        points = task.space.grid(task.study.grid)
    allowed = task.space.contains(points)
    if not allowed.any():
        raise InfeasibleError(
            f"None of the {len(points):,} candidates lies within the inputs' bounds, levels and "
            "constraints. Choose candidates that do, or use method='refine', which needs none."
        )
    if task.study.candidates is not None and not allowed.all():
        task.notes.append(
            f"{(~allowed).sum():,} of the {len(points):,} candidates break a bound, a level or a "
            "constraint, and were left out."
        )
    return points if allowed.all() else points[allowed]


def evaluate_candidates(task: Task) -> Pool:
    """Evaluate all allowed candidates, set up the task's objective, and return the usable ones."""
    points = list_allowed_candidates(task)
    if len(points) > task.evaluator.affordable():
        raise InputError(
            f"A grid method evaluates all {len(points):,} candidates, which the budget does not "
            "allow. Raise the budget, use a coarser grid, or use method='surrogate'."
        )
    with task.time_section("jacobians"):
        pool = task.evaluator.pool(points)
    try:
        task.set_up_objective(pool)
    except IdentifiabilityError as error:
        if task.study.candidates is not None or task.study.is_enumerated:
            raise
        raise IdentifiabilityError(
            f"{error} If an input acts over decades, the grid may have missed the effect: use "
            "method='refine', or a `grid` of your own values."
        ) from None
    return pool


def draw_random_start(task: Task, pool: Pool, count: int | None) -> Array:
    """Draw `count` rows of the pool, again and again while their information is singular.

    The default count is one more than the number of parameters.
    """
    objective = task.objective
    count = min(count or objective.size + 1, len(pool))
    for _ in range(_MAX_DRAWS):
        rows = task.rng.choice(len(pool), count, replace=False)
        information = objective.information(
            objective.whiten(pool[rows].sensitivities), np.ones(count)
        )
        if np.linalg.eigvalsh(information).min() > _SINGULAR:
            return rows
    # The parameters can be identified, but only by rare points that chance may never find.
    return choose_spanning_rows(objective, pool.sensitivities)
