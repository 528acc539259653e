"""The cheapest plan that meets every tolerance of a plant.

The criterion is the largest of the targets' (standard error / tolerance)².

1. Find the least effort for which the best weights meet the tolerances. No plan costs less.
2. Raise the effort until whole runs meet them too, and then bisect.
3. Find the best weights for the effort of that plan, which bound its efficiency.
"""

import dataclasses
import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InfeasibleError, InputError
from procdoe.core.variables import format_setting
from procdoe.methods.loop.driver import Outcome
from procdoe.methods.loop.task import Iterate
from procdoe.planning.allocation import Allocator
from procdoe.planning.exact_design import TooFewRuns, describe_plan
from procdoe.planning.planner import EarlierData, Planner, Protection
from procdoe.planning.plant.criteria import CRITICAL_VALUE
from procdoe.planning.plant.forecast import Forecast
from procdoe.planning.plant.target import describe_shares
from procdoe.planning.precision import predict_precision
from procdoe.planning.request import MOST_RUNS, Request
from procdoe.planning.rounding import Plan
from procdoe.problem.goals import Predictions
from procdoe.problem.study import Study
from procdoe.solvers.search.proposals import draw_points

# The log information at which the widest interval is as wide as its tolerance, if the noise is known.
_NEEDED = 2 * math.log(CRITICAL_VALUE)
_MOST_TRIES = 16  # Of an effort, in each of steps 1 and 2.
_RESOLUTION = 0.005  # Efforts that differ by less than this share count as the same.
_NEAR = 0.2  # In log effort: weights for so close an effort have the right points.


class EnoughPlanner(Planner):
    """Plans for `runs="enough"`. Its `request` holds the effort that is being tried."""

    def __init__(self, study: Study, request: Request, earlier: EarlierData | None = None) -> None:
        if not isinstance(study.goal, Predictions):
            raise InputError(
                "runs='enough' needs tolerances to meet: Problem(model, Predictions(plant, at=..., "
                "tolerances=...)). Otherwise give a number of runs."
            )
        self._asked = request
        self._is_by_cost = study.cost is not None
        robust = study.robust and "average"  # The tolerances must be met in every scenario anyway.
        study = dataclasses.replace(study, robust=robust)
        super().__init__(study, self._build_request(1), 1, earlier, takes_largest=True)

    def collect_run_fields(self) -> dict[str, object]:
        fields = super().collect_run_fields()
        fields["options"] |= {"runs": "enough", "total_cost": None}
        return fields

    def _find_design(self, thetas: Array) -> None:
        # The scenarios' own optima depend on the effort, so they wait until that is known.
        self._scores_scenarios = False
        guesses = draw_points(self.study.space, 2 * thetas.shape[1], np.random.default_rng(0))
        self._set_effort(self.evaluator.resources.measure(guesses)[:, 0].sum() or 1)
        super()._find_design(thetas)
        forecast = Forecast(self)
        tolerances = [quantity.tolerance for quantity in forecast.quantities]
        if (forecast.measure_now() <= tolerances).all():
            self._plan_no_runs()
        else:
            self._plan_cheapest(thetas, forecast)
        if self.study.scenarios:
            self.optima = self._find_optima(thetas, self.runner.remaining, False)

    def protect(self, protection: Protection) -> Outcome:
        super().protect(protection)
        self._plan_cheapest(self.evaluator.thetas, Forecast(self))
        assert self._outcome
        return self._outcome

    def _plan_no_runs(self) -> None:
        """Keep the best experiments, with no run of any."""
        assert self._outcome
        iterate = self._outcome.iterate
        runs = np.zeros(len(iterate.support), dtype=int)
        value = self.task.objective.value(iterate.support.sensitivities, runs)
        self._whole_runs = (iterate, (dataclasses.replace(iterate, value=value, basis=None), runs))

    def _plan_cheapest(self, thetas: Array, forecast: Forecast) -> None:
        # 1. Find the effort that weights need.
        for _ in range(_MOST_TRIES):
            allocator = self.build_allocator()
            needed = allocator.find_effort(_NEEDED)
            effort = min(needed, allocator.most)
            if abs(math.log(effort / self._effort)) < _NEAR:
                break
            self._design_for(effort, thetas)
        # 2. Find the plan.
        plan = None if math.isinf(needed) else self._search_efforts(allocator, needed)
        if plan is None:
            raise self._explain_failure(allocator, forecast)
        # 3. Bound it.
        points = plan[0].support.points
        runs = plan[1]
        self._design_for(self._measure_effort(plan), thetas)
        assert self._outcome
        with self.runner.off_budget():
            found = Plan.of(self.task, self.evaluator.pool(points), runs, self._effort)
        exact = describe_plan(self.task, self._outcome.iterate, found, self._effort)
        self._whole_runs = (self._outcome.iterate, (exact, found.runs))

    def _search_efforts(self, allocator: Allocator, needed: float) -> tuple[Iterate, Array] | None:
        """Return the cheapest plan found that meets the tolerances, and its runs."""
        best = None
        low = needed / (1 + _RESOLUTION)  # No plan was found for this effort.
        high = math.inf
        step = _RESOLUTION
        for _ in range(_MOST_TRIES):
            trial = (
                low * (1 + step) * (1 - 1e-12)
                if best is None
                else (low + high - allocator.step) / 2
            )
            trial = allocator.step * math.ceil(trial / allocator.step)
            if not low < trial < min(high, allocator.most):
                break
            self._set_effort(trial)
            spending = allocator.spend(self._effort)
            try:
                plan = self._plan_runs(spending.task, spending.design, False)
                critical = self.compute_critical_value(plan[1].sum())
                shortfall = 2 * math.log(critical) - plan[0].value - math.log(self._effort)
            except TooFewRuns:
                shortfall = math.log(2)
            if shortfall <= 0:
                best = plan
                high = self._measure_effort(plan)
            else:
                low = self._effort
                step = max(min(shortfall, 1), 2 * step)
            if high < low * (1 + _RESOLUTION):
                break
        return best

    def _design_for(self, effort: float, thetas: Array) -> None:
        """Find the best weights for another effort."""
        self._set_effort(effort)
        self._posed = dataclasses.replace(self._posed, prices=None)
        self._redesign(thetas)
        self._settle_multipliers(thetas)

    def _measure_effort(self, plan: tuple[Iterate, Array]) -> float:
        iterate, runs = plan
        return float(runs @ self.evaluator.resources.measure(iterate.support.points)[:, 0])

    def _set_effort(self, effort: float) -> None:
        self.request = self._build_request(effort)
        self._effort = self.request.effort or 1

    def _build_request(self, effort: float) -> Request:
        if self._is_by_cost:
            return dataclasses.replace(self._asked, runs=None, total_cost=effort)
        return dataclasses.replace(self._asked, runs=min(math.ceil(effort), MOST_RUNS))

    def _explain_failure(self, allocator: Allocator, forecast: Forecast) -> InfeasibleError:
        """Return the error that names the target which misses its tolerance most, and the causes."""
        assert self._outcome
        spending = allocator.spend(allocator.most)
        self._effort = allocator.effort
        svds = predict_precision(self, spending.design.support, spending.runs).svds
        widths = forecast.measure(svds, spending.runs.sum())
        worst = int(np.argmax(widths / [item.tolerance for item in forecast.quantities]))
        name, unit, _, tolerance = forecast.quantities[worst]
        used = spending.runs @ self.evaluator.resources.measure(spending.design.support.points)
        causes = [
            f"{format_setting(self.study.model.inputs[0], number)} may do only {most} runs"
            for (number, most), runs in zip(self.study.caps.items(), used[1:], strict=True)
            if runs > most - 0.5
        ]
        if self.study.has_lots:
            causes.append("more runs do not average out what they share, such as a lot")
        if not causes:
            causes.append(f"even {MOST_RUNS:,} runs say too little about that")
        return InfeasibleError(
            f"No plan meets the tolerance of {name}, {tolerance:g}. At best it is known to "
            f"± {f'{widths[worst]:.3g} {unit}'.strip()}, mostly due to "
            f"{describe_shares(forecast.compute_shares(svds)[worst])}, since {', and '.join(causes)}."
        )
