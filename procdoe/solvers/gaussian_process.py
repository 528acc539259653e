"""One Gaussian process for many outputs that share a kernel.

The kernel is Matérn 5/2 with a length scale for each input. Each input is also warped, since
process models often change fastest near one end of a range, as they do at high dilution.
A process smooths its controls, so each piece of one also counts, fading, in the later ones.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array

_LOG_NUGGET = (-18.0, -3.0)
_LOG_LENGTH = (-4.0, 5.0)
_MOST_SHEARED = 4
_SHEAR = (-20.0, 20.0)
_FIRST_SHEAR = 1.0
_BEND = (-14.0, 32.0)
_LINGERING = (0.01, 0.95)
_USUAL_LINGERING = 0.5
_LINGERING_SPREAD = 0.25


@dataclass(frozen=True)
class Shape:
    """The kernel's hyperparameters."""

    log_lengths: Array
    # 0 leaves an input as it is; above 0 stretches its lower end, below its upper end.
    bends: Array
    log_nugget: float
    # How much each earlier input adds to a later one's coordinate, so that a ridge may run at a slant.
    # With `controls` there is one for each: the share of a piece that lingers into the next.
    shears: Array
    controls: tuple[slice, ...] = ()

    @classmethod
    def usual(cls, dimension: int, controls: Sequence[slice] = ()) -> "Shape":
        shears = np.full(len(controls), _USUAL_LINGERING)
        if dimension <= _MOST_SHEARED:
            shears = np.zeros(dimension * (dimension - 1) // 2)
            controls = ()
        log_lengths = np.full(dimension, 0.5 * np.log(dimension) - 0.5)
        return cls(log_lengths, np.full(dimension, 1e-3), -12.0, shears, tuple(controls))

    def unpacked(self, vector: Array) -> "Shape":
        """Another shape of this kind."""
        count = len(self.shears)
        log_lengths, bends = vector[count:-1].reshape(2, -1)
        bends = np.where(np.abs(bends) < 1e-4, 1e-4, bends)
        return Shape(log_lengths, bends, float(vector[-1]), vector[:count], self.controls)

    def pack(self) -> Array:
        return np.concatenate([self.shears, self.log_lengths, self.bends, [self.log_nugget]])

    @functools.cached_property
    def mixing(self) -> Array:
        """From warped inputs to coordinates."""
        matrix = np.eye(len(self.bends))
        for pieces, share in zip(self.controls, self.shears, strict=False):
            matrix[pieces, pieces] = np.triu(share ** _lags(pieces))
        if len(self.shears) and not self.controls:
            matrix[np.triu_indices(len(matrix), 1)] = self.shears
        return matrix / np.exp(self.log_lengths)

    def by_shears(self, by_mixing: Array) -> Array:
        """A gradient by the shears, from that by `mixing`."""
        by_matrix = by_mixing / np.exp(self.log_lengths)
        if not self.controls:
            return by_matrix[np.triu_indices(len(by_matrix), 1)][: len(self.shears)]
        return np.array(
            [
                np.sum(by_matrix[pieces, pieces] * _lags(pieces) * share ** (_lags(pieces) - 1))
                for pieces, share in zip(self.controls, self.shears, strict=True)
            ]
        )

    def warped(self, unit: Array) -> Array:
        """log(1 + (e^b − 1) u)/b, which maps [0, 1] onto itself."""
        return np.log1p(np.expm1(self.bends) * unit) / self.bends

    def coordinates(self, unit: Array) -> Array:
        return self.warped(unit) @ self.mixing

    def stretch(self, unit: Array) -> Array:
        """∂warped/∂unit."""
        growth = np.expm1(self.bends)
        return growth / (self.bends * (1 + growth * unit))

    def unwarp(self, even: Array) -> Array:
        """The unit-cube points that are as evenly spread, after warping, as `even` is."""
        return np.expm1(self.bends * even) / np.expm1(self.bends)


def _lags(pieces: slice) -> Array:
    """Entry (i, j) is how many pieces j comes after i, or 0."""
    steps = np.arange(pieces.stop - pieces.start)
    return np.maximum(steps - steps[:, None], 0)


def fit_shape(
    unit: Array,
    targets: Array,
    start: Shape | None,
    controls: Sequence[slice] = (),
) -> Shape:
    """Maximise the marginal likelihood times a weak prior."""
    dimension = unit.shape[1]
    usual = Shape.usual(dimension, controls)
    centred = targets - targets.mean(axis=0)
    vectors, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    if len(unit) < 3 or not strengths[0] > 0:
        return usual
    # Principal components: correlated outputs are less evidence than their number suggests.
    strengths = strengths / np.linalg.norm(strengths)
    components = (vectors * strengths)[:, strengths > 1e-4]
    sheared = len(usual.shears)
    evidence = 1 / np.sum(strengths**4)
    shear_spread, shear_ends = (_LINGERING_SPREAD, _LINGERING) if usual.controls else (1.5, _SHEAR)
    spreads = np.concatenate(
        [np.full(sheared, shear_spread), np.full(dimension, 1.0), np.full(dimension, 2.0), [4.0]]
    )

    def loss(vector: Array) -> tuple[float, Array]:
        value, gradient = _negative_log_likelihood(usual.unpacked(vector), unit, components)
        surprise = (vector - usual.pack()) / spreads
        return evidence * value + surprise @ surprise / 2, evidence * gradient + surprise / spreads

    bounds = (
        [shear_ends] * sheared + [_LOG_LENGTH] * dimension + [_BEND] * dimension + [_LOG_NUGGET]
    )
    starts = [(start or usual).pack()]
    # From no slant, the likelihood seldom leads to a ridge. So one slant after another gets a start.
    for sign in (1, -1) if sheared and not usual.controls else ():
        starts.append(usual.pack())
        starts[-1][len(unit) % sheared] = sign * _FIRST_SHEAR
    options = {"maxiter": 40, "ftol": 1e-6}
    found = [
        minimize(loss, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
        for start in starts
    ]
    return usual.unpacked(min(found, key=lambda answer: answer.fun).x)


class GaussianProcess:
    """Predicts all columns of `targets` (n, outputs), each around a constant of its own."""

    def __init__(self, shape: Shape, unit: Array, targets: Array) -> None:
        self.shape = shape
        self.known = shape.coordinates(unit)
        correlations = _matern(cdist(self.known, self.known))[0]
        factor = _factorised(correlations, shape)
        self.inverse_root = solve_triangular(factor[0], np.eye(len(unit)), lower=True)
        self._levels, self.coefficients = _regress(factor, targets)
        # Each output's prior variance, by maximum likelihood.
        self.variances = np.einsum("nk,nk->k", targets - self._levels, self.coefficients).clip(
            0
        ) / len(unit)

    def predict(self, unit: Array) -> "Prediction":
        coordinates = self.shape.coordinates(unit)
        correlations, decay = _matern(cdist(coordinates, self.known))
        half = correlations @ self.inverse_root.T
        doubt = np.sqrt(np.maximum(1 - np.einsum("qn,qn->q", half, half), 1e-14))
        means = self._levels + correlations @ self.coefficients
        return Prediction(self, unit, coordinates, decay, half, means, doubt)


@dataclass(frozen=True, eq=False)
class Prediction:
    process: GaussianProcess
    unit: Array
    coordinates: Array
    decay: Array
    half: Array
    means: Array  # (q, outputs)
    doubt: Array  # (q,): the standard deviation, as a share of the prior's

    def gradient(self, rows: Array, mean_seeds: Array, doubt_seeds: Array) -> Array:
        """Of mean_seeds · means + doubt_seeds · doubt, at some rows, by the unit-cube inputs."""
        process = self.process
        cotangents = mean_seeds @ process.coefficients.T
        cotangents -= (doubt_seeds / self.doubt[rows])[:, None] * (
            self.half[rows] @ process.inverse_root
        )
        cotangents *= self.decay[rows]
        by_coordinates = (
            cotangents @ process.known - cotangents.sum(axis=1)[:, None] * self.coordinates[rows]
        )
        return by_coordinates @ process.shape.mixing.T * process.shape.stretch(self.unit[rows])


def _matern(distances: Array) -> tuple[Array, Array]:
    """The correlation k, and −k′/r."""
    scaled = np.sqrt(5) * distances
    fall = np.exp(-scaled)
    return (1 + scaled + scaled**2 / 3) * fall, 5 / 3 * (1 + scaled) * fall


def _factorised(correlations: Array, shape: Shape) -> tuple[Array, bool]:
    return cho_factor(
        correlations + np.exp(shape.log_nugget) * np.eye(len(correlations)), lower=True
    )


def _regress(factor: tuple[Array, bool], targets: Array) -> tuple[Array, Array]:
    """The constants by generalised least squares, and K⁻¹ (targets − constants)."""
    even = cho_solve(factor, np.ones(len(targets)))
    levels = even @ targets / even.sum()
    return levels, cho_solve(factor, targets - levels)


def _negative_log_likelihood(shape: Shape, unit: Array, targets: Array) -> tuple[float, Array]:
    """With the constants and one common variance at their best values; and its gradient."""
    count = len(unit)
    coordinates = shape.coordinates(unit)
    correlations, decay = _matern(cdist(coordinates, coordinates))
    factor = _factorised(correlations, shape)
    levels, coefficients = _regress(factor, targets)
    misfit = np.sum((targets - levels) * coefficients)
    value = count / 2 * np.log(misfit) + np.log(factor[0].diagonal()).sum()
    by_matrix = (
        cho_solve(factor, np.eye(count)) - count / misfit * coefficients @ coefficients.T
    ) / 2
    pull = 2 * by_matrix * decay
    by_coordinates = pull @ coordinates - pull.sum(axis=1)[:, None] * coordinates
    warped = shape.warped(unit)
    bending = (
        np.exp(shape.bends) * unit / (1 + np.expm1(shape.bends) * unit) - warped
    ) / shape.bends
    return value, np.concatenate(
        [
            shape.by_shears(warped.T @ by_coordinates),
            -(by_coordinates * coordinates).sum(axis=0),
            (by_coordinates @ shape.mixing.T * bending).sum(axis=0),
            [np.trace(by_matrix) * np.exp(shape.log_nugget)],
        ]
    )
