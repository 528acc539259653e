"""Weighted least squares with the model's own Jacobians."""

import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri, stdtrit

from procdoe.campaign.lack_of_fit import lack_of_fit
from procdoe.campaign.observations import Observations
from procdoe.campaign.residuals import Weighting, weighting_at
from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.core.errors import IdentifiabilityError, InputError, ModelError, listing
from procdoe.core.fit import Fit
from procdoe.core.sobol import SobolSequence
from procdoe.core.variables import bounds_of, names, scales_of, values_of
from procdoe.core.versions import current_versions
from procdoe.criteria.whitening import Spectrum, triangular_root
from procdoe.evaluation.runner import Runner
from procdoe.models.kernel import Response, for_each_point
from procdoe.problem.problem import prior_root

_MOST_REWEIGHTINGS = 30
_POINTS_PER_BATCH = 8192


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
        prior: Any,
        workers: Any,
        journal: str | os.PathLike[str] | None,
    ) -> None:
        self._observations, self._parameters = observations, observations.model.parameters
        self._start, self._scales = values_of(self._parameters), scales_of(self._parameters)
        self._lower, self._upper = bounds_of(self._parameters)
        self._prior = prior_root(prior, self._parameters)
        self._precision = observations.model._kernel.precision
        self._present = ~np.isnan(observations.measured)
        self._sigmas: dict[str, float] = {}
        self._latest: tuple[bytes, Response] | None = None
        self.runner = Runner(observations.model, workers, journal)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.runner.__exit__()

    def fit(self, starts: int = 1, seed: int = 0, confidence: float = 0.95) -> Fit:
        observations = self._observations
        starts, seed = (
            checks.whole(starts, "The number of starts", most=10_000),
            checks.whole(seed, "The seed", 0),
        )
        if not 0 < checks.number(confidence, "The confidence") < 1:
            raise InputError(
                f"The confidence is a share between 0 and 1, like 0.95, not {confidence}."
            )
        unstated = observations.noise.unstated & self._present.any(axis=0)
        freedom = int(self._present.sum()) + len(self._prior) - len(self._start)
        if freedom < int(unstated.any()):
            raise IdentifiabilityError(
                f"{self._present.sum()} measurement(s) are too few for {len(self._start)} parameter(s)"
                f"{' and an unknown sigma' * int(unstated.any())}. Add runs, or a prior."
            )
        # Weights that depend on the answer start from the measurements, and are then updated.
        weighting = weighting_at(observations, observations.measured, {})
        state, rivals = self._best_of(self._starting_values(starts, seed), weighting)
        settled, pooled = not (unstated.any() or observations.noise.relative.any()), False
        for _ in range(0 if settled else _MOST_REWEIGHTINGS):
            pooled = self._estimate_sigmas(state, unstated)
            earlier, weighting = (
                weighting,
                weighting_at(observations, state.predicted, self._sigmas),
            )
            ratios = (weighting.deviations / earlier.deviations)[self._present]
            settled = np.ptp(ratios) < 1e-6 * ratios.mean() and (
                not len(self._prior) or abs(ratios[0] - 1) < 1e-6
            )
            state = (
                self._linearised(state.theta, weighting)
                if settled
                else self._solve(state.theta, weighting)
            )
            if settled:
                break

        spectrum = Spectrum.of(state.jacobian, self._precision / 100)
        if not spectrum.visible.all():
            raise IdentifiabilityError(
                "These data cannot determine all parameters: "
                f"{'; '.join(spectrum.faults(names(self._parameters), self._scales))}. Add other "
                "experiments or a prior, or try other starting values."
            )
        covariance = spectrum.covariance() * np.outer(self._scales, self._scales)
        converged = bool(settled) and self._is_stationary(state)
        share = (1 + confidence) / 2
        reach = (stdtrit(freedom, share) if unstated.any() else ndtri(share)) * np.sqrt(
            covariance.diagonal()
        )
        values = dict(zip(names(self._parameters), state.theta.tolist(), strict=True))
        return Fit(
            parameters=observations.model.with_values(values).parameters,
            covariance=covariance,
            confidence=float(confidence),
            confidence_intervals={
                n: (v - r, v + r) for (n, v), r in zip(values.items(), reach.tolist(), strict=True)
            },
            outputs=tuple(observations.outputs),
            measured=observations.measured,
            predicted=state.predicted,
            weighted_residuals=(observations.measured - state.predicted) / weighting.deviations,
            estimated_sigmas=dict(self._sigmas),
            degrees_of_freedom=freedom,
            lack_of_fit=lack_of_fit(weighting, state.predicted, freedom, not unstated.any()),
            converged=converged,
            evaluations=self.runner.evaluations,
            notes=(
                *observations.notes,
                *self._remarks(state, converged, rivals, pooled),
                *self.runner.doubts(),
            ),
            seed=seed,
            options={"starts": starts, "prior": bool(len(self._prior))},
            versions=current_versions(),
        )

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
            self._latest = theta.tobytes(), Response.joined(parts)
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
                    max_nfev=100 if self.runner.frugal else 1000,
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
        return solutions[sums.argmin()], int((sums > sums.min() * (1 + 1e-4) + 1e-20).sum())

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

    def _estimate_sigmas(self, state: _Linearised, unstated: Array) -> bool:
        """Each group's sigma from its residuals, less what the fit absorbed. True if they are pooled."""
        observations, count = self._observations, int(self._present.sum())
        whitened = state.jacobian @ Spectrum.of(state.jacobian, self._precision / 100).whitening()
        free = 1 - (whitened[:count] ** 2).sum(axis=1)
        squares = (observations.measured - state.predicted)[self._present] ** 2
        column_of = np.nonzero(self._present)[1]
        groups = np.array(observations.groups)
        members = {
            name: (groups == name)[column_of] for name in dict.fromkeys(groups[unstated].tolist())
        }
        # With few readings the fit could match one output exactly, and its sigma would collapse.
        pooled = (
            len(members) > 1 and min(mask.sum() for mask in members.values()) < len(self._start) + 2
        )
        for name, mask in members.items():
            mask = unstated[column_of] if pooled else mask
            floor = 1e-15 * np.abs(observations.measured[self._present][mask]).max() or 1e-150
            self._sigmas[name] = max(
                float(np.sqrt(squares[mask].sum() / max(free[mask].sum(), 1e-9))), float(floor)
            )
        return pooled

    def _on_bounds(self, state: _Linearised) -> Array:
        downhill, margin = -state.jacobian.T @ state.residuals, 1e-7 * self._scales
        low, high = state.theta <= self._lower + margin, state.theta >= self._upper - margin
        return (low & (downhill < 0)) | (high & (downhill > 0))

    def _is_stationary(self, state: _Linearised) -> bool:
        """Whether one more Gauss–Newton step would be negligible."""
        jacobian = state.jacobian[:, ~self._on_bounds(state)]
        if not jacobian.size:
            return True
        whitening = Spectrum.of(jacobian, self._precision / 100).whitening()
        explained = whitening.T @ (jacobian.T @ state.residuals)
        typical = np.sqrt(np.mean(state.residuals**2))
        tiny = np.abs(whitening @ explained).max() < 100 * self._precision
        return bool(np.linalg.norm(explained) <= 0.01 * typical or tiny)

    def _remarks(self, state: _Linearised, converged: bool, rivals: int, pooled: bool) -> list[str]:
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
        if pooled:
            notes.append(
                "There are too few readings for a sigma of each output, so they share one."
            )
        return notes
