"""Critical values of intervals that allow for a noise which was estimated from few readings.

Variance components come from REML, with Satterthwaite's degrees of freedom. Parameters in the formulas
of sigmas come from plain maximum likelihood, which makes a sigma too small: by the factor √(ν/n) for one
sigma, n readings and ν degrees of freedom. So each parameter gets an effective n from the variance of
its own estimated variance, and an effective ν from the bias of that. For a linear model with one
sigma, both the linear and the profile interval are then Student's exact one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from procdoe.core.aliases import Array
from procdoe.estimation.solution import Solution


@dataclass(frozen=True, eq=False)
class SmallSample:
    """The corrections of one solution. Each array has an entry for every free parameter."""

    freedom: Array
    inflation: Array  # The factor by which an interval must widen.
    counts: Array  # The effective n. It is infinite where no formula's estimate matters.
    bias: Array  # Of the estimates, since the fit absorbs a part of the errors.

    @classmethod
    def of(cls, solution: Solution) -> "SmallSample":
        directions = solution.directions
        freedom, inflation = solution.restricted.compute_freedom(directions)
        if not len(solution.sigma_slopes):
            return cls(freedom, inflation, np.full(len(freedom), np.inf), np.zeros(len(freedom)))
        # In these directions, the estimates have the covariance I.
        slopes = solution.sigma_slopes @ directions
        jacobian = solution.rows[: len(slopes), :-1] @ directions
        bias = -(jacobian**2).sum(axis=1) @ slopes
        axes = directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)
        # Each reading's share in a parameter's variance gives the gradient of its ln standard error.
        shares = (axes @ jacobian.T) ** 2 + 2 * (axes @ slopes.T) ** 2
        gradients = shares @ slopes
        counts = 1 / (2 * (gradients**2).sum(axis=1)).clip(1e-15, 1)
        kept = (1 + 2 * gradients @ bias).clip(1 / counts, 1)
        freedom = 1 / (1 / freedom + 1 / (kept * counts)).clip(max=1)
        return cls(freedom, inflation / np.sqrt(kept), counts, directions @ bias)

    def compute_critical_values(self, confidence: float) -> Array:
        """Return each parameter's half width of an interval, in standard errors."""
        return stdtrit(self.freedom, (1 + confidence) / 2) * self.inflation

    def compute_heights(self, critical: Array) -> Array:
        """Return the heights of the profiles at so many standard errors, where the sigma is refitted."""
        return np.sqrt(self.counts * np.log1p(critical**2 / self.counts))
