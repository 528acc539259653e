"""The two sources of points for a search: random draws, and mutations of known points.

Neither knows on which scale a model changes, so both mix scales. Neither reads the inputs' names.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace

DEEPEST = 1e-12  # The closest distance from a bound that counts, as a share of the range.
_SHORTEST_STEP = 1e-5  # Of a mutation, in the unit cube.
_DEEP_SHARE = 0.2  # Of the draws.


def draw_points(space: DesignSpace, count: int, rng: np.random.Generator) -> Array:
    """Return up to `count` random allowed points.

    Optimal experiments have many inputs on their bounds, and controls with few switches. So the
    share of such inputs and the number of switches are random too. Most points are even on the
    linear scale or on that of the space's transform. The others have inputs decades close to a bound.
    """
    unit = rng.random((count, space.dimension))
    share_inside = np.minimum(2 * (1 - rng.random((count, 1))), 1)
    unit = np.clip(0.5 + (unit - 0.5) / share_inside, 0, 1)
    for columns in space.controls:
        pieces = unit[:, columns]
        chance = pieces.shape[1] ** -rng.random((count, 1))
        switches = np.arange(pieces.shape[1]) * (rng.random(pieces.shape) < chance)
        pieces[:] = np.take_along_axis(pieces, np.maximum.accumulate(switches, axis=1), axis=1)
    points = space.from_unit_by_levels(unit)
    if space.transform.is_log.any():
        np.copyto(points[::2], space.box.from_unit(unit[::2]), where=space.sliding)
    deep = space.box.with_offsets(DEEPEST).from_unit(unit[: int(_DEEP_SHARE * count)])
    np.copyto(points[: len(deep)], deep, where=space.sliding & (rng.random(deep.shape) < 0.5))
    return space.allow(points)


def mutate(space: DesignSpace, parents: Array, rng: np.random.Generator) -> Array:
    """Return a changed copy of each of `parents`. It is repaired, but may still be forbidden.

    A change moves one input by a step of any scale. If the input is a piece of a control, a stretch
    of its neighbours may take the new value too, which moves a switch or adds a pulse. Or else all
    controls are shifted in time, on one side of that piece. Some copies get several changes.
    """
    start = space.to_unit(parents)
    unit = start.copy()
    columns = np.arange(space.dimension)
    # The first piece of each input's control, and the number of pieces. Any other input is its own.
    first = columns.copy()
    pieces = np.ones_like(columns)
    for control in space.controls:
        first[control] = control.start
        pieces[control] = control.stop - control.start
    times = (columns - first + 0.5) / pieces
    varied = np.flatnonzero(space.upper > space.lower)
    rows = np.arange(len(unit) if len(varied) else 0)
    while len(rows):
        column = rng.choice(varied, (len(rows), 1))
        side, size, way, reach, kind = rng.random((5, len(rows), 1))
        old = unit[rows[:, None], column]
        # Half of the steps end on a bound. They seldom lead to one that is near already.
        step = np.sign(side - old) * _SHORTEST_STEP ** np.maximum(2 * size - 1, 0) ** 2
        # Half of the stretches are one piece long, and half of the shifts.
        length = np.ceil(pieces[column] ** (2 * reach - 1))
        ahead = np.sign(way - 0.5) * (times - times[column]) * pieces
        is_stepped = (first == first[column]) & (ahead > -0.5) & (ahead < length - 0.5)
        stepped = np.where(is_stepped, np.clip(old + step, 0, 1), unit[rows])
        shift = np.sign(side - 0.5) * np.ceil(np.sqrt(length)) * (ahead > -0.5)
        sources = np.clip(columns + shift.astype(int), first, first + pieces - 1)
        is_shifted = (kind < 1 / 3) & (pieces[column] > 1)
        unit[rows] = np.where(is_shifted, unit[rows[:, None], sources], stepped)
        rows = rows[rng.random(len(rows)) < 1 / 3]
    return space.repair(np.where(unit != start, space.from_unit(unit), parents))
