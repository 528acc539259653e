"""Exact designs: efficient rounding, and coordinate exchange (Meyer and Nachtsheim, 1995).

An exact design, or plan, is a list of runs. In a pass of the exchange, each run in turn is replaced by
the best of some trials, if that improves the plan. A trial is the run with one input changed, or
another known experiment, as in Fedorov's point exchange. A low-rank update of the plan's information
scores all trials at once. Several plans go through this in lockstep, and all trials of a pass are one
batch for the model. The search is iterated, from random plans and from perturbed copies of the best
(Palhazi Cuervo, Goos and Sörensen, 2016).
"""

from collections.abc import Iterator

import numpy as np

from procdoe.core.aliases import Array
from procdoe.criteria.objective import Objective
from procdoe.criteria.updates import Swaps
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.problem.cost import AFFORDABLE
from procdoe.solvers.search.proposals import mutate

# The row of a pool that stands for no run. So plans of one length can differ in their runs.
EMPTY = 0
_MOST_PLANS = 64  # In lockstep.
_MOST_PASSES = 20
# Of all rounds together. The plans in lockstep are so few that this many are affordable.
_USUAL_PASSES = 48
# The search ends once so many random plans have led to the best one.
_CONFIRMATIONS = 8
_KNOWN_TRIALS = 8  # The fewest known experiments that a run tries in one pass.
# Keeps plans that are still singular comparable by their rank. A determinant's inverse is updated
# through such plans, which takes a thousand times as much.
_RIDGE = 1e-9
# In log efficiency: the least gain of one exchange, and that which is worth a further pass.
_LEAST_GAIN = 1e-7
_WORTH_A_PASS = 1e-3


def round_efficiently(weights: Array, runs: int) -> Array:
    """Apportion `runs` by Pukelsheim and Rieder's rule (1992). If they are too few, the heaviest win."""
    if runs < len(weights):
        return (np.argsort(np.argsort(-weights, kind="stable")) < runs).astype(int)
    counts = np.ceil((runs - len(weights) / 2) * weights).astype(int)
    while counts.sum() < runs:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > runs:
        counts[np.argmax((counts - 1) / weights)] -= 1
    return counts


class CoordinateExchange:
    """Improves plans whose runs may cost `total`, and may use up the rigs' caps.

    Runs that stay as they are have `spent` a share (resources,) of that already. Their information is
    part of the `objective`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        objective: Objective,
        total: float,
        spent: Array,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator = evaluator
        self._objective = objective
        self._total = total
        self._room = AFFORDABLE - spent
        self._rng = rng
        self._varied = np.flatnonzero(evaluator.space.upper > evaluator.space.lower)

    def iterate(
        self, pool: Pool, best: Array, optimum: Array, spare: float, scored: float, enough: float
    ) -> Iterator[tuple[Pool, Array]]:
        """Yield the best few plans of each round, as a pool and its rows, until one reaches `enough`.

        `best` (runs,) is the plan to start from. About `scored` trials are made. If the `spare`
        evaluations pay for that, they include new points: each input at a bound, each at a value that
        the weighted `optimum` (n, inputs) has inside its range, and some mutants.
        """
        rng = self._rng
        space = self._evaluator.space
        is_inside = np.abs(space.to_unit(optimum) - 0.5) < 0.49
        self._inner = {
            k: optimum[is_inside[:, k], k] for k in self._varied if is_inside[:, k].any()
        }
        mutants = sum(control.stop - control.start for control in space.controls) + 2 * bool(
            self._inner
        )
        self._new_trials = len(self._varied) + len(self._inner) + mutants
        steps = _USUAL_PASSES * len(best)
        self._known_trials = _KNOWN_TRIALS
        if spare < 2 * steps * self._new_trials:
            self._new_trials = 0
            self._known_trials = int(min(max(scored / steps / 4, 4 * _KNOWN_TRIALS), len(pool)))
        trials = self._new_trials + self._known_trials
        # How many times a run may be offered its trials.
        self._steps_left = min(
            scored / trials, spare / self._new_trials if self._new_trials else np.inf
        )
        count = int(np.clip(self._steps_left / steps, 2, _MOST_PLANS))
        known = len(pool)
        highest = -np.inf
        from_random = np.zeros(0)
        while self._steps_left > 0:
            # Half of the starts are the best plan with a few other runs, and half are random.
            starts = rng.permuted(np.tile(best, (count, 1)), axis=1)
            replaced = np.where(np.arange(count) % 2, len(best), rng.integers(1, 5, count))
            replaced[0] *= np.isfinite(highest)
            others = rng.integers(1, known, starts.shape)
            starts = np.where(np.arange(len(best)) < replaced[:, None], others, starts)
            starts[(self._compute_usage(pool)[starts].cumsum(axis=1) > self._room).any(axis=2)] = (
                EMPTY
            )
            found, plans, values = self._improve(pool, starts, enough)
            order = np.argsort(-values)
            for row in order[np.unique(-values[order].round(3), return_index=True)[1][:4]]:
                yield found, plans[row]
            if values.max() > highest:
                highest = values.max()
                pool, best = _drop_unused(found, known, plans[order[0]])
            from_random = np.append(from_random, values[1::2])
            confirmations = (from_random > highest - _WORTH_A_PASS).sum()
            if highest >= enough or confirmations >= _CONFIRMATIONS:
                return

    def _compute_shares(self, pool: Pool) -> Array:
        """Return each point's cost (n,) as a share of the total."""
        shares = self._evaluator.costs(pool.points) / self._total
        shares[EMPTY] = 0
        return shares

    def _compute_usage(self, pool: Pool) -> Array:
        """Return the share (n, resources) of each resource that a run at each point uses."""
        usage = self._evaluator.resources.compute_shares(pool.points, self._total)
        usage[EMPTY] = 0
        return usage

    def _improve(self, pool: Pool, plans: Array, enough: float) -> tuple[Pool, Array, Array]:
        """Exchange runs until no plan gains, or one reaches the value `enough`.

        `plans` (n, runs) holds rows of `pool`. Returns the pool with the new points appended, the new
        plans, and their values (n,).
        """
        known = len(pool)
        values = np.full(len(plans), -np.inf)
        active = np.arange(len(plans))
        # By their gain alone, dear runs would take all the money. So money first has a price, up to
        # its worth at the optimum, and only the last passes spend what is left.
        prices = np.linspace(0.9, 0, len(plans)) * bool(self._evaluator.cost)
        for _ in range(_MOST_PASSES):
            pool, trials = self._add_trials(pool, plans[active])
            plans[active], reached = self._exchange_runs(
                pool, plans[active], trials, known, prices[active]
            )
            self._steps_left -= plans[active].size
            gains = reached - values[active]
            values[active] = reached
            has_settled = gains <= _WORTH_A_PASS
            is_priced = prices[active] > 0
            prices[active[has_settled]] = 0
            active = active[is_priced | ~has_settled]
            pool, plans = _drop_unused(pool, known, plans)
            if not len(active) or values.max() >= enough:
                break
        return pool, plans, values

    def _add_trials(self, pool: Pool, plans: Array) -> tuple[Pool, Array]:
        """Evaluate changed copies of all runs. Return the longer pool, and their rows (n, runs, trials).

        A copy that is not allowed, or not usable, has the row of its run.
        """
        rows = np.repeat(plans[:, :, None], self._new_trials, axis=2)
        if not self._new_trials:
            return pool, rows
        space = self._evaluator.space
        runs, which = np.unique(plans, return_inverse=True)
        points = pool.points[runs]
        trials = np.repeat(points[:, None], self._new_trials, axis=1)
        is_upper = self._rng.random(points.shape) > space.to_unit(points)
        bounds = np.where(is_upper, space.upper, space.lower)
        trials[:, np.arange(len(self._varied)), self._varied] = bounds[:, self._varied]
        for trial, (column, values) in enumerate(self._inner.items(), start=len(self._varied)):
            trials[:, trial, column] = self._rng.choice(values, len(points))
        others = trials[:, len(self._varied) + len(self._inner) :]
        others[:] = mutate(space, others.reshape(-1, space.dimension), self._rng).reshape(
            others.shape
        )
        trials = space.repair(np.concatenate(trials))
        rows = np.repeat(runs, self._new_trials)
        new = np.flatnonzero(space.contains(trials) & (trials != pool.points[rows]).any(axis=1))
        sample = self._evaluator.sample(trials[new])
        rows[new[sample.usable]] = len(pool) + np.arange(sample.usable.sum())
        return pool + sample.pool, rows.reshape(len(runs), -1)[which.reshape(plans.shape)]

    def _exchange_runs(
        self, pool: Pool, plans: Array, trials: Array, known: int, prices: Array
    ) -> tuple[Array, Array]:
        """Make one pass, with trials among the first `known` points too. Return the plans and values.

        A trial must gain more than its further cost, as a share of the total, times the plan's price.
        """
        objective = self._objective
        shares = self._compute_shares(pool)
        usage = self._compute_usage(pool)
        # With shape (points, scenarios, rows, parameters).
        table = (
            objective.whiten(pool.sensitivities).swapaxes(0, 1)
            * np.sqrt(shares)[:, None, None, None]
        )
        stacked = (
            table[plans].swapaxes(1, 2).reshape(len(plans), table.shape[1], -1, objective.size)
        )
        ridge = _RIDGE * (1000 if objective.is_determinant else 1)
        information = objective.base + ridge * np.eye(objective.size) + stacked.mT @ stacked
        swaps = Swaps.of(objective, information, table.shape[2])
        for run in range(plans.shape[1]):
            drawn = self._rng.choice(known, min(known, self._known_trials), replace=False)
            options = np.hstack([trials[:, run], np.tile(drawn, (len(plans), 1))])
            own = table[plans[:, run]]
            values, after = swaps.values(own, table[options].swapaxes(1, 2))
            extra = shares[options] - shares[plans[:, [run]]]
            others = usage[plans].sum(axis=1, keepdims=True) - usage[plans[:, [run]]]
            is_affordable = (others + usage[options] <= self._room).all(axis=2)
            profits = np.where(is_affordable, after - values[:, None] - prices[:, None] * extra, 0)
            best = profits.argmax(axis=1)
            changed = np.flatnonzero(profits.max(axis=1) > _LEAST_GAIN)
            if not len(changed):
                continue
            plans[changed, run] = options[changed, best[changed]]
            values[changed] = after[changed, best[changed]]
            swaps.swap(changed, own[changed], table[plans[changed, run]])
        return plans, values


def _drop_unused(pool: Pool, known: int, plans: Array) -> tuple[Pool, Array]:
    """Return the first `known` points with those of the plans, and the plans' rows among them."""
    used = np.union1d(np.arange(known), plans)
    return pool[used], np.searchsorted(used, plans)
