"""Global maximisation over a design space: sample, cluster and ascend.

The method is multistart with clustering, after multi-level single linkage (Rinnooy Kan and Timmer,
1987), and with one mutation operator for what gradients cannot see:

1. Screen random points, and mutants of the seeds. Keep the highest point of each cell of a grid.
2. Choose as starts the points that are high, and far from any higher one.
3. Improve each start by a (1 + λ) evolution strategy, which can leave a corner or change a level.
4. Ascend from all of those points in lockstep.
5. Evolve the highest maxima again, and ascend from those that gain. This crosses kinks and jumps.

The result is strong evidence and no proof: a peak that no point comes near stays unseen.
"""

import itertools
from typing import Protocol

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace, drop_repeated_rows, find_first_occurrences
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.ascent import BatchObjective, ascend
from procdoe.solvers.search.proposals import draw_points, mutate

_CELLS_PER_START = 8
_MOST_CELLS = 4000  # Ranking their points takes memory for the square of this.
_GENERATIONS = 4  # Of one evolution. Step 5 is repeated at most as often.
_MUTANTS_PER_INPUT = 8  # Of one parent at a time. More would repeat each other.
_NUMBERS_PER_DRAW = 200_000  # More points are drawn in parts, to save memory.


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
    # Step 1 takes a third of the points for mutants, and so does step 3, if they can use so many.
    total = effort.points + effort.spare
    most_mutants = _MUTANTS_PER_INPUT * space.dimension
    mutant_count = min(total // 3, 2 * most_mutants * len(seeds))
    start_count = len(seeds) + effort.starts
    offspring = min(effort.spare // (3 * _GENERATIONS * start_count), most_mutants)
    draw_count = (
        total - mutant_count - _GENERATIONS * start_count * offspring if effort.points else 0
    )

    # 1. Screen.
    parts = 1 + draw_count * space.dimension // _NUMBERS_PER_DRAW
    draws = (draw_points(space, draw_count // parts, rng) for _ in range(parts))
    mutants = drop_repeated_rows(mutate(space, rng.choice(seeds, mutant_count), rng))
    cell_count = min(_CELLS_PER_START * effort.starts, _MOST_CELLS)
    points, values = known
    for new in itertools.chain(draws, [mutants[space.contains(mutants)]]):
        points = np.vstack([points, new])
        heights = problem.compute_values(new)
        values = np.append(values, heights)
        points, values = _keep_best_of_cells(space, points, values, cell_count)

    # 2. Choose the starts, 3. evolve them, and 4. ascend.
    rows = _rank_starts(space.to_unit(points), values)[:start_count]
    evolved, _ = _evolve(problem, points[rows], values[rows], offspring, rng)
    # A mutant that breaks a limit has no height, but may lead to a maximum on that limit.
    outside = new[np.isinf(heights)][: effort.starts]
    starts = drop_repeated_rows(np.vstack([seeds, points[rows], evolved, outside]))
    points, values = _sort_distinct(
        space, *climb(problem, starts, effort.steps, tolerance, threshold)
    )

    # 5. Go on from the highest maxima, until none of them gains.
    rows = np.arange(min(len(points), len(seeds) + 1))
    offspring = min(total // (3 * _GENERATIONS * (len(seeds) + 1)), most_mutants)
    for _ in range(_GENERATIONS):
        evolved, reached = _evolve(problem, points[rows], values[rows], offspring, rng)
        gains = reached > values[rows] + tolerance
        rows = rows[gains]
        if not len(rows):
            break
        points[rows], values[rows] = climb(
            problem, evolved[gains], effort.steps, tolerance, threshold
        )
    return _sort_distinct(space, points, values)


def count_most_evaluations(effort: Effort, seeds: int, gradient_cost: int) -> int:
    """Return about the most evaluations that `maximise` takes, if a gradient takes `gradient_cost`."""
    ascents = 2 * (seeds + effort.starts) + seeds
    return 2 * (effort.points + effort.spare) + ascents * effort.steps * (1 + gradient_cost)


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


def _evolve(
    problem: SearchProblem, parents: Array, values: Array, offspring: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Replace each parent by the best of its `offspring` if that is higher, for some generations."""
    space = problem.space
    for _ in range(_GENERATIONS if offspring and len(parents) else 0):
        families = np.repeat(parents[:, None], 1 + offspring, axis=1)
        copies = np.concatenate(families[:, 1:])
        mutants = mutate(space, copies, rng)
        is_new = space.contains(mutants) & (mutants != copies).any(axis=1)
        heights = np.full(len(mutants), -np.inf)
        heights[is_new] = problem.compute_values(mutants[is_new])
        families[:, 1:] = mutants.reshape(len(parents), offspring, -1)
        table = np.column_stack([values, heights.reshape(len(parents), -1)])
        parents = families[np.arange(len(parents)), table.argmax(axis=1)]
        values = table.max(axis=1)
    return parents, values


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
