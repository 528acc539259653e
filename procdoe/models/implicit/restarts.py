"""Solving again from the starts that a model proposes, until the model accepts its solution.

Phase equilibria are solved like this (Michelsen 1982): solve for the assumed phases, test the
solution's stability, and start again with another phase if it fails that test.
"""

from collections.abc import Callable, Sequence

import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.roots.newton import Newton

# From (z, x, θ), each with a row for each point, to alternative starts (alternatives, n, unknowns).
# An alternative has NaN for the points that it does not apply to.
Restart = Callable[[Array, Array, Array], Sequence[Array]]
_MOST_ROUNDS = 10


def apply_restarts(newton: Newton, restart: Restart, roots: Array, q: Array, inputs: int) -> Array:
    """Return the `roots` (n, unknowns) for which `restart` proposes nothing, and NaN if none is found.

    The first `inputs` columns of q are x. A point without a root is judged by its guess.
    """
    accepted = np.full(roots.shape, np.nan)
    is_solved = ~np.isnan(roots).any(axis=1)
    z = roots if is_solved.all() else np.where(is_solved[:, None], roots, newton.guess(q)[0])
    rows = np.arange(len(q))
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        starts = restart(z, q[rows, :inputs], q[rows, inputs:])
        found = np.full(z.shape, np.nan)
        for start in starts:
            applies = ~np.isnan(start).any(axis=1)
            is_solved &= ~applies
            if len(open_rows := np.flatnonzero(applies & np.isnan(found[:, 0]))):
                found[open_rows] = newton(start[open_rows], q[rows[open_rows]])
        accepted[rows[is_solved]] = z[is_solved]
        is_new = ~np.isnan(found[:, 0])
        rows = rows[is_new]
        z = found[is_new]
        is_solved = np.ones(len(rows), dtype=bool)
    return accepted
