"""The figure of how a plant's targets get more precise with the budget."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from procdoe.planning.result import Result
from procdoe.report.canvas import DASHES, MAX_PANELS, add_legend, escape, make_panels


def draw_precision_by_budget(result: Result) -> Figure:
    """Draw each target's half-width over its tolerance, or else the expected loss, against the budget."""
    assert result.design.runs is not None
    figure, (axes,) = make_panels(1, size=(6.5, 3.8))
    per_cost = result.evidence.per_cost
    spent = result.total_cost if per_cost else result.design.runs.sum()
    widest = sorted(
        result.targets.items(), key=lambda pair: -pair[1].after / (pair[1].tolerance or 1)
    )
    for index, (name, target) in enumerate(widest[:MAX_PANELS]):
        size = target.tolerance or 1
        figures = [width / size for width in target.curve]
        axes.plot(result.budgets, figures, DASHES[index % 4], color=f"C{index}", label=escape(name))
        if spent:
            axes.plot(spent, target.after / size, "o", color=f"C{index}")
    label = escape(f"expected loss [{target.unit}]" if target.unit else "expected loss")
    if target.tolerance:
        label = "95 % half-width / tolerance"
        axes.axhline(1, color="0.5", linewidth=0.8, label="tolerance")
    axes.set(xscale="log", xlabel="total cost" if per_cost else "runs", ylabel=label)
    axes.set_xticks(result.budgets, [f"{budget:,.6g}" for budget in result.budgets])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(0)
    add_legend(figure, 4)
    return figure
