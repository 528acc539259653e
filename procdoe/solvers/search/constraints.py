"""The constraints of a local ascent: those on the inputs, and the limits on the model's predictions."""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace
from procdoe.evaluation.evaluator import Evaluator

# In lengths of the unit cube. Limits on predictions are met from inside, never by rounding luck.
_PREDICTION_MARGIN = 1e-7
_EQUALITY_MARGIN = -1e-9


class InputConstraints:
    """Points of the unit cube, moved onto the constraints that they broke, with their slacks there.

    Each equality counts as two inequalities. `slacks`, `normals`, `margins` and `feasible` are as in
    an `EvaluatedBatch`. Inputs with a resolution are not rounded.
    """

    def __init__(self, space: DesignSpace, unit: Array) -> None:
        points = space.from_unit(unit)
        if space.has_levels.any():
            points = np.where(space.has_levels, space.snap(points), points)
        if space.constrained:
            points = space.slacks.project(points, space.sliding)
            unit = space.to_unit(points)
        self.points = points
        self.unit = unit
        slacks, normals = space.slacks.linearise(points)
        self.feasible = space.slacks.are_met(points, slacks, normals)
        normals = normals * space.transform.compute_stretch(points)[:, None]
        is_equality = space.slacks.is_equality
        self.slacks = np.hstack([slacks, -slacks[:, is_equality]])
        self.normals = np.hstack([normals, -normals[:, is_equality]])
        self.margins = _EQUALITY_MARGIN * np.append(is_equality, is_equality[is_equality])


class ModelBatch(InputConstraints):
    """The model's `sample` at such points, with the limits on its predictions as further slacks.

    Of the bounds on the model's states, only those in the mask `watched` count.
    """

    def __init__(
        self, evaluator: Evaluator, unit: Array, warm_start: Array | None, watched: Array
    ) -> None:
        super().__init__(evaluator.space, unit)
        self._evaluator = evaluator
        self.sample = evaluator.sample(self.points, warm_start)
        self._is_heeded = evaluator.select_constraints(self.sample, watched)
        self.slacks = np.hstack([self.slacks, self.sample.slacks[:, self._is_heeded]])
        self.margins = np.append(self.margins, np.full(self._is_heeded.sum(), _PREDICTION_MARGIN))
        self.feasible &= self.sample.usable
        self.solver_state = evaluator.get_warm_start(self.sample)

    def compute_normals(self, rows: Array) -> Array:
        """Return the gradients (rows, slacks, inputs) of all slacks, in the unit cube."""
        if not self._is_heeded.any():
            return self.normals[rows]
        gradients = self._evaluator.compute_slack_gradients(self.sample, rows, self._is_heeded)
        return np.hstack([self.normals[rows], gradients])
