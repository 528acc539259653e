"""Weighted least squares with the model's own Jacobians."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri, stdtrit

from procdoe.core import checks
from procdoe.core.aliases import FilePath, Workers
from procdoe.core.checks import Array
from procdoe.core.errors import IdentifiabilityError, InputError, ModelError, listing
from procdoe.core.sampling import SobolSequence
from procdoe.core.variables import bounds_of, names, scales_of, values_of
from procdoe.core.versions import current_versions
from procdoe.criteria.whitening import Spectrum, triangular_root
from procdoe.estimation.fit import Fit
from procdoe.estimation.lack_of_fit import lack_of_fit
from procdoe.estimation.observations import Observations
from procdoe.estimation.residuals import Weighting, weighting_at
from procdoe.evaluation.audit import audit
from procdoe.evaluation.inert import inert_parameters
from procdoe.evaluation.runner import Runner
from procdoe.models.kernel import Response, for_each_point

_MOST_REWEIGHTINGS = 30
_POINTS_PER_BATCH = 8192
_MOST_STARTS = 10_000
_MOST_STEPS, _MOST_FRUGAL_STEPS = 1000, 100
_SAME_WEIGHTS = 1e-6  # Relative. It changes no printed digit of an estimate.
_SAME_OPTIMUM = 1e-4  # Relative, in the sum of squares. Flat valleys end that far apart.
_ON_BOUND = 1e-7  # Of a parameter's scale. The solver stays strictly inside its bounds.
_NEGLIGIBLE_STEP = 0.01  # In standard errors.
_STEP_NOISE = 100  # Data without noise leave steps of this many times the model's own precision.
# Data that exist are worth a huge standard error rather than a refusal, which a design would get.
_BENEFIT_OF_DOUBT = 100


@dataclass(frozen=True, eq=False)
class _Linearised:
    theta: Array
    predicted: Array  # (rows, columns)
    residuals: Array  # Whitened; the prior's come last.
    jacobian: Array  # By the scaled parameters.


class Estimator:
    """Fits one set of observations. Use it in a `with` block."""

    def __init__(
        self,
        observations: Observations,
        prior_root: Array,
        workers: Workers | None,
        journal: FilePath | None,
    ) -> None:
        self._observations, self._parameters = observations, observations.model.parameters
        self._start, self._scales = values_of(self._parameters), scales_of(self._parameters)
        self._lower, self._upper = bounds_of(self._parameters)
        self._prior = prior_root
        self._precision = observations.model.kernel.precision
        self._present = ~np.isnan(observations.measured)
        self._unstated = observations.noise.unstated & self._present.any(axis=0)
        self._sigmas: dict[str, float] = {}
        self._pooled = False
        self._latest: tuple[bytes, Response] | None = None
        self.runner = Runner(observations.model, workers, journal)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.runner.__exit__()

    def fit(self, starts: int = 1, seed: int = 0, confidence: float = 0.95) -> Fit:
        starts = checks.whole(starts, "The number of starts", most=_MOST_STARTS)
        seed = checks.whole(seed, "The seed", 0)
        if not 0 < checks.number(confidence, "The confidence") < 1:
            raise InputError(
                f"The confidence is a share between 0 and 1, like 0.95, not {confidence}."
            )
        observations, freedom = self._observations, self._freedom()
        # Weights that depend on the answer start from the measurements, and are then updated.
        weighting = weighting_at(observations, observations.measured, {})
        state, rivals = self._best_of(self._starting_values(starts, seed), weighting)
        state, weighting, settled = self._reweighted(state, weighting)
        # Before the data get the blame for what wrong derivatives would cause.
        findings = audit(
            observations.model, self.runner, observations.points, state.theta[None]
        ).passed()
        covariance = self._covariance(state)
        converged = settled and self._is_stationary(state)
        values = dict(zip(names(self._parameters), state.theta.tolist(), strict=True))
        return Fit(
            parameters=observations.model.with_values(values).parameters,
            covariance=covariance,
            confidence=float(confidence),
            confidence_intervals=self._intervals(values, covariance, confidence),
            outputs=tuple(observations.outputs),
            measured=observations.measured,
            predicted=state.predicted,
            weighted_residuals=(observations.measured - state.predicted) / weighting.deviations,
            estimated_sigmas=dict(self._sigmas),
            degrees_of_freedom=freedom,
            lack_of_fit=lack_of_fit(weighting, state.predicted, freedom, not self._unstated.any()),
            converged=converged,
            evaluations=self.runner.evaluations,
            notes=(
                *observations.notes,
                *self._remarks(state, converged, rivals),
                *findings.notes,
                *self.runner.doubts(),
            ),
            seed=seed,
            options={"starts": starts, "prior": bool(len(self._prior))},
            versions=current_versions(),
        )

    def _freedom(self) -> int:
        freedom = int(self._present.sum()) + len(self._prior) - len(self._start)
        if freedom < int(self._unstated.any()):
            raise IdentifiabilityError(
                f"{self._present.sum()} measurement(s) are too few for {len(self._start)} parameter(s)"
                f"{' and an unknown sigma' * int(self._unstated.any())}. Add runs, or a prior."
            )
        return freedom

    def _reweighted(
        self, state: _Linearised, weighting: Weighting
    ) -> tuple[_Linearised, Weighting, bool]:
        """Solve again until weights that depend on the answer stay put. Also whether they did."""
        if not (self._unstated.any() or self._observations.noise.relative.any()):
            return state, weighting, True
        for _ in range(_MOST_REWEIGHTINGS):
            self._estimate_sigmas(state)
            earlier = weighting
            weighting = weighting_at(self._observations, state.predicted, self._sigmas)
            ratios = (weighting.deviations / earlier.deviations)[self._present]
            # A common factor moves the answer only against a prior.
            same_size = not len(self._prior) or abs(ratios[0] - 1) < _SAME_WEIGHTS
            if np.ptp(ratios) < _SAME_WEIGHTS * ratios.mean() and same_size:
                return self._linearised(state.theta, weighting), weighting, True
            state = self._solve(state.theta, weighting)
        return state, weighting, False

    def _spectrum(self, jacobian: Array) -> Spectrum:
        return Spectrum.of(jacobian, self._precision / _BENEFIT_OF_DOUBT)

    def _covariance(self, state: _Linearised) -> Array:
        spectrum = self._spectrum(state.jacobian)
        if not spectrum.visible.all():
            raise IdentifiabilityError(
                "These data cannot determine all parameters: "
                f"{'; '.join(spectrum.faults(names(self._parameters), self._scales))}. Add other "
                "experiments or a prior, or try other starting values."
            )
        return spectrum.covariance() * np.outer(self._scales, self._scales)

    def _intervals(
        self, values: dict[str, float], covariance: Array, confidence: float
    ) -> dict[str, tuple[float, float]]:
        share = (1 + confidence) / 2
        quantile = stdtrit(self._freedom(), share) if self._unstated.any() else ndtri(share)
        reaches = (quantile * np.sqrt(covariance.diagonal())).tolist()
        return {n: (v - r, v + r) for (n, v), r in zip(values.items(), reaches, strict=True)}

    def information_root(self, theta: Array) -> Array:
        """R (p, p) such that RᵀR is the data's information at θ, without the prior."""
        predicted, jacobians = self._predict(theta, required=True)
        rows = weighting_at(self._observations, predicted, self._sigmas).whiten(jacobians)
        return triangular_root(np.vstack([rows, np.zeros((len(theta), len(theta)))]))

    def _predict(self, theta: Array, required: bool = False) -> tuple[Array, Array]:
        observations = self._observations
        if self._latest is None or self._latest[0] != theta.tobytes():
            batches = np.array_split(
                observations.points, -(-len(observations.points) // _POINTS_PER_BATCH)
            )
            parts = [self.runner.run(batch, for_each_point(batch, theta)) for batch in batches]
            joined = Response.joined(parts)
            scaled = joined.jacobians * self._scales
            joined.jacobians *= ~inert_parameters(
                observations.model.kernel, observations.points, theta, scaled
            )
            self._latest = theta.tobytes(), joined
        response = self._latest[1]
        if required and response.failures:
            point, cause = next(iter(response.failures.items()))
            self.runner.forget_failures()
            row = observations.rows[np.flatnonzero(observations.point_of == point)[0]]
            values = listing(
                f"{n} = {v:g}" for n, v in zip(names(self._parameters), theta, strict=True)
            )
            raise ModelError(
                f"{observations.table.place(row)}: the model fails there with {values}: {cause}. "
                "Check that row, or start from other parameter values."
            )
        where = (observations.point_of[:, None], observations.cells)
        return response.outputs[where], response.jacobians[where]

    def _linearised(self, theta: Array, weighting: Weighting) -> _Linearised:
        predicted, jacobians = self._predict(theta)
        residuals = weighting.whiten((predicted - self._observations.measured)[:, :, None])[:, 0]
        return _Linearised(
            theta,
            predicted,
            np.append(residuals, self._prior @ (theta - self._start)),
            np.vstack([weighting.whiten(jacobians), self._prior]) * self._scales,
        )

    def _solve(self, start: Array, weighting: Weighting) -> _Linearised:
        def at(scaled: Array) -> _Linearised:
            return self._linearised(
                np.clip(scaled * self._scales, self._lower, self._upper), weighting
            )

        found = []
        # Scaling by the Jacobian is usually faster. Where it strays, the parameters' sizes do better.
        for scaling in ("jac", 1.0):
            with np.errstate(all="ignore"):
                answer = least_squares(
                    lambda scaled: at(scaled).residuals,
                    start / self._scales,
                    lambda scaled: at(scaled).jacobian,
                    (self._lower / self._scales, self._upper / self._scales),
                    x_scale=scaling,
                    ftol=max(self._precision**1.5, 1e-15),
                    xtol=self._precision / 100,
                    gtol=None,
                    max_nfev=_MOST_FRUGAL_STEPS if self.runner.frugal else _MOST_STEPS,
                )
            found.append(at(answer.x))
            if (
                self._is_stationary(found[-1])
                and Spectrum.of(found[-1].jacobian, self._precision).visible.all()
            ):
                break
        return min(found, key=lambda state: state.residuals @ state.residuals)

    def _best_of(self, starts: Array, weighting: Weighting) -> tuple[_Linearised, int]:
        """The best solution, and how many starts ended elsewhere."""
        solutions = [
            self._solve(start, weighting)
            for start in starts
            if np.isfinite(self._predict(start)[0]).all()
        ]
        if not solutions:
            self._predict(starts[0], required=True)
        sums = np.array([state.residuals @ state.residuals for state in solutions])
        return solutions[sums.argmin()], int(
            (sums > sums.min() * (1 + _SAME_OPTIMUM) + 1e-20).sum()
        )

    def _starting_values(self, count: int, seed: int) -> Array:
        """The given values, then others between the bounds, or within a factor of 10."""
        if count == 1:
            return self._start[None]
        unit = SobolSequence(len(self._start), seed).take(count - 1)
        around = np.where(
            self._start != 0, self._start * 10 ** (2 * unit - 1), self._scales * (2 * unit - 1)
        )
        bounded = np.isfinite(self._upper - self._lower)
        between = np.where(bounded, self._lower, 0) + unit * np.where(
            bounded, self._upper - self._lower, 0
        )
        return np.vstack(
            [self._start, np.where(bounded, between, around.clip(self._lower, self._upper))]
        )

    def _estimate_sigmas(self, state: _Linearised) -> None:
        """Each group's sigma from its residuals, less what the fit absorbed."""
        observations, unstated, count = self._observations, self._unstated, int(self._present.sum())
        whitened = state.jacobian @ self._spectrum(state.jacobian).whitening()
        free = 1 - (whitened[:count] ** 2).sum(axis=1)
        squares = (observations.measured - state.predicted)[self._present] ** 2
        column_of = np.nonzero(self._present)[1]
        groups = np.array(observations.groups)
        members = {
            name: (groups == name)[column_of] for name in dict.fromkeys(groups[unstated].tolist())
        }
        # With few readings the fit could match one output exactly, and its sigma would collapse.
        self._pooled = (
            len(members) > 1 and min(mask.sum() for mask in members.values()) < len(self._start) + 2
        )
        for name, mask in members.items():
            mask = unstated[column_of] if self._pooled else mask
            floor = 1e-15 * np.abs(observations.measured[self._present][mask]).max() or 1e-150
            self._sigmas[name] = max(
                float(np.sqrt(squares[mask].sum() / max(free[mask].sum(), 1e-9))), float(floor)
            )

    def _on_bounds(self, state: _Linearised) -> Array:
        downhill, margin = -state.jacobian.T @ state.residuals, _ON_BOUND * self._scales
        low, high = state.theta <= self._lower + margin, state.theta >= self._upper - margin
        return (low & (downhill < 0)) | (high & (downhill > 0))

    def _is_stationary(self, state: _Linearised) -> bool:
        """Whether one more Gauss–Newton step would be negligible."""
        jacobian = state.jacobian[:, ~self._on_bounds(state)]
        if not jacobian.size:
            return True
        whitening = self._spectrum(jacobian).whitening()
        explained = whitening.T @ (jacobian.T @ state.residuals)
        typical = np.sqrt(np.mean(state.residuals**2))
        tiny = np.abs(whitening @ explained).max() < _STEP_NOISE * self._precision
        return bool(np.linalg.norm(explained) <= _NEGLIGIBLE_STEP * typical or tiny)

    def _remarks(self, state: _Linearised, converged: bool, rivals: int) -> list[str]:
        notes = []
        if not converged:
            notes.append(
                "The fit did NOT converge. Try several starts, bounds or better starting values."
            )
        if (bound := self._on_bounds(state)).any():
            notes.append(
                f"{listing(np.array(names(self._parameters))[bound])} ended on a bound, where standard "
                "errors and intervals do not hold."
            )
        if rivals:
            notes.append(f"{rivals} of the starts ended at a worse local optimum.")
        if self._pooled:
            notes.append(
                "There are too few readings for a sigma of each output, so they share one."
            )
        return notes
