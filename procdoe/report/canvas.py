"""What all figures share. They never touch pyplot, so they need no display."""

import math
from typing import Any

from matplotlib.figure import Figure

from procdoe.core.variables import Variable, level_names

ACCENT = "#c8451f"
INK = "#1f3a5f"
MOST_PANELS = 12


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def axis_label(variable: Variable, prefix: str = "") -> str:
    name = variable.name if len(variable.name) <= 40 else f"…{variable.name[-39:]}"
    return plain(prefix + name + f" [{variable.unit}]" * bool(variable.unit))


def name_levels(axis: Any, variable: Variable) -> None:
    if named := level_names(variable):
        axis.set_ticks(list(named), [plain(name) for name in named.values()])


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.2, 2.6)
) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes in rows. A single row is drawn wider."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = max(size[0] * columns, 5.5 if count == 1 else 8.0)
    figure = Figure(figsize=(width, max(size[1] * rows, 3.4)), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        tidy(panel)
    return figure, axes


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(useOffset=False)
