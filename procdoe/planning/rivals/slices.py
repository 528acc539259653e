"""The rival models' predictions along a line through each planned experiment, for the report.

For dynamic models the line is the time axis. For others it is one continuous input, with the other
inputs held at the experiment's settings. The input is chosen so that the fewest lines pass through all
experiments.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import group_rows
from procdoe.core.transform import Transform
from procdoe.core.variables import Input, Output, get_names, get_values
from procdoe.models.rigs.spec import JointSpec
from procdoe.models.spec import Timeline
from procdoe.planning.result import Result
from procdoe.problem.rivals import RivalModel
from procdoe.problem.study import Study

_MOST_LINES = 4  # Those with the most weight in the design are drawn.
_POINTS_PER_LINE = 161
_MOST_WORK = 1e8  # Instructions for one evaluation, above which a model is too slow to draw.


@dataclass(frozen=True, eq=False)
class Line:
    """The predictions along one line through the design space, or over the time of one run."""

    experiments: Array  # The rows in the design of the experiments on this line.
    along: Array  # Rising values on the axis, which include the marks.
    predicted: Array  # (models, along, outputs)
    marks: Sequence[Array]  # For each output, where its readings are taken.


@dataclass(frozen=True, eq=False)
class Slices:
    """Lines that share one axis: an input, or time."""

    axis: Input
    outputs: Sequence[Output]
    lines: Sequence[Line]


def compute_rival_slices(study: Study, result: Result) -> Slices | None:
    """Return the predictions of all models in play. None if one is slow, or no input is continuous."""
    rivalry = result.evidence.rivalry
    design = result.design
    assert rivalry is not None
    rival_models = [item for item in study.rival_models if item.name in rivalry.values]
    if isinstance(study.model, JointSpec) or any(
        item.model.backend.work > _MOST_WORK for item in rival_models
    ):
        return None
    timelines = [item.model.timeline() for item in rival_models]
    if all(timelines):
        return _slice_over_time(rival_models, list(filter(None, timelines)), result)
    continuous = np.flatnonzero(study.space.sliding & ~study.space.has_levels).tolist()
    if not continuous:
        return None
    # For each such input, the distinct settings of the others, and which of them each point has.
    groupings = {k: group_rows(np.delete(design.points, k, axis=1)) for k in continuous}
    column = min(groupings, key=lambda k: len(groupings[k][0]))
    others, group_of = groupings[column]
    axis = design.inputs[column]
    unit = np.linspace(0, 1, _POINTS_PER_LINE)[:, None]
    line = Transform.for_bounds(axis.lower, axis.upper).from_unit(unit)
    lines = []
    for group in _find_heaviest(np.bincount(group_of, design.weights)):
        rows = np.flatnonzero(group_of == group)
        marks = design.points[rows, column]
        along = np.union1d(line, marks)
        points = np.insert(np.tile(others[group], (len(along), 1)), column, along, axis=1)
        predicted = [
            item.model.backend.simulate(
                points[:, item.inputs], get_values(item.model.parameters)
            ).outputs[:, item.outputs]
            for item in rival_models
        ]
        lines.append(Line(rows, along, np.array(predicted), [marks] * len(result.outputs)))
    return Slices(axis, result.outputs, lines)


def _slice_over_time(
    rival_models: Sequence[RivalModel], timelines: Sequence[Timeline], result: Result
) -> Slices:
    """Return the models' trajectories in the planned experiments, marked at the sample times."""
    own = timelines[0]
    design = result.design
    lines = []
    for row in _find_heaviest(design.weights):
        marks = own.sample_times(design.points[row])
        along = np.union1d(np.linspace(0, own.time.upper, _POINTS_PER_LINE), np.concatenate(marks))
        curves = [
            line.curves(design.points[[row]][:, item.inputs], along)
            for item, line in zip(rival_models, timelines, strict=True)
            if line.curves
        ]
        predicted = [
            np.column_stack([found[name][0] for name in get_names(own.signals)]) for found in curves
        ]
        lines.append(Line(np.array([row]), along, np.array(predicted), marks))
    return Slices(own.time, own.signals, lines)


def _find_heaviest(weights: Array) -> Array:
    """Return the indices of the largest weights, as many as are drawn, in rising order."""
    return np.sort(np.argsort(-weights, kind="stable")[:_MOST_LINES])
