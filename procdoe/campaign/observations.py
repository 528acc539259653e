"""Measurements, matched to the points and outputs of a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.columns import Columns
from procdoe.core.errors import InputError, listing
from procdoe.core.variables import Input, Output, bounds_of, names
from procdoe.models.dynamic.model import DynamicModel
from procdoe.models.dynamic.variables import SamplingTimes
from procdoe.models.model import Model
from procdoe.models.noise import Noise

_MOST_SHARED_TIMES = 300


@dataclass(frozen=True, eq=False)
class Observations:
    """Cell (row, k) of `measured` is output `cells[row, k]` of `model` at `points[point_of[row]]`."""

    model: Model
    points: Array
    point_of: Array
    cells: Array
    measured: Array  # NaN where a measurement is missing.
    outputs: Sequence[Output]  # One for each column of `measured`.
    groups: Sequence[str]  # Columns of one group share an unknown sigma.
    noise: Noise
    table: Columns
    rows: Array  # Each row's position in `table`.
    notes: Sequence[str]


def data_layouts(model: Model) -> list[tuple[list[Input], list[Output]]]:
    """The columns that a table of results may have: those it needs, and those it may fill."""
    layouts = [(list(model.inputs), list(model.outputs))]
    if isinstance(model, DynamicModel):  # Also one row for each sample time.
        layouts.append(([*model._settings(), model._time], list(model._signals)))
    return layouts


def input_points(table: Columns, inputs: Sequence[Input], rows: Array) -> Array:
    points = np.column_stack([table.values[item.name][rows] for item in inputs])
    for row, column in np.argwhere(np.isnan(points))[:1]:
        raise InputError(
            f"{table.place(rows[row], inputs[column].name)}: the cell is empty, but every run "
            "needs all its inputs. Fill it in, or remove the row."
        )
    return points


def observations_from(model: Model, table: Columns, layout: int) -> Observations:
    inputs, outputs = data_layouts(model)[layout]
    absent = np.full(len(table.row_numbers), np.nan)
    measured = np.column_stack([table.values.get(item.name, absent) for item in outputs])
    rows = np.flatnonzero(~np.isnan(measured).all(axis=1))
    if not len(rows):
        raise InputError(
            f"{table.source} holds no results yet. Fill in {listing(names(outputs), 6)}."
        )
    points, measured = input_points(table, inputs, rows), measured[rows]
    notes = list(table.notes)
    if lacking := [name for name in names(outputs) if name not in table.values]:
        notes.append(
            f"{table.source} has no column for {listing(lacking, 6)}: taken as not measured."
        )
    lower, upper = bounds_of(inputs)
    margin = 0.01 * (upper - lower)
    for row, column in np.argwhere((points < lower - margin) | (points > upper + margin))[:1]:
        notes.append(
            f"{table.place(rows[row], inputs[column].name)}: {points[row, column]:g} lies outside "
            "the input's bounds. It is used as it is; check its unit."
        )
    cells = np.broadcast_to(np.arange(len(outputs)), measured.shape)
    groups, noise = names(outputs), model._noise
    if isinstance(model, DynamicModel) and layout == 0:
        groups = [name.rpartition("@")[0] for name in groups]
    elif isinstance(model, DynamicModel):
        for row in np.flatnonzero(points[:, -1] < 0)[:1]:
            raise InputError(f"{table.place(rows[row], 't')}: a sample time cannot be negative.")
        noise = Noise(outputs, _covariance_at_one_time(model))
        model, points, cells = _resampled(model, points)
    points, point_of = np.unique(points, axis=0, return_inverse=True)
    return Observations(
        model, points, point_of.ravel(), cells, measured, outputs, groups, noise, table, rows, notes
    )


def _resampled(model: DynamicModel, points: Array) -> tuple[DynamicModel, Array, Array]:
    """A model that gives the table's own times, with the rows' points and cells in it."""
    signals = np.arange(len(model._signals))
    times, time_of = np.unique(points[:, -1], return_inverse=True)
    runs = len(np.unique(points[:, :-1], axis=0)) if points.shape[1] > 1 else np.inf
    if len(times) <= _MOST_SHARED_TIMES and runs * len(times) <= 10 * len(points):
        # Runs that share their times take one integration each.
        return (
            model._sampled_at(times.tolist()),
            points[:, :-1],
            signals * len(times) + time_of[:, None],
        )
    single = model._sampled_at(SamplingTimes(1, 0, max(times[-1], model._time.upper)))
    return single, points, np.broadcast_to(signals, (len(points), len(signals)))


def _covariance_at_one_time(model: DynamicModel) -> Array | None:
    if (covariance := model._noise.covariance) is None:
        return None
    samples = len(model.outputs) // len(model._signals)
    block = covariance[::samples, ::samples]
    if not np.array_equal(covariance, np.kron(block, np.eye(samples))):
        raise InputError(
            "The model's noise differs or is correlated between sample times, so the data need "
            f"one row for each run, with the columns {listing(names(model.outputs), 4)}."
        )
    return block
