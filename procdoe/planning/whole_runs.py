"""From weights to a plan of whole runs: round, exchange, and move the points."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.space import find_first_occurrences
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.dialling import Plan, dialled
from procdoe.planning.request import MOST_RUNS
from procdoe.solvers.coordinate_exchange import USUAL_PASSES, CoordinateExchange
from procdoe.solvers.exchange import Exchange, efficient_rounding
from procdoe.solvers.search.polish import polish_design, polish_plans

_LARGEST_POOL = 1500
_EXCHANGE_STEPS = 600
_MOST_SINGLE_RUNS = 64  # Of more, rounding loses too little for each to get settings of its own.
_PLANS_MOVED = 8
# The coordinate exchange: its instructions, and the share of them if rounding has lost little.
_COORDINATE_WORK = 8e9
_CHEAP_ROUNDING_SHARE = 1 / 8
_ROUNDS = 4
_MOST_ROUNDS = 12
_MOST_STARTS = 96
_SHAKEN_RUNS = 2.5
_LEAST_TRIALS = (
    6  # Runs in all starts of a round. So a single run gets some, whatever the model costs.
)
_MOST_SHAKES = 60
_OPTIMA_KEPT = 4
_NUDGE = 0.01  # Of an input's range: far enough for replicates to feel different slopes.
# Differences of log efficiency, so 1e-4 is 0.01 %.
_SAME_VALUE = 1e-7
_NEGLIGIBLE = 1e-5  # Given up for replicates in place of nearly equal runs.
_NEAR_TIE = 2 * _NEGLIGIBLE  # So that such a tidied plan still wins.
_WORTH_MORE_SETTINGS = 1e-4
_WITHIN_REACH = 0.04
_COSTLY_ROUNDING = 0.03  # Beyond this loss, quite different plans may do better.
# A trace of information in every direction is lost on a regular plan, whose whitened information
# is near 1. If it makes a real difference, the plan itself is singular.
_TRACE = 1e-8
_REAL_DIFFERENCE = 0.2


class TooFewRuns(InputError):
    pass


def in_whole_runs(
    task: Task, iterate: Iterate, effort: float, move_points: bool, dial: bool
) -> tuple[Iterate, Array]:
    """The best plan as a weighted design, and its runs."""
    with task.time_section("weights"):
        plan = _best_plan(task, iterate, effort, move_points)
    if dial:
        with task.time_section("search"), contextlib.suppress(KeyboardInterrupt):
            plan = dialled(task, plan, effort)
    weights = plan.runs * task.evaluator.costs(plan.support.points) / effort
    whole = dataclasses.replace(iterate, support=plan.support, weights=weights, value=plan.value)
    if whole.upper_bound is not None:  # Moving the runs may have met a peak that the search missed.
        met = whole.certificate.upper_bound(
            whole.certificate.variance(plan.support.sensitivities).max()
        )
        whole = dataclasses.replace(whole, upper_bound=max(whole.upper_bound, met))
    return whole, plan.runs


def _best_plan(task: Task, iterate: Iterate, effort: float, move_points: bool) -> Plan:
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
    polished = [_moved(task, plans[0], effort)]
    if (
        plans[0].runs.sum() <= _MOST_SINGLE_RUNS
        and polished[0].value < iterate.value - _WORTH_MORE_SETTINGS
    ):
        with task.time_section("search"):
            rivals = _by_coordinates(task, pool, [*polished, *plans[1:]], iterate, effort)
        rival = max(rivals, key=lambda plan: plan.value)
        polished += [rival] * (rival.value > polished[0].value + _WORTH_MORE_SETTINGS)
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
    with task.time_section("search"):
        points, _ = polish_design(
            task.evaluator,
            task.objective,
            plan.support,
            plan.runs,
            steps=100,
            tolerance=1e-9,
            effort=effort,
        )
    moved = _plan(task, points, plan.runs, effort)
    affordable = plan.runs @ task.evaluator.costs(points.points) <= effort
    return moved if affordable and moved.value > plan.value else plan


def _by_coordinates(
    task: Task, pool: Pool, plans: list[Plan], iterate: Iterate, effort: float
) -> list[Plan]:
    """Plans of as many runs as the first, each run with settings of its own."""
    evaluator = task.evaluator
    rng = task.rng
    runs = int(plans[0].runs.sum())
    exchange = CoordinateExchange(evaluator, task.objective, iterate.support.points, effort, rng)
    enough = iterate.value - _NEGLIGIBLE
    found = [plan.support[np.repeat(np.arange(len(plan.runs)), plan.runs)] for plan in plans]
    values = [plan.value for plan, own in zip(plans, found, strict=True) if len(own) == runs]
    found = [own for own in found if len(own) == runs]
    costly = plans[0].value < iterate.value - _COSTLY_ROUNDING
    work = _COORDINATE_WORK * (1 if costly else _CHEAP_ROUNDING_SHARE)
    points = (
        0
        if evaluator.runner.is_expensive
        else min(work / evaluator.work, evaluator.affordable() / 4)
    )
    count = int(points / (max(exchange.trials, 1) * runs * USUAL_PASSES * _ROUNDS))
    count = min(max(count, _LEAST_TRIALS // runs if costly and points else 0), _MOST_STARTS)
    rounds = _ROUNDS if count and exchange.trials else 0
    for done in range(_MOST_ROUNDS if rounds else 0):
        # Half of the starts are the best plan with a few other runs, and half are new.
        choices = found[int(np.argmax(values))] + pool
        starts = runs + rng.integers(len(pool), size=(count, runs))
        kept = (rng.random(starts.shape) * runs > _SHAKEN_RUNS) & (
            np.arange(count)[:, None] % 2 == 0
        )
        starts = np.where(kept, np.arange(runs), starts)
        starts[evaluator.costs(choices.points)[starts].sum(axis=1) > effort * (1 + 1e-12)] = (
            np.arange(runs)
        )
        more, reached = exchange.improved(choices, starts, enough)
        # While the ideal comes nearer, it is worth going on.
        if (
            reached.max() > max(max(values) + _WORTH_MORE_SETTINGS, iterate.value - _WITHIN_REACH)
            and costly
        ):
            rounds = done + 1 + _ROUNDS
        found = found + more
        values = [*values, *reached]
        if max(values) >= enough or done + 1 == rounds:
            break
    rows = np.unique(-np.round(values, 5), return_index=True)[1][: _PLANS_MOVED if costly else 2]
    found = [found[row] for row in rows]
    if max(values) < enough:
        apart = [_apart(task, own) for own in found]
        found += polish_plans(
            evaluator, task.objective, apart, steps=60, tolerance=1e-8, effort=effort
        )
    affordable = (own for own in found if evaluator.costs(own.points).sum() <= effort * (1 + 1e-12))
    return [_plan(task, own, np.ones(runs, dtype=int), effort) for own in affordable]


def _apart(task: Task, runs: Pool) -> Pool:
    """Replicates share a gradient, so they part only if they start apart."""
    space = task.space
    repeats = np.ones((len(runs), 1))
    repeats[find_first_occurrences(runs.points)] = 0
    unit = space.to_unit(runs.points)
    nudge = (
        _NUDGE * task.rng.standard_normal(unit.shape) * space.transform.compute_stretch(runs.points)
    )
    points = space.repair(runs.points + nudge * repeats * space.sliding * space.width)
    apart = task.evaluator.pool(np.where(space.contains(points)[:, None], points, runs.points))
    return apart if len(apart) == len(runs) else runs


def _plan(task: Task, pool: Pool, counts: Array, effort: float) -> Plan:
    support = pool[counts > 0]
    runs = counts[counts > 0]
    weights = runs * task.evaluator.costs(support.points) / effort
    return Plan(support, runs, task.objective.value(support.sensitivities, weights))


def _rows_of(support: Pool, pool: Pool) -> Array:
    return np.array([(pool.points == point).all(axis=1).argmax() for point in support.points])


def _require_enough(task: Task, plan: Plan) -> None:
    objective = task.objective
    runs = int(plan.runs.sum())
    information = objective.information(
        objective.whiten(plan.support.sensitivities), plan.runs / runs
    )
    richer = objective.values(information + _TRACE * np.eye(objective.size))
    if richer > objective.values(information) + _REAL_DIFFERENCE:
        raise TooFewRuns(
            f"No plan of {runs} run(s) was found that determines all that the criterion asks for "
            f"({objective.size} parameters, {task.evaluator.shape[1]} output(s) for each run). "
            "Allow more runs, or add earlier data or a prior."
        )
