"""How close a plan comes to each limit on the model's predictions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import (
    describe_point,
    get_names,
    get_values,
    vary_one_at_a_time,
)
from procdoe.evaluation.back_off import BackOff, compute_slack_blocks, list_sides
from procdoe.evaluation.runner import Runner
from procdoe.models.rigs.spec import list_rigs
from procdoe.planning.standing import CHANGE, Margin
from procdoe.problem.study import Study


class _Side(NamedTuple):
    """One side of a limit, and its `columns` among the slacks."""

    name: str
    bound: float
    sign: int  # 1 for an upper limit, and −1 for a lower one.
    columns: Array


def measure_margins(study: Study, runner: Runner, points: Array) -> tuple[Margin, ...]:
    """Return a margin for each side of each limit, at the nearest of the plan's `points`."""
    model = study.model
    if not (study.limits or model.backend.inequality_names):
        return ()
    thetas = np.tile(get_values(model.parameters), (len(points), 1))
    blocks = compute_slack_blocks(model, study.limits, runner.simulate(points, thetas))
    widths = [block.shape[1] for block in blocks]
    nominal = np.hstack(blocks)
    backed_off = np.fmin(nominal, BackOff(study, runner).compute_slacks(points, widths))
    units = {item.name: item.unit for item in model.outputs}
    margins = []
    for side in _list_limits(study, widths):
        slacks = nominal[:, side.columns].min(axis=1)
        kept = backed_off[:, side.columns].min(axis=1)
        rows = np.flatnonzero(np.isfinite(slacks) & model.find_users(side.name, points))
        if len(rows):
            row = rows[kept[rows].argmin()]
            margins.append(
                Margin(
                    side.name,
                    units.get(side.name, ""),
                    side.bound,
                    side.sign > 0,
                    describe_point(model.inputs, points[row]),
                    float(side.bound - side.sign * slacks[row]),
                    float(slacks[row]),
                    float(slacks[row] - kept[row]),
                    _measure_shifts(study, runner, points[row], side, slacks[row]),
                )
            )
    return tuple(margins)


def _list_limits(study: Study, widths: list[int]) -> Iterator[_Side]:
    """Yield the sides of the user's limits, and then each family of the model's own inequalities."""
    built_in = [
        replace(limit, quantity=rig.qualify(str(limit.quantity)))
        for rig in list_rigs(study.model)
        for limit in rig.model.limits
    ]
    blocks = np.split(np.arange(sum(widths)), np.cumsum(widths))
    for (limit, bound, sign), columns in zip(list_sides(study.limits), blocks[1:], strict=False):
        if limit not in built_in:
            yield _Side(str(limit.quantity), bound, sign, columns)
    names = study.model.backend.inequality_names
    families = [name.rpartition("[")[0] if name.endswith("]") else name for name in names]
    for family in dict.fromkeys(families):
        yield _Side(f"{family} (slack)", 0.0, -1, np.flatnonzero(np.equal(families, family)))


def _measure_shifts(
    study: Study, runner: Runner, point: Array, side: _Side, slack: float
) -> dict[str, float]:
    """Return how much of a `slack` a change of each parameter could take, if one could take it all.

    Parameters whose uncertainty the margin allows for are left out.
    """
    model = study.model
    theta = get_values(model.parameters)
    varied = np.vstack([theta, *(row for item in study.caution.sigma_points for row in item.ends)])
    chosen = np.flatnonzero(np.isclose(varied, theta, rtol=1e-9, atol=0).all(axis=0))
    if not len(chosen):
        return {}
    thetas = np.concatenate(vary_one_at_a_time(theta, model.parameters, CHANGE)[:, chosen])
    response = runner.simulate(np.tile(point, (len(thetas), 1)), thetas)
    if not response.solved.any():
        return {}
    changed = np.hstack(compute_slack_blocks(model, study.limits, response))[:, side.columns]
    falls = np.fmax.reduce((slack - changed.min(axis=1)).reshape(2, -1), initial=0)
    if falls.max() <= max(slack, 0):
        return {}
    names = get_names(model.parameters)
    return {names[chosen[k]]: float(falls[k]) for k in np.argsort(-falls) if falls[k]}
