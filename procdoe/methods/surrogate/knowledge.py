"""What has been evaluated so far."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array
from procdoe.evaluation.pool import Pool, compress_rows
from procdoe.methods.loop.task import Task

_SAME_POINT = 1e-7  # In the unit cube.


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Every point tried. `solved` includes those that break a limit: they teach just as much."""

    solved: Pool
    slacks: Array  # Of the limits that are worth learning.
    failed: Array
    all_slacks: Array = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def usable(self) -> Pool:
        pool = self.solved[(self.slacks >= 0).all(axis=1)]
        return Pool(pool.points, compress_rows(pool.sensitivities))

    @property
    def tried(self) -> Array:
        return np.vstack([self.solved.points, self.failed])

    def extended(self, task: Task, points: Array) -> "Knowledge":
        sample = task.evaluator.sample(points)
        slacks = sample.slacks[sample.solved]
        steering = task.evaluator.select_constraints(sample, task.evaluator.watched)
        if not len(slacks) and len(self.solved):
            return dataclasses.replace(self, failed=np.vstack([self.failed, points]))
        if len(self.solved):
            slacks = np.vstack([self.all_slacks, slacks])
        solved = self.solved + Pool(points, sample.sensitivities)[sample.solved]
        return dataclasses.replace(
            self,
            solved=solved,
            slacks=slacks[:, steering],
            all_slacks=slacks,
            failed=np.vstack([self.failed, points[~sample.solved]]),
        )

    def is_new(self, task: Task, points: Array, apart: float = _SAME_POINT) -> Array:
        if not len(self.tried) or not len(points):
            return np.ones(len(points), dtype=bool)
        ruled = (task.space.to_unit(part) for part in (points, self.tried))
        return cdist(*ruled, "chebyshev").min(axis=1) > apart
