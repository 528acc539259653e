"""How close a plan comes to each limit on the model's predictions."""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import describe_point, get_bounds, get_names, get_scales, get_values
from procdoe.evaluation.back_off import BackOff, compute_slack_blocks, list_sides
from procdoe.evaluation.runner import Runner
from procdoe.planning.standing import CHANGE, Margin
from procdoe.problem.study import Study


def measure_margins(study: Study, runner: Runner, points: Array) -> tuple[Margin, ...]:
    """Return a margin for each side of each limit, at the nearest of the plan's `points`."""
    if not study.limits:
        return ()
    model = study.model
    theta = get_values(model.parameters)
    thetas = np.tile(theta, (len(points), 1))
    blocks = compute_slack_blocks(model, study.limits, runner.simulate(points, thetas))
    widths = [block.shape[1] for block in blocks]
    back_off = BackOff(study, runner)
    allowed = np.split(back_off.compute_slacks(points, widths), np.cumsum(widths), axis=1)
    units = {item.name: item.unit for item in model.outputs}
    margins = []
    for side, (limit, bound, sign) in enumerate(list_sides(study.limits), start=1):
        name = str(limit.quantity)
        slacks = blocks[side].min(axis=1)
        kept = np.fmin(allowed[side].min(axis=1), slacks)
        rows = np.flatnonzero(np.isfinite(slacks) & model.find_users(name, points))
        if not len(rows):
            continue
        row = rows[kept[rows].argmin()]
        shifts = {}
        if not study.caution.sigma_points:
            shifts = _measure_shifts(study, runner, points[row], side, slacks[row])
        margins.append(
            Margin(
                name,
                units.get(name, ""),
                bound,
                sign > 0,
                describe_point(model.inputs, points[row]),
                float(bound - sign * slacks[row]),
                float(slacks[row]),
                float(slacks[row] - kept[row]),
                shifts,
            )
        )
    return tuple(margins)


def _measure_shifts(
    study: Study, runner: Runner, point: Array, side: int, slack: float
) -> dict[str, float]:
    """Return how much of a `slack` each parameter's change could take, if one could take it all."""
    model = study.model
    theta = get_values(model.parameters)
    steps = CHANGE * np.diag(np.where(theta, np.abs(theta), get_scales(model.parameters)))
    thetas = (theta + np.vstack([steps, -steps])).clip(*get_bounds(model.parameters))
    response = runner.simulate(np.tile(point, (len(thetas), 1)), thetas)
    changed = compute_slack_blocks(model, study.limits, response)[side].min(axis=1)
    falls = np.fmax.reduce((slack - changed).reshape(2, -1), initial=0)
    if falls.max() <= slack:
        return {}
    names = get_names(model.parameters)
    return {names[index]: float(falls[index]) for index in np.argsort(-falls) if falls[index]}
