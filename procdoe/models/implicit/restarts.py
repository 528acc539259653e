"""Solving again from the starts that a model proposes, until the model accepts its solution.

Phase equilibria are solved like this (Michelsen 1982): solve for the assumed phases, test the
solution's stability, and start again with another phase if it fails that test.
"""

from collections.abc import Callable, Iterable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.roots.newton import Newton

# From (z, x, θ), each with a row for each point, to alternative starts (n, unknowns). The first has
# NaN for the points whose solution stands. A point without a solution has NaN in z.
Restart = Callable[[Array, Array, Array], Iterable[Array]]
_MOST_ROUNDS = 10


def apply_restarts(newton: Newton, restart: Restart, roots: Array, q: Array, inputs: int) -> Array:
    """Return the `roots` (n, unknowns) for which `restart` proposes nothing, and NaN if none is found.

    The first `inputs` columns of q are x.
    """
    roots = roots.copy()
    rows = np.arange(len(q))
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            return roots
        restarted = rows[:0]
        for number, start in enumerate(restart(roots[rows], q[rows, :inputs], q[rows, inputs:])):
            applies = ~np.isnan(start).any(axis=1)
            if not number:
                roots[rows[applies]] = np.nan
            is_open = applies & np.isnan(roots[rows, 0])
            roots[rows[is_open]] = newton(start[is_open], q[rows[is_open]])
            restarted = np.union1d(restarted, rows[is_open])
            if not np.isnan(roots[rows, 0]).any():
                break
        rows = restarted[~np.isnan(roots[restarted, 0])]
    roots[rows] = np.nan
    return roots
