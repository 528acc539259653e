"""Convergence, confidence regions, and how a fit meets its data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from procdoe.core.checks import Array
from procdoe.core.variables import Output, Parameter, scales_of
from procdoe.estimation.fit import Fit
from procdoe.planning.result import Result, criterion_label
from procdoe.report.canvas import ACCENT, INK, MOST_PANELS, axis_label, panels, tidy

MOST_ELLIPSE_PARAMETERS = 5
_MOST_MARKERS = 2000


def convergence_figure(result: Result) -> Figure:
    bounded = [
        (s.iteration, s.efficiency_bound) for s in result.history if s.efficiency_bound is not None
    ]
    figure, axes = panels(1 + bool(bounded), size=(4.2, 3.0))
    # A grid method evaluates everything first, so its progress shows by iteration alone.
    by_evaluations = not bounded
    x = [step.evaluations if by_evaluations else step.iteration for step in result.history]
    marker = "o" if len(x) < 80 else ""
    axes[0].plot(
        x, [step.criterion_value for step in result.history], marker=marker, markersize=3, color=INK
    )
    axes[0].set(
        xlabel=f"{'evaluations' if by_evaluations else 'iteration'} [count]",
        ylabel=f"{criterion_label(result)} [–]",
    )
    if bounded:
        iterations, bounds = np.array(bounded).T
        axes[1].semilogy(
            iterations, np.maximum(1 - bounds, 1e-12), marker=marker, markersize=3, color=ACCENT
        )
        axes[1].set(
            xlabel="iteration [count]",
            ylabel="1 − efficiency bound [–]",
            ylim=(3e-13, 1),
            xlim=axes[0].get_xlim(),
        )
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def ellipses_figure(parameters: Sequence[Parameter], covariance: Array) -> Figure | None:
    """95 % regions of pairs, among the least certain parameters. None if none is determined."""
    relative = np.sqrt(covariance.diagonal()) / scales_of(parameters)
    known = np.flatnonzero(np.isfinite(relative) & (relative > 1e-13))
    shown = np.sort(known[np.argsort(-relative[known])[:MOST_ELLIPSE_PARAMETERS]])
    if len(shown) < 2:
        return (
            _interval_figure(parameters[shown[0]], covariance[shown[0], shown[0]])
            if len(shown)
            else None
        )
    count = len(shown) - 1
    figure = Figure(figsize=(max(2.4 * count, 4.6), max(2.0 * count, 3.6)), layout="constrained")
    angles = np.linspace(0, 2 * np.pi, 200)
    radius = np.sqrt(-2 * np.log(0.05))  # The root of χ²'s 95 % point with two degrees of freedom.
    for row, column in zip(*np.tril_indices(count), strict=True):
        pair = shown[[column, row + 1]]
        errors = np.sqrt(covariance.diagonal()[pair])
        phase = np.arccos(np.clip(covariance[pair[0], pair[1]] / errors.prod(), -1, 1))
        first, second = parameters[pair[0]], parameters[pair[1]]
        x = first.value + radius * errors[0] * np.cos(angles)
        y = second.value + radius * errors[1] * np.cos(angles + phase)
        axes = figure.add_subplot(count, count, int(row * count + column + 1))
        tidy(axes)
        axes.fill(x, y, facecolor=INK + "22", edgecolor=INK)
        axes.plot(first.value, second.value, "+", color=ACCENT)
        axes.set(xlabel=axis_label(first), ylabel=axis_label(second))
        axes.locator_params(nbins=3)
    return figure


def _interval_figure(parameter: Parameter, variance: float) -> Figure:
    figure, (axes,) = panels(1)
    steps = np.linspace(-4, 4, 401)
    values, height = parameter.value + np.sqrt(variance) * steps, np.exp(-(steps**2) / 2)
    axes.plot(values, height, color=INK)
    axes.fill_between(values, height, where=np.abs(steps) <= 1.96, color=INK + "22", linewidth=0)
    axes.set(xlabel=axis_label(parameter), ylabel="relative likelihood [–]", ylim=(0, 1.05))
    axes.locator_params(axis="x", nbins=5)
    return figure


def parity_figure(fit: Fit) -> Figure:
    groups = _groups(fit)
    figure, axes = panels(len(groups), size=(3.2, 3.0))
    for panel, (output, cells) in zip(axes, groups, strict=True):
        measured, predicted = fit.measured[cells], fit.predicted[cells]
        ends = [min(measured.min(), predicted.min()), max(measured.max(), predicted.max())]
        panel.plot(ends, ends, color="0.6", linewidth=0.8)
        panel.plot(predicted, measured, "o", markersize=4, alpha=0.7, color=INK)
        panel.set(xlabel=axis_label(output, "predicted "), ylabel=axis_label(output, "measured "))
    return figure


def residuals_figure(fit: Fit) -> Figure:
    groups = _groups(fit)
    figure, axes = panels(len(groups))
    for panel, (output, cells) in zip(axes, groups, strict=True):
        panel.axhspan(-2, 2, color="0.93")
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.plot(
            fit.predicted[cells],
            fit.weighted_residuals[cells],
            "o",
            markersize=4,
            alpha=0.7,
            color=INK,
        )
        panel.set(xlabel=axis_label(output, "predicted "), ylabel="residual [σ]")
    return figure


def _groups(fit: Fit) -> list[tuple[Output, tuple[Array, Array]]]:
    """The cells of each output. Samples such as c@2 and c[2] share the panel of c."""
    columns: dict[Output, list[int]] = {}
    for index, item in enumerate(fit.outputs):
        stem = (
            item.name.rpartition("@")[0]
            or (item.name.endswith("]") and item.name.rpartition("[")[0])
            or item.name
        )
        columns.setdefault(
            Output(stem.strip() if len(fit.outputs) > 1 else item.name, unit=item.unit), []
        ).append(index)
    groups = []
    for output, indices in columns.items():
        rows, positions = np.nonzero(~np.isnan(fit.measured[:, indices]))
        kept = np.random.default_rng(0).permutation(len(rows))[:_MOST_MARKERS]
        if len(rows):
            groups.append((output, (rows[kept], np.array(indices)[positions[kept]])))
    return groups[:MOST_PANELS]
