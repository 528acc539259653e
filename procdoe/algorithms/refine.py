"""The optimum over the continuous design space, by searching the true model for violators."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from procdoe.algorithms import options
from procdoe.algorithms.clustering import centre, clusters
from procdoe.algorithms.search.peaks import (
    find_peaks,
    promising_rows,
    screening_points,
    usable_pool,
    variations,
)
from procdoe.algorithms.search.polish import polish
from procdoe.algorithms.task import Iterate, Iterations, Task
from procdoe.algorithms.weights.solver import Weighting
from procdoe.algorithms.weights.thinning import thinned
from procdoe.core.checks import Array
from procdoe.core.errors import IdentifiabilityError
from procdoe.core.space import unique_rows
from procdoe.evaluation.pool import Pool

_ROUNDS_WITHOUT_PROGRESS = 8
_CLOSE = 0.01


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
    precision = task.tolerance / 100

    # 1. Screen the space, and weight the best of those points.
    first = screening_points(
        space, int(max(min(screened, evaluator.affordable() / 3), 1)), task.sobol, task.rng
    )
    pool = usable_pool(evaluator, first, 2 * evaluator.shape[2] + 8)
    try:
        task.begin(pool)
    except IdentifiabilityError:  # Perhaps only a small part of the space shows some parameter.
        more = min(2 * settings.final_search_factor * screened, evaluator.affordable() / 2)
        pool += evaluator.pool(screening_points(space, int(max(more, 1)), task.sobol, task.rng))
        task.begin(pool)
    found = task.weigh(pool, precision, None, settings.weight_solver)
    yield Iterate.of(pool, found)

    smallest_gap, highest_value, stagnant = math.inf, -math.inf, 0
    for iteration in range(1, settings.max_iterations + 1):
        # 2. Optimise points and weights together, and keep as few points as will do.
        pool, found = _polished(task, settings, pool, found, precision)

        # 3. Search for the minima of φ, from the support and from the most promising points.
        pool, iterate = _searched(task, settings, pool, found, starts)

        # 4. Before believing a bound, search again: wider, and from new points.
        assert iterate.ceiling is not None
        gap = iterate.ceiling - iterate.value
        progress = gap < 0.9 * smallest_gap or iterate.value > highest_value + task.tolerance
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
        found = task.weigh(pool, precision, found, settings.weight_solver)
    return "iterations"


def _polished(
    task: Task, settings: RefineOptions, pool: Pool, found: Weighting, precision: float
) -> tuple[Pool, Weighting]:
    objective, spare = task.objective, task.tolerance / 10

    def best_of(*choices: Array, loss: float) -> Weighting:
        """The weights of the first choice of rows that loses at most `loss`; else the old ones."""
        for rows in choices:
            part = pool[rows]
            if (
                objective.value(part.sensitivities, np.full(len(rows), 1 / len(rows)))
                > found.value - 10
            ):
                weighted = task.weigh(part, precision, None, settings.weight_solver)
                if weighted.value >= found.value - loss:
                    return dataclasses.replace(weighted, rows=rows[weighted.rows])
        return found

    for _ in range(3):
        before = len(found.rows)
        moved = polish(
            task.evaluator,
            objective,
            pool[found.rows],
            found.weights,
            steps=2 * settings.search_steps,
            tolerance=max(spare**2, 1e-7 if objective.has_kinks else 1e-13),
        )
        rows = len(pool) + np.arange(len(moved))
        pool += moved
        # Rounding to levels, or a rounded-off kink, can make the moved points the worse ones.
        found = best_of(rows, np.append(rows, found.rows), loss=precision)
        with task.timed("weights"):
            found = thinned(objective, pool.sensitivities, found, spare, keep_bound=True)
        if len(found.rows) >= before or not objective.is_regular:
            break
    if objective.is_regular:
        return pool, found

    # At a kink or a singular optimum, it takes all known points to pin the certificate down.
    whole = task.weigh(pool, precision, found, settings.weight_solver)
    if whole.value > found.value + task.tolerance / 4:
        with task.timed("weights"):
            found = thinned(objective, pool.sensitivities, whole, spare, keep_bound=True)
    # There, two close points may also stand in for one between them.
    groups = clusters(task.space, pool.points[found.rows], _CLOSE)
    if len(groups) < len(found.rows):
        for members in groups:
            pool += centre(task.evaluator, pool[found.rows[members]], found.weights[members], 0)
        found = best_of(np.arange(len(pool) - len(groups), len(pool)), loss=spare)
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
        task.tolerance / 100,
    )
    highest = certificate.variance(peaks.sensitivities).max(initial=variance.max())
    distinct = np.unique(space.to_unit(peaks.points).round(7), axis=0, return_index=True)[1]
    pool += peaks[distinct]
    return pool, Iterate.of(pool, found, ceiling=certificate.ceiling(highest))
