"""The backend of a dynamic model: its signals, sampled at fixed or chosen times.

The integrator gives the variables and their forward sensitivities at the sampling times. The chain
rule turns those into the outputs and their Jacobians by the parameters. Gradients by the inputs take
the reverse way, by an adjoint pass over a second integration.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.integration.integrator import Integrator
from procdoe.engine.integration.pointwise import PointwiseFunction
from procdoe.engine.integration.schedule import WINDOWS, Schedule
from procdoe.engine.integration.solution import OdeSolution
from procdoe.engine.integration.solve import Batch
from procdoe.engine.integration.steady_state import find_steady_times
from procdoe.engine.symbolic.graph import Constants
from procdoe.engine.symbolic.threads import TransientCacheMixin, locked_cached_property
from procdoe.models.backend import (
    CrossCheck,
    LimitGradients,
    Response,
    broadcast_theta,
    describe_other_roots,
)
from procdoe.models.dynamic.cross_check import SundialsCrossCheck
from procdoe.models.dynamic.pieces import InputPieces
from procdoe.models.timed.spec import TimedBackend

# Points are integrated in chunks, whose largest table has about so many numbers and at most so
# many points.
_MAX_CHUNK_NUMBERS = 4_000_000
_MAX_CHUNK_POINTS = 4096
# Gradients in the inputs only steer a search. So their tolerance is this many times looser, but
# is not raised above the second number.
_GRADIENT_LOOSENING = 50
_GRADIENT_TOLERANCE = 2e-4
_SPARE_STEPS = 10  # A tape has room for this many more steps than the response took.
_ADJOINT_COST = 6  # One adjoint costs as much as the finite differences in this many inputs.
# The differences of the final check need outputs that are this many times more exact than usual.
_PRECISE_TIGHTENING = 1000
# A refinement divides the tolerance by the first, as long as it stays above the second.
_REFINEMENT = 30
_MIN_TOLERANCE = 1e-11
# In the final check, a sensitivity may be off by this many times the tolerance, relative to its largest
# value or to a small share of its signal's largest one.
_JACOBIAN_ERROR = 100
_SMALL_SHARE = 1e-2


def build_batch(
    pieces: InputPieces, settings: Array, theta: Array, scales: Array, schedule: Schedule
) -> Batch:
    """Return the initial value problems for these settings (n, settings).

    A parameter's sensitivities are scaled by its magnitude or, if it is 0, by its entry of `scales`.
    """
    theta = broadcast_theta(settings, theta)
    return Batch(
        pieces.compute_coefficients(settings),
        theta,
        np.where(theta != 0, np.abs(theta), scales),
        schedule.broadcast_to(len(settings)),
    )


@dataclass
class DynamicBackend(TransientCacheMixin, TimedBackend):
    """Computes a dynamic model's outputs, which are ordered by signal and then by time.

    The samples are at the chosen times, which are the last columns of the points, and then at the
    fixed `times`. A response's solver state holds the number of steps, and then the extremes; see
    `_get_extremes`.
    """

    integrator: Integrator
    pieces: InputPieces
    times: Array
    is_read: Array  # A mask (signals, samples) of the readings that are outputs.
    scales: Array  # For parameters whose value is 0.
    measured: tuple[str, ...] | None = None  # Quantities to sample in place of the signals.
    tightening: float = 1.0  # The steps keep to the tolerance divided by this.

    precision = 1e-8
    drops_constants = True

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.integrator.tolerance

    @property
    def output_noise(self) -> float:  # type: ignore[override]
        return max(self.accuracy / _PRECISE_TIGHTENING, 1e-12)

    @property
    def work(self) -> float:
        return self.integrator.work

    def watching(self, names: Sequence[str]) -> Self:
        if not names:
            return self
        return replace(self, integrator=replace(self.integrator, watched=tuple(names)))

    def resample(self, times: Array, is_read: Array) -> Self:
        return replace(self, times=times, is_read=is_read)

    def fix_parameters(self, constants: Constants) -> Self:
        scales = self.scales[[value is None for value in constants]]
        return replace(self, integrator=self.integrator.fix_parameters(constants), scales=scales)

    def refine(self) -> Self | None:
        tightening = _REFINEMENT * self.tightening
        is_possible = self.accuracy / tightening > _MIN_TOLERANCE
        return replace(self, tightening=tightening) if is_possible else None

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        return self._integrate(points, theta, with_jacobians=True)

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._integrate(points, theta)

    def simulate_precisely(self, points: Array, theta: Array, warm_start: Array) -> Array:
        return self._integrate(points, theta, _PRECISE_TIGHTENING).outputs

    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        gradient = np.empty(points.shape)
        tape_length = int(np.fmax.reduce(solver_state[:, 0], initial=1)) + _SPARE_STEPS
        for rows, batch in self._split_batches(points, theta, tape_length):
            by_sensitivities = jacobian_cotangents[rows] / batch.scales[:, None]
            cotangents = np.dstack([output_cotangents[rows], by_sensitivities])
            with np.errstate(all="ignore"):
                gradient[rows] = self._compute_batch_vjp(batch, cotangents, tape_length)
        return gradient

    def trajectories(self, points: Array, theta: Array, times: Array) -> dict[str, Array]:
        equations = self.integrator.equations
        schedule = self.integrator.system.make_schedule(times[None], watching=False)
        settings = points[:, : self.pieces.setting_count]
        batch = build_batch(self.pieces, settings, theta, self.scales, schedule)
        solution = self.integrator.solve(batch, tighter=self.tightening)
        sampler = self._formula_sampler
        signals = sampler._sample_signals(batch, solution)[:, :, 0]  # noqa: SLF001 (Its own class.)
        variables = solution.augmented[:, schedule.sample_stops[0]]
        return {
            name: values[:, :, index]
            for names, values in (
                (equations.variable_names, variables),
                (sampler.measured or equations.signal_names, signals),
            )
            for index, name in enumerate(names)
        }

    def state_names(self) -> list[str]:
        equations = self.integrator.equations
        return list(
            dict.fromkeys(
                [*equations.variable_names, *equations.formula_names, *equations.signal_names]
            )
        )

    def state_range(self, name: str, solver_state: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest value of a quantity in each window, as (n, WINDOWS)."""
        if not solver_state.shape[1]:  # All points have failed.
            return (np.full((len(solver_state), WINDOWS), np.nan),) * 2
        extremes = self._get_extremes(name, solver_state)
        return extremes[:, 0, 0], -extremes[:, 1, 0]

    def compute_limit_gradients(
        self, points: Array, theta: Array, solver_state: Array, quantities: Sequence[int | str]
    ) -> LimitGradients | None:
        """Return the gradients by adjoints, or None if finite differences would be cheaper."""
        adjoints = sum(1 if isinstance(item, int) else WINDOWS for item in quantities)
        if _ADJOINT_COST * adjoints > points.shape[1]:
            return None
        outputs = int(self.is_read.sum())
        ranges = [
            (self.compute_output_gradients(points, theta, solver_state, item, outputs),) * 2
            if isinstance(item, int)
            else self._differentiate_extremes(item, points, theta, solver_state)
            for item in quantities
        ]
        return LimitGradients(np.zeros((len(points), 0, points.shape[1])), ranges)

    def cross_check(self, points: Array, theta: Array, response: Response) -> CrossCheck:
        batch = self._make_batch(points, theta)
        tape_length = int(response.solver_state[:, 0].max()) + 1
        solution = self.integrator.solve(batch, tighter=self.tightening, tape_length=tape_length)
        found = self._cross_check.check(batch, solution)
        found.objections.update(self._find_inaccurate_jacobians(points, theta, response))
        if names := [
            name for name, is_even in self.integrator.equations.formula_names.items() if is_even
        ]:
            values = self.trajectories(points, theta, np.array([self.integrator.equations.horizon]))
            roots = np.hstack([values[name] for name in names])
            found.remarks.update(
                describe_other_roots(names, roots, np.where(roots, -roots, np.nan))
            )
        return found

    def fingerprint(self) -> str:
        integrator = self.integrator
        times = self.times.tolist() or None
        settings = (integrator.method, self.accuracy / self.tightening, integrator.watched, times)
        text = integrator.equations.fingerprint() + repr((settings, self.pieces.fingerprint()))
        return text if self.is_read.all() else text + repr(self.is_read.tolist())

    @property
    def _signal_names(self) -> Sequence[str]:
        return self.measured or self.integrator.equations.signal_names

    def _find_inaccurate_jacobians(
        self, points: Array, theta: Array, response: Response
    ) -> dict[int, str]:
        """Return an objection to each row whose Jacobian settles on other values as the steps tighten."""
        jacobians = response.jacobians
        scales = self._make_batch(points, theta).scales[:, None]
        scaled = self._spread(np.abs(jacobians * scales))
        largest = np.fmax.reduce(scaled, axis=(0, 2), keepdims=True)
        sizes = np.maximum(largest, _SMALL_SHARE * largest.max(axis=3, keepdims=True))
        gaps = []
        for level in (1, 2) if self.refine() else ():
            finer = self._integrate(points, theta, _REFINEMENT**level, True).jacobians
            changes = self._spread(np.abs(finer - jacobians) * scales)
            gaps.append(np.fmax.reduce(changes / sizes, axis=(1, 2, 3)))
            jacobians = finer
            if not (gaps[0] > _JACOBIAN_ERROR * self.accuracy).any():
                break
        if len(gaps) < 2:
            return {}
        wrong = (gaps[0] > _JACOBIAN_ERROR * self.accuracy) & (gaps[1] < gaps[0] / 3)
        return dict.fromkeys(np.flatnonzero(wrong).tolist(), "the derivatives need tighter steps")

    def _spread(self, table: Array) -> Array:
        """Turn (n, outputs, any) into (n, signals, samples, any), with 0 where nothing is read."""
        spread = np.zeros((len(table), *self.is_read.shape, table.shape[2]))
        spread[:, self.is_read] = table
        return spread

    def _get_extremes(self, name: str, solver_state: Array) -> Array:
        """Return a watched quantity's part of the solver state, as (n, 2, 2, WINDOWS).

        The second axis is the minimum and −maximum, and the third is the value and its time.
        """
        watched = self.integrator.watched
        extremes = solver_state[:, 1:].reshape(len(solver_state), len(watched), 2, 2, WINDOWS)
        return extremes[:, watched.index(name)]

    def _differentiate_extremes(
        self, name: str, points: Array, theta: Array, solver_state: Array
    ) -> tuple[Array, Array]:
        """Return the gradients (n, WINDOWS, inputs) of a quantity's lowest and highest values.

        An extreme changes with the inputs as the value at its own time does (the envelope theorem).
        So each extreme becomes a point with one sample at that time.
        """
        count = self.pieces.setting_count
        times = self._get_extremes(name, solver_state)[:, :, 1].reshape(-1, 1)
        settings, theta, steps = (
            np.repeat(part, 2 * WINDOWS, axis=0)
            for part in (points[:, :count], theta, solver_state[:, :1])
        )
        sampled = np.hstack([settings, times])
        found = self._samplers[name].compute_output_gradients(sampled, theta, steps, 0, 1)
        gradients = np.zeros((len(times), points.shape[1]))
        gradients[:, :count] = found[:, 0, :count]
        low, high = gradients.reshape(len(points), 2, WINDOWS, -1).swapaxes(0, 1)
        return low, high

    def _make_batch(self, points: Array, theta: Array) -> Batch:
        count = self.pieces.setting_count
        settings = points[:, :count]
        if points.shape[1] == count and np.isfinite(self.times).all():
            return build_batch(self.pieces, settings, theta, self.scales, self._fixed_schedule)
        times = np.hstack([points[:, count:], self.times[None].repeat(len(points), axis=0)])
        is_steady = np.isinf(times)
        schedule = self._make_schedule(np.where(is_steady, 0, times))
        batch = build_batch(self.pieces, settings, theta, self.scales, schedule)
        if len(rows := np.flatnonzero(is_steady.any(axis=1))):
            ends, _ = find_steady_times(self.integrator, batch[rows])
            times[rows] = np.where(is_steady[rows], ends[:, None], times[rows])
            batch = replace(batch, schedule=self._make_schedule(times))
        return batch

    def _make_schedule(self, times: Array) -> Schedule:
        return self.integrator.system.make_schedule(times, watching=bool(self.integrator.watched))

    def _split_batches(
        self, points: Array, theta: Array, states_per_point: int
    ) -> Iterator[tuple[slice, Batch]]:
        """Yield the rows and the batch of each chunk, which can store so many augmented states."""
        theta = broadcast_theta(points, theta)
        width = self.integrator.system.variable_count * (1 + len(self.scales))
        size = min(max(_MAX_CHUNK_NUMBERS // (width * states_per_point), 16), _MAX_CHUNK_POINTS)
        for start in range(0, max(len(points), 1), size):
            rows = slice(start, start + size)
            yield rows, self._make_batch(points[rows], theta[rows])

    def _integrate(
        self, points: Array, theta: Array, tighter: float = 1, with_jacobians: bool = False
    ) -> Response:
        """Return the response, at the tolerance divided by `tighter`.

        The sensitivities are integrated in any case. Without `with_jacobians` they are left out as
        zeros, so that a derivative that is NaN does not fail its point.
        """
        parts = []
        stops = self.is_read.shape[1] + self._change_count
        for _, batch in self._split_batches(points, theta, stops):
            solution = self.integrator.solve(batch, tighter=tighter * self.tightening)
            table = self._sample_signals(batch, solution).transpose(0, 3, 1, 2)
            table = table.reshape(len(table), self.is_read.size, table.shape[3])
            if not self.is_read.all():
                table = table.compress(self.is_read.ravel(), axis=1)
            jacobians = table[:, :, 1:] / batch.scales[:, None]
            part = Response.of(
                table[:, :, 0].copy(),
                jacobians if with_jacobians else np.zeros(jacobians.shape),
                np.column_stack([solution.steps, _find_window_extremes(batch, solution)]),
            )
            part.fail(
                batch.schedule.stops[:, 0, 0] < 0,
                "a sampling time is negative, or no steady state is reached for a reading at t = inf",
            )
            part.failures = solution.explain_failures() | part.failures
            part.fail(~solution.done, "")  # These rows keep their causes, and become NaN.
            parts.append(part.fail_non_finite())
        return parts[0] if len(parts) == 1 else Response.concatenate(parts)

    def _sample_signals(self, batch: Batch, solution: OdeSolution) -> Array:
        """Return the signals and their scaled sensitivities, as (n, samples, 1 + parameters, signals)."""
        values = np.hstack(self._signals.evaluate(*_gather_samples(batch, solution)))
        shape = batch.schedule.sample_stops.shape
        return values.reshape(*shape, 1 + len(self.scales), len(self._signal_names))

    def _compute_batch_vjp(self, batch: Batch, cotangents: Array, tape_length: int) -> Array:
        """Return the gradient (n, inputs) for cotangents (n, outputs, 1 + parameters).

        They belong to the outputs and their scaled sensitivities.
        """
        tighter = min(max(self.accuracy / _GRADIENT_TOLERANCE, 1 / _GRADIENT_LOOSENING), 1)
        tighter *= self.tightening
        solution = self.integrator.solve(batch, tighter=tighter, tape_length=tape_length)
        stops = batch.schedule.sample_stops
        count, samples = stops.shape
        by_signals = self._spread(cotangents).transpose(0, 2, 3, 1).reshape(stops.size, -1)
        by_state, by_time, by_own_coefficients = (
            part.reshape(count, samples, part.shape[1])
            for part in self._signals.vjp(by_signals, *_gather_samples(batch, solution))
        )
        rows = np.arange(count)[:, None]
        by_stops = np.zeros(solution.augmented.shape)
        by_stops[rows, stops] = by_state
        by_coefficients, slopes = solution.compute_vjp(by_stops)
        # A signal may also depend on the inputs directly, in the piece of its sample.
        pieces = batch.schedule.stops[rows, stops, 1].astype(int)
        np.add.at(by_coefficients, (rows, pieces), by_own_coefficients)
        by_settings = self.pieces.compute_vjp(by_coefficients)
        chosen = samples - len(self.times)
        if not chosen:
            return by_settings
        # A later sample sees a later state.
        by_times = by_time[:, :, 0] + (by_state * slopes[rows, stops]).sum(axis=2)
        return np.hstack([by_settings, by_times[:, :chosen]])

    @locked_cached_property
    def _change_count(self) -> int:
        """The number of stops other than the samples."""
        return self._make_schedule(np.zeros((1, 1))).stops.shape[1]

    @locked_cached_property
    def _fixed_schedule(self) -> Schedule:
        return self._make_schedule(self.times[None])

    @locked_cached_property
    def _signals(self) -> PointwiseFunction:
        system = self.integrator.system
        arguments = (system.w, system.t, system.inputs, system.theta)
        signals = system.equations.express_quantities(self._signal_names, *arguments)
        return PointwiseFunction(system, signals)

    @locked_cached_property
    def _formula_sampler(self) -> Self:
        """A backend that samples the unknowns that have become formulas, and the signals."""
        equations = self.integrator.equations
        return replace(self, measured=(*equations.formula_names, *equations.signal_names))

    @locked_cached_property
    def _samplers(self) -> dict[str, Self]:
        """For each watched quantity, a backend that samples it at one chosen time."""
        sampler = replace(self, times=np.zeros(0), is_read=np.ones((1, 1), dtype=bool))
        return {name: replace(sampler, measured=(name,)) for name in self.integrator.watched}

    @locked_cached_property
    def _cross_check(self) -> SundialsCrossCheck:
        return SundialsCrossCheck(self.integrator.system, self.accuracy)


def _gather_samples(batch: Batch, solution: OdeSolution) -> list[Array]:
    """Return the arguments of a PointwiseFunction, with one row for each point and sample."""
    stops = batch.schedule.sample_stops
    rows = np.arange(len(batch)).repeat(stops.shape[1])
    stops = stops.ravel()
    entries = batch.schedule.stops[rows, stops]
    return [
        solution.augmented[rows, stops],
        entries[:, :1],
        batch.coefficients[rows, entries[:, 1].astype(int)],
        batch.theta[rows],
        batch.scales[rows],
    ]


def _find_window_extremes(batch: Batch, solution: OdeSolution) -> Array:
    """Reduce the extremes between stops to those in each window, with one row for each point."""
    count, stops, width = solution.extremes.shape
    pairs = solution.extremes.reshape(
        count, stops, width // 2, 2
    )  # Each is a minimum and its time.
    found = np.empty((count, width // 2, 2, WINDOWS))
    for window in range(WINDOWS if width else 0):
        minima = np.where((batch.schedule.windows == window)[:, :, None], pairs[..., 0], np.inf)
        best_stops = minima.argmin(axis=1)[:, None, :, None]
        found[..., window] = np.take_along_axis(pairs, best_stops, 1)[:, 0]
    return found.reshape(count, width * WINDOWS)
