"""Choosing a space's transform, by asking the model on which scale it changes next to each bound.

A time from 0 to 1,000 may act within its first millionth, and no rule on the bounds can know that.
So from a few informative points, the anchors, each input approaches each of its bounds decade by
decade, until the model's answer agrees with that at the bound. The last distance at which it still
differed becomes the transform's offset. This is a heuristic: it misses what shows only while two
inputs are in other decades than the anchors have.
"""

from collections.abc import Callable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace, drop_repeated_rows
from procdoe.core.transform import Transform
from procdoe.evaluation.evaluator import Evaluator
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.proposals import DEEPEST, draw_points

_DISTANCES = np.geomspace(1e-3, 10 * DEEPEST, 9)  # From a bound, as shares of the range.
_NOTABLE = 0.05  # A change by this share of a parameter's largest sensitivity.
_MOST_DRAWS = 256  # Among which the anchors are chosen.
_DRAWS_PER_ANCHOR = 32
_NEAR_ZERO = 0.01  # Of its range. A bound that is further from 0 is seldom approached over decades.


def find_transform(
    space: DesignSpace, evaluator: Evaluator, effort: Effort
) -> tuple[Transform, Array]:
    """Return the transform for `space`, and the points (n, inputs) that were evaluated to find it.

    Without spare points, only bounds near 0 are approached, and from one anchor. The answer depends
    on no seed, so a journal can supply it. New points take at most a third of the budget that the
    journal's points leave. If that is too little, the lines end early or do not start.
    """
    stored = evaluator.runner.list_stored_points(evaluator.thetas)
    transform = Transform.for_bounds(space.lower, space.upper)
    parts = space.parts
    budget = evaluator.affordable() / len(parts)
    evaluated = []
    for part in parts:
        own = stored[part.holds_rig(stored)]
        found, points = probe_scales(part, evaluator.measure, effort, own, budget)
        transform = transform.with_offsets(found.offsets)
        evaluated.append(points)
    return transform, np.vstack(evaluated)


def probe_scales(
    space: DesignSpace,
    measure: Callable[[Array], Array],
    effort: Effort,
    stored: Array,
    budget: float,
) -> tuple[Transform, Array]:
    """Do as `find_transform` does, for any box, such as that of the parameters' ranges.

    `measure` returns the sensitivities (n, any, parameters) at some points, with NaN where it fails.
    """
    transform = Transform.for_bounds(space.box.lower, space.box.upper)
    # The pieces of a control move together, and so do sampling times.
    groups = np.diag(space.sliding)
    for columns in (*space.controls, *space.ordered):
        groups[columns, columns] = space.sliding[columns]
    groups = np.unique(groups[space.sliding], axis=0)
    is_open = np.abs([space.lower, space.upper]) < _NEAR_ZERO * space.width
    is_open = np.logical_or(is_open & ~transform.is_log, effort.spare)
    sides, members = np.nonzero(is_open @ groups.T)
    if not len(sides):
        return transform, np.zeros((0, space.dimension))
    most = max(budget - len(stored), 0) / 3

    def is_affordable(points: Array) -> bool:
        """Whether the probe may consist of `points`."""
        new = len(drop_repeated_rows(np.vstack([stored, points]))) - len(stored)
        return len(points) <= budget and new <= most

    # 1. Choose as anchors the points where a parameter has its largest effect.
    count = np.clip(effort.spare // 8, 2, _MOST_DRAWS)
    evaluated = draw_points(space.with_transform(transform), count, np.random.default_rng(0))
    if not is_affordable(evaluated):
        return transform, evaluated[:0]
    sizes = np.nan_to_num(np.abs(measure(evaluated)).max(axis=1))
    largest = sizes.max(axis=0, initial=0)
    if not largest.any():
        return transform, evaluated
    best = np.unique(sizes.argmax(axis=0))
    best = best[np.argsort(-(sizes[best] / (largest + 1e-300)).sum(axis=1))]
    anchors = evaluated[best[: 1 + count // _DRAWS_PER_ANCHOR]]

    # 2. Follow a line from each anchor to each bound.
    starts = np.repeat(anchors, len(sides), axis=0)
    is_upper = np.tile(sides, len(anchors))[:, None]
    moving = np.tile(groups[members], (len(anchors), 1))
    offsets = np.full((len(starts), 1), np.inf)
    lines = np.arange(len(starts))
    at_bound = None
    for distance in (0, *_DISTANCES):
        ends = space.box.from_unit(np.abs(is_upper[lines] - distance * moving[lines]))
        points = np.where(moving[lines], ends, starts[lines])
        points = space.repair(space.slacks.project(points, space.continuous & ~moving[lines]))
        is_allowed = space.contains(points)
        extended = np.vstack([evaluated, points[is_allowed]])
        if not is_affordable(extended):
            break
        evaluated = extended
        answers = measure(points[is_allowed])
        found = np.full((len(lines), *answers.shape[1:]), np.nan)
        found[is_allowed] = answers
        largest = np.fmax(largest, np.nan_to_num(np.abs(found)).max(axis=(0, 1), initial=0))
        if at_bound is None:
            at_bound = found
            fails_there = np.isnan(found).any(axis=(1, 2))
            continue
        differs = (np.abs(found - at_bound[lines]) > _NOTABLE * largest).any(axis=(1, 2))
        offsets[lines[differs]] = distance
        # Where the model fails at the bound, each point is compared with the one before.
        differs |= np.isnan(at_bound[lines]).any(axis=(1, 2)) & ~np.isnan(found).any(axis=(1, 2))
        at_bound[lines[fails_there[lines]]] = found[fails_there[lines]]
        # A parameter that has shown nowhere may yet show further down.
        lines = lines[differs | ~largest.all()]
        if not len(lines):
            break
    by_side = [
        np.where(moving & (is_upper == side), offsets, np.inf).min(axis=0) for side in (0, 1)
    ]
    return transform.with_offsets(by_side), evaluated
