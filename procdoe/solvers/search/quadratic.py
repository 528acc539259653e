"""The subproblem of sequential quadratic programming (SQP) in the unit cube.

From a point u, with gradient g and a positive definite curvature B, the step s solves

    maximise gᵀs − sᵀBs/2   subject to   N s ≥ r   and   0 ≤ u + s ≤ 1,

where N s ≥ r are the linearised constraints. DAQP solves this dense quadratic programme by a dual
active-set method (Arnström, Bemporad and Axehill, 2022).
"""

import daqp
import numpy as np

from procdoe.core.aliases import Array

# The linearised constraints may have no solution within the cube. The step then removes only a
# share of each violation, and these shares are tried in turn.
_RELAXATIONS = (1, 1, 0.3, 0.03)
# In lengths of the unit cube. It must stay well below the margins that the constraints are given.
_FEASIBILITY_TOLERANCE = 1e-11
_ACTIVE_DISTANCE = 1e-6
# DAQP's codes for a constraint that is guessed to be active.
_ACTIVE_UPPER = 1
_ACTIVE_LOWER = 3


def solve_sqp_step(
    curvature: Array, gradient: Array, unit: Array, normals: Array, shortfalls: Array
) -> tuple[Array, Array]:
    """Return the step (size,) from the point `unit`, and the constraints' Lagrange multipliers.

    `normals` (constraints, size) is N. `shortfalls` (constraints,) is r, which is positive where a
    constraint is violated. The step and the multipliers are 0 if even the relaxed problems fail.
    """
    # Leave out the constraints that no step within the cube can break, and those that none affects.
    lowest_change = np.minimum(normals, 0).sum(axis=1) - normals @ unit
    lengths = np.linalg.norm(normals, axis=1)
    relevant = (lowest_change <= shortfalls) & (lengths > 0)

    # DAQP's tolerances are absolute, so the objective and each constraint are scaled to size 1.
    scale = curvature.max()
    lengths = lengths[relevant]
    rows = normals[relevant] / lengths[:, None]
    distances = shortfalls[relevant] / lengths

    # DAQP takes the bounds of the variables first, and then those of the rows.
    upper = np.append(1 - unit, np.full(len(rows), np.inf))
    multipliers = np.zeros(len(shortfalls))
    # The solver starts with the bounds and the constraints that the point lies on. If those depend
    # on each other it may fail, so it then starts from none.
    on_lower = np.append(unit <= 0, np.abs(distances) < _ACTIVE_DISTANCE)
    guess = np.where(on_lower, _ACTIVE_LOWER, _ACTIVE_UPPER * (upper <= 0)).astype(np.intc)
    for attempt, share in enumerate(_RELAXATIONS):
        lower = np.append(-unit, np.minimum(distances, share * distances))
        step, _, exit_flag, details = daqp.solve(
            curvature / scale,
            -gradient / scale,
            rows,
            upper,
            lower,
            guess * (attempt == 0),
            primal_tol=_FEASIBILITY_TOLERANCE,
        )
        if exit_flag > 0 and np.isfinite(step).all():
            multipliers[relevant] = -details["lam"][len(unit) :] * scale / lengths
            return step, multipliers
    return np.zeros(len(unit)), multipliers
