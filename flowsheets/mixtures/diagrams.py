"""The T–x–y and P–x–y diagrams of a binary mixture, with a fit's readings and bands."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

import procdoe as doe
from flowsheets.arrays import Array
from flowsheets.mixtures.mixture import Mixture, MixtureLike, as_mixture
from flowsheets.mixtures.still import mixture_model
from flowsheets.thermo import ATMOSPHERE, ZERO_CELSIUS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 201))) / 2  # They are denser near the ends.
_UNITS = {"T": "°C", "P": "bar"}
# A reading belongs to a curve if its absolute temperature or pressure is within this share of it.
_SAME = {"T": 0.001, "P": 0.02}
_MOST_CURVES = 6


def phase_diagram(
    mixture: MixtureLike,
    fit: doe.Fit | None = None,
    *,
    pressures: float | Sequence[float] | None = None,
    temperatures: float | Sequence[float] | None = None,
) -> Figure:
    """Draw the bubble and dew curves of a binary mixture, as a T–x–y or a P–x–y diagram.

    By default there is a pair of curves for each pressure or temperature at which the fit's still has
    run, and without such runs for one atmosphere.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        A mixture of two components.
    fit : Fit, optional
        It gives the parameters' values, the readings, and a linearised confidence band for each curve.
    pressures : float or list of float, optional
        The pressures of a T–x–y diagram, in bar.
    temperatures : float or list of float, optional
        The temperatures of a P–x–y diagram, in °C.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import flowsheets
    >>> figure = flowsheets.phase_diagram(["ethanol", "water"], temperatures=[40, 60])
    >>> figure.axes[0].get_ylabel()
    'P [bar]'
    """
    from matplotlib.figure import Figure

    whole = as_mixture(mixture)
    if len(whole.components) != 2 or not (pressures is None or temperatures is None):
        raise doe.InputError("A diagram needs two components, and `pressures` or `temperatures`.")
    readings = _list_readings(whole, fit)
    if temperatures is not None:
        held, levels = "T", np.ravel(temperatures).tolist()
    elif pressures is not None:
        held, levels = "P", np.ravel(pressures).tolist()
    else:
        held, levels = _choose_levels(readings)
    drawn = "P" if held == "T" else "T"
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.add_subplot()
    for number, level in enumerate(levels):
        colour = f"C{number}"
        for share, style in enumerate(("-", "--")):
            values, widths = _compute_curve(whole, fit, held, level, share)
            label = None if share else f"{level:.4g} {_UNITS[held]}"
            axes.plot(_FRACTIONS, values, style, color=colour, label=label)
            axes.fill_between(
                _FRACTIONS, values - widths, values + widths, color=colour, alpha=0.2, lw=0
            )
        rows = _is_near(readings[held], held, level)
        axes.plot(readings["x"][rows], readings[drawn][rows], "o", color=colour, ms=4)
        axes.plot(readings["y"][rows], readings[drawn][rows], "s", color=colour, ms=4, mfc="white")
    has_readings = len(readings["x"]) > 0
    axes.plot([], "ko-" if has_readings else "k-", ms=4, label="liquid")
    axes.plot([], "ks--" if has_readings else "k--", ms=4, mfc="white", label="vapour")
    if fit is not None:
        axes.fill_between(
            [], [], color="k", alpha=0.2, lw=0, label=f"{100 * fit.confidence:g} % band"
        )
    first, second = (item.name.replace("$", r"\$") for item in whole.components)
    axes.set(xlim=(0, 1), ylabel=f"{drawn} [{_UNITS[drawn]}]", title=f"{first} and {second}")
    axes.set_xlabel(f"mole fraction of {first}")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _list_readings(mixture: Mixture, fit: doe.Fit | None) -> dict[str, Array]:
    """Return x, y, T and P of the runs of all the fit's stills, with NaN for what was not measured."""
    first_x, first_y = (mixture.name_components(prefix)[0] for prefix in "xy")
    runs = [np.zeros((4, 0))]
    if fit is not None:
        measured = dict(zip((item.name for item in fit.outputs), fit.measured.T, strict=True))
        columns = fit.settings | measured
        absent = np.full(len(fit.measured), np.nan)
        for rig in (name.removesuffix(first_x) for name in fit.settings if name.endswith(first_x)):
            other_y = columns.get(rig + mixture.name_components("y")[1], absent)
            y = columns.get(rig + first_y, 1 - other_y)
            table = np.array(
                [columns[rig + first_x], y, *(columns.get(rig + key, absent) for key in "TP")]
            )
            runs.append(table[:, np.isfinite(table[2:]).all(axis=0)])
    return dict(zip("xyTP", np.hstack(runs), strict=True))


def _choose_levels(readings: dict[str, Array]) -> tuple[str, list[float]]:
    """Return which of P and T has fewer distinct values among the readings, and the commonest of those."""
    groups: dict[str, list[Array]] = {"P": [], "T": []}
    for held, own in groups.items():
        values = np.sort(readings[held])
        while len(values):
            is_near = _is_near(values, held, values[0])
            own.append(values[is_near])
            values = values[~is_near]
    held = min(groups, key=lambda key: len(groups[key]))
    largest = sorted(groups[held], key=len, reverse=True)[:_MOST_CURVES]
    return held, sorted(float(np.median(group)) for group in largest) or [ATMOSPHERE]


def _is_near(values: Array, held: str, level: float) -> Array:
    absolute = level + ZERO_CELSIUS if held == "T" else level
    return np.abs(values - level) <= _SAME[held] * absolute


def _compute_curve(
    mixture: Mixture, fit: doe.Fit | None, held: str, level: float, share: int
) -> tuple[Array, Array]:
    """Return the bubble or dew points at `_FRACTIONS`, and the half-widths of their band."""
    condition: dict[str, Any] = {"temperatures" if held == "T" else "pressures": level}
    model = mixture_model(mixture, vapour_fraction=share, sigma_y=None, **condition)
    points = np.column_stack([_FRACTIONS, np.full(len(_FRACTIONS), level)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A point without a solution leaves a gap.
        if fit is None:
            return model.simulate(points)[:, 0], np.zeros(len(points))
        estimates = mixture.binaries.select_estimates(fit)
        model = model.with_values(estimates)
        places = [list(fit.values).index(name) for name in estimates]
        jacobian = model.jacobian(points)[:, 0]
        variances = (jacobian @ fit.covariance[np.ix_(places, places)] * jacobian).sum(axis=1)
        quantile = stdtrit(max(fit.degrees_of_freedom, 1), (1 + fit.confidence) / 2)
        return model.simulate(points)[:, 0], quantile * np.sqrt(np.abs(variances))
