"""Figures of a method's convergence, and of the parameters' linearised confidence regions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from procdoe.core.aliases import Array
from procdoe.core.variables import Parameter, get_scales
from procdoe.planning.result import Result, describe_criterion
from procdoe.report.canvas import (
    ACCENT,
    INK,
    NotebookFigure,
    add_panel,
    format_label,
    make_panels,
    use_integer_ticks,
)

MAX_ELLIPSE_PARAMETERS = 5  # Each pair of them takes a panel.


def draw_convergence(result: Result) -> Figure:
    """Draw the criterion's progress, and beside it that of the efficiency bound, if there is one."""
    history = result.history
    bounded = [(s.iteration, s.efficiency_bound) for s in history if s.efficiency_bound is not None]
    figure, axes = make_panels(2 if bounded else 1, size=(4.2, 3.0))
    # A grid method evaluates everything first, so its progress shows by iteration alone.
    progress = "iteration" if bounded else "evaluations"
    x = [getattr(step, progress) for step in history]
    style = {"marker": "o" if len(x) < 80 else "", "markersize": 3}
    axes[0].plot(x, [step.criterion_value for step in history], color=INK, **style)
    axes[0].set(xlabel=progress, ylabel=describe_criterion(result))
    if bounded:
        iterations, bounds = np.array(bounded).T
        axes[1].semilogy(iterations, np.maximum(1 - bounds, 1e-12), color=ACCENT, **style)
        axes[1].set(
            xlabel="iteration",
            ylabel="1 − efficiency bound",
            ylim=(3e-13, 1),
            xlim=axes[0].get_xlim(),
        )
    for panel in axes:
        use_integer_ticks(panel, 6)
    return figure


def draw_ellipses(parameters: Sequence[Parameter], covariance: Array) -> Figure | None:
    """Draw the 95 % confidence ellipse of each pair among the least certain parameters.

    Only parameters with a finite standard error above 0 count. With one such parameter its interval is
    drawn, and with none the result is None. For the standard errors s₁ and s₂ and the correlation ρ, an
    ellipse is the curve r · (s₁ cos t, s₂ cos(t + arccos ρ)) around the two values.
    """
    errors = np.sqrt(covariance.diagonal())
    relative = errors / get_scales(parameters)
    known = np.flatnonzero(np.isfinite(relative) & (relative > 1e-13))
    shown = np.sort(known[np.argsort(-relative[known])[:MAX_ELLIPSE_PARAMETERS]])
    if len(shown) == 0:
        return None
    if len(shown) == 1:
        return _draw_interval(parameters[shown[0]], errors[shown[0]])
    count = len(shown) - 1
    figure = NotebookFigure(
        figsize=(max(2.4 * count, 4.6), max(2.0 * count, 3.6)), layout="constrained"
    )
    angles = np.linspace(0, 2 * np.pi, 200)
    radius = np.sqrt(-2 * np.log(0.05))  # The root of χ²'s 95 % point with two degrees of freedom.
    for row, column in zip(*np.tril_indices(count), strict=True):
        i, j = shown[[column, row + 1]]
        first = parameters[i]
        second = parameters[j]
        phase = np.arccos(np.clip(covariance[i, j] / (errors[i] * errors[j]), -1, 1))
        x = first.value + radius * errors[i] * np.cos(angles)
        y = second.value + radius * errors[j] * np.cos(angles + phase)
        axes = add_panel(figure, count, count, int(row * count + column))
        axes.fill(x, y, facecolor=INK + "22", edgecolor=INK)
        axes.plot(first.value, second.value, "+", color=ACCENT)
        axes.set(xlabel=format_label(first), ylabel=format_label(second))
        axes.locator_params(nbins=3)
    return figure


def _draw_interval(parameter: Parameter, error: float) -> Figure:
    """Draw one parameter's normal likelihood for its standard error, with the 95 % interval shaded."""
    figure, (axes,) = make_panels(1)
    steps = np.linspace(-4, 4, 401)
    values = parameter.value + error * steps
    height = np.exp(-(steps**2) / 2)
    axes.plot(values, height, color=INK)
    axes.fill_between(values, height, where=np.abs(steps) <= 1.96, color=INK + "22", linewidth=0)
    axes.set(xlabel=format_label(parameter), ylabel="relative likelihood", ylim=(0, 1.05))
    axes.locator_params(axis="x", nbins=5)
    return figure
