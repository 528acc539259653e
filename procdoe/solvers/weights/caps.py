"""Optimal numbers of runs within several resources, such as a budget and caps on rigs.

For any prices that sum to 1, a design that keeps within each resource keeps within their priced sum.
That is one limit, and so an ordinary problem of weights, whose optimum bounds the true one. The prices
that make this bound lowest also make it tight. They are found by a subgradient method: a price rises
while its resource is overspent, by a step that is halved at each change of sign (Riedmiller and Braun,
1993). The designs along the way are then mixed into one that overspends nothing, by a linear
programme, as in the decomposition of Dantzig and Wolfe (1960).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from procdoe.core.aliases import Array
from procdoe.criteria.objective import Objective
from procdoe.solvers.weights.solver import optimise_weights

PRECISION = 1e-3  # The share by which a resource may be overspent when the prices count as found.
_MOST_STEPS = 40
_FIRST_PRICE = 0.1  # Of a resource that is overspent for the first time.


@dataclass(frozen=True, eq=False)
class Allocation:
    """Fractional runs that keep within all resources."""

    runs: Array  # (n,)
    prices: Array  # (resources,), for the whole of each.
    upper_bound: float  # The log information of the best design at those prices.


def allocate_runs(objective: Objective, sensitivities: Array, usage: Array) -> Allocation:
    """Return the best runs at n points, whose `sensitivities` are those of one run each.

    `usage` (n, resources) is the share of each resource that a run takes. All runs take some of the
    first.
    """
    prices = np.eye(usage.shape[1])[0]
    rates = np.ones(len(prices))
    excess = np.zeros(len(prices))
    trials = []
    for _ in range(_MOST_STEPS):
        shares = usage @ prices
        scaled = sensitivities / np.sqrt(shares)[:, None, None]
        found = optimise_weights(objective, scaled, PRECISION / 10, solver="newton")
        runs = np.bincount(found.rows, found.weights, len(shares)) / shares
        trials.append(Allocation(runs, prices, found.value))
        used = runs @ usage
        if used.max() < 1 + PRECISION:
            break
        previous = excess
        excess = np.log(np.clip(used, 1 / np.e, np.e))
        rates *= np.where(excess * previous < 0, 0.5, 1.3)
        prices = np.where(prices > 0, prices * np.exp(rates * excess), _FIRST_PRICE * (used > 1))
        prices = np.maximum(prices / prices.sum(), PRECISION**4 * (prices > 0))
    best = min(trials, key=lambda trial: trial.upper_bound)
    return Allocation(_mix_trials(trials, usage), best.prices, best.upper_bound)


def _mix_trials(trials: list[Allocation], usage: Array) -> Array:
    """Return the runs of the best mixture that overspends nothing.

    The criterion is concave, so a mixture is at least as good as the mean of its parts.
    """
    table = np.array([trial.runs for trial in trials])
    if len(trials) > 1:
        values = np.array([trial.upper_bound for trial in trials])
        limits = np.vstack([(table @ usage).T, np.ones(len(trials))])
        mixture = linprog(-np.exp(values - values.max()), limits, np.ones(len(limits))).x
        table = mixture.clip(0)[None] @ table
    return table[0] / max((table[0] @ usage).max(), 1)
