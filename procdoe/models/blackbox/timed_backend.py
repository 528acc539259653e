"""The backend of a black box that runs over time."""

import copy
from typing import Self

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, ModelError
from procdoe.core.variables import get_names
from procdoe.models.backend import Response
from procdoe.models.blackbox.backend import BlackBox, BlackBoxBackend
from procdoe.models.blackbox.failures import CallError
from procdoe.models.model import Model
from procdoe.models.timed.course import Course, round_time
from procdoe.models.timed.spec import Samples, TimedBackend, Timetable


class TimedBlackBoxBackend(BlackBoxBackend, TimedBackend):
    """Gives `box` the course of each experiment, and takes the samples from the signals it returns."""

    def __init__(
        self, box: BlackBox, model: Model, noise: float, timetable: Timetable, samples: Samples
    ) -> None:
        super().__init__(box, model, noise)
        _refuse_steady_state(samples.times)
        self._outputs = get_names(timetable.signals)
        self._timetable = timetable
        self._setting_count = len(timetable.settings)
        self.times = samples.times
        self.is_read = samples.is_read

    def resample(self, times: Array, is_read: Array) -> Self:
        _refuse_steady_state(times)
        first_samples = np.searchsorted(self.is_read.nonzero()[0], is_read.nonzero()[0])
        backend = copy.copy(self)
        vars(backend).update(times=times, is_read=is_read, _sigmas=self._sigmas[first_samples])
        return backend

    def trajectories(self, points: Array, theta: Array, times: Array) -> dict[str, Array]:
        is_read = np.ones((len(self._outputs), len(times)), dtype=bool)
        response = self.resample(times, is_read).simulate(points[:, : self._setting_count], theta)
        if response.failures:
            raise ModelError(f"The model failed: {next(iter(response.failures.values()))}")
        curves = np.split(response.outputs, len(self._outputs), axis=1)
        return dict(zip(self._outputs, curves, strict=True))

    def fingerprint(self) -> str:
        timetable = self._timetable
        controls = timetable.split_point(np.zeros(self._setting_count))[1]
        doses = timetable.dosed and (get_names(timetable.dosed), timetable.doses.serialize())
        samples = (self._outputs, self.times.tolist(), self.is_read.tolist())
        return super().fingerprint() + repr((controls, doses, samples))

    def _call(
        self, point: Array, theta: Array, wants_jacobian: bool, response: Response
    ) -> tuple[Array, Array | None]:
        wanted = list(map(round_time, [*point[self._setting_count :], *self.times]))
        times, places = np.unique(wanted, return_inverse=True)
        if times[0] < 0:
            raise CallError("a sampling time is negative")
        x, controls = self._timetable.split_point(point)
        doses = self._timetable.compute_doses(point, theta)
        if not np.isfinite([(dose.time, dose.amount) for dose in doses]).all():
            raise CallError("the time or the amount of a dose is NaN or infinite")
        doses = sorted((dose for dose in doses if dose.time < times[-1]), key=lambda d: d.time)
        course = Course(times.tolist(), controls, doses)
        values, jacobian = self._ask_box(x, theta, wants_jacobian, course, response)
        signals, samples = self.is_read.nonzero()
        columns = places[samples]
        return values[signals, columns], None if jacobian is None else jacobian[signals, :, columns]


def _refuse_steady_state(times: Array) -> None:
    if np.isinf(times).any():
        raise InputError("A simulator cannot be read at steady state. Give a late time instead.")
