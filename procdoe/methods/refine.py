"""The optimum over the continuous design space, by searching the true model for violators."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import IdentifiabilityError
from procdoe.core.space import unique_rows
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop import options
from procdoe.methods.loop.task import Iterate, Iterations, Task
from procdoe.solvers.clustering import centre, clusters
from procdoe.solvers.search.peaks import (
    find_peaks,
    promising_rows,
    screening_points,
    usable_pool,
    variations,
)
from procdoe.solvers.search.polish import polish
from procdoe.solvers.weights.solver import Weighting
from procdoe.solvers.weights.thinning import thinned

_ROUNDS_WITHOUT_PROGRESS = 8
_CLOSE = 0.01  # In the unit cube: such points may be one.
_SHRINKING = 0.9  # A gap below this share of the smallest so far is progress.
_MOST_POLISHES = 3
# Shares of the tolerance, which together must stay well within it.
_PRECISION = 1 / 100  # Of the weights and of the peaks' heights.
_SPARE = 1 / 10  # May be given up for fewer points.
_WORTH_SWITCHING = 1 / 4  # A smaller gain does not justify other, unpolished points.
# The least gain that a polish can resolve: rounding, or the error of a rounded-off kink.
_SMOOTH_POLISH, _KINKED_POLISH = 1e-13, 1e-7
# Equal weights on n points lose at most log n. Points that lose e^10 are singular, and unsolvable.
_HOPELESS = 10


@dataclass(frozen=True)
class RefineOptions(options.WeighingOptions):
    max_iterations: int = options.count(100)
    screening_points: int | None = options.count(None, least=4)
    starts: int | None = options.count(None)
    search_steps: int = options.count(60)
    final_search_factor: int = options.count(4)


def refine(task: Task, settings: RefineOptions) -> Iterations:
    space, evaluator = task.space, task.evaluator
    screened = settings.screening_points or int(np.clip(64 * space.dimension, 128, 512))
    screened = max(screened, 4 * evaluator.shape[2])
    starts = settings.starts or max(min(6 + 3 * space.dimension // 2, 28), 2 * evaluator.shape[2])

    # 1. Screen the space, and weight the best of those points.
    pool = _screened(task, settings, screened)
    found = _weighed(task, settings, pool, None)
    yield Iterate.of(pool, found)

    smallest_gap, highest_value, stagnant = math.inf, -math.inf, 0
    for iteration in range(1, settings.max_iterations + 1):
        # 2. Optimise points and weights together, and keep as few points as will do.
        pool, found = _polished(task, settings, pool, found)

        # 3. Search for the minima of φ, from the support and from the most promising points.
        pool, iterate = _searched(task, settings, pool, found, starts)

        # 4. Before believing a bound, search again: wider, and from new points.
        assert iterate.ceiling is not None
        gap = iterate.ceiling - iterate.value
        progress = gap < _SHRINKING * smallest_gap or iterate.value > highest_value + task.tolerance
        stagnant = 0 if progress else stagnant + 1
        smallest_gap, highest_value = min(gap, smallest_gap), max(iterate.value, highest_value)
        stalled = stagnant >= _ROUNDS_WITHOUT_PROGRESS
        if task.reached(iterate) or stalled or iteration == settings.max_iterations:
            yield iterate
            factor = settings.final_search_factor
            pool += evaluator.pool(screening_points(space, factor * screened, task.sobol, task.rng))
            pool, iterate = _searched(task, settings, pool, found, factor * starts)
            iterate = dataclasses.replace(iterate, basis="search")
        yield iterate
        if task.reached(iterate):
            return "converged"
        if stalled:
            return "stalled"

        # 5. All violators are in the pool now, so new weights take them up at once.
        found = _weighed(task, settings, pool, found)
    return "iterations"


def _screened(task: Task, settings: RefineOptions, count: int) -> Pool:
    """The first points. They take at most a third of a budget, and more only if they must."""
    space, evaluator = task.space, task.evaluator
    first = int(max(min(count, evaluator.affordable() / 3), 1))
    points = screening_points(space, first, task.sobol, task.rng)
    pool = usable_pool(evaluator, points, 2 * evaluator.shape[2] + 8)
    try:
        task.begin(pool)
    except IdentifiabilityError:  # Perhaps only a small part of the space shows some parameter.
        more = min(2 * settings.final_search_factor * count, evaluator.affordable() / 2)
        pool += evaluator.pool(screening_points(space, int(max(more, 1)), task.sobol, task.rng))
        task.begin(pool)
    return pool


def _weighed(task: Task, settings: RefineOptions, pool: Pool, start: Weighting | None) -> Weighting:
    return task.weigh(pool, _PRECISION * task.tolerance, start, settings.weight_solver)


def _polished(
    task: Task, settings: RefineOptions, pool: Pool, found: Weighting
) -> tuple[Pool, Weighting]:
    """Move the support and thin it, again while that leaves fewer points."""
    for _ in range(_MOST_POLISHES):
        before = len(found.rows)
        pool, found = _moved(task, settings, pool, found)
        found = _thinned(task, pool, found)
        if not task.objective.is_regular:
            return _pinned_down(task, settings, pool, found)
        if len(found.rows) >= before:
            break
    return pool, found


def _moved(
    task: Task, settings: RefineOptions, pool: Pool, found: Weighting
) -> tuple[Pool, Weighting]:
    floor = _KINKED_POLISH if task.objective.has_kinks else _SMOOTH_POLISH
    moved = polish(
        task.evaluator,
        task.objective,
        pool[found.rows],
        found.weights,
        steps=2 * settings.search_steps,
        # A point that is off by ε costs ε² of efficiency, but ε of the bound.
        tolerance=max((_SPARE * task.tolerance) ** 2, floor),
    )
    rows = len(pool) + np.arange(len(moved))
    pool += moved
    # Rounding to levels, or a rounded-off kink, can make the moved points the worse ones.
    for choice in (rows, np.append(rows, found.rows)):
        if better := _reweighed(
            task, settings, pool, choice, found.value - _PRECISION * task.tolerance
        ):
            return pool, better
    return pool, found


def _reweighed(
    task: Task, settings: RefineOptions, pool: Pool, rows: Array, least: float
) -> Weighting | None:
    """The best weights of `rows`, if they reach the value `least`."""
    part = pool[rows]
    even = task.objective.value(part.sensitivities, np.full(len(rows), 1 / len(rows)))
    if even <= least - _HOPELESS:
        return None
    found = _weighed(task, settings, part, None)
    return dataclasses.replace(found, rows=rows[found.rows]) if found.value >= least else None


def _thinned(task: Task, pool: Pool, found: Weighting) -> Weighting:
    with task.timed("weights"):
        loss = _SPARE * task.tolerance
        return thinned(task.objective, pool.sensitivities, found, loss, keep_bound=True)


def _pinned_down(
    task: Task, settings: RefineOptions, pool: Pool, found: Weighting
) -> tuple[Pool, Weighting]:
    """At a kink or a singular optimum, it takes all known points to pin the certificate down."""
    whole = _weighed(task, settings, pool, found)
    if whole.value > found.value + _WORTH_SWITCHING * task.tolerance:
        found = _thinned(task, pool, whole)
    # There, two close points may also stand in for one between them.
    groups = clusters(task.space, pool.points[found.rows], _CLOSE)
    if len(groups) < len(found.rows):
        for members in groups:
            pool += centre(task.evaluator, pool[found.rows[members]], found.weights[members], 0)
        centres = np.arange(len(pool) - len(groups), len(pool))
        least = found.value - _SPARE * task.tolerance
        found = _reweighed(task, settings, pool, centres, least) or found
    return pool, dataclasses.replace(found, certificate=whole.certificate)


def _searched(
    task: Task, settings: RefineOptions, pool: Pool, found: Weighting, count: int
) -> tuple[Pool, Iterate]:
    space, certificate = task.space, found.certificate
    variance = certificate.variance(pool.sensitivities)
    rows = promising_rows(space.to_unit(pool.points), variance, count)
    # The highest points may all lie on slopes of known peaks, so some starts ignore their height.
    blind = task.rng.choice(len(pool), count // 4)
    starts = [
        pool.points[np.concatenate([found.rows, rows, blind])],
        space.corners(count // 4, task.rng),
        variations(space, pool.points[found.rows], count // 2, task.rng),
    ]
    peaks = find_peaks(
        task.evaluator,
        certificate,
        unique_rows(np.vstack(starts)),
        settings.search_steps,
        _PRECISION * task.tolerance,
    )
    highest = certificate.variance(peaks.sensitivities).max(initial=variance.max())
    distinct = np.unique(space.to_unit(peaks.points).round(7), axis=0, return_index=True)[1]
    pool += peaks[distinct]
    return pool, Iterate.of(pool, found, ceiling=certificate.ceiling(highest))
