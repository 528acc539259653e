"""Simulating an FMU for model exchange, which leaves the integration to its importer.

This is the loop of the FMI standard: integrate until the next event, let the FMU update its discrete
states, and start again. SciPy's LSODA integrates, stiff or not. A state event is where an indicator
changes its sign, which bisection finds on the interpolant of the last step.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import LSODA

from procdoe.core.aliases import Array
from procdoe.models.blackbox.failures import CallError
from procdoe.models.fmu.instance import Instance
from procdoe.models.timed.course import Course

_LEAST_STEPS = 50  # Longer steps could pass over two events of one indicator.
_SMALL_STATE = 1e-3  # The tolerance is relative down to this share of a state's nominal value.
_SHORTEST_SPAN = 1e-14  # Relative to the time. LSODA refuses to take a step within rounding.


def integrate(
    instance: Instance, course: Course, outputs: Sequence[str], tolerance: float
) -> list[list[float]]:
    """Return the `outputs` at each of the course's times. The FMU has just been initialised."""
    run = _Run(instance, course, outputs, tolerance)
    run.settle_event()
    run.sample_until(run.time, lambda _: run.states)
    for stop in course.breaks[1:]:
        run.apply_changes()
        while run.time < stop:
            if run.advance(min(stop, run.next_event)) or run.time >= run.next_event:
                instance.fmu.enterEventMode()
                run.settle_event()
    return run.samples


class _Run:
    """The state of one simulation."""

    def __init__(
        self, instance: Instance, course: Course, outputs: Sequence[str], tolerance: float
    ) -> None:
        self._instance = instance
        self._fmu = instance.fmu
        self._course = course
        self._outputs = outputs
        self._tolerance = tolerance
        self._xml = instance.description.xml
        self._ramps = {name: c for name, c in course.controls.items() if c.shape == "linear"}
        self.time = course.start
        self.states = np.zeros(self._xml.numberOfContinuousStates)
        self.next_event = math.inf  # The next time event that the FMU has announced.
        self.samples: list[list[float]] = []

    def apply_changes(self) -> None:
        """Give the doses that are due, and set the controls for the piece that starts now."""
        for dose in self._course.doses:
            if dose.time == self.time:
                self.states[self._instance.description.states[dose.state]] += dose.amount
        self._move_to(self.time, self.states)
        self._fmu.enterEventMode()
        controls = self._course.controls.items()
        self._instance.write({name: control(self.time, after=True) for name, control in controls})
        self.settle_event()

    def settle_event(self) -> None:
        """Let the FMU update its discrete states until they stay, and leave the event mode."""
        fmu = self._fmu
        update = fmu.newDiscreteStates if self._instance.is_fmi2 else fmu.updateDiscreteStates
        is_pending = True
        while is_pending:
            is_pending, has_ended, _, _, is_announced, next_event = update()
            self._require_running(has_ended)
        self.next_event = max(next_event, self.time) if is_announced else math.inf
        fmu.enterContinuousTimeMode()
        self.states = _fetch(fmu.getContinuousStates, len(self.states))

    def advance(self, stop: float) -> bool:
        """Integrate until `stop` or an earlier event, and take the samples on the way.

        Returns whether an event has occurred.
        """
        if stop - self.time <= _SHORTEST_SPAN * abs(stop):
            return self._complete_step(stop, lambda _: self.states)
        nominals = _fetch(self._fmu.getNominalsOfContinuousStates, len(self.states))
        duration = self._course.times[-1] - self._course.start
        solver = LSODA(
            self._compute_rates,
            self.time,
            self.states if len(self.states) else [0.0],  # LSODA needs a state.
            stop,
            max_step=duration / _LEAST_STEPS,
            rtol=self._tolerance,
            atol=self._tolerance * _SMALL_STATE * (abs(nominals) if len(nominals) else 1),
        )
        signs = self._compute_signs(self.time, self.states)
        while solver.status == "running":
            message = solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                cause = message or "a state is NaN or infinite"
                raise CallError(f"the integration failed after the time {self.time:g}: {cause}")
            path = solver.dense_output()
            end = solver.t
            has_crossed = self._compute_signs(end, solver.y) != signs
            if has_crossed:
                end = self._find_crossing(end, path, signs)
            if self._complete_step(end, path) or has_crossed:
                return True
        return False

    def sample_until(self, end: float, path: Callable[[float], Array]) -> None:
        """Take the samples up to `end`. `path` gives the states at any time of the last step."""
        times = self._course.times
        while len(self.samples) < len(times) and (time := times[len(self.samples)]) <= end:
            self._move_to(time, path(time))
            self.samples.append(self._instance.read(self._outputs))

    def _complete_step(self, end: float, path: Callable[[float], Array]) -> bool:
        """Take the samples of a step, and move to its `end`. Returns whether the FMU wants an event."""
        self.sample_until(end, path)
        self.time = end
        self.states = path(end)[: len(self.states)]
        self._move_to(end, self.states)
        if not self._xml.modelExchange.needsCompletedIntegratorStep:
            return False
        wants_event, has_ended = self._fmu.completedIntegratorStep()
        self._require_running(has_ended)
        return wants_event

    def _find_crossing(self, end: float, path: Callable[[float], Array], signs: bytes) -> float:
        """Return the first time after an indicator has left its `signs`, to the last bit."""
        start = self.time
        while start < (middle := (start + end) / 2) < end:
            if self._compute_signs(middle, path(middle)) == signs:
                start = middle
            else:
                end = middle
        return end

    def _move_to(self, time: float, states: Array) -> None:
        self._fmu.setTime(time)
        self._instance.write({name: ramp(time) for name, ramp in self._ramps.items()})
        if count := len(self.states):
            buffer = (ctypes.c_double * count).from_buffer_copy(states.tobytes())
            self._fmu.setContinuousStates(buffer, count)

    def _compute_rates(self, time: float, states: Array) -> Array:
        if not len(self.states):
            return np.zeros(1)
        self._move_to(time, states)
        fmu = self._fmu
        getter = fmu.getDerivatives if self._instance.is_fmi2 else fmu.getContinuousStateDerivatives
        return _fetch(getter, len(states))

    def _compute_signs(self, time: float, states: Array) -> bytes:
        """Return which event indicators are above 0."""
        if not (count := self._xml.numberOfEventIndicators):
            return b""
        self._move_to(time, states)
        return (_fetch(self._fmu.getEventIndicators, count) > 0).tobytes()

    def _require_running(self, has_ended: bool) -> None:
        if has_ended and len(self.samples) < len(self._course.times):
            raise CallError(f"the FMU ended the simulation at the time {self.time:g}")


def _fetch(getter: Callable[[Any, int], object], count: int) -> Array:
    """Return the vector of `count` numbers that one of the FMU's functions fills in."""
    buffer = (ctypes.c_double * count)()
    if count:
        getter(buffer, count)
    return np.frombuffer(memoryview(buffer))
