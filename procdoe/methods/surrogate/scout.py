"""Learning the sensitivities, and choosing the next points by them."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task
from procdoe.methods.surrogate.knowledge import Knowledge
from procdoe.methods.surrogate.start import FEW_INPUTS
from procdoe.solvers.effort import Effort
from procdoe.solvers.emulator import Emulator
from procdoe.solvers.gaussian_process import GaussianProcess, Shape, fit_shape
from procdoe.solvers.search.ascent import BatchObjective
from procdoe.solvers.search.global_search import maximise
from procdoe.solvers.weights.solver import WeightSolution

_BELIEVED_PRECISION = 1e-4  # Of the weights of predicted points.
# Where most points say little, their scatter suggests that no unseen place could matter. With few
# inputs there is time to look, so the root of d is taken to vary by at least this much.
_LEAST_SPREAD = 1.5
_PROMISING = 1 / 3  # Of the tolerance: the least gain that is worth a proposal.


def fit_shapes(
    task: Task, known: Knowledge, found: WeightSolution, earlier: tuple[Shape, Shape] | None
) -> tuple[Shape, Shape]:
    unit = task.space.to_unit(known.solved.points)
    features = found.certificate.features(known.solved.sensitivities)
    if (
        not task.objective.is_regular
    ):  # Its certificate sees only some directions, and they keep changing.
        whitened = task.objective.whiten(known.solved.sensitivities)
        features = whitened.transpose(1, 0, 2, 3).reshape(len(unit), -1)
    first = fit_shape(unit, features, earlier and earlier[0], task.space.controls)
    if not known.slacks.shape[1]:
        return first, first
    slacks = known.slacks / (known.slacks.std(axis=0) + 1e-300)
    return first, fit_shape(unit, slacks, earlier and earlier[1], task.space.controls)


def _believing(
    task: Task, known: Knowledge, shapes: tuple[Shape, Shape], point: Array
) -> Knowledge:
    """`known`, as if the model had given the predicted answer at `point`."""
    unit = task.space.to_unit(known.solved.points)
    where = task.space.to_unit(point[None])
    table = known.solved.sensitivities.transpose(1, 0, 2, 3)
    predicted = GaussianProcess(shapes[0], unit, table.reshape(len(unit), -1)).predict(where).means
    slacks = GaussianProcess(shapes[1], unit, known.slacks).predict(where).means
    guess = Pool(point[None], predicted.reshape(table.shape[1], 1, *table.shape[2:]))
    return dataclasses.replace(
        known, solved=known.solved + guess, slacks=np.vstack([known.slacks, slacks])
    )


class Scout:
    """Searches the surrogate, from the support points and from screened random points."""

    def __init__(
        self,
        task: Task,
        known: Knowledge,
        found: WeightSolution,
        shapes: tuple[Shape, Shape],
        candidates: Array | None,
    ) -> None:
        self._task = task
        self._finite = candidates is not None
        self._known = known
        self._found = found
        self._shapes = shapes
        self._candidates = candidates
        self._support = known.usable.points[found.rows]
        with task.time_section("surrogate"):
            solved = known.solved
            self._emulator = Emulator(
                task.space,
                shapes,
                solved.points,
                solved.sensitivities,
                known.slacks,
                known.failed,
                found.certificate,
                _LEAST_SPREAD * (task.space.dimension <= FEW_INPUTS),
            )
        if candidates is None:
            self._screen = task.space.sample(10, task.sobol)
        else:
            self._screen = candidates[task.rng.permutation(len(candidates))[:20_000]]

    def highest_variance(self, optimism: float) -> float:
        return float(self._emulator.variance(self._peaks(optimism)[1].max(initial=0)))

    def batch(self, optimisms: Iterable[float]) -> list[Array]:
        """A point for each. Each point's prediction stands in for it while the next is chosen."""
        task = self._task
        scout = self
        believed = self._known
        points: list[Array] = []
        for optimism in optimisms:
            if points:
                believed = _believing(task, believed, self._shapes, points[-1])
                weighting = task.solve_weights(
                    believed.usable, _BELIEVED_PRECISION, self._found, "newton"
                )
                scout = Scout(task, believed, weighting, self._shapes, self._candidates)
            if (point := scout.propose(optimism)) is None:
                break
            points.append(point)
        return points

    def propose(self, optimism: float) -> Array | None:
        """The best new point. Where none promises a gain, look at less known places."""
        fallback = None
        for attempt in (optimism, max(2 * optimism, 0.5), 1.0, 3.0):
            points, values = self._peaks(attempt)
            if len(new := np.flatnonzero(self._known.is_new(self._task, points))):
                best = new[values[new].argmax()]
                fallback = points[best]
                if self._emulator.variance(values[best]) > 1 + _PROMISING * self._task.tolerance:
                    return fallback
        if fallback is None:
            fallback = next(iter(self._screen[self._known.is_new(self._task, self._screen)]), None)
        return fallback

    def _peaks(self, optimism: float) -> tuple[Array, Array]:
        emulator = Acquisition(self._task.space, self._emulator.landscape(optimism))
        values = emulator.compute_values(self._screen)
        if self._finite:
            return self._screen[np.isfinite(values)], values[np.isfinite(values)]
        effort = Effort(900, 12, 30, 0)
        return maximise(
            emulator, self._support, (self._screen, values), effort, 1e-5, self._task.rng
        )


@dataclasses.dataclass
class Acquisition:
    space: DesignSpace
    objective: BatchObjective

    def compute_values(self, points: Array) -> Array:
        batch = self.objective(self.space.to_unit(points), None)
        return np.where(batch.feasible, batch.values, -np.inf)

    def build_objective(self) -> BatchObjective:
        return self.objective
