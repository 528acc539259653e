"""The standard deviations of those readings of a fit whose outputs state a formula."""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.tracing import NamedValues
from procdoe.core.variables import get_names
from procdoe.estimation.observations import Observations
from procdoe.noise.planned import group_by_formula


class ReadingFormulas:
    """Evaluates the formulas of the sigmas. A reading with a sigma of its own has no formula.

    Attributes
    ----------
    applies, varies : arrays of shape (readings,)
        Masks of the readings that have a formula, and of those whose sigma changes with θ.
    is_used : array of shape (free parameters,)
        A mask of the parameters that the formulas use.
    """

    def __init__(self, observations: Observations) -> None:
        readings = observations.readings
        outputs = observations.layout.outputs
        self._is_log = readings.is_log
        self._free = [item.name for item in observations.declared if not item.fixed]
        self._values = {item.name: item.value for item in observations.declared}
        self._relative = np.array([item.relative_sigma or 0.0 for item in outputs])[readings.column]
        self.applies = np.zeros(len(readings.value), dtype=bool)
        self.varies = self.applies.copy()
        self.is_used = np.zeros(len(self._free), dtype=bool)
        self._groups = []
        for formula, alike in group_by_formula(outputs):
            rows = np.flatnonzero(np.isin(readings.column, alike) & np.isnan(readings.sigma))
            settings = observations.data.points[readings.row[rows]].T[:, :, None]
            x = NamedValues("input", get_names(observations.layout.inputs), settings)
            self._groups.append((formula, rows, x))
            is_used = np.isin(self._free, formula.parameters) & bool(len(rows))
            self.is_used |= is_used
            self.applies[rows] = True
            self.varies[rows] = formula.uses_prediction | is_used.any() | (self._relative[rows] > 0)

    @np.errstate(all="ignore")
    def evaluate(self, thetas: Array, table: Array) -> tuple[Array, Array]:
        """Return σ (readings, thetas) and ∂ ln σ/∂θ (readings, thetas, p), for a table [J, y].

        They are 1 and 0 for the readings without a formula.
        """
        sigmas = np.ones(table.shape[:2])
        slopes = np.zeros(table[:, :, :-1].shape)
        p = self._values | dict(zip(self._free, thetas.T, strict=True))
        for formula, rows, x in self._groups:
            is_log = self._is_log[rows, None]
            y = np.where(is_log, np.exp(table[rows, :, -1]), table[rows, :, -1])
            jacobians = table[rows, :, :-1] * np.where(is_log, y, 1)[:, :, None]
            own, by_y, *by_parameters = formula.evaluate(y, x, p)
            relative = self._relative[rows, None]
            sigmas[rows] = np.hypot(own, relative * y)
            # These are the derivatives of σ²/2. A root has none at a prediction that stays 0.
            halves = jacobians * (own * by_y + relative**2 * y)[:, :, None]
            halves[jacobians == 0] = 0
            for name, derivatives in zip(formula.parameters, by_parameters, strict=True):
                if name in self._free:
                    halves[:, :, self._free.index(name)] += own * derivatives
            slopes[rows] = halves / sigmas[rows, :, None] ** 2
        return sigmas, slopes
