"""How a dynamic model's samples become outputs, how data map onto it, and what can be drawn."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError, listing
from procdoe.core.variables import Input, Output, names, values_of
from procdoe.models.dynamic.kernel import DynamicKernel
from procdoe.models.dynamic.variables import (
    Control,
    SamplingTimes,
    control_edges,
    expand,
    time_inputs,
)
from procdoe.models.noise import Noise
from procdoe.models.spec import Arrangement, DataLayout, ModelSpec, Profile, Timeline

# Runs share one list of sample times unless it is longer than this, or mostly unused.
_MOST_SHARED_TIMES = 300
_MOST_SAMPLES_PER_READING = 10


@dataclass(frozen=True)
class Samples:
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    constraints: tuple[Constraint, ...]
    times: Array | None  # None where the design chooses them.


@dataclass(frozen=True)
class Course:
    """An experiment over time, apart from when it is sampled."""

    declared: tuple[Input, ...]  # As the user gave them, with Controls.
    signals: tuple[Output, ...]
    time: Input

    @property
    def controls(self) -> list[Control]:
        return [item for item in self.declared if isinstance(item, Control)]

    @property
    def settings(self) -> list[Input]:
        """The inputs other than sampling times."""
        return [part for item in self.declared for part in expand(item, self.time.upper)]

    def sampled(self, times: Sequence[float] | SamplingTimes) -> Samples:
        if isinstance(times, SamplingTimes):
            chosen, constraints = time_inputs(times, self.time.unit)
            moments, fixed = names(chosen), None
        else:
            chosen, constraints = [], ()
            moments, fixed = [f"{time:.12g}" for time in times], np.array(times, dtype=float)
        outputs = tuple(
            dataclasses.replace(signal, name=f"{signal.name}@{moment}")
            for signal in self.signals
            for moment in moments
        )
        return Samples((*self.settings, *chosen), outputs, constraints, fixed)

    def over_samples(self, covariance: ArrayLike | None, samples: Samples) -> ArrayLike | None:
        """A covariance of the signals at one time holds at each time."""
        if covariance is None or np.shape(covariance) != (len(self.signals),) * 2:
            return covariance
        moments = len(samples.outputs) // len(self.signals)
        return np.kron(checks.array(covariance, "The covariance"), np.eye(moments))


@dataclass(frozen=True, eq=False)
class DynamicSpec(ModelSpec):
    kernel: DynamicKernel
    course: Course

    def with_sigmas(self, sigmas: Mapping[str, float]) -> Self:
        """A signal's sigma holds for all its samples."""
        by_sample = {name: sigmas.get(_signal_of(name), 0.0) for name in names(self.outputs)}
        return super().with_sigmas({**by_sample, **sigmas})

    def data_layouts(self) -> list[DataLayout]:
        """A row for each run, or a row for each sample time."""
        course, (by_run,) = self.course, super().data_layouts()
        columns = [*course.settings, course.time]
        return [
            dataclasses.replace(by_run, groups=list(map(_signal_of, by_run.groups))),
            DataLayout(columns, course.signals, names(course.signals), self._row_for_each_time),
        ]

    def timeline(self) -> Timeline:
        course, kernel, horizon = self.course, self.kernel, self.course.time.upper
        profiles = [
            Profile(
                control,
                control_edges(control, horizon),
                [names(self.inputs).index(part.name) for part in expand(control, horizon)],
                control.shape == "constant",
            )
            for control in course.controls
        ]
        return Timeline(
            course.time,
            profiles,
            course.signals,
            lambda point: point[len(course.settings) :] if kernel.times is None else kernel.times,
            lambda points, times: kernel.trajectories(points, values_of(self.parameters), times),
        )

    def _row_for_each_time(self, points: Array, place: Callable[[int, str], str]) -> Arrangement:
        for row in np.flatnonzero(points[:, -1] < 0)[:1]:
            raise InputError(f"{place(int(row), 't')}: a sample time cannot be negative.")
        noise = Noise(self.course.signals, self._covariance_at_one_time())
        signals = np.arange(len(self.course.signals))
        times, time_of = np.unique(points[:, -1], return_inverse=True)
        runs = len(np.unique(points[:, :-1], axis=0)) if points.shape[1] > 1 else np.inf
        dense = runs * len(times) <= _MOST_SAMPLES_PER_READING * len(points)
        if len(times) <= _MOST_SHARED_TIMES and dense:  # One integration for each run.
            cells = signals * len(times) + time_of[:, None]
            return Arrangement(self._sampled_at(times.tolist()), points[:, :-1], cells, noise)
        single = self._sampled_at(SamplingTimes(1, 0, max(times[-1], self.course.time.upper)))
        cells = np.broadcast_to(signals, (len(points), len(signals)))
        return Arrangement(single, points, cells, noise)

    def _sampled_at(self, times: Sequence[float] | SamplingTimes) -> Self:
        """The same equations sampled at other times, without a covariance."""
        samples = self.course.sampled(times)
        return dataclasses.replace(
            self,
            inputs=samples.inputs,
            outputs=samples.outputs,
            noise=Noise(samples.outputs, None),
            kernel=dataclasses.replace(self.kernel, times=samples.times),
            constraints=samples.constraints,
        )

    def _covariance_at_one_time(self) -> Array | None:
        if (covariance := self.noise.covariance) is None:
            return None
        samples = len(self.outputs) // len(self.course.signals)
        block = covariance[::samples, ::samples]
        if not np.array_equal(covariance, np.kron(block, np.eye(samples))):
            raise InputError(
                "The model's noise differs or is correlated between sample times, so the data need "
                f"one row for each run, with the columns {listing(names(self.outputs), 4)}."
            )
        return block


def _signal_of(sample: str) -> str:
    return sample.rpartition("@")[0]
