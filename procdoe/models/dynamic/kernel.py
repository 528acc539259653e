"""Sampling a dynamic model's signals at fixed or chosen times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.checks import Array
from procdoe.core.errors import ModelError
from procdoe.models.dynamic.integration import Integration, Path
from procdoe.models.kernel import Kernel, Response, for_each_point
from procdoe.models.symbolic.batch import Accelerated

_WATCHED_INTERVALS = 96
_WATCHED_WINDOWS = 8


@dataclass
class DynamicKernel(Kernel):
    """Outputs are ordered by signal, then by time.

    Where `times` is None, the sampling times are the last columns of the points.
    """

    integration: Integration
    edges: Array  # Of all controls' pieces, from 0 to the horizon.
    times: Array | None
    scales: Array  # For parameters whose value is 0.
    variable_names: Sequence[str]
    signal_names: Sequence[str]

    precision = 1e-8

    def respond(self, points: Array, theta: Array, nearby: Array | None = None) -> Response:
        x, q = self._arguments(points, theta)
        events, slots = self._schedule(points)
        with np.errstate(all="ignore"):
            path = self.integration.forward(x, q, events)
            measured = self._measured(x, q, events, slots, path)
        table = measured.transpose(0, 3, 1, 2).reshape(len(x), -1, 1 + len(self.scales))
        memory = np.hstack([path.levels, path.carried.reshape(len(x), -1)])
        response = Response.of(table[:, :, 0].copy(), table[:, :, 1:] / self._scaling(q), memory)
        if self.integration.method == "rk4":
            cause = "RK4 cannot reach the tolerance; for a stiff model use integrator='auto'"
        else:
            cause = "the integration failed: a state may blow up, or a rate may be NaN"
        response.fail(~np.isfinite(path.carried[:, -1]).all(axis=1), cause)
        response.fail(events[:, 1] < 0, "a sampling time is negative")
        return response.screened()

    def pull_back(
        self, points: Array, theta: Array, memory: Array, output_seeds: Array, jacobian_seeds: Array
    ) -> Array:
        x, q = self._arguments(points, theta)
        events, slots = self._schedule(points)
        count, samples = slots.shape
        intervals = events.shape[1] - 1
        carried = memory[:, intervals:].reshape(count, intervals + 1, -1)
        path = Path(carried, memory[:, :intervals].astype(int))
        seeds = np.concatenate(
            [output_seeds[:, :, None], jacobian_seeds / self._scaling(q)], axis=2
        )
        seeds = seeds.reshape(count, -1, samples, 1 + len(self.scales)).transpose(0, 2, 3, 1)
        parts = self._measure_adjoint(
            *self._at_samples(x, q, events, slots, path), seeds.reshape(count * samples, -1)
        )
        by_carried, by_sample, by_x = (part.reshape(count, samples, -1) for part in parts)
        rows = np.arange(count)[:, None]
        carried_seeds = np.zeros(carried.shape)
        np.add.at(carried_seeds, (rows, slots), by_carried)
        with np.errstate(all="ignore"):
            gradient, by_time = self.integration.backward(x, q, events, path, carried_seeds)
        gradient += by_x.sum(axis=1)
        if self.times is None:
            return np.hstack([gradient, by_time[rows, slots] + by_sample[:, :, 0]])
        return gradient

    def trajectories(self, points: Array, theta: Array, times: Array) -> dict[str, Array]:
        """Each variable and each signal at the given times, as (n, times) arrays."""
        x, q = self._arguments(points, theta)
        events, slots = self._fixed_schedule(times, len(x))
        with np.errstate(all="ignore"):
            path = self.integration.forward(x, q, events)
            signals = self._measured(x, q, events, slots, path)[:, :, 0]
        variables = path.carried[:, slots[0]]
        return {
            **{name: variables[:, :, index] for index, name in enumerate(self.variable_names)},
            **{name: signals[:, :, index] for index, name in enumerate(self.signal_names)},
        }

    def state_names(self) -> list[str]:
        return list(dict.fromkeys([*self.variable_names, *self.signal_names]))

    def state_range(
        self, name: str, points: Array, theta: Array, memory: Array
    ) -> tuple[Array, Array]:
        """Extremes within windows of time. A search copes better with several than with one."""
        pieces = np.diff(self.edges)
        counts = np.maximum(np.ceil(_WATCHED_INTERVALS * pieces / self.edges[-1]), 2).astype(int)
        grids = [
            np.linspace(begin, begin + length, count + 1)
            for begin, length, count in zip(self.edges, pieces, counts, strict=False)
        ]
        for grid in grids[1:]:  # Just after an edge, a signal may have jumped with a control.
            grid[0] += 1e-9 * self.edges[-1]
        values = self.trajectories(points, theta, np.concatenate(grids))[name]
        parts = np.split(values, np.cumsum(counts + 1)[:-1], axis=1)

        def highest(sign: int) -> Array:
            peaks = np.hstack([_with_peaks_between(sign * part) for part in parts])
            windows = np.array_split(peaks, _WATCHED_WINDOWS, axis=1)
            return sign * np.column_stack([window.max(axis=1) for window in windows])

        return highest(-1), highest(1)

    def audit(self, points: Array, theta: Array) -> None:
        found = self.respond(points, theta).jacobians
        strict = DynamicKernel(
            self.integration.stricter(),
            self.edges,
            self.times,
            self.scales,
            self.variable_names,
            self.signal_names,
        )
        expected = strict.respond(points, theta).jacobians
        scales = self._scaling(self._arguments(points, theta)[1])
        errors = (np.abs(found - expected) * scales).max(axis=(1, 2))
        sizes = (np.abs(found) * scales).max(axis=(1, 2))
        # Where the stricter integration gives up, each interval's own error test still stands.
        wrong = errors > max(1e-4, 100 * self.integration.tolerance) * sizes.max()
        if wrong.any():
            raise ModelError(
                "The integration is not accurate at the design's points: a stricter one changes "
                f"the sensitivities by {errors[wrong].max() / sizes.max():.1e} of their size. Lower "
                "the model's `tolerance`, or put jumps in time into a Control."
            )

    def fingerprint(self) -> str:
        system, integration = self.integration.system, self.integration
        functions = (system.initial, system.lines, system.rates, system.measure)
        times = None if self.times is None else self.times.tolist()
        settings = (integration.method, integration.tolerance, times, self.edges.tolist())
        return "".join(function.serialize() for function in functions) + repr(settings)

    def _arguments(self, points: Array, theta: Array) -> tuple[Array, Array]:
        theta = for_each_point(points, theta)
        scale = np.where(theta != 0, np.abs(theta), self.scales)
        return points[:, : self.integration.system.initial.numel_in(0)], np.hstack([theta, scale])

    def _scaling(self, q: Array) -> Array:
        """What the carried sensitivities are multiplied by, shaped to fit the Jacobians."""
        return q[:, None, len(self.scales) :]

    def _schedule(self, points: Array) -> tuple[Array, Array]:
        """Event times (n, events) after a leading 0, and each sample's index among them."""
        if self.times is not None:
            return self._fixed_schedule(self.times, len(points))
        chosen = points[:, self.integration.system.initial.numel_in(0) :]
        edges = np.broadcast_to(self.edges[1:-1], (len(points), len(self.edges) - 2))
        moments = np.hstack([chosen, edges])
        # Stable, so that a sample on an edge comes first and belongs to the piece that ends there.
        order = np.argsort(moments, axis=1, kind="stable")
        events = np.hstack([np.zeros((len(points), 1)), np.take_along_axis(moments, order, axis=1)])
        return events, 1 + np.argsort(order, axis=1)[:, : chosen.shape[1]]

    def _fixed_schedule(self, times: Array, count: int) -> tuple[Array, Array]:
        inner = self.edges[1:-1]
        moments = np.union1d(times, inner[inner < times.max()])
        slots = 1 + np.searchsorted(moments, times)
        return np.tile(np.append(0.0, moments), (count, 1)), np.tile(slots, (count, 1))

    def _at_samples(
        self, x: Array, q: Array, events: Array, slots: Array, path: Path
    ) -> list[Array]:
        """The carried values, the time, x and q, with one row for each point and sample."""
        rows = np.arange(len(x))[:, None]
        return [
            path.carried[rows, slots].reshape(slots.size, -1),
            events[rows, slots].reshape(-1, 1),
            np.repeat(x, slots.shape[1], axis=0),
            np.repeat(q, slots.shape[1], axis=0),
        ]

    def _measured(self, x: Array, q: Array, events: Array, slots: Array, path: Path) -> Array:
        """Shape (n, samples, 1 + parameters, signals)."""
        (values,) = self._measure(*self._at_samples(x, q, events, slots, path))
        return values.reshape(*slots.shape, -1, len(self.signal_names))

    @cached_property
    def _measure(self) -> Accelerated:
        return Accelerated(self.integration.system.measure)

    @cached_property
    def _measure_adjoint(self) -> Accelerated:
        measure = self.integration.system.measure
        arguments = measure.sx_in()
        seeds = ca.SX.sym("seeds", measure.numel_out(0))
        total = ca.dot(seeds, measure(*arguments))
        gradients = [ca.gradient(total, argument) for argument in arguments[:3]]
        return Accelerated(tracing.function("measure_adjoint", [*arguments, seeds], gradients))


def _with_peaks_between(values: Array) -> Array:
    """Evenly spaced samples (n, k), each raised to the peak of the parabola through its neighbours."""
    slope = (values[:, 2:] - values[:, :-2]) / 2
    bend = np.diff(values, 2, axis=1)
    with np.errstate(all="ignore"):
        # The end samples have no parabola of their own, so their neighbours' reach up to them.
        reach = np.full((2, slope.shape[1]), 0.5)
        reach[0, 0] = reach[1, -1] = 1
        shift = np.where(bend < 0, np.clip(-slope / bend, -reach[0], reach[1]), 0)
    raised = values.copy()
    raised[:, 1:-1] += slope * shift + bend * shift**2 / 2
    return raised
