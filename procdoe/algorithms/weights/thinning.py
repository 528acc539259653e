"""Fewer points for nearly the same information."""

import dataclasses

import numpy as np
from scipy.optimize import nnls

from procdoe.algorithms.weights.solver import Weighting, optimal_weights
from procdoe.core.checks import Array
from procdoe.criteria.objective import Objective

_MOST_TRIED_ONE_BY_ONE = 60


def without_redundancy(objective: Objective, sensitivities: Array, found: Weighting) -> Weighting:
    """The same information matrix from linearly independent points (Carathéodory's theorem)."""
    part = sensitivities[:, found.rows]
    whitened = objective.whiten(part)
    first, second = np.triu_indices(objective.size)
    moments = (whitened.mT @ whitened)[:, :, first, second].transpose(0, 2, 1).reshape(-1, part.shape[1])
    moments = np.vstack([moments, np.ones(part.shape[1])])
    try:
        weights = nnls(moments, moments @ found.weights, maxiter=10 * part.shape[1])[0]
    except RuntimeError:
        return found
    kept = weights > 1e-12
    weights = weights[kept] / weights[kept].sum()
    if abs(objective.value(part[:, kept], weights) - found.value) > 1e-9:
        return found
    return dataclasses.replace(found, rows=found.rows[kept], weights=weights)


def thinned(objective: Objective, sensitivities: Array, found: Weighting, loss: float) -> Weighting:
    """Drop points, the lightest first, while that costs at most `loss` of efficiency in all."""
    found = without_redundancy(objective, sensitivities, found)
    if len(found.rows) > _MOST_TRIED_ONE_BY_ONE:
        return found
    least = found.value - loss
    for row in found.rows[np.argsort(found.weights)]:
        others = found.rows != row
        if others.all() or not others.any():
            continue
        rows, part = found.rows[others], sensitivities[:, found.rows[others]]
        # The equivalence theorem often shows at once that the others cannot make up for it.
        shares = found.weights[others] / found.weights[others].sum()
        certificate = objective.certificate(part, shares)
        if objective.value(part, shares) < least - 3:
            continue
        if certificate.ceiling(certificate.variance(part).max()) < least:
            continue
        trial = optimal_weights(objective, part, min(loss / 10, 1e-6), solver="newton")
        if trial.value >= least:
            found = dataclasses.replace(trial, rows=rows[trial.rows])
    return found
