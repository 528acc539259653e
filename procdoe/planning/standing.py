"""How a plan stands up to wrong parameter values: its records in a Result, and their wording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from procdoe.core.errors import join_names

CHANGE = 0.1  # Of a parameter, by which the shift of a limit is stated.
POOR = 0.5  # A plan whose worst tenth is less efficient than this is not robust.


@dataclass(frozen=True)
class Margin:
    """How close a plan comes to one side of a limit on a prediction.

    Attributes
    ----------
    quantity, unit : str
        The output or the state that is limited. A state's unit is empty. For a model's own
        inequality, it is the slack, which must be at least 0.
    bound : float
        The limit.
    is_upper : bool
        Whether that is an upper limit.
    run : str
        The settings of the experiment that comes nearest to breaking it.
    predicted, margin : float
        That experiment's prediction at the present values, and its distance from the limit.
    back_off : float
        The part of the margin that the uncertainty, or the corners of ranges, call for.
    shifts : mapping of str to float
        For the parameters that no data or prior cover: how far a change of 10 % in each could move
        the prediction towards the limit, the largest first. It is empty if none would break the limit.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] * x["x"]},
    ...     [doe.Input("x", 0, 10)],
    ...     [doe.Parameter("a", 1)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> problem = doe.Problem(model, constraints=[doe.Constraint("y", upper=5)])
    >>> (limit,) = doe.optimize(problem).limits
    >>> round(limit.predicted, 3), round(limit.shifts["a"], 3)
    (5.0, 0.5)
    """

    quantity: str
    unit: str
    bound: float
    is_upper: bool
    run: str
    predicted: float
    margin: float
    back_off: float
    shifts: Mapping[str, float]


@dataclass(frozen=True)
class Robustness:
    """A plan's efficiency if the parameters have other plausible values.

    Attributes
    ----------
    median, worst_tenth : float
        Of its efficiency against the best design found for those values.
    basis : str
        Where the values come from: the fit, the prior, the scenarios, or a stated spread.
    protection_cost : float
        The share of its efficiency at the present values that the plan gave up to be so robust.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] * x["x"]},
    ...     [doe.Input("x", 0, 10)],
    ...     [doe.Parameter("a", 1)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> round(doe.optimize(model, runs=2).robustness.worst_tenth, 3)
    1.0
    """

    median: float
    worst_tenth: float
    basis: str
    protection_cost: float = 0.0


def summarise_robustness(robustness: Robustness) -> list[str]:
    """Say how efficient the plan stays, and what its protection costs."""
    sentences = [
        f"Under {robustness.basis}, its efficiency is about {100 * robustness.median:.0f} % in the "
        f"median, and {100 * robustness.worst_tenth:.0f} % in the worst tenth."
    ]
    if robustness.protection_cost >= 0.005:
        sentences.append(
            f"Protecting it against wrong values costs {100 * robustness.protection_cost:.0f} % of "
            "its efficiency at the present ones."
        )
    return sentences


def describe_shifts(margins: Sequence[Margin]) -> list[str]:
    """Return a note for each limit that a small error in a parameter would break."""
    return [
        f"The limit of {item.bound:g} on {item.quantity} holds only if the values are right. A change "
        f"of {100 * CHANGE:g} % would move the prediction by up to "
        + join_names([f"{shift:.3g} for {name}" for name, shift in item.shifts.items()])
        + ". Give a prior or data, and the plan keeps a margin."
        for item in margins
        if item.shifts
    ]


def tabulate_margins(margins: Sequence[Margin]) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of limits."""
    return ["limit", "nearest run", "predicted", "margin", "needed"], [
        [
            f"{item.quantity} {'≤' if item.is_upper else '≥'} {item.bound:g} {item.unit}".strip(),
            item.run,
            f"{item.predicted:.5g}",
            f"{round(item.margin / (abs(item.bound) or 1), 6) * (abs(item.bound) or 1):.3g}",
            f"{item.back_off:.3g}",
        ]
        for item in margins
    ]
