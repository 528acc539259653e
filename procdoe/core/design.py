"""A design: which experiments, and what share of the runs each gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.core.markup import html_table
from procdoe.core.variables import Input, as_points, heading, level_names, names, setting_text

if TYPE_CHECKING:
    import pandas

# Tables put these beside the inputs and outputs, so no variable may have such a name.
RESERVED_COLUMNS = ("weight", "runs", "run")


@dataclass(frozen=True, eq=False)
class Design:
    """Experiments `points` (n, inputs) with `weights` (n,) that sum to 1.

    `runs` holds the whole number of runs of each experiment, if those were planned.
    """

    inputs: Sequence[Input]
    points: Array
    weights: Array
    runs: Array | None = None

    def __post_init__(self) -> None:
        inputs = checks.items(self.inputs, Input, "inputs")
        points = as_points(self.points, inputs)
        weights = checks.array(self.weights, "The weights")
        if weights.shape != (len(points),) or (weights < 0).any() or weights.sum() <= 0:
            raise InputError("A design needs a weight of 0 or more for each point, not all 0.")
        if abs(weights.sum() - 1) > 1e-12:
            weights = weights / weights.sum()
        checks.assign(self, inputs=inputs, points=points, weights=weights)
        if self.runs is not None:
            runs = checks.array(self.runs, "The runs")
            if runs.shape != weights.shape or (runs % 1).any() or (runs < 0).any():
                raise InputError("A design's runs must be a whole number for each point.")
            checks.assign(self, runs=runs.astype(int))

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each experiment: its inputs, `weight`, and `runs` if planned."""
        import pandas

        frame = pandas.DataFrame(self.points, columns=names(self.inputs))
        for item, column in zip(self.inputs, self.points.T, strict=True):
            if named := level_names(item):
                frame[item.name] = [named.get(value, value) for value in column.tolist()]
        frame["weight"] = self.weights
        if self.runs is not None:
            frame["runs"] = self.runs
        return frame

    def _repr_html_(self) -> str:
        return html_table(*design_table(self))


def design_table(design: Design) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a design, as text for people to read."""
    digits = (
        5 if design.runs is None else 8
    )  # Whole runs are rounded already, as far as they can be.
    header = ["#", *map(heading, design.inputs), "weight"]
    rows = [
        [
            str(index + 1),
            *(setting_text(*pair, digits) for pair in zip(design.inputs, point, strict=True)),
            f"{design.weights[index]:.4f}",
        ]
        for index, point in enumerate(design.points)
    ]
    if design.runs is not None:
        header.append("runs")
        for row, runs in zip(rows, design.runs, strict=True):
            row.append(str(runs))
    if len(design.inputs) > max(5, len(rows)):  # Many inputs read better downward.
        header, *rows = map(list, zip(["experiment", *header[1:]], *rows, strict=True))
    return header, rows


def reading_order(points: Array) -> Array:
    """Indices that sort points by their first input, then their second, and so on."""
    spread = np.ptp(points, axis=0)
    return np.lexsort(np.round(points / np.where(spread > 0, spread, 1), 6).T[::-1])
