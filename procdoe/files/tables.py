"""The one reader of users' tables. It finds the header, and returns the wanted columns as numbers."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from procdoe.core.aliases import Table
from procdoe.core.columns import Columns
from procdoe.core.errors import InputError, listing, suggestion
from procdoe.core.variables import Variable, names
from procdoe.files.cells import MOST_ROWS, Reading, Row, readings, too_many_rows
from procdoe.files.headers import HeaderMatcher, Match, clean, same_unit
from procdoe.files.numbers import is_blank, looks_like_number, parse_columns

# The columns that a table must have, and those that it may have.
Layout = tuple[Sequence[Variable], Sequence[Variable]]


@dataclass(frozen=True)
class _Header:
    reading: Reading
    layout: int
    number: int
    cells: list[Any]
    matches: dict[int, list[Match]]  # By column.
    missing: list[str]

    @property
    def rank(self) -> tuple[bool, int, int]:
        found = [options[0] for options in self.matches.values()]
        distinct = len({match.variable.name for match in found})
        return not self.missing, distinct, sum(match.unit_agrees for match in found)


def read_columns(source: Table, layouts: Sequence[Layout]) -> tuple[Columns, int]:
    """From a path, a data frame or a dict of columns. Also says which layout the table has."""
    if isinstance(source, str | os.PathLike):
        header = _best_header(readings(Path(source)), layouts)
    else:
        header = _best_header([_in_memory(source)], layouts)
    name = header.reading.name
    columns = _columns_by_name(header)
    cells: dict[str, list[Any]] = {variable: [] for variable in columns}
    numbers: list[int] = []
    notes: list[str] = []
    for number, row in _data_rows(header, columns, notes):
        if len(numbers) == MOST_ROWS:
            raise too_many_rows(name)
        numbers.append(number)
        for variable, index in columns.items():
            cells[variable].append(row[index] if index < len(row) else None)
    if not numbers:
        raise InputError(f"{name} has a header in row {header.number}, but no rows below it.")

    def place(row: int, variable: str) -> str:
        return f"{name}, row {numbers[row]}, column {clean(header.cells[columns[variable]])!r}"

    return Columns(
        name, parse_columns(cells, place), np.array(numbers), tuple(notes)
    ), header.layout


def _in_memory(source: Any) -> Reading:
    import pandas

    if isinstance(source, Mapping):
        try:
            source = pandas.DataFrame(dict(source))
        except ValueError as error:
            raise InputError(f"The columns do not form a table: {error}") from error
    if not isinstance(source, pandas.DataFrame):
        raise InputError(
            f"A table must be a path, a data frame or a dict of columns, not {type(source).__name__}."
        )

    def rows() -> Iterator[Row]:
        yield 0, [str(column) for column in source.columns]
        for start in range(0, len(source), 1000):
            part = source.iloc[start : start + 1000].astype(object)
            yield from enumerate(
                part.where(part.notna(), None).to_numpy().tolist(), start=start + 1
            )

    return Reading("The table", rows)


def _best_header(options: Sequence[Reading], layouts: Sequence[Layout]) -> _Header:
    """The reading, the row and the layout in which most of the wanted columns are found."""
    matchers = [HeaderMatcher([*needed, *optional]) for needed, optional in layouts]
    bests = []
    for reading in options:
        headers = []
        for number, cells in reading.head():
            if sum(map(looks_like_number, cells[:20])) > len(cells[:20]) / 2:
                continue
            if cells and isinstance(cells[0], str):  # As numpy.savetxt writes a header.
                cells = [cells[0].removeprefix("# "), *cells[1:]]
            for layout, matcher in enumerate(matchers):
                matches = {
                    i: found for i, cell in enumerate(cells) if (found := matcher.matches(cell))
                }
                present = {match.variable.name for found in matches.values() for match in found}
                missing = [name for name in names(layouts[layout][0]) if name not in present]
                headers.append(_Header(reading, layout, number, cells, matches, missing))
        if headers:
            bests.append(max(headers, key=lambda header: header.rank))
    if not bests:
        raise InputError(f"{options[0].name} is empty, or holds only numbers: it has no header.")
    best = max(bests, key=lambda header: header.rank)
    if not best.matches:
        wanted = [name for group in layouts[0] for name in names(group)]
        first = listing([str(cell)[:60] for cell in best.cells if not is_blank(cell)], 6)
        raise InputError(
            f"{best.reading.name} has no header that names {listing(wanted, 6)}. It begins with: {first}"
        )
    if best.missing:
        raise _missing_columns(best)
    rivals = [h.reading.name for h in bests if h.rank == best.rank and h.reading.delimiter is None]
    if len(rivals) > 1:
        raise InputError(f"Several sheets hold such a table. Name one of {listing(rivals)}.")
    return best


def _missing_columns(header: _Header) -> InputError:
    missing = header.missing
    seen = [clean(str(cell))[:40] for cell in header.cells if not is_blank(cell)]
    return InputError(
        f"{header.reading.name} has no column for {listing(map(repr, missing))}. Its header, in row "
        f"{header.number}, has: {listing(seen)}.{suggestion(missing[0], seen)}"
    )


def _columns_by_name(header: _Header) -> dict[str, int]:
    columns: dict[str, int] = {}
    agreeing = {found[0].variable.name for found in header.matches.values() if found[0].unit_agrees}
    for index, (match, *others) in header.matches.items():
        where = f"{header.reading.name}, row {header.number}, column {clean(header.cells[index])!r}"
        name = match.variable.name
        if others:
            raise InputError(
                f"{where} could be {name!r} or {others[0].variable.name!r}. Write it exactly."
            )
        if not match.unit_agrees:
            if name in agreeing:  # The same quantity in another unit is just an extra column.
                continue
            raise _wrong_unit(where, str(match.unit), match.variable)
        if name in columns:
            raise InputError(
                f"{where}: columns {columns[name] + 1} and {index + 1} both hold {name!r}. Rename one."
            )
        columns[name] = index
    return columns


def _wrong_unit(where: str, unit: str, variable: Variable) -> InputError:
    return InputError(
        f"{where}: the unit {unit!r} differs from the model's {variable.unit!r}. procdoe converts no "
        f"units: convert the values, and write {variable.unit!r}."
    )


def _data_rows(header: _Header, columns: Mapping[str, int], notes: list[str]) -> Iterator[Row]:
    name, width = header.reading.name, len(header.cells)
    first = True
    for number, row in header.reading.rows():
        wanted = [row[index] for index in columns.values() if index < len(row)]
        if number <= header.number or all(map(is_blank, wanted)):
            continue
        if not any(map(looks_like_number, wanted)):
            if row == header.cells:
                continue
            filled = [cell for cell in row if not is_blank(cell)]
            if first and len(filled) > 1 and _is_row_of_units(header, row, number):
                continue
            if (
                len(filled) == 1
                and len(columns) > 1
                and isinstance(filled[0], str)
                and not is_blank(row[0])
            ):
                notes.append(f"{name}, row {number} holds only text, and was skipped.")
                continue
        if isinstance(row[0], str) and row[0].startswith("# "):
            notes.append(f"{name}, row {number} is a comment, and was skipped.")
            continue
        # A decimal comma without quotes splits a number, and shifts all later cells.
        delimiter = header.reading.delimiter
        if (delimiter and not all(map(is_blank, row[width:]))) or (
            delimiter == " " and len(row) < width
        ):
            raise InputError(
                f"{name}, row {number} has {len(row)} cells, but the header has {width}. Put quotes "
                f"around a cell that holds {delimiter!r}, or save the file as xlsx."
            )
        first = False
        yield number, row


def _is_row_of_units(header: _Header, row: list[Any], number: int) -> bool:
    units = {
        index: clean(row[index]).removeprefix("[").removesuffix("]")
        for index in header.matches
        if index < len(row) and isinstance(row[index], str) and not is_blank(row[index])
    }
    for index, unit in units.items():
        variable = header.matches[index][0].variable
        bare = unit[1:-1] if unit.startswith("(") and unit.endswith(")") else unit
        if bare != "-" and not same_unit(bare, variable.unit):
            raise _wrong_unit(
                f"{header.reading.name}, row {number}, column {variable.name!r}", bare, variable
            )
    return bool(units)
