"""Rounding a plan's settings to as few digits as its efficiency and its constraints allow."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import drop_repeated_rows, group_rows
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task

# The log efficiency that all points together may lose: with steps of a hundredth of a range's leading
# digit, and then with each further digit.
_LOSSES = (1e-4, 1e-3, 2e-3, 3e-3, 3e-3, 3e-3, 3e-3, 3e-3, 3e-3, 3e-3)
_SHORT = 6  # Digits. A bound or a setting that has no more was typed by the user.
_MOST_WAYS = 64
_MOST_FRUGAL_WAYS = 2


@dataclass(frozen=True, eq=False)
class Plan:
    support: Pool
    runs: Array
    value: float


def dialled(task: Task, plan: Plan, effort: float) -> Plan:
    """Inputs with levels or a resolution stay as they are."""
    space = task.space
    evaluator = task.evaluator
    free = space.sliding & ~space.stepped
    if not free.any():
        return plan
    pending = list(range(len(plan.runs)))
    lacking = False
    for level, loss in enumerate(_LOSSES):
        ways = {row: _roundings(task, plan.support.points[row], free, level) for row in pending}
        pending = [
            row
            for row in pending
            if not (ways[row][:1] == plan.support.points[row]).all(axis=1).any()
        ]
        # The nearest rounding usually does, and the others may cost as many calls of a simulator.
        for part in (
            slice(1),
            slice(1, _MOST_FRUGAL_WAYS if evaluator.runner.is_expensive else None),
        ):
            tried = np.vstack([plan.support.points[:0], *(ways[row][part] for row in pending)])
            owners = np.repeat(pending, [len(ways[row][part]) for row in pending]).astype(int)
            count = int(min(len(tried), evaluator.affordable()))
            lacking |= count < len(tried)
            sample = evaluator.sample(tried[:count])
            pool = sample.pool
            owners = owners[:count][sample.usable]
            for row in np.unique(owners).tolist():
                options = [
                    _replaced(task, plan, row, pool[[k]], effort)
                    for k in np.flatnonzero(owners == row)
                ]
                best = max(options, key=lambda option: option.value)
                if best.value >= plan.value - loss * plan.runs[row] / plan.runs.sum():
                    plan = best
                    pending.remove(row)
        if not pending:
            break
    if pending and lacking:
        task.notes.append("The budget left too few evaluations for rounding all settings.")
    _, group = group_rows(plan.support.points)
    firsts = np.unique(group, return_index=True)[1]
    return Plan(plan.support[firsts], np.bincount(group, plan.runs).astype(int), plan.value)


def _replaced(task: Task, plan: Plan, row: int, point: Pool, effort: float) -> Plan:
    rows = np.arange(len(plan.runs))
    support = (plan.support + point)[np.where(rows == row, len(rows), rows)]
    weights = plan.runs * task.evaluator.costs(support.points) / effort
    value = (
        task.objective.value(support.sensitivities, weights)
        if weights.sum() <= 1 + 1e-12
        else -np.inf
    )
    return dataclasses.replace(plan, support=support, value=value)


def _roundings(task: Task, point: Array, free: Array, level: int) -> Array:
    """Allowed points with each setting rounded down or up, the nearest first."""
    space = task.space
    sides = np.array([point, point])
    for index in np.flatnonzero(free):
        sides[:, index] = _neighbours(point[index], space.lower[index], space.upper[index], level)
    varied = np.flatnonzero(sides[0] != sides[1])
    if 2 ** len(varied) <= _MOST_WAYS:
        choices = np.array(list(itertools.product((0, 1), repeat=len(varied))), dtype=int)
    else:
        # One limit after another may bind, and then all settings must give way to the same side.
        up = (sides[1] > sides[0])[varied]
        drawn = (
            np.random.default_rng(level).random((_MOST_WAYS, len(varied)))
            < np.linspace(0, 0.5, _MOST_WAYS)[:, None]
        )
        choices = np.vstack([drawn, up, ~up]).astype(int)
    points = np.tile(sides[0], (len(choices), 1))
    points[:, varied] = sides[choices, varied]
    points = points[np.argsort(np.abs((points - point) / space.width).sum(axis=1), kind="stable")]
    allowed = points[space.contains(points)]
    if not len(allowed) and space.slacks.is_equality.any() and level:
        # Only some settings can be round, and the last ones must follow from them.
        following = np.zeros(len(point), dtype=bool)
        following[varied[-space.slacks.is_equality.sum() :]] = True
        points = space.slacks.project(points, following)
        allowed = points[space.contains(points)]
    return drop_repeated_rows(allowed)


def _neighbours(value: float, lower: float, upper: float, level: int) -> list[float]:
    """The two round numbers around `value` that lie within the bounds, the nearer first."""
    digits = 2 + level - math.floor(math.log10(upper - lower))
    step = 10.0**-digits
    below = round(math.floor(value / step + 1e-6) * step, digits)
    above = round(below + step, digits)
    ends = (min(max(side, lower), upper) for side in (below, above))
    short = [
        end + 0.0 for end in ends if end in (below, above) or end == float(f"{end:.{_SHORT}g}")
    ]
    if value in short:
        return [value, value]
    short = sorted(short, key=lambda end: abs(end - value)) or [value]
    return [short[0], short[-1]]
