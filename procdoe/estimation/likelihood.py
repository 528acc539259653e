"""The deviance of a fit as a function of its parameters, for a noise that is held fixed.

The deviance is −2 log L = ‖r‖² + log det Σ + n log 2π, where r holds the whitened residuals. A prior
adds its own squares. While Σ is fixed only the sum of squares varies, so least squares minimises it.
Estimates, intervals, the test for lack of fit and the comparison of models all read this one sum.
With effects on parameters, Σ and r are those at the conditional modes of each θ. Where a sigma
follows a formula, log det Σ varies too, and joins the sum.
"""

import dataclasses
import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.estimation.modes import find_modes
from procdoe.estimation.predictor import Linearisation, Predictor
from procdoe.noise.components import STATED, NoiseModel
from procdoe.problem.prior import NormalPrior

# Larger batches are evaluated in parts, so that memory stays in proportion to the readings.
_ENTRIES_PER_BATCH = 1_000_000
# One descent can lower the sigmas to this share of their reference values. The next starts from there.
_LEAST_RATIO = 1e-6


class Likelihood:
    """`values` are those of all readings, of which `noise` describes the `counted` ones."""

    def __init__(
        self,
        predictor: Predictor,
        values: Array,
        counted: Array,
        noise: NoiseModel,
        prior: NormalPrior,
    ) -> None:
        self.predictor = predictor
        self.values = values
        self.counted = counted
        self.noise = noise
        self.prior = prior
        # The lowest point so far, which is also the answer if the search is cut short.
        self.lowest = math.inf
        self._best: tuple[Array, Array] | None = None

    def __call__(self, thetas: Array) -> Array:
        """Return for each of `thetas` a triangle that stands for the whitened [J, r] in least squares."""
        if self._best is not None and np.array_equal(thetas, self._best[0][None]):
            return self.reduce(thetas, self._best[1][:, None])
        size = max(_ENTRIES_PER_BATCH // (len(self.values) * (thetas.shape[1] + 1)), 1)
        if self.predictor.runner.is_expensive:  # Each answer is then kept before the next is asked.
            size = 1
        parts = np.split(thetas, range(size, len(thetas), size))
        return np.concatenate([self.reduce(part, self.predictor.predict(part)) for part in parts])

    def with_noise(self, noise: NoiseModel, counted: Array, point: Linearisation) -> "Likelihood":
        """Return the likelihood under another noise, which knows the model's answer at `point` already."""
        changed = build_likelihood(self.predictor, self.values, counted, noise, self.prior)
        changed.reduce(point.theta[None], point.table)
        return changed

    def get_noise(self, point: Linearisation) -> NoiseModel:
        """Return the noise at `point`."""
        return self.noise

    def compute_sigma_slopes(self, point: Linearisation) -> Array:
        """Return ∂ ln σ/∂θ (counted readings, parameters). It has no rows if no sigma varies."""
        return np.zeros((0, len(point.theta)))

    def linearise(self, theta: Array | None = None) -> Linearisation:
        """Return the model's answer at `theta`, or else at the lowest point so far."""
        if self._best is not None and (theta is None or np.array_equal(theta, self._best[0])):
            return self.predictor.linearise(*self._best)
        assert theta is not None
        return self.predictor.linearise(theta, self.predictor.predict(theta[None])[:, 0])

    def compute_resolution(self, theta: Array, squares: float) -> float:
        """Return the change of the sum of `squares` at `theta` that numerical noise may hide."""
        noise = self.predictor.compute_output_noise(theta)[self.counted]
        if not noise.any():
            return 0.0
        # Noise e changes Σ r² by Σ (2 r e + e²). This allows about two standard deviations of that.
        variances = (noise / self.noise.covariance.deviations) ** 2
        return 4 * math.sqrt(variances.mean() * squares) + 2 * variances.sum()

    def split_system(self, point: Linearisation) -> tuple[Array, Array]:
        """Return [J, r] of the counted readings in their own units, and that of the prior.

        The prior's rows are followed by those of the Fisher information in the sizes of the errors.
        """
        system = np.column_stack([point.jacobian, self.values - point.predicted])
        slopes = np.pad(math.sqrt(2) * self.compute_sigma_slopes(point), ((0, 0), (0, 1)))
        return system[self.counted], np.vstack([self.prior.linearise(point.theta[None])[0], slopes])

    def whiten(self, point: Linearisation) -> Array:
        """Return the whitened [J, r], with a row for each counted reading and then those of the prior."""
        readings, prior = self.split_system(point)
        covariance = self.get_noise(point).covariance
        return np.vstack([covariance.whiten_system(readings[:, None])[0][:, 0], prior])

    def compute_log_likelihood(self, point: Linearisation) -> float:
        """Return the logarithm of the readings' density, without the prior."""
        covariance = self.get_noise(point).covariance
        whitened, _, remainder = covariance.whiten_system(self.split_system(point)[0][:, None])
        ordinary = (self.noise.dependence.censoring == 0).sum()
        squares = (whitened[:, 0, -1] ** 2).sum() + remainder[0]
        return -float(squares + covariance.log_det + ordinary * math.log(2 * math.pi)) / 2

    def reduce(self, thetas: Array, table: Array) -> Array:
        """Whiten the predictions' table, and reduce it by QR factorisation."""
        system = table[self.counted]
        with np.errstate(all="ignore"):
            system[:, :, -1] = self.values[self.counted, None] - system[:, :, -1]
            return self._factorise(thetas, table, self.noise, system)

    def _factorise(
        self, thetas: Array, table: Array, noise: NoiseModel, system: Array, *further: Array
    ) -> Array:
        """Return the triangles of a `system` (readings, thetas, p + 1), and remember the lowest point.

        Any `further` rows (thetas, any, p + 1) are whitened already.
        """
        with np.errstate(all="ignore"):
            whitened, _, remainders = noise.covariance.whiten_system(system)
            size = table.shape[2]
            # The last of these rows has what censored readings add. The others make the result square.
            padding = np.zeros((len(thetas), size, size))
            padding[:, -1, -1] = np.sqrt(remainders)
            rows = np.hstack(
                [whitened.transpose(1, 0, 2), self.prior.linearise(thetas), *further, padding]
            )
            triangles = np.asarray(np.linalg.qr(rows, mode="r"))
            squares = np.where(
                np.isfinite(triangles).all(axis=(1, 2)),
                (triangles[:, :, -1] ** 2).sum(axis=1),
                np.inf,
            )
        best = squares.argmin()
        if squares[best] < self.lowest * (1 + 1e-13):
            self.lowest = squares[best]
            self._best = thetas[best].copy(), table[:, best]
            self.noise = noise
            self._system = system[:, best]
        return triangles


class ConditionalLikelihood(Likelihood):
    """The likelihood with the effects linearised at their conditional modes, which each θ finds anew.

    Its noise and its system are those of the lowest point so far. Its `Linearisation` is still that
    of a typical group, without effects.
    """

    def split_system(self, point: Linearisation) -> tuple[Array, Array]:
        return self._system, super().split_system(point)[1]

    def reduce(self, thetas: Array, table: Array) -> Array:
        triangles = []
        for index, theta in enumerate(thetas):
            with np.errstate(all="ignore"):
                noise, system = find_modes(
                    self.predictor, theta, self.values, self.counted, self.noise
                )
            triangles.append(
                self._factorise(theta[None], table[:, [index]], noise, system[:, None])
            )
        return np.concatenate(triangles)


class FormulaLikelihood(Likelihood):
    """The likelihood with sigmas that change with θ. Its `noise` holds reference values σ₀ of them.

    A reading adds z² + 2 ln σ to the deviance, where z = r/σ. With g = ∂ ln σ/∂θ, it gets the rows
    [J/σ + z g, z] and [g, −1]. They have the exact gradient, and on average their curvature is the
    Fisher information. One last row adds Σ 2 ln(σ/σ₀), and a constant that keeps this positive.
    """

    _latest: tuple[Linearisation, NoiseModel] | None = None

    def get_noise(self, point: Linearisation) -> NoiseModel:
        if self._latest is None or self._latest[0] is not point:
            formulas = self.predictor.formulas
            sigmas = formulas.evaluate(point.theta[None], point.table)[0][self.counted, 0]
            stated = np.where(formulas.varies[self.counted], sigmas, self.noise.loadings[STATED])
            loadings = {**self.noise.loadings, STATED: stated}
            self._latest = point, dataclasses.replace(self.noise, loadings=loadings)
        return self._latest[1]

    def compute_sigma_slopes(self, point: Linearisation) -> Array:
        slopes = self.predictor.formulas.evaluate(point.theta[None], point.table)[1]
        return slopes[self.counted, 0] * (self.noise.dependence.censoring == 0)[:, None]

    @np.errstate(all="ignore")
    def reduce(self, thetas: Array, table: Array) -> Array:
        formulas = self.predictor.formulas
        sigmas, slopes = (part[self.counted] for part in formulas.evaluate(thetas, table))
        varies = formulas.varies[self.counted]
        ratios = np.ones(sigmas.shape)
        ratios[varies] = sigmas[varies] / self.noise.loadings[STATED][varies, None]
        system = table[self.counted]
        system[:, :, -1] = self.values[self.counted, None] - system[:, :, -1]
        system[:, :, :-1] += system[:, :, -1:] * slopes
        system /= ratios[:, :, None]
        # A censored reading has a probability and no density, so it lacks the term 2 ln σ.
        ordinary = varies & (self.noise.dependence.censoring == 0)
        scatter = np.pad(slopes[ordinary], ((0, 0), (0, 0), (0, 1)), constant_values=-1)
        last = np.zeros((len(thetas), 1, table.shape[2]))
        last[:, 0, -1] = np.sqrt(2 * np.log(ratios[ordinary] / _LEAST_RATIO).sum(axis=0).clip(0))
        return self._factorise(thetas, table, self.noise, system, scatter.swapaxes(0, 1), last)


def build_likelihood(
    predictor: Predictor, values: Array, counted: Array, noise: NoiseModel, prior: NormalPrior
) -> Likelihood:
    """Return the kind of likelihood that the noise needs."""
    kind = ConditionalLikelihood if noise.needs_modes else Likelihood
    if predictor.formulas.varies.any():
        kind = FormulaLikelihood
    return kind(predictor, values, counted, noise, prior)
