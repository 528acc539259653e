"""D: maximise det M, which shrinks the volume of the parameters' confidence region.

φ(ξ, x) = p − tr(M⁻¹ μ(x))
"""

import math

from procdoe.criteria.criterion import Criterion


class DCriterion(Criterion):
    _order = 0.0

    def __str__(self) -> str:
        return "D"

    def _reported(self, value: float, quantities: int) -> float:
        """log₁₀ det C⁻¹."""
        return quantities * value / math.log(10)
