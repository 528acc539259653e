"""Maximum likelihood for the parameters, in turn with restricted maximum likelihood for the noise.

1. Search for the minima of the sum of squares, under independent noise.
2. Leave out the entries that are no measurements of their own.
3. Estimate what is open in the declared noise and fit again, until both stay as they are. This is
   iteratively reweighted generalised least squares.
4. Add the components of the noise that the data call for, one by one, and repeat step 3 after each.
5. If the stated sigma is refuted, fit under scatter that grows with the reading too.
6. Look at the other minima under the checked noise, and go on from one that is lower.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.core.errors import IdentifiabilityError, InputError, ModelError, join_names
from procdoe.core.variables import get_names
from procdoe.criteria.whitening import ScaledSvd, compute_triangular_root
from procdoe.estimation.least_squares import Descents
from procdoe.estimation.likelihood import Likelihood, build_likelihood
from procdoe.estimation.minima import find_minima
from procdoe.estimation.noise_setup import NoiseSetup
from procdoe.estimation.observations import Observations, settle_percentages
from procdoe.estimation.outliers import find_outliers
from procdoe.estimation.parameter_space import ParameterSpace
from procdoe.estimation.predictor import Linearisation, Predictor
from procdoe.estimation.redundancy import find_derived_readings, find_exact_readings
from procdoe.estimation.solution import Solution
from procdoe.noise.components import Component, NoiseModel, Source
from procdoe.noise.reml import (
    LinearSystem,
    RestrictedFit,
    estimate_correlation_time,
    estimate_variances,
)
from procdoe.noise.selection import add_best_component, find_rival_shape
from procdoe.problem.prior import NormalPrior

_MOST_STARTS = 10_000
_MOST_REWEIGHTINGS = 30
_REWEIGHTED_STEPS = 100
_MOST_COMPONENTS = 8
# Of the deviance: a change that ends the reweighting, and one that would matter to an estimate.
_SETTLED = 1e-5
_NOTICEABLE = 0.01
# Other minima are followed while they may lie within so much of the lowest deviance.
_RIVAL_MARGIN = 30
_RIVAL_STEPS = 50


@dataclass(frozen=True)
class FitOptions:
    starts: int = 1
    seed: int = 0
    noise: str = "checked"
    confidence: float = 0.95
    intervals: str = "auto"
    budget: int | None = None

    def __post_init__(self) -> None:
        checks.assign(
            self,
            starts=checks.require_integer(
                self.starts, "The number of starts", 0, most=_MOST_STARTS
            ),
            seed=checks.require_integer(self.seed, "The seed", 0),
            confidence=checks.require_number(self.confidence, "The confidence"),
        )
        if self.budget is not None:
            checks.require_integer(self.budget, "The budget")
        checks.require_choice(self.noise, "treatment of the noise", ("checked", "stated"))
        checks.require_choice(self.intervals, "kind of intervals", ("auto", "linear", "profile"))
        if not 0 < self.confidence < 1:
            raise InputError(
                f"The confidence is a share between 0 and 1, like 0.95, not {self.confidence}."
            )


class Estimator:
    """Fits one set of observations. Use it in a `with` block, and call `search` and then `refine`."""

    declared: Solution  # The fit under the declared noise.
    checked: Solution  # The fit under the noise that the data have chosen.

    def __init__(
        self,
        observations: Observations,
        prior: NormalPrior,
        options: FitOptions,
        workers: Workers | None,
        journal: FilePath | None,
        progress: Callable[[int, float | None], None] = lambda *_: None,
    ) -> None:
        """`progress` is told the number of evaluations, and the lowest sum of squares so far."""
        self.observations = observations
        self.options = options
        self._progress = progress
        self._likelihood: Likelihood | None = None
        self.predictor = Predictor(
            observations, workers, journal, self._report, options.budget or math.inf
        )
        self.space = ParameterSpace(self.predictor.parameters)
        self.prior = prior
        self.notes: list[str] = []
        self.accuracy_notes: tuple[str, ...] = ()  # From the final check.
        self.rivals: list[Solution] = []  # Other minima under the checked noise.
        self.tried: list[Solution] = []  # Under each noise that the check has taken up.
        self.reshaped: Solution | None = None  # Under another noise that is about as likely.
        self.is_settled = True  # Whether the reweighting came to rest.
        self._minima = np.zeros((0, len(self.space.start)))
        self._counted = np.ones(len(observations.readings.value), dtype=bool)

    def __enter__(self) -> "Estimator":
        return self

    def __exit__(self, *_: object) -> None:
        self.predictor.close()

    @contextlib.contextmanager
    def add_data_notes(self) -> Iterator[None]:
        """Give errors the table reader's notes, since misread data are a common cause."""
        try:
            yield
        except (IdentifiabilityError, ModelError) as error:
            error.notes = tuple(self.observations.data.notes)
            raise

    def search(self) -> Array:
        """Find the minima. Returns a mask of the readings that count, which may be widened for `refine`."""
        if self.observations.data.annotations["percent"].any():
            predicted = self.predictor.predict(self.space.start[None])[:, 0, -1]
            self.observations = settle_percentages(self.observations, predicted)
        self.setup = NoiseSetup(self.observations, self.predictor, self._counted)
        values = self.observations.readings.value
        likelihood = build_likelihood(
            self.predictor, values, self._counted, self.setup.build_provisional(), self.prior
        )
        self._likelihood = likelihood
        if not self.options.starts:
            self.predictor.require_solved(self.space.start)
            self._point = likelihood.linearise(self.space.start)
            self._exact = ~self._counted
            return self._counted
        rng = np.random.default_rng(self.options.seed)
        is_stated = not (self.setup.is_unstated.any() or self.setup.has_parameters)
        minima, self.notes = find_minima(
            likelihood, self.space, self.options.starts, rng, is_stated
        )
        if not len(minima):
            self.predictor.require_solved(self.space.start)
        # The search has drawn values also for the parameters that only a rig without data has.
        is_idle = ~(self.predictor.is_used | self.predictor.formulas.is_used)
        is_idle &= ~self.prior.root.any(axis=0)
        minima.thetas[:, is_idle] = self.space.start[is_idle]
        self._minima = minima.thetas
        self._point = likelihood.linearise(minima.thetas[0])
        if self.options.noise == "stated":
            return self._counted
        self._exact = find_exact_readings(self.observations, self._point)
        return ~(self._exact | find_derived_readings(self.observations, self._point, ~self._exact))

    def refine(self, counted: Array) -> None:
        """Estimate the noise of the `counted` readings, and the parameters under it."""
        if not counted.all():
            self._counted = counted
            self.setup = NoiseSetup(self.observations, self.predictor, counted)
            self.notes += self._describe_left_out()
        if self.options.starts:
            self.restart(self._point)
            return
        # Nothing is fitted, so the residuals alone give the size of what is open in the noise.
        solution = self.weigh(self.setup.build_declared(self._point), self._point)
        residuals = LinearSystem(solution.system.readings[:, -1:], np.zeros((0, 1)))
        noise = estimate_variances(solution.noise, residuals, _SETTLED).noise
        self.declared = self.checked = self.weigh(noise, self._point)

    @property
    def checks_noise(self) -> bool:
        """Whether the data may add to the noise. They may not where its formulas are fitted to them."""
        is_wanted = self.options.noise == "checked" and self.options.starts > 0
        return is_wanted and not self.setup.has_parameters

    def restart(self, point: Linearisation) -> None:
        """Go on from `point`, or from another minimum if the noise makes that the lower one."""
        for _ in range(2):
            self.setup.notes.clear()
            self.tried = []
            self.declared = self.checked = self._reweight(self.setup.build_declared(point), point)
            if self.checks_noise and not self.declared.is_exact:
                self.checked = self._check_noise(self.declared)
                was_settled = self.is_settled
                self.reshaped = self._fit_rival_shape(self.checked)
                self.is_settled = was_settled
                self._likelihood = self.checked.likelihood
            lower = self._compare_minima()
            if lower is None:
                return
            self._minima = np.vstack([self._minima, self.checked.point.theta])
            point = lower

    def stop_early(self) -> bool:
        """Take the best values so far, without another call of the model. False if there are none."""
        likelihood = self._likelihood
        if likelihood is None or math.isinf(likelihood.lowest):
            return False
        point = likelihood.linearise()
        self.checked = Solution(likelihood, point)
        if len(likelihood.noise.components) == 1:  # It may still be the provisional one.
            solution = self.weigh(self.setup.build_declared(point, has_effects=False), point)
            noise = estimate_variances(solution.noise, solution.system, _SETTLED).noise
            self.checked = self.weigh(noise, point)
        self.declared = getattr(self, "declared", self.checked)
        self.is_settled = False
        return True

    def compute_information_root(self, theta: Array) -> Array:
        """Return R (p, p) such that RᵀR is the data's information at θ, without the prior."""
        with self.add_data_notes():
            self.predictor.require_solved(theta)
        point = self.checked.likelihood.linearise(theta)
        noise = self.setup.update_loadings(self.checked.noise, point)
        rows = self.weigh(noise, point).rows[: self._counted.sum(), :-1]
        return compute_triangular_root(np.vstack([rows, np.zeros((len(theta), len(theta)))]))

    def has_strayed(self) -> bool:
        """Return whether the fit ended where the data determine less than at the given values."""
        try:
            root = self.compute_information_root(self.space.start)
        except ModelError:
            return False
        return bool(
            ScaledSvd.of(root, self.predictor.precision).visible.sum()
            > self.checked.svd.visible.sum()
        )

    def weigh(self, noise: NoiseModel, point: Linearisation) -> Solution:
        """Return `point` as a solution under another noise."""
        assert self._likelihood is not None
        return Solution(self._likelihood.with_noise(noise, self._counted, point), point)

    def _reweight(self, noise: NoiseModel, point: Linearisation) -> Solution:
        """Estimate the variances and fit the parameters in turn, until the fit stays where it is."""
        solution = self.weigh(noise, point)
        noise = solution.noise
        if self.setup.is_unstated.any() and solution.freedom < 1:
            # A design can still count these readings, with the sigma of 1 that it assumes.
            self.checked = self.weigh(self.setup.assume_sigmas(noise, {}), point)
            raise IdentifiabilityError(
                f"{self._counted.sum()} measurement(s) are too few for {len(point.theta)} parameter(s) "
                "and an unknown sigma. Add runs or a prior, fix a parameter (fixed=True), "
                "or state the sigma."
            )
        for item in noise.effects:
            if item.is_estimated and noise.is_as_declared and not solution.restricted.shows(item):
                raise InputError(
                    f"These data cannot show how much {item.source[1]!r} varies from one "
                    f"{item.grouping} to the next. Give that spread as a number in `between`, or add "
                    f"another {item.grouping}."
                )
        gain = math.inf
        for _ in range(_MOST_REWEIGHTINGS):
            noise = estimate_variances(noise, solution.system, _SETTLED).noise
            self._likelihood = likelihood = self.weigh(noise, point).likelihood
            descents = Descents.start(likelihood, self.space, point.theta[None])
            before = descents.squares[0]
            descents.descend(_REWEIGHTED_STEPS, 0, _SETTLED**2, likelihood.compute_resolution)
            previous_gain = gain
            gain = before - descents.squares[0]
            gain -= likelihood.compute_resolution(descents.thetas[0], before)
            point = likelihood.linearise(descents.thetas[0])
            solution = Solution(likelihood, point)
            is_diverging = gain > previous_gain and not noise.is_as_declared
            if gain < _SETTLED or solution.is_exact or is_diverging:
                break
            noise = self.setup.update_loadings(solution.noise, point)
        self.is_settled = gain < _NOTICEABLE or solution.is_exact
        return solution

    def _check_noise(self, solution: Solution) -> Solution:
        """Add the components that the data call for.

        They are chosen in the linearised model. One under which the real fit does not settle, as in a
        model with nearly open directions, is dropped again.
        """
        dropped: set[Source | None] = set()  # None stands for correlation in time.
        for _ in range(_MOST_COMPONENTS):
            candidates = self.setup.list_candidates(solution.noise)
            candidates = [item for item in candidates if item.source not in dropped]
            noise = self.setup.update_loadings(solution.noise, solution.point, candidates)
            current = estimate_variances(noise, solution.system_without_prior, _NOTICEABLE)
            better = add_best_component(current, candidates, is_serial=None not in dropped)
            if (
                better
                and noise.is_as_declared
                and find_outliers(better)
                and _is_due_to_outliers(current, candidates)
            ):
                # The outliers still count, so they can widen the noise, but they give it no shape.
                scales = [item for item in candidates if item.source[0] == "stated"]
                better = add_best_component(current, scales, is_serial=False)
                return solution if better is None else self._reweight(better.noise, solution.point)
            if better is None:
                break
            added = better.noise.components[len(noise.components) :]
            # A new component takes over some of what looked like correlation in time.
            if noise.is_time_estimated.any():
                signals = better.noise.is_time_estimated
                better = estimate_correlation_time(
                    better.noise, better.system, signals, _NOTICEABLE
                )
            if trial := self._try_noise(better.noise, solution.point):
                solution = trial
            else:
                dropped.add(added[0].source if added else None)
        return solution

    def _try_noise(self, noise: NoiseModel, point: Linearisation) -> Solution | None:
        """Return the fit under another noise, or None if it does not settle."""
        was_settled = self.is_settled
        trial = self._reweight(noise, point)
        if self.is_settled:
            self.tried.append(trial)
            return trial
        self.is_settled = was_settled
        return None

    def _fit_rival_shape(self, solution: Solution) -> Solution | None:
        """Return the fit under scatter that grows with the reading, if the data leave that possible."""
        for item in self.setup.list_candidates(solution.noise):
            if item.source[0] == "relative":
                noise = self.setup.update_loadings(solution.noise, solution.point, [item])
                rival = find_rival_shape(noise, solution.system_without_prior, item)
                return None if rival is None else self._try_noise(rival, solution.point)
        return None

    def _compare_minima(self) -> Linearisation | None:
        """Keep the other minima that come close under the checked noise. Returns a lower one, if any."""
        if len(self._minima) == 1:
            return None
        likelihood = self.checked.likelihood
        lowest = likelihood.lowest
        others = Descents.start(
            likelihood, self.space, np.vstack([self.checked.point.theta, self._minima[1:]])
        )
        others = others[np.isfinite(others.squares)]
        others = others[
            others.squares - others.compute_possible_gains(1.0) < lowest + _RIVAL_MARGIN
        ]
        others.descend(_RIVAL_STEPS, 0, _NOTICEABLE / 100)
        others = others.rank(first=0)[1:]
        others = others[others.squares < lowest + _RIVAL_MARGIN]
        points = [likelihood.linearise(theta) for theta in others.thetas]
        self.rivals = [self.weigh(likelihood.noise, point) for point in points]
        is_lower = (
            len(others) and others.squares[0] < lowest - _NOTICEABLE and not self.checked.is_exact
        )
        return points[0] if is_lower else None

    def _describe_left_out(self) -> list[str]:
        readings = self.observations.readings
        known = np.array(get_names(self.observations.signals))
        exact = ~self._counted & self._exact
        derived = ~self._counted & ~self._exact
        notes = []
        if exact.any():
            notes.append(
                f"{exact.sum():,} reading(s) of {join_names(known[np.unique(readings.signal[exact])])} "
                "count for nothing, since no parameter moves them and they have no error."
            )
        if derived.any():
            notes.append(
                f"{join_names(known[np.unique(readings.signal[derived])])} was worked out from the other "
                "outputs, since its errors follow from theirs exactly. It does not count a second time."
            )
        return notes

    def _report(self) -> None:
        lowest = math.inf if self._likelihood is None else self._likelihood.lowest
        self._progress(
            self.predictor.runner.evaluations, float(lowest) if lowest < math.inf else None
        )


def _is_due_to_outliers(fit: RestrictedFit, candidates: list[Component]) -> bool:
    """Return whether there are outliers, without which at most a larger sigma is called for."""
    outliers = list(find_outliers(fit))
    if not outliers:
        return False
    others = np.ones(len(fit.system.readings), dtype=bool)
    others[outliers] = False
    system = LinearSystem(fit.system.readings[others], fit.system.prior)
    fit = estimate_variances(fit.noise.select(others), system, _NOTICEABLE)
    while better := add_best_component(fit, candidates):
        added = better.noise.components[-1]
        if added.source[0] != "stated" or better.noise.is_time_estimated.any():
            return False
        # A larger sigma is tried first, so what it leaves may still have a shape.
        candidates = [item for item in candidates if item.source[0] != "stated"]
        fit = better
    return True
