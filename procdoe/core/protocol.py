"""What a laboratory does in each experiment of a design, step by step."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from procdoe.core.aliases import Array
from procdoe.core.variables import Input, Output, get_names


@dataclass(frozen=True)
class Event:
    """One step of an experiment."""

    time: float
    action: str  # "sample", or words that start with "set", "ramp" or "dose".
    # The plain inputs, and the controls that get a new value now, by name.
    settings: Mapping[str, float]
    outputs: tuple[str, ...] = ()  # The signals to read in a sample. Empty if those are all.


@dataclass(frozen=True)
class Protocol:
    time: Input | None
    inputs: tuple[Input, ...]  # A control is one input here, and sampling times are none.
    outputs: tuple[Output, ...]  # The signals that samples measure.
    events: tuple[tuple[Event, ...], ...]  # For each experiment of a design, in order.


def build_static_protocol(
    inputs: Sequence[Input], outputs: Sequence[Output], points: Array, is_read: Array
) -> Protocol:
    """Return the one step of each experiment at `points`. `is_read` (n, outputs) marks its readings."""
    events = []
    for point, mask in zip(points.tolist(), is_read, strict=True):
        names = () if mask.all() else tuple(get_names(itertools.compress(outputs, mask)))
        events.append((Event(0, "", dict(zip(get_names(inputs), point, strict=True)), names),))
    return Protocol(None, tuple(inputs), tuple(outputs), tuple(events))
