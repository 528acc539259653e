"""What a criterion is.

Every criterion measures the covariance C = Kᵀ M⁻¹ K of some quantities of interest, by a power mean
of its eigenvalues. So a criterion states only its matrix K and the order of that mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from procdoe.core.checks import Array


@dataclass(frozen=True)
class Setting:
    """What K may depend on, in one parameter scenario."""

    names: Sequence[str]
    values: Array
    scales: Array
    # Scaled sensitivities (n, outputs, parameters) at given points, or all over the design space.
    sensitivities: Callable[[Array | None], Array]
    constants: Mapping[str, float]  # The fixed parameters.


@dataclass(frozen=True)
class Rule:
    """A criterion as the layers above see it. The fields are those of `Criterion`."""

    name: str
    order: float
    targets: Callable[[Setting], Array]
    reported: Callable[[float, int], float]


class Criterion(ABC):
    # 0 for the determinant of C, 1 for its trace, infinity for its largest eigenvalue.
    _order: ClassVar[float]

    @abstractmethod
    def __str__(self) -> str:
        """The name, as the command line takes it."""

    def _targets(self, setting: Setting) -> Array:
        """K, with shape (parameters, quantities), for the scaled parameters."""
        return np.eye(len(setting.names))

    def _reported(self, value: float, quantities: int) -> float:
        """The figure that users know, from the log information `value`: by default tr C."""
        return float(np.exp(-value))

    def _rule(self) -> Rule:
        return Rule(str(self), self._order, self._targets, self._reported)


def rule_of(criterion: Criterion) -> Rule:
    return criterion._rule()  # noqa: SLF001 (The one way into a user's criterion.)
