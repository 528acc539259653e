"""Gaussian process regression of many outputs that share one kernel, with gradients by the inputs.

The kernel is Matérn 5/2 (Rasmussen and Williams, 2006), in coordinates that are learnt from the data:

1. Each input is warped (Snoek et al., 2014), since a model often changes fastest near one bound.
2. The warped inputs are mixed linearly (Vivarelli and Williams, 1999). A process responds to
   combinations, such as temperature with time, or the sum of the feed so far.
3. Each coordinate is divided by its length scale.

The prior variance is local: it follows the leave-one-out errors of the nearest data. So a plateau
counts as better known than a steep flank with as many points. That part is a heuristic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds, minimize
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array

_TINY = 1e-12  # Keeps a root or a divisor away from 0.
_NEGLIGIBLE = 1e-4  # A bend, or the share of a principal component.
_LOG_NUGGET = -12  # The mean of its prior.
_MOST_DEVIATIONS = 4  # No hyperparameter is further from its prior mean.
_FITTING_STEPS = 30
_FITTING_TOLERANCE = 1e-5
_ROOT_FIVE = np.sqrt(5)


class Kernel:
    """The correlations between points of the unit cube.

    `hyperparameters` is a table (2 + inputs, inputs) laid out flat, followed by the log of the
    nugget. The table's rows are the log length scales, the bends, and then the mixing matrix. A bend
    above 0 stretches the lower end of an input, and one below 0 its upper end.
    """

    def __init__(self, hyperparameters: Array, inputs: int) -> None:
        table = hyperparameters[:-1].reshape(-1, inputs)
        self.lengths = np.exp(table[0])
        self.bends = np.where(np.abs(table[1]) < _NEGLIGIBLE, _NEGLIGIBLE, table[1])
        self.growths = np.expm1(self.bends)
        self.mixing = table[2:] / self.lengths
        self.nugget = np.exp(hyperparameters[-1])

    def warp(self, unit: Array) -> Array:
        """Return log(1 + (eᵇ − 1) u)/b for the bends b, which maps the unit cube onto itself."""
        return np.log1p(self.growths * unit) / self.bends


def fit_kernel(unit: Array, targets: Array, controls: Sequence[slice]) -> Kernel:
    """Return the most probable kernel for `targets` (n, outputs) at the points `unit` (n, inputs).

    The hyperparameters have independent normal priors. Those expect no mixing, except that each
    piece of one of the `controls` carries over, halved, into the next. The search starts from the
    prior mean every time, since an earlier answer would hold it in a local optimum of fewer data.
    """
    inputs = unit.shape[1]
    identity = np.eye(inputs)
    mixing = identity.copy()
    for pieces in controls:
        steps = np.arange(inputs)[pieces]
        mixing[pieces, pieces] = np.triu(0.5 ** (steps - steps[:, None]))
    ones = np.ones(inputs)
    # Distances in the cube grow with the root of its dimension, so the length scales do too.
    mean = np.append([ones * (np.log(inputs) / 2 - 1), 0 * ones, *mixing], _LOG_NUGGET)
    spread = np.append([ones, 2 * ones, *(1 - identity) * 3 / inputs], 1)

    vectors, strengths, _ = np.linalg.svd(targets - targets.mean(axis=0), full_matrices=False)
    if len(unit) < 3 or not strengths.any():
        return Kernel(mean, inputs)
    strengths /= np.linalg.norm(strengths)
    components = (vectors * strengths)[:, strengths > _NEGLIGIBLE]
    # Correlated outputs are less evidence than their number suggests. This is their effective number.
    evidence = 1 / np.sum(strengths**4)

    def compute_posterior_loss(scores: Array) -> tuple[float, Array]:
        loss, gradient = compute_loss(Kernel(mean + spread * scores, inputs), unit, components)
        return evidence * loss + scores @ scores / 2, evidence * spread * gradient + scores

    found = minimize(
        compute_posterior_loss,
        0 * mean,
        method="L-BFGS-B",
        jac=True,
        bounds=Bounds(-_MOST_DEVIATIONS, _MOST_DEVIATIONS),
        options={"maxiter": _FITTING_STEPS, "ftol": _FITTING_TOLERANCE},
    )
    return Kernel(mean + spread * found.x, inputs)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The posterior at q points."""

    means: Array  # (q, outputs)
    deviations: Array  # (q,): the root of the summed variances of all outputs
    # Takes some rows, combinations (rows or 1, any, outputs) and a factor. Returns the gradients
    # (rows, any, inputs) of combinations · means + factor · deviations.
    differentiate: Callable[[Array, Array, float], Array]


class GaussianProcess:
    """Predicts all columns of `targets` (n, outputs), each around a constant of its own.

    The prior variance, summed over the outputs, is nowhere below `least_variance`.
    """

    def __init__(
        self, kernel: Kernel, unit: Array, targets: Array, least_variance: float = _TINY
    ) -> None:
        self.kernel = kernel
        self.coordinates = kernel.warp(unit) @ kernel.mixing
        correlations, self.decays = _correlate(self.coordinates, self.coordinates)
        identity = np.eye(len(unit))
        root = np.linalg.cholesky(correlations + kernel.nugget * identity)
        self.inverse_root = solve_triangular(root, identity, lower=True, check_finite=False)
        self.inverse = self.inverse_root.T @ self.inverse_root
        # The constants by generalised least squares, and the coefficients K⁻¹ (targets − constants).
        self.constants = self.inverse.sum(axis=0) @ targets / self.inverse.sum()
        whitened = self.inverse_root @ (targets - self.constants)
        self.coefficients = self.inverse_root.T @ whitened
        self.variance = np.mean(np.vecdot(whitened, whitened))  # By maximum likelihood.
        # Each point's squared and standardised leave-one-out error sets its share of that variance.
        errors = np.vecdot(self.coefficients, self.coefficients) / self.inverse.diagonal() + _TINY
        self.local_variances = np.maximum(self.variance * errors / errors.mean(), least_variance)

    def predict(self, unit: Array) -> Prediction:
        """Return the posterior at the points `unit` (q, inputs)."""
        kernel = self.kernel
        coordinates = kernel.warp(unit) @ kernel.mixing
        correlations, decays = _correlate(coordinates, self.coordinates)
        whitened = correlations @ self.inverse_root.T
        unexplained = np.maximum(1 - np.vecdot(whitened, whitened), _TINY)
        # The local variances are interpolated by inverse squared distance (Shepard, 1968).
        nearness = 1 / (1 - correlations + _TINY)
        weights = nearness / nearness.sum(axis=1, keepdims=True)
        variances = weights @ self.local_variances
        deviations = np.sqrt(variances * unexplained)

        def differentiate(rows: Array, combinations: Array, factor: float) -> Array:
            # First come the gradients by the correlations, of the log deviation and of the whole.
            excess = self.local_variances / variances[rows, None] - 1
            of_log = weights[rows] * nearness[rows] * excess / 2
            of_log -= whitened[rows] @ self.inverse_root / unexplained[rows, None]
            of_deviation = deviations[rows, None] * of_log
            of_whole = combinations @ self.coefficients.T + factor * of_deviation[:, None]
            slopes = decays[rows, :, None] * (self.coordinates - coordinates[rows, None])
            stretch = kernel.growths / (kernel.bends * (1 + kernel.growths * unit[rows, None]))
            return of_whole @ slopes @ kernel.mixing.T * stretch

        means = self.constants + correlations @ self.coefficients
        return Prediction(means, deviations, differentiate)


def compute_loss(kernel: Kernel, unit: Array, targets: Array) -> tuple[float, Array]:
    """Return the negative log marginal likelihood for each output, and its gradient.

    The constants and the variance are at their best values. The gradient is by the hyperparameters
    (Rasmussen and Williams, 2006, equation 5.9).
    """
    process = GaussianProcess(kernel, unit, targets)
    coordinates = process.coordinates
    loss = len(unit) / 2 * np.log(process.variance) - np.log(process.inverse_root.diagonal()).sum()
    # Twice the gradient by the matrix of correlations.
    by_matrix = process.inverse - process.coefficients @ process.coefficients.T / process.variance
    pulls = by_matrix * process.decays
    by_coordinates = pulls @ coordinates - pulls.sum(axis=1, keepdims=True) * coordinates
    warped = kernel.warp(unit)
    bending = ((kernel.growths + 1) * unit / (1 + kernel.growths * unit) - warped) / kernel.bends
    by_table = [
        -np.sum(by_coordinates * coordinates, axis=0),
        np.sum(by_coordinates @ kernel.mixing.T * bending, axis=0),
        *warped.T @ by_coordinates / kernel.lengths,
    ]
    return loss, np.append(by_table, np.trace(by_matrix) * kernel.nugget / 2)


def _correlate(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the Matérn 5/2 correlations k(r) between two sets of coordinates, and −k′(r)/r."""
    scaled = _ROOT_FIVE * cdist(first, second)
    fall = np.exp(-scaled)
    return (1 + scaled + scaled**2 / 3) * fall, _ROOT_FIVE**2 / 3 * (1 + scaled) * fall
