"""From a weighted design to a plan of whole runs, which is an exact design.

1. Round the weights efficiently.
2. Improve that plan by an iterated coordinate exchange.
3. Move the points of the best few plans by their gradients.
4. Round the settings to few digits.

Finding the best exact design is NP-hard, so the result is only the best one found. Its bound comes
from the weighted optimum.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.allocation import Allocator
from procdoe.planning.request import MOST_RUNS
from procdoe.planning.rounding import Plan, round_settings
from procdoe.problem.cost import AFFORDABLE
from procdoe.solvers.exchange import (
    EMPTY,
    CoordinateExchange,
    round_efficiently,
)
from procdoe.solvers.search.polish import polish_design

_LARGEST_POOL = 1000  # So many points of the highest variance take part, and half as many others.
_MOST_EXCHANGED = 64  # Runs. Of more, the rest stay where rounding has put them.
_SPENT_AT_ONCE = 0.2  # Of the money that a plan has left.
_SCORING_WORK = 2e9  # The multiplications for scoring all trials.
# In log efficiency: what each distinct experiment must gain, and a loss that is worth the full effort.
_NEGLIGIBLE = 1e-5
_COSTLY_ROUNDING = 0.03


class TooFewRuns(InputError):
    """No plan of so few runs determines what the criterion asks for."""


def find_exact_design(
    task: Task, iterate: Iterate, total: float, move_points: bool, is_rounded: bool
) -> tuple[Iterate, Array]:
    """Return the best plan found that costs at most `total`, as a weighted design, and its runs.

    Without a cost function, `total` is the number of runs. With `move_points`, runs may leave the points
    that the method has evaluated. If `is_rounded`, their settings are rounded. Ctrl-C keeps the best
    plan so far.
    """
    plans: list[Plan] = []
    try:
        with task.time_section("search"):
            plans.extend(_search_plans(task, iterate, total, move_points))
    except (KeyboardInterrupt, BudgetSpent):
        if not plans:
            raise
        task.notes.append("The search for the best whole runs was cut short.")
    plan = max(plans, key=lambda plan: plan.value - _NEGLIGIBLE * len(plan.runs))
    _require_enough_runs(task, plan)
    if is_rounded:
        with task.time_section("search"), contextlib.suppress(KeyboardInterrupt):
            plan = round_settings(task, plan, total)
    return describe_plan(task, iterate, plan, total), plan.runs


def describe_plan(task: Task, iterate: Iterate, plan: Plan, total: float) -> Iterate:
    """Return a plan as a weighted design, with the bound of the weighted optimum `iterate`."""
    weights = plan.runs * task.evaluator.costs(plan.support.points) / total
    exact = dataclasses.replace(iterate, support=plan.support, weights=weights, value=plan.value)
    if exact.upper_bound is not None:  # Moving the runs may have met a peak that the search missed.
        highest = exact.certificate.variance(plan.support.sensitivities).max()
        upper_bound = max(exact.upper_bound, exact.certificate.upper_bound(highest))
        exact = dataclasses.replace(exact, upper_bound=upper_bound)
    return exact


def _search_plans(task: Task, iterate: Iterate, total: float, move_points: bool) -> Iterator[Plan]:
    """Yield the plans of steps 1 to 3, as they are found."""
    evaluator = task.evaluator
    objective = task.objective
    if evaluator.resources.caps:
        iterate = Allocator(task, iterate, total).spend(total).design
    support = iterate.support
    order = np.argsort(-iterate.certificate.variance(iterate.explored.sensitivities))
    order[_LARGEST_POOL:] = task.rng.permutation(order[_LARGEST_POOL:])
    # The first row stands for no run, and the weighted design's points follow.
    pool = support[:1] + support + iterate.explored[order[: 3 * _LARGEST_POOL // 2]].distinct()
    support_rows = 1 + np.arange(len(support))

    # 1. Round. With costs, round down, and leave empty places for the runs that the rest pays for.
    shares = evaluator.costs(pool.points) / total
    usage = evaluator.resources.compute_shares(pool.points, total)
    if usage[:, 0].min() > AFFORDABLE:
        raise TooFewRuns(
            f"The total cost of {total:g} does not pay for a single run; the cheapest one found "
            f"costs {usage[:, 0].min() * total:g}."
        )
    wanted = iterate.weights / shares[support_rows]
    if wanted.sum() > MOST_RUNS + 1:
        raise InputError(f"The total cost pays for more than the limit of {MOST_RUNS:,} runs.")
    counts = (
        wanted.astype(int) if evaluator.cost else round_efficiently(iterate.weights, round(total))
    )
    kept = (counts * max(1 - _MOST_EXCHANGED / wanted.sum(), 0)).astype(int)
    rounded = np.repeat(support_rows, counts - kept)
    if evaluator.cost:
        rounded = np.append(rounded, np.full(2 + 2 * len(counts), EMPTY))

    def build_plan(pool: Pool, rows: Array) -> Plan:
        runs = np.bincount(np.append(rows, np.repeat(support_rows, kept)), minlength=len(pool))
        runs[EMPTY] = 0
        if evaluator.cost:
            runs = _spend_remainder(task, pool, runs, total)
        return Plan.of(task, pool, runs, total)

    plans = [build_plan(pool, rounded)]
    if counts.any():
        yield plans[0]

    # 2. Exchange. A plan that has lost little to rounding needs few rivals.
    share = np.clip((iterate.value - plans[0].value) / _COSTLY_ROUNDING, 0.1, 1)
    kept_shares = kept * shares[support_rows]
    base = objective.information(objective.whiten(support.sensitivities), kept_shares)
    spent = kept @ usage[support_rows]
    exchange = CoordinateExchange(
        evaluator, dataclasses.replace(objective, base=base), total, spent, task.rng
    )
    spare = share * task.effort.exchanged * move_points
    entries = objective.whiten(support[:1].sensitivities).size
    scored = share * _SCORING_WORK / (1000 + entries * objective.size)
    for found in exchange.iterate(
        pool, rounded, support.points, spare, scored, iterate.value - _NEGLIGIBLE
    ):
        plans.append(build_plan(*found))
        yield plans[-1]

    # 3. Move the points. Few runs can do well in very different ways, so several plans are tried.
    plans.sort(key=lambda plan: plan.value)
    distinct = {round(plan.value, 3): plan for plan in plans if np.isfinite(plan.value)}
    for plan in list(distinct.values())[::-1][: int(1 + 5 * share) * move_points]:
        moved = polish_design(
            evaluator, objective, plan.support, plan.runs, steps=100, tolerance=1e-8, total=total
        )
        yield Plan.of(task, moved, plan.runs, total)


def _spend_remainder(task: Task, pool: Pool, runs: Array, total: float) -> Array:
    """Add runs while the money lasts, each time where they add most for their cost (Wynn, 1970).

    The price of one dear run that a plan cannot afford may pay for very many cheap ones.
    """
    usage = task.evaluator.resources.compute_shares(pool.points, total)
    shares = task.evaluator.costs(pool.points) / total
    runs = runs.copy()
    while runs.sum() < MOST_RUNS:
        with np.errstate(divide="ignore", invalid="ignore"):
            counts = np.nanmin((AFFORDABLE - runs @ usage) / usage, axis=1)
        affordable = np.flatnonzero(counts >= 1)
        if not len(affordable):
            break
        used = np.flatnonzero(runs)
        certificate = task.objective.certificate(pool[used].sensitivities, (runs * shares)[used])
        best = affordable[certificate.variance(pool[affordable].sensitivities).argmax()]
        runs[best] += min(math.ceil(_SPENT_AT_ONCE * counts[best]), MOST_RUNS - runs.sum())
    return runs


def _require_enough_runs(task: Task, plan: Plan) -> None:
    """Raise TooFewRuns if the plan is singular.

    A trace of information in every direction is lost on a regular plan, whose whitened information
    is near 1. So if it makes a real difference, the plan is singular.
    """
    objective = task.objective
    runs = int(plan.runs.sum())
    information = objective.information(
        objective.whiten(plan.support.sensitivities), plan.runs / runs
    )
    richer = objective.values(information + 1e-8 * np.eye(objective.size))
    if richer > objective.values(information) + 0.2:
        raise TooFewRuns(
            f"No plan of {runs} run(s) was found that determines all that the criterion asks for "
            f"({objective.size} parameters, {task.evaluator.shape[1]} output(s) for each run). "
            "Allow more runs, or add earlier data or a prior."
        )
