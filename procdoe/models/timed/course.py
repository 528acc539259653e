"""The course of one experiment, as a simulator gets it: its samples, controls and doses."""

import bisect
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Profile:
    """The values of a control over time. Calling it with a time gives the value then.

    A "constant" one has a value for each piece between two `times`, and a "linear" one has a value
    at each of the `times`. Past the end, it keeps its last value.
    """

    shape: str
    times: list[float]
    values: list[float]

    def __call__(self, time: float, after: bool = False) -> float:
        """Return the value at `time`. At a step that is the old value, or with `after` the new one."""
        if self.shape == "linear":
            return float(np.interp(time, self.times, self.values))
        find_piece = bisect.bisect_right if after else bisect.bisect_left
        return self.values[find_piece(self.times[1:-1], time)]


@dataclass(frozen=True)
class Addition:
    """A dose in numbers. A sample at the same time comes before it."""

    state: str
    time: float
    amount: float


@dataclass(frozen=True)
class Course:
    """What happens in one experiment, from its start to its last sample."""

    times: list[float]  # Of the samples. They rise strictly.
    controls: dict[str, Profile]
    doses: list[Addition]  # In the order of their times.
    start: float = 0.0

    @property
    def breaks(self) -> list[float]:
        """The start, the last sample, and the times between at which a control turns or a dose comes."""
        edges = [time for profile in self.controls.values() for time in profile.times]
        moments = {self.start, self.times[-1], *edges, *(dose.time for dose in self.doses)}
        return sorted(time for time in moments if time <= self.times[-1])


def round_time(time: float) -> float:
    """Round a time so that those which differ only by rounding, like 3 × 0.1 and 0.3, are equal."""
    return float(f"{time:.12g}")
