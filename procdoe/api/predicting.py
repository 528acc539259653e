"""The public function that predicts a model's outputs from a fit or a plan."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri, stdtridf, stdtrit

from procdoe.core.aliases import Array, Points
from procdoe.core.blas import single_threaded
from procdoe.core.errors import InputError
from procdoe.estimation.fit import Fit
from procdoe.estimation.fitting import FitOptions
from procdoe.estimation.kept_likelihoods import reopen_likelihood
from procdoe.estimation.prediction import Prediction
from procdoe.estimation.prediction_intervals import PredictionIntervals
from procdoe.estimation.targets import Targets, Uncertainty
from procdoe.models.model import Model
from procdoe.planning.result import Result
from procdoe.problem.goals import OperatingOptimum


@single_threaded()
def predict(
    plant: Model,
    fit: Fit | Result,
    at: OperatingOptimum | Points | None = None,
    *,
    confidence: float | None = None,
) -> Prediction:
    """Predict a model's outputs, with the intervals that a fit gives or that a plan will give.

    An interval is linearised where that is good enough. Otherwise it follows the fit's profile
    likelihood. For a plan or a loaded fit, it then comes from draws of the parameters. The intervals
    of a black box are always linearised.

    Parameters
    ----------
    plant : Model
        The fitted model, or any other that shares parameters with it by name.
    fit : Fit or Result
        The parameters' values and their uncertainty: from data, or after the planned runs.
    at : OperatingOptimum, or array of shape (points, inputs), dict or DataFrame, optional
        Where the plant runs. It may be left out if none of the plant's inputs can vary.
    confidence : float, optional
        The level of the intervals. By default it is that of the fit, or 0.95 for a plan.

    Returns
    -------
    Prediction
        The values, standard errors and intervals, by name.

    Raises
    ------
    InputError
        If a parameter has two units, if a prediction depends on a free parameter that the fit
        lacks, or if no setting meets the optimum's constraints.
    ModelError
        If the plant has no solution, or no unique optimum.

    Examples
    --------
    >>> import procdoe as doe
    >>> k = doe.Parameter("k", 1.0)
    >>> lab = doe.ExplicitModel(
    ...     lambda x, p: {"rate": p["k"] * x["c"]},
    ...     [doe.Input("c", 0, 1)],
    ...     [k],
    ...     [doe.Output("rate", sigma=0.1)],
    ... )
    >>> plant = doe.ExplicitModel(
    ...     lambda x, p: {"cost": x["V"] + 100 / (p["k"] * x["V"])},
    ...     [doe.Input("V", 1, 20)],
    ...     [k],
    ...     [doe.Output("cost")],
    ... )
    >>> fit = doe.fit(lab, {"c": [1, 1], "rate": [3.95, 4.05]})
    >>> best = doe.OperatingOptimum(plant, minimize="cost")
    >>> doe.predict(plant, fit, at=best).intervals["V"].round(2).tolist()
    [[4.91, 5.09]]
    """
    if not isinstance(fit, Fit | Result):
        raise InputError(
            f"Expected a Fit or a Result, but got {type(fit).__name__}. Pass what `fit`, "
            "`optimize`, `load_fit` or `load_result` returns."
        )
    if confidence is None:
        confidence = fit.confidence if isinstance(fit, Fit) else 0.95
    confidence = FitOptions(confidence=confidence).confidence
    targets = Targets(plant, at)
    if isinstance(fit, Fit):
        found = _predict_from_fit(targets, fit, confidence)
    else:
        found = _predict_from_plan(targets, fit, confidence)

    units = {name: unit for (name, _), unit in zip(targets.quantities, targets.units, strict=True)}

    def split(table: Array) -> dict[str, Array]:
        return dict(zip(units, np.split(table, len(units)), strict=True))

    points = targets.at
    if isinstance(points, OperatingOptimum):
        points = found.values[None, len(plant.outputs) :]
    return Prediction(
        values=split(found.values),
        standard_errors=split(found.errors),
        intervals=split(found.ends),
        confidence=confidence,
        units=units,
        inputs=plant.inputs,
        points=points,
        notes=(*found.notes, *targets.notes),
    )


def _predict_from_fit(targets: Targets, fit: Fit, confidence: float) -> PredictionIntervals:
    details = fit.details
    uncertainty = Uncertainty.of(fit.parameters, fit.covariance, details.root if details else None)
    critical = _compute_critical_value(fit, confidence)
    found = PredictionIntervals(targets, fit.parameters, uncertainty, critical)
    with reopen_likelihood(details) as likelihood:
        found.improve(likelihood, fit.alternatives)
    if not fit.converged:
        found.notes.insert(0, "The fit did NOT converge, so these predictions are doubtful.")
    return found


def _predict_from_plan(targets: Targets, result: Result, confidence: float) -> PredictionIntervals:
    uncertainty = Uncertainty.of(result.parameters, result.covariance, result.evidence.root)
    critical = _convert_reach(result.evidence.reach or 0, 0.95, confidence)
    found = PredictionIntervals(targets, result.parameters, uncertainty, critical)
    if result.design.runs is None:
        found.notes.append(
            "The design has no whole runs, so the errors and the linearised intervals are for one "
            "run. Divide them by √runs."
        )
    else:
        found.improve(None, ())
    return found


def _compute_critical_value(fit: Fit, confidence: float) -> float:
    """Return Student's quantile, with the degrees of freedom that the fit's own bands have."""
    if fit.details:
        return _convert_reach(fit.details.reach, fit.confidence, confidence)
    freedom = fit.degrees_of_freedom if fit.estimated_sigmas else math.inf
    return float(stdtrit(freedom, (1 + confidence) / 2))


def _convert_reach(reach: float, own: float, confidence: float) -> float:
    """Return Student's quantile for `confidence`, given that it is `reach` for the `own` level."""
    is_normal = reach < ndtri((1 + own) / 2) * (1 + 1e-6)
    freedom = math.inf if is_normal else stdtridf((1 + own) / 2, reach)
    return float(stdtrit(freedom, (1 + confidence) / 2))
