"""A model over time as the layers above see it.

They know only inputs and outputs. So each value of a control becomes an input, and each sample of a
measured signal becomes an output `signal@time`. The outputs are ordered by signal, and within a
signal by time. This module does that translation, maps tables of data onto it, and says what can be
drawn over time.
"""

import dataclasses
import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError, join_names
from procdoe.core.space import group_rows
from procdoe.core.variables import (
    Input,
    Output,
    SamplingTimes,
    Times,
    Variable,
    get_names,
    get_values,
)
from procdoe.models.backend import Backend
from procdoe.models.spec import Arrangement, Clock, ControlProfile, DataLayout, ModelSpec, Timeline
from procdoe.models.timed.course import Addition, Profile, round_time
from procdoe.models.timed.protocol import list_steps
from procdoe.models.timed.variables import (
    Control,
    compute_control_edges,
    expand_control,
    expand_times,
)
from procdoe.noise.estimate import NoiseEstimate

# The runs of a table are padded to equally many samples, but to at most this many for each reading.
_MOST_SAMPLES_PER_READING = 4
_SAME_TIME = 2e-7  # Relative. It covers times that were stored in single precision.


class TimedBackend(Backend):
    """A backend whose outputs are samples of signals, ordered by signal and then by time.

    The samples are at the chosen times, which are the last columns of the points, and then at the
    fixed `times`.
    """

    times: Array
    is_read: Array  # A mask (signals, samples) of the readings that are outputs.

    @abstractmethod
    def resample(self, times: Array, is_read: Array) -> Self:
        """Return a copy with other samples."""


@dataclass(frozen=True)
class Samples:
    """The variables of a model over time, for one choice of sampling times.

    The samples are at the chosen times, which are the last inputs, and then at the fixed `times`.
    """

    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    constraints: tuple[Constraint, ...]
    times: Array
    is_read: Array  # A mask (signals, samples) of the readings that are outputs.


@dataclass(frozen=True, eq=False)
class Timetable:
    """The inputs, the measured signals and the duration of an experiment, without its sampling times."""

    declared: tuple[Input, ...]  # The inputs as the user gave them, with Controls.
    signals: tuple[Output, ...]
    time: Input  # It runs from 0 to the horizon.
    dosed: tuple[Variable, ...] = ()  # The state that each dose goes to.
    doses: ca.Function = None  # Their amounts and times; see `trace_doses`.

    @property
    def settings(self) -> list[Input]:
        """The inputs other than sampling times, with each control replaced by its values."""
        return [part for item in self.declared for part in expand_control(item, self.time.upper)]

    def split_point(self, point: Array) -> tuple[dict[str, float], dict[str, Profile]]:
        """Return the values of the plain inputs at a point, and the profiles of the controls."""
        values = iter(point.tolist())
        plain = {}
        controls = {}
        for item in self.declared:
            if isinstance(item, Control):
                edges = list(map(round_time, compute_control_edges(item, self.time.upper)))
                count = len(edges) - (item.shape == "constant")
                own = list(itertools.islice(values, count))
                controls[item.name] = Profile(item.shape, edges, own)
            else:
                plain[item.name] = next(values)
        return plain, controls

    def compute_doses(self, point: Array, theta: Array) -> list[Addition]:
        """Return the doses at a point, in the order of `dosed`. `theta` holds all parameters."""
        if not self.dosed:
            return []
        plain, controls = self.split_point(point)

        def evaluate(time: float) -> Sequence[ca.DM]:
            """Return the amounts and the times, with the controls' values just after `time`."""
            inputs = plain | {name: item(time, after=True) for name, item in controls.items()}
            return self.doses([inputs[item.name] for item in self.declared], theta)

        times = [max(round_time(time), 0.0) for time in evaluate(0)[1].elements()]
        return [
            Addition(state.name, time, float(evaluate(time)[0][index]))
            for index, (state, time) in enumerate(zip(self.dosed, times, strict=True))
        ]

    def sample_at(self, series: Sequence[Times]) -> Samples:
        """Return the variables for these sampling times, of which each signal has one series.

        Signals with equal `SamplingTimes` share their inputs.
        """
        inputs: list[Input] = []
        constraints: list[Constraint] = []
        names: dict[SamplingTimes, list[str]] = {}
        for signal, times in zip(self.signals, series, strict=True):
            if isinstance(times, SamplingTimes) and times not in names:
                stem = f"t_{signal.name}" if names else "t"
                chosen, spacing = expand_times(times, stem, self.time.unit)
                names[times] = get_names(chosen)
                inputs += chosen
                constraints += spacing
        moments = [names[times] if isinstance(times, SamplingTimes) else times for times in series]
        return self.sample_at_moments(moments, inputs, constraints)

    def sample_at_moments(
        self,
        moments: Sequence[Sequence[float | str]],
        chosen: Sequence[Input] = (),
        constraints: Sequence[Constraint] = (),
    ) -> Samples:
        """Return the variables for each signal's `moments`: times, or names of `chosen` inputs."""
        names = get_names(chosen)
        fixed = sorted(set().union(*moments).difference(names))
        samples = [*names, *fixed]
        labels = [*names, *(f"{time:.12g}" for time in fixed)]
        is_read = np.array([[item in own for item in samples] for own in map(set, moments)])
        outputs = tuple(
            dataclasses.replace(signal, name=f"{signal.name}@{label}")
            for signal, own in zip(self.signals, is_read, strict=True)
            for label in itertools.compress(labels, own)
        )
        inputs = (*self.settings, *chosen)
        return Samples(inputs, outputs, tuple(constraints), np.array(fixed, dtype=float), is_read)


@dataclass(frozen=True, eq=False)
class TimedSpec(ModelSpec):
    """The specification of a model over time, which knows the signal and the time of each output."""

    whole: TimedBackend
    timetable: Timetable

    @property
    def signals(self) -> list[str]:
        return [item.name.rpartition("@")[0] for item in self.outputs]

    @property
    def control_columns(self) -> list[slice]:
        return [slice(item.columns[0], item.columns[-1] + 1) for item in self.clock.controls]

    @property
    def time_columns(self) -> list[slice]:
        columns = range(len(self.timetable.settings), len(self.inputs))
        starts = [column for column in columns if self.inputs[column].name.endswith("_0")]
        return list(itertools.starmap(slice, itertools.pairwise([*starts, columns.stop])))

    @functools.cached_property
    def clock(self) -> Clock:
        timetable = self.timetable
        chosen = get_names(self.inputs[len(timetable.settings) :])
        pairs = itertools.product(get_names(timetable.signals), chosen + self.whole.times.tolist())
        samples = itertools.compress(pairs, self.whole.is_read.flat)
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
                time_names=[time.name],
            ),
        ]

    def timeline(self) -> Timeline:
        """Return the controls, the sampling times and the curves of the signals, for drawing.

        A black box has no curves, since they would take calls outside the budget.
        """
        timetable = self.timetable

        def compute_curves(points: Array, times: Array) -> dict[str, Array]:
            return self.backend.trajectories(points, get_values(self.parameters), times)

        return Timeline(
            timetable.time,
            self.clock.controls,
            timetable.signals,
            lambda point: np.split(
                self.clock.compute_times(self.inputs, point[None])[0],
                self.whole.is_read.sum(axis=1).cumsum()[:-1],
            ),
            None if self.whole.is_black_box else compute_curves,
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
            model = self._resample(timetable.sample_at_moments([times.tolist()] * len(signals)))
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
        moments = [get_names(time_inputs)] * len(signals)
        return Arrangement(
            self._resample(timetable.sample_at_moments(moments, time_inputs)),
            np.hstack([settings[first_rows], np.maximum.accumulate(own_times, axis=1)]),
            signals * width + column[sample_of_row, None],
            covariance,
            point_of_row,
        )

    def _resample(self, samples: Samples) -> Self:
        """Return the same model sampled at other times, without a covariance."""
        return dataclasses.replace(
            self,
            inputs=samples.inputs,
            outputs=samples.outputs,
            covariance=None,
            whole=self.whole.resample(samples.times, samples.is_read),
            constraints=samples.constraints,
        )

    def _extract_signal_covariance(self) -> Array | None:
        """Return the covariance of the signals at one time, or None if that is not the whole noise."""
        if (covariance := self.covariance) is None:
            return None
        is_read = self.whole.is_read
        firsts = np.searchsorted(is_read.nonzero()[0], range(len(is_read)))
        block = covariance[np.ix_(firsts, firsts)]
        return block if np.array_equal(covariance, repeat_covariance(block, is_read)) else None


def repeat_covariance(block: Array, is_read: Array) -> Array:
    """Return the covariance of all readings, if the signals have the covariance `block` at each time.

    `is_read` is the mask (signals, samples) of the readings.
    """
    signals, samples = is_read.nonzero()
    return block[np.ix_(signals, signals)] * (samples[:, None] == samples)


def _find_distinct_times(times: Array) -> tuple[Array, Array]:
    """Return the distinct times in rising order, and the position of each given time among them.

    Times that differ only by rounding count as one.
    """
    distinct, index = np.unique(times, return_inverse=True)
    is_new = np.append(True, distinct[:-1] < (1 - _SAME_TIME) * distinct[1:])
    # 3 × 0.1 must not fall on the far side of a dose at 0.3.
    rounded = np.array([round_time(time) for time in distinct[is_new]])
    return rounded, (np.cumsum(is_new) - 1)[index]
