"""A dynamic model as the layers above see it.

They know only inputs and outputs. So each value of a control becomes an input, and each sample of a
measured signal becomes an output `signal@time`. The outputs are ordered by signal, and within a
signal by time. This module does that translation, maps tables of data onto it, and says what can be
drawn over time.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError, join_names
from procdoe.core.space import group_rows
from procdoe.core.variables import Input, Output, get_names, get_values
from procdoe.models.dynamic.backend import DynamicBackend
from procdoe.models.dynamic.protocol import list_steps
from procdoe.models.dynamic.variables import (
    Control,
    SamplingTimes,
    State,
    compute_control_edges,
    expand_control,
    expand_times,
)
from procdoe.models.spec import Arrangement, Clock, ControlProfile, DataLayout, ModelSpec, Timeline
from procdoe.noise.estimate import NoiseEstimate

# The runs of a table are padded to equally many samples, but to at most this many for each reading.
_MOST_SAMPLES_PER_READING = 4
_SAME_TIME = 2e-7  # Relative. It covers times that were stored in single precision.


@dataclass(frozen=True)
class Samples:
    """The variables of a dynamic model for one choice of sampling times."""

    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    constraints: tuple[Constraint, ...] = ()
    times: Array | None = None  # None if the times are the last inputs.


@dataclass(frozen=True)
class Timetable:
    """The inputs, the measured signals and the duration of an experiment, without its sampling times."""

    declared: tuple[Input, ...]  # The inputs as the user gave them, with Controls.
    signals: tuple[Output, ...]
    time: Input  # It runs from 0 to the horizon.
    dosed: tuple[State, ...] = ()  # The state that each dose goes to.

    @property
    def settings(self) -> list[Input]:
        """The inputs other than sampling times, with each control replaced by its values."""
        return [part for item in self.declared for part in expand_control(item, self.time.upper)]

    def sample_at(self, times: Sequence[float] | SamplingTimes) -> Samples:
        """Return the variables for fixed sampling times, or for those that the design chooses."""
        if isinstance(times, SamplingTimes):
            return self.sample_at_inputs(*expand_times(times, self.time.unit))
        outputs = self._name_outputs([f"{time:.12g}" for time in times])
        return Samples(tuple(self.settings), outputs, times=np.array(times, dtype=float))

    def sample_at_inputs(
        self, times: Sequence[Input], constraints: tuple[Constraint, ...] = ()
    ) -> Samples:
        """Return the variables for sampling times that follow the settings in each point."""
        return Samples((*self.settings, *times), self._name_outputs(get_names(times)), constraints)

    def _name_outputs(self, labels: Sequence[str]) -> tuple[Output, ...]:
        return tuple(
            dataclasses.replace(signal, name=f"{signal.name}@{label}")
            for signal in self.signals
            for label in labels
        )


@dataclass(frozen=True, eq=False)
class DynamicSpec(ModelSpec):
    """The specification of a dynamic model, which knows the signal and the time of each output."""

    whole: DynamicBackend
    timetable: Timetable

    @property
    def signals(self) -> list[str]:
        return [item.name.rpartition("@")[0] for item in self.outputs]

    @property
    def control_columns(self) -> list[slice]:
        return [slice(item.columns[0], item.columns[-1] + 1) for item in self.clock.controls]

    @property
    def time_columns(self) -> list[slice]:
        first = len(self.timetable.settings)
        return [slice(first, len(self.inputs))] if self.whole.times is None else []

    @functools.cached_property
    def clock(self) -> Clock:
        timetable = self.timetable
        fixed = self.whole.times
        chosen = get_names(self.inputs[len(timetable.settings) :])
        samples = itertools.product(
            get_names(timetable.signals), chosen if fixed is None else fixed.tolist()
        )
        by_output = dict(zip(get_names(self.outputs), samples, strict=True))
        horizon = timetable.time.upper
        controls = [
            ControlProfile(
                control,
                compute_control_edges(control, horizon),
                [
                    get_names(self.inputs).index(part.name)
                    for part in expand_control(control, horizon)
                ],
                control.shape == "constant",
            )
            for control in timetable.declared
            if isinstance(control, Control)
        ]
        is_correlated = self.covariance is not None and self._extract_signal_covariance() is None
        steps = functools.partial(list_steps, self)
        return Clock(timetable.time, timetable.signals, by_output, controls, is_correlated, steps)

    def with_noise(self, estimate: NoiseEstimate) -> Self:
        """Return a copy with this noise, which a signal has at any other sampling times too."""
        signals = self.timetable.signals
        if self.covariance is None:
            signals = tuple(estimate.apply_to_output(item, item.name) for item in signals)
        inputs = tuple(map(estimate.apply_to_input, self.timetable.declared))
        timetable = dataclasses.replace(self.timetable, declared=inputs, signals=signals)
        return dataclasses.replace(super().with_noise(estimate), timetable=timetable)

    def data_layouts(self) -> list[DataLayout]:
        """Return two layouts: one with a row for each run, and one with a row for each time."""
        time = self.timetable.time
        signals = self.timetable.signals
        settings = self.timetable.settings
        (by_run,) = super().data_layouts()
        return [
            dataclasses.replace(by_run, signals=self.signals, clock=self.clock),
            DataLayout(
                [*settings, time],
                signals,
                get_names(signals),
                self._arrange_by_time,
                is_by_time=True,
            ),
        ]

    def timeline(self) -> Timeline:
        """Return the controls, the sampling times and the curves of the signals, for drawing."""
        timetable = self.timetable
        backend = self.whole
        return Timeline(
            timetable.time,
            self.clock.controls,
            timetable.signals,
            lambda point: (
                point[len(timetable.settings) :] if backend.times is None else backend.times
            ),
            lambda points, times: self.backend.trajectories(
                points, get_values(self.parameters), times
            ),
        )

    def _arrange_by_time(self, points: Array, place: Callable[[int, str], str]) -> Arrangement:
        """Map a table with a row for each time onto a model that is sampled at the table's times.

        A row of `points` holds the settings and then the time. Rows with equal settings belong to
        one run, which is integrated once. `place(row, column)` names a cell for messages.
        """
        if len(negative := np.flatnonzero(points[:, -1] < 0)):
            raise InputError(f"{place(int(negative[0]), 't')}: a sample time cannot be negative.")
        timetable = self.timetable
        if self.clock.is_correlated:
            raise InputError(
                "The model's noise differs or is correlated between sample times, so the data need "
                f"one row for each run, with the columns {join_names(get_names(self.outputs), 4)}."
            )
        covariance = self._extract_signal_covariance()
        signals = np.arange(len(timetable.signals))
        settings = points[:, :-1]
        times, time_of_row = _find_distinct_times(points[:, -1])
        runs, run_of_row = group_rows(settings)
        # A sample is a distinct pair of a run and a time. They are sorted by run, and then by time.
        samples, sample_of_row = np.unique(
            run_of_row * len(times) + time_of_row, return_inverse=True
        )
        most_per_run = _MOST_SAMPLES_PER_READING * len(samples) // len(runs)
        if settings.size and len(times) <= most_per_run:  # All runs share one list of times.
            model = self._resample(timetable.sample_at(times.tolist()))
            cells = signals * len(times) + time_of_row[:, None]
            return Arrangement(model, runs, cells, covariance, run_of_row)

        # Each run becomes a point with `width` times of its own as inputs, the last one repeated to
        # fill the list. Only a run with far more samples than the others becomes several points.
        run_of_sample, time_of_sample = np.divmod(samples, len(times))
        rank_in_run = np.arange(len(samples)) - np.searchsorted(run_of_sample, run_of_sample)
        width = min(rank_in_run.max() + 1, most_per_run)
        column = rank_in_run % width
        point_of_sample = np.cumsum(column == 0) - 1
        own_times = np.zeros((point_of_sample[-1] + 1, width))
        own_times[point_of_sample, column] = times[time_of_sample]
        point_of_row = point_of_sample[sample_of_row]
        first_rows = np.unique(point_of_row, return_index=True)[1]
        time_inputs = [dataclasses.replace(timetable.time, name=f"t_{k}") for k in range(width)]
        return Arrangement(
            self._resample(timetable.sample_at_inputs(time_inputs)),
            np.hstack([settings[first_rows], np.maximum.accumulate(own_times, axis=1)]),
            signals * width + column[sample_of_row, None],
            covariance,
            point_of_row,
        )

    def _resample(self, samples: Samples) -> Self:
        """Return the same equations sampled at other times, without a covariance."""
        return dataclasses.replace(
            self,
            inputs=samples.inputs,
            outputs=samples.outputs,
            covariance=None,
            whole=dataclasses.replace(self.whole, times=samples.times),
            constraints=samples.constraints,
        )

    def _extract_signal_covariance(self) -> Array | None:
        """Return the covariance of the signals at one time, or None if that is not the whole noise."""
        if (covariance := self.covariance) is None:
            return None
        samples = len(self.outputs) // len(self.timetable.signals)
        block = covariance[::samples, ::samples]
        return block if np.array_equal(covariance, np.kron(block, np.eye(samples))) else None


def _find_distinct_times(times: Array) -> tuple[Array, Array]:
    """Return the distinct times in rising order, and the position of each given time among them.

    Times that differ only by rounding count as one.
    """
    distinct, index = np.unique(times, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > _SAME_TIME * distinct[1:])
    # 3 × 0.1 must not fall on the far side of a dose at 0.3.
    rounded = np.array([float(f"{time:.12g}") for time in distinct[is_new]])
    return rounded, (np.cumsum(is_new) - 1)[index]
