"""Sobol points in the unit cube."""

import warnings

from procdoe.core.checks import Array


class SobolSequence:
    """Hands out the next unused points of one sequence. A `seed` of None gives the plain one."""

    def __init__(self, dimension: int, seed: int | None) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(dimension, scramble=seed is not None, rng=seed)

    def take(self, count: int) -> Array:
        with warnings.catch_warnings():
            # Counts that are no power of 2 lose a balance property that searches do not need.
            warnings.filterwarnings("ignore", "The balance properties")
            return self._engine.random(count)
