"""The box in which parameters are sought, and values in it to start from."""

from collections.abc import Sequence

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.sampling import LatinHypercubes
from procdoe.core.transform import Transform
from procdoe.core.variables import Parameter, get_bounds, get_scales, get_values

# In decades: how far from a centre values are drawn. The draws take these in turn.
_DISTANCES = (0.1, 0.4, 1.0, 3.0, 8.0)
# So many decades are searched below an upper bound, if the lower one is 0.
_DECADES_BELOW_UPPER = 6
# The chances that a distant value changes its sign, and that a draw keeps some values as they are.
_SIGN_CHANGES = 0.15
_PARTIAL_DRAWS = 0.6


class ParameterSpace:
    """The given values, scales and bounds of the free parameters, each an array (parameters,)."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.start = get_values(parameters)
        self.scales = get_scales(parameters)
        self.lower, self.upper = get_bounds(parameters)
        self.is_log = np.array([item.log for item in parameters], dtype=bool)

    def compute_sizes(self, thetas: Array) -> Array:
        """Return the size against which a change of each value is large or small."""
        return np.maximum(np.abs(thetas), np.where(self.is_log, 1e-150, self.scales))

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Array:
        """Draw values (count, parameters) between the bounds, or within a factor of 10 of the start."""
        unit = LatinHypercubes(len(self.start), rng).take(count)
        return self._place_between_bounds(unit, self._place_around(self.start, unit, 1.0))

    def draw_around(self, centre: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw values (count, parameters) near to `centre` and far from it."""
        size = len(centre)
        unit = rng.random((count, size))
        distances = np.resize(_DISTANCES, count)[:, None]
        near = self._place_around(centre, unit, distances)
        may_change_sign = (-near >= self.lower) & (-near <= self.upper)
        far = np.where(may_change_sign & (rng.random(unit.shape) < _SIGN_CHANGES), -near, near)
        thetas = np.where(distances >= 1, self._place_between_bounds(unit, far), near)
        # Often only one or two of the values are far off.
        kept = (rng.random(unit.shape) < 0.5) & (rng.random((count, 1)) < _PARTIAL_DRAWS)
        kept[np.arange(count), rng.integers(size, size=count)] = False
        return np.where(kept, centre, thetas)

    def _place_around(self, centre: Array, unit: Array, decades: Array | float) -> Array:
        """Map the unit cube to values within so many decades of `centre`."""
        sides = 2 * unit - 1
        from_zero = self.scales * sides * 10 ** ((decades - 1) * np.abs(sides))
        drawn = np.where(centre != 0, centre * 10 ** (decades * sides), from_zero)
        return np.where((drawn < self.lower) | (drawn > self.upper), centre, drawn)

    def _place_between_bounds(self, unit: Array, otherwise: Array) -> Array:
        """Map the unit cube to values between the bounds, for the parameters that have both."""
        is_bounded = np.isfinite(self.upper - self.lower)
        lower = np.where(is_bounded, self.lower, 0)
        upper = np.where(is_bounded, self.upper, 1)
        # A range from 0 has no decades of its own. They count if the start lies far below its top.
        is_far_above = Transform.for_bounds(np.clip(self.start, 0, upper), upper).is_log
        below_start = np.where(is_far_above, self.start / 10, upper)
        deepest = np.minimum(upper / 10**_DECADES_BELOW_UPPER, below_start)
        lowest = np.where((lower == 0) & (self.is_log | is_far_above), deepest, lower)
        drawn = Transform.for_bounds(lowest, upper, self.is_log).from_unit(unit)
        return np.where(is_bounded, drawn, otherwise)
