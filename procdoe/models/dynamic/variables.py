"""The variables that only dynamic models have."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.checks import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InfeasibleError, InputError
from procdoe.core.variables import Input, ordered_bounds


@dataclass(frozen=True)
class State:
    """A differential state.

    `initial` is a number, the name of an input or a parameter, or a function `(x, p)`.
    """

    name: str
    initial: float | str | SymbolicFunction
    unit: str = ""

    def __post_init__(self) -> None:
        checks.label(self.name, "each state")
        if not isinstance(self.initial, str) and not callable(self.initial):
            checks.number(self.initial, f"The initial value of state {self.name!r}")


@dataclass(frozen=True)
class Dose:
    """Adds `amount` to a state at an instant. A sample at that very time is taken before it.

    `amount` and `time` are each a number, the name of an input or a parameter, or a function `(x, p)`.
    """

    state: str
    amount: float | str | SymbolicFunction
    time: float | str | SymbolicFunction

    def __post_init__(self) -> None:
        checks.label(self.state, "the state of each dose")
        for name, value in (("amount", self.amount), ("time", self.time)):
            if not isinstance(value, str) and not callable(value):
                checks.number(value, f"The {name} of a dose of {self.state!r}")
        if isinstance(self.time, numbers.Real) and float(self.time) < 0:
            raise InputError(f"A dose of {self.state!r} comes before the start. Time starts at 0.")


@dataclass(frozen=True)
class Control(Input):
    """An input that changes during an experiment.

    `pieces` is a number of equal pieces of the horizon, or a list of the times between them.
    A "constant" control holds one value on each piece, and a "linear" one runs straight between
    values at the ends of the pieces. Those values become the inputs `name_0`, `name_1`, …
    """

    _: KW_ONLY
    pieces: int | Sequence[float] = 1
    shape: str = "constant"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self.shape, "shape of a control", ("constant", "linear"))
        what = f"The pieces of control {self.name!r}"
        if np.ndim(self.pieces) == 0:
            checks.whole(self.pieces, what, most=1000)
        else:
            checks.assign(self, pieces=tuple(checks.array(self.pieces, what).ravel().tolist()))


def control_edges(control: Control, horizon: float) -> Array:
    """The times at which the pieces start and end."""
    if not isinstance(control.pieces, Sequence):
        return np.linspace(0, horizon, control.pieces + 1)
    edges = np.array([0, *control.pieces, horizon])
    if (np.diff(edges) <= 0).any():
        raise InputError(
            f"The times between the pieces of control {control.name!r} must rise, "
            f"and lie strictly between 0 and the horizon {horizon:g}."
        )
    return edges


def expand(item: Input, horizon: float) -> list[Input]:
    """The plain inputs that stand for a control."""
    if not isinstance(item, Control):
        return [item]
    count = len(control_edges(item, horizon)) - (item.shape == "constant")
    return [
        Input(
            f"{item.name}_{index}" if count > 1 else item.name,
            item.lower,
            item.upper,
            item.unit,
            resolution=item.resolution,
            levels=item.levels,
        )
        for index in range(count)
    ]


@dataclass(frozen=True)
class SamplingTimes:
    """`count` sampling times for the design to choose, at least `spacing` apart.

    They become the inputs `t_0`, `t_1`, … in rising order.
    """

    count: int
    lower: float
    upper: float
    _: KW_ONLY
    spacing: float = 0.0
    resolution: float | None = None

    def __post_init__(self) -> None:
        what = "the sampling times"
        count = checks.whole(self.count, f"The count of {what}", most=200)
        lower, upper = ordered_bounds(self.lower, self.upper, what, infinite=False)
        spacing = checks.number(self.spacing, f"The spacing of {what}")
        if lower < 0 or spacing < 0:
            raise InputError("Sampling times and their spacing cannot be negative.")
        if (count - 1) * spacing > (upper - lower) * (1 + 1e-12):
            raise InfeasibleError(
                f"{count} samples that are {spacing:g} apart do not fit between {lower:g} and "
                f"{upper:g}. Take fewer samples, or lower the spacing."
            )


def time_inputs(times: SamplingTimes, unit: str) -> tuple[list[Input], tuple[Constraint, ...]]:
    """An input for each sampling time, and the constraints that keep them in order and apart."""
    inputs = [
        Input(f"t_{index}", times.lower, times.upper, unit, resolution=times.resolution)
        for index in range(times.count)
    ]

    def gaps(x: Any) -> list[Any]:
        return [x[f"t_{index}"] - x[f"t_{index - 1}"] for index in range(1, times.count)]

    return inputs, (Constraint(gaps, lower=times.spacing),) if times.count > 1 else ()
