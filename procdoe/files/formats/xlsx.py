"""Workbooks of Excel since 2007."""

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from procdoe.files.cells import (
    HEADER_ROWS,
    MOST_ROWS,
    Aggregate,
    Reading,
    Row,
    Struck,
    UncomputedFormula,
    too_many_rows,
)
from procdoe.files.formats.workbook import (
    MOST_COLUMNS,
    Sheets,
    Span,
    as_shown,
    damaged,
    formatted,
    is_aggregate,
)


def xlsx_sheets(name: str, content: bytes, archive: zipfile.ZipFile) -> Sheets:
    import openpyxl

    has_formulas = False
    for part in archive.namelist():
        if part.startswith("xl/worksheets/"):
            markup = archive.read(part)
            if markup.count(b"</row>") > MOST_ROWS + HEADER_ROWS:
                raise too_many_rows(name)
            has_formulas |= bool(re.search(rb"<(\w+:)?f[ >]", markup))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter.
        books = [
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)[: 1 + has_formulas]
        ]
    return {
        sheet.title: functools.partial(_sheet, archive, [book[sheet.title] for book in books])
        for sheet in books[0].worksheets
    }


def _sheet(archive: zipfile.ZipFile, views: list[Any], name: str) -> Reading:
    """`views` are the sheet's values and, if it has any formulas, the sheet with those."""
    from openpyxl.utils import range_boundaries

    # In the mode that copes with large files, openpyxl skips what is hidden or merged.
    markup = archive.read(views[0]._worksheet_path)  # noqa: SLF001 (It has no public name.)
    hidden = {int(row.get(b"r", 0)) for row in _hidden(markup, b"row")}
    columns = {
        column
        for group in _hidden(markup, b"col")
        for column in range(int(group[b"min"]) - 1, min(int(group[b"max"]), MOST_COLUMNS))
    }
    merges = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', markup)
    spans = [
        Span(top, left - 1, bottom, right - 1)
        for left, top, right, bottom in (range_boundaries(merge.decode()) for merge in merges)
    ]

    def rows() -> Iterator[Row]:
        for view in views:
            view.reset_dimensions()  # Some programs state a wrong size.
        try:
            for number, same in enumerate(zip(*(v.iter_rows() for v in views), strict=True), 1):
                if number > MOST_ROWS + HEADER_ROWS:
                    return
                yield number, list(map(_cell, same[0], same[-1]))
        except Exception as error:
            raise damaged(name, error) from error

    is_hidden = views[0].sheet_state != "visible"
    return Reading(name, lambda: as_shown(rows(), spans, hidden), None, is_hidden, columns)


def _hidden(markup: bytes, tag: bytes) -> list[dict[bytes, bytes]]:
    """The attributes of each such element."""
    found = re.findall(rb'<(?:\w+:)?%b\b[^>]* hidden="(?:1|true)"[^>]*>' % tag, markup)
    return [dict(re.findall(rb'(\w+)="([^"]*)"', element)) for element in found]


def _cell(cell: Any, typed: Any) -> Any:
    value = cell.value
    if value is None:
        # A formula whose result is empty text has the type "str".
        if typed.data_type != "f" or cell.data_type != "n":
            return None
        value = UncomputedFormula(typed.value)
    elif cell.data_type == "n":
        value = formatted(value, cell.number_format or "")
    if typed.data_type == "f" and is_aggregate(str(typed.value), typed.column_letter):
        value = Aggregate(value)
    return Struck(value) if cell.font is not None and cell.font.strike else value
