"""Fitting rival models to the same readings, and ranking them by Akaike's information criterion.

Noise belongs to the laboratory. So if the best model finds the declared noise in order, all are scored
under that noise. Otherwise each is scored under the noise that it leaves, and pays for its variances
as for parameters, with the correction of Hurvich and Tsai (1989) for small samples.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.core.errors import IdentifiabilityError, InputError, ModelError, join_names
from procdoe.core.variables import Variable, get_names
from procdoe.core.versions import get_versions
from procdoe.criteria.whitening import compute_triangular_root
from procdoe.estimation.comparison import Comparison, Standing
from procdoe.estimation.fit import Fit
from procdoe.estimation.fit_report import describe_fit
from procdoe.estimation.fitting import Estimator, FitOptions
from procdoe.estimation.lack_of_fit import assess_fit, assess_means
from procdoe.estimation.likelihood import Likelihood
from procdoe.estimation.noise_summary import summarise_noise
from procdoe.estimation.observations import Observations
from procdoe.estimation.small_samples import SmallSample
from procdoe.estimation.solution import Solution
from procdoe.evaluation.final_check import FinalCheckError
from procdoe.evaluation.journal import get_rival_journal
from procdoe.noise.reml import LinearSystem, estimate_variances
from procdoe.problem.prior import NormalPrior


@dataclass(frozen=True)
class _Score:
    deviance: float  # −2 log L at the best variances, less what all models share.
    size: int  # The parameters and the estimated variances.
    aicc: float


class ModelSelection(contextlib.ExitStack):
    """Fits and ranks models. Use it in a `with` block.

    `cases` holds each model's observations and its prior. A model that could not be
    fitted has an entry in `failures`, and none in `fitted`.
    """

    def __init__(
        self,
        cases: Mapping[str, tuple[Observations, NormalPrior]],
        options: FitOptions,
        workers: Workers | None,
        journal: FilePath | None,
    ) -> None:
        super().__init__()
        self._order = _align_readings(
            {name: observations for name, (observations, _) in cases.items()}
        )
        self.failures: dict[str, str] = {}
        self.fits: dict[str, Fit] = {}
        with contextlib.ExitStack() as stack:
            self.estimators = {
                name: stack.enter_context(
                    Estimator(*case, options, workers, get_rival_journal(journal, number))
                )
                for number, (name, case) in enumerate(cases.items())
            }
            self._fit_models()
            self._rank_models(options)
            self.push(stack.pop_all())

    @property
    def fitted(self) -> dict[str, Estimator]:
        return {name: item for name, item in self.estimators.items() if name not in self.failures}

    def carry_over(self, values: Array, source: str, target: str) -> Array:
        """Rearrange one value for each reading from the order of one model into that of another."""
        return values[self._order[source]][np.argsort(self._order[target])]

    @contextlib.contextmanager
    def _record_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except (IdentifiabilityError, ModelError) as error:
            rigs = self.estimators[name].observations.rigs
            if isinstance(error, FinalCheckError) and any(error.refine(rig.model) for rig in rigs):
                raise  # The comparison starts again with refined models.
            self.failures[name] = error.message

    def _fit_models(self) -> None:
        """A reading is left out only if no model counts it, so that all deviances have the same terms."""
        counted = {}
        for name, estimator in self.estimators.items():
            with self._record_failure(name):
                counted[name] = estimator.search()
        for name, estimator in self.fitted.items():
            with self._record_failure(name):
                estimator.refine(
                    np.any(
                        [self.carry_over(own, other, name) for other, own in counted.items()],
                        axis=0,
                    )
                )
                if estimator.predictor.parameters:
                    self.fits[name] = describe_fit(estimator)
        if not self.fitted:
            causes = (f"{name}: {cause}" for name, cause in self.failures.items())
            raise ModelError("None of the models could be fitted.\n" + "\n".join(causes))

    def _rank_models(self, options: FitOptions) -> None:
        fitted = self.fitted
        scores = {name: _score(item, item.declared) for name, item in fitted.items()}
        leader = fitted[min(scores, key=lambda name: scores[name].aicc)]
        solution = leader.declared
        is_refuted = not leader.checked.noise.is_as_declared
        self._is_adjusted = is_refuted and _score(leader, leader.checked).aicc < math.inf
        if self._is_adjusted:
            scores = {name: _score_checked(item) for name, item in fitted.items()}
            leader = fitted[min(scores, key=lambda name: scores[name].aicc)]
            solution = leader.checked
        self.noise = summarise_noise(leader.observations, solution.noise, leader.setup.units)
        self._sigmas = summarise_noise(
            leader.observations, leader.declared.noise, leader.setup.units
        ).sigmas
        # An estimated noise may be far too small by chance, which would make any difference decisive.
        # So the differences count by the degrees of freedom that they rest on, as in Student's t.
        freedoms = SmallSample.of(solution).freedom
        freedom = float(np.median(freedoms)) if len(freedoms) else 1e15
        self._weight = max(freedom - 1, 0.5) / (freedom + len(solution.point.theta))
        logs = np.array([-self._weight * score.aicc / 2 for score in scores.values()])
        if not np.isfinite(logs).any():  # If no model can be judged, they are alike.
            logs[:] = 0
        self.log_probabilities = dict(
            zip(scores, (logs - np.logaddexp.reduce(logs)).tolist(), strict=True)
        )
        self.comparison = Comparison(
            notes=self._collect_notes(leader),
            seed=options.seed,
            versions=get_versions(),
            standings={
                name: self._describe_model(name, scores.get(name)) for name in self.estimators
            },
        )

    def get_ranked_solution(self, name: str) -> Solution:
        """Return the fit of a model that the ranking rests on, and that the next design builds on."""
        return self.estimators[name].checked if self._is_adjusted else self.weigh_alike(name)

    def compute_information_root(self, name: str) -> Array:
        """Return R such that RᵀR is the information so far on a fitted model's parameters."""
        solution = self.get_ranked_solution(name)
        size = len(solution.point.theta)
        return compute_triangular_root(np.vstack([solution.rows[:, :-1], np.zeros((size, size))]))

    def build_likelihood(self, name: str, truth: str) -> Likelihood:
        """Return a model's likelihood for the readings that the model `truth` predicts, under its noise."""
        expected = self.get_ranked_solution(truth)
        estimator = self.estimators[name]
        counted = expected.likelihood.counted
        # The positions among the model's readings, in the order of the truth's.
        positions = self.carry_over(np.arange(len(counted)), name, truth)
        values = self.carry_over(expected.point.predicted, truth, name)
        noise = expected.noise
        uncensored = dataclasses.replace(noise.dependence, censoring=0 * noise.dependence.censoring)
        noise = dataclasses.replace(noise, dependence=uncensored)
        return Likelihood(estimator.predictor, values, positions[counted], noise, estimator.prior)

    def weigh_alike(self, name: str) -> Solution:
        """Return a model's fit under the declared noise, with the best model's estimates of the sigmas."""
        estimator = self.estimators[name]
        solution = estimator.declared
        return estimator.weigh(
            estimator.setup.assume_sigmas(solution.noise, self._sigmas), solution.point
        )

    def _describe_model(self, name: str, score: _Score | None) -> Standing:
        estimator = self.estimators[name]
        observations = estimator.observations
        readings = observations.readings
        free = len(estimator.space.start)
        residuals = np.full(len(readings.value), np.nan)
        standing = Standing(
            free=free,
            outputs=tuple(observations.layout.outputs),
            residuals=observations.tabulate(residuals),
            freedom=len(residuals) - free,
            fit=None,
            failure=self.failures.get(name, ""),
        )
        if score is None:
            return standing
        alike = self.weigh_alike(name)
        counted = alike.likelihood.counted
        residuals[counted] = alike.system.readings[:, -1] / alike.noise.covariance.deviations
        residuals[residuals * readings.censoring < 0] = 0
        test = assess_fit(readings, estimator.declared, estimator.checked)
        is_by_stated_noise = test is not None and test.test == "chi-squared"
        fit = self.fits.get(name)
        return dataclasses.replace(
            standing,
            residuals=observations.tabulate(residuals),
            chi_square=float((alike.rows[: counted.sum(), -1] ** 2).sum()),
            freedom=alike.freedom,
            p_value=math.nan if test is None else test.p_value,
            p_of_means=assess_means(readings, estimator.declared)
            if is_by_stated_noise
            else math.nan,
            deviance=self._weight * score.deviance,
            aicc=score.aicc,
            probability=math.exp(self.log_probabilities[name]),
            fit=fit,
            failure="" if fit is None or fit.converged else fit.notes[0],
        )

    def _collect_notes(self, leader: Estimator) -> tuple[str, ...]:
        notes = [f"{name}: {cause}" for name, cause in self.failures.items()]
        for name, fit in self.fits.items():
            estimator = self.estimators[name]
            if not fit.converged:
                notes.append(f"{name}: {fit.notes[0]} Its χ² may be too high.")
            if fit.undetermined:
                notes.append(
                    f"{name}: the data do not determine {join_names(fit.undetermined)}. Its χ² counts."
                )
            if estimator is leader and not leader.checked.noise.is_as_declared:
                notes.append(f"{name}: {fit.noise}")
            notes += [f"{name}: {note}" for note in estimator.accuracy_notes]
        if leader.setup.is_unstated.any():
            sigmas = join_names(f"{name} {sigma:.3g}" for name, sigma in self._sigmas.items())
            notes.append(
                f"χ² is for the noise that the best model leaves ({sigmas}). "
                "The test is against replicates."
            )
        for name, estimator in self.estimators.items():
            notes += estimator.observations.data.notes
            notes += [f"{name}: {note}" for note in estimator.predictor.runner.journal_notes()]
        return tuple(dict.fromkeys(notes))


def _score_checked(estimator: Estimator) -> _Score:
    """Return the score under the best of the declared noise and those that the check has taken up.

    The declared noise has been refuted, so no model counts it as known. Otherwise a model whose own
    check let it pass would escape the penalty for small samples, and win by that alone.
    """
    solutions = [estimator.declared, estimator.checked, *estimator.tried]
    scores = [_score(estimator, item, least_variances=1) for item in solutions]
    return min(scores, key=lambda score: score.aicc)


def _score(estimator: Estimator, solution: Solution, least_variances: int = 0) -> _Score:
    """Return the deviance at its lowest over the variances, and Akaike's criterion."""
    noise = solution.noise
    residuals = LinearSystem(solution.system.readings[:, -1:], np.zeros((0, 1)))
    deviance = (
        estimate_variances(noise, residuals, 1e-9).deviance
        - estimator.setup.compute_shared_deviance()
    )
    variances = len(set(noise.correlation_times[noise.is_time_estimated]))
    for item in noise.components:
        if item.is_estimated:
            acting = noise.dependence.signal[noise.compute_variances(item) > 0]
            variances += len(np.unique(item.get_indices(acting)))
    variances = max(variances, least_variances)
    size = len(solution.point.theta) + variances
    count = len(residuals.readings)
    if not (variances or noise.has_parameters):
        return _Score(deviance, size, deviance + 2 * size)
    penalty = 2 * size * count / (count - size - 1) if count > size + 1 else math.inf
    return _Score(deviance, size, deviance + penalty)


def _align_readings(cases: Mapping[str, Observations]) -> dict[str, Array]:
    """Require that all models take the same readings with the same noise.

    Returns for each model the order of its readings that is the same for all, since they may list
    their outputs in different ways.
    """
    orders = {}
    tables = {}
    for name, item in cases.items():
        readings = item.readings
        signals = np.array(get_names(item.signals))[readings.signal]
        values = item.data.measured[readings.row, readings.column]
        orders[name] = np.lexsort(
            [item.data.row_numbers[readings.row], readings.time, signals, values]
        )
        stated = np.array(
            [
                [entry.constant_sigma, entry.relative_sigma or 0, bool(entry.formula)]
                for entry in item.layout.outputs
            ]
        )
        if item.covariance is not None:
            stated[:, 0] += np.sqrt(item.covariance.diagonal())
        is_own = ~np.isnan(readings.sigma)
        deviations = np.where(is_own[:, None], readings.sigma[:, None], stated[readings.column])
        tables[name] = np.column_stack([values, readings.is_log, deviations])[orders[name]]
    (first, ours), *others = tables.items()
    for name, theirs in others:
        _require_converted(first, cases[first], name, cases[name])
        if theirs.shape != ours.shape or not np.allclose(
            theirs[:, 0], ours[:, 0], rtol=1e-9, atol=0
        ):
            used = [
                f"{key!r} takes {len(tables[key]):,} of {join_names(get_names(cases[key].signals), 6)}"
                for key in (first, name)
            ]
            raise InputError(
                f"The models do not take the same readings from the data: {used[0]}, and {used[1]}. Give "
                "them the same outputs, in the same units."
            )
        if not np.allclose(theirs, ours, rtol=1e-9, atol=0):
            raise InputError(
                f"{first!r} and {name!r} state different noise for the same readings, so their χ² "
                "cannot be compared. Give all models the same sigmas."
            )
    return orders


def _require_converted(first: str, ours: Observations, second: str, theirs: Observations) -> None:
    """Refuse a column without a unit that would be hours to one model, and minutes to the other."""

    def list_columns(item: Observations) -> dict[str, tuple[str, Array]]:
        variables: list[Variable] = [*item.layout.inputs, *item.layout.outputs]
        tables = zip(variables, [*item.data.points.T, *item.data.measured.T], strict=True)
        return {variable.name: (variable.unit, values) for variable, values in tables}

    other = list_columns(theirs)
    for name, (unit, values) in list_columns(ours).items():
        other_unit, other_values = other.get(name, (unit, values))
        if len({unit, other_unit} - {""}) > 1 and np.array_equal(
            values, other_values, equal_nan=True
        ):
            raise InputError(
                f"{name!r} is in {unit} for {first!r} and in {other_unit} for {second!r}, but both would "
                "take the same numbers. Use one unit, spelt alike, in all models."
            )
