"""The run sheet: one row for each run, in random order, with empty columns for the results."""

import csv
import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from procdoe.core.errors import InputError
from procdoe.core.variables import heading
from procdoe.files.atomic import write_atomically
from procdoe.files.cells import readings
from procdoe.files.headers import clean
from procdoe.files.numbers import is_blank
from procdoe.planning.result import Result


def write_run_sheets(result: Result, folder: Path) -> list[Path]:
    """As CSV and xlsx. If `runs.*` may hold anyone's work, they become `runs-2.*`, and so on."""
    design = result.design
    assert design.runs is not None
    header = ["run", *map(heading, design.inputs), *map(heading, result.outputs)]
    # Random order keeps a drift in the laboratory from looking like an effect of an input.
    points = np.random.default_rng(result.seed).permutation(
        np.repeat(design.points, design.runs, axis=0)
    )
    rows = [
        [number, *(float(f"{value:.12g}") for value in point)]
        for number, point in enumerate(points, start=1)
    ]
    for attempt in itertools.count(1):
        stem = "runs" if attempt == 1 else f"runs-{attempt}"
        paths = [folder / f"{stem}.csv", folder / f"{stem}.xlsx"]
        if all(_is_unused(path, header, 1 + len(design.inputs)) for path in paths):
            break
    return [
        write_atomically(paths[0], _csv(header, rows)),
        write_atomically(paths[1], _workbook(header, rows)),
    ]


def _is_unused(path: Path, header: list[str], planned_columns: int) -> bool:
    """Whether the file is absent, or a sheet with this header in which nothing has been entered."""
    if not path.exists():
        return True
    try:
        reading, *others = readings(path)
        (_, first), *rows = reading.rows()
    except (InputError, ValueError):
        return False
    if (others and reading.delimiter is None) or [clean(str(c)) for c in first] != list(
        map(clean, header)
    ):
        return False
    numbered = all(
        cells and str(cells[0]) == str(count) for count, (_, cells) in enumerate(rows, start=1)
    )
    return numbered and all(is_blank(cell) for _, cells in rows for cell in cells[planned_columns:])


def _csv(header: list[str], rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    # A spreadsheet would run a cell that starts like a formula. The reader drops the apostrophe.
    writer.writerow(f"'{name}" if name[0] in "=+-@" else name for name in header)
    writer.writerows([*row, *[""] * (len(header) - len(row))] for row in rows)
    return text.getvalue().encode("utf-8-sig")  # With the mark, Excel reads units such as °C.


def _workbook(header: list[str], rows: list[list[Any]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font, PatternFill

    book = Workbook()
    sheet = book.active
    sheet.title = "runs"
    for column, name in enumerate(header, start=1):
        cell = sheet.cell(1, column, name)
        cell.data_type = "s"  # Never a formula.
        cell.font = Font(bold=True)
        if column > len(rows[0]):
            cell.fill = PatternFill("solid", fgColor="FFF2CC")
        sheet.column_dimensions[cell.column_letter].width = min(max(len(name) + 3, 11), 50)
    for row in rows:
        sheet.append(row)
    sheet.freeze_panes = "B2"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
