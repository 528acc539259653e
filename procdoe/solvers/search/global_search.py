"""Global maximisation over a design space: sample, cluster and ascend.

The method is multistart with clustering, after multi-level single linkage (Rinnooy Kan and Timmer,
1987), and with one mutation operator for what gradients cannot see:

1. Screen random points, and mutations of the best. Keep the highest point of each cell of a grid.
2. Choose as starts the points that are high, and far from any higher one.
3. Ascend from all starts in lockstep.
4. Mutate the highest maxima, and ascend again from each mutant that beats its parent. This is
   monotonic basin hopping. It crosses kinks, jumps and the gaps between levels.

The result is strong evidence and no proof: a peak that no point comes near stays unseen.
"""

from typing import Protocol

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace, drop_repeated_rows, find_first_occurrences
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.ascent import BatchObjective, ascend
from procdoe.solvers.search.proposals import draw_points, mutate

_CELLS_PER_START = 32
_GENERATIONS = 4  # Of the screening. Basin hopping takes at most twice as many.
_NUMBERS_PER_DRAW = 200_000  # More points are drawn in further generations, to save memory.
_MUTANTS_PER_INPUT = 8  # For each parent in one generation. More would repeat each other.


class SearchProblem(Protocol):
    """A function to maximise over the allowed points of `space`."""

    space: DesignSpace

    def compute_values(self, points: Array) -> Array:
        """Return the values (n,) at allowed points, with −infinity where a point cannot be used."""

    def build_objective(self) -> BatchObjective:
        """Return the function with its gradients and constraints, for one ascent."""


def maximise(
    problem: SearchProblem,
    seeds: Array,
    known: tuple[Array, Array],
    effort: Effort,
    tolerance: float,
    rng: np.random.Generator,
    threshold: float = -np.inf,
) -> tuple[Array, Array]:
    """Return local maxima (n, inputs) and their values (n,), the highest first.

    Each of `seeds` (any, inputs) is a start. `known` holds points with their values, which count as
    screened. Gains below `tolerance` are ignored, and so are ascents that will not pass `threshold`.
    """
    space = problem.space
    cell_count = _CELLS_PER_START * effort.starts
    points, values = _keep_best_of_cells(space, *known, cell_count)
    total = effort.points + effort.spare
    parent_count = len(seeds) + effort.starts
    mutant_count = min(
        total // (3 * _GENERATIONS), _MUTANTS_PER_INPUT * space.dimension * parent_count
    )

    # 1. Screen. Half of the parents are seeds, and the others are mostly among the highest points.
    draw_count = total - 2 * _GENERATIONS * mutant_count
    generations = _GENERATIONS + draw_count * space.dimension // _NUMBERS_PER_DRAW
    for generation in range(generations if total else 0):
        new = draw_points(space, draw_count // generations, rng)
        if generation >= generations - _GENERATIONS and len(points) and len(seeds):
            ranks = len(points) * rng.random(mutant_count // 2) ** 2
            parents = np.vstack([rng.choice(seeds, mutant_count // 2), points[ranks.astype(int)]])
            mutants = drop_repeated_rows(mutate(space, parents, rng))
            new = np.vstack([new, mutants[space.contains(mutants)]])
        values = np.append(values, problem.compute_values(new))
        points, values = _keep_best_of_cells(space, np.vstack([points, new]), values, cell_count)

    # 2. Choose the starts, and 3. ascend.
    starts = points[_rank_starts(space.to_unit(points), values)]
    starts = drop_repeated_rows(np.vstack([seeds, starts]))[:parent_count]
    points, values = climb(problem, starts, effort.steps, tolerance, threshold)

    # 4. Hop from the highest maxima, until none of them gains.
    for _ in range(2 * _GENERATIONS):
        points, values = _sort_distinct(space, points, values)
        count = min(len(points), len(seeds) + 1, mutant_count // 2)
        if not count:
            break
        mutants = mutate(space, np.repeat(points[:count], mutant_count // count, axis=0), rng)
        is_new = space.contains(mutants) & (
            mutants != np.repeat(points[:count], mutant_count // count, axis=0)
        ).any(axis=1)
        heights: Array = np.full(len(mutants), -np.inf)
        heights[is_new] = problem.compute_values(mutants[is_new])
        heights = heights.reshape(count, -1)
        gains = heights.max(axis=1) - np.maximum(values[:count], threshold - 0.1)
        rows = np.flatnonzero(gains > tolerance)
        if not len(rows):
            break
        winners = mutants.reshape(count, -1, space.dimension)[rows, heights[rows].argmax(axis=1)]
        points[rows], values[rows] = climb(problem, winners, effort.steps, tolerance, threshold)
    return _sort_distinct(space, points, values)


def count_most_evaluations(effort: Effort, seeds: int, gradient_cost: int) -> int:
    """Return the most evaluations that `maximise` takes, if a gradient takes `gradient_cost`."""
    ascents = seeds + effort.starts + 2 * _GENERATIONS * (seeds + 1)
    return 2 * (effort.points + effort.spare) + ascents * (effort.steps + 2) * (1 + gradient_cost)


def climb(
    problem: SearchProblem, starts: Array, steps: int, tolerance: float, threshold: float = -np.inf
) -> tuple[Array, Array]:
    """Return the allowed point that a local ascent reaches from each of `starts`, and its value.

    Inputs with a resolution move freely and are then rounded. If that loses, the start is returned.
    The value is −infinity where neither can be used.
    """
    space = problem.space
    objective = problem.build_objective()
    unit, values = ascend(
        objective, space.to_unit(starts), space.sliding, steps, tolerance, threshold
    )
    points = space.repair(space.from_unit(unit))
    if not space.stepped.any():
        return points, values
    points = np.where(space.contains(points)[:, None], points, starts)
    before, after = problem.compute_values(np.vstack([starts, points])).reshape(2, -1)
    return np.where((after >= before)[:, None], points, starts), np.maximum(before, after)


def _keep_best_of_cells(
    space: DesignSpace, points: Array, values: Array, count: int
) -> tuple[Array, Array]:
    """Return the highest point in each of the `count` highest cells of a grid, and its value.

    The grid has about `count` cells, but at least three for each input. The highest point is first.
    """
    sides = max(count ** (1 / max((space.upper > space.lower).sum(), 1)), 3)
    # Any irregular weights tell the cells apart.
    cells = np.round(space.to_unit(points) * (sides - 1)) @ np.sqrt(
        np.pi + np.arange(space.dimension)
    )
    order = np.argsort(-values)[: np.isfinite(values).sum()]
    rows = order[np.sort(np.unique(cells[order], return_index=True)[1])[:count]]
    return points[rows], values[rows]


def _rank_starts(unit: Array, values: Array) -> Array:
    """Order points that come with falling `values`, from the most promising start on.

    A point's promise is the least curvature that its shortfall from the top implies, over the
    distance to the nearest higher point. So points on the slope of a known peak come last.
    """
    squares = np.vecdot(unit, unit)
    distances = squares[:, None] + squares - 2 * unit @ unit.T
    nearest = distances.min(axis=1, initial=np.inf, where=np.tri(len(unit), k=-1, dtype=bool))
    return np.argsort((values[:1] - values + 1e-3) / np.maximum(nearest, 1e-300))


def _sort_distinct(space: DesignSpace, points: Array, values: Array) -> tuple[Array, Array]:
    """Return the usable maxima from the highest down, and only once if several ascents met."""
    order = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
    order = order[find_first_occurrences(space.to_unit(points[order]).round(5))]
    return points[order], values[order]
