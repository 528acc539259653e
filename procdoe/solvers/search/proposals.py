"""The two sources of points for a search: random draws, and mutations of known points.

Neither knows on which scale a model changes, so both mix scales. Neither reads the inputs' names.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace

DEEPEST = 1e-12  # The closest distance from a bound that counts, as a share of the range.
# The length of a mutation in the unit cube is between these. Beyond 1 it always ends on a bound.
_LONGEST_STEP = 3
_SHORTEST_STEP = 1e-5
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
    of its neighbours takes the new value too, which moves a switch or adds a pulse. Half of the
    copies get a further change, and half of those a third.
    """
    unit = space.to_unit(parents)
    columns = np.arange(space.dimension)
    # The first and the last piece of each input's control. Any other input is its own.
    first, last = np.tile(columns, (2, 1))
    for control in space.controls:
        first[control] = control.start
        last[control] = control.stop - 1
    varied = np.flatnonzero(space.upper > space.lower)
    rows = np.arange(len(unit) if len(varied) else 0)
    for _ in range(3):
        column = rng.choice(varied, len(rows))
        side, size, way, reach = rng.random((4, len(rows)))
        old = unit[rows, column]
        # Steps lead to the nearer bound less often, and never from a bound outwards.
        step = np.sign(side - old) * _LONGEST_STEP * _SHORTEST_STEP ** (size**2)
        length = (last - first + 1)[column] ** reach - 1
        end = np.clip(column + np.sign(way - 0.5) * length.round(), first[column], last[column])
        is_changed = (columns - column[:, None]) * (columns - end[:, None]) <= 0
        unit[rows] = np.where(is_changed, np.clip(old + step, 0, 1)[:, None], unit[rows])
        rows = rows[rng.random(len(rows)) < 0.5]
    is_changed = unit != space.to_unit(parents)
    return space.repair(np.where(is_changed, space.from_unit(unit), parents))
