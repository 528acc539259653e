"""A minimum of the deviance, together with the noise that goes with it."""

import functools
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.criteria.whitening import ScaledSvd
from procdoe.estimation.likelihood import Likelihood
from procdoe.estimation.predictor import Linearisation
from procdoe.noise.components import NoiseModel
from procdoe.noise.reml import LinearSystem, RestrictedFit

# The rank is judged at this share of the derivatives' precision. Data that exist are worth a huge
# standard error rather than none, where a design would be refused.
_BENEFIT_OF_DOUBT = 0.01
_ROUNDING = 1e-12  # Of the parameters, at the end of a descent.


@dataclass(frozen=True, eq=False)
class Solution:
    likelihood: Likelihood
    point: Linearisation

    @property
    def noise(self) -> NoiseModel:
        return self.likelihood.get_noise(self.point)

    @functools.cached_property
    def rows(self) -> Array:
        """The whitened [J, r] of the counted readings, and then of the prior."""
        return self.likelihood.whiten(self.point)

    @functools.cached_property
    def svd(self) -> ScaledSvd:
        return self._decompose(self.rows)

    @property
    def freedom(self) -> int:
        """The number of readings and prior terms, less the directions that they determine."""
        count = len(self.rows) - len(self.sigma_slopes)
        svd = self._decompose(self.rows[:count]) if len(self.sigma_slopes) else self.svd
        return count - int(svd.visible.sum())

    @functools.cached_property
    def sigma_slopes(self) -> Array:
        return self.likelihood.compute_sigma_slopes(self.point)

    @property
    def directions(self) -> Array:
        """A basis (parameters, rank) of the changes that the data determine."""
        return self.svd.whitening()[:, self.svd.visible]

    @functools.cached_property
    def system(self) -> LinearSystem:
        """The fit as a linear system in the `directions`."""
        parts = self.likelihood.split_system(self.point)
        return LinearSystem(*(_reduce(part, self.svd) for part in parts))

    @functools.cached_property
    def system_without_prior(self) -> LinearSystem:
        """The readings alone, by which the noise is judged. A wrong prior is no reason to doubt it."""
        readings, prior = self.likelihood.split_system(self.point)
        if not len(prior):
            return self.system
        svd = self._decompose(self.rows[: len(readings)])
        return LinearSystem(_reduce(readings, svd), _reduce(prior[:0], svd))

    @functools.cached_property
    def restricted(self) -> RestrictedFit:
        return RestrictedFit(self.noise, self.system)

    @property
    def is_exact(self) -> bool:
        """Whether what is left of the data is the model's own rounding."""
        likelihood = self.likelihood
        signal = self.noise.dependence.signal
        values = likelihood.values[likelihood.counted]
        sizes = np.zeros(signal.max() + 1)
        np.maximum.at(sizes, signal, np.abs(values))
        residuals = np.abs(values - self.point.predicted[likelihood.counted])
        errors = likelihood.predictor.error * sizes[signal]
        errors += (
            _ROUNDING * np.abs(self.point.jacobian[likelihood.counted]) @ np.abs(self.point.theta)
        )
        return bool((residuals <= errors).all())

    def _decompose(self, rows: Array) -> ScaledSvd:
        return ScaledSvd.of(rows[:, :-1], _BENEFIT_OF_DOUBT * self.likelihood.predictor.precision)


def _reduce(rows: Array, svd: ScaledSvd) -> Array:
    """Express [J, r] in the directions that `svd` determines."""
    return np.column_stack([rows[:, :-1] @ svd.whitening()[:, svd.visible], rows[:, -1]])
