"""What the points that a method has evaluated can give for any effort, within the rigs' caps.

No model is evaluated here. The effort is a number of runs or a total cost. It matters to the
weights, since earlier knowledge and caps count for less as it grows.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from procdoe.core.aliases import Array
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.request import MOST_RUNS
from procdoe.solvers.weights.caps import PRECISION, allocate_runs

_MOST_POINTS = 3000  # Of more explored points, an even part serves.


@dataclass(frozen=True, eq=False)
class Spending:
    """The best fractional `runs` for one effort, with their `task` and their `design`."""

    task: Task
    design: Iterate
    runs: Array
    information: float  # log Φ of all runs and all earlier knowledge together.
    prices: Array  # For `Resources`.
    upper_bound: float  # The value of the best design on these points, at those prices.


def select_points(iterate: Iterate) -> Pool:
    """Return a design's own points, and enough of the explored ones to weigh anew."""
    return iterate.support + iterate.explored[:: 1 + len(iterate.explored) // _MOST_POINTS]


class Allocator:
    """Spends other efforts on the points of `iterate`, whose `task` was posed for `effort`."""

    def __init__(self, task: Task, iterate: Iterate, effort: float) -> None:
        self._task = task
        self._iterate = iterate
        self.effort = effort
        self._pool = select_points(iterate)
        efforts = task.evaluator.resources.measure(self._pool.points)[:, 0]
        self.least = float(efforts.min())  # That of the cheapest run.
        # The effort of every plan is a multiple of this, if costs have at most two decimals.
        self.step = np.gcd.reduce(np.ceil(100 * efforts.clip(max=1e15)).astype(int)) / 100
        self.most = MOST_RUNS * float(efforts[: len(iterate.support)].min())

    def spend(self, effort: float) -> Spending:
        """Return the best way to spend `effort`."""
        task = self._task.scale_prior(self.effort / effort, self._pool)
        resources = task.evaluator.resources
        costs = task.evaluator.costs(self._pool.points)
        found = allocate_runs(
            task.objective,
            self._pool.sensitivities * np.sqrt(costs / effort)[:, None, None],
            resources.compute_shares(self._pool.points, effort),
        )
        rows = np.flatnonzero(found.runs)
        support = self._pool[rows]
        weights = (found.runs * costs / effort)[rows]
        value = task.objective.value(support.sensitivities, weights)
        return Spending(
            task,
            dataclasses.replace(self._iterate, support=support, weights=weights, value=value),
            found.runs[rows],
            value + math.log(effort),
            found.prices * effort / resources.list_limits(effort),
            found.upper_bound,
        )

    def find_effort(self, information: float) -> float:
        """Return the effort that gives this `information`, but at least that of one run.

        It is infinite if the most runs that a plan may have give less.
        """

        @functools.cache
        def compute_shortfall(log_effort: float) -> float:
            return information - self.spend(math.exp(log_effort)).information

        start = math.log(self.effort)
        ends = np.log([self.least, self.most])
        # Information grows at most in proportion to the effort, so the first step is not too long.
        step = compute_shortfall(start)
        while True:
            trial = float(np.clip(start + step, *ends))
            shortfall = compute_shortfall(trial)
            if abs(shortfall) < PRECISION:
                return math.exp(trial)
            if shortfall * step < 0:
                return math.exp(brentq(compute_shortfall, start, trial, xtol=PRECISION))
            if trial == ends[int(step > 0)]:
                return self.least if step < 0 else math.inf
            step *= 3
