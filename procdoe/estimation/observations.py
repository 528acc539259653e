"""Measurements, matched to the points and outputs of a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.columns import Columns, input_points
from procdoe.core.errors import InputError, listing
from procdoe.core.variables import Output, bounds_of, names
from procdoe.models.noise import Noise
from procdoe.models.spec import DataLayout, ModelSpec

# A setting this far beyond its bounds, as a share of their range, hints at a wrong unit.
_SUSPICIOUS_EXCESS = 0.01


@dataclass(frozen=True, eq=False)
class Observations:
    """Cell (row, k) of `measured` is output `cells[row, k]` of `model` at `points[point_of[row]]`."""

    model: ModelSpec
    points: Array
    point_of: Array
    cells: Array
    measured: Array  # NaN where a measurement is missing.
    outputs: Sequence[Output]  # One for each column of `measured`.
    groups: Sequence[str]  # Columns of one group share an unknown sigma.
    noise: Noise
    table: Columns
    rows: Array  # Each row's position in `table`.
    notes: Sequence[str]


def observations_from(table: Columns, layout: DataLayout) -> Observations:
    inputs, outputs = layout.inputs, layout.outputs
    absent = np.full(len(table.row_numbers), np.nan)
    measured = np.column_stack([table.values.get(item.name, absent) for item in outputs])
    rows = np.flatnonzero(~np.isnan(measured).all(axis=1))
    if not len(rows):
        raise InputError(
            f"{table.source} holds no results yet. Fill in {listing(names(outputs), 6)}."
        )
    points, measured = input_points(table, inputs, rows), measured[rows]
    notes = list(table.notes)
    if lacking := [name for name in names(outputs) if name not in table.values]:
        notes.append(
            f"{table.source} has no column for {listing(lacking, 6)}: taken as not measured."
        )
    lower, upper = bounds_of(inputs)
    margin = _SUSPICIOUS_EXCESS * (upper - lower)
    for row, column in np.argwhere((points < lower - margin) | (points > upper + margin))[:1]:
        notes.append(
            f"{table.place(rows[row], inputs[column].name)}: {points[row, column]:g} lies outside "
            "the input's bounds. It is used as it is; check its unit."
        )
    arranged = layout.arrange(points, lambda row, name: table.place(rows[row], name))
    points, point_of = np.unique(arranged.points, axis=0, return_inverse=True)
    return Observations(
        model=arranged.model,
        points=points,
        point_of=point_of.ravel(),
        cells=arranged.cells,
        measured=measured,
        outputs=outputs,
        groups=layout.groups,
        noise=arranged.noise,
        table=table,
        rows=rows,
        notes=notes,
    )
