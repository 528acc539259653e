"""The training data of the surrogate: every point that the model has been evaluated at."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array
from procdoe.core.space import drop_repeated_rows
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool, compress_rows

WEIGHT_TOLERANCE = 1e-6  # Of log efficiency, for the weights of the evaluated points.
_SAME_POINT = 1e-7  # Points that are closer in the unit cube count as one.


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The evaluations so far.

    `solved` includes the points that break a limit on the predictions, since they teach as much as
    any. It holds S itself, and not its triangular root, which is not smooth in the inputs.
    """

    evaluator: Evaluator
    solved: Pool
    slacks: Array  # (solved, limits): ≥ 0 where a limit on the predictions holds.
    failed: Array  # (any, inputs): the points where the model gave no answer.

    @classmethod
    def empty(cls, evaluator: Evaluator) -> Self:
        """Return the data before the first evaluation."""
        sample = evaluator.sample(np.zeros((0, evaluator.space.dimension)))
        return cls(
            evaluator, Pool(sample.points, sample.sensitivities), sample.slacks, sample.points
        )

    @functools.cached_property
    def unit(self) -> Array:
        """The solved points in the unit cube."""
        return self.evaluator.space.to_unit(self.solved.points)

    @property
    def broken_limits(self) -> Array:
        """The slacks of the limits that some point has broken, each in its standard deviations.

        Only these are worth learning. A flowsheet has thousands of others.
        """
        slacks = self.slacks[:, (self.slacks < 0).any(axis=0)]
        return slacks / slacks.std(axis=0)

    @functools.cached_property
    def usable(self) -> Pool:
        """The points that a design may use. Further data leave their order as it is."""
        pool = self.solved[(self.slacks >= 0).all(axis=1)]
        return Pool(pool.points, compress_rows(pool.sensitivities))

    @property
    def tried(self) -> Array:
        """All points (n, inputs), solved or not."""
        return np.vstack([self.solved.points, self.failed])

    def evaluate(self, points: Array) -> Self:
        """Evaluate the model at `points`, and return the data with its answers added."""
        sample = self.evaluator.sample(points)
        data = dataclasses.replace(self, failed=np.vstack([self.failed, points[~sample.solved]]))
        if not sample.solved.any():  # Such a sample may lack the columns of its slacks.
            return data
        return data.add(
            Pool(points, sample.sensitivities)[sample.solved], sample.slacks[sample.solved]
        )

    def add(self, solved: Pool, slacks: Array) -> Self:
        """Return the data with further solved points."""
        if self.solved:
            slacks = np.vstack([self.slacks, slacks])
        return dataclasses.replace(self, solved=self.solved + solved, slacks=slacks)

    def select_new(self, points: Array) -> Array:
        """Return those of `points` that have not been tried, and each only once."""
        to_unit = self.evaluator.space.to_unit
        distances = cdist(to_unit(points), to_unit(self.tried), "chebyshev")
        return drop_repeated_rows(points[(distances > _SAME_POINT).all(axis=1)])


def flatten_by_point(sensitivities: Array) -> Array:
    """Return sensitivities (scenarios, n, outputs, parameters) as a table with n rows."""
    return sensitivities.swapaxes(0, 1).reshape(sensitivities.shape[1], -1)
