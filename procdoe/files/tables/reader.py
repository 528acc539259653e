"""From a file to its tables, from their columns to numbers, and an account of what is left."""

import dataclasses
import re
from collections.abc import Sequence

from procdoe.core.aliases import Table as Source
from procdoe.core.errors import InputError, join_names, suggest_name
from procdoe.core.units import Conversion, is_percent, is_unit
from procdoe.core.variables import Output, Variable
from procdoe.files.formats.cells import Quantity
from procdoe.files.formats.opening import open_grids
from procdoe.files.tables.header import Header, list_headers
from procdoe.files.tables.numbers import ColumnReader, Entries, check_sigma_unit, is_number
from procdoe.files.tables.rows import read_rows
from procdoe.files.tables.schema import UNKNOWN, Schema
from procdoe.files.tables.table import Column, Table, format_text

# Two columns of one quantity, such as a time in hours and in minutes, agree to this share of their
# largest value. That allows for rounding to two or three digits.
_ROUNDING = 5e-3
# Labels whose numbers are no quantities.
_COUNTERS = ("ignored", "counter", "run", "lot", "date", "remarks")


class OtherTable(InputError):
    """The file holds no table of the wanted kind, as opposed to a faulty one."""


def read_tables(source: Source, schema: Schema, name: str = "") -> list[Table]:
    """Return the table in a file, a frame or a dict. A workbook may have one on each of its sheets."""
    grids = open_grids(source, name)
    candidates = [list_headers(grid, schema) for grid in grids]
    headers = [max(own, key=_get_rank) for own in candidates if own]
    if not headers:
        raise OtherTable(f"{grids[0].name} is empty, or holds only numbers: it has no header.")
    best = max(headers, key=_get_rank)
    if not best.has_results and not any(m.role == "value" for m in best.meanings.values()):
        names_output = any(header.has_results for own in candidates for header in own)
        raise (InputError if names_output else OtherTable)(
            f"{best.grid.name} has no header that names {join_names(schema.names, 6)}. Its row "
            f"{best.number} has: {join_names(map(format_text, best.cells.values()), 6)}. "
            + explain_renaming("TITLE", "NAME")
        )
    settings = best.names & {*schema.needed, schema.clock and schema.clock.time.name}
    chosen = [
        header
        for header in headers
        if header is best
        or (
            header.grid.sheet_title
            and header.rank[:4] == best.rank[:4]
            and settings <= header.names
            and (best.has_results or header.rank == best.rank)
        )
    ]
    tables = [read_rows(header, schema) for header in chosen]
    unread = [
        grid.name
        for grid in grids
        if grid.sheet_title
        and all(grid is not header.grid for header in chosen)
        and any(is_number(cell) for _, row in grid.read_head() for cell in row)
    ]
    if unread:
        tables[0].notes.append(
            f"The numbers in {join_names(unread)} were not read. Name a sheet to have it read too."
        )
    for table in tables:
        _attach_units(table)
    if not (filled := [table for table in tables if table.rows]):
        raise InputError(
            f"{tables[0].name} has a header in row {best.number}, but no rows below it."
        )
    return filled


def read_table(source: Source, schema: Schema) -> Table:
    """Return the only table in a file, a frame or a dict."""
    tables = read_tables(source, schema)
    if len(tables) > 1:
        raise make_sheets_error(tables)
    return tables[0]


def make_sheets_error(tables: Sequence[Table], advice: str = "") -> InputError:
    names = join_names(table.name for table in tables)
    return InputError(f"Several sheets hold such a table. Name one of {names}.{advice}")


def _get_rank(header: Header) -> tuple[int, ...]:
    return header.rank


def _attach_units(table: Table) -> None:
    """Put the units of a column such as `time unit` on the cells that they belong to.

    A plain `unit` belongs to the values of a long table, or else to the column on its left.
    """
    columns = [column for own in table.columns.values() for column in own]
    for source in columns:
        if source.key == ("unit", "label"):
            names = [c.key[0] for c in columns if c.index == source.index - 1]
            names = ["value", "sigma", "sd", "variance"] + ([] if table.is_long else names)
        elif source.key[1] == "unit":
            names = [source.key[0]]
        else:
            continue
        units = {row: format_text(cell) for row, cell in source.cells.items() if cell != "-"}
        targets = [c for c in columns if c.key[0] in names and c in table.number_columns]
        if not targets and any(map(is_unit, set(units.values()))):
            raise InputError(
                f"{table.name}: column {source.title!r} does not say whose units it holds. Name it "
                "after its variable, as in 'time unit'."
            )
        for target in targets:
            for row in units.keys() & target.cells.keys():
                target.cells[row] = Quantity(target.cells[row], units[row])


def select_columns(table: Table, columns: list[Column]) -> list[Column]:
    """Return the columns of one variable, without those in a unit that does not convert.

    These are other quantities, such as T [K] beside t [min], and go back to the table. If no column
    converts, all are returned, so that reading them gives the error.
    """
    fitting = [column for column in columns if column.meaning.converts]
    if not fitting:
        return columns
    table.add(dataclasses.replace(c, meaning=UNKNOWN) for c in columns if c not in fitting)
    return fitting


def merge_columns(table: Table, columns: Sequence[Column], variable: Variable) -> ColumnReader:
    """Read the columns of one quantity, which must agree. Those in the model's unit come first."""
    readers = [ColumnReader(table, column, variable) for column in columns]
    first, *others = sorted(
        readers, key=lambda own: set(own.conversions.values()) != {Conversion()}
    )
    for other in others:
        margin = _ROUNDING * max((abs(entry.value) for entry in other.entries.values()), default=0)
        for row, entry in other.entries.items():
            if abs(first.entries.setdefault(row, entry).value - entry.value) > margin:
                raise InputError(
                    f"{table.place(row)}: the columns {join_names(repr(c.title) for c in columns)} "
                    f"both hold {variable.name!r}, but differ. Name replicates as in "
                    f"'{variable.name} rep 2'. {explain_renaming(other.column.title, variable.name)}"
                )
    return first


def take_values(table: Table, variable: Variable) -> list[Column]:
    """Take the columns with a variable's values. Without any, a column of its means stands in."""
    return select_columns(table, table.take(variable.name) or table.take(variable.name, "mean"))


def add_sigmas(table: Table, values: ColumnReader, columns: Sequence[Column]) -> None:
    """Give the `values` their sigmas from a column. Without a unit, that has the unit of the values.

    For an output with a `log_sigma`, the column holds log sigmas, which have no unit. A cell such as
    "2.0 ± 0.1" is in the output's unit, so its log sigma is 0.05.
    """
    variable = values.variable
    shown = [unit for unit in values.conversions if not is_percent(unit)]
    unit = values.unit or (shown[0] if len(shown) == 1 else "")
    if isinstance(variable, Output) and variable.log_sigma:
        variable = Output(variable.name)
        unit = ""
        for row, entry in values.entries.items():
            values.entries[row] = entry._replace(sigma=entry.sigma / (abs(entry.value) or 1))
    for column in columns:
        try:
            check_sigma_unit(column.meaning.unit, unit or variable.unit)
            if len(columns) > 1:
                raise InputError(
                    f"{values.variable.name!r} has several columns of sigmas. Keep one."
                )
        except InputError as error:
            raise InputError(f"{table.place(table.header_row, column.title)}: {error}") from None
        sigmas = ColumnReader(table, column, variable, unit, is_difference=True).entries
        for row in sigmas.keys() & values.entries.keys():
            values.entries[row] = values.entries[row]._replace(sigma=sigmas[row].value)
    for row, entry in values.entries.items():
        if entry.sigma <= 0:
            title = (columns or [values.column])[0].title
            raise InputError(
                f"{table.place(row, title)}: a sigma must be above 0. Leave it out if it is unknown."
            )


def take_numbers(table: Table, variable: Variable) -> Entries:
    """Take and read a variable's column. The result is empty if there is none."""
    columns = take_values(table, variable)
    return merge_columns(table, columns, variable).entries if columns else {}


def account_for_rest(table: Table, absent: Sequence[str], can_rename: bool = True) -> None:
    """Name the numbers that no reader has taken, in a note.

    They are an error if some variables are `absent`, since one of those may stand under another title.
    """
    unused = [
        column
        for columns in table.columns.values()
        for column in columns
        if column.key[0] not in _COUNTERS or column.meaning.is_variable or column.meaning.unit
        if any(map(is_number, column.cells.values()))
    ]
    unused.sort(key=lambda column: (column.key[1] != "numbered", column.index))
    for column in unused:
        name, role = column.key
        if role == "numbered" or (absent and role not in ("mean", "statistic")):
            nearest = re.search("'(.*)'", suggest_name(column.title, absent))
            guess = name if role == "numbered" else nearest[1] if nearest else absent[0]
            problem = f"it may be a replicate of {name!r}, or something else"
            if role != "numbered":
                problem = f"the table has no column for {join_names(map(repr, absent), 6)}"
            raise InputError(
                f"{table.name}: column {column.title!r} holds numbers that are not explained, and "
                f"{problem}. "
                + (
                    explain_renaming(column.title, guess, table.schema)
                    if can_rename
                    else "Rename or remove it."
                )
            )
    if unused:
        table.notes.append(
            f"{table.name}: the numbers in column{'s' if len(unused) > 1 else ''} "
            f"{join_names((repr(column.title) for column in unused), 40)} were not used."
        )


def explain_renaming(title: str, name: str, schema: Schema | None = None) -> str:
    """Return the advice to map a title to a variable, or else to its remainder in the `schema`."""
    if schema and (remainder := schema.remainders.get(name)):
        return f"NAME may be {name} or {remainder}. {explain_renaming(title, 'NAME')}"
    return (
        f'Say what it is with columns={{{title!r}: {name!r}}} (--column "{title}={name}"), or leave it '
        f'out with columns={{{title!r}: None}} (--column "{title}=").'
    )
