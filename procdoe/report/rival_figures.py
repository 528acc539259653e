"""Figures of where rival models differ from each other, and from the data."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from procdoe.core.transform import Transform
from procdoe.estimation.comparison import Comparison, ranking
from procdoe.planning.result import Result, Rivalry
from procdoe.planning.rivals.slices import Slices
from procdoe.report.canvas import (
    ACCENT,
    DASHES,
    INK,
    MARKERS,
    MAX_LARGE_MARKERS,
    add_legend,
    escape,
    format_label,
    make_panels,
    use_integer_ticks,
)
from procdoe.report.fit_figures import group_cells, plot_residuals

# A figure shows no more models than there are colours and markers, and so many outputs in a row.
_MAX_MODELS = 8
_MAX_OUTPUTS = 4
_COLOURS = (INK, "#e08a00", "#2e8b57", "#8e5bb5", "#2aa1c0", "#8c564b", "#d6609f", "0.45")


def draw_curves(rivalry: Rivalry, slices: Slices) -> Figure:
    """Draw the models' predictions along lines through the planned experiments.

    There is a row for each line, and a column for each output. A single line gets a second row with the
    differences from the first model, which are often too small to see.
    """
    outputs = slices.outputs[:_MAX_OUTPUTS]
    lines = slices.lines
    rows = [(line, False) for line in lines]
    if len(lines) == 1:
        rows.append((lines[0], True))
    figure, axes = make_panels(len(rows) * len(outputs), len(outputs), (3.5, 2.5))
    places = itertools.product(rows, range(len(outputs)))
    for panel, ((line, is_difference), column) in zip(axes, places, strict=True):
        curves = line.predicted[:_MAX_MODELS, :, column]
        if is_difference:
            curves = curves - curves[0]
        marks = line.marks[column]
        at = np.searchsorted(line.along, marks)
        is_sparse = len(marks) <= MAX_LARGE_MARKERS
        for number, curve in enumerate(curves):
            panel.plot(line.along, curve, DASHES[number % 4], color=_COLOURS[number], linewidth=1.3)
            panel.plot(
                marks,
                curve[at],
                MARKERS[number],
                color=_COLOURS[number],
                markersize=4.5 if is_sparse else 1.5,
                clip_on=False,
            )
        for mark in marks if is_sparse else ():
            panel.axvline(mark, color=ACCENT, linewidth=0.7, zorder=0)
        panel.set(
            xlabel=format_label(slices.axis),
            ylabel=format_label(outputs[column], "difference in " if is_difference else ""),
        )
        if (
            slices.axis.lower > 0
            and Transform.for_bounds(slices.axis.lower, slices.axis.upper).is_log
        ):
            panel.set_xscale("log")
        if len(lines) > 1:
            numbers = ", ".join(map(str, line.experiments + 1))
            panel.set_title(f"experiment {numbers}", fontsize=9, loc="left")
    _add_model_legend(figure, rivalry, with_curves=True)
    return figure


def draw_readings(result: Result, rivalry: Rivalry, *, as_differences: bool) -> Figure:
    """Draw what each model predicts for the planned readings, in a panel for each output.

    With `as_differences`, draw the differences from the first model instead, in σ of one reading.
    """
    shown = rivalry.predictions[:_MAX_MODELS]
    if as_differences:
        shown = (shown - shown[0]) / rivalry.deviations
    groups = group_cells(result.outputs, shown[0])
    figure, axes = make_panels(len(groups), size=(3.6, 2.8) if len(groups) > 1 else (6.5, 3.6))
    for panel, (output, (rows, columns)) in zip(axes, groups, strict=True):
        # The samples of one experiment stand side by side.
        x = 1 + rows + 0.6 * (columns - columns.mean()) / max(np.ptp(columns), 1)
        if as_differences:
            panel.axhline(0, color=INK, linewidth=1.3)
        # Among differences, that line stands for the first model.
        for number in range(1 if as_differences else 0, len(shown)):
            panel.plot(
                x,
                shown[number, rows, columns],
                MARKERS[number],
                color=_COLOURS[number],
                markersize=6,
                alpha=0.8,
            )
        panel.set(xlabel="experiment", xlim=(0.5, shown.shape[1] + 0.5))
        panel.set_ylabel(
            f"{escape(output.name)}: difference [σ]" if as_differences else format_label(output)
        )
        use_integer_ticks(panel, 10)
    _add_model_legend(figure, rivalry, with_curves=False)
    return figure


def draw_residuals(comparison: Comparison) -> Figure:
    """Draw the residuals of the best models over the rows of the data, red for a rejected model.

    Each model that could be fitted has a row of panels, and each column has one scale.
    """
    models = []
    for name, item in ranking(comparison).items():
        if not np.isnan(item.chi_square):
            groups = group_cells(item.outputs, item.residuals)
            groups.sort(key=lambda group: group[0].name)
            models.append((name, item, groups[:_MAX_OUTPUTS]))
    models = models[:_MAX_MODELS]
    columns = max(len(groups) for _, _, groups in models)
    figure, axes = make_panels(len(models) * columns, columns, (3.2, 1.9))
    for row, (name, item, groups) in enumerate(models):
        colour = ACCENT if item.is_rejected else INK
        for column, (output, cells) in enumerate(groups):
            panel = axes[row * columns + column]
            plot_residuals(panel, 1 + cells[0], item.residuals[cells], colour)
            panel.set_title(escape(f"{name[:30]}: {output.name[:20]}"), fontsize=9, loc="left")
            if row == len(models) - 1:
                panel.set_xlabel("row of the data")
            if column == 0:
                panel.set_ylabel("residual [σ]")
            use_integer_ticks(panel, 6)
            if row:
                panel.sharey(axes[column])
    return figure


def _add_model_legend(figure: Figure, rivalry: Rivalry, *, with_curves: bool) -> None:
    """Name each model's marker. `with_curves` adds its line, and the line of a planned reading."""
    labels = [escape(name[:40]) for name in rivalry.values][:_MAX_MODELS]
    handles = [
        Line2D(
            [],
            [],
            color=_COLOURS[k],
            marker=MARKERS[k],
            linestyle=DASHES[k % 4] if with_curves else "",
        )
        for k in range(len(labels))
    ]
    if with_curves:
        handles.append(Line2D([], [], color=ACCENT, linewidth=0.7))
        labels.append("planned")
    add_legend(figure, 4, (handles, labels))
