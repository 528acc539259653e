"""A list of parmest's Experiments, perhaps beside tables, as the observations of one fit.

Each Experiment brings its own equations, so it is a rig with one point and one run.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names
from procdoe.core.measurements import Measurements, make_annotations
from procdoe.core.variables import Input, Output, get_names
from procdoe.estimation.observations import Observations, RigPoints, refuse_table
from procdoe.models.pyomo.spec import PyomoSpec
from procdoe.models.spec import DataLayout, ModelSpec


@dataclass(frozen=True, eq=False)
class _NumberedMeasurements(Measurements):
    """The first source stands for the Experiments, and its rows bear their numbers."""

    def place(self, row: int, name: str | None = None, number: int = 0) -> str:
        if self.source_of[row]:
            return super().place(row, name, number)
        output = "" if name is None else f", output {name!r}"
        return f"Experiment {self.row_numbers[row]}{output}"


def is_experiment(item: object) -> bool:
    """Return whether `item` has the method of an Experiment, without running its `__getattr__`."""
    method = "get_labeled_model"
    return hasattr(type(item), method) or method in getattr(item, "__dict__", ())


def match_experiments(
    model: ModelSpec, experiments: Sequence[Any], tables: Observations | None
) -> Observations:
    """Return the observations of the Experiments, which are a round before those of the `tables`."""
    if not isinstance(model, PyomoSpec):
        raise InputError(
            "Experiments share their parameters with a PyomoModel. Make one with "
            "PyomoModel.from_experiment(experiments[0]), or give the data as a table."
        )
    if columns := {key for item in model.declared for key in item.between} - {"run"}:
        raise InputError(
            f"Experiments have no column {join_names(sorted(columns))}. Give the data as a table."
        )
    found = [_translate(model, *pair) for pair in enumerate(experiments, start=1)]
    outputs, signals, places = _list_columns(model, found)
    if model.covariance is not None and len(outputs) > len(model.outputs):
        raise InputError(
            f"The noise covariance says nothing of {join_names(get_names(outputs[len(model.outputs) :]))}, "
            "which the Experiments measure. Add these to the model's outputs."
        )
    rigs = []
    for item in found:
        own = tuple(entry.output for entry in item.measured)
        rigs.append(
            RigPoints(
                ModelSpec((), model.declared, own, None, item.backend, (), {}), np.zeros((1, 0))
            )
        )
    parts = [_tabulate(model, item.measured, places) for item in found]
    rig_of = np.repeat(np.arange(len(found)), [part.shape[1] for part in parts])
    measured, sigmas, outputs_at, times = np.concatenate(parts, axis=1)
    annotations = make_annotations(measured)
    annotations["sigma"] = sigmas
    # The tables' inputs matter to the noise only if they have errors.
    is_kept = np.array([item.sigma is not None for item in model.inputs], dtype=bool)
    is_kept = (
        is_kept | ~np.isnan(tables.data.input_sigmas).all(axis=0) if tables else is_kept & False
    )
    kept = np.flatnonzero(is_kept)
    inputs = [Input("experiment", 1, len(found) + bool(tables)), *(model.inputs[k] for k in kept)]
    points = np.tile([item.lower for item in inputs], (len(rig_of), 1))
    points[:, 0] += rig_of
    zeros = np.zeros(len(rig_of), dtype=int)
    data = _NumberedMeasurements(
        points,
        measured,
        annotations,
        np.full(points.shape, np.nan),
        {"run": rig_of},
        ["the Experiments"],
        zeros,
        rig_of + 1,
        zeros,
        [len(found)],
        0,
        _write_notes(found),
    )
    layout = DataLayout(inputs, outputs, signals, refuse_table)
    observations = Observations(
        rigs,
        model.declared,
        layout,
        data,
        rig_of,
        zeros,
        outputs_at.astype(int),
        times,
        model.covariance,
    )
    return observations if tables is None else _append_tables(observations, tables, kept)


def _translate(model: PyomoSpec, number: int, experiment: Any) -> Any:
    from procdoe.models.pyomo.experiments import translate_experiment

    try:
        return translate_experiment(experiment, model)
    except InputError as error:
        raise InputError(f"Experiment {number}: {error}") from error


def _list_columns(
    model: PyomoSpec, found: Sequence[Any]
) -> tuple[list[Output], list[str], dict[str, int]]:
    """Return the model's outputs and then all others, their signals, and their places by component."""
    outputs = list(model.outputs)
    signals = [model.origins.signals[name] for name in get_names(outputs)]
    places = {component: index for index, component in enumerate(model.origins.outputs)}
    for entry in (entry for item in found for entry in item.measured):
        if entry.component not in places:
            places[entry.component] = len(outputs)
            like = Output("y", unit=entry.output.unit)
            if (
                entry.signal in signals
            ):  # Another sample has the noise of those that the model knows.
                like = outputs[signals.index(entry.signal)]
            outputs.append(dataclasses.replace(like, name=entry.output.name))
            signals.append(entry.signal)
    return outputs, signals, places


def _tabulate(model: PyomoSpec, measured: Sequence[Any], places: dict[str, int]) -> Array:
    """Return one Experiment's readings, own sigmas, output numbers and times: (4, replicates, columns)."""
    tables = np.full((4, max(len(entry.readings) for entry in measured), len(places)), np.nan)
    tables[2] = 0
    stated_by_user = {
        model.origins.signals[item.name]
        for item, is_unstated in zip(model.outputs, model.noise.unstated, strict=True)
        if model.origins.has_own_outputs and not is_unstated
    }
    for number, entry in enumerate(measured):
        cells = tables[:, : len(entry.readings), places[entry.component]]
        cells[0] = entry.readings
        if entry.output.sigma and entry.signal not in stated_by_user:
            cells[1] = entry.output.sigma
        cells[2] = number
        cells[3] = entry.time
    return tables


def _write_notes(found: Sequence[Any]) -> list[str]:
    remarks = {
        "constant": "The Experiments list {} as measured, but no parameter can change that. "
        "Those readings were left out.",
        "unwanted": "Not among the model's outputs, so their readings were left out: {}.",
        "unused": "Not the model's parameters, so kept at each Experiment's value: {}.",
    }
    notes = []
    for kind, remark in remarks.items():
        if left_out := dict.fromkeys(name for item in found for name in getattr(item, kind)):
            notes.append(remark.format(join_names(left_out)))
    count = sum(len(entry.readings) for item in found for entry in item.measured)
    return [*notes, f"Readings used: {count:,} from {len(found):,} Experiment(s)."]


def _append_tables(first: Observations, tables: Observations, kept: Array) -> Observations:
    """Append the tables as one more rig. Of their inputs, only those numbered in `kept` stay."""

    def stack(upper: Array, lower: Array, filling: Any) -> Array:
        widened = np.full((len(lower), upper.shape[1]), filling, dtype=upper.dtype)
        widened[:, : lower.shape[1]] = lower
        return np.vstack([upper, widened])

    ours = first.data
    theirs = tables.data
    count = len(first.rigs)
    data = _NumberedMeasurements(
        np.vstack([ours.points, np.insert(theirs.points[:, kept], 0, count + 1, axis=1)]),
        stack(ours.measured, theirs.measured, np.nan),
        stack(ours.annotations, theirs.annotations, make_annotations(np.full((1, 1), np.nan))),
        np.vstack([ours.input_sigmas, np.insert(theirs.input_sigmas[:, kept], 0, np.nan, axis=1)]),
        {"run": np.append(first.rig_of, count + theirs.groups["run"])},
        [*ours.sources, *theirs.sources],
        np.append(ours.source_of, theirs.source_of + 1),
        np.append(ours.row_numbers, theirs.row_numbers),
        np.append(ours.round_of, theirs.round_of + 1),
        [*ours.runs, *theirs.runs],
        theirs.last_run,
        [*ours.notes, *theirs.notes],
    )
    return dataclasses.replace(
        first,
        rigs=[*first.rigs, *tables.rigs],
        data=data,
        rig_of=np.append(first.rig_of, count + tables.rig_of),
        point_of=np.append(first.point_of, tables.point_of),
        outputs_at=stack(first.outputs_at, tables.outputs_at, 0),
        times=stack(first.times, tables.times, np.nan),
    )
