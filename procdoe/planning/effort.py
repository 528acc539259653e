"""Choosing how much the searches may spend on a model, from the work that one evaluation takes.

Work is counted in instructions and never in seconds, so that the same seed gives the same result.
"""

import math

import numpy as np

from procdoe.evaluation.evaluator import Evaluator
from procdoe.problem.study import Study
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.global_search import count_most_evaluations

# The instructions for a thorough search's spare points, which take some tenths of a second.
_SEARCH_WORK = 4e9
_PROJECTION_WORK = 1e5  # For moving one point onto linear constraints. Others take several steps.
# So many spare points resolve a thousandth of a range in one input, and so many numbers do in two.
_DENSE_LINE = 60_000
_DENSE_PLANE = 1_200_000


def choose_effort(evaluator: Evaluator, is_expensive: bool | None = None) -> Effort:
    """Return the effort of a thorough search. By default, the runner says if it is expensive."""
    space = evaluator.space
    inputs = max(int((part.upper > part.lower).sum()) for part in space.parts)
    if evaluator.runner.is_expensive if is_expensive is None else is_expensive:
        return Effort(100 + 30 * inputs, 4 + inputs // 2, 30, 0)
    scenarios, _, parameters = evaluator.shape
    projection = _PROJECTION_WORK * space.constrained * (1 if space.slacks.is_linear else 3)
    affordable = evaluator.affordable() / (4 * len(space.parts))
    quick = _SEARCH_WORK * math.cbrt(scenarios) / (evaluator.work + projection)
    dense = max(_DENSE_PLANE / inputs, _DENSE_LINE) if inputs > 1 else _DENSE_LINE
    # Few inputs have few local maxima, and so need a smaller part of the work.
    spare = min(quick * np.clip(inputs / 12, 0.4, 1), dense, affordable)
    # An ascent costs about a hundred evaluations, and more with the gradients of limits.
    ascent_cost = 100 + 8 * inputs * evaluator.is_limited
    starts = np.clip(spare / ascent_cost, 16, np.clip(12 * (1 + inputs), 24, 128))
    points = 16 * (8 + inputs + parameters)
    return Effort(points, int(starts), 60, int(spare), int(min(2 * quick, affordable)))


def count_verification_cost(study: Study, evaluator: Evaluator, support: int) -> int:
    """Return the most evaluations that a search for a bound takes, for so many support points."""
    if study.candidates is not None:
        return len(evaluator.thetas) * len(study.candidates)
    gradient_cost = int(study.space.sliding.sum()) if study.model.backend.is_black_box else 0
    with evaluator.runner.off_budget():
        effort = choose_effort(evaluator, study.model.backend.is_black_box)
    searches = len(evaluator.thetas) * len(study.space.parts)
    return searches * count_most_evaluations(effort, support, gradient_cost)
