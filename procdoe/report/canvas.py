"""What all figures share: colours, labels, legends and the layout of panels.

The figures never touch pyplot, so they need no display.
"""

import io
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from procdoe.core.design import Design
from procdoe.core.variables import Variable, get_level_names

ACCENT = "#c8451f"  # Red, for what the reader should see first, such as the planned experiments.
INK = "#1f3a5f"  # Dark blue, for all else.
MAX_PANELS = 12  # A figure with a panel for each output, control or parameter shows no more.
MAX_LARGE_MARKERS = 40  # More samples on one curve get small markers, which do not hide it.
# These keep series apart where they coincide, or are printed in grey.
MARKERS = "os^Dv<>P"
DASHES: Any = ("-", "--", "-.", ":")


class NotebookFigure(Figure):
    """A figure that shows by itself in a notebook, although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        return render_png(self)


def render_png(figure: Figure) -> bytes:
    """Return a figure as the bytes of a PNG file."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    return content.getvalue()


def escape(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def format_label(variable: Variable, prefix: str = "") -> str:
    """Return the label of a variable's axis: its name, or the end of a long one, and its unit."""
    name = variable.name if len(variable.name) <= 40 else f"…{variable.name[-39:]}"
    return escape(f"{prefix}{name} [{variable.unit}]" if variable.unit else prefix + name)


def label_levels(axis: Any, variable: Variable) -> None:
    """Put the names of an input's levels on its axis, if they have names."""
    if named := get_level_names(variable):
        axis.set_ticks(list(named), map(escape, named.values()))


def make_panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.2, 2.6)
) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` panels in rows, and their axes.

    `size` is the width and height of one panel in inches. Few panels are drawn larger.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = max(size[0] * columns, 5.5 if count == 1 else 8.0)
    figure = NotebookFigure(figsize=(width, max(size[1] * rows, 3.4)), layout="constrained")
    return figure, [add_panel(figure, rows, columns, index) for index in range(count)]


def add_panel(figure: Figure, rows: int, columns: int, index: int) -> Any:
    """Add axes in the report's style to a grid, whose places count from 0 along the rows."""
    axes = figure.add_subplot(rows, columns, index + 1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(useOffset=False)
    return axes


def add_legend(figure: Figure, columns: int, entries: Any = None, **style: Any) -> None:
    """Put a legend above the panels. `entries` are handles and labels, by default the first panel's."""
    figure.legend(
        *(entries or figure.axes[0].get_legend_handles_labels()),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        **{"fontsize": 9} | style,
    )


def use_integer_ticks(axes: Any, intervals: int, min_ticks: int = 1) -> None:
    """Divide the x axis at whole numbers, into so many `intervals` at most."""
    axes.xaxis.set_major_locator(MaxNLocator(intervals, integer=True, min_n_ticks=min_ticks))


def select_heaviest(design: Design, count: int) -> Any:
    """Return the rows of the `count` experiments with the largest weights, in the design's order."""
    return np.sort(np.argsort(-design.weights, kind="stable")[:count])
