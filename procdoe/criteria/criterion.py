"""The interface of a design criterion.

Every criterion measures the covariance C = Kᵀ M⁻¹ K of some quantities of interest by a power mean
of its eigenvalues, as Kiefer's Φ criteria do (Kiefer 1974). M is the design's information matrix,
and each column of K is the gradient of one quantity by the scaled parameters. So a criterion states
only K and the order of the mean, and `Objective` does all the computing.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array


@dataclass(frozen=True)
class TargetContext:
    """All that a criterion's K may depend on, in one parameter scenario."""

    # The free parameters' names, values and scales.
    names: Sequence[str]
    values: Array
    scales: Array
    # Returns the scaled sensitivities (n, outputs, parameters) at the given points, or for None at
    # points all over the design space.
    sensitivities: Callable[[Array | None], Array]
    constants: Mapping[str, float]  # The fixed parameters' values.


class Criterion:
    """The base class of criteria. A subclass sets `name` and `order`, and may override the methods."""

    name: str  # As the command line takes it.
    order: (
        float  # 0 for the determinant of C, 1 for its trace, infinity for its largest eigenvalue.
    )

    # Whether only the largest entry on the diagonal of C counts, in place of its trace.
    takes_largest = False
    labels: Sequence[str] = ()  # What messages call the columns of K, unless they are parameters.

    def __str__(self) -> str:
        return self.name

    def targets(self, setting: TargetContext) -> Array:
        """Return K, with shape (parameters, quantities). By default, each parameter is a quantity."""
        return np.eye(len(setting.names))

    def to_criterion_value(self, value: float, quantities: int) -> float:
        """Convert the objective's `value`, log Φ, to the figure that users know. By default that is Φ.

        `quantities` is the number of columns of K.
        """
        return math.exp(value)
