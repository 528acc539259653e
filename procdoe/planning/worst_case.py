"""The inner problem of a worst case over ranges: where in them a design is least efficient.

The efficiency at θ needs θ's own optimum, which is a design problem in itself. So the optimum is found
at a sample of the ranges, and interpolated between by radial basis functions, as in response-surface
optimisation (Gutmann, 2001). What is interpolated is its lead over one fixed design of many points.
That lead stays bounded where the information itself vanishes.

The sample is refined where that lead changes most. A compass search (Kolda, Lewis and Torczon, 2003)
then descends on the interpolated efficiency, from the values of a denser sample that are lower than
their neighbours. Where it ends, the true optimum is found, and joins the sample.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, InfeasibleError
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace
from procdoe.core.variables import Input, get_names, get_values
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Task
from procdoe.planning.local_optima import LocalOptima
from procdoe.planning.maxmin import WorstCase
from procdoe.solvers.effort import Effort
from procdoe.solvers.search.scales import probe_scales

TOLERANCE = 0.005  # Of log efficiency. A smaller shortfall is not worth a further scenario.
BROKEN = -100  # The log efficiency of a design that breaks a limit is below this.
_SAMPLE = 32  # The corners of the ranges that are sampled at most, and the values between them.
_SCREENED = 128  # Further values at which each search estimates the efficiency.
_STARTS = 24  # Of the compass search.
_HALVINGS = 4  # Of the gaps in the sample, and of the steps of the compass search.
_SMOOTHING = 1e-10  # Of the interpolation, which lets values of the sample coincide.
_ROUNDING = 1e-4  # A limit is broken if it is passed by this share of its quantity's range.


class RangeSearch:
    """Searches the ranges of the scenarios that `task` was designed for.

    `build_task` poses the task for rows of parameter values. The fixed design's points, the landmarks,
    are at first its hints, and then a sample of the optima's points.
    `has_gaps` tells whether values were met for which there is no design at all.
    """

    def __init__(
        self, task: Task, build_task: Callable[[Array], Task], optima: LocalOptima
    ) -> None:
        assert task.study.scenarios and task.study.scenarios.ranges
        ranges = task.study.scenarios.ranges
        self._build_task = build_task
        self._optima = optima
        self._landmarks = build_task(task.evaluator.thetas).hints
        self.has_gaps = False
        parameters = task.study.model.parameters
        self._nominal = get_values(parameters)
        given = ranges.transform
        inputs = list(map(Input, ranges.parameter_names, given.lower, given.upper))
        self._columns = [get_names(parameters).index(item.name) for item in inputs]
        self._is_varied = given.upper > given.lower
        space = DesignSpace(inputs)
        effort = Effort(0, 0, 0, spare=_SAMPLE * _SAMPLE // 2)
        found, _ = probe_scales(
            space, self._measure_profiles, effort, np.zeros((0, len(inputs))), np.inf
        )
        self._transform = found.with_offsets(given.offsets)

        corners = space.to_unit(space.corners(_SAMPLE, task.rng))
        self._sobol = SobolSequence(space.dimension, task.seed)
        self._add_optima(np.vstack([self._draw(_SAMPLE), corners]))
        # Halve the gaps across which the optimum's lead changes most.
        for _ in range(_HALVINGS):
            self._landmarks = np.array(optima.sample_points(2 * _SAMPLE))
            unit, leads = self._compute_leads()
            neighbours = KDTree(unit).query(unit, min(2 * space.dimension + 1, len(unit)))[1]
            changes = np.abs(leads[neighbours] - leads[:, None])
            rows = np.argsort(-changes.max(axis=1))[: _SAMPLE // 2]
            self._add_optima(
                (unit[rows] + unit[neighbours[rows, changes[rows].argmax(axis=1)]]) / 2
            )
        self._sample_size = len(optima.values)  # Later optima come in clusters, around the minima.

    def minimise(self, points: Array, weights: Array) -> WorstCase:
        """Return the local minima of a design's log efficiency in the ranges."""
        # 1. Interpolate the optimum's lead over the fixed design.
        unit, leads = self._compute_leads()
        lead = RBFInterpolator(
            unit[:, self._is_varied], leads, kernel="cubic", smoothing=_SMOOTHING
        )

        def estimate(unit: Array) -> Array:
            own, fixed = self._score(points, weights, self._to_thetas(unit))
            return own - fixed - lead(unit[:, self._is_varied])

        # 2. Start from the values of a denser sample that are lower than their nearest neighbours.
        size = unit.shape[1]
        unit = np.unique(np.vstack([unit[: self._sample_size], self._draw(_SCREENED)]), axis=0)
        values = estimate(unit)
        distances, neighbours = KDTree(unit).query(unit, min(2 * size + 1, _SCREENED))
        rows = np.flatnonzero(values <= values[neighbours].min(axis=1))
        # Where the values change fast, a descent may lead much lower.
        promises = values[rows] - np.ptp(values[neighbours[rows]], axis=1)
        rows = rows[np.argsort(promises)[:_STARTS]]
        unit = unit[rows]

        # 3. Move each to the lowest of its neighbours along the axes, in ever shorter steps.
        moves = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        for halvings in range(_HALVINGS):
            trials = (unit[:, None] + distances[rows, -1:, None] / 2**halvings * moves).clip(0, 1)
            lowest = estimate(np.vstack(trials)).reshape(len(unit), -1).argmin(axis=1)
            unit = trials[np.arange(len(unit)), lowest]

        # 4. Put the true optima in place of the interpolated ones. One scenario is sure to have one.
        thetas = np.vstack([next(iter(self._optima.values)), *self._add_optima(unit)])
        optima = np.array(list(map(self._optima.find, thetas)))
        return WorstCase(points, weights, thetas, self._score(points, weights, thetas)[0] - optima)

    def _draw(self, count: int) -> Array:
        """Return further points of the unit cube. Some lie on its faces, where the worst often is."""
        return (1.2 * self._sobol.take(count) - 0.1).clip(0, 1)

    def _compute_leads(self) -> tuple[Array, Array]:
        """Return where in the unit cube the optimum is known, and its lead over the fixed design."""
        thetas = np.array(list(self._optima.values))
        fixed = self._score(self._landmarks[:1], np.ones(1), thetas)[1]
        optima = np.array(list(self._optima.values.values()))
        unit = self._transform.to_unit(thetas[:, self._columns])
        return unit, optima - fixed

    def _to_thetas(self, unit: Array) -> Array:
        """Map points of the unit cube to rows for all parameters."""
        return self._fill_in(self._transform.from_unit(unit))

    def _fill_in(self, values: Array) -> Array:
        """Return rows for all parameters, from the `values` of those that have a range."""
        thetas = np.tile(self._nominal, (len(values), 1))
        thetas[:, self._columns] = values
        return thetas

    def _measure_profiles(self, values: Array) -> Array:
        """Return the landmarks' sensitivities at each row of `values`, as shares of the largest."""
        if not len(values):
            return np.zeros((0, 1, len(self._nominal)))
        sample = self._build_task(self._fill_in(values)).evaluator.sample(self._landmarks)
        tables = sample.sensitivities.reshape(len(values), -1, sample.sensitivities.shape[3])
        return tables / (np.abs(tables).max(axis=1, keepdims=True) + 1e-300)

    def _add_optima(self, unit: Array) -> list[Array]:
        """Find the optima at points of the unit cube, and return the parameter values that have one."""
        thetas = self._to_thetas(np.unique(unit, axis=0))
        found = []
        for theta in thetas:
            with contextlib.suppress(IdentifiabilityError, InfeasibleError):
                self._optima.find(theta)
                found.append(theta)
        self.has_gaps |= len(found) < len(thetas)
        return found

    def _score(self, points: Array, weights: Array, thetas: Array) -> Array:
        """Return the log information (2, rows of `thetas`) of a design, and that of the fixed one.

        Both are 0 where the two together determine too little.
        """
        task = self._build_task(thetas)
        sample = task.evaluator.sample(np.vstack([points, self._landmarks]))
        objective = None
        if len(thetas) == 1 or sample.solved.all():
            with contextlib.suppress(IdentifiabilityError):
                objective = task.set_up_objective(Pool(sample.points, sample.roots))
        if objective is None:  # One row spoils the whole batch, so the halves are tried apart.
            if len(thetas) == 1:
                return np.zeros((2, 1))
            return np.hstack(
                [self._score(points, weights, half) for half in np.array_split(thetas, 2)]
            )
        own, fixed = np.split(objective.whiten(sample.roots), [len(points)], axis=1)
        even = np.full(len(self._landmarks), 1 / len(self._landmarks))
        information = [objective.information(own, weights), objective.information(fixed, even)]
        values = objective.scenario_values(np.array(information))
        # A design that breaks a limit is worse than any that does not, and the more so the further.
        slacks = np.nan_to_num(sample.slacks, nan=-1)
        excess = -slacks[: len(points)].min(axis=0) / (np.ptp(slacks, axis=0) + 1e-300)
        excess = excess.reshape(len(thetas), -1).max(axis=1, initial=0).clip(max=1)
        values[0] = np.where(excess > _ROUNDING, values[1] + 2 * BROKEN * (1 + excess), values[0])
        return values
