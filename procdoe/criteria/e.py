"""E: maximise λmin(M), which shortens the longest axis of the confidence region.

φ(ξ, x) = λmin − tr(E μ(x)), where E mixes the eigenvectors of λmin. Where λmin is repeated, the
mixture comes from the dual of the weight problem.
"""

import math

from procdoe.criteria.criterion import Criterion


class ECriterion(Criterion):
    _order = math.inf

    def __str__(self) -> str:
        return "E"

    def _reported(self, value: float, quantities: int) -> float:
        """λmin."""
        return math.exp(value)
