"""One table of results as a long list of readings, whatever its layout."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from procdoe.core.errors import InputError, join_names, suggest_name
from procdoe.core.variables import Output, Variable, get_names
from procdoe.files.results.context import check_qualifiers, check_stated_units, check_stated_values
from procdoe.files.results.remainders import fill_by_difference, list_remainders
from procdoe.files.results.samples import Sample, SampleReader
from procdoe.files.results.stamps import subtract_starts
from procdoe.files.results.steps import check_steps
from procdoe.files.results.times import take_times
from procdoe.files.tables.numbers import ColumnReader, Entries, Entry
from procdoe.files.tables.reader import (
    OtherTable,
    account_for_rest,
    add_sigmas,
    explain_renaming,
    merge_columns,
    take_values,
)
from procdoe.files.tables.schema import Schema
from procdoe.files.tables.table import Column, Table, format_label, format_text
from procdoe.models.spec import Clock, DataLayout

SHEET_FORMAT = 2  # Of the run sheets that procdoe writes. It stands in the title of their remarks.
_TYPED_MEAN = 2e-3  # Relative: a mean is copied with three digits or more.


class Reading(NamedTuple):
    row: int
    time: float  # 0 in a static model.
    signal: int  # The number of the output, or of a dynamic model's signal.
    output: int | None  # Its number among the model's outputs, if it is one of the planned samples.
    together: Hashable  # The same for readings that were taken together.
    entry: Entry
    sample: Sample


@dataclass(eq=False)
class Results:
    """What one table says."""

    table: Table
    path: Path | None
    samples: dict[int, Sample]  # By row, for the rows without results too.
    readings: list[Reading]
    # If the table has a row for each sample: the times of those rows, with results or without.
    sample_times: dict[int, float] | None

    @property
    def name(self) -> str:
        return self.table.name

    def list_labels(self) -> set[str]:
        """Return the labels of all runs, whether they have results or not."""
        return {sample.label for sample in self.samples.values()}


class _Series(NamedTuple):
    """A column of readings."""

    signal: int
    time: float | str | None  # As its title states it.
    replicate: int
    reader: ColumnReader


def make_schema(
    layout: DataLayout,
    groupings: Sequence[str] = (),
    columns: Mapping[str, str | None] | None = None,
    foreign: Sequence[str] = (),
    extra: Sequence[Output] = (),
) -> Schema:
    """Return the schema of a model's results, from its `layout` with a row for each run.

    The `foreign` names belong to rival models. The `extra` variables may have columns too.
    """
    clock = layout.clock
    settings: list[Variable] = [*layout.inputs, *extra]
    needed = {item.name for item in layout.inputs if item.lower < item.upper}
    if clock:
        settings += [
            clock.time,
            *(item.control for item in clock.controls if len(item.columns) > 1),
        ]
        needed.difference_update(clock.times)
    aliases = {**dict.fromkeys(foreign), **layout.aliases}
    labels = [name for name in groupings if name not in aliases]
    settings += list_remainders(layout.inputs)
    outputs = clock.signals if clock else [*layout.outputs, *list_remainders(layout.outputs)]
    return Schema(settings, needed, outputs, labels, aliases, columns, clock)


def read_results(
    table: Table,
    layout: DataLayout,
    groupings: Sequence[str] = (),
    path: Path | None = None,
    is_plan: bool = False,
) -> Results:
    """Read a table whose schema is that of `layout`. A plan needs settings in all rows, and no results."""
    _read_remarks(table)
    names = _widen(table)
    subtract_starts(table)
    clock = layout.clock
    fill_by_difference(table, layout.inputs)
    fill_by_difference(table, () if clock else layout.outputs)
    signals = clock.signals if clock else layout.outputs
    series = [own for pair in enumerate(signals) for own in _take_series(table, *pair)]
    chosen = clock.chosen if clock else []
    # The columns whose times stand neither in their titles nor in a column such as t_0.
    untimed = [
        own.reader.column
        for own in series
        if own.time is None
        and (next(iter(_get_planned(layout, own.signal))), "value") not in table.columns
    ]
    times: dict[Column, Entries] = {}
    if clock and untimed:
        times = take_times(table, clock, untimed)
    row_times = next(iter(times.values()), None)
    actions = table.take_cells("action")
    reader = SampleReader(table, layout, row_times, names)

    # A table needs the chosen times of its own signals alone, and none if its rows have times.
    optional = set(chosen)
    if row_times is None:
        for signal in {own.signal for own in series if not is_plan} or range(len(signals)):
            optional.difference_update(_get_planned(layout, signal))
    # Whatever has no column is missing or takes its default, which nothing may put in doubt.
    absent = [item.name for item in reader.absent if item.name not in optional]
    missing = [name for name in absent if name in table.schema.needed or name in chosen]
    assumed = [
        _get_planned(layout, own.signal)
        for own in series
        if own.time is None and own.reader.column not in times
    ]
    if clock and any(own.keys().isdisjoint(chosen) for own in assumed):
        absent.append(clock.time.name)
    if clock and any(len(own) > 1 for own in assumed):
        missing.insert(0, clock.time.name)
    _require_columns(table, missing, bool(series))
    defaults = [item for item in reader.absent if item.name in absent]
    for item in defaults:
        check_stated_values(table, item, [item.lower])
    lacking = [] if is_plan else _list_lacking(layout, series, bool(times))
    filled = set(table.rows) if is_plan else set().union(*(own.reader.entries for own in series))
    samples = reader.read(groupings, filled, optional)
    _note_lots(table)
    if clock and row_times and actions:
        check_steps(table, clock, actions, row_times, samples)
    if not is_plan:
        check_qualifiers(table)
        account_for_rest(table, absent + lacking)
        _require_columns(table, [] if series else lacking, False)
    if filled and lacking:
        table.notes.append(
            f"{table.name} has no column for {join_names(lacking, 6)}: taken as not measured."
        )
    if filled and defaults:
        values = join_names(f"{item.name} = {item.lower:g}" for item in defaults)
        table.notes.append(f"{table.name} has no column to say otherwise, so {values} is assumed.")

    readings = [
        reading
        for own in series
        for reading in _list_readings(table, layout, own, times, samples, bool(names))
    ]
    readings.sort(key=lambda reading: reading[:2])
    _check_last_row(table, readings)
    sample_times = None
    if row_times is not None:
        sample_times = {
            row: entry.value
            for row, entry in row_times.items()
            if row not in actions or format_text(actions[row]).casefold() == "sample"
        }
    return Results(table, path, samples, readings, sample_times)


def align_with_plan(results: Results, clock: Clock) -> Results:
    """Return a table with a row for each sample as if it had a row for each run.

    Each run must have the model's number of samples of each signal, and at the model's times if those
    are fixed. A column `measure` says which signals a row is a sample of. By default, that is all.
    """
    if results.sample_times is None:
        return results
    listed = results.table.take_cells("measure")
    times_by_run: dict[Hashable, dict[int, float]] = defaultdict(dict)
    for row, time in sorted(results.sample_times.items(), key=lambda pair: pair[1]):
        times_by_run[results.samples[row].run][row] = time
    samples = {}
    outputs: dict[tuple[int, int], int] = {}  # By row and signal.
    for times in times_by_run.values():
        first = next(iter(times))
        achieved: dict[float | str, float] = {}
        for signal, (name, planned) in enumerate(clock.series.items()):
            rows = [row for row in times if f", {name}," in f", {listed.get(row, name)},"]
            found = [times[row] for row in rows]
            is_chosen = not planned.keys().isdisjoint(clock.chosen)
            if len(rows) != len(planned) or not (is_chosen or np.allclose(found, [*planned], 1e-3)):
                raise InputError(
                    f"{results.table.place(first)}: this run needs one row for each of the model's "
                    f"sampling times {join_names(planned)} of {name!r}, since those count together "
                    "here. If the outputs' times differ, list each row's outputs in a column `measure`."
                )
            achieved.update(zip(planned, found, strict=True))
            outputs |= {(row, signal): k for row, k in zip(rows, planned.values(), strict=True)}
        sample = results.samples[first]
        settings = sample.point[: len(sample.planned)]
        samples[first] = sample._replace(
            point=(*settings, *map(achieved.__getitem__, clock.chosen))
        )
    by_run = {sample.run: sample for sample in samples.values()}
    readings = []
    for reading in results.readings:
        if (output := outputs.get((reading.row, reading.signal))) is None:
            raise InputError(
                f"{results.table.place(reading.row)} has results, but is no sample of "
                f"{clock.signals[reading.signal].name!r}."
            )
        sample = by_run[reading.sample.run]
        readings.append(reading._replace(output=output, together=sample.run, sample=sample))
    return replace(results, samples=samples, readings=readings, sample_times=None)


def _read_remarks(table: Table) -> None:
    """Repeat the laboratory's remarks in a note, and refuse a run sheet of a later release."""
    for column in table.take("remarks", "label"):
        if (stated := re.search(r"format (\d+)", column.title)) and int(stated[1]) > SHEET_FORMAT:
            raise InputError(f"{table.name} has the newer format {stated[1]}. Upgrade procdoe.")
        if column.cells:
            quoted = (
                f"row {row}: {format_text(cell)[:200]!r}" for row, cell in column.cells.items()
            )
            table.notes.append(f"{table.name} has remarks in {join_names(quoted)}.")


def _note_lots(table: Table) -> None:
    if len(lots := set(map(format_label, table.take_cells("lot").values()))) > 1:
        table.notes.append(
            f"{table.name} has the lots {join_names(sorted(lots))}. If they may differ, give a "
            "parameter between={'lot': None}."
        )


def _widen(table: Table) -> dict[int, str]:
    """Give each name in a long table its own column, and return the names by row."""
    if not table.is_long:
        return {}
    names = {row: format_text(cell) for row, cell in table.take_cells("name").items()}
    for label, suffix in (("value", ""), ("sigma", " sigma")):
        if columns := table.columns[label, "label"]:
            table.spread(names, columns.pop(0), suffix)
    return names


def _take_series(table: Table, signal: int, output: Output) -> Iterator[_Series]:
    """Take and read an output's columns with their sigmas.

    Columns are replicates if their titles say so or are the same. Any others must agree.
    """
    by_time = defaultdict(list)
    for column in take_values(table, output):
        by_time[column.meaning.time].append(column)
    for time, columns in by_time.items():
        unmarked = [column for column in columns if not column.meaning.is_replicate]
        readers = []
        if len({(column.title, column.meaning.unit) for column in unmarked}) > 1:
            readers.append(merge_columns(table, unmarked, output))
            columns = [column for column in columns if column not in unmarked]
        # A unit that stands over only some replicates holds for all.
        unit = max((column.meaning.unit for column in columns), default="")
        readers += [ColumnReader(table, column, output, unit) for column in columns]
        if len(readers) > 1:
            table.notes.append(
                f"{table.name}: columns {join_names(own.column.index + 1 for own in readers)} are "
                f"taken as replicates of {output.name}."
            )
        sigmas = table.columns[output.name, "sigma"]
        own = [c for c in sigmas if c.meaning.time == time] or [
            c for c in sigmas if not c.meaning.time
        ]
        for replicate, reader in enumerate(readers):
            check_stated_units(table, reader)
            add_sigmas(table, reader, own)
            yield _Series(signal, time, replicate, reader)
    if by_time:
        table.take(output.name, "sigma")


def _get_planned(layout: DataLayout, signal: int) -> Mapping[float | str, int]:
    """Return the number of a signal's output at each of its planned times. A static model has time 0."""
    clock = layout.clock
    return clock.series[clock.signals[signal].name] if clock else {0.0: signal}


def _list_lacking(layout: DataLayout, series: Sequence[_Series], is_by_time: bool) -> list[str]:
    """Return the names of the outputs that the table has no column for."""
    clock = layout.clock
    if clock and not is_by_time and len(clock.samples) > len(clock.signals):
        present = {(clock.signals[own.signal].name, own.time) for own in series}
        return [name for name, sample in clock.samples.items() if sample not in present]
    measured = {own.signal for own in series}
    signals = clock.signals if clock else layout.outputs
    return [item.name for number, item in enumerate(signals) if number not in measured]


def _require_columns(table: Table, missing: Sequence[str], has_results: bool) -> None:
    if missing:
        others = [column.title for column in table.unknown if column.cells]
        nearest = re.search("'(.*)'", suggest_name(missing[0], others))
        advice = (
            explain_renaming(nearest[1] if nearest else others[0], missing[0], table.schema)
            if others
            else ""
        )
        raise (InputError if has_results else OtherTable)(
            f"{table.name} has no column for {join_names(map(repr, missing), 6)}. "
            f"{table.describe_header()}{suggest_name(missing[0], others)} {advice}".rstrip()
        )


def _list_readings(
    table: Table,
    layout: DataLayout,
    series: _Series,
    times: Mapping[Column, Entries],
    samples: Mapping[int, Sample],
    is_long: bool,
) -> Iterator[Reading]:
    planned = _get_planned(layout, series.signal)
    own_times = times.get(series.reader.column)
    stated = next(iter(planned)) if series.time is None else series.time
    output = planned.get(stated) if own_times is None else None
    # Without the chosen times of the other signals, a row is no whole point of the model.
    if layout.clock and any(math.isnan(sum(samples[row].point)) for row in series.reader.entries):
        output = None
    for row, entry in series.reader.entries.items():
        sample = samples[row]
        if own_times is not None:
            time = own_times[row].value if row in own_times else math.nan
        elif isinstance(stated, str):
            time = sample.point[get_names(layout.inputs).index(stated)]
        else:
            time = stated
        if math.isnan(time):
            raise InputError(
                f"{table.place(row, series.reader.column.title)}: the cell of this reading's time is "
                "empty. Fill it in, or remove the reading."
            )
        together = (sample.run, sample.point) if is_long else (row, series.replicate)
        yield Reading(row, time, series.signal, output, together, entry, sample)


def _check_last_row(table: Table, readings: Sequence[Reading]) -> None:
    """Question a last row that equals the mean of the others. Without a run, it is an error."""
    own = [item for item in readings if item.signal == readings[-1].signal]
    if len(own) < 4 or own[-1].sample.label:
        return
    *above, last = np.nan_to_num([(item.entry.value, *item.sample.point) for item in own])
    means = np.mean(above, axis=0)
    spreads = np.std(above, axis=0)
    margins = np.minimum(_TYPED_MEAN * np.abs(means), 0.05 * spreads) + 1e-12 * np.abs(means)
    if spreads[0] and (np.abs(last - means) <= margins).all():
        doubt = f"{table.place(own[-1].row)} equals the mean of the rows above."
        if own[0].sample.label:
            raise InputError(f"{doubt} Give it a run's number, or call it Mean.")
        table.notes.append(f"{doubt} Remove it if it is no run.")
