"""What follows from the vapour pressures of several components alone."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from flowsheets.thermo import Component

# The search for an ideal bubble point starts at this temperature in K, or at this share of the upper
# end of a vapour pressure's range if that is lower. Beyond its range, a correlation may turn back.
_START_TEMPERATURE = 350
_START_SHARE = 0.8
_TRACE = 1e-9  # Up to this mole fraction, a component's vapour pressure does not matter.


def estimate_bubble_point(components: Sequence[Component], x: Any, pressure: Any) -> Any:
    """Return an expression for the temperature, in K, at which Σ xᵢ P°ᵢ(T) is `pressure`, in Pa.

    It is the result of three Newton steps in 1/T, in which ln P° is nearly straight.
    """
    inverse = ca.SX.sym("inverse")
    total = sum(
        share * c.vapour_pressure(1 / inverse) for share, c in zip(x, components, strict=True)
    )
    excess = ca.log(total / pressure)
    improved = inverse - excess / ca.gradient(excess, inverse)
    highest = min(item.vapour_pressure.temperatures[1] for item in components)
    estimate = ca.SX(1 / min(_START_TEMPERATURE, _START_SHARE * highest))
    for _ in range(3):
        estimate = ca.substitute(improved, inverse, estimate)
    return 1 / estimate


def review_vapour_pressures(
    components: Sequence[Component], x: Any, temperatures: Any
) -> list[str]:
    """Return a note for each vapour pressure that is used outside its range.

    The liquids x have the shape (components, points), and their `temperatures` are in K.
    """
    notes = []
    for item, shares in zip(components, x, strict=True):
        low, high = item.vapour_pressure.temperatures
        present = temperatures[shares > _TRACE]
        outside = present[(present < low) | (present > high)]
        if len(outside):
            worst = outside[np.maximum(low - outside, outside - high).argmax()]
            notes.append(
                f"The vapour pressure of {item.name} holds from {low:g} K to {high:g} K. "
                f"{len(outside)} of the points lie outside that range, as far as {worst:.1f} K, so the "
                "model may be wrong there."
            )
    return notes
