"""Constraints on the inputs of an experiment, and on what the model predicts for it."""

import math
from dataclasses import KW_ONLY, dataclass

from procdoe.core import checks
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.variables import clean_bounds

DEFAULT_PROBABILITY = 0.95


@dataclass(frozen=True)
class Constraint:
    """Keeps a quantity of every experiment between `lower` and `upper`, or at `equals`.

    Parameters
    ----------
    quantity : callable or str
        A function `(x)` of the inputs, which gets CasADi symbols by name. Or the name of a
        predicted output, unknown or state, which is then limited at the current parameter values,
        or in every scenario. On a dynamic model, a name is limited at all times.
    lower, upper : float, optional
        The limits. Give one of them, both, or `equals`.
    equals : float, optional
        The value that a function of the inputs must have. A prediction cannot be held exactly.
    probability : float, default 0.95
        How likely each run is to keep a limit on a prediction, given the uncertainty from data or a
        prior, and any declared errors in inputs and run effects. With 0.5, no margin is kept.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> not_too_early = doe.Constraint(lambda x: x["t"], lower=2)
    >>> not_too_high = doe.Constraint("y", upper=17)
    >>> problem = doe.Problem(model, constraints=[not_too_early, not_too_high])
    >>> doe.optimize(problem).design.points.round(3).tolist()
    [[2.0], [8.0]]

    The shares of a mixture add up to 1:

    >>> mixture = doe.Constraint(lambda x: x["a"] + x["b"] + x["c"], equals=1)
    """

    quantity: SymbolicFunction | str
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    equals: float | None = None
    probability: float = DEFAULT_PROBABILITY

    def __post_init__(self) -> None:
        is_predicted = isinstance(self.quantity, str)
        what = f"the constraint on {self.quantity!r}" if is_predicted else "a constraint"
        lower, upper = clean_bounds(self, what)
        is_bounded = math.isfinite(lower) or math.isfinite(upper)
        if is_bounded == (self.equals is not None):
            raise InputError(f"Give {what} either `lower` and/or `upper`, or `equals`.")
        if is_predicted and (self.equals is not None or lower == upper):
            raise InputError(
                f"A prediction cannot be held exactly: give {what} a band with `lower` and `upper`."
            )
        probability = checks.require_number(self.probability, f"The probability of {what}")
        if not 0.5 <= probability < 1:
            raise InputError(
                f"The probability of {what} must be at least 0.5 and below 1, like 0.95, "
                f"but is {probability:g}."
            )
        checks.assign(self, probability=probability)
        if self.equals is not None:
            checks.assign(self, equals=checks.require_number(self.equals, f"`equals` of {what}"))
