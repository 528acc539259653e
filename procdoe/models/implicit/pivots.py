"""Sparse elimination of many similar matrices at once, in the pivot order that suits one of them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from procdoe.core.checks import Array
from procdoe.models.symbolic.machine.updates import DIVIDE, Updater

_MOST_UPDATES = 2_000_000
_BACKWARD_ERROR = 1e-12  # Beyond it, the order does not suit that matrix.


@dataclass(frozen=True, eq=False)
class PivotOrder:
    """The factors come first in a matrix's slots, and then a copy of its nonzeros."""

    row_places: Array
    column_places: Array
    slots: int
    factorising: Array
    solving: tuple[Array, Array]  # As it is, and transposed.

    @classmethod
    def suiting(cls, matrix: scipy.sparse.csc_array) -> "PivotOrder | None":
        """None if it is singular, or fills in too much."""
        try:
            factors = scipy.sparse.linalg.splu(matrix, relax=1, panel_size=1)
        except RuntimeError:
            return None
        if np.diff(factors.L.indptr) @ np.bincount(factors.U.indices) > _MOST_UPDATES:
            return None
        size = matrix.shape[0]
        rows = factors.perm_r[matrix.indices].tolist()
        columns = np.repeat(factors.perm_c, np.diff(matrix.indptr)).tolist()
        slot, factorising = _eliminated(size, rows, columns)
        nonzeros = list(enumerate(zip(rows, columns, strict=True), start=len(slot)))
        solving = []
        for turn in (1, -1):
            entries = sorted((*place[::turn], index) for place, index in slot.items())
            # The diagonal belongs to the upper factor, so to the lower one of the transpose.
            forward = [(i, k, DIVIDE if i == j else j) for i, j, k in entries if j < i + (turn < 0)]
            back = [
                (i, k, DIVIDE if i == j else j) for i, j, k in entries[::-1] if j > i - (turn > 0)
            ]
            misfit = [(size + place[::turn][0], k, place[::turn][1]) for k, place in nonzeros]
            solving.append(_table(forward + back + misfit))
        return cls(
            factors.perm_r, factors.perm_c, len(slot), _table(factorising), (solving[0], solving[1])
        )


class Factors:
    def __init__(self, order: PivotOrder, updater: Updater, entries: Array) -> None:
        """`entries` (n, nonzeros) must be equilibrated."""
        self._order, self._updater, count = order, updater, entries.shape[1]
        laned = self._laned(entries)
        self._factors = np.zeros((len(laned), order.slots + count, updater.lanes))
        self._factors[:, :count] = self._factors[:, order.slots :] = laned
        updater(self._factors[:, None], self._factors, order.factorising)

    def solve(self, right: Array, transposed: bool) -> tuple[Array, Array]:
        """For right sides (n, size, k): the solutions, and which rows of them can be trusted."""
        order, (count, size, sides) = self._order, right.shape
        given, wanted = (order.row_places, order.column_places)[:: -1 if transposed else 1]
        laned = self._laned(right.mT)
        values = np.empty((len(laned), sides, 2 * size, self._updater.lanes))
        values[:, :, given] = laned
        values[:, :, size:] = values[:, :, :size]
        self._updater(values, self._factors, order.solving[transposed])
        largest = np.abs(values).reshape(len(laned), sides, 2, size, -1).max(axis=3)
        sound = (largest[:, :, 1] <= _BACKWARD_ERROR * largest[:, :, 0]) & np.isfinite(
            largest[:, :, 0]
        )
        solution = values[:, :, wanted].transpose(0, 3, 2, 1).reshape(-1, size, sides)
        return solution[:count], sound.all(axis=1).ravel()[:count]

    def _laned(self, rows: Array) -> Array:
        """From (n, …) to (groups, …, lanes). The first row fills the spare lanes."""
        lanes = self._updater.lanes
        if spare := -len(rows) % lanes:
            rows = np.concatenate([rows, np.broadcast_to(rows[:1], (spare, *rows.shape[1:]))])
        return np.moveaxis(rows.reshape(-1, lanes, *rows.shape[1:]), 1, -1)


def _eliminated(
    size: int, rows: list[int], columns: list[int]
) -> tuple[dict[tuple[int, int], int], list[tuple[int, int, int]]]:
    """The slot of each entry of the factors, the nonzeros first; and the updates that make them."""
    slot = {place: index for index, place in enumerate(zip(rows, columns, strict=True))}
    right: list[list[int]] = [[] for _ in range(size)]
    below: list[list[int]] = [[] for _ in range(size)]

    def enlist(row: int, column: int) -> None:
        if row != column:
            (right[row] if column > row else below[column]).append(max(row, column))

    for place in slot:
        enlist(*place)
    updates = []
    for pivot in range(size):
        diagonal = slot.setdefault((pivot, pivot), len(slot))
        for row in below[pivot]:
            updates.append((multiple := slot[row, pivot], diagonal, DIVIDE))
            for column in right[pivot]:
                if (row, column) not in slot:
                    slot[row, column] = len(slot)
                    enlist(row, column)
                updates.append((slot[row, column], multiple, slot[pivot, column]))
    return slot, updates


def _table(updates: list[tuple[int, int, int]]) -> Array:
    return np.array(updates, dtype=np.int32).reshape(-1, 3)
