"""The variables that only models over time have, and the plain inputs that stand for them."""

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, SymbolicFunction
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.variables import Input, SamplingTimes


@dataclass(frozen=True)
class Dose:
    """An amount that is added to a state of a model over time, at an instant.

    A sample at that very time is taken before the dose.

    Parameters
    ----------
    state : str
        The name of the state. If it starts with an underscore, run sheets leave the dose out.
    amount : float, str or callable
        A number, the name of an input or a parameter, or a function `(x, p)`.
    time : float, str or callable
        When the dose is given, in any of the same three forms. It cannot depend on a Control that
        changes over time.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.DynamicModel(
    ...     lambda s, x, p: {"c": -p["k"] * s["c"]},
    ...     states=[doe.State("c", initial=0)],
    ...     inputs=[doe.Input("bolus", 0, 2)],
    ...     parameters=[doe.Parameter("k", 0.5)],
    ...     outputs=[doe.Output("c", sigma=0.01)],
    ...     times=[2, 4],
    ...     doses=[doe.Dose("c", amount="bolus", time=2)],
    ... )
    >>> model.simulate([[1.0]]).round(4)
    array([[0.    , 0.3679]])
    """

    state: str
    amount: float | str | SymbolicFunction
    time: float | str | SymbolicFunction

    def __post_init__(self) -> None:
        checks.require_label(self.state, "the state of each dose")
        check_value(self.amount, f"The amount of a dose of {self.state!r}")
        check_value(self.time, f"The time of a dose of {self.state!r}")
        if isinstance(self.time, numbers.Real) and float(self.time) < 0:
            raise InputError(f"A dose of {self.state!r} comes before the start. Time starts at 0.")


def check_value(value: object, what: str) -> None:
    """Require a name, a function or a number."""
    if not isinstance(value, str) and not callable(value):
        checks.require_number(value, what)


@dataclass(frozen=True)
class Control(Input):
    """An input that changes during an experiment, in steps or in ramps.

    The model replaces it by the inputs `name_0`, `name_1`, …, one for each of its values. A control
    with only one value keeps its name.

    Parameters
    ----------
    name : str
        The name under which the model's function gets the value at the current time.
    lower, upper : float
        The bounds of each value. They may be left out as for an `Input`.
    unit : str, optional
        The unit in which the model counts the control.
    resolution : float, optional
        Each value must be a multiple of this.
    levels : sequence of float or dict, optional
        The only values that are allowed, as for an `Input`.
    sigma : float, optional
        The standard deviation of each true value about the recorded one. Their errors are independent.
    pieces : int or sequence of float, default 1
        The number of equal pieces of the horizon, or the times between the pieces.
    shape : {"constant", "linear"}, default "constant"
        A "constant" control holds one value on each piece. A "linear" one runs straight between
        values at the ends of the pieces, so it has one value more.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.DynamicModel(
    ...     lambda s, x, p: {"c": x["feed"] - p["k"] * s["c"]},
    ...     states=[doe.State("c", initial=0)],
    ...     inputs=[doe.Control("feed", 0, 1, pieces=2)],
    ...     parameters=[doe.Parameter("k", 0.5)],
    ...     outputs=[doe.Output("c", sigma=0.01)],
    ...     times=[2, 4],
    ... )
    >>> [item.name for item in model.inputs]
    ['feed_0', 'feed_1']
    """

    _: KW_ONLY
    pieces: int | Sequence[float] = 1
    shape: str = "constant"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_choice(self.shape, "shape of a control", ("constant", "linear"))
        what = f"The pieces of control {self.name!r}"
        if np.ndim(self.pieces) == 0:
            checks.require_integer(self.pieces, what, most=1000)
        else:
            checks.assign(
                self, pieces=tuple(checks.require_array(self.pieces, what).ravel().tolist())
            )


def is_changing(item: object) -> bool:
    """Return whether an input is a control with more than one value."""
    return isinstance(item, Control) and (item.shape == "linear" or item.pieces not in (1, ()))


def compute_control_edges(control: Control, horizon: float) -> Array:
    """Return the times (pieces + 1,) at which the pieces start and end, from 0 to the horizon."""
    if not isinstance(control.pieces, Sequence):
        return np.linspace(0, horizon, control.pieces + 1)
    edges = np.array([0, *control.pieces, horizon])
    if (np.diff(edges) <= 0).any():
        raise InputError(
            f"The times between the pieces of control {control.name!r} must rise, "
            f"and lie strictly between 0 and the horizon {horizon:g}."
        )
    return edges


def expand_control(item: Input, horizon: float) -> list[Input]:
    """Return the plain inputs that stand for a control. Any other input stands for itself."""
    if not isinstance(item, Control):
        return [item]
    edges = len(compute_control_edges(item, horizon))
    count = edges - 1 if item.shape == "constant" else edges
    return [
        Input(
            f"{item.name}_{index}" if count > 1 else item.name,
            item.lower,
            item.upper,
            item.unit,
            resolution=item.resolution,
            levels=item.levels,
            sigma=item.sigma,
        )
        for index in range(count)
    ]


def expand_times(
    times: SamplingTimes, stem: str, unit: str
) -> tuple[list[Input], tuple[Constraint, ...]]:
    """Return the inputs `stem_0`, `stem_1`, …, and the constraints that keep them in order and apart."""
    names = [f"{stem}_{index}" for index in range(times.count)]
    inputs = [
        Input(name, times.lower, times.upper, unit, resolution=times.resolution) for name in names
    ]

    def gaps(x: Any) -> list[Any]:
        return [x[later] - x[earlier] for earlier, later in itertools.pairwise(names)]

    return inputs, (Constraint(gaps, lower=times.spacing),) if times.count > 1 else ()
