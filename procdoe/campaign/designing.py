"""The whole way from a problem, and perhaps earlier data, to a Result."""

import dataclasses
import math
import time

import numpy as np

from procdoe.algorithms.loop import Outcome
from procdoe.algorithms.result import Evidence, Result, ScenarioScore
from procdoe.algorithms.task import Iterate
from procdoe.algorithms.verification import verification_cost
from procdoe.campaign.fitting import Estimator
from procdoe.campaign.observations import Observations
from procdoe.campaign.planner import Planner
from procdoe.campaign.precision import predicted_precision
from procdoe.campaign.request import Request
from procdoe.campaign.whole_runs import whole_runs
from procdoe.core.checks import Array
from procdoe.core.design import Design, reading_order
from procdoe.core.errors import IdentifiabilityError
from procdoe.core.fit import Fit
from procdoe.core.variables import names
from procdoe.core.versions import current_versions
from procdoe.evaluation.pool import Pool
from procdoe.problem.problem import Problem
from procdoe.problem.scenarios import Scenarios

VERIFY_NOTE = "A true bound (procdoe.verify, or --verify) costs"
_MOST_EVIDENCE = 1200


def design(problem: Problem, request: Request, observations: Observations | None) -> Result:
    request.require_fit_for(problem, observations is not None)
    if observations is None:
        planner = Planner(problem, request, request.effort)
        with planner.runner:
            return assemble(planner, planner.solve())

    started = time.perf_counter()
    with Estimator(observations, problem.prior, request.workers, request.journal) as estimator:
        problem, fit, notes = _refitted(problem, estimator, request.seed)
        planner = Planner(problem, request, request.effort, estimator.information_root)
    with planner.runner:
        result = assemble(planner, planner.solve())
    seconds = dict(result.seconds)
    fitting = time.perf_counter() - started - seconds["total"]
    seconds["total"] += fitting
    seconds["jacobians"] += fitting
    return dataclasses.replace(
        result,
        fit=fit,
        notes=(*notes, *result.notes),
        seconds=seconds,
        evaluations=result.evaluations + estimator.runner.evaluations,
        model_calls=result.model_calls + estimator.runner.calls,
    )


def _refitted(
    problem: Problem, estimator: Estimator, seed: int
) -> tuple[Problem, Fit | None, list[str]]:
    """The problem at the fitted values. A robust one without scenarios draws them from the fit."""
    try:
        fit = estimator.fit(seed=seed)
    except IdentifiabilityError as error:
        return problem, None, [f"The parameters keep their values, though the data count. {error}"]
    model = problem.model.with_values(fit.values)._with_sigmas(fit.estimated_sigmas)
    scenarios = problem.scenarios
    if scenarios is None and problem.robust is not None:
        scenarios = Scenarios.from_fit(fit, seed=seed)
    notes = list(fit.notes)
    if fit.lack_of_fit is not None and fit.lack_of_fit.p_value < 0.01:
        notes.append("The model does not explain the earlier data, so this design may mislead.")
    return dataclasses.replace(problem, model=model, scenarios=scenarios), fit, notes


def assemble(planner: Planner, outcome: Outcome) -> Result:
    problem, request, task, runner = planner.problem, planner.request, planner.task, planner.runner
    iterate, runs, rounding = outcome.iterate, None, None
    if request.effort is not None:
        move = planner.method.moves_points and outcome.status != "interrupted"
        with task.timed("weights"):
            plan = whole_runs(task, iterate, request.effort, move)
        rounding = math.exp(min(plan.value - iterate.value, 0))
        runs, weights = (
            plan.runs,
            plan.runs * task.evaluator.costs(plan.support.points) / request.effort,
        )
        iterate = dataclasses.replace(
            iterate, support=plan.support, weights=weights, value=plan.value
        )
    order = reading_order(iterate.support.points)
    support, weights = iterate.support[order], iterate.weights[order]
    with task.timed("jacobians"):
        for theta in task.evaluator.thetas:
            problem.model._kernel.audit(support.points, theta)
    # The method's weights are shares of the effort, and users want shares of the runs.
    shares = weights / task.evaluator.costs(support.points)
    chosen = Design(
        problem.model.inputs,
        support.points,
        shares / shares.sum(),
        None if runs is None else runs[order],
    )
    precision = predicted_precision(
        planner, support, chosen.weights if chosen.runs is None else chosen.runs
    )
    spent = None
    if problem._cost is not None and chosen.runs is not None:
        spent = float(chosen.runs @ problem._cost(chosen.points))
    return Result(
        design=chosen,
        method=planner.method_name,
        criterion=str(problem._criterion),
        criterion_value=planner.reported(iterate.value),
        log10_det=precision.log10_det,
        efficiency_bound=iterate.bound if iterate.basis else None,
        bound_basis=iterate.basis,
        status=outcome.status,
        notes=(*planner.notes, *runner.notes(), *_advice(planner, iterate)),
        parameters=problem.model.parameters,
        outputs=problem.model.outputs,
        covariance=precision.covariance,
        rounding_efficiency=rounding,
        total_cost=spent,
        robust=None if problem._scenarios is None else problem.robust or "average",
        scenarios=_scenario_scores(planner, support, weights),
        fit=None,
        evaluations=runner.evaluations,
        model_calls=runner.calls,
        failures=runner.failures,
        iterations=len(planner.history),
        seconds=runner.stopwatch.seconds(),
        history=tuple(planner.history),
        name=problem.name,
        seed=request.seed,
        options=_options(planner),
        versions=current_versions(),
        _evidence=_evidence(planner, iterate, support),
    )


def _advice(planner: Planner, iterate: Iterate) -> list[str]:
    problem, notes = planner.problem, []
    if iterate.basis is None:
        cost = verification_cost(problem, planner.evaluator, len(iterate.support))
        notes.append(f"{VERIFY_NOTE} up to about {cost:,} more evaluations.")
    if planner.evaluator.cost is not None:
        notes.append("Efficiency is for the same total cost, not for the same number of runs.")
    if problem.model._noise.unstated.any():
        notes.append("An output states no sigma, so 1 is assumed. Standard errors scale with it.")
    return notes


def _scenario_scores(planner: Planner, support: Pool, weights: Array) -> tuple[ScenarioScore, ...]:
    if planner.optima is None:
        return ()
    objective, known = planner.task.objective, names(planner.problem.model.parameters)
    values = objective.scenario_values(
        objective.information(objective.whiten(support.sensitivities), weights)
    )
    efficiencies = np.exp(np.minimum(values - planner.optima, 0))
    return tuple(
        ScenarioScore(
            dict(zip(known, theta.tolist(), strict=True)), float(share), float(efficiency)
        )
        for theta, share, efficiency in zip(
            planner.evaluator.thetas, objective.probabilities, efficiencies, strict=True
        )
    )


def _options(planner: Planner) -> dict[str, object]:
    request = planner.request
    settings = {
        k: list(v) if isinstance(v, tuple) else v for k, v in vars(planner.settings).items()
    }
    asked = {name: getattr(request, name) for name in ("method", "budget", "runs", "total_cost")}
    return {
        **asked,
        "tolerance": planner.tolerance,
        "workers": planner.runner.worker_count,
        **settings,
    }


def _evidence(planner: Planner, iterate: Iterate, support: Pool) -> Evidence:
    """The support comes first. Other points are kept only where a figure can show them."""
    shown, explored = support, iterate.explored
    if (planner.task.space.upper > planner.task.space.lower).sum() <= 2:
        count = min(len(explored), _MOST_EVIDENCE)
        shown += explored[
            np.sort(np.random.default_rng(0).choice(len(explored), count, replace=False))
        ]
    variance = iterate.certificate.variance(shown.sensitivities)
    return Evidence(
        iterate.certificate,
        iterate.value,
        planner.evaluator.cost is not None,
        shown.points,
        variance,
    )
