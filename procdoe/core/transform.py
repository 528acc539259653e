"""The map between natural values and the unit cube, for inputs and for parameters.

Searches take their steps and measure their distances in the unit cube. A coordinate is linear in its
variable, unless the variable acts over decades next to a bound. Then it is a shifted logit: with the
share s = (x − lower)/(upper − lower), it is

    u = [log(1 + s/a) + log((1 + b)/(1 − s + b))] / L,

where L makes u end at 1. It is logarithmic down to the distance a from the lower bound and b from the
upper one, and linear again within those. An infinite offset leaves its end linear. With b = ∞ and
a = lower/(upper − lower), it is the plain logarithm of x.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core.aliases import Array

_TWO_DECADES = 99.99  # But for rounding.


@dataclass(frozen=True, eq=False)
class Transform:
    """Maps the box between `lower` and `upper` (variables,) onto the unit cube.

    `offsets` (2, variables) holds a and b. Values and points of the cube have a last axis over the
    variables.
    """

    lower: Array
    upper: Array
    offsets: Array

    @classmethod
    def linear(cls, lower: Array, upper: Array) -> Self:
        """Return the transform that only shifts and scales."""
        return cls(lower, upper, np.full((2, len(lower)), np.inf))

    @classmethod
    def for_bounds(cls, lower: ArrayLike, upper: ArrayLike, log: ArrayLike = False) -> Self:
        """Return the transform that the bounds alone suggest.

        A range that excludes 0 is on a log scale if it spans two decades, or is in the mask `log`.
        """
        lower = np.atleast_1d(lower)
        upper = np.atleast_1d(upper)
        sizes = np.abs([lower, upper])
        is_wide = np.logical_or(log, sizes.max(axis=0) >= _TWO_DECADES * sizes.min(axis=0))
        # The scale turns logarithmic at the end that is nearer to 0.
        is_log = is_wide & (upper > lower) & np.array([lower > 0, upper < 0])
        offsets = np.divide(sizes, upper - lower, out=np.full(sizes.shape, np.inf), where=is_log)
        return cls(lower, upper, offsets)

    @functools.cached_property
    def width(self) -> Array:
        """The size of each range. It is 1 for equal bounds, so that it can divide."""
        return np.where(self.upper > self.lower, self.upper - self.lower, 1.0)

    @functools.cached_property
    def is_log(self) -> Array:
        """A mask of the variables that are not linear."""
        return np.isfinite(self.offsets).any(axis=0)

    def with_offsets(self, offsets: ArrayLike) -> Self:
        """Return a transform that is logarithmic at least down to these `offsets`."""
        return type(self)(self.lower, self.upper, np.minimum(self.offsets, offsets))

    def to_unit(self, values: Array) -> Array:
        """Map natural values to the unit cube."""
        unit = (values - self.lower) / self.width
        if self.is_log.any():
            low, high, length = self._log_terms
            shares = unit[..., self.is_log].clip(0, 1)
            logs = np.log1p(shares / low) + np.log1p(shares / (1 - shares + high))
            unit[..., self.is_log] = np.where(shares < 1, logs / length, 1)
        return unit

    def from_unit(self, unit: Array) -> Array:
        """Map the unit cube to natural values. A 1 or more gives exactly the upper bound."""
        shares = np.clip(unit, 0.0, 1.0)
        if self.is_log.any():
            low, high, length = self._log_terms
            growth = np.expm1(shares[..., self.is_log] * length)
            shares[..., self.is_log] = growth / (1 / low + (growth + 1) / (1 + high))
        inside = np.minimum(self.lower + shares * self.width, self.upper)
        return np.where(unit < 1, inside, self.upper)

    def compute_stretch(self, values: Array) -> Array:
        """Return ∂s/∂u at natural values, which is 1 on a linear scale."""
        stretch = np.ones(values.shape)
        if self.is_log.any():
            low, high, length = self._log_terms
            shares = ((values - self.lower) / self.width)[..., self.is_log]
            stretch[..., self.is_log] = length / (1 / (shares + low) + 1 / (1 - shares + high))
        return stretch

    def compute_derivative(self, values: Array) -> Array:
        """Return ∂x/∂u at natural values. It turns a gradient by x into one by u."""
        return self.width * self.compute_stretch(values)

    @functools.cached_property
    def _log_terms(self) -> tuple[Array, Array, Array]:
        """a, b and L of the variables that are not linear."""
        offsets = self.offsets[:, self.is_log]
        return offsets[0], offsets[1], np.log1p(1 / offsets).sum(axis=0)
