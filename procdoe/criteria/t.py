"""T: maximise the least Σ w Δᵀ Σ⁻¹ Δ that any rival can reach against the true model.

With the rival linearised, its misfit is the information on c in the model c·Δ + J·δ. So T is the c
criterion for the last column of the sensitivities [J, Δ].
"""

import math

import numpy as np

from procdoe.core.checks import Array
from procdoe.criteria.criterion import Criterion, Setting


class TCriterion(Criterion):
    _order = 1.0

    def __str__(self) -> str:
        return "T"

    def _targets(self, setting: Setting) -> Array:
        return np.eye(len(setting.names))[:, -1:]

    def _reported(self, value: float, quantities: int) -> float:
        return math.exp(value)
