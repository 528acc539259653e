"""Reducing a design to fewer support points with nearly the same information.

The first step loses nothing. By Carathéodory's theorem, the same information matrix can be had from
points whose own matrices are linearly independent, and non-negative least squares finds such a set.
The second is backward elimination: the lightest points are dropped one by one, with new weights for
the rest, while the loss of efficiency stays within a limit.
"""

import dataclasses

import numpy as np
from scipy.optimize import nnls

from procdoe.core.aliases import Array
from procdoe.core.errors import ModelError
from procdoe.criteria.objective import Objective
from procdoe.solvers.weights.solver import WeightSolution, optimise_weights

_MAX_ELIMINATION_POINTS = 60  # A larger design gets the first step only.
_ROUNDING = 1e-9  # The same information matrix gives the same value to within this.
_BOUND_LOSS = 3  # The bound may lose this many times what the efficiency may.


def drop_redundant_points(
    objective: Objective, sensitivities: Array, found: WeightSolution
) -> WeightSolution:
    """Return a design with the same information matrix, on linearly independent points.

    `found` itself is returned if the fit fails or changes the design's value.
    """
    part = sensitivities[:, found.rows]
    count = len(found.rows)
    whitened = objective.whiten(part)
    first, second = np.triu_indices(objective.size)
    # Each point has a column: the upper triangles of its matrices, and a 1 for the weights' sum.
    triangles = (whitened.mT @ whitened)[:, :, first, second]
    moments = np.vstack([triangles.mT.reshape(-1, count), np.ones(count)])
    try:
        weights = nnls(moments, moments @ found.weights, maxiter=10 * count)[0]
    except RuntimeError:
        return found
    kept = weights > 1e-12
    weights = weights[kept] / weights[kept].sum()
    if abs(objective.value(part[:, kept], weights) - found.value) > _ROUNDING:
        return found
    return dataclasses.replace(found, rows=found.rows[kept], weights=weights)


def thin_design(
    objective: Objective,
    sensitivities: Array,
    found: WeightSolution,
    loss: float,
    *,
    keep_bound: bool,
    heaviest: float = 1.0,
) -> WeightSolution:
    """Drop points up to the weight `heaviest`, while that costs at most `loss` of efficiency in all.

    The rows of `found` refer to `sensitivities` (scenarios, n, outputs, parameters). A design's own
    bound on its efficiency suffers far more than the efficiency does. With `keep_bound`, that is
    limited too. Where the design's own gradient is no good certificate, the earlier one is kept.
    """
    original = found
    support = sensitivities[:, found.rows]
    found = drop_redundant_points(objective, sensitivities, found)
    if len(found.rows) > _MAX_ELIMINATION_POINTS:
        return found
    least_value = found.value - loss
    light_rows = found.rows[np.argsort(found.weights)][: (found.weights <= heaviest).sum()]
    for row in light_rows:
        others = found.rows != row
        if others.all() or not others.any():  # The point has gone already, or it is the last.
            continue
        rows = found.rows[others]
        part = sensitivities[:, rows]
        # The equivalence theorem often shows at once that the others cannot make up for it.
        shares = found.weights[others] / found.weights[others].sum()
        certificate = objective.certificate(part, shares)
        is_singular = objective.value(part, shares) < least_value - 3
        if is_singular or certificate.upper_bound(certificate.variance(part).max()) < least_value:
            continue
        try:
            trial = optimise_weights(objective, part, min(loss / 10, 1e-6), solver="newton")
        except ModelError:  # Rounding errors have hidden that they are singular.
            continue
        spoils_bound = (
            keep_bound
            and objective.is_regular
            and trial.certificate.variance(support).max() > 1 + _BOUND_LOSS * loss
        )
        if trial.value >= least_value and not spoils_bound:
            found = dataclasses.replace(trial, rows=rows[trial.rows])
    if objective.is_regular:
        return found
    return dataclasses.replace(found, certificate=original.certificate)
