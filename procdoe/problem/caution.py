"""What a plan's experiments must allow for, beyond the values that the plan is made for."""

from dataclasses import dataclass

from procdoe.core.aliases import Array


@dataclass(frozen=True, eq=False)
class SigmaPoints:
    """Parameter values from which a prediction's quantile at `probability` follows.

    `ends` (2, axes, parameters) holds that quantile of the parameters on each side of `centre`, along
    axes whose errors are independent.
    """

    probability: float
    centre: Array
    ends: Array


@dataclass(frozen=True, eq=False)
class Caution:
    """Restricts the allowed experiments. A result keeps it, so that `verify` searches the same ones."""

    sigma_points: tuple[SigmaPoints, ...] = ()  # For each minimum of the fit, and each probability.
    heeds_corners: bool = False  # Whether limits hold in the corners of the scenarios' ranges.
    avoids_singularities: bool = False
