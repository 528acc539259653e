"""Parameter values that may be the true ones: by a fit, by a prior, or by a stated spread.

With a root R of the information, the error of the estimates is δ = R⁻¹ u for a standard normal u. A
nonlinear model's likelihood has curved valleys, which θ + δ would leave. So the values for u are those
whose predictions of the data change as the linearised ones do (Bates and Watts's parameter-effects
curvature is then removed). A direction that nothing determines gets a default spread.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from procdoe.core.aliases import Array
from procdoe.core.sampling import SobolSequence
from procdoe.core.variables import Parameter
from procdoe.estimation.fit_report import compute_critical_values
from procdoe.estimation.fitting import Estimator
from procdoe.estimation.least_squares import Descents
from procdoe.estimation.parameter_space import ParameterSpace
from procdoe.problem.caution import SigmaPoints

SPREAD = 0.2  # Without data or a prior, each value may be off by up to this share.
OPEN_SPREAD = 0.3  # The relative standard deviation in a direction that nothing determines.
_LARGEST_ERROR = 100  # A direction with a larger relative standard error counts as such.
_STEPS = 30
_CLOSE = 0.01  # In squared standard deviations: predictions that miss by less are close enough.
_LONGEST_LOG_STEP = 10


class PlausibleValues:
    """The uncertainty of the free `parameters`, from a prior's root and any fit.

    `rivals` are other minima of the fit, which the data cannot rule out.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        prior_root: Array,
        estimator: Estimator | None = None,
        rivals: Sequence[Array] = (),
    ) -> None:
        self._space = ParameterSpace(parameters)
        self._prior_root = prior_root
        self._estimator = estimator
        self.minima = [self._space.start, *rivals]
        self.is_known = estimator is not None or bool(len(prior_root))

    @property
    def description(self) -> str:
        """The words for these values, as in "the efficiency under …"."""
        if self._estimator is not None:
            return "the fit's uncertainty"
        return "the prior" if self.is_known else f"errors of up to {100 * SPREAD:g} % in the values"

    def draw(self, count: int) -> Array:
        """Return about `count` values (any, parameters), equally many around each minimum."""
        space = self._space
        unit = SobolSequence(len(space.start), 0).take(max(count // len(self.minima), 2))
        if not self.is_known:
            sizes = np.where(space.start, np.abs(space.start), space.scales)
            return self._step(space.start, SPREAD * (2 * unit - 1) * sizes)
        normal = ndtri(unit.clip(1e-3, 1 - 1e-3))
        return np.vstack([self._move(centre, normal) for centre in self.minima])

    def find_sigma_points(self, probability: float) -> list[SigmaPoints]:
        """Return the sigma points around each minimum. An estimated noise widens them, as Student's t."""
        reach = ndtri(probability)
        if self._estimator is not None:
            solution = self._estimator.checked
            reach = np.fmax.reduce(
                compute_critical_values(solution, 2 * probability - 1), initial=reach
            )
        size = len(self._space.start)
        normal = reach * np.vstack([-np.eye(size), np.eye(size)])
        return [
            SigmaPoints(probability, centre, self._move(centre, normal).reshape(2, size, size))
            for centre in self.minima
        ]

    def _move(self, centre: Array, normal: Array) -> Array:
        """Return the values around `centre` for standard normal errors (n, parameters)."""
        estimator = self._estimator
        size = len(centre)
        roots = [self._prior_root, np.zeros((size, size))]
        if estimator is not None:
            roots.append(estimator.compute_information_root(centre))
        sizes = self._space.compute_sizes(centre)
        _, strengths, axes = np.linalg.svd(np.vstack(roots) * sizes, full_matrices=False)
        is_open = strengths < 1 / _LARGEST_ERROR
        strengths[is_open] = 1 / OPEN_SPREAD
        changes = (normal / strengths) @ axes * sizes
        if estimator is None or estimator.predictor.runner.is_expensive:
            return self._step(centre, changes)
        held = np.vstack([self._prior_root, axes[is_open] / sizes / OPEN_SPREAD])
        table = estimator.predictor.predict(centre[None])
        return np.array([self._follow_valley(centre, change, held, table) for change in changes])

    def _step(self, centre: Array, changes: Array) -> Array:
        """Return `centre` after these changes, on a log scale for `log` parameters, within the bounds."""
        space = self._space
        exponents = changes / np.where(space.is_log, centre, np.inf)
        curved = centre * np.exp(exponents.clip(-_LONGEST_LOG_STEP, _LONGEST_LOG_STEP))
        return np.where(space.is_log, curved, centre + changes).clip(space.lower, space.upper)

    def _follow_valley(self, centre: Array, change: Array, held: Array, table: Array) -> Array:
        """Return the values whose predictions are those of `table`, moved linearly by `change`.

        The rows `held` weigh the distance from centre + change, where no data say anything.
        """
        assert self._estimator is not None
        predictor = self._estimator.predictor
        solution = self._estimator.checked
        counted = solution.likelihood.counted
        deviations = solution.noise.covariance.deviations[:, None, None]
        wanted = table[counted] @ np.append(change, 1)

        def linearise(thetas: Array) -> Array:
            system = predictor.predict(thetas)[counted]
            system[:, :, -1] = wanted - system[:, :, -1]
            pulls = np.dstack(
                [np.tile(held, (len(thetas), 1, 1)), (centre + change - thetas) @ held.T]
            )
            return np.hstack([(system / deviations).swapaxes(0, 1), pulls])

        descents = Descents.start(
            linearise, self._space, np.array([self._step(centre, change), centre])
        )
        descents = descents[[int(descents.squares.argmin())]]
        descents.descend(_STEPS, _CLOSE, _CLOSE)
        return np.asarray(descents.thetas[0])
