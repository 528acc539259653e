"""Finding the experiments whose information a small change in the parameters would remove.

At a fold, at a grazed threshold and where a phase vanishes, the sensitivities jump or are infinite. An
optimal design is drawn right up to such a place. But a smooth model's sensitivities may change fast too.
Bisection tells the two apart: a smooth change halves with the interval, and a jump stays.
"""

from collections.abc import Callable

import numpy as np

from procdoe.core.aliases import Array

SMALL_CHANGE = 0.02  # Of one parameter at a time.
_BISECTIONS = 12
# A parameter's sensitivities jump if they change by this share of their own size, and by this share
# of the size of all.
_JUMP = 0.25
_NOTICEABLE = 1e-3

# From points (n, inputs) and values (n, parameters) to scaled sensitivities, with NaN for a failure.
Measure = Callable[[Array, Array], Array]


def find_singular_neighbours(
    measure: Measure, points: Array, theta: Array, sensitivities: Array, changed: Array
) -> Array:
    """Return a mask (n,) of the points that have a singularity within a small change of `theta`.

    `sensitivities` (n, outputs, parameters) are those at `theta`, and `changed` (any, parameters) holds
    the values after the small changes.
    """
    owners = np.repeat(np.arange(len(points)), len(changed))
    ends = np.array(np.broadcast_arrays(theta, np.tile(changed, (len(points), 1))))
    values = np.array([sensitivities[owners], measure(points[owners], ends[1])])
    for _ in range(_BISECTIONS):
        is_open = _has_jump(*values)
        owners = owners[is_open]
        if not len(owners):
            break
        ends = ends[:, is_open]
        values = values[:, is_open]
        middles = ends.mean(axis=0)
        found = measure(points[owners], middles)
        # The middle replaces the end that it is more like. A failure is like another failure.
        gaps = np.nan_to_num(np.linalg.norm(values - found, axis=(2, 3)), nan=np.inf)
        replaced = (gaps[1] <= gaps[0]).astype(int)
        ends[replaced, np.arange(len(owners))] = middles
        values[replaced, np.arange(len(owners))] = found
    else:
        owners = owners[_has_jump(*values)]
    return np.isin(np.arange(len(points)), owners)


def _has_jump(first: Array, second: Array) -> Array:
    """Return a mask of the rows in which some parameter's sensitivities differ much, or are missing."""
    changes = np.linalg.norm(first - second, axis=1)
    sizes = np.maximum(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    allowed = np.maximum(_JUMP * sizes, _NOTICEABLE * sizes.max(axis=1, keepdims=True))
    return np.asarray(~(changes <= allowed).all(axis=1))
