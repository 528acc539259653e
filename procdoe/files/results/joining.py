"""Joining the readings of all tables into the rows and columns that a fit shows."""

import math
from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.measurements import Measurements, make_annotations
from procdoe.files.results.readings import Reading, Results
from procdoe.models.spec import DataLayout


def join_tables(
    tables: Sequence[Results],
    layouts: Sequence[DataLayout],
    groupings: Sequence[str],
    labels: Collection[str],
    notes: list[str],
) -> tuple[Measurements, DataLayout]:
    """Return the measurements, and which of the `layouts` they have.

    They have a row for each run if all readings are planned samples, and else one for each time.
    `labels` are those of all runs that the data mention.
    """
    is_by_time = any(item.output is None for table in tables for item in table.readings)
    layout = layouts[-1 if is_by_time else 0]
    firsts: list[tuple[int, Reading]] = []  # For each row, its table and its first reading.
    cells = {}
    for source, table in enumerate(tables):
        rows: dict[Hashable, int] = {}
        for reading in table.readings:
            column = reading.signal if is_by_time else reading.output
            key = reading.together, is_by_time and reading.time
            row = rows.get(key)
            if row is None or (row, column) in cells:
                row = rows[key] = len(firsts)
                firsts.append((source, reading))
            cells[row, column] = reading
    places = tuple(np.array(list(cells)).T)
    measured = np.full((len(firsts), len(layout.outputs)), np.nan)
    annotations = make_annotations(measured)
    measured[places] = [item.entry.value for item in cells.values()]
    annotations[places] = [(*item.entry[1:], item.row) for item in cells.values()]
    samples = [item.sample for _, item in firsts]
    points = np.array([sample.point for sample in samples])
    sigmas = np.array([sample.sigmas for sample in samples])
    if is_by_time:
        count = layouts[0].setting_count
        points = np.column_stack([points[:, :count], [item.time for _, item in firsts]])
        sigmas = np.column_stack([sigmas[:, :count], np.full(len(firsts), math.nan)])

    source_of = np.array([source for source, _ in firsts])
    origins = _find_origins(tables, layouts[0])
    started = [origins[source, item.sample.run] for source, item in firsts]
    round_of = _number(number for number, _ in started)
    runs = _number(started)
    run_counts = np.bincount(round_of[np.unique(runs, return_index=True)[1]]).tolist()
    columns = zip(*(sample.groups for sample in samples), strict=True)
    groups = dict(zip(groupings, columns, strict=True))
    numbers = (int(label) for label in labels if label.isdecimal() and len(label) < 10)
    measurements = Measurements(
        points=points,
        measured=measured,
        annotations=annotations,
        input_sigmas=sigmas,
        groups={"run": runs, **{name: _number(own) for name, own in groups.items()}},
        sources=[table.name for table in tables],
        source_of=source_of,
        row_numbers=np.array([item.row for _, item in firsts]),
        round_of=round_of,
        runs=run_counts,
        last_run=max([sum(run_counts), *numbers]),
        notes=notes,
        labels=groups,
    )
    return measurements, layout


def _find_origins(
    tables: Sequence[Results], layout: DataLayout
) -> dict[tuple[int, Hashable], tuple[int, Hashable]]:
    """Return the round and the identity of each run, by its table's number and its key there.

    A round is a file in any of its formats, or a table of a list. A label holds within a round. But
    signals with different sampling times may each have a table, so a run with the same label and
    settings goes on in a later table that has only other signals.
    """
    rounds = _number(own.path.with_suffix("") if own.path else own for own in tables)
    series = layout.clock.series if layout.clock else {}
    has_own_times = len(set(map(tuple, series.values()))) > 1
    origins: dict[tuple[int, Hashable], tuple[int, Hashable]] = {}
    # By label and settings, the latest run and the signals that it has so far.
    latest: dict[Hashable, tuple[tuple[int, Hashable], set[int]]] = {}
    for source, table in enumerate(tables):
        signals = {item.signal for item in table.readings}
        for run, sample in {item.sample.run: item.sample for item in table.readings}.items():
            origin = rounds[source], run if sample.label else (source, "", run)
            if has_own_times and sample.label:
                earlier, known = latest.get((sample.label, sample.planned), (origin, set()))
                if signals & known:
                    known = set()
                else:
                    origin = earlier
                latest[sample.label, sample.planned] = origin, signals | known
            origins[source, run] = origin
    return origins


def _number(keys: Iterable[Hashable]) -> Array:
    """Number the different keys from 0, in the order in which they first occur."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
