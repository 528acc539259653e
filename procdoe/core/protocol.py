"""What a laboratory does in each experiment of a dynamic model, step by step."""

from collections.abc import Mapping
from dataclasses import dataclass

from procdoe.core.variables import Input, Output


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
