"""Choosing the next points to evaluate, by maximising the acquisition function.

The points of a batch are chosen in turn. Each one's prediction stands in for its answer while the
next is chosen, which is the kriging believer (Ginsbourger et al., 2010).
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task
from procdoe.methods.surrogate.acquisition import Kernels, UpperConfidenceBound
from procdoe.methods.surrogate.training import WEIGHT_TOLERANCE, TrainingData, flatten_by_point
from procdoe.solvers.effort import Effort
from procdoe.solvers.gaussian_process import GaussianProcess
from procdoe.solvers.search.global_search import maximise
from procdoe.solvers.search.proposals import draw_points
from procdoe.solvers.search.variance import select_seeds
from procdoe.solvers.weights.solver import WeightSolution

_EFFORT = Effort(points=400, starts=16, steps=20, spare=0)
_SEARCH_TOLERANCE = 1e-4
_MOST_CANDIDATES = 20_000  # Of more, each search sees a random part.


@dataclass(frozen=True)
class Proposer:
    """Proposes points among the `candidates` (n, inputs), or anywhere if there are none."""

    task: Task
    kernels: Kernels
    candidates: Array | None
    stopping_optimism: float

    def propose_batch(
        self, data: TrainingData, found: WeightSolution, optimisms: Iterable[float]
    ) -> tuple[Array, bool]:
        """Return a new point for each β in `optimisms`, and whether any of them promises a gain.

        `found` holds the optimal weights for the data. Where a β promises nothing, the point is
        chosen by `stopping_optimism` instead. There are fewer points if no new ones are left.
        """
        batch = np.zeros((0, self.task.space.dimension))
        is_promising = False
        for optimism in optimisms:
            if len(batch):
                data = self._believe_prediction(data, batch[-1:])
                found = self.task.solve_weights(data.usable, WEIGHT_TOLERANCE, found, "newton")
            for beta in (optimism, self.stopping_optimism):
                point, variance = self._maximise_bound(data, found, beta)
                if variance > 1 + self.task.tolerance:
                    is_promising = True
                    break
            if not len(point):
                break
            batch = np.vstack([batch, point])
        return batch, is_promising

    def _maximise_bound(
        self, data: TrainingData, found: WeightSolution, optimism: float
    ) -> tuple[Array, float]:
        """Return the best new point, as an array of one row or none, and the bound on its d."""
        task = self.task
        bound = UpperConfidenceBound(data, self.kernels, found.certificate, optimism)
        if self.candidates is None:
            support = data.usable.points[found.rows]
            points = np.vstack([self._search(bound, part, support) for part in task.space.parts])
        else:
            points = task.rng.permutation(self.candidates)[:_MOST_CANDIDATES]
        points = data.select_new(points)
        values = bound.compute_values(points)
        variance = values.max(initial=0) ** 2 + found.certificate.offset
        return points[np.argsort(-values)[:1]], variance

    def _search(self, bound: UpperConfidenceBound, part: DesignSpace, support: Array) -> Array:
        """Return the maxima of the bound in one part of the space, followed by random points.

        Those stand in if all maxima have been tried, or if none seems usable.
        """
        rng = self.task.rng
        bound = copy.copy(bound)
        bound.space = part
        points = draw_points(part, _EFFORT.points // 2, rng)
        screened = (points, bound.compute_values(points))
        seeds = select_seeds(part, support, rng)
        maxima, _ = maximise(bound, seeds, screened, _EFFORT, _SEARCH_TOLERANCE, rng)
        return np.vstack([maxima, points])

    def _believe_prediction(self, data: TrainingData, point: Array) -> TrainingData:
        """Return the data as if the model had given the predicted answer at `point` (1, inputs)."""
        unit = self.task.space.to_unit(point)
        table = flatten_by_point(data.solved.sensitivities)
        predicted = GaussianProcess(self.kernels.features, data.unit, table).predict(unit).means
        slacks = GaussianProcess(self.kernels.limits, data.unit, data.slacks).predict(unit).means
        return data.add(Pool(point, predicted.reshape(data.solved[:1].sensitivities.shape)), slacks)
