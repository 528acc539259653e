"""Raw cells, with what a spreadsheet shows of them beyond their values."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from procdoe.core.errors import InputError

LARGEST_FILE = 100_000_000  # Bytes; a workbook may unpack to four times as much.
MOST_ROWS = 1_000_000
HEADER_ROWS = 200  # The header must come within this many rows.

Row = tuple[int, list[Any]]  # The number that the user sees, and the cells.


class UncomputedFormula(str):
    """A workbook's formula that no spreadsheet program has evaluated yet."""


@dataclass(frozen=True)
class Quantity:
    """A number with a unit of its own, such as what a cell shows before its percent sign."""

    value: Any
    unit: str
    is_stated: bool  # A number format may as well print a word that is no unit.


@dataclass(frozen=True)
class Merged:
    """A cell that lies under another one's value."""

    value: Any


@dataclass(frozen=True)
class Struck:
    """A cell that is struck through."""

    value: Any


@dataclass(frozen=True)
class Aggregate:
    """A formula over other cells of its own column, such as their mean."""

    value: Any


class HiddenRow(list[Any]):
    """The cells of a row that a spreadsheet does not show."""


@dataclass(frozen=True)
class Reading:
    """One way to read a file: an encoding with a delimiter, or a sheet of a workbook."""

    name: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    is_hidden: bool = False
    hidden_columns: Collection[int] = ()

    def head(self) -> list[Row]:
        head: list[Row] = []
        with contextlib.suppress(InputError):  # Reading the data will report it, if it matters.
            head.extend(itertools.islice(self.rows(), HEADER_ROWS))
        return head


def value_of(cell: Any) -> Any:
    while isinstance(cell, Merged | Struck | Aggregate):
        cell = cell.value
    return cell


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def too_many_rows(name: str) -> InputError:
    return InputError(
        f"{name} has more than the limit of {MOST_ROWS:,} rows. Average or split the data."
    )
