"""A design: which experiments to run, and what share of the runs each gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.markup import format_html_table
from procdoe.core.variables import (
    Input,
    as_points,
    format_heading,
    format_setting,
    get_level_names,
    get_names,
    mask_own_inputs,
    select_rig,
)

if TYPE_CHECKING:
    import pandas

# Tables put these beside the inputs and outputs, so no variable may have such a name.
RESERVED_COLUMNS = ("weight", "runs", "run")


@dataclass(frozen=True, eq=False)
class Design:
    """A list of experiments, each with its share of the runs.

    Results hold one as `design`, and `evaluate` scores one. The arguments become attributes.

    Parameters
    ----------
    inputs : sequence of Input
        The inputs, in the order of the columns of `points`.
    points : array of shape (n, inputs), frame or dict of columns
        The experiments, in the inputs' units. Levels may go by their names. It is stored as an
        array.
    weights : array of shape (n,)
        Each experiment's share of the runs. The weights are scaled to sum to 1.
    runs : array of shape (n,), optional
        The whole number of runs of each experiment, if those were planned.

    Examples
    --------
    >>> import procdoe as doe
    >>> design = doe.Design([doe.Input("T", 300, 400)], [300, 400], weights=[1, 3])
    >>> design.points.tolist(), design.weights.tolist()
    ([[300.0], [400.0]], [0.25, 0.75])
    """

    inputs: Sequence[Input]
    points: Array
    weights: Array
    runs: Array | None = None

    def __post_init__(self) -> None:
        inputs = checks.require_items(self.inputs, Input, "inputs")
        # A rig that gets no runs has a design without points.
        is_empty = isinstance(self.points, np.ndarray) and self.points.shape == (0, len(inputs))
        points = self.points if is_empty else as_points(self.points, inputs)
        weights = checks.require_array(self.weights, "The weights")
        if (
            weights.shape != (len(points),)
            or (weights < 0).any()
            or not (weights.any() or is_empty)
        ):
            raise InputError("A design needs a weight of 0 or more for each point, not all 0.")
        if abs(weights.sum() - 1) > 1e-12:
            weights = weights / weights.sum()
        checks.assign(self, inputs=inputs, points=points, weights=weights)
        if self.runs is not None:
            runs = checks.require_array(self.runs, "The runs")
            if runs.shape != weights.shape or (runs % 1).any() or (runs < 0).any():
                raise InputError("A design's runs must be a whole number for each point.")
            checks.assign(self, runs=runs.astype(int))

    def split(self, rigs: Sequence[str]) -> dict[str, "Design"]:
        """Return the design of each of the `rigs`, whose number is this design's first input."""
        if list(get_level_names(self.inputs[0]).values()) != list(rigs):
            raise InputError("The design belongs to another problem: the names of the rigs differ.")
        designs = {}
        for number, rig in enumerate(rigs):
            rows = (self.points[:, 0] == number) & (self.weights > 0)
            columns, inputs = select_rig(self.inputs, rig)
            runs = None if self.runs is None else self.runs[rows]
            designs[rig] = Design(inputs, self.points[rows][:, columns], self.weights[rows], runs)
        return designs

    def to_frame(self) -> "pandas.DataFrame":
        """Return the design as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each experiment, with its inputs, its `weight`, and its `runs` if those were
            planned. Named levels appear by their names. The inputs of other rigs than a row's own
            are NaN.

        Examples
        --------
        >>> import procdoe as doe
        >>> design = doe.Design([doe.Input("T", 300, 400)], [300, 400], weights=[1, 3])
        >>> design.to_frame()
               T  weight
        0  300.0    0.25
        1  400.0    0.75
        """
        import pandas

        frame = pandas.DataFrame(self.points, columns=get_names(self.inputs))
        for item, column in zip(self.inputs, self.points.T, strict=True):
            if named := get_level_names(item):
                frame[item.name] = [named.get(value, value) for value in column.tolist()]
        is_own = np.array([mask_own_inputs(self.inputs, point) for point in self.points], bool)
        is_own = is_own.reshape(self.points.shape)
        is_own[:, 0] = True
        frame = frame.where(is_own)
        frame["weight"] = self.weights
        if self.runs is not None:
            frame["runs"] = self.runs
        return frame

    def _repr_html_(self) -> str:
        return format_html_table(*format_design(self))


def format_design(design: Design, share: float = 1) -> tuple[list[str], list[list[str]]]:
    """Format a design as the header and the rows of a table for people to read.

    Each experiment is a row, or a column if there are many inputs and few experiments. The weights
    are multiplied by `share`, which is that of a rig in all runs.
    """
    # The settings of an exact design are rounded already, as far as they can be, so show them in full.
    digits = 5 if design.runs is None else 8
    header = ["#", *map(format_heading, design.inputs), "weight"]
    rows = []
    for index, point in enumerate(design.points):
        settings = map(format_setting, design.inputs, point, repeat(digits))
        rows.append([str(index + 1), *settings, f"{share * design.weights[index]:.4f}"])
    if design.runs is not None:
        header.append("runs")
        for row, runs in zip(rows, design.runs, strict=True):
            row.append(str(runs))
    if len(design.inputs) > max(5, len(rows)):  # Many inputs read better downward.
        header, *rows = map(list, zip(["experiment", *header[1:]], *rows, strict=True))
    return header, rows


def argsort_points(points: Array) -> Array:
    """Return the indices that sort points by their first input, then their second, and so on.

    Values are rounded to a millionth of their spread first, so that a solver's noise seldom
    decides.
    """
    spread = np.ptp(points, axis=0)
    rounded = np.round(points / np.where(spread > 0, spread, 1), 6)
    return np.lexsort(rounded.T[::-1])
