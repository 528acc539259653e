"""ADA-GPR's Gaussian process for φ: scikit-learn's, with zero mean and a constant × RBF kernel."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from procdoe.core.checks import Array


class PhiRegression:
    def __init__(self, target_scaling: str = "none", variance_weight: float = 1.0) -> None:
        from sklearn.gaussian_process.kernels import RBF, ConstantKernel

        self._scaling, self._variance_weight = target_scaling, variance_weight
        self._kernel: Any = ConstantKernel(1.0) * RBF(1.0, (1e-3, 1e3))
        self._alpha: float | None = None

    def fit(self, unit: Array, phi: Array, alphas: Sequence[float] | None, folds: int) -> None:
        """Fit the constant and the length scale, and choose α anew if `alphas` are given."""
        targets = self._scaled(phi)
        if alphas is not None:
            if self._alpha is None:
                self._train(unit, targets, float(np.median(alphas)))
            errors = self._validation_errors(unit, targets, alphas, folds)
            self._alpha = alphas[int(errors.argmin())]
        assert self._alpha is not None
        self._train(unit, targets, self._alpha)

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """The mean and the variance."""
        mean, deviation = self._process.predict(unit, return_std=True)
        return mean, deviation**2

    def acquisition(self, unit: Array, tau: float) -> tuple[float, Array]:
        """τ · mean − variance at one point, with its gradient."""
        process = self._process
        constant, length = self._kernel.k1.constant_value, self._kernel.k2.length_scale
        offsets = (process.X_train_ - unit) / length
        covariances = constant * np.exp(-0.5 * np.einsum("nd,nd->n", offsets, offsets))
        half = solve_triangular(process.L_, covariances, lower=True, check_finite=False)
        solved = solve_triangular(process.L_, half, lower=True, trans="T", check_finite=False)
        value = tau * covariances @ process.alpha_ - self._variance_weight * (constant - half @ half)
        by_covariances = tau * process.alpha_ + 2 * self._variance_weight * solved
        return float(value), (by_covariances * covariances) @ offsets / length

    def _scaled(self, phi: Array) -> Array:
        if self._scaling == "standard":
            return (phi - phi.mean()) / (phi.std() or 1.0)
        return phi / (np.abs(phi).max() or 1.0) if self._scaling == "max" else phi

    def _train(self, unit: Array, targets: Array, alpha: float) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessRegressor

        while True:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    self._process = GaussianProcessRegressor(self._kernel, alpha=alpha).fit(unit, targets)
                break
            except np.linalg.LinAlgError:  # Repeated points need more than the smallest α.
                alpha = max(10 * alpha, 1e-10)
        self._kernel = self._process.kernel_

    def _validation_errors(self, unit: Array, targets: Array, alphas: Sequence[float], folds: int) -> Array:
        """The squared error of each α on held-out points, for the current kernel."""
        covariances, errors = self._kernel(unit), np.zeros(len(alphas))
        for fold in range(min(folds, len(unit)) if len(unit) > 1 else 0):
            held = np.arange(len(unit)) % folds == fold
            spectrum, vectors = np.linalg.eigh(covariances[np.ix_(~held, ~held)])
            coefficients = (vectors.T @ targets[~held])[:, None] / (spectrum.clip(1e-300)[:, None] + alphas)
            predicted = covariances[np.ix_(held, ~held)] @ vectors @ coefficients
            errors += ((predicted - targets[held, None]) ** 2).sum(axis=0)
        return errors
