"""The observations of several rigs as those of one fit.

The rigs' tables become the diagonal blocks of one table, whose columns have names such as "still.T".
Each rig's runs and noise stay its own. A lot with the same label is the same lot in all rigs.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.measurements import Measurements, make_annotations
from procdoe.core.variables import Parameter, get_bounds, qualify, qualify_variable
from procdoe.estimation.observations import Observations, refuse_table
from procdoe.models.rigs.spec import join_covariances
from procdoe.models.spec import DataLayout


def join_observations(
    parts: Mapping[str, Observations], declared: Sequence[Parameter], notes: Sequence[str]
) -> Observations:
    """Join the observations of some rigs, given by name, which share the parameters `declared`."""
    layouts = {name: part.layout for name, part in parts.items()}
    layout = DataLayout(
        [qualify_variable(name, item) for name, own in layouts.items() for item in own.inputs],
        [qualify_variable(name, item) for name, own in layouts.items() for item in own.outputs],
        [qualify(name, signal) for name, own in layouts.items() for signal in own.signals],
        refuse_table,
        time_names=[
            qualify(name, time) for name, own in layouts.items() for time in own.time_names
        ],
    )
    listed = list(parts.values())
    return Observations(
        [dataclasses.replace(rig, name=name) for name, part in parts.items() for rig in part.rigs],
        tuple(declared),
        layout,
        _join_measurements([part.data for part in listed], get_bounds(layout.inputs)[0], notes),
        _append_numbers([part.rig_of for part in listed]),
        np.concatenate([part.point_of for part in listed]),
        _place_on_diagonal([part.outputs_at for part in listed], 0),
        _place_on_diagonal([part.times for part in listed], np.nan),
        join_covariances([(part.covariance, len(part.layout.outputs)) for part in listed]),
    )


def _join_measurements(
    parts: Sequence[Measurements], unused: Array, notes: Sequence[str]
) -> Measurements:
    """Join the tables. In another rig's rows, an input has its value in `unused` (inputs,)."""
    runs = _append_numbers([part.groups["run"] for part in parts])
    groups = {"run": runs}
    for grouping in {key for part in parts for key in part.labels}:
        labels: list[Hashable] = []
        for part in parts:
            # In a rig that a grouping does not act on, each run stands alone.
            own_runs = runs[len(labels) : len(labels) + len(part.points)].tolist()
            labels += part.labels.get(grouping, own_runs)
        groups[grouping] = np.unique(list(map(repr, labels)), return_inverse=True)[1]
    first_sources = np.cumsum([0, *(len(part.sources) for part in parts)])
    round_of = np.concatenate([part.round_of for part in parts])
    return Measurements(
        points=_place_on_diagonal([part.points for part in parts], unused),
        measured=_place_on_diagonal([part.measured for part in parts], np.nan),
        annotations=_place_on_diagonal(
            [part.annotations for part in parts], make_annotations(np.array([np.nan]))
        ),
        input_sigmas=_place_on_diagonal([part.input_sigmas for part in parts], np.nan),
        groups=groups,
        sources=[source for part in parts for source in part.sources],
        source_of=np.hstack([p.source_of + k for p, k in zip(parts, first_sources, strict=False)]),
        row_numbers=np.concatenate([part.row_numbers for part in parts]),
        round_of=round_of,
        runs=np.bincount(round_of[np.unique(runs, return_index=True)[1]]).tolist(),
        last_run=max(runs.max().item() + 1, *(part.last_run for part in parts)),
        notes=[*notes, *(note for part in parts for note in part.notes)],
    )


def _append_numbers(parts: Sequence[Array]) -> Array:
    """Join arrays that each count from 0, so that each goes on counting from the one before."""
    firsts = np.cumsum([0, *(part.max() + 1 for part in parts)])
    return np.hstack([part + first for part, first in zip(parts, firsts, strict=False)])


def _place_on_diagonal(blocks: Sequence[Array], filling: Any) -> Array:
    """Return the block-diagonal table of `blocks`, with `filling` in all other cells."""
    rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T
    table = np.full((rows[-1], columns[-1]), filling, dtype=blocks[0].dtype)
    for index, block in enumerate(blocks):
        table[rows[index] : rows[index + 1], columns[index] : columns[index + 1]] = block
    return table
