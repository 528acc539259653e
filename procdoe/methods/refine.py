"""The optimal design over the continuous space, by column generation.

The restricted problem is that of the optimal weights on the points at hand. The pricing problem is a
global search for the maxima of the variance function d. By the equivalence theorem, the highest of
them bounds the design's efficiency, and those above 1 would improve it. This is the cutting-plane
scheme of Yang, Biedermann and Tang (2013) without a grid. Between the two, all points and weights
are optimised together, which ends the slow creep of support points towards their places.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, ModelError
from procdoe.criteria.whitening import is_whitening_adequate
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop import options
from procdoe.methods.loop.task import Iterate, Iterations, Task
from procdoe.solvers.clustering import find_clusters, merge_cluster
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.polish import polish_design
from procdoe.solvers.search.proposals import mutate
from procdoe.solvers.search.variance import SEARCH_RESOLUTION, find_peaks, screen_space
from procdoe.solvers.weights.solver import WeightSolution
from procdoe.solvers.weights.thinning import thin_design

_PATIENCE = 8  # Iterations without progress, after which the method has stalled.
_MOST_KEPT = 50_000  # Spare points that are screened for a parameter which has not shown.
_NEW_PEAK = 1e-3  # A smaller rise of the upper bound is a known peak, climbed a little higher.
_CLOSE = 0.01  # In the unit cube. Such points may stand for one.
_TRACE_WEIGHT = 1e-3  # A lighter point only makes up for the others' being slightly off.
_SPARE = 0.1  # The share of the tolerance that may be lost to fewer points, or to an inexact peak.


@dataclass(frozen=True)
class RefineOptions(options.WeightSolverOptions):
    """The options of `refine`. Those that are None follow the task's effort."""

    max_iterations: int = options.count(100)
    screening_points: int | None = options.count(None, least=4, most=10**6)
    starts: int | None = options.count(None, most=1000)
    search_steps: int = options.count(60)
    final_search_factor: int = options.count(4, most=1000)


def refine(task: Task, settings: RefineOptions) -> Iterations:
    """Yield the design after each round of optimal weights, moved points and a search."""
    # The task's effort is that of the last search, at the default factor.
    usual = task.effort.scale(1 / RefineOptions.final_search_factor)
    usual = Effort(
        settings.screening_points or usual.points,
        settings.starts or usual.starts,
        settings.search_steps,
        usual.spare,
    )
    quick = Effort(0, usual.starts, usual.steps // 3 + 1, usual.spare // 2)
    thorough = usual.scale(settings.final_search_factor)

    # 1. Screen the space, and weight those points.
    restricted = _RestrictedProblem(task, settings, _screen(task, usual))
    yield restricted.get_iterate()

    gap = _NEW_PEAK  # Often the first design has all its points, and needs a full polish.
    smallest_gap = math.inf
    highest_value = -math.inf
    idle = 0
    for iteration in range(1, settings.max_iterations + 1):
        # 2. Optimise the design's points and weights together.
        restricted.polish(gap)
        is_rough = gap > _NEW_PEAK

        # 3. Search for the maxima of d.
        iterate, gap = restricted.search(quick)
        has_progressed = (
            gap < (1 - _SPARE) * smallest_gap or iterate.value > highest_value + task.tolerance
        )
        idle = 0 if has_progressed else idle + 1
        smallest_gap = min(gap, smallest_gap)
        highest_value = max(iterate.value, highest_value)
        is_last = idle >= _PATIENCE or iteration == settings.max_iterations

        # 4. A bound must survive a thorough search.
        if (task.has_converged(iterate) or is_last) and not task.is_reference:
            yield iterate
            if is_rough:
                restricted.polish(0)
            iterate, wider_gap = restricted.search(thorough)
            if wider_gap <= gap + max(_NEW_PEAK, task.tolerance):
                least = iterate.value + min(SEARCH_RESOLUTION, _SPARE * task.tolerance)
                upper_bound = max(iterate.value + wider_gap, least)
                iterate = dataclasses.replace(iterate, upper_bound=upper_bound, basis="search")
            elif is_last:
                task.notes.append(
                    "There is no bound, since the final search kept finding new peaks, and may have "
                    "missed more. Try another seed, or raise `final_search_factor`."
                )
            gap = wider_gap
        yield iterate
        if task.has_converged(iterate):
            return "converged"
        if idle >= _PATIENCE:
            return "stalled"

        # 5. Solve the restricted problem again, with the new points.
        restricted.solve(gap)
    return "iterations"


def _screen(task: Task, effort: Effort) -> Pool:
    """Evaluate the first points, and set up the objective. They take at most a third of a budget."""
    evaluator = task.evaluator

    def screen(hints: Array, count: float) -> Pool:
        count = max(min(count, evaluator.affordable() / 3), 1)
        return screen_space(evaluator, hints, int(count), effort, task.rng)

    pool = screen(task.hints, max(effort.points, min(effort.spare // 8, 2000)))
    try:
        task.set_up_objective(pool)
    except IdentifiabilityError:  # Perhaps only a small part of the space shows some parameter.
        pool += screen(task.hints[:0], 8 * effort.points + min(task.effort.spare, _MOST_KEPT))
        pool = _add_neighbours(task, pool)
        task.set_up_objective(pool)
    return pool


def _add_neighbours(task: Task, pool: Pool) -> Pool:
    """Add mutants of the points at which a parameter has its largest effect.

    A point that dwarfs all others shows those parameters only in one combination. Its neighbours
    tell them apart.
    """
    largest = np.abs(pool.sensitivities).max(axis=(0, 2)).argmax(axis=0)
    count = int(min(task.effort.points, task.evaluator.affordable() / 3))
    mutants = mutate(task.space, task.rng.choice(pool.points[largest], count), task.rng)
    return pool + task.evaluator.pool(mutants[task.space.contains(mutants)])


class _RestrictedProblem:
    """The points at hand, and the best design on them."""

    def __init__(self, task: Task, settings: RefineOptions, pool: Pool) -> None:
        self._task = task
        self._settings = settings
        self._loss = _SPARE * task.tolerance
        self._pool = pool
        self._found = self._solve_weights(pool, None, 1)

    def get_iterate(self) -> Iterate:
        return Iterate.of(self._pool, self._found)

    def solve(self, gap: float) -> None:
        """Take the optimal weights on all points, to a precision that suits the last search's `gap`."""
        self._found = self._solve_weights(self._pool, self._found, gap)

    def search(self, effort: Effort) -> tuple[Iterate, float]:
        """Add the peaks of d to the points. Return the design with its bound, and their log gap."""
        task = self._task
        certificate = self._found.certificate
        support = self._pool.points[self._found.rows]
        peaks = find_peaks(
            task.evaluator, certificate, support, self._pool, effort, task.rng, self._loss
        )
        if peaks and not is_whitening_adequate(task.objective.whitening, peaks.sensitivities):
            peaks = _add_neighbours(task, peaks)
        self._pool += peaks
        upper_bound = certificate.upper_bound(certificate.variance(self._pool.sensitivities).max())
        iterate = Iterate.of(self._pool, self._found, upper_bound=upper_bound)
        return iterate, upper_bound - iterate.value

    def polish(self, gap: float) -> None:
        """Move the design's points to a local optimum, and keep as few of them as will do.

        `gap` is the last search's. While it is wide, the last digits would be wasted.
        """
        task = self._task
        # A point that is off by ε costs ε² of efficiency, but ε of the bound.
        precision = max(2 * self._loss, _SPARE**2 * min(gap, _SPARE))
        tolerance = max(precision**2, 1e-7 if task.objective.has_kinks else 1e-13)
        # Near the end, even a very light point may matter to the bound.
        if gap < _NEW_PEAK or not self._merge(tolerance):
            self._move(self._pool[self._found.rows], self._found.weights, tolerance)
        self._thin()
        if task.objective.is_regular:
            return
        # At a kink or a singular optimum, it takes all known points to pin the certificate down.
        whole = self._solve_weights(self._pool, self._found)
        if whole.value > self._found.value + 2 * self._loss:
            self._found = whole
            self._thin()
        self._merge(tolerance)
        self._found = dataclasses.replace(self._found, certificate=whole.certificate)

    def _merge(self, tolerance: float) -> bool:
        """Try the design with close points merged and without light ones. Return if it was taken."""
        task = self._task
        support = self._pool[self._found.rows]
        weights = self._found.weights
        clusters = find_clusters(task.space, support.points, _CLOSE)
        clusters = [
            rows for rows in clusters if weights[rows].sum() > _TRACE_WEIGHT * weights.max()
        ]
        if len(clusters) == len(support):
            return False
        means = [
            merge_cluster(task.evaluator, support[rows], weights[rows], 0) for rows in clusters
        ]
        sums = np.array([weights[rows].sum() for rows in clusters])
        return self._move(sum(means[1:], means[0]), sums, tolerance)

    def _move(self, support: Pool, weights: Array, tolerance: float) -> bool:
        """Polish a design, and take it unless it is worse than the present one. Return if it was taken.

        Rounding to an input's steps, or a smoothed kink, can make it worse.
        """
        task = self._task
        steps = 2 * self._settings.search_steps
        moved = polish_design(
            task.evaluator, task.objective, support, weights, steps=steps, tolerance=tolerance
        )
        first_row = len(self._pool)
        self._pool += moved
        try:
            found = self._solve_weights(moved)
        except ModelError:  # The points are singular.
            return False
        if found.value < self._found.value - self._loss:
            return False
        self._found = dataclasses.replace(found, rows=first_row + found.rows)
        return True

    def _thin(self) -> None:
        task = self._task
        with task.time_section("weights"):
            self._found = thin_design(
                task.objective, self._pool.sensitivities, self._found, self._loss, keep_bound=True
            )

    def _solve_weights(
        self, pool: Pool, start: WeightSolution | None = None, gap: float = 0
    ) -> WeightSolution:
        tolerance = _SPARE * max(self._loss, min(gap, _SPARE) ** 2)
        return self._task.solve_weights(pool, tolerance, start, self._settings.weight_solver)
