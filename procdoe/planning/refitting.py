"""The problem at the parameter values and the noise that earlier data give."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, ProcdoeError, join_names
from procdoe.core.variables import describe_point, get_names
from procdoe.estimation.fit import LACK_OF_FIT_LEVEL, Fit
from procdoe.estimation.fit_report import run_fit
from procdoe.estimation.fitting import Estimator, FitOptions
from procdoe.estimation.observations import Observations
from procdoe.estimation.plausible import PlausibleValues
from procdoe.estimation.solution import Solution
from procdoe.noise.estimate import NoiseEstimate
from procdoe.noise.planned import Noise
from procdoe.planning.default_noise import SHARE_OF_SPREAD
from procdoe.problem.prior import NormalPrior
from procdoe.problem.scenarios import Scenarios
from procdoe.problem.study import Study

_FAILED = "The fit to the earlier data FAILED, so this design is for {} and may mislead."
_ASSUMED = (
    "The readings are too few to estimate a sigma, so it is taken as "
    f"{100 * SHARE_OF_SPREAD:g} % of their range. State `sigma` if you know it."
)
_NEAR_ZERO = 0.01  # Below this share of its scale, a value's distances are no longer ratios.


@dataclass(frozen=True, eq=False)
class Refitted:
    """A study after the fit to its earlier data. `failure` says so if no fit supports its values."""

    study: Study
    fit: Fit | None
    plausible: PlausibleValues
    noise: NoiseEstimate
    notes: list[str]
    failure: str = ""

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Give errors the fit's notes. If no design comes of it, the cause may lie in the fit."""
        try:
            yield
        except ProcdoeError as error:
            notes = dict.fromkeys([*error.notes, *self.notes])
            error.notes = tuple(note for note in notes if note != self.failure)
            if self.failure:
                error.message = (
                    f"The fit to the earlier data FAILED, and so did the design. {error.message}"
                )
            raise


def refit_study(
    study: Study,
    observations: Observations,
    options: FitOptions,
    open_estimator: Callable[[Observations, NormalPrior, FitOptions], Estimator],
) -> Refitted:
    """Fit the earlier data, and adopt the result. A robust problem without scenarios draws them from it."""
    if study.noise_parameters:
        observations = observations.with_parameters(study.fitted_parameters)
    estimator = open_estimator(observations, study.prior, options)
    try:
        fit = run_fit(estimator)
    except IdentifiabilityError:
        estimator = open_estimator(_assume_sigmas(estimator.observations), study.prior, options)
        fit = run_fit(estimator)
        fit = dataclasses.replace(fit, noise=_ASSUMED, notes=(_ASSUMED, *fit.notes))
    assert fit.details is not None
    noise = fit.details.noise
    model = study.model.with_noise(noise)
    limits = {}
    if fit.undetermined and estimator.has_strayed():
        # Where the data set only a limit, the design is for the value nearest to the model's own.
        for item in model.parameters:
            interval = fit.confidence_intervals[item.name]
            if item.name in fit.undetermined and interval != (item.lower, item.upper):
                limits[item.name] = float(np.clip(item.value, *interval))
        if not limits:
            failure = _FAILED.format("the model's own values")
            study = dataclasses.replace(study, model=model)
            plausible = PlausibleValues(model.parameters, study.prior_root)
            return Refitted(study, None, plausible, noise, [failure, *fit.notes], failure)
    scenarios = study.scenarios
    if scenarios is None and study.robust is not None:
        scenarios = Scenarios.from_fit(fit, seed=estimator.options.seed)
    failure = "" if fit.converged else _FAILED.format("its last values")
    notes = [failure, *fit.notes] if failure else list(fit.notes)
    for name, end in limits.items():
        notes.append(f"The data only set a limit on {name}, so this design is for {end:.4g}.")
    if fit.lack_of_fit is not None and fit.lack_of_fit.p_value < LACK_OF_FIT_LEVEL:
        notes.append("The model does not explain the earlier data, so this design may mislead.")
    if typical := [
        f"{name} {sigma:.3g}"
        for name, sigma in noise.sigmas.items()
        if name not in fit.estimated_sigmas
    ]:
        notes.append(
            f"New runs are taken to have the readings' median sigma: {join_names(typical)}."
        )
    first, *rivals = _rank_minima(estimator, fit)
    fitted = estimator.predictor.parameters
    values = dict(zip(get_names(fitted), first.tolist(), strict=True))
    if (first != estimator.checked.point.theta).any():
        notes.append(
            "The plan's figures are for the minimum that lies nearer to the model's own values: "
            f"{describe_point(fitted, first)}."
        )
    model = model.with_values(values | limits)
    study = dataclasses.replace(study, model=model, scenarios=scenarios)
    solution = estimator.checked
    if study.noise_parameters:
        # The design takes the data's information at the fitted noise parameters, which it holds.
        held = estimator.observations.with_parameters(model.declared)
        estimator = open_estimator(held, study.design_prior, dataclasses.replace(options, starts=0))
        estimator.refine(estimator.search() & solution.likelihood.counted)
        rivals = [theta[np.isin(list(values), get_names(model.parameters))] for theta in rivals]
    plausible = PlausibleValues(model.parameters, study.prior_root, estimator, rivals, solution)
    return Refitted(study, fit, plausible, noise, notes, failure)


def _assume_sigmas(observations: Observations) -> Observations:
    """Give each reading without a sigma one that is a share of its quantity's range."""
    data = observations.data
    layout = observations.layout
    annotations = data.annotations.copy()
    noise = Noise(layout.outputs, observations.covariance)
    for column in np.flatnonzero(noise.unstated).tolist():
        alike = data.measured[:, np.equal(layout.signals, layout.signals[column])]
        present = alike[np.isfinite(alike)]
        size = (np.ptp(present) or np.abs(present).max() or 1) if len(present) else 1
        own = annotations["sigma"][:, column]
        own[np.isnan(own)] = SHARE_OF_SPREAD * size
    return dataclasses.replace(
        observations, data=dataclasses.replace(data, annotations=annotations)
    )


def _rank_minima(estimator: Estimator, fit: Fit) -> list[Array]:
    """Return the minima that the data cannot rule out, the most probable first.

    That is by a weak prior, in which the model's own values are right to about a factor of 10.
    """
    space = estimator.space
    listed = [
        [values[item.name] for item in estimator.predictor.parameters]
        for values in fit.alternatives
    ]
    rivals = [item for item in estimator.rivals if item.point.theta.tolist() in listed]

    def compute_deviance(solution: Solution) -> float:
        logs = np.arcsinh([solution.point.theta, space.start] / (_NEAR_ZERO * space.scales))
        return solution.likelihood.lowest + float(
            ((logs[0] - logs[1]) ** 2).sum() / np.log(10) ** 2
        )

    return [item.point.theta for item in sorted([estimator.checked, *rivals], key=compute_deviance)]
