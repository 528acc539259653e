"""Finding out how a plan stands up to wrong parameter values, and protecting one that does not.

1. Draw plausible values of the parameters.
2. For each draw, weigh a sample of the explored points anew. The plan's efficiency is against that design.
3. Whole runs that aim at some quantities only may be nearly singular, and so good only at the present
   values. If their worst tenth is poor, they are planned again for the mean over the draws. So are
   the runs of any criterion if they serve only one of a fit's minima.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import ProcdoeError
from procdoe.core.space import drop_repeated_rows
from procdoe.estimation.plausible import SPREAD, PlausibleValues
from procdoe.evaluation.runner import Runner
from procdoe.evaluation.runner_set import open_runner
from procdoe.methods.loop.driver import Outcome
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.planner import Planner, Protection
from procdoe.planning.result import ScenarioScore
from procdoe.planning.standing import POOR, Robustness

_DRAWS = 16
_EXPENSIVE_DRAWS = 4
# The draws may take this share of the evaluations that the design took, for at most so many points.
_SHARE_OF_EVALUATIONS = 0.1
_MOST_POINTS = 400
_TOLERANCE = 0.02  # Of the draws' own optima.
_SERVES_RIVALS = 0.9  # The worst tenth with which a plan serves all minima of a fit.
# Whitened information below the first is near that trace. Its share in the variance may be the second.
_WEAK = 1e-6
_NEGLIGIBLE = 1e-9
_WHOLE_CRITERIA = ("D", "A", "E")  # These ask for every parameter, and so are never singular.


class Assessment:
    """The best designs for draws of the parameters, among some points that a planner has explored."""

    def __init__(self, planner: Planner, runner: Runner, thetas: Array, points: Array) -> None:
        self._tasks: list[Task] = []
        optima = []
        for theta in thetas:
            with contextlib.suppress(ProcdoeError):  # No design exists for such a draw.
                task = planner.pose_draw(theta, runner)
                pool = task.evaluator.pool(points)
                task.set_up_objective(pool)
                if task.targets.any():
                    optima.append(task.solve_weights(pool, _TOLERANCE).value)
                    self._tasks.append(task)
        self.protection = Protection(
            np.array([task.evaluator.thetas[0] for task in self._tasks]), np.array(optima), points
        )

    def rate(self, plan: Iterate) -> Array:
        """Return the plan's efficiency for each draw. An experiment that fails there gives nothing."""
        values = [
            task.objective.value(
                task.evaluator.sample(plan.support.points).sensitivities, plan.weights
            )
            for task in self._tasks
        ]
        return np.exp(np.minimum(values - self.protection.optima, 0))


def assess_and_protect(
    planner: Planner, outcome: Outcome, plausible: PlausibleValues
) -> tuple[Outcome, Robustness | None]:
    """Return the planner's outcome after any protection of its whole runs, and their robustness."""
    study = planner.study
    plan, runs = planner.round_to_runs(outcome)
    has_rivals = len(plausible.minima) > 1
    is_aimed = study.criterion.name not in _WHOLE_CRITERIA
    may_protect = runs is not None and (is_aimed or has_rivals)
    if study.scenarios or (runs is not None and not runs.any()):
        return outcome, None
    is_expensive = planner.saves_evaluations
    if is_expensive and not may_protect:
        return outcome, None

    thetas = plausible.draw(_EXPENSIVE_DRAWS if is_expensive else _DRAWS)
    spare = 0 if is_expensive else _SHARE_OF_EVALUATIONS * planner.runner.evaluations / len(thetas)
    points = _choose_points(planner, plan, outcome.iterate, int(min(spare, _MOST_POINTS)))
    if planner.request.budget and planner.runner.remaining < len(thetas) * len(points):
        planner.notes.append(
            "The budget left too few evaluations to protect this plan against wrong values. That "
            f"takes {len(thetas) * len(points):,} more."
        )
        return outcome, None
    # Like the final check, cheap draws are not counted, and their failures are not the design's.
    with contextlib.ExitStack() as stack:
        runner = planner.runner if is_expensive else open_runner(study.model)
        # An expensive model remembers its answers, so the user's budget pays for them only once.
        if not (runner.is_expensive and planner.request.budget):
            stack.enter_context(runner.off_budget())
        assessment = Assessment(planner, runner, thetas, points)
        if not len(assessment.protection.thetas):
            return outcome, None
        robustness = summarise_efficiencies(assessment.rate(plan), plausible.description)
        is_poor = robustness.worst_tenth < (_SERVES_RIVALS if has_rivals else POOR)
        if may_protect and (is_poor or _leans_on_ridge(planner.task, plan)):
            classical = plan.value - outcome.iterate.value
            outcome = planner.protect(assessment.protection)
            plan, _ = planner.round_to_runs(outcome)
            kept = math.exp(min(plan.value - outcome.iterate.value - classical, 0))
            robustness = summarise_efficiencies(assessment.rate(plan), plausible.description)
            robustness = dataclasses.replace(robustness, protection_cost=1 - kept)
    if robustness.worst_tenth < POOR:
        planner.notes.append(_name_remedy(plausible, is_aimed and runs is None))
    return outcome, robustness


def _leans_on_ridge(task: Task, plan: Iterate) -> bool:
    """Return whether the plan's value rests on the trace of information that keeps criteria computable."""
    objective = task.objective
    information = objective.information(objective.whiten(plan.support.sensitivities), plan.weights)
    eigenvalues, vectors = np.linalg.eigh(information)
    variances = (vectors.mT @ objective.targets) ** 2 / eigenvalues.clip(1e-300)[:, :, None]
    is_weak = eigenvalues < _WEAK
    return bool((variances[is_weak].sum() > _NEGLIGIBLE * variances.sum()).any())


def summarise_efficiencies(
    efficiencies: Array, basis: str, probabilities: Array | None = None
) -> Robustness:
    """Return the median and the first decile of a plan's efficiencies."""
    quantiles = np.quantile(efficiencies, [0.5, 0.1], method="inverted_cdf", weights=probabilities)
    return Robustness(float(quantiles[0]), float(quantiles[1]), basis)


def summarise_scenarios(scores: Sequence[ScenarioScore]) -> Robustness | None:
    """Return the robustness of a design for scenarios, or None if it has none."""
    if not scores:
        return None
    efficiencies = np.array([score.efficiency for score in scores])
    probabilities = np.array([score.probability for score in scores])
    return summarise_efficiencies(efficiencies, "the scenarios", probabilities)


def _choose_points(planner: Planner, plan: Iterate, weighted: Iterate, count: int) -> Array:
    """Return the designs' own points, and about `count` explored ones, but two for each parameter."""
    explored = weighted.explored
    count = max(count, 2 * len(planner.evaluator.scales))
    # Points of a high variance are the likeliest to serve other values. Their ranks are spread out.
    order = np.argsort(-weighted.certificate.variance(explored.sensitivities))
    ranks = ((len(order) - 1) * np.linspace(0, 1, count + 1)[:-1] ** 1.5).astype(int)
    chosen = explored.points[order[ranks]]
    return drop_repeated_rows(np.vstack([plan.support.points, weighted.support.points, chosen]))


def _name_remedy(plausible: PlausibleValues, needs_runs: bool) -> str:
    """Return the note for a plan that is not robust."""
    remedy = f"Problem(scenarios=Scenarios.from_ranges(model, {SPREAD:g})), or --spread {SPREAD:g}"
    if plausible.has_fit:
        remedy = 'Problem(robust="average"), or --robust average'
    if needs_runs:
        remedy = f"whole runs (runs=N), or {remedy}"
    return f"This plan loses much if the values are off. A more robust one comes from {remedy}."
