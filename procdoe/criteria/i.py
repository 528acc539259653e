"""I: minimise the mean variance of the predictions, tr(M⁻¹ W), with W the mean of μ over a region.

Each output's variance counts in units of its own measurement variance.
"""

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.criteria.criterion import Criterion, Setting
from procdoe.criteria.whitening import triangular_root


class ICriterion(Criterion):
    """Minimises the mean prediction variance at `points`, or over the whole design space."""

    _order = 1.0

    def __init__(self, points: ArrayLike | None = None) -> None:
        self._points = None if points is None else checks.array(points, "The I criterion's points")

    def __str__(self) -> str:
        return "I"

    def _targets(self, setting: Setting) -> Array:
        sensitivities = setting.sensitivities(self._points)
        rows = sensitivities.reshape(-1, len(setting.names)) / np.sqrt(len(sensitivities))
        return triangular_root(rows).T
