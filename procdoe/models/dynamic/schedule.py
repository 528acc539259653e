"""When an integration stops, and what the inputs are in between."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from procdoe.core.checks import Array
from procdoe.core.variables import Input
from procdoe.models.dynamic.variables import Control, control_edges, expand

# Of the horizon. A sample this close to an edge is on it, and sees the piece that ends there.
_SAME_TIME = 1e-12
# A limit is watched in so many windows of time. A search copes better with several than with one.
WINDOWS = 8


class Pieces:
    """Between two `edges`, each input is a straight line in time, and linear in the settings."""

    def __init__(self, declared: Sequence[Input], horizon: float) -> None:
        own = [
            control_edges(i, horizon) if isinstance(i, Control) else [0, horizon] for i in declared
        ]
        edges = np.unique(np.concatenate([[0, horizon], *own]))
        self.edges = edges[np.append(np.diff(edges) > _SAME_TIME * horizon, True)]
        self.edges[0] = 0
        self.ramps = [
            k for k, i in enumerate(declared) if isinstance(i, Control) and i.shape == "linear"
        ]
        self.changing = [k for k, edges in enumerate(own) if len(edges) > 2]
        self.changing += [len(declared) + k for k, i in enumerate(self.ramps) if i in self.changing]
        firsts = np.cumsum([0, *(len(expand(item, horizon)) for item in declared)])
        self.setting_count, self._width = int(firsts[-1]), len(declared) + len(self.ramps)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        matrix = scipy.sparse.lil_array((len(middles) * self._width, self.setting_count))
        offsets = np.arange(len(middles)) * self._width
        for index, edges in enumerate(map(np.asarray, own)):
            piece = np.searchsorted(edges, middles) - 1
            column = firsts[index] + piece
            if index not in self.ramps:
                matrix[offsets + index, column] = 1
                continue
            rise, slopes = (
                1 / np.diff(edges)[piece],
                offsets + len(declared) + self.ramps.index(index),
            )
            matrix[offsets + index, column] = edges[piece + 1] * rise
            matrix[offsets + index, column + 1] = -edges[piece] * rise
            matrix[slopes, column], matrix[slopes, column + 1] = -rise, rise
        self._matrix, self._transposed = matrix.tocsr(), matrix.T.tocsr()

    def lines(self, settings: Array) -> Array:
        """Shape (n, pieces, lines)."""
        shape = (len(settings), len(self.edges) - 1, self._width)
        return np.ascontiguousarray((self._matrix @ settings.T).T).reshape(shape)

    def fingerprint(self) -> str:
        return repr(
            [part.tolist() for part in (self.edges, self._matrix.data, self._matrix.indices)]
        )

    def pull_back(self, by_lines: Array) -> Array:
        return (self._transposed @ by_lines.reshape(len(by_lines), self._matrix.shape[0]).T).T


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each array has a row for every point, or one row for all."""

    stops: (
        Array  # (n, stops, 3): the time, the piece that leads up to it, and whether it is an edge
    )
    slots: Array  # (n, samples): each sample's stop
    last: Array  # (n,): the last stop that is needed
    windows: Array  # (n, stops): the window that leads up to each

    @classmethod
    def of(cls, pieces: Pieces, times: Array, *, watching: bool) -> "Schedule":
        """`times` is (n, samples). Limits are watched up to the horizon."""
        edges, horizon = pieces.edges, pieces.edges[-1]
        marks = _snapped(np.linspace(0, horizon, WINDOWS + 1)[1:], edges) if watching else edges[:0]
        others = np.append(edges[1:-1], marks)
        moments = np.hstack(
            [_snapped(times, edges), np.broadcast_to(others, (len(times), len(others)))]
        )
        # Stable, so that a sample on an edge comes first and belongs to the piece that ends there.
        order = np.argsort(moments, axis=1, kind="stable")
        position = order - times.shape[1]
        is_edge, is_mark = (position >= 0) & (position < len(edges) - 2), position >= len(edges) - 2
        stops = np.stack(
            [np.take_along_axis(moments, order, axis=1), is_edge.cumsum(axis=1) - is_edge, is_edge],
            axis=2,
        )
        slots = np.argsort(order, axis=1)[:, : times.shape[1]]
        last = np.full(len(times), moments.shape[1] - 1) if watching else slots.max(axis=1)
        return cls(stops, slots, last, np.minimum(is_mark.cumsum(axis=1) - is_mark, WINDOWS - 1))

    def for_points(self, count: int) -> "Schedule":
        parts = (self.stops, self.slots, self.last, self.windows)
        if len(self.stops) == count:
            return self
        return Schedule(*(part.repeat(count, axis=0) for part in parts))

    def without_halts(self) -> "Schedule":
        stops = self.stops.copy()
        stops[:, :, 2] = 0
        return Schedule(stops, self.slots, self.last, self.windows)


def _snapped(times: Array, edges: Array) -> Array:
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, times)]
    return np.where(
        (nearest > 0) & (np.abs(times - nearest) <= _SAME_TIME * edges[-1]), nearest, times
    )
