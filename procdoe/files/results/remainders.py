"""Fractions that add up to 1, of which a table may hold the remainder in place of another."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from procdoe.core.errors import InputError, join_names
from procdoe.core.measurements import BEYOND_FRACTIONS
from procdoe.core.variables import Input, Output, get_names
from procdoe.files.tables.numbers import ColumnReader, Entries, Entry
from procdoe.files.tables.reader import add_sigmas
from procdoe.files.tables.table import Column, Table

Fraction = TypeVar("Fraction", Input, Output)
_CLOSURE = 0.05  # The fractions of one analysis may miss their sum by this much.


def list_remainders(variables: Sequence[Fraction]) -> list[Fraction]:
    """Return a variable for each remainder that the `variables` name, with their unit."""
    named = {item.remainder: item for item in variables if item.remainder}
    return [replace(item, name=name, remainder="") for name, item in named.items()]


def fill_by_difference(table: Table, variables: Sequence[Fraction]) -> None:
    """Take the columns of the remainders, and compute from each the one fraction that a row lacks."""
    for remainder in list_remainders(variables):
        members = [item for item in variables if item.remainder == remainder.name]
        for item in members:
            for column in table.columns[item.name, "value"]:
                _check_fractions(table, column, item)
        sigmas = table.take(remainder.name, "sigma")
        for role in ("value", "actual"):
            for replicate, column in enumerate(table.take(remainder.name, role)):
                reader = ColumnReader(table, column, remainder)
                add_sigmas(table, reader, sigmas)
                _fill_rows(table, reader, members, replicate)


def _check_fractions(table: Table, column: Column, variable: Fraction) -> None:
    """Refuse a value that is far above 1. The notes on the column are left to its later reading."""
    quiet = replace(table, notes=[])
    for row, entry in ColumnReader(quiet, column, variable).entries.items():
        if entry.value > BEYOND_FRACTIONS:
            raise InputError(
                f"{table.place(row, column.title)}: {entry.text} is no fraction. If it is a "
                "percentage, write % in the title."
            )


def _fill_rows(
    table: Table, remainder: ColumnReader, members: Sequence[Fraction], replicate: int
) -> None:
    """Write each row's difference into the `replicate`th column of the member that it lacks."""
    source = remainder.column
    columns = {}
    known: dict[str, Entries] = {}
    for item in members:
        meaning = replace(source.meaning, variable=item, unit="")
        own = table.columns[item.name, meaning.role][replicate:]
        columns[item.name] = own[0] if own else Column(source.index, source.title, meaning)
        known[item.name] = ColumnReader(table, columns[item.name], item).entries
    names = join_names([*get_names(members), remainder.variable.name])
    for row, entry in remainder.entries.items():
        lacking = [name for name, entries in known.items() if row not in entries]
        others: list[Entry] = [entries[row] for entries in known.values() if row in entries]
        rest = math.fsum([1, -entry.value, *(-other.value for other in others)])
        place = table.place(row, source.title)
        if len(lacking) > 1 or (lacking and any(other.censoring for other in others)):
            raise InputError(
                f"{place}: this fraction counts only by difference, so the row needs numbers for all "
                f"but one of {names}. If it is analysed alone, make it an output of the model."
            )
        if rest < -_CLOSURE or (not lacking and rest > _CLOSURE):
            raise InputError(
                f"{place}: {names} must add up to 1, but those given add up to {1 - rest:.4g}. If "
                "they are percentages, write % in their titles."
            )
        for name in lacking:
            rest = round(rest, 14)
            columns[name].cells[row] = Entry(
                rest, entry.sigma, False, -entry.censoring, f"{rest:g}"
            )
    for name, column in columns.items():
        if column.cells and column not in table.columns[column.key]:
            table.add([column])
            table.notes.append(
                f"{table.name}: {name} is taken by difference from {source.title!r}."
            )
