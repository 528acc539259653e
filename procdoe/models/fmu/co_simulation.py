"""Simulating an FMU for co-simulation, which integrates by itself from one time to the next.

Inputs stay constant over such a communication step. A ramp gets its value at the middle of the
step, so that its error is of second order.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.models.blackbox.failures import CallError
from procdoe.models.fmu.description import Description
from procdoe.models.fmu.instance import Instance
from procdoe.models.timed.course import Course

_STEPS = 500  # Over the horizon, unless the FMU asks for others. It is Modelica's default.
_ROUNDING = 1e-6  # As a share of a step.


@dataclass(frozen=True)
class Stepping:
    """The communication steps of an FMU, in its own unit of time."""

    longest: float
    quantum: float | None  # If there is one, the FMU can only stop at its multiples.
    is_variable: bool  # Whether the steps may differ from each other.

    def can_stop_after(self, duration: float) -> bool:
        return not self.quantum or abs(math.remainder(duration / self.quantum, 1)) < _ROUNDING

    def list_times(self, course: Course) -> Array:
        """Return the communication points, which cover the course."""
        start = course.start
        stops = np.union1d(course.breaks, course.times) - start
        if self.quantum:
            counts = stops / self.quantum
            around = np.union1d(np.floor(counts + _ROUNDING), np.ceil(counts - _ROUNDING))
            stride = max(self.longest // self.quantum, 1) if self.is_variable else 1
            return start + self.quantum * np.union1d(around, np.arange(0, around[-1], stride))
        parts: list[Any] = [stops[:1]]
        has_ramps = any(control.shape == "linear" for control in course.controls.values())
        for first, last in itertools.pairwise(stops):
            count = max(math.ceil((last - first) / self.longest - _ROUNDING), 1)
            parts.append(np.linspace(first, last, count + 1))
            if has_ramps:  # After a short last step, a sample sees the ramp's present value.
                parts.append([last - (last - first) / count * _ROUNDING**0.5])
        return np.unique(start + np.concatenate(parts))


def choose_stepping(description: Description, horizon: float, step: float | None) -> Stepping:
    """Return the steps that the user's `step` asks for, or else those that suit the FMU."""
    if step:
        return Stepping(step, step, is_variable=False)
    abilities = description.xml.coSimulation
    quantum = float(abilities.fixedInternalStepSize or 0) or None
    if abilities.canHandleVariableCommunicationStepSize:
        longest = min(horizon / _STEPS, math.inf if quantum else description.step or math.inf)
        return Stepping(longest, quantum, is_variable=True)
    step = quantum or description.step or horizon / _STEPS
    return Stepping(step, step, is_variable=False)


def step_through(
    instance: Instance, course: Course, outputs: Sequence[str], stepping: Stepping
) -> list[list[float]]:
    """Return the `outputs` at each of the course's times. The FMU has just been initialised.

    Between two communication points, a continuous output is interpolated, and any other is held.
    """
    times = stepping.list_times(course)
    slack = _ROUNDING * (stepping.quantum or 0)
    befores = np.searchsorted(times, np.add(course.times, slack), side="right") - 1
    afters = np.searchsorted(times, np.subtract(course.times, slack)).clip(0, len(times) - 1)
    needed = {*befores.tolist(), *afters.tolist()}
    readings = {0: instance.read(outputs)}
    held = {name: control.values[0] for name, control in course.controls.items()}
    for index, (start, end) in enumerate(itertools.pairwise(times.tolist()), 1):
        values = {name: control((start + end) / 2) for name, control in course.controls.items()}
        instance.write({name: value for name, value in values.items() if value != held[name]})
        held = values
        flags = instance.fmu.doStep(start, end - start)  # FMI 2 raises an error instead.
        if flags and flags[1] and (index + 1 < len(times) or flags[3] < end):
            raise CallError(f"the FMU ended the simulation at the time {flags[3]:g}")
        if index in needed:
            readings[index] = instance.read(outputs)
    declared = instance.description.declared
    is_continuous = [declared[name].variability == "continuous" for name in outputs]
    samples = []
    for time, before, after in zip(course.times, befores, afters, strict=True):
        share = np.interp(time, times[[before, after]], [0, 1])
        change = np.subtract(readings[after], readings[before])
        samples.append((readings[before] + share * np.where(is_continuous, change, 0)).tolist())
    return samples
