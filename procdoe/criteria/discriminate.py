"""Buzzi-Ferraris's criterion for one more run: Δᵀ (2Σ + Vᵢ + Vⱼ)⁻¹ Δ, averaged over pairs of models.

Its root stands in for the sensitivity of a single parameter, whose D-optimal design is the best run.
"""

import math

from procdoe.criteria.criterion import Criterion


class DiscriminateCriterion(Criterion):
    _order = 0.0

    def __str__(self) -> str:
        return "discriminate"

    def _reported(self, value: float, quantities: int) -> float:
        return math.exp(value)
