"""A dynamic model's controls and predicted trajectories."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from procdoe.core.design import Design
from procdoe.core.variables import names
from procdoe.models.dynamic.model import DynamicModel
from procdoe.models.dynamic.variables import Control, control_edges, expand
from procdoe.report.canvas import MOST_PANELS, axis_label, panels

_MOST_EXPERIMENTS = 10
_DASHES = ("-", "--", "-.", ":")


def controls_figure(model: DynamicModel, design: Design) -> Figure:
    controls = model._controls()[:MOST_PANELS]
    figure, axes = panels(len(controls), size=(3.6, 2.8))
    for panel, control in zip(axes, controls, strict=True):
        draw_control(panel, model, control, design)
    _legend(figure, axes[0])
    return figure


def draw_control(axes: Any, model: DynamicModel, control: Control, design: Design) -> None:
    horizon = model._time.upper
    edges = control_edges(control, horizon)
    columns = [names(design.inputs).index(part.name) for part in expand(control, horizon)]
    for row, style in _experiments(design):
        values = design.points[row, columns]
        if control.shape == "constant":
            axes.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", **style)
        else:
            axes.plot(edges, values, **style)
    margin = 0.06 * ((control.upper - control.lower) or 1)
    axes.set(xlabel=axis_label(model._time), ylabel=axis_label(control))
    axes.set_ylim(control.lower - margin, control.upper + margin)


def trajectories_figure(model: DynamicModel, design: Design) -> Figure:
    signals = model._signals[:MOST_PANELS]
    figure, axes = panels(len(signals), size=(3.6, 2.8))
    for row, style in _experiments(design):
        point = design.points[[row]]
        sampled = model._kernel.times
        sampled = point[0, len(model._settings()) :] if sampled is None else sampled
        times = np.union1d(np.linspace(0, model._time.upper, 161), sampled)
        curves, marks = (
            model.trajectories(point, times.tolist()),
            np.searchsorted(times, sampled).tolist(),
        )
        for panel, signal in zip(axes, signals, strict=True):
            panel.plot(
                times, curves[signal.name][0], marker="o", markersize=5, markevery=marks, **style
            )
            panel.set(xlabel=axis_label(model._time), ylabel=axis_label(signal))
    _legend(figure, axes[0])
    return figure


def _experiments(design: Design) -> Iterator[tuple[int, dict[str, Any]]]:
    """The heaviest rows, with lines that stay apart where they coincide or are printed in grey."""
    rows = np.sort(np.argsort(-design.weights, kind="stable")[:_MOST_EXPERIMENTS])
    for index, row in enumerate(rows):
        style = {
            "color": f"C{index}",
            "linestyle": _DASHES[index % 4],
            "label": f"experiment {row + 1}",
        }
        yield int(row), style


def _legend(figure: Figure, axes: Any) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        fontsize=9,
    )
