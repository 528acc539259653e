"""What algorithms see of a model: scaled sensitivities, limits, and their gradients by the inputs.

The scaled sensitivity of an experiment x is S(x) = Σ^(-1/2) J(x) diag(scales), where J is the
Jacobian of the outputs by the parameters and Σ is the noise covariance. The experiment's information
matrix is SᵀS. There is one S for each scenario, which is one row of parameter values. If runs share
random effects, S ends with a column for each of those nuisance parameters (see `run_noise`).

Gradients by the inputs are vector–Jacobian products (reverse-mode differentiation) where the model
has them, and one-sided finite differences otherwise. They are taken in the unit cube.
"""

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import psutil

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.space import DesignSpace
from procdoe.core.variables import get_names, get_scales, vary_one_at_a_time
from procdoe.evaluation.back_off import BackOff, compute_slack_blocks, find_valid
from procdoe.evaluation.pool import Pool, compress_rows
from procdoe.evaluation.run_noise import RunNoise
from procdoe.evaluation.runner import Runner
from procdoe.evaluation.singularities import SMALL_CHANGE, find_singular_neighbours
from procdoe.models.backend import Response, broadcast_theta
from procdoe.problem.cost import Resources
from procdoe.problem.study import Study

NO_NOISE_MESSAGE = (
    "a reading of 0 would have no noise; give the output a sigma beside relative_sigma, "
    "or keep its formula above 0, and with log_sigma its prediction too"
)
_ON_LIMIT = 1e-4  # A point this close to a limit, in the unit cube, lies on it.
_JUMP = 0.1  # No smooth function changes by this share over the step of a difference.
_ALL = slice(None)
_MOST_BYTES = psutil.virtual_memory().total // 2
_ENTRIES_PER_CHUNK = 250_000  # Many points are evaluated in chunks of so many numbers.
_LEAST_CHUNK = 32  # Points.
# The instructions that it takes to handle a point, each of its inputs, and each entry of its S.
_PER_POINT = 1000
_PER_INPUT = 600
_PER_SENSITIVITY = 80


@dataclass(frozen=True, eq=False)
class Sample:
    """Evaluations at n points, the failed and the forbidden ones included."""

    points: Array  # (n, inputs)
    sensitivities: Array  # (scenarios, n, outputs, parameters); 0 where the model failed
    slacks: Array  # (n, limits): ≥ 0 where a limit on the predictions holds
    solved: Array  # (n,): whether the model gave an answer in every scenario
    response: Response  # With the rows of one scenario after those of another.

    @property
    def usable(self) -> Array:
        """A mask of the points where the model is solved and all limits on its predictions hold."""
        return self.solved & (self.slacks >= 0).all(axis=1)

    @functools.cached_property
    def roots(self) -> Array:
        """The sensitivities as a pool keeps them."""
        return compress_rows(self.sensitivities)

    @property
    def pool(self) -> Pool:
        """The usable points."""
        return Pool(self.points, self.roots)[self.usable]

    def find_response_rows(self, rows: Array) -> Array:
        """Return the rows of `response` that belong to some points, scenario after scenario."""
        return (len(self.points) * np.arange(len(self.sensitivities))[:, None] + rows).ravel()


@dataclass
class _SeenLimits:
    """What evaluations have shown of a model's limits. The evaluators of one task share it."""

    is_limited: bool
    watched: Array


class Evaluator:
    """Computes the scaled sensitivities S of a study's model, for each row of `thetas`.

    With `per_cost`, S is divided by the root of the experiment's cost, so that a design's weights
    are shares of the money instead of shares of the runs. If rigs have caps, it is the priced cost.

    A point's slacks are those of one scenario after another. Within a scenario, the model's own
    inequalities come first, and end with the bounds of its states. The study's limits follow.
    """

    def __init__(self, study: Study, runner: Runner, thetas: Array, per_cost: bool) -> None:
        self.runner = runner
        self.thetas = thetas
        self.space = study.space
        prices = np.eye(1 + len(study.caps))[0] if study.prices is None else study.prices
        self.resources = Resources(study.cost if per_cost else None, study.caps, prices)
        self.cost = self.resources if self.resources.cost or study.caps else None
        self.noise = RunNoise(study.model)
        # The names and the scales of the columns of S.
        self.names = [*get_names(study.model.parameters), *self.noise.shared]
        self.scales = np.append(get_scales(study.model.parameters), np.ones(len(self.noise.shared)))
        self._model = study.model
        self._limits = study.limits
        self._backend = study.model.backend
        self._back_off = BackOff(study, runner)
        self._avoids_singularities = study.caution.avoids_singularities
        self.limits_only_first = False  # Set it if limits need hold only in the first scenario.
        self.shape = (len(thetas), len(study.model.outputs), len(self.scales))
        self._seen = _SeenLimits(
            bool(self._limits), np.zeros(len(self._backend.bound_families), dtype=bool)
        )

    @property
    def is_limited(self) -> bool:
        """Whether searches face limits on predictions. A model may turn out to have its own."""
        return self._seen.is_limited

    @property
    def watched(self) -> Array:
        """A mask of the states' bounds that searches treat as constraints.

        A flowsheet has thousands that never matter, and would only slow a search down. So a family
        of bounds is watched only once one of them has been seen broken.
        """
        return self._seen.watched

    @property
    def work(self) -> float:
        """The instructions for one point in all scenarios, with the handling of its numbers."""
        numbers = _PER_INPUT * self.space.dimension + _PER_SENSITIVITY * math.prod(self.shape[1:])
        runs = len(self.thetas) * (1 + 2 * self.shape[2] * self._avoids_singularities)
        runs += self._back_off.simulations * self.is_limited // 2  # Those need no derivatives.
        return runs * (self._backend.work + numbers + _PER_POINT)

    def with_space(self, space: DesignSpace) -> Self:
        """Return the same evaluator for `space`, whose transform and box may differ from its own."""
        evaluator = copy.copy(self)
        evaluator.space = space
        return evaluator

    def affordable(self) -> float:
        """Return how many more points the budget allows."""
        return self.runner.affordable(len(self.thetas))

    def costs(self, points: Array) -> Array:
        """Return the cost (n,) of each experiment, which is 1 unless S is per cost."""
        return np.ones(len(points)) if self.cost is None else self.cost(points)

    def sample(self, points: Array, warm_start: Array | None = None) -> Sample:
        """Evaluate the model at `points` (n, inputs) in all scenarios.

        `warm_start` is the solver state of a sample at points close to these.
        """
        scenarios, outputs, parameters = self.shape
        shape = (scenarios, len(points), outputs, parameters)
        if not len(points):
            nothing = Response.of(np.zeros((0, outputs)), np.zeros((0, outputs, parameters)))
            return Sample(points, np.zeros(shape), nothing.slacks, nothing.solved, nothing)
        if warm_start is not None:
            warm_start = np.concatenate(warm_start.swapaxes(0, 1))
        tiled, thetas = self._pair_with_scenarios(points)
        response = self.runner.run(tiled, thetas, warm_start)
        with self.runner.stopwatch.section("jacobians"):
            sensitivities = self.noise.whiten(tiled, response, thetas=thetas).reshape(shape)
            sensitivities *= self.scales
            if self.cost is not None:
                sensitivities /= np.sqrt(self.cost(points))[:, None, None]
            solved = np.asarray(response.solved.reshape(scenarios, -1).all(axis=0))
            if not self._model.noise.is_constant:  # An exact reading has infinite information.
                is_finite = np.isfinite(sensitivities).all(axis=(0, 2, 3))
                causes = dict.fromkeys(np.flatnonzero(solved & ~is_finite), NO_NOISE_MESSAGE)
                self.runner.count_failures(points, causes)
                solved &= is_finite
            slacks = self._compute_slacks(points, response)
        self._watch_broken_bounds(response.slacks)
        sensitivities[:, ~solved] = 0
        solved &= ~np.isnan(slacks).any(axis=1)
        sample = Sample(points, sensitivities, slacks, solved, response)
        if self._avoids_singularities:  # Searches keep out of such places, as where a model fails.
            with self.runner.stopwatch.section("jacobians"):
                solved = solved & ~self.find_singular_neighbours(sample)
            return replace(sample, solved=solved)
        return sample

    def get_warm_start(self, sample: Sample) -> Array | None:
        """Return the solver state (n, scenarios, any) of a sample, for points close to its own.

        Expensive points are solved one by one and afresh, so they have none.
        """
        if self.runner.is_expensive:
            return None
        return _group_by_point(sample.response.solver_state, len(self.thetas))

    def measure(self, points: Array) -> Array:
        """Return S at each point as (n, scenarios · outputs, parameters), with NaN where it fails."""
        sample = self.sample(points)
        table = np.concatenate(sample.sensitivities, axis=1)
        return np.where(sample.solved[:, None, None], table, np.nan)

    def sample_in_chunks(self, points: Array) -> Iterator[Sample]:
        """Evaluate any number of points, in chunks that take little memory.

        An expensive model remembers its answers anyway, and its workers need all points at once.
        """
        step = max(
            _ENTRIES_PER_CHUNK // (math.prod(self.shape) + self.space.dimension), _LEAST_CHUNK
        )
        count = 1 if self.runner.is_expensive else 1 + len(points) // step
        return map(self.sample, np.array_split(points, count))

    def require_memory(self, count: int) -> None:
        """Refuse a pool of `count` points if it would fill over half of the machine's memory."""
        scenarios, outputs, parameters = self.shape
        # An expensive model's whole answers are remembered. Of others, a pool keeps only the roots.
        rows = outputs if self.runner.is_expensive else min(outputs, parameters)
        # Each point has its inputs and a few working numbers too, at 8 bytes each.
        if 8 * count * (scenarios * rows * parameters + self.space.dimension + 4) > _MOST_BYTES:
            size = f"{count:,}" if count < 10**15 else f"about 1e{len(str(count)) - 1}"
            raise InputError(
                f"{size} points need more than the limit of {_MOST_BYTES / 1e9:.1f} GB, half of this "
                "machine's memory. Use fewer points or scenarios. The method 'refine' needs no grid."
            )

    def pool(self, points: Array) -> Pool:
        """Evaluate any number of points, and return the usable ones."""
        self.require_memory(len(points))
        scenarios, outputs, parameters = self.shape
        # Each chunk is written to its place, so that memory holds only one copy of the roots.
        roots = np.empty((scenarios, len(points), min(outputs, parameters), parameters))
        masks = []
        count = 0
        for sample in self.sample_in_chunks(points):
            masks.append(sample.usable)
            chunk = sample.pool.sensitivities
            roots[:, count : count + chunk.shape[1]] = chunk
            count += chunk.shape[1]
        usable = points if count == len(points) else points[np.concatenate(masks)]
        return Pool(usable, roots[:, :count])

    def gradient(self, sample: Sample, rows: Array, cotangents: Array) -> Array:
        """Return the gradient (rows, inputs) of Σ cotangents · S, at some solved rows of a sample.

        `cotangents` is (scenarios, rows, outputs, parameters). The gradient is by the unit-cube
        coordinates, and is 0 for the inputs that cannot vary continuously.
        """
        points = sample.points[rows]
        sensitivities = sample.sensitivities[:, rows]
        response = sample.response.take(sample.find_response_rows(rows))
        tiled, thetas = self._pair_with_scenarios(points)
        with self.runner.stopwatch.section("jacobians"):
            scaled = cotangents * self.scales / np.sqrt(self.costs(points))[:, None, None]
            parts, *inner = self.noise.compute_vjp(
                tiled, thetas, response, scaled.reshape(-1, *self.shape[1:])
            )
            parts += self._backend.compute_vjp(tiled, thetas, response.solver_state, *inner)
        gradient = _group_by_point(parts, len(self.thetas)).sum(axis=1)
        totals = np.einsum("knmp,knmp->n", cotangents, sensitivities)
        if self.cost is not None:  # The factor 1/√cost in S has a gradient too.
            gradient -= (totals / (2 * self.cost(points)))[:, None] * self.cost.gradient(points)
        gradient = np.where(
            self.space.sliding, gradient * self.space.transform.compute_derivative(points), 0.0
        )
        # Black boxes have no gradient, and a square root at 0 has none either. Differences stand in.
        lacking = np.flatnonzero(~np.isfinite(gradient).all(axis=1))
        if len(lacking):
            slopes = self._take_differences(
                points[lacking], cotangents[:, lacking], totals[lacking]
            )
            gradient[np.ix_(lacking, self.space.sliding)] = slopes
        return gradient

    def _take_differences(self, points: Array, cotangents: Array, totals: Array) -> Array:
        """Return one-sided differences (n, continuous inputs) of Σ cotangents · S, which is `totals` there.

        A difference that crosses a jump, or meets a failure, is taken on the other side instead. So an
        ascent can go right up to where an output saturates.
        """
        moved, steps = self._perturb_inputs(points)
        owners = np.repeat(np.arange(len(points)), steps.shape[1])

        def compute_changes(rows: Array, places: Array) -> Array:
            sample = self.sample(places)
            sums = np.einsum("knmp,knmp->n", cotangents[:, owners[rows]], sample.sensitivities)
            return np.where(sample.solved, sums - totals[owners[rows]], np.nan)

        changes = compute_changes(np.arange(len(moved)), moved)
        mirrored = 2 * points[owners] - moved
        is_inside = ((mirrored >= self.space.lower) & (mirrored <= self.space.upper)).all(axis=1)
        rows = np.flatnonzero(is_inside & ~(np.abs(changes) <= _JUMP * np.abs(totals[owners])))
        changes[rows] = -compute_changes(rows, mirrored[rows])
        return np.nan_to_num(changes).reshape(steps.shape) / steps

    def compute_slack_gradients(
        self, sample: Sample, rows: Array, wanted: Array | slice = _ALL
    ) -> Array:
        """Return the gradients (rows, wanted slacks, inputs) of a sample's slacks, in the unit cube.

        They need not be exact. They only guide a search, and the slacks decide what is usable.
        """
        gradients = np.zeros((len(rows), sample.slacks.shape[1], self.space.dimension))
        if not gradients.size or not self.space.sliding.any():
            return gradients[:, wanted]
        exact = self._compute_exact_slack_gradients(sample, rows)
        if exact is not None:
            exact = exact[:, wanted]
            if np.isfinite(exact).all():
                derivatives = self.space.transform.compute_derivative(sample.points[rows])
                return exact * (derivatives * self.space.sliding)[:, None]
        moved, steps = self._perturb_inputs(sample.points[rows])
        if self._backend.is_black_box:  # `gradient` has paid for these points already.
            slacks = self.sample(moved).slacks
        else:
            with self.runner.stopwatch.section("jacobians"):
                response = self._backend.simulate(*self._pair_with_scenarios(moved))
                slacks = self._compute_slacks(moved, response)
        changes = slacks.reshape(*steps.shape, -1) - sample.slacks[rows, None]
        gradients[:, :, self.space.sliding] = np.nan_to_num(changes / steps[:, :, None]).mT
        return gradients[:, wanted]

    def _compute_exact_slack_gradients(self, sample: Sample, rows: Array) -> Array | None:
        """Return the backend's gradients (rows, slacks, inputs) of the slacks, in the inputs' units.

        Returns None where differences are cheaper, or are the only way.
        """
        if self._back_off.simulations or self.limits_only_first:
            return None
        outputs = get_names(self._model.outputs)
        quantities = [str(limit.quantity) for limit in self._limits]
        with self.runner.stopwatch.section("jacobians"):
            found = self._backend.compute_limit_gradients(
                *self._pair_with_scenarios(sample.points[rows]),
                sample.response.solver_state[sample.find_response_rows(rows)],
                [outputs.index(name) if name in outputs else name for name in quantities],
            )
        if found is None:
            return None
        columns = [found.slacks]
        for limit, (low, high) in zip(self._limits, found.ranges, strict=True):
            if math.isfinite(limit.lower):
                columns.append(low)
            if math.isfinite(limit.upper):
                columns.append(-high)
        stacked = np.hstack(columns) if self._limits else found.slacks
        gradients = _group_by_point(stacked.reshape(len(stacked), -1), len(self.thetas))
        return gradients.reshape(len(rows), -1, self.space.dimension)

    def _watch_broken_bounds(self, model_slacks: Array) -> None:
        """Watch each family of bounds that these slacks break, and update `is_limited`."""
        families = self._backend.bound_families
        other_count = model_slacks.shape[1] - len(families)
        broken = (model_slacks[:, other_count:] < 0).any(axis=0)
        if broken.any():  # This makes a new mask, since a running search still uses the old one.
            self._seen.watched = self.watched | np.isin(families, families[broken])
        self._seen.is_limited |= other_count > 0 or bool(self.watched.any())

    def find_active_bounds(self, points: Array) -> list[int]:
        """Return the indices of watched bounds on which some of the points lie, one per family."""
        if not self.watched.any():
            return []
        with self.runner.off_budget():
            sample = self.sample(points)
        lengths = np.linalg.norm(
            self.compute_slack_gradients(sample, np.arange(len(points))), axis=2
        )
        is_near = sample.slacks < _ON_LIMIT * lengths
        is_active = is_near.reshape(len(points) * len(self.thetas), -1).any(axis=0)
        end = sample.response.slacks.shape[1]
        found = np.flatnonzero(is_active[end - len(self.watched) : end] & self.watched)
        return found[np.unique(self._backend.bound_families[found], return_index=True)[1]].tolist()

    def select_constraints(self, sample: Sample, watched: Array) -> Array:
        """Return a mask of the slacks that a search must heed: all but the bounds not `watched`."""
        mask = np.ones((len(self.thetas), sample.slacks.shape[1] // len(self.thetas)), dtype=bool)
        if mask.size and len(watched):
            end = sample.response.slacks.shape[1]
            mask[:, end - len(watched) : end] = watched
        return mask.ravel()

    def _perturb_inputs(self, points: Array) -> tuple[Array, Array]:
        """Move each point a little along each continuous input in turn, for finite differences.

        Returns the moved points (n · continuous inputs, inputs), and the steps (n, continuous
        inputs) in the unit cube. Each step leads towards the middle of the input's range.
        """
        axes = np.eye(self.space.dimension)[self.space.sliding]
        size = 0.3 * math.sqrt(self._backend.precision if self._backend.is_black_box else 1e-12)
        steps = np.where(self.space.to_unit(points) < 0.5, size, -size)[:, self.space.sliding]
        derivatives = self.space.transform.compute_derivative(points)
        moved = points[:, None] + steps[:, :, None] * axes * derivatives[:, None]
        return moved.reshape(-1, self.space.dimension), steps

    def _pair_with_scenarios(self, points: Array) -> tuple[Array, Array]:
        """Return the points and the parameter values of one batch, scenario after scenario.

        One batch for all scenarios costs little more than a batch for one of them.
        """
        return np.tile(points, (len(self.thetas), 1)), np.repeat(self.thetas, len(points), axis=0)

    def _compute_slacks(self, points: Array, response: Response) -> Array:
        """Return the slacks (n, any) of all limits. A limit must hold in every scenario."""
        blocks = compute_slack_blocks(self._model, self._limits, response)
        slacks = _group_by_point(np.hstack(blocks), len(self.thetas))
        if self.limits_only_first:
            slacks[:, 1:] = slacks[:, :1]
        has_limits = slacks.shape[2] > len(self._backend.bound_families)
        rows = np.flatnonzero(~np.isnan(slacks).any(axis=(1, 2)))
        if has_limits and self._back_off.simulations and len(rows):
            widths = [block.shape[1] for block in blocks]
            backed_off = self._back_off.compute_slacks(points[rows], widths)
            slacks[rows] = np.minimum(slacks[rows], backed_off[:, None])
        return slacks.reshape(len(points), slacks.shape[1] * slacks.shape[2])

    def find_singular_neighbours(self, sample: Sample) -> Array:
        """Return a mask of the usable points that a small change of a parameter takes to a singularity."""
        parameters = self._model.parameters

        def measure(points: Array, thetas: Array) -> Array:
            response = self._backend.compute_response(points, thetas)
            found = (
                self.noise.whiten(points, response, thetas=broadcast_theta(points, thetas))
                * self.scales
            )
            return np.where(find_valid(self._model, response)[:, None, None], found, np.nan)

        is_near = np.zeros(len(sample.points), dtype=bool)
        count = 1 if self.limits_only_first else len(self.thetas)
        for theta, table in zip(self.thetas[:count], sample.sensitivities, strict=False):
            rows = np.flatnonzero(sample.usable & ~is_near)
            if not len(rows):
                break
            points = sample.points[rows]
            changed = np.concatenate(vary_one_at_a_time(theta, parameters, SMALL_CHANGE))
            own = table[rows] * np.sqrt(self.costs(points))[:, None, None]
            is_near[rows] = find_singular_neighbours(measure, points, theta, own, changed)
        return is_near


def _group_by_point(rows: Array, scenarios: int) -> Array:
    """Rearrange an array from (scenarios · n, k) to (n, scenarios, k)."""
    return rows.reshape(scenarios, len(rows) // scenarios, rows.shape[1]).transpose(1, 0, 2)
