"""A: minimise tr M⁻¹, the sum of the scaled parameters' variances.

φ(ξ, x) = tr M⁻¹ − tr(M⁻² μ(x))
"""

from procdoe.criteria.criterion import Criterion


class ACriterion(Criterion):
    _order = 1.0

    def __str__(self) -> str:
        return "A"
