"""A campaign's readings, matched to the models that predict them."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names
from procdoe.core.measurements import BEYOND_FRACTIONS, Measurements
from procdoe.core.readings import Readings
from procdoe.core.space import group_rows
from procdoe.core.variables import Output, Parameter, get_names
from procdoe.models.spec import DataLayout, ModelSpec


@dataclass(frozen=True, eq=False)
class RigPoints:
    """One model, and the points (n, inputs) at which it was measured."""

    model: ModelSpec
    points: Array
    name: str = ""  # Only the rigs that users declare have one.


@dataclass(frozen=True, eq=False)
class Observations:
    """The data of one fit. The rigs' models share their parameters by name.

    Cell (row, column) of `data` is output `outputs_at[row, column]` of the rig `rig_of[row]`, at its
    point `point_of[row]`.
    """

    rigs: Sequence[RigPoints]
    declared: tuple[Parameter, ...]  # The fixed parameters too, and any that no rig with data has.
    layout: DataLayout
    data: Measurements
    rig_of: Array
    point_of: Array
    outputs_at: Array
    times: Array  # Of the cells; NaN if their run has no course in time.
    covariance: Array | None  # Of the readings in one row, if it is stated.

    @functools.cached_property
    def signals(self) -> list[Output]:
        """The measured quantities, each with the declaration of its first sample."""
        by_name: dict[str, Output] = {}
        for name, item in zip(self.layout.signals, self.layout.outputs, strict=True):
            by_name.setdefault(name, item)
        return [dataclasses.replace(item, name=name) for name, item in by_name.items()]

    @functools.cached_property
    def readings(self) -> Readings:
        data = self.data
        rows, columns = np.nonzero(~np.isnan(data.measured))
        numbers = {item.name: number for number, item in enumerate(self.signals)}
        cells = data.annotations[rows, columns]
        values = data.measured[rows, columns]
        is_log = np.array([item.log_sigma is not None for item in self.layout.outputs])[columns]
        for index in np.flatnonzero(is_log & (values <= 0))[:1]:
            name = self.layout.outputs[columns[index]].name
            raise InputError(
                f"{data.place(rows[index], name, cells['row'][index])}: with log_sigma, a reading must "
                f"be above 0, but is {values[index]:g}. Clear the cell, or give a detection_limit."
            )
        values[is_log] = np.log(values[is_log])
        return Readings(
            rig=self.rig_of[rows],
            point=self.point_of[rows],
            output=self.outputs_at[rows, columns],
            groups={name: groups[rows] for name, groups in data.groups.items()},
            signal=np.array([numbers[name] for name in self.layout.signals])[columns],
            time=self.times[rows, columns],
            value=values,
            is_log=is_log,
            sigma=cells["sigma"],
            censoring=cells["censoring"],
            row=rows,
            column=columns,
        )

    def with_parameters(self, declared: tuple[Parameter, ...]) -> "Observations":
        """Return the same data for models whose parameters are `declared` otherwise."""
        rigs = [
            dataclasses.replace(rig, model=rig.model.with_parameters(declared)) for rig in self.rigs
        ]
        return dataclasses.replace(self, rigs=rigs, declared=declared)

    def restore_units(self, predicted: Array) -> tuple[Array, Array]:
        """Return a fit's predictions in the outputs' units, and the factors that take errors there."""
        is_log = self.readings.is_log
        factors = np.exp(predicted * is_log)
        return np.where(is_log, factors, predicted), factors

    def tabulate(self, values: Array) -> Array:
        """Arrange one value for each reading like the user's table, with NaN in its empty cells."""
        table = np.full(self.data.measured.shape, np.nan)
        table[self.readings.row, self.readings.column] = values
        return table

    def quote(self, reading: int) -> str:
        """Return where a reading stands, and its cell as the user typed it."""
        row = self.readings.row[reading]
        column = self.readings.column[reading]
        cell = self.data.annotations[row, column]
        place = self.data.place(row, self.layout.outputs[column].name, cell["row"])
        return f"{place}: {cell['text']}"


def match_measurements(data: Measurements, layout: DataLayout) -> Observations:
    """Return the observations of one model from its tables."""
    found = layout.arrange(data.points, data.place)
    rig = RigPoints(found.model, found.points)
    rig_of = np.zeros(len(data.points), dtype=int)
    times = np.broadcast_to(_find_times(data, layout), data.measured.shape)
    return Observations(
        [rig],
        found.model.declared,
        layout,
        data,
        rig_of,
        found.point_of,
        found.cells,
        times,
        found.covariance,
    )


def refuse_table(*_: object) -> NoReturn:
    """Stand in for the `arrange` of a layout that joins several models."""
    raise InputError("These data have no one table that other settings could be put into.")


def _find_times(data: Measurements, layout: DataLayout) -> Array:
    """Return the times of the cells. In a static model, that is the one input that varies within runs."""
    points = data.points
    if layout.is_by_time:
        return points[:, -1:]
    if layout.clock is not None:
        return layout.clock.compute_times(layout.inputs, points)
    _, firsts, runs = np.unique(data.groups["run"], return_index=True, return_inverse=True)
    varying = np.flatnonzero((points != points[firsts[runs]]).any(axis=0))
    return points[:, varying] if len(varying) == 1 else np.array(np.nan)


def group_by_setting(observations: Observations, column: int) -> Array:
    """Return for each reading the number of its setting of one input: the same value in the same run."""
    data = observations.data
    keys = np.column_stack([data.groups["run"], data.points[:, column]])
    return group_rows(keys)[1][observations.readings.row]


def settle_percentages(observations: Observations, predicted: Array) -> Observations:
    """Decide what readings in % mean to an output that has no unit.

    It is a fraction, unless the model's `predicted` values for the readings are too large for that.
    """
    data = observations.data
    readings = observations.readings
    is_percent = data.annotations["percent"]
    outputs = np.array(get_names(observations.layout.outputs))
    large_signals = readings.signal[
        np.abs(observations.restore_units(predicted)[0]) > BEYOND_FRACTIONS
    ]
    is_large = np.isin(
        np.arange(len(outputs)), readings.column[np.isin(readings.signal, large_signals)]
    )
    has_percent = (is_percent & ~np.isnan(data.measured)).any(axis=0)
    remarks = (
        (~is_large, "converted to fractions. If the model gives percent, state unit='%'"),
        (is_large, "taken as they are, since the model's values are too large for fractions"),
    )
    notes = [
        f"{join_names(outputs[has_percent & chosen], 6)} has no unit in the model. "
        f"The readings in % were {text}."
        for chosen, text in remarks
        if (has_percent & chosen).any()
    ]
    factors = np.where(is_percent & is_large, 100, 1)
    annotations = data.annotations.copy()
    annotations["sigma"] *= np.where(observations.tabulate(readings.is_log) == 1, 1, factors)
    settled = dataclasses.replace(
        data, measured=data.measured * factors, annotations=annotations, notes=[*notes, *data.notes]
    )
    return dataclasses.replace(observations, data=settled)
