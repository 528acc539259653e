"""What `surrogate` believes about the model, and where it would look next."""

import numpy as np
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace
from procdoe.criteria.certificate import Certificate
from procdoe.criteria.whitening import compute_triangular_root
from procdoe.solvers.gaussian_process import GaussianProcess, Shape
from procdoe.solvers.search.ascent import BatchObjective, EvaluatedBatch
from procdoe.solvers.search.constraints import InputConstraints

# A new point must lie this many times as far from the nearest failure as from the nearest success.
_CLEARANCE = 1.5
# Predicted limits must hold by this many standard deviations.
_CAUTION = 0.3


class Emulator:
    """Gaussian processes for S · factor, whose squared length is d, and for the limits' slacks."""

    def __init__(
        self,
        space: DesignSpace,
        shapes: tuple[Shape, Shape],
        solved: Array,
        sensitivities: Array,
        slacks: Array,
        failed: Array,
        certificate: Certificate,
        least_spread: float,
    ) -> None:
        self._space = space
        self._offset = certificate.offset
        self._solved = space.to_unit(solved)
        self._failed = space.to_unit(failed)
        features = certificate.features(sensitivities)
        if features.shape[1] > len(features):  # Only lengths matter, so a rotation loses nothing.
            features = compute_triangular_root(features.T).T
        self._process = GaussianProcess(shapes[0], self._solved, features)
        self._spread = max(np.sqrt(self._process.variances.sum()), least_spread)
        self._limits = GaussianProcess(shapes[1], self._solved, slacks) if slacks.shape[1] else None

    def variance(self, roots: Array) -> Array:
        """d, from the values of `landscape`."""
        return roots**2 + self._offset

    def landscape(self, optimism: float) -> BatchObjective:
        """‖mean‖ + optimism · sd, within the region that is believed to be usable."""

        def probe(unit: Array, _: Array | None) -> EvaluatedBatch:
            limits = InputConstraints(self._space, unit)
            unit = limits.unit
            prediction = self._process.predict(unit)
            lengths = np.linalg.norm(prediction.means, axis=1) + 1e-300
            believed, normals = self._believed_limits(unit)

            def slopes(rows: Array) -> tuple[Array, Array]:
                directions = prediction.means[rows] / lengths[rows, None]
                gradients = prediction.gradient(
                    rows, directions, np.full(len(rows), optimism * self._spread)
                )
                return gradients, np.hstack([limits.normals[rows], normals[rows]])

            return EvaluatedBatch(
                unit,
                lengths + optimism * self._spread * prediction.doubt,
                np.hstack([limits.slacks, believed]),
                limits.feasible & (believed >= 0).all(axis=1),
                slopes,
                np.append(limits.margins, np.full(believed.shape[1], 1e-4)),
            )

        return probe

    def _believed_limits(self, unit: Array) -> tuple[Array, Array]:
        """Slacks (q, limits) and their gradients (q, limits, inputs)."""
        slacks = [np.zeros((len(unit), 0))]
        normals = [np.zeros((len(unit), 0, unit.shape[1]))]
        if self._limits is not None:
            prediction = self._limits.predict(unit)
            rows = np.arange(len(unit))
            margins = _CAUTION * np.sqrt(self._limits.variances)
            slacks.append(prediction.means - prediction.doubt[:, None] * margins)
            for axis, margin in zip(np.eye(len(margins)), margins, strict=True):
                cotangents = np.tile(axis, (len(unit), 1))
                normals.append(
                    prediction.gradient(rows, cotangents, np.full(len(unit), -margin))[:, None]
                )
        if len(self._failed):
            (bad, away), (good, outward) = (
                _nearest(unit, known) for known in (self._failed, self._solved)
            )
            slacks.append((bad - _CLEARANCE * good)[:, None])
            normals.append((away - _CLEARANCE * outward)[:, None])
        return np.hstack(slacks), np.hstack(normals)


def _nearest(unit: Array, known: Array) -> tuple[Array, Array]:
    """The distance to the nearest known point, and its gradient."""
    offsets = unit - known[cdist(unit, known).argmin(axis=1)]
    distances = np.linalg.norm(offsets, axis=1)
    return distances, offsets / (distances[:, None] + 1e-300)
