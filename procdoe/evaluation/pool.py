"""Evaluated experiments that a design may use."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import find_first_occurrences


@dataclass(frozen=True, eq=False)
class Pool:
    """Usable experiments with their scaled sensitivities.

    A pool behaves like a sequence of points. An index array, a mask or a slice selects some, `+`
    joins two pools, and an empty pool is false.
    """

    points: Array  # (n, inputs)
    # (scenarios, n, rows, parameters), scaled. Where there are more outputs than parameters, each S
    # is replaced by its triangular root R, which has the same information RᵀR in fewer rows.
    sensitivities: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Pool":
        return Pool(self.points[rows], self.sensitivities[:, rows])

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.sensitivities, other.sensitivities], axis=1),
        )

    def distinct(self) -> "Pool":
        """Return the pool with only the first of each set of equal points."""
        return self[find_first_occurrences(self.points)]


def compress_rows(sensitivities: Array) -> Array:
    """Return each S (…, outputs, parameters), or its triangular root if that has fewer rows."""
    outputs, parameters = sensitivities.shape[-2:]
    return sensitivities if outputs <= parameters else np.asarray(np.linalg.qr(sensitivities, "r"))
