"""What a run sheet says, and its CSV file.

A static model gets a row for each run. A dynamic one gets a row for each step of each run, so that
the sheet is its timetable too. docs/files.md describes the format.
"""

import csv
import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from procdoe.core.design import Design
from procdoe.core.protocol import Event, build_static_protocol
from procdoe.core.variables import Input, format_heading, get_level_names, get_names
from procdoe.files.formats.cells import check_row_count
from procdoe.files.results.readings import SHEET_FORMAT
from procdoe.planning.result import Result


@dataclass(frozen=True)
class RunSheet:
    planned: list[str]  # The titles of the columns that `rows` fill.
    results: list[str]  # Those of the outputs,
    records: list[str]  # and those of what else the laboratory notes.
    rows: list[list[Any]]
    action_column: int | None  # From 0, if there is a row for each step.
    # The outputs' names, if the last planned column lists those to measure in each row.
    listed: list[str]


def build_run_sheets(result: Result, first: int) -> dict[str, RunSheet]:
    """Return a sheet for each rig that has runs, by its name. The runs are numbered on from `first`."""
    sheets = {}
    for rig, design in result.split().items():
        if design.runs is not None and design.runs.any():
            sheets[rig] = _build_run_sheet(result, rig, design, first)
            first += int(design.runs.sum())
    return sheets


def _build_run_sheet(result: Result, rig: str, design: Design, first: int) -> RunSheet:
    assert design.runs is not None
    protocol = result.evidence.protocols.get(rig)
    if protocol is None:  # Results of format 1 and 2 have none.
        is_read = np.ones((len(design.points), len(result.outputs)), dtype=bool)
        protocol = build_static_protocol(design.inputs, result.outputs, design.points, is_read)
    # Random order keeps a drift in the laboratory from looking like an effect of an input.
    order = np.random.default_rng(result.seed).permutation(
        np.repeat(np.arange(len(design.points)), design.runs)
    )
    check_row_count("The run sheet", design.runs @ list(map(len, protocol.events)))
    signals = get_names(protocol.outputs)
    is_listed = any(event.outputs for events in protocol.events for event in events)
    rows = [
        [
            number,
            *([_round(event.time), event.action] if protocol.time else []),
            *(_format_setting(item, event.settings.get(item.name)) for item in protocol.inputs),
            *([_list_outputs(event, signals)] if is_listed else []),
        ]
        for number, experiment in enumerate(order, start=first)
        for event in protocol.events[experiment]
    ]
    names = get_names([*protocol.inputs, *protocol.outputs])
    settings = list(map(format_heading, protocol.inputs))
    times = [format_heading(protocol.time)] if protocol.time else []
    groupings = ["lot", *(name for item in result.parameters for name in item.between or ())]
    planned = ["run", *times, *(["action"] if protocol.time else []), *settings]
    if is_listed:
        planned.append("to measure" if "measure" in map(str.casefold, names) else "measure")
    return RunSheet(
        planned,
        list(map(format_heading, protocol.outputs)),
        [
            *(f"actual {title}" for title in [*times, *settings]),
            *(name for name in dict.fromkeys(groupings) if name not in ("run", *names)),
            f"remarks (sheet format {SHEET_FORMAT})",
        ],
        rows,
        2 if protocol.time else None,
        signals if is_listed else [],
    )


def write_csv(sheet: RunSheet) -> bytes:
    """Return the CSV file. Its results come last, so that a program can append them to each line."""
    header = [*sheet.planned, *sheet.records, *sheet.results]
    text = io.StringIO()
    # A spreadsheet would run a cell that starts like a formula. The reader drops the apostrophe.
    csv.writer(text).writerows(
        [f"'{cell}" if isinstance(cell, str) and cell[0] in "=+-@" else cell for cell in row]
        + [""] * (len(header) - len(row))
        for row in (header, *sheet.rows)
    )
    return text.getvalue().encode("utf-8-sig")  # With the mark, Excel reads units such as °C.


def _list_outputs(event: Event, signals: list[str]) -> str | None:
    """Return an event's cell in the column `measure`. A static run's one event may have no action."""
    return ", ".join(event.outputs or signals) if event.action in ("sample", "") else None


def _format_setting(item: Input, value: float | None) -> str | float | None:
    return None if value is None else get_level_names(item).get(value) or _round(value)


def _round(value: float) -> float | str:
    """Round a setting or a time. Only the time of a reading at steady state is infinite."""
    return "steady state" if value == math.inf else float(f"{value:.12g}")
