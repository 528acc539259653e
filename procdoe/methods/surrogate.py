"""Few evaluations of an expensive model, by learning its sensitivities.

φ changes with every design, but the sensitivities S(x) never do. So every Jacobian stays useful in
full, and the belief about φ follows from the belief about S.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from procdoe.core.checks import Array
from procdoe.core.errors import IdentifiabilityError
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop import options
from procdoe.methods.loop.candidates import allowed_candidates
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task
from procdoe.solvers.emulator import Emulator
from procdoe.solvers.gaussian_process import GaussianProcess, Shape, fit_shape
from procdoe.solvers.search.peaks import climb, promising_rows
from procdoe.solvers.search.scatter import variations
from procdoe.solvers.weights.solver import Weighting
from procdoe.solvers.weights.thinning import thinned

# Of the weights: fine for evaluated points, and rough for predicted ones.
_PRECISION, _BELIEVED_PRECISION = 1e-6, 1e-4
_CONFIDENT_ROUNDS = 3  # One search of the surrogate may miss a peak by chance.
_REFIT_GROWTH = 1.05  # The kernel hardly changes with fewer new points.
_MOST_SPREADS = 8
_SAME_POINT = 1e-7  # In the unit cube.
# Shares of the tolerance: the least gain over `patience` points, and of one proposal.
_STAGNATION, _PROMISING = 1 / 20, 1 / 3


@dataclass(frozen=True)
class SurrogateOptions(options.WeighingOptions):
    initial_points: int | None = options.count(None)
    batch: int | None = options.count(None)  # By default, one point for each worker.
    optimism: tuple[float, ...] = options.amounts((0.5, 0.1, 0.35, 0.2))  # β, taken in turn
    stopping_optimism: float = options.amount(1.0)
    patience: int | None = options.count(None)
    thinning_loss: float = options.amount(1e-3)


@dataclass(frozen=True, eq=False)
class _Knowledge:
    """Every point tried. `solved` includes those that break a limit: they teach just as much."""

    solved: Pool
    slacks: Array
    failed: Array

    @property
    def usable(self) -> Pool:
        return self.solved[(self.slacks >= 0).all(axis=1)]

    @property
    def tried(self) -> Array:
        return np.vstack([self.solved.points, self.failed])

    def extended(self, task: Task, points: Array) -> "_Knowledge":
        sample = task.evaluator.sample(points)
        slacks = sample.slacks[sample.solved]
        if len(self.solved):
            slacks = np.vstack([self.slacks, slacks]) if len(slacks) else self.slacks
        solved = self.solved + Pool(points, sample.sensitivities)[sample.solved]
        return _Knowledge(solved, slacks, np.vstack([self.failed, points[~sample.solved]]))


def surrogate(task: Task, settings: SurrogateOptions) -> Iterations:
    evaluator = task.evaluator
    candidates = None if task.study.candidates is None else allowed_candidates(task)
    batch = settings.batch or evaluator.runner.worker_count
    patience = settings.patience or max(20, 3 * task.space.dimension)

    # 1. Evaluate a small spread of points.
    known = _start(task, settings, candidates)
    shapes, start, fitted_at = None, None, 0
    history: list[tuple[int, float]] = []
    optimisms, confident = itertools.cycle(settings.optimism), 0
    status: Status = "iterations"
    for iteration in range(1, settings.max_iterations + 1):
        # 2. Solve for the weights of the evaluated points.
        pool = known.usable
        start = found = task.weigh(pool, _PRECISION, start, settings.weight_solver)
        yield Iterate.of(pool, found)

        # 3. Stop when neither the surrogate nor recent experience promises a gain.
        history.append((len(known.tried), found.value))
        if confident >= _CONFIDENT_ROUNDS or _has_stagnated(history, patience, task.tolerance):
            status = "settled"
        elif evaluator.affordable() < 1:
            status = "budget"
        if status != "iterations" or iteration == settings.max_iterations:
            break

        # 4. Learn the kernel again, once the data have grown.
        if shapes is None or len(known.solved) > _REFIT_GROWTH * fitted_at:
            with task.timed("surrogate"):
                shapes, fitted_at = _fit_shapes(task, known, found, shapes), len(known.solved)

        # 5. Propose a batch.
        scout = _Scout(task, known, found, shapes, candidates)
        hope = scout.highest_variance(settings.stopping_optimism)
        confident = confident + 1 if hope <= 1 + task.tolerance else 0
        points = scout.batch(itertools.islice(optimisms, int(min(batch, evaluator.affordable()))))
        if not points:
            status = "settled"
            break

        # 6. Evaluate the true model there.
        known = known.extended(task, np.array(points))

    # 7. Keep few points.
    with task.timed("weights"):
        few = thinned(
            task.objective, pool.sensitivities, found, settings.thinning_loss, keep_bound=False
        )
    yield Iterate.of(pool, few)
    return status


def _has_stagnated(history: list[tuple[int, float]], patience: int, tolerance: float) -> bool:
    """`history` holds the number of points tried, and the value reached with them."""
    count, value = history[-1]
    earlier = [reached for tried, reached in history if tried <= count - patience]
    return bool(earlier) and value - earlier[-1] < _STAGNATION * tolerance


def _start(task: Task, settings: SurrogateOptions, candidates: Array | None) -> _Knowledge:
    """Spread points out until some are usable and together show every parameter."""
    space, evaluator = task.space, task.evaluator
    scenarios, outputs, parameters = evaluator.shape
    needed = math.ceil(parameters / outputs) + 1
    count = settings.initial_points or max(
        min(7 + space.dimension // 3, evaluator.affordable() // 3), needed
    )
    nothing = np.zeros((0, space.dimension))
    known = _Knowledge(
        Pool(nothing, np.zeros((scenarios, 0, outputs, parameters))), np.zeros((0, 0)), nothing
    )
    for attempt in range(_MOST_SPREADS):
        size = int(min(count, evaluator.affordable()))
        if candidates is None:
            fresh = space.sample(size, task.sobol)
            if attempt:  # What Sobol points missed may lie at the bounds.
                fresh = task.rng.permutation(np.vstack([fresh, space.corners(size, task.rng)]))
        else:
            fresh = candidates[task.rng.permutation(len(candidates))[: size + len(known.tried)]]
        if len(fresh := fresh[_is_new(task, fresh, known.tried)][:size]):
            known = known.extended(task, fresh)
        last = attempt == _MOST_SPREADS - 1 or evaluator.affordable() < 1
        if len(known.usable) or last:
            try:
                task.begin(known.usable)
                break
            except IdentifiabilityError as error:
                if evaluator.affordable() < 1:
                    raise IdentifiabilityError(
                        f"{error} The budget is spent, so try raising it."
                    ) from None
                if last or len(known.usable) >= 2 * count + parameters:
                    raise
    return known


def _fit_shapes(
    task: Task, known: _Knowledge, found: Weighting, earlier: tuple[Shape, Shape] | None
) -> tuple[Shape, Shape]:
    unit = task.space.to_unit(known.solved.points)
    first = fit_shape(
        unit, found.certificate.features(known.solved.sensitivities), earlier and earlier[0]
    )
    if not known.slacks.shape[1]:
        return first, first
    return first, fit_shape(
        unit, known.slacks / (known.slacks.std(axis=0) + 1e-300), earlier and earlier[1]
    )


def _believing(
    task: Task, known: _Knowledge, shapes: tuple[Shape, Shape], point: Array
) -> _Knowledge:
    """`known`, as if the model had given the predicted answer at `point`."""
    unit, where = task.space.to_unit(known.solved.points), task.space.to_unit(point[None])
    table = known.solved.sensitivities.transpose(1, 0, 2, 3)
    predicted = GaussianProcess(shapes[0], unit, table.reshape(len(unit), -1)).predict(where).means
    slacks = GaussianProcess(shapes[1], unit, known.slacks).predict(where).means
    guess = Pool(point[None], predicted.reshape(table.shape[1], 1, *table.shape[2:]))
    return _Knowledge(known.solved + guess, np.vstack([known.slacks, slacks]), known.failed)


def _is_new(task: Task, points: Array, tried: Array) -> Array:
    if not len(tried):
        return np.ones(len(points), dtype=bool)
    return (
        cdist(task.space.to_unit(points), task.space.to_unit(tried), "chebyshev").min(axis=1)
        > _SAME_POINT
    )


class _Scout:
    """Searches the surrogate, from the support points and from screened random points."""

    def __init__(
        self,
        task: Task,
        known: _Knowledge,
        found: Weighting,
        shapes: tuple[Shape, Shape],
        candidates: Array | None,
    ) -> None:
        self._task, self._tried, self._finite = task, known.tried, candidates is not None
        self._known, self._found, self._shapes, self._candidates = known, found, shapes, candidates
        self._support = known.usable.points[found.rows]
        with task.timed("surrogate"):
            solved = known.solved
            self._emulator = Emulator(
                task.space,
                shapes,
                solved.points,
                solved.sensitivities,
                known.slacks,
                known.failed,
                found.certificate,
            )
        if candidates is None:
            self._screen = self._random_points(shapes[0])
        else:
            self._screen = candidates[task.rng.permutation(len(candidates))[:20_000]]

    def highest_variance(self, optimism: float) -> float:
        return float(self._emulator.variance(self._peaks(optimism)[1].max(initial=0)))

    def batch(self, optimisms: Iterable[float]) -> list[Array]:
        """A point for each. Each point's prediction stands in for it while the next is chosen."""
        task, scout, believed = self._task, self, self._known
        points: list[Array] = []
        for optimism in optimisms:
            if points:
                believed = _believing(task, believed, self._shapes, points[-1])
                weighting = task.weigh(believed.usable, _BELIEVED_PRECISION, self._found, "newton")
                scout = _Scout(task, believed, weighting, self._shapes, self._candidates)
            if (point := scout.propose(optimism)) is None:
                break
            points.append(point)
        return points

    def propose(self, optimism: float) -> Array | None:
        """The best new point. Where none promises a gain, look at less known places."""
        fallback = None
        for attempt in (optimism, max(2 * optimism, 0.5), 1.0, 3.0):
            points, values = self._peaks(attempt)
            if len(new := np.flatnonzero(_is_new(self._task, points, self._tried))):
                best = new[values[new].argmax()]
                fallback = points[best]
                if self._emulator.variance(values[best]) > 1 + _PROMISING * self._task.tolerance:
                    return fallback
        if fallback is None:
            fallback = next(
                iter(self._screen[_is_new(self._task, self._screen, self._tried)]), None
            )
        return fallback

    def _peaks(self, optimism: float) -> tuple[Array, Array]:
        space, landscape = self._task.space, self._emulator.landscape(optimism)
        probe = landscape(space.to_unit(self._screen), None)
        if self._finite:
            return self._screen[probe.feasible], probe.values[probe.feasible]
        rows = promising_rows(probe.unit, np.where(probe.feasible, probe.values, 0), 12)
        return climb(space, landscape, np.vstack([self._support, self._screen[rows]]), 30, 1e-6)

    def _random_points(self, shape: Shape) -> Array:
        """Throughout the space, on its faces, and support points with a few inputs changed."""
        space, rng = self._task.space, self._task.rng
        inside, outer = shape.unwarp(rng.random((2, 200, space.dimension)))
        outer = np.where(rng.random(outer.shape) < 0.6, rng.integers(0, 2, outer.shape), outer)
        relatives = variations(space, self._support, 200, rng)
        return np.vstack([space.place(np.vstack([inside, outer])), relatives, self._support])
