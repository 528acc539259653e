"""The acquisition function: an upper confidence bound on the variance function d.

By the equivalence theorem, a point improves a design exactly if its d is above 1. Up to a constant,
d is the squared length of the features S · factor, which are as smooth as S. A Gaussian process
predicts them, and the acquisition is ‖mean‖ + β · deviation (GP-UCB; Srinivas et al., 2010).

It counts only where the model is expected to be usable: where a second process predicts that the
limits on the model's predictions hold, and away from the points where the model has failed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import Certificate
from procdoe.criteria.whitening import compute_triangular_root
from procdoe.methods.loop.task import Task
from procdoe.methods.surrogate.training import TrainingData, flatten_by_point
from procdoe.solvers.gaussian_process import GaussianProcess, Kernel, fit_kernel
from procdoe.solvers.search.ascent import BatchObjective, EvaluatedBatch
from procdoe.solvers.search.constraints import InputConstraints

# A new point must lie this many times as far from the nearest failure as from the nearest success.
_CLEARANCE = 1.5
_CAUTION = 1 / 3  # Predicted limits must hold by this many standard deviations.
# The features of a support point have a length near 1. Other places may differ by about as much,
# however alike the data are.
_LEAST_VARIANCE = 0.5
_MARGIN = 1e-4  # An ascent aims so far inside the usable region, in the unit cube.


@dataclass(frozen=True)
class Kernels:
    """The kernels of the two Gaussian processes."""

    features: Kernel
    limits: Kernel

    @classmethod
    def fit(cls, task: Task, data: TrainingData, certificate: Certificate) -> Self:
        """Learn the kernels from the data, for the design that has this certificate."""
        sensitivities = data.solved.sensitivities
        features = certificate.features(sensitivities)
        if not task.objective.is_regular:
            # Such a certificate sees only some directions of the parameters, and they keep changing.
            features = flatten_by_point(task.objective.whiten(sensitivities))
        return cls(
            fit_kernel(data.unit, features, task.space.controls),
            fit_kernel(data.unit, data.broken_limits, task.space.controls),
        )


class UpperConfidenceBound:
    """The acquisition function for β = `optimism`, as a problem for the global search."""

    def __init__(
        self, data: TrainingData, kernels: Kernels, certificate: Certificate, optimism: float
    ) -> None:
        self.space = data.evaluator.space
        self._optimism = optimism
        self._solved = data.unit
        self._failed = self.space.to_unit(data.failed)
        # Only lengths matter, so a rotation to at most one column for each point loses nothing.
        features = compute_triangular_root(certificate.features(data.solved.sensitivities).T).T
        self._features = GaussianProcess(kernels.features, data.unit, features, _LEAST_VARIANCE)
        self._limits = GaussianProcess(kernels.limits, data.unit, data.broken_limits)

    def compute_values(self, points: Array) -> Array:
        """Return the values (n,), with −infinity where the model is not expected to be usable."""
        batch = self._evaluate(self.space.to_unit(points), None)
        return np.where(batch.feasible, batch.values, -np.inf)

    def build_objective(self) -> BatchObjective:
        """Return the function with its gradients and constraints."""
        return self._evaluate

    def _evaluate(self, unit: Array, _: Array | None) -> EvaluatedBatch:
        inputs = InputConstraints(self.space, unit)
        features = self._features.predict(inputs.unit)
        lengths, directions = _split_vectors(features.means)
        slacks, normals = self._predict_slacks(inputs.unit)

        def differentiate(rows: Array) -> tuple[Array, Array]:
            gradients = features.differentiate(rows, directions[rows, None], self._optimism)
            return gradients[:, 0], np.hstack([inputs.normals[rows], normals[rows]])

        return EvaluatedBatch(
            inputs.unit,
            lengths + self._optimism * features.deviations,
            np.hstack([inputs.slacks, slacks]),
            inputs.feasible & (slacks >= 0).all(axis=1),
            differentiate,
            np.append(inputs.margins, np.full(slacks.shape[1], _MARGIN)),
        )

    def _predict_slacks(self, unit: Array) -> tuple[Array, Array]:
        """Return the slacks (n, any) of the usable region, and their gradients (n, any, inputs)."""
        count = len(self._limits.constants)
        slacks = np.zeros((len(unit), 0))
        normals = np.zeros((len(unit), 0, self.space.dimension))
        if count:
            limits = self._limits.predict(unit)
            caution = _CAUTION / np.sqrt(count)
            slacks = limits.means - caution * limits.deviations[:, None]
            normals = limits.differentiate(np.arange(len(unit)), np.eye(count), -caution)
        if len(self._failed):
            to_failure, from_failure = _find_nearest(unit, self._failed)
            to_success, from_success = _find_nearest(unit, self._solved)
            slacks = np.column_stack([slacks, to_failure - _CLEARANCE * to_success])
            normals = np.hstack([normals, (from_failure - _CLEARANCE * from_success)[:, None]])
        return slacks, normals


def _find_nearest(unit: Array, known: Array) -> tuple[Array, Array]:
    """Return each point's distance from the nearest `known` one, and the gradient of that."""
    return _split_vectors(unit - known[cdist(unit, known).argmin(axis=1)])


def _split_vectors(vectors: Array) -> tuple[Array, Array]:
    """Return the lengths (n,) and the directions of `vectors` (n, any). A zero has the direction 0."""
    lengths = np.linalg.norm(vectors, axis=1)
    return lengths, vectors / np.where(lengths, lengths, 1)[:, None]
