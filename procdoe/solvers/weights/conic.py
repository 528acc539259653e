"""The weight problem as a conic programme, solved by Clarabel through cvxpy.

With M = Σ wᵢ SᵢᵀSᵢ plus the prior information, weights w ≥ 0 that sum to 1, and the criterion's
matrix K of quantities of interest, the programmes are

    D: maximise log det M,    A: minimise tr(KᵀM⁻¹K),    E: maximise t subject to M ⪰ t KKᵀ.

They are semidefinite programmes (Boyd and Vandenberghe, 2004, section 7.5). Seufert, Schwientek and
Bortz (2021) compute their weights in this way.
"""

import math
import warnings

import numpy as np

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import Certificate
from procdoe.criteria.objective import Objective


def has_conic_form(objective: Objective) -> bool:
    """Return whether one of the three programmes fits. None does for scenarios or for Ds."""
    has_one_scenario = len(objective.probabilities) == 1 and objective.optima is None
    return has_one_scenario and (objective.order > 0 or objective.is_regular)


def solve_conic(objective: Objective, sensitivities: Array) -> tuple[Array, Certificate] | None:
    """Return the weights (n,) and their certificate, or None if the solver fails.

    `sensitivities` is (1, n, outputs, parameters). The solver's answer may be inaccurate, so the
    caller must check it by the equivalence theorem.
    """
    import cvxpy as cp

    whitened = objective.whiten(sensitivities)
    count = whitened.shape[1]
    size = objective.size
    # Whitening once more, by this very set of points, keeps the solver's numbers near 1.
    uniform = objective.information(whitened, np.full(count, 1 / count))[0]
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(uniform)).T
    except np.linalg.LinAlgError:
        return None
    rows = whitened[0] @ whitening
    targets = whitening.T @ objective.targets[0]
    targets /= np.linalg.norm(targets, 2)

    weights = cp.Variable(count, nonneg=True)
    summed = cp.reshape((rows.mT @ rows).reshape(count, -1).T @ weights, (size, size), order="C")
    information = (summed + summed.T) / 2 + whitening.T @ objective.base[0] @ whitening
    constraints = [cp.sum(weights) == 1]
    if objective.order == 0:  # D
        goal = cp.log_det(information)
    elif objective.order == 1:  # A
        goal = -cp.matrix_frac(targets, information)
    else:  # E
        goal = cp.Variable()
        constraints.append(information - goal * (targets @ targets.T) >> 0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            cp.Problem(cp.Maximize(goal), constraints).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    if weights.value is None:
        return None
    found = np.maximum(weights.value, 0)
    found /= found.sum()
    if not math.isinf(objective.order):
        return found, objective.certificate(sensitivities, found)

    # For any E ⪰ 0, λmin(M) ≤ tr(E M)/tr(E). The dual variable is the E that makes this tight, so
    # it is the certificate even where λmin is repeated and has no gradient.
    eigenvalues, vectors = np.linalg.eigh(constraints[1].dual_value)
    root = whitening @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
    trace = np.sum(root * (objective.information(whitened, found)[0] @ root))
    if not trace > 0:  # The points are singular.
        return None
    level = np.log(trace / np.sum((objective.targets[0].T @ root) ** 2))
    return found, objective.build_certificate(root[None] / np.sqrt(trace), level)
