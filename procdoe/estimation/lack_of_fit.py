"""Does the model explain the data?"""

import numpy as np
from scipy.special import chdtrc, fdtrc

from procdoe.core.checks import Array
from procdoe.estimation.fit import LackOfFit
from procdoe.estimation.residuals import Weighting


def lack_of_fit(
    weighting: Weighting, predicted: Array, freedom: int, noise_is_stated: bool
) -> LackOfFit | None:
    """χ² against stated noise. Otherwise F against the scatter of replicates, if there are any."""
    observations = weighting.observations
    residuals = weighting.whiten((observations.measured - predicted)[:, :, None])[:, 0]
    total = float(residuals @ residuals)
    if noise_is_stated:
        return (
            LackOfFit("chi-squared", total, float(chdtrc(freedom, total))) if freedom > 0 else None
        )
    conditions = (
        observations.point_of[:, None] * len(observations.model.outputs) + observations.cells
    )
    _, group, sizes = np.unique(
        conditions[observations.present], return_inverse=True, return_counts=True
    )
    scatter = residuals - (np.bincount(group, residuals) / sizes)[group]
    pure_error, repeats = float(scatter @ scatter), len(residuals) - len(sizes)
    if not 0 < repeats < freedom or pure_error <= 1e-20 * total or not total:
        return None
    ratio = max(total - pure_error, 0) / (freedom - repeats) / (pure_error / repeats)
    return LackOfFit("F", ratio, float(fdtrc(freedom - repeats, repeats, ratio)))
