"""The precision of the parameters that a design's runs are expected to give.

With nᵢ runs at the point xᵢ, the Fisher information is M = Σ nᵢ S(xᵢ)ᵀS(xᵢ) + RᵀR. Here S is the
Jacobian of the outputs by the scaled parameters, in units of the noise, and RᵀR is what was known
before. The linearised covariance is M⁻¹. It comes from a singular value decomposition of the stacked
rows √nᵢ S(xᵢ) and R, which also shows the parameters that a singular design leaves undetermined.
Nuisance parameters, such as the effect of a lot, are part of M, and are marginalised at the end.
"""

import math
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import expand_covariance
from procdoe.criteria.whitening import ScaledSvd, compute_triangular_root
from procdoe.evaluation.pool import Pool
from procdoe.planning.planner import Planner


@dataclass(frozen=True, eq=False)
class Precision:
    """A design's predicted precision. With scenarios, both figures are means over them."""

    log10_det: float  # Of the information for each run, earlier knowledge included.
    covariance: Array  # In the parameters' own units, with zeros for the fixed ones.
    svds: list[ScaledSvd]  # One for each scenario.
    root: Array  # R, such that RᵀR is the information on the free parameters, in their own units.
    runs: float  # The number of the new ones.


def predict_precision(planner: Planner, support: Pool, runs: Array) -> Precision:
    """Return the precision after `runs` (n,) at the points of `support`. Runs may be fractions."""
    evaluator = planner.evaluator
    model = planner.study.model
    # The stored sensitivities may be for each unit of cost, which the costs undo.
    rows = support.sensitivities * np.sqrt(runs * evaluator.costs(support.points))[:, None, None]
    rows *= ~planner.task.inert[:, None, None]
    size = len(evaluator.scales)
    count = len(model.parameters)
    tables = [
        np.vstack([planned.reshape(-1, size), known])
        for planned, known in zip(rows, planner.known_roots, strict=True)
    ]
    svds = [ScaledSvd.of(table, model.backend.precision) for table in tables]
    shares = planner.task.probabilities
    covariance = sum(share * svd.covariance() for share, svd in zip(shares, svds, strict=True))
    log10_det = shares @ [svd.log10_det() for svd in svds] - count * math.log10(runs.sum() or 1)
    if size > count:
        log10_det -= shares @ [ScaledSvd.of(table[:, count:], 0).log10_det() for table in tables]
    covariance = (covariance * np.outer(evaluator.scales, evaluator.scales))[:count, :count]
    # With the nuisance parameters first, the last block of the triangle is what the others keep.
    stacked = np.vstack([*map(np.multiply, np.sqrt(shares), tables), np.zeros((size, size))])
    root = compute_triangular_root(np.roll(stacked / evaluator.scales, size - count, axis=1))
    covariance = expand_covariance(covariance, model.declared)
    return Precision(float(log10_det), covariance, svds, root[-count:, -count:], float(runs.sum()))
