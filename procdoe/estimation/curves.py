"""A fit's data along one input, with the model's curves and their uncertainty."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.space import group_rows
from procdoe.core.variables import (
    Input,
    Output,
    describe_point,
    get_names,
    get_values,
)
from procdoe.estimation.fit import Details, Fit, select_fit
from procdoe.evaluation.runner import Runner
from procdoe.models.backend import broadcast_theta
from procdoe.models.rigs.spec import list_rigs
from procdoe.models.spec import Clock, DataLayout, ModelSpec

MOST_CURVES = 8
_ALONG = 121


@dataclass(frozen=True, eq=False)
class Curve:
    """For one setting of the other inputs. The tables have a column for each output."""

    label: str
    positions: Array
    measured: Array
    censoring: Array  # −1 below a limit, 1 above one, and 0 for an ordinary reading.
    along: Array
    predicted: Array
    curve_reach: Array  # The half width of the band for the curve itself,
    reading_reach: Array  # and for one more reading.


@dataclass(frozen=True, eq=False)
class Curves:
    axis: Input
    outputs: Sequence[Output]
    curves: Sequence[Curve]
    left_out: int


def fitted_curves(model: ModelSpec, fit: Fit) -> dict[str, Curves | None]:
    """Return the curves of each rig that has data, by its name."""
    if any(item.name not in fit.values for rig in list_rigs(model) for item in rig.model.declared):
        raise InputError("The fit belongs to another model: the names of the parameters differ.")
    names = fit.details and (fit.details.rigs or [""])
    return {
        rig.name: _compute_curves(rig.model, select_fit(fit, rig.name))
        for rig in list_rigs(model)
        if rig.name in (names or ())
    }


def _compute_curves(model: ModelSpec, fit: Fit) -> Curves | None:
    """Return one model's curves. None for a black box, and if the data lie along no one input."""
    if (details := fit.details) is None or model.backend.is_black_box:
        return None
    model = model.with_values({item.name: fit.values[item.name] for item in model.declared})
    layouts = model.with_noise(details.noise).without_effects().data_layouts()
    layout = layouts[-1]
    points = details.points
    readings = np.dstack([fit.measured, details.censoring])
    if (clock := layouts[0].clock) and get_names(fit.outputs) == get_names(layouts[0].outputs):
        points, readings = _list_readings(clock, details, readings, len(layout.inputs) - 1)
    elif get_names([*fit.outputs, *details.inputs]) != get_names([*layout.outputs, *layout.inputs]):
        return None
    if layout.is_by_time:
        column = len(layout.inputs) - 1
        is_timed = np.isfinite(points[:, column])  # A steady state has no place on the axis.
        if not is_timed.any():
            return None
        points, readings = points[is_timed], readings[is_timed]
    else:
        counts = {
            index: len(group_rows(np.delete(points, index, axis=1))[0])
            for index, item in enumerate(layout.inputs)
            if item.levels is None and (item.upper > item.lower or np.ptp(points[:, index]))
        }
        if not counts or counts[column := min(counts, key=counts.__getitem__)] > MOST_CURVES:
            return None
    others, group_of = group_rows(np.delete(points, column, axis=1))
    axis = layout.inputs[column]
    differing = np.ptp(others, axis=0) > 0
    named = list(
        itertools.compress((item for item in layout.inputs if item is not axis), differing)
    )
    along = np.linspace(
        min(axis.lower, points[:, column].min()), max(axis.upper, points[:, column].max()), _ALONG
    )
    groups = np.sort(np.argsort(-np.bincount(group_of), kind="stable")[:MOST_CURVES])
    grid = np.insert(
        np.repeat(others[groups], _ALONG, axis=0), column, np.tile(along, len(groups)), axis=1
    )
    try:
        tables = [
            np.split(table, len(groups)) for table in _compute_bands(layout, grid, fit, details)
        ]
    except InputError:  # Noise that is correlated between the samples has no value at other times.
        return None
    curves = [
        Curve(
            describe_point(named, others[group, differing])
            if len(named) <= 3
            else f"settings {group + 1}",
            points[group_of == group, column],
            readings[group_of == group, :, 0],
            readings[group_of == group, :, 1],
            along,
            *(table[place] for table in tables),
        )
        for place, group in enumerate(groups)
    ]
    return Curves(axis, layout.outputs, curves, len(others) - len(groups))


def _list_readings(
    clock: Clock, details: Details, readings: Array, settings: int
) -> tuple[Array, Array]:
    """Return the points and the readings with a row for each reading, whose time is the last input.

    `readings` has the shape (rows, outputs, 2), for the value and the censoring.
    """
    rows, columns = np.nonzero(~np.isnan(readings[:, :, 0]))
    signals = get_names(clock.signals)
    samples = clock.samples.values()
    times = clock.compute_times(details.inputs, details.points)
    listed = np.full((len(rows), len(signals), 2), np.nan)
    signal_of = np.array([signals.index(signal) for signal, _ in samples])
    listed[np.arange(len(rows)), signal_of[columns]] = readings[rows, columns]
    return np.column_stack([details.points[rows, :settings], times[rows, columns]]), listed


def _compute_bands(
    layout: DataLayout, grid: Array, fit: Fit, details: Details
) -> tuple[Array, Array, Array]:
    """Return the predictions and both half widths. These are NaN where an undetermined parameter acts."""
    found = layout.arrange(grid, lambda *_: "")
    free = list(map(get_names(fit.parameters).index, get_names(found.model.parameters)))
    with Runner(found.model) as runner:
        response = runner.run(
            found.points, broadcast_theta(found.points, get_values(found.model.parameters))
        )
    where = found.point_of[:, None], found.cells
    predicted = response.outputs[where]
    jacobians = response.jacobians[where]
    covariance = fit.covariance[np.ix_(free, free)]
    is_open = np.isinf(covariance.diagonal())
    covariance[is_open] = covariance[:, is_open] = 0
    errors = np.sqrt(np.einsum("nmi,ij,nmj->nm", jacobians, covariance, jacobians).clip(0))
    errors[jacobians[:, :, is_open].any(axis=2)] = np.nan
    noise = found.model.noise_at(found.points).deviations(response.outputs)[where]
    return predicted, details.reach * errors, details.reach * np.hypot(errors, noise)
