"""How the standard errors fell by round, and how many runs it takes to bring them further down."""

import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import format_heading, get_free_mask, get_values
from procdoe.estimation.fit import Fit, Round
from procdoe.planning.result import Result

_PRECISIONS = (0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)  # Relative standard errors.
_MOST_SHOWN = 5
_MOST_RUNS = 100_000
Table = tuple[list[str], list[list[str]]]


def rounds_of(fit: Fit, plan: Result | None) -> list[Round]:
    """The last one is the plan's, if there is one."""
    details = fit.details
    rounds = [] if details is None else list(details.rounds)
    if rounds and plan is not None and plan.design.runs is not None:
        rounds.append(Round(int(plan.design.runs.sum()), plan.standard_errors))
    return rounds


def rounds_table(fit: Fit, plan: Result | None) -> Table | None:
    if len(rounds := rounds_of(fit, plan)) < 2:
        return None
    free = [item for item in fit.parameters if not item.fixed]
    titles = [str(number + 1) for number in range(len(rounds))]
    titles[-1] += " (planned)" * (plan is not None)
    totals = np.cumsum([item.runs for item in rounds])
    return ["round", "runs so far", *map(format_heading, free)], [
        [title, f"{total:,}", *(_error(item.standard_errors[p.name]) for p in free)]
        for title, total, item in zip(titles, totals, rounds, strict=True)
    ]


def runs_needed_table(fit: Fit, plan: Result | None) -> Table | None:
    """Further runs for each precision: like the planned ones, or else like those so far."""
    free = get_free_mask(fit.parameters)
    parameters = np.array(fit.parameters)[free]
    values = np.abs(get_values(fit.parameters))[free]
    if (found := _shrinking(fit, plan)) is None or not values.all():
        return None
    parts, gains = found
    present = np.sqrt(parts.sum(axis=1)) / values
    shown = [share for share in _PRECISIONS if share < present.max()][:_MOST_SHOWN]
    counts = np.arange(_MOST_RUNS + 1)
    rows = []
    for item, own, value in zip(parameters, parts, values, strict=True):
        errors = np.sqrt((own / (1 + np.outer(counts, gains))).sum(axis=1)) / value
        needed = [int((errors > share).sum()) for share in shown]
        texts = [f"{n:,}" if n <= _MOST_RUNS else f"over {_MOST_RUNS:,}" for n in needed]
        rows.append([item.name, f"{100 * errors[0]:.3g} %", *texts])
    return (
        (["parameter", "now", *(f"for {100 * share:g} %" for share in shown)], rows)
        if shown
        else None
    )


def follows_plan(plan: Result | None) -> bool:
    """A robust plan's covariance is a mean over scenarios, which does not extrapolate."""
    return plan is not None and plan.design.runs is not None and not plan.scenarios


def _shrinking(fit: Fit, plan: Result | None) -> tuple[Array, Array] | None:
    """After n more runs, parameter i has the variance Σ parts[i, k] / (1 + n · gains[k])."""
    block = np.ix_(*[get_free_mask(fit.parameters)] * 2)
    errors = np.sqrt(fit.covariance[block].diagonal())
    rounds = rounds_of(fit, None)
    if not rounds or not fit.converged or not ((errors > 0) & np.isfinite(errors)).all():
        return None
    if not follows_plan(plan):
        runs = sum(item.runs for item in rounds)
        return None if fit.options["prior"] else (errors[:, None] ** 2, np.array([1 / runs]))
    assert plan is not None and plan.design.runs is not None
    try:
        root = errors[:, None] * np.linalg.cholesky(fit.correlations[block])
        shares, vectors = np.linalg.eigh(
            np.linalg.solve(root, np.linalg.solve(root, plan.covariance[block]).T)
        )
    except np.linalg.LinAlgError:
        return None
    return (root @ vectors) ** 2, (1 / shares.clip(1e-15, 1) - 1) / plan.design.runs.sum()


def _error(error: float) -> str:
    return f"{error:.3g}" if math.isfinite(error) else "not determined"
