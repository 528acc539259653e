"""The models' predictions along a line through each planned experiment, for the report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.space import distinct_rows
from procdoe.core.variables import Input, Output, names, values_of
from procdoe.models.spec import Timeline
from procdoe.planning.result import Result, evidence_of
from procdoe.problem.rivals import Entrant
from procdoe.problem.study import Study

_MOST_LINES, _ALONG, _MOST_WORK = 4, 161, 1e8


@dataclass(frozen=True, eq=False)
class Line:
    experiments: Array  # Their rows in the design.
    along: Array
    predicted: Array  # (models, along, outputs)
    marks: Array  # Where the readings are taken.


@dataclass(frozen=True, eq=False)
class Slices:
    axis: Input
    outputs: Sequence[Output]
    lines: Sequence[Line]


def rival_slices(study: Study, result: Result) -> Slices | None:
    """None if a model is slow, or no input can be varied."""
    rivalry, design = evidence_of(result).rivalry, result.design
    assert rivalry is not None
    entrants = [item for item in study.entrants if item.name in rivalry.values]
    if any(item.model.kernel.work > _MOST_WORK for item in entrants):
        return None
    if all(timelines := [item.model.timeline() for item in entrants]):
        return _over_time(entrants, list(filter(None, timelines)), result)
    inputs, space = design.inputs, study.space
    if not len(free := np.flatnonzero(space.sliding & ~space.has_levels)):
        return None
    column = min(
        free.tolist(), key=lambda k: len(distinct_rows(np.delete(design.points, k, axis=1))[0])
    )
    others, group_of = distinct_rows(np.delete(design.points, column, axis=1))
    axis, lines = inputs[column], []
    is_wide = axis.upper >= 100 * axis.lower > 0
    for group in np.sort(
        np.argsort(-np.bincount(group_of, design.weights), kind="stable")[:_MOST_LINES]
    ):
        rows = np.flatnonzero(group_of == group)
        marks = design.points[rows, column]
        along = np.union1d(
            (np.geomspace if is_wide else np.linspace)(axis.lower, axis.upper, _ALONG), marks
        )
        points = np.insert(np.tile(others[group], (len(along), 1)), column, along, axis=1)
        predicted = [
            item.model.kernel.simulate(
                points[:, item.inputs], values_of(item.model.parameters)
            ).outputs[:, item.outputs]
            for item in entrants
        ]
        lines.append(Line(rows, along, np.array(predicted), marks))
    return Slices(axis, result.outputs, lines)


def _over_time(
    entrants: Sequence[Entrant], timelines: Sequence[Timeline], result: Result
) -> Slices:
    own, design, lines = timelines[0], result.design, []
    for row in np.sort(np.argsort(-design.weights, kind="stable")[:_MOST_LINES]):
        marks = np.asarray(own.sample_times(design.points[row]))
        along = np.union1d(np.linspace(0, own.time.upper, _ALONG), marks)
        curves = [
            line.curves(design.points[[row]][:, item.inputs], along)
            for item, line in zip(entrants, timelines, strict=True)
        ]
        predicted = [
            np.column_stack([found[name][0] for name in names(own.signals)]) for found in curves
        ]
        lines.append(Line(np.array([row]), along, np.array(predicted), marks))
    return Slices(own.time, own.signals, lines)
