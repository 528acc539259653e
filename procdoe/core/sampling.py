"""Evenly spread points in the unit cube."""

import numpy as np

from procdoe.core.checks import Array


class SobolSequence:
    """Hands out the next unused points of one sequence. A `seed` of None gives the plain one."""

    def __init__(self, dimension: int, seed: int | None) -> None:
        from scipy.stats import qmc  # Slow to import, and not every command needs it.

        self._engine = qmc.Sobol(dimension, scramble=seed is not None, rng=seed)

    def take(self, count: int) -> Array:
        if count > 1 and not self._engine.num_generated:
            # SciPy warns unless the first draw is a power of 2. Any start is even enough for us.
            return np.vstack([self._engine.random(1), self._engine.random(count - 1)])
        return self._engine.random(count)
