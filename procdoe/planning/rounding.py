"""Rounding a plan's settings to as few digits as its efficiency and its constraints allow.

This is a last exchange, whose trials lie on a decimal grid. The grid starts at a hundredth of a range's
leading digit, or finer where the input is on a log scale. An experiment moves to a neighbouring grid
point if that is allowed and loses little. The others try again with one more digit.
"""

from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace, group_rows
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task
from procdoe.problem.cost import AFFORDABLE

# The log efficiency that all experiments together may lose, on the first grid and on each finer one.
_LOSSES = np.linspace(1e-4, 1e-2, 10).clip(max=3e-3)
_TYPED_DIGITS = 6  # A bound that has no more was typed by the user, and counts as round.
_MOST_RANDOM_ROUNDINGS = 12


@dataclass(frozen=True, eq=False)
class Plan:
    """An exact design: its distinct experiments, the runs of each, and its log information."""

    support: Pool
    runs: Array
    value: float

    @classmethod
    def of(cls, task: Task, pool: Pool, runs: Array, total: float) -> "Plan":
        """Build the plan with `runs` (n,) of each point. Its value is −∞ if it overspends."""
        pool = pool[runs > 0]
        _, group = group_rows(pool.points)
        support = pool[np.unique(group, return_index=True)[1]]
        runs = np.bincount(group, runs[runs > 0]).astype(int)
        weights = runs * task.evaluator.costs(support.points) / total
        used = runs @ task.evaluator.resources.compute_shares(support.points, total)
        if not 0 < used.max() <= AFFORDABLE:
            return cls(support, runs, -np.inf)
        return cls(support, runs, task.objective.value(support.sensitivities, weights))


def round_settings(task: Task, plan: Plan, total: float) -> Plan:
    """Return the plan with round settings. Inputs with levels or a resolution stay as they are."""
    space = task.space
    plan = _merge_neighbours(task, plan, total)
    pool = plan.support
    runs = plan.runs
    pending = np.arange(len(runs))
    is_short_of_budget = False
    # Settings are rounded to the nearest, then all down, then all up, and then at random.
    shape = (min(task.effort.spare, _MOST_RANDOM_ROUNDINGS), space.dimension)
    biases = [0.5, 1e-6, 1 - 1e-6, *task.rng.random(shape)]
    for level, loss in enumerate(_LOSSES):
        for bias in biases:
            points = _round_points(space, pool.points[pending], level, bias)
            is_changed = (points != pool.points[pending]).any(axis=1)
            pending = pending[is_changed]
            points = points[is_changed]
            allowed = np.flatnonzero(space.contains(points))
            count = int(min(len(allowed), task.evaluator.affordable()))
            is_short_of_budget |= count < len(allowed)
            sample = task.evaluator.sample(points[allowed[:count]])
            first_row = len(pool)
            pool += sample.pool
            runs = np.pad(runs, (0, len(pool) - first_row))
            for new, old in enumerate(pending[allowed[:count][sample.usable]], start=first_row):
                moved = runs.copy()
                moved[[old, new]] = runs[[new, old]]
                trial = Plan.of(task, pool, moved, total)
                if trial.value >= plan.value - loss * runs[old] / runs.sum():
                    plan = trial
                    runs = moved
            pending = pending[runs[pending] > 0]
            if not len(pending):
                return plan
    if is_short_of_budget:
        task.notes.append("The budget left too few evaluations for rounding all settings.")
    return plan


def _merge_neighbours(task: Task, plan: Plan, total: float) -> Plan:
    """Move each experiment's runs to its nearest neighbour, wherever that loses next to nothing."""
    pool = plan.support
    runs = plan.runs
    unit = task.space.to_unit(pool.points)
    for old in np.argsort(runs):
        distances = np.where(runs > 0, np.abs(unit - unit[old]).sum(axis=1), np.inf)
        distances[old] = np.inf
        moved = runs.copy()
        moved[old] = 0
        moved[distances.argmin()] += runs[old]
        trial = Plan.of(task, pool, moved, total)
        if trial.value >= plan.value - _LOSSES[1] * runs[old] / runs.sum():
            plan = trial
            runs = moved
    return plan


def _round_points(space: DesignSpace, points: Array, level: int, bias: Array | float) -> Array:
    """Round the continuous inputs to the grid of `level`: down after adding `bias` times its step."""
    reach = np.minimum(space.transform.compute_derivative(points), space.width)
    step = 10 ** (np.floor(np.log10(reach)) - 2 - level)
    bounds = np.array([space.lower, space.upper])
    is_typed = _keep_digits(bounds, _TYPED_DIGITS) == bounds
    lowest = np.where(is_typed[0], space.lower, np.ceil(space.lower / step) * step)
    highest = np.where(is_typed[1], space.upper, np.floor(space.upper / step) * step)
    rounded = np.clip(np.floor(points / step + bias) * step, lowest, highest)
    stays = (
        ~(space.continuous & space.find_own_columns(points))
        | (points == lowest)
        | (points == highest)
    )
    rounded = np.where(stays, points, rounded)
    if count := space.slacks.is_equality.sum():
        # Only some settings can be round. Those furthest from their bounds must follow from them.
        ranks = np.where(stays, 1, np.abs(space.to_unit(points) - 0.5)).argsort().argsort()
        rounded = space.slacks.project(rounded, ~stays & (ranks < count))
    return np.where(stays, points, _keep_digits(rounded, 13))


def _keep_digits(values: Array, digits: int) -> Array:
    """Round to so many significant decimal digits, as if the numbers had been typed."""
    return np.strings.mod(f"%.{digits}g", values).astype(float) + 0.0
