"""The whole way from a problem, and perhaps earlier data, to a Result.

1. Fit any earlier data, and take the estimates for the model's values (sequential design).
2. Assume any noise that is not stated, and back the limits off by what is uncertain.
3. Have a `Planner` find the optimal weights, and round them to whole runs if that was asked for.
4. Plan again if the runs lie next to a singularity, or are poor for other plausible values.
5. Check the model's answers at the design's points, and look for reasons why no bound holds.
6. Predict the precision of the parameters, and collect the notes.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.design import Design, argsort_points
from procdoe.core.errors import ProcdoeError, join_names
from procdoe.core.space import drop_repeated_rows
from procdoe.core.variables import get_names
from procdoe.estimation.fit import Fit
from procdoe.estimation.fitting import Estimator, FitOptions
from procdoe.estimation.observations import Observations
from procdoe.estimation.plausible import PlausibleValues
from procdoe.evaluation.back_off import list_probabilities
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.final_check import Findings, run_final_check
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.singularities import SMALL_CHANGE
from procdoe.methods.loop.driver import Outcome
from procdoe.methods.loop.task import Iterate
from procdoe.noise.estimate import NoiseEstimate
from procdoe.planning.default_noise import assume_noise
from procdoe.planning.effort import count_verification_cost
from procdoe.planning.margins import measure_margins
from procdoe.planning.planner import Planner
from procdoe.planning.plant.criteria import PlantCriterion
from procdoe.planning.plant.enough import EnoughPlanner
from procdoe.planning.plant.forecast import compute_criterion_value, forecast_targets
from procdoe.planning.poles import detect_pole
from procdoe.planning.precision import predict_precision
from procdoe.planning.refitting import refit_study
from procdoe.planning.request import Request
from procdoe.planning.result import Evidence, Result, ScenarioScore
from procdoe.planning.robustness import assess_and_protect, summarise_scenarios
from procdoe.planning.standing import describe_shifts
from procdoe.planning.worth import compute_worth
from procdoe.problem.caution import Caution
from procdoe.problem.prior import NormalPrior
from procdoe.problem.study import Study

# The start of the note that `verify` removes again.
VERIFY_NOTE = "A true bound (procdoe.verify, or --verify) costs"
_SINGULARITY = (
    f"a fold or a threshold, which a change of {100 * SMALL_CHANGE:g} % in a parameter would cross"
)
_KEPT_CLEAR = f"The runs keep clear of {_SINGULARITY}. The bound is against designs that do so too."
_NOT_CLEAR = f"Some runs lie next to {_SINGULARITY}. No plan was found that keeps clear of it."
_MOST_EVIDENCE = 1200  # Explored points that a result keeps for its figures.
_MOST_NAMED_BOUNDS = 3  # Active bounds within the model that get a note each.


def find_design(
    study: Study,
    request: Request,
    observations: Observations | None,
    fitting: FitOptions | None = None,
) -> Result:
    """Find the best design for the parameters of one model.

    With `observations`, those are fitted first, and the design adds to them.
    """
    request.require_suitable_for(study, observations is not None)
    if observations is None:
        return _plan(study, request, PlausibleValues(study.model.parameters, study.prior_root))

    started = time.perf_counter()
    options = fitting or FitOptions()
    with contextlib.ExitStack() as stack:
        estimators = []

        def open_estimator(
            readings: Observations, prior: NormalPrior, own: FitOptions
        ) -> Estimator:
            estimator = Estimator(readings, prior, own, request.workers, request.journal)
            estimators.append(stack.enter_context(estimator))
            return estimator

        known = refit_study(study, observations, options, open_estimator)
        with known.explaining():
            result = _plan(known.study, request, known.plausible, estimators[-1], known.fit)
    return add_fit(
        result, started, estimators, known.notes, known.noise, known.failure, fit=known.fit
    )


def _plan(
    study: Study,
    request: Request,
    plausible: PlausibleValues,
    estimator: Estimator | None = None,
    fit: Fit | None = None,
) -> Result:
    """Plan under the default noise and with margins. Plan again if the runs lie at a singularity."""
    started = time.perf_counter()
    assumed = assume_noise(study, request.asks_for_runs)
    earlier = None if estimator is None else estimator.compute_information_root

    def build_planner(posed: Study) -> Planner:
        planner = (
            EnoughPlanner(posed, request, earlier)
            if request.runs == "enough"
            else Planner(posed, request, request.effort, earlier)
        )
        if fit and fit.details:
            planner.critical_value = max(fit.details.reach, planner.critical_value)
        planner.notes += assumed.notes
        planner.runner.calls += assumed.calls
        return planner

    study = add_sigma_points(assumed.study, plausible)
    planner = build_planner(study)
    with planner.runner:
        outcome = planner.solve()
        if _lies_at_singularity(planner, outcome):
            caution = dataclasses.replace(study.caution, avoids_singularities=True)
            careful = build_planner(dataclasses.replace(study, caution=caution))
            careful.runner.evaluations = planner.runner.evaluations
            careful.notes.append(_KEPT_CLEAR)
            try:
                with careful.runner:
                    result = assemble_result(careful, careful.solve(), plausible)
                seconds = {**result.seconds, "total": time.perf_counter() - started}
                return dataclasses.replace(result, seconds=seconds)
            except ProcdoeError:
                planner.notes.append(_NOT_CLEAR)
        return assemble_result(planner, outcome, plausible)


def add_sigma_points(study: Study, plausible: PlausibleValues) -> Study:
    """Return `study` with the sigma points by which its limits allow for what is known to be uncertain."""
    probabilities = list_probabilities(study) if plausible.is_known else []
    found = [item for level in probabilities for item in plausible.find_sigma_points(level)]
    return dataclasses.replace(study, caution=Caution(tuple(found)))


def _lies_at_singularity(planner: Planner, outcome: Outcome) -> bool:
    """Return whether whole runs were asked for, and they or their weights lie next to a singularity."""
    if (
        planner.request.effort is None
        or planner.saves_evaluations
        or outcome.status == "interrupted"
    ):
        return False
    designs = [outcome.iterate, planner.round_to_runs(outcome)[0]]
    points = drop_repeated_rows(np.vstack([design.support.points for design in designs]))
    evaluator = planner.evaluator
    return bool(evaluator.find_singular_neighbours(evaluator.sample(points)).any())


def add_fit(
    result: Result,
    started: float,
    estimators: Sequence[Estimator],
    notes: Sequence[str],
    noise: NoiseEstimate,
    failure: str = "",
    **fields: Any,
) -> Result:
    """Return `result` with the effort and the `notes` of the fits before it, and further `fields`.

    `started` is the `time.perf_counter()` before the fits, whose time counts as spent on Jacobians.
    The first of the `estimators` is that of the problem's own model, and `failure` says if it failed.
    """
    seconds = dict(result.seconds)
    spent = time.perf_counter() - started - seconds["total"]
    seconds["total"] += spent
    seconds["jacobians"] += spent
    last_run = estimators[0].observations.data.last_run
    return dataclasses.replace(
        result,
        seconds=seconds,
        evaluations=result.evaluations
        + sum(item.predictor.runner.evaluations for item in estimators),
        model_calls=result.model_calls + sum(item.predictor.runner.calls for item in estimators),
        notes=tuple(dict.fromkeys((*notes, *result.notes))),
        evidence=dataclasses.replace(
            result.evidence, last_run=last_run, fit_failure=failure, noise=noise
        ),
        **fields,
    )


def assemble_result(planner: Planner, outcome: Outcome, plausible: PlausibleValues) -> Result:
    """Round the planner's weighted design to any whole runs, protect it, check it, and describe it.

    After Ctrl-C in any of that, the design is returned without the check, and so without a bound.
    """
    # An interrupted black box gets no more slow calls.
    if not (outcome.status == "interrupted" and planner.study.model.backend.is_black_box):
        with contextlib.suppress(KeyboardInterrupt):
            robustness = None
            if outcome.status != "interrupted":
                outcome, robustness = assess_and_protect(planner, outcome, plausible)
            result = _describe_outcome(planner, outcome, is_checked=True)
            robustness = robustness or summarise_scenarios(result.scenarios)
            return dataclasses.replace(result, robustness=robustness)
    return _describe_outcome(planner, Outcome(outcome.iterate, "interrupted"), is_checked=False)


def _describe_outcome(planner: Planner, outcome: Outcome, *, is_checked: bool) -> Result:
    study = planner.study
    model = study.model
    evaluator = planner.evaluator
    weighted = outcome.iterate
    iterate, runs = planner.round_to_runs(outcome)
    order = argsort_points(iterate.support.points)
    support = iterate.support[order]
    weights = iterate.weights[order]
    rounding = None
    if runs is not None:
        runs = runs[order]
        # The plan is itself a weighted design, and may be the best one found.
        rounding = math.exp(min(iterate.value - weighted.value, 0)) if runs.any() else None

    findings = Findings()
    if is_checked:
        # Whole runs may have left a turning point that the weighted design, and so the bound, rests on.
        points = drop_repeated_rows(np.vstack([support.points, weighted.support.points]))
        findings = run_final_check(
            model, planner.runner, points, evaluator.thetas, study.limits
        ).raise_on_fault()
    warnings = [planner.range_warning]
    if study.candidates is None:
        warnings.append(detect_pole(evaluator, iterate.certificate, weighted.support.points))
    is_unbounded = findings.at_fold or any(warnings) or not is_checked
    basis = None if is_unbounded else iterate.basis

    # The method's weights are shares of the effort, and users want shares of the runs.
    shares = weights / evaluator.costs(support.points)
    chosen = Design(model.inputs, support.points, shares / shares.sum(), runs)
    precision = predict_precision(planner, support, chosen.weights if runs is None else runs)
    worth = compute_worth(planner, weighted) if is_checked else {}
    margins = measure_margins(study, planner.runner, support.points) if is_checked else ()
    evidence = dataclasses.replace(
        build_evidence(evaluator, iterate, support),
        root=precision.root,
        reach=planner.compute_critical_value(precision.runs),
        caution=study.caution,
    )
    return Result(
        design=chosen,
        criterion_value=compute_criterion_value(planner, iterate.value, precision),
        log10_det=precision.log10_det,
        efficiency_bound=iterate.bound and iterate.bound * planner.range_share if basis else None,
        bound_basis=basis,
        status="stalled" if is_unbounded and outcome.status == "converged" else outcome.status,
        notes=(
            *findings.notes,
            *filter(None, warnings),
            *describe_shifts(margins),
            *planner.notes,
            *planner.runner.notes(),
            *_write_advice(planner, iterate, weighted),
        ),
        parameters=model.declared,
        outputs=model.outputs,
        covariance=precision.covariance,
        rounding_efficiency=rounding,
        total_cost=compute_total_cost(study, chosen),
        robust=None if study.scenarios is None else study.robust or "average",
        scenarios=_score_scenarios(planner, support, weights),
        fit=None,
        worth=worth,
        limits=margins,
        evidence=evidence,
        **forecast_targets(planner, weighted, precision),
        **planner.collect_run_fields(),
    )


def compute_total_cost(study: Study, chosen: Design) -> float | None:
    """Return the cost of all runs, or None without whole runs or without a cost function."""
    if study.cost is None or chosen.runs is None:
        return None
    return float(chosen.runs @ study.cost(chosen.points))


def _write_advice(planner: Planner, iterate: Iterate, weighted: Iterate) -> list[str]:
    """Return notes on active bounds, on the cost of a missing bound, and on assumptions made."""
    study = planner.study
    active = planner.evaluator.find_active_bounds(iterate.support.points)
    notes = list(map(study.model.whole.describe_active_bound, active[:_MOST_NAMED_BOUNDS]))
    if weighted.basis is None:
        cost = count_verification_cost(study, planner.evaluator, len(iterate.support))
        notes.append(f"{VERIFY_NOTE} up to about {cost:,} more evaluations.")
    if isinstance(study.criterion, PlantCriterion):
        notes += [f"The plant: {note}" for note in study.criterion.plant.notes]
    if planner.evaluator.resources.cost is not None:
        notes.append("Efficiency is for the same total cost, not for the same number of runs.")
    unscaled = [item.name for item in study.model.parameters if not (item.value or item.scale)]
    if unscaled and study.criterion.name in ("A", "E") and len(study.model.parameters) > 1:
        notes.append(
            f"The value of {join_names(unscaled)} is 0, so {study.criterion.name} weighs its error in its "
            "own unit against the relative errors of the others. Give it a `scale`: a size that matters."
        )
    if study.model.noise.unstated.any():
        notes.append("An output states no sigma, so 1 is assumed. Standard errors scale with it.")
    return notes


def _score_scenarios(planner: Planner, support: Pool, weights: Array) -> tuple[ScenarioScore, ...]:
    """Return the design's efficiency in each scenario, against the best design found for it."""
    if planner.optima is None:
        return ()
    objective = planner.task.objective
    known = get_names(planner.study.model.parameters)
    values = objective.scenario_values(
        objective.information(objective.whiten(support.sensitivities), weights)
    )
    values = values.reshape(len(planner.optima), -1).min(axis=1)  # Of targets that count apart.
    # The design itself may be the best one found for a scenario.
    efficiencies = np.exp(values - np.maximum(values, planner.optima))
    return tuple(
        ScenarioScore(
            dict(zip(known, theta.tolist(), strict=True)), float(share), float(efficiency)
        )
        for theta, share, efficiency in zip(
            planner.evaluator.thetas, planner.task.probabilities, efficiencies, strict=True
        )
    )


def build_evidence(evaluator: Evaluator, iterate: Iterate, support: Pool) -> Evidence:
    """Return the certificate of `iterate`, with the variance function at some points.

    The `support` comes first. A sample of the other explored points is kept only if at most two
    inputs vary, since only then can a figure show them.
    """
    shown = support
    explored = iterate.explored
    if min((part.upper > part.lower).sum() for part in evaluator.space.parts) <= 2:
        count = min(len(explored), _MOST_EVIDENCE)
        rows = np.random.default_rng(0).choice(len(explored), count, replace=False)
        shown += explored[np.sort(rows)]
    variance = iterate.certificate.variance(shown.sensitivities)
    return Evidence(
        iterate.certificate,
        iterate.value,
        evaluator.resources.cost is not None,
        shown.points,
        variance,
        prices=evaluator.resources.prices,
    )
