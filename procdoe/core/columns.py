"""Numbers read from a user's table."""

from collections.abc import Mapping
from dataclasses import dataclass

from procdoe.core.checks import Array


@dataclass(frozen=True, eq=False)
class Columns:
    source: str  # Such as a file's name, for messages.
    values: Mapping[str, Array]  # By variable name. An empty cell is NaN.
    row_numbers: Array  # As the user sees them.
    notes: tuple[str, ...] = ()

    def place(self, row: int, name: str | None = None) -> str:
        column = "" if name is None else f", column {name!r}"
        return f"{self.source}, row {self.row_numbers[row]}{column}"
