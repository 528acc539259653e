"""Sobol points in the unit cube.

Importing scipy.stats takes as long as designing a small study. So the points are made here, from
the direction numbers of Joe and Kuo that SciPy ships, and SciPy's own generator is the fallback.
"""

import functools
import warnings
from pathlib import Path

import numpy as np
import scipy

from procdoe.core.checks import Array

_BITS = 30


class SobolSequence:
    """Hands out the next unused points of one sequence. A `seed` of None gives the plain one."""

    def __init__(self, dimension: int, seed: int | None) -> None:
        self._directions, self._shift = _directions(dimension), np.zeros(dimension, dtype=np.int64)
        self._used = 0
        if seed is not None:
            rng = np.random.default_rng(seed)
            self._directions = _scrambled(self._directions, rng)
            self._shift = rng.integers(0, 2**_BITS, dimension)

    def take(self, count: int) -> Array:
        index = np.arange(self._used, self._used + count)
        self._used += count
        gray_code, points = index ^ (index >> 1), np.tile(self._shift, (count, 1))
        for bit in range(self._used.bit_length()):
            points ^= np.outer((gray_code >> bit) & 1, self._directions[:, bit])
        return points / 2**_BITS


@functools.cache
def _directions(dimension: int) -> Array:
    """Shape (dimension, bits)."""
    try:
        with np.load(
            Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"
        ) as table:
            polynomials, starts = (
                table["poly"][:dimension].tolist(),
                table["vinit"][:dimension].tolist(),
            )
    except (OSError, KeyError):
        return _directions_from_generator(dimension)
    rows = [[1] * _BITS]
    for polynomial, start in zip(polynomials[1:], starts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < _BITS:
            terms = (
                row[-back] << back
                for back in range(1, degree + 1)
                if polynomial >> (degree - back) & 1
            )
            row.append(functools.reduce(int.__xor__, terms, row[-degree]))
        rows.append(row)
    return np.array(rows, dtype=np.int64) << np.arange(_BITS - 1, -1, -1)


def _directions_from_generator(dimension: int) -> Array:
    """Point 2^(k+1) − 1 of the plain sequence is direction k. Twenty give a million points."""
    from scipy.stats import qmc

    engine, directions = (
        qmc.Sobol(dimension, scramble=False),
        np.zeros((dimension, _BITS), dtype=np.int64),
    )
    for bit in range(20):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
            directions[:, bit] = engine.random(1)[0] * 2**_BITS
    return directions


def _scrambled(directions: Array, rng: np.random.Generator) -> Array:
    """Matoušek's linear scramble: each binary digit is mixed with the more significant ones."""
    places = np.arange(_BITS - 1, -1, -1)
    mixing = np.tril(rng.integers(0, 2, (len(directions), _BITS, _BITS)), -1) + np.eye(
        _BITS, dtype=np.int64
    )
    digits = (directions[:, :, None] >> places) & 1
    return (((digits @ mixing.mT) & 1) << places).sum(axis=2)
