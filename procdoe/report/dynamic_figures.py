"""Figures of a dynamic model's controls and predicted trajectories, a line for each experiment."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from procdoe.core.design import Design
from procdoe.models.spec import ControlProfile, Timeline
from procdoe.report.canvas import (
    DASHES,
    MAX_LARGE_MARKERS,
    MAX_PANELS,
    add_legend,
    format_label,
    label_levels,
    make_panels,
    select_heaviest,
)

_MAX_EXPERIMENTS = 10  # Only the heaviest are drawn, since matplotlib has ten colours.


def draw_controls(timeline: Timeline, design: Design) -> Figure:
    """Draw each control over time in a panel of its own."""
    profiles = timeline.profiles[:MAX_PANELS]
    figure, axes = make_panels(len(profiles), size=(3.6, 2.8))
    for panel, profile in zip(axes, profiles, strict=True):
        plot_control(panel, timeline, profile, design)
    add_legend(figure, 4)
    return figure


def plot_control(axes: Any, timeline: Timeline, profile: ControlProfile, design: Design) -> None:
    """Plot one control over time on the given axes, within its range."""
    control = profile.control
    for row, style in _style_experiments(design):
        values = design.points[row, profile.columns]
        if profile.stepped:
            axes.plot(profile.edges, np.append(values, values[-1]), drawstyle="steps-post", **style)
        else:
            axes.plot(profile.edges, values, **style)
    margin = 0.06 * ((control.upper - control.lower) or 1)
    axes.set(xlabel=format_label(timeline.time), ylabel=format_label(control))
    label_levels(axes.yaxis, control)
    axes.set_ylim(control.lower - margin, control.upper + margin)


def draw_trajectories(timeline: Timeline, design: Design) -> Figure:
    """Draw each measured quantity's prediction over time, with dots at its sample times."""
    assert timeline.curves is not None
    signals = timeline.signals[:MAX_PANELS]
    figure, axes = make_panels(len(signals), size=(3.6, 2.8))
    for row, style in _style_experiments(design):
        point = design.points[[row]]
        sampled = [own[np.isfinite(own)] for own in map(np.array, timeline.sample_times(point[0]))]
        times = np.union1d(np.linspace(0, timeline.time.upper, 161), np.concatenate(sampled))
        curves = timeline.curves(point, times)
        for panel, signal, own in zip(axes, signals, sampled, strict=False):
            marks = np.searchsorted(times, own).tolist()
            size = 5 if len(marks) <= MAX_LARGE_MARKERS else 1.5
            panel.plot(
                times, curves[signal.name][0], marker="o", markersize=size, markevery=marks, **style
            )
            panel.set(xlabel=format_label(timeline.time), ylabel=format_label(signal))
    add_legend(figure, 4)
    return figure


def _style_experiments(design: Design) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the row of each experiment to draw, with the style and the label of its line."""
    for index, row in enumerate(select_heaviest(design, _MAX_EXPERIMENTS)):
        label = f"experiment {row + 1}"
        yield row, {"color": f"C{index}", "linestyle": DASHES[index % 4], "label": label}
