"""Parameter values that may be the true ones: by a fit, by a prior, or by a stated spread.

With a root R of the information, the error of the estimates is δ = R⁻¹ u for a standard normal u. A
nonlinear model's likelihood has curved valleys, which θ + δ would leave. So the values for u are those
whose predictions of the data change as the linearised ones do (Bates and Watts's parameter-effects
curvature is then removed). A parameter that the data leave open is moved by a default spread, and the
others are fitted again.
"""

import copy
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
from procdoe.estimation.solution import Solution
from procdoe.problem.caution import SigmaPoints

SPREAD = 0.2  # Without data or a prior, each value may be off by up to this share.
OPEN_SPREAD = 0.3  # The relative standard deviation in a direction that nothing determines.
_LARGEST_ERROR = 100  # A direction with a larger relative standard error counts as such.
_LEAST_SHARE = 1e-3  # A `log` parameter below this share of its first value has run to 0.
_STEPS = 30
_CLOSE = 0.01  # In squared standard deviations: predictions that miss by less are close enough.
_LONGEST_LOG_STEP = 10


class PlausibleValues:
    """The uncertainty of the free `parameters`, from a prior's root and any fit.

    `rivals` are other minima of the fit, which the data cannot rule out. `solution` is the fit
    that estimated the noise, if that is not the estimator's own.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        prior_root: Array,
        estimator: Estimator | None = None,
        rivals: Sequence[Array] = (),
        solution: Solution | None = None,
    ) -> None:
        self._space = ParameterSpace(parameters)
        self._prior_root = prior_root
        # An estimate may be next to 0, so sizes are also those of the values that the fit began with.
        self._scales = (self._space if estimator is None else estimator.space).scales
        self._estimator = estimator
        self._solution = solution
        self.minima = [self._space.start, *rivals]
        self.has_fit = estimator is not None
        self.is_known = self.has_fit or bool(len(prior_root))

    @property
    def description(self) -> str:
        """The words for these values, as in "the efficiency under …"."""
        if self.has_fit:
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
        return np.vstack([self._move(centre, normal, OPEN_SPREAD) for centre in self.minima])

    def find_sigma_points(self, probability: float) -> list[SigmaPoints]:
        """Return the sigma points around each minimum. An estimated noise widens them, as Student's t."""
        reach = ndtri(probability)
        if self._estimator is not None:
            solution = self._solution or self._estimator.checked
            reach = np.fmax.reduce(
                compute_critical_values(solution, 2 * probability - 1), initial=reach
            )
        size = len(self._space.start)
        normal = reach * np.vstack([-np.eye(size), np.eye(size)])
        around_minima = [
            SigmaPoints(probability, centre, self._move(centre, normal, 0).reshape(2, size, size))
            for centre in self.minima
        ]
        no_axes = np.zeros((2, 0, size))
        return around_minima + [
            SigmaPoints(probability, row, no_axes) for row in self._explore_open(reach)
        ]

    def _explore_open(self, reach: float) -> Array:
        """Return values (any, parameters) that fit the data, with each open parameter moved in turn.

        It moves by `reach` default spreads, from its estimate and from the value that the fit began with.
        """
        estimator = self._estimator
        size = len(self._space.start)
        if estimator is None:
            return np.zeros((0, size))
        best = estimator.checked
        theta = best.point.theta
        errors = np.linalg.norm(best.directions, axis=1)
        is_open = ~best.svd.determines(np.eye(size)) | (errors > _LARGEST_ERROR * np.abs(theta))
        axes = np.eye(size, dtype=bool)[is_open & estimator.predictor.is_used]
        if not len(axes):
            return np.zeros((0, size))
        factors = (1 + reach * OPEN_SPREAD) ** np.array([[-1], [1]])
        ends = np.unique(np.vstack([factors * theta, factors * estimator.space.start]), axis=0)
        ends = ends.clip(self._space.lower, self._space.upper)
        starts = np.vstack([theta, *(np.where(axes, end, theta) for end in ends)])
        is_held = np.vstack([np.ones(size, dtype=bool), *[axes] * len(ends)])
        descents = Descents.start(best.likelihood, estimator.space, starts, is_held)
        descents.descend(2 * _STEPS, 0, _CLOSE)
        return descents.thetas[descents.squares <= descents.squares[0] + reach**2]

    def _move(self, centre: Array, normal: Array, open_spread: float) -> Array:
        """Return the values around `centre` for standard normal errors (n, parameters).

        A direction that nothing determines has the relative standard deviation `open_spread`.
        """
        estimator = self._estimator
        size = len(centre)
        roots = [self._prior_root, np.zeros((size, size))]
        if estimator is not None:
            roots.append(estimator.compute_information_root(centre))
        sizes = np.maximum(np.abs(centre), self._scales)
        _, strengths, axes = np.linalg.svd(np.vstack(roots) * sizes, full_matrices=False)
        is_open = strengths < 1 / _LARGEST_ERROR
        spreads = np.where(is_open, open_spread, 1 / strengths.clip(1 / _LARGEST_ERROR))
        changes = (normal * spreads) @ axes * sizes
        # Only limits are worth further evaluations of an expensive model.
        if estimator is None or (estimator.predictor.runner.is_expensive and open_spread):
            return self._step(centre, changes)
        held = np.vstack([self._prior_root, axes[is_open] / sizes / OPEN_SPREAD])
        table = estimator.predictor.predict(centre[None])
        return np.array([self._follow_valley(centre, change, held, table) for change in changes])

    def _step(self, centre: Array, changes: Array, are_ratios: Array | bool = False) -> Array:
        """Return `centre` after these changes, within the bounds.

        They are taken on a log scale for `log` parameters, and for those in the mask `are_ratios`.
        """
        space = self._space
        is_log = space.is_log | are_ratios
        exponents = changes / np.where(is_log, centre, np.inf)
        curved = centre * np.exp(exponents.clip(-_LONGEST_LOG_STEP, _LONGEST_LOG_STEP))
        return np.where(is_log, curved, centre + changes).clip(space.lower, space.upper)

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

        # The descent starts from the best guess: all changes straight, or the largest ones as ratios.
        space = self._space
        straight = np.where(space.is_log & (change < 0), centre, centre + change)
        shares = np.abs(change) / np.where(centre, np.abs(centre), np.inf)
        curved = [
            self._step(centre, change, (shares > least) & (centre != 0))
            for least in (shares.max(), shares.max() / 3)
        ]
        starts = np.array([*curved, straight.clip(space.lower, space.upper), centre])
        # On its log scale, a parameter that has run to 0 would not come back.
        plain = copy.copy(self._estimator.space)
        plain.is_log = space.is_log & (centre > _LEAST_SHARE * plain.start)
        descents = Descents.start(linearise, plain, starts)
        descents = descents[[int(descents.squares.argmin())]]
        descents.descend(_STEPS, _CLOSE, _CLOSE)
        return np.asarray(descents.thetas[0])
