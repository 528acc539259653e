"""A plant's target in a Result, and its wording as sentences and tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from procdoe.core.errors import join_names
from procdoe.core.stored import FloatOrInf

_NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class Target:
    """How precisely one of a plant's quantities is known. For `ExpectedLoss`, the figures are losses.

    Attributes
    ----------
    unit : str
        The unit of all its figures.
    value, tolerance : float or None
        Its predicted value, and the half-width that was asked for. A loss has neither.
    now, after : float
        The half-width of its 95 % interval before the planned runs and after them. It is infinite
        where the quantity is not determined.
    shares : mapping of str to float
        Each parameter's share in its variance after the plan, the largest first.
    curve : tuple of float
        Its half-width after the best weights for each of the result's `budgets`.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> goal = doe.Predictions(model, at=[[1.0]], tolerances={"y": 0.1})
    >>> target = doe.optimize(doe.Problem(model, goal), runs="enough").targets["y"]
    >>> target.value, target.now, round(target.after, 3)
    (3.0, inf, 0.098)
    """

    unit: str
    value: float | None
    tolerance: float | None
    now: FloatOrInf
    after: FloatOrInf
    shares: Mapping[str, float]
    curve: tuple[FloatOrInf, ...]


def summarise_targets(targets: Mapping[str, Target]) -> str:
    """Say in one sentence whether the plan meets the tolerances, or what loss it leaves."""
    first = next(iter(targets.values()))
    if first.tolerance is None:
        return (
            f"The uncertainty is then expected to cost {first.after:.3g} {first.unit}".strip() + "."
        )
    missed = [name for name, item in targets.items() if item.after > (item.tolerance or 0)]
    if missed:
        return f"That does NOT meet the tolerance of {join_names(missed, 6)}."
    return "That meets every tolerance."


def describe_shares(shares: Mapping[str, float]) -> str:
    """List the parameters that have a notable share, as in "E 60 %, k 35 %"."""
    notable = [name for name, share in shares.items() if share >= _NOTABLE_SHARE]
    return ", ".join(f"{name} {100 * shares[name]:.0f} %" for name in notable)


def tabulate_targets(
    targets: Mapping[str, Target], after: str
) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of targets. `after` heads the plan's figures."""
    return ["target", "value", "tolerance", "now", after, "mostly due to"], [
        [
            _format_heading(name, item),
            "" if item.value is None else f"{item.value:.6g}",
            *(_format_figure(item, figure) for figure in (item.tolerance, item.now, item.after)),
            describe_shares(item.shares),
        ]
        for name, item in targets.items()
    ]


def tabulate_curves(
    targets: Mapping[str, Target], budgets: Sequence[float], effort: str
) -> tuple[list[str], list[list[str]]]:
    """Return the table of precision against budget. `effort` says what a budget is."""
    return [effort, *(f"{budget:,.6g}" for budget in budgets)], [
        [_format_heading(name, item), *(_format_figure(item, figure) for figure in item.curve)]
        for name, item in targets.items()
    ]


def _format_heading(name: str, item: Target) -> str:
    return f"{name} [{item.unit}]" if item.unit else name


def _format_figure(item: Target, figure: float | None) -> str:
    if figure is None:
        return ""
    sign = "" if item.tolerance is None else "± "
    return f"{sign}{figure:.3g}" if math.isfinite(figure) else "unknown"
