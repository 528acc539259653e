"""All results of a campaign, each reading once, and where it stands in the user's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from procdoe.core.aliases import Array

# No fraction gets as large as this, while percentages do.
BEYOND_FRACTIONS = 2.0

_ANNOTATION = np.dtype(
    [
        ("sigma", float),  # The reading's own, or NaN.
        ("percent", bool),  # Whether it was turned from % into a fraction for want of a unit.
        ("censoring", np.int8),  # −1 if it is only known to lie below its value, 1 if above.
        ("text", object),  # The cell as the user typed it, with its unit.
        ("row", int),  # Its row as the user sees it. In a long table, that is its own.
    ]
)


@dataclass(frozen=True, eq=False)
class Measurements:
    points: Array  # (rows, inputs)
    measured: Array  # (rows, outputs); NaN where a reading is missing
    annotations: Array  # Like `measured`, with the fields of `make_annotations`.
    input_sigmas: Array  # Like `points`; NaN where a setting has none of its own.
    groups: Mapping[str, Array]  # Each row's "run", and its lot or other group, numbered from 0.
    sources: Sequence[str]
    source_of: Array  # For each row.
    row_numbers: Array  # As the user sees them.
    round_of: Array  # For each row, from 0.
    runs: Sequence[int]  # How many each round has.
    last_run: int  # The highest number that is taken.
    notes: Sequence[str]
    # By grouping, each row's label as the user wrote it. Runs have none here.
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def place(self, row: int, name: str | None = None, number: int = 0) -> str:
        """Say where a row or one of its cells stands. The cell may have a row `number` of its own."""
        column = "" if name is None else f", column {name!r}"
        return f"{self.sources[self.source_of[row]]}, row {number or self.row_numbers[row]}{column}"


def make_annotations(measured: Array) -> Array:
    """Return the annotations of ordinary readings that have no sigma of their own."""
    annotations = np.full(measured.shape, np.array((np.nan, False, 0, "", 0), dtype=_ANNOTATION))
    present = ~np.isnan(measured)
    annotations["text"][present] = [f"{value:.12g}" for value in measured[present].tolist()]
    return annotations
