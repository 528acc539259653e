"""From a problem with rivals, and perhaps earlier data, to a Result or a Score.

All models are first fitted to any earlier data. The criterion T (Atkinson and Fedorov 1975) then takes
the problem's own model for the truth, and maximises the misfit that is left when the closest rival is
fitted to the truth's predictions. The criterion "discriminate" takes no model for the truth. It weighs
the fitted models by their probabilities, and chooses one run after another.
"""

import dataclasses
import math
import time
from collections.abc import Mapping, Sequence

from procdoe.core.aliases import Array
from procdoe.core.design import Design
from procdoe.core.errors import InputError, ModelError, join_names
from procdoe.core.variables import get_names
from procdoe.estimation.comparing import ModelSelection
from procdoe.estimation.fitting import Estimator, FitOptions
from procdoe.estimation.least_squares import Linearise
from procdoe.estimation.observations import Observations
from procdoe.estimation.plausible import PlausibleValues
from procdoe.planning.default_noise import assume_noise
from procdoe.planning.designing import add_fit, add_sigma_points
from procdoe.planning.request import Request
from procdoe.planning.result import Result
from procdoe.planning.rivals.sequence import RunSequence, require_few_runs
from procdoe.planning.rivals.t_design import TDesign
from procdoe.planning.scoring import Score, assemble_score, unpack_plan
from procdoe.problem.prior import NormalPrior, build_prior
from procdoe.problem.study import Study

_NEEDS_DATA = (
    "The criterion 'discriminate' weighs the models by earlier results. Give them (data=, or --data). "
    "Before there are any, plan with the criterion D or T."
)


def design_against_rivals(
    study: Study, request: Request, observations: Sequence[Observations], fitting: FitOptions
) -> Result:
    """Find the design that best tells the study's models apart, by T or by "discriminate".

    `observations` holds the earlier data as each model sees them, or nothing.
    """
    if request.runs == "enough":
        raise InputError("runs='enough' is for a plant's tolerances. Give rivals a number of runs.")
    is_sequence = study.criterion.name == "discriminate"
    if is_sequence and not observations:
        raise InputError(_NEEDS_DATA)
    request.require_suitable_for(dataclasses.replace(study, has_prior=False), bool(observations))
    if is_sequence:
        require_few_runs(int(request.runs or 0))
    if not observations:
        study, notes = _add_defaults(study, request.asks_for_runs, None)
        planner = TDesign(study, request, study.prior_root, {})
        with planner.runner:
            planner.notes += notes
            return planner.result()

    started = time.perf_counter()
    cases: dict[str, tuple[Observations, NormalPrior]] = {}
    for item, own in zip(study.rival_models, observations, strict=True):
        # The prior is only for the first model, which is the problem's own.
        cases[item.name] = (own, build_prior(None, item.model.declared) if cases else study.prior)
    with ModelSelection(cases, fitting, request.workers, request.journal) as selection:
        own_name = study.rival_models[0].name
        study = _adopt_estimates(study, selection)
        study, assumptions = _add_defaults(study, True, selection.fitted.get(own_name))
        roots = {name: selection.compute_information_root(name) for name in selection.fitted}
        known = roots.get(own_name, study.prior_root)
        discrimination: RunSequence | TDesign
        if is_sequence:
            discrimination = _set_up_sequence(study, request, known, roots, selection)
        else:
            discrimination = TDesign(study, request, known, _build_earlier_residuals(selection))
        with discrimination.runner:
            result = discrimination.result()
    comparison = selection.comparison
    notes = [*comparison.notes, *assumptions]
    if not is_sequence and own_name in comparison.rejected:
        notes.insert(
            0,
            f"The earlier data reject {own_name!r}, which T takes for the truth. Consider 'discriminate'.",
        )
    estimators = list(selection.estimators.values())
    fit = selection.fits.get(own_name)
    return add_fit(
        result, started, estimators, notes, selection.noise, fit=fit, comparison=comparison
    )


def score_against_rivals(study: Study, plan: Design, request: Request) -> Score:
    """Score `plan` by the criterion T. Its efficiency is its T over that of the best design found."""
    if study.criterion.name == "discriminate":
        raise InputError("A plan can be scored by the criterion T, but not by 'discriminate'.")
    points, runs, efforts = unpack_plan(dataclasses.replace(study, has_prior=False), plan)
    study, notes = _add_defaults(study, plan.runs is not None, None)
    planner = TDesign(study, request, study.prior_root, {})
    planner.notes += notes
    with planner.runner:
        optimum = planner.result()
        value = planner.compute_t(points, efforts / efforts.sum())
        with planner.runner.revisit_points():
            log10_det, covariance = planner.predict_precision(points, runs)
            broken = planner.describe_violations(points)
    efficiency = value / optimum.criterion_value
    return assemble_score(plan, optimum, efficiency, value or None, log10_det, covariance, broken)


def _add_defaults(
    study: Study, has_runs: bool, estimator: Estimator | None
) -> tuple[Study, list[str]]:
    """Return `study` with the default noise and with margins to its limits, and the notes on that."""
    assumed = assume_noise(study, has_runs)
    plausible = PlausibleValues(study.model.parameters, study.prior_root, estimator)
    return add_sigma_points(assumed.study, plausible), assumed.notes


def _adopt_estimates(study: Study, selection: ModelSelection) -> Study:
    """Return `study` with each model at its estimates, if it has any, and with the estimated noise."""
    rival_models = []
    for item in study.rival_models:
        model = item.model.with_noise(selection.noise)
        if item.name in selection.fitted:
            theta = selection.get_ranked_solution(item.name).point.theta.tolist()
            model = model.with_values(dict(zip(get_names(model.parameters), theta, strict=True)))
        rival_models.append(dataclasses.replace(item, model=model))
    return dataclasses.replace(study, model=rival_models[0].model, rival_models=tuple(rival_models))


def _set_up_sequence(
    study: Study,
    request: Request,
    known: Array,
    roots: Mapping[str, Array],
    selection: ModelSelection,
) -> RunSequence:
    """Set up "discriminate" for the models that could be fitted.

    `roots` holds for each of them a root R of the information RᵀR so far. `known` is that of the
    problem's own model.
    """
    fitted = {k: name for k, name in enumerate(selection.estimators) if name in roots}
    if len(fitted) < 2:
        failures = (f"{name}: {cause}" for name, cause in selection.failures.items())
        raise ModelError(
            "Fewer than two models could be fitted, so there is nothing to tell apart.\n"
            + "\n".join(failures)
        )
    # A model that too few readings cannot judge yet counts as much as the best.
    logs = {k: selection.log_probabilities[name] for k, name in fitted.items()}
    logs = {k: log if math.isfinite(log) else max(logs.values()) for k, log in logs.items()}
    planner = RunSequence(
        study, request, known, {k: roots[name] for k, name in fitted.items()}, logs
    )
    if selection.failures:
        planner.notes.append(
            f"The plan leaves out {join_names(selection.failures)}, for lack of a fit."
        )
    return planner


def _build_earlier_residuals(selection: ModelSelection) -> dict[int, Linearise]:
    """Return by a rival's number the function that gives its whitened residuals in the earlier runs.

    Those runs count with the readings that the truth predicts for them, not with the measured ones.
    """
    truth, *rivals = selection.estimators
    if truth in selection.failures:
        raise ModelError(
            f"The true model could not be fitted to the earlier data. {selection.failures[truth]}"
        )
    return {
        number: selection.build_likelihood(name, truth)
        for number, name in enumerate(rivals, start=1)
    }
