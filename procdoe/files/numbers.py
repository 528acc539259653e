"""Reading numbers as people type them, without guessing where they could mean two things."""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.files.cells import UncomputedFormula

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "missing"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# With one separator and three digits after it, 1,234 and 1.234 could each be either thing.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?", re.ASCII
)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def looks_like_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Real) or (
        isinstance(cell, str) and _read(_tidy(cell)) is not None
    )


def parse_columns(
    columns: Mapping[str, Sequence[Any]], place: Callable[[int, str], str]
) -> dict[str, Array]:
    """Floats, with NaN for empty cells. `place(row, name)` says where a cell is."""
    parsed = {name: _Column(name, cells, place) for name, cells in columns.items()}
    elsewhere = set().union(*(column.decimal_marks for column in parsed.values()))
    return {name: column.resolved(elsewhere) for name, column in parsed.items()}


class _Column:
    def __init__(self, name: str, cells: Sequence[Any], place: Callable[[int, str], str]) -> None:
        self._name, self._place, self._cells = name, place, cells
        self._values = np.full(len(cells), np.nan)
        self.decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()
        self._undecided: dict[str, list[int]] = {".": [], ",": []}
        for row, cell in enumerate(cells):
            if isinstance(cell, str):
                self._take_text(row, cell)
            elif isinstance(cell, numbers.Real) and not isinstance(cell, bool):
                self._values[row] = float(cell)
            elif cell is not None:
                raise self._error(
                    row, "is not a number. Format the cell as a number, and type it again"
                )
        for row in np.flatnonzero(np.isinf(self._values))[:1]:
            raise self._error(int(row), "is infinite. Leave the cell empty if there is no result")

    def resolved(self, elsewhere: set[str]) -> Array:
        """Decide the undecided cells by the rest of the column, or else of the table."""
        for mark, other in (".,", ",."):
            if not (rows := self._undecided[mark]):
                continue
            own = self.decimal_marks
            if mark in self._group_marks and mark not in own:
                self._values[rows] = np.round(self._values[rows] * 1000)
                continue
            evidence = own or elsewhere
            is_decimal = other not in evidence and (mark in evidence or mark == ".")
            if not (is_decimal or (mark == "." and not own and mark in evidence)):
                text = _tidy(self._cells[rows[0]])
                raise self._error(
                    rows[0],
                    f"could be {text.replace(mark, '')} or {text.replace(',', '.')}. Write it without a "
                    f"thousands separator, or with another number of decimals, such as {text}0",
                )
        return self._values

    def _take_text(self, row: int, cell: str) -> None:
        if isinstance(cell, UncomputedFormula):
            raise self._error(
                row, "is a formula without a result. Open the file, and save it again"
            )
        text = cell if _PLAIN.fullmatch(cell) else _tidy(cell)
        if either := _EITHER.fullmatch(text):
            self._undecided[either[1]].append(row)
            self._values[row] = float(text.replace(",", "."))
        elif (found := _read(text)) is not None:
            self._values[row], decimal, group = found
            self.decimal_marks.update(decimal)
            self._group_marks.update(group)
        elif text.casefold() not in _MISSING:
            raise self._error(row, "is not a number. Leave the cell empty if there is no result")

    def _error(self, row: int, complaint: str) -> InputError:
        return InputError(
            f"{self._place(row, self._name)}: {str(self._cells[row])[:60]!r} {complaint}."
        )


def _tidy(cell: str) -> str:
    if any(unicodedata.category(character) == "No" for character in cell):
        return cell  # Normalising would turn 10² into 102.
    text = unicodedata.normalize("NFKC", cell).replace("\ufeff", "").replace("\u200b", "").strip()
    return re.sub(r"^[−–](?=[\d.,])", "-", text.removeprefix("'")).replace("−", "-")


def _read(text: str) -> tuple[float, str, str] | None:
    """The value, its decimal mark and its grouping mark; a mark is empty if there is none."""
    for mark in ".,":
        if _PLAIN.fullmatch(plain := text.replace(mark, ".")):
            return float(plain), mark if mark in text else "", ""
    if grouped := _GROUPED.fullmatch(text):
        whole, group, decimal, fraction = grouped.groups("")
        value = float(f"{whole.replace(group, '')}.{fraction}")
        return (value, decimal, group) if math.isfinite(value) else None
    return None
