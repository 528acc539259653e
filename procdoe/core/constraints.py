"""Limits on what an experiment may be."""

import math
from dataclasses import KW_ONLY, dataclass

from procdoe.core import checks
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.variables import ordered_bounds


@dataclass(frozen=True)
class Constraint:
    """Keeps a quantity between `lower` and `upper`, or at `equals`.

    `quantity` is a function of the inputs, which gets CasADi symbols by name, or the name of a
    predicted output or state. On a dynamic model, a name is limited at all times.

    >>> mixture = Constraint(lambda x: x["a"] + x["b"] + x["c"], equals=1)
    >>> not_too_hot = Constraint("T", upper=90)
    """

    quantity: SymbolicFunction | str
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    equals: float | None = None

    def __post_init__(self) -> None:
        predicted = isinstance(self.quantity, str)
        what = f"the constraint on {self.quantity!r}" if predicted else "a constraint"
        lower, upper = ordered_bounds(self.lower, self.upper, what)
        bounded = math.isfinite(lower) or math.isfinite(upper)
        if bounded == (self.equals is not None):
            raise InputError(f"Give {what} either `lower` and/or `upper`, or `equals`.")
        if predicted and (self.equals is not None or lower == upper):
            raise InputError(
                f"A prediction cannot be held exactly: give {what} a band with `lower` and `upper`."
            )
        checks.assign(self, lower=lower, upper=upper)
        if self.equals is not None:
            checks.assign(self, equals=checks.number(self.equals, f"`equals` of {what}"))
