"""From weights to a plan of whole runs: round, exchange, and move the points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.request import MOST_RUNS
from procdoe.solvers.exchange import Exchange, efficient_rounding
from procdoe.solvers.search.polish import polish

_LARGEST_POOL = 3000
_EXCHANGE_STEPS = 1500
_MOST_SPLIT_RUNS = 24
_PLANS_MOVED = 12
_MOST_SHAKES = 60
_OPTIMA_KEPT = 4
_NUDGE = 0.01  # Of an input's range: far enough for replicates to feel different slopes.
# Differences of log efficiency, so 1e-4 is 0.01 %.
_SAME_VALUE = 1e-7
_NEGLIGIBLE = 1e-5  # Given up for replicates in place of nearly equal runs.
_NEAR_TIE = 2 * _NEGLIGIBLE  # So that such a tidied plan still wins.
_WORTH_MORE_SETTINGS = 1e-4
_COSTLY_ROUNDING = 0.02  # Beyond this loss, quite different plans may do better.
# A trace of information in every direction is lost on a regular plan, whose whitened information
# is near 1. If it makes a real difference, the plan itself is singular.
_TRACE, _REAL_DIFFERENCE = 1e-8, 0.2


@dataclass(frozen=True, eq=False)
class Plan:
    support: Pool
    runs: Array
    value: float


def whole_runs(task: Task, iterate: Iterate, effort: float, move_points: bool) -> Plan:
    """The best plan found whose runs cost at most `effort`. Ctrl-C keeps the best so far."""
    best = None
    try:
        for plan in _plans(task, iterate, effort, move_points):
            # A later plan is the tidier one, so it wins a near tie.
            if best is None or plan.value > best.value - _NEAR_TIE:
                best = plan
    except (KeyboardInterrupt, BudgetSpent):
        if best is None:
            raise
        task.notes.append("The search for the best whole runs was cut short.")
    assert best is not None
    _require_enough(task, best)
    return best


def _plans(task: Task, iterate: Iterate, effort: float, move_points: bool) -> Iterator[Plan]:
    pool = (iterate.support + _useful(task, iterate)).distinct()
    # 1. Round the weights.
    shares = task.evaluator.costs(pool.points) / effort
    exchange = Exchange(task.objective, pool.sensitivities, shares)
    counts = exchange.filled(_rounded(task, iterate, pool, effort))
    yield _plan(task, pool, counts, effort)

    # 2. Exchange runs, from the rounded plan and from shaken copies of the best.
    optima = _local_optima(task, exchange, counts, iterate.value)
    plans = [_plan(task, pool, found, effort) for found in optima]
    yield plans[0]
    if not move_points:
        return

    # 3. Move the points. Few runs can do well in very different ways, so several plans are tried.
    few = (
        plans[0].runs.sum() <= 2 * task.objective.size
        and plans[0].value < iterate.value - _COSTLY_ROUNDING
    )
    while few and len(plans) < _PLANS_MOVED:
        plans.append(_plan(task, pool, exchange.shaken(optima[0], task.rng), effort))
    polished = [_moved(task, plan, effort) for plan in (plans if few else plans[:1])]
    pool = sum((plan.support for plan in polished), pool).distinct()
    exchange = Exchange(
        task.objective, pool.sensitivities, task.evaluator.costs(pool.points) / effort
    )
    best = max([plans[0], *polished], key=lambda plan: plan.value)
    counts = np.zeros(len(pool), dtype=int)
    np.add.at(counts, _rows_of(best.support, pool), best.runs)
    yield _plan(
        task, pool, exchange.merged(exchange.improved(exchange.filled(counts)), _NEGLIGIBLE), effort
    )


def _rounded(task: Task, iterate: Iterate, pool: Pool, effort: float) -> Array:
    shares = task.evaluator.costs(pool.points) / effort
    if shares.min() > 1 + 1e-12:
        raise InputError(
            f"The total cost of {effort:g} does not pay for a single run; the cheapest one found "
            f"costs {shares.min() * effort:g}."
        )
    counts = np.zeros(len(pool), dtype=int)
    rows = _rows_of(iterate.support, pool)
    if task.evaluator.cost is None:
        np.add.at(counts, rows, efficient_rounding(iterate.weights, round(effort)))
    else:
        wanted = iterate.weights / shares[rows]
        if wanted.sum() > MOST_RUNS:
            raise InputError(f"The total cost pays for more than the limit of {MOST_RUNS:,} runs.")
        np.add.at(counts, rows, wanted.astype(int))
    return counts


def _useful(task: Task, iterate: Iterate) -> Pool:
    """Of very many points, those with a high variance, and a spread of the others."""
    explored = iterate.explored
    if len(explored) <= _LARGEST_POOL:
        return explored
    highest = np.argsort(-iterate.certificate.variance(explored.sensitivities))[
        : _LARGEST_POOL * 2 // 3
    ]
    return explored[np.union1d(highest, task.rng.choice(len(explored), _LARGEST_POOL // 3))]


def _local_optima(task: Task, exchange: Exchange, counts: Array, ideal: float) -> list[Array]:
    """Plans that no single exchange improves, the best first."""
    best = exchange.improved(counts)
    found = {round(exchange.value(best), 7): best}
    for _ in range(_MOST_SHAKES):
        if exchange.steps > _EXCHANGE_STEPS or max(found) > ideal - _NEGLIGIBLE:
            break
        trial = exchange.improved(exchange.shaken(found[max(found)], task.rng))
        found.setdefault(round(exchange.value(trial), 7), trial)
    return [
        exchange.merged(found[value], _SAME_VALUE)
        for value in sorted(found, reverse=True)[:_OPTIMA_KEPT]
    ]


def _moved(task: Task, plan: Plan, effort: float) -> Plan:
    def moved(support: Pool, runs: Array) -> Plan:
        with task.timed("search"):
            points = polish(
                task.evaluator,
                task.objective,
                support,
                runs,
                steps=100,
                tolerance=1e-9,
                effort=effort,
            )
        affordable = runs @ task.evaluator.costs(points.points) <= effort
        return _plan(task, points, runs, effort) if affordable else plan

    plan = max(plan, moved(plan.support, plan.runs), key=lambda item: item.value)
    if plan.runs.max() == 1 or plan.runs.sum() > _MOST_SPLIT_RUNS:
        return plan
    # Replicates share a gradient, so they part only if they start apart.
    space, together = task.space, plan.support[np.repeat(np.arange(len(plan.runs)), plan.runs)]
    nudge = _NUDGE * task.rng.standard_normal(together.points.shape) * space.sliding * space.width
    points = space.repair(together.points + nudge)
    apart = task.evaluator.pool(np.where(space.contains(points)[:, None], points, together.points))
    if len(apart) < len(together):
        return plan
    split = moved(apart, np.ones(len(apart), dtype=int))
    return split if split.value > plan.value + _WORTH_MORE_SETTINGS else plan


def _plan(task: Task, pool: Pool, counts: Array, effort: float) -> Plan:
    support, runs = pool[counts > 0], counts[counts > 0]
    weights = runs * task.evaluator.costs(support.points) / effort
    return Plan(support, runs, task.objective.value(support.sensitivities, weights))


def _rows_of(support: Pool, pool: Pool) -> Array:
    return np.array([(pool.points == point).all(axis=1).argmax() for point in support.points])


def _require_enough(task: Task, plan: Plan) -> None:
    objective, runs = task.objective, int(plan.runs.sum())
    information = objective.information(
        objective.whiten(plan.support.sensitivities), plan.runs / runs
    )
    richer = objective.values(information + _TRACE * np.eye(objective.size))
    if richer > objective.values(information) + _REAL_DIFFERENCE:
        raise InputError(
            f"No plan of {runs} run(s) was found that determines all that the criterion asks for "
            f"({objective.size} parameters, {task.evaluator.shape[1]} output(s) for each run). "
            "Allow more runs, or add earlier data or a prior."
        )
