"""The factor cⁿ of a rate law, in a form that stays smooth where the species runs out.

Below the first order, a reactant is used up in a finite time, and cⁿ has a jump or an infinite slope
there. So below a threshold ε, the factor turns into one of the first order:

    cⁿ ≈ mⁿ · θ (1 + θ) / 2,    with m = √(c² + ε²) and θ = c / m.

Above the threshold, its relative error is of the size (ε/c)². It vanishes far below 0, so two
reactants that a solver has both taken below 0 do not go on reacting. All steps share a species' ε. So
steps of order 0 divide a scarce supply in the ratio of their rate constants.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca

from flowsheets.reactors.names import Values

_THRESHOLD = 1e-9  # ε as a share of the species' own scale.
_LEAST = 1e-40  # It stands in for a scale or a threshold of 0.


class PowerLaw(NamedTuple):
    """One direction of a step, with the rate `constant` · Π cᵢ^nᵢ."""

    constant: Any
    orders: Values  # nᵢ by species
    changes: Mapping[str, float]  # The net stoichiometric coefficients.

    def compute_rate(self, c: Values, thresholds: Values) -> Any:
        """Return the rate at the concentrations `c`, with the species' `thresholds` ε."""
        rate = self.constant
        for name, order in self.orders.items():
            is_consumed = self.changes.get(name, 0) < 0
            rate = rate * _raise_to_order(c[name], order, thresholds.get(name, 0), is_consumed)
        return rate

    def estimate_extent(self, scales: Values, duration: Any) -> Any:
        """Return how far the step would go in `duration`, if each species stayed at its scale."""
        return duration * self.compute_rate(scales, {})


def estimate_scales(laws: Sequence[PowerLaw], supplies: Values, duration: Any) -> dict[str, Any]:
    """Return about the highest concentration that each species could reach from the `supplies`.

    A product can reach the scale of the scarcest reactant. The passes over the steps go on as long as
    a supply reaches a further species.
    """
    scales = {name: supplies.get(name, 0) + _LEAST for law in laws for name in law.changes}
    origins = {name: {name} & supplies.keys() for name in scales}
    is_spreading = True
    while is_spreading:
        is_spreading = False
        for index, law in enumerate(laws):
            consumed = [name for name, change in law.changes.items() if change < 0]
            limits = [scales[name] for name in consumed] or [law.estimate_extent(scales, duration)]
            sources = set().union(*(origins[name] for name in consumed or law.changes))
            sources |= set() if consumed else {str(index)}
            for name in (name for name, change in law.changes.items() if change > 0):
                scales[name] = ca.fmax(scales[name], functools.reduce(ca.fmin, limits))
                is_spreading |= not sources <= origins[name]
                origins[name] |= sources
    return scales


def find_thresholds(laws: Sequence[PowerLaw], scales: Values, duration: Any) -> dict[str, Any]:
    """Return ε for each species that is consumed at an order that may be below 1.

    It is a share of the species' scale, or of what those steps can consume in `duration` if that is less.
    """
    demands: dict[str, Any] = {}
    for law in laws:
        for name, order in law.orders.items():
            if law.changes.get(name, 0) < 0 and not (isinstance(order, int | float) and order >= 1):
                demands[name] = demands.get(name, 0) + law.estimate_extent(scales, duration)
    return {
        name: _THRESHOLD * scales[name] * demand / (scales[name] + demand)
        for name, demand in demands.items()
    }


def _raise_to_order(c: Any, order: Any, threshold: Any, is_consumed: bool) -> Any:
    """Return the factor cⁿ. It vanishes with c if the order is positive or the species is consumed."""
    if isinstance(order, int | float) and float(order).is_integer() and order >= int(is_consumed):
        return c ** int(order)
    size = ca.sqrt(c**2 + ((order < 1) * threshold + _LEAST) ** 2)
    share = c / size
    return size**order * ca.if_else(is_consumed or order > 0, share * (1 + share) / 2, 1)
