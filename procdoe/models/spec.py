"""A model as the layers above see it. Users hold a `Model`, whose workings are private."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.core.constraints import Constraint
from procdoe.core.variables import Input, Output, Parameter, names
from procdoe.models.kernel import Kernel
from procdoe.models.noise import Noise


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Cell (row, k) of a table of results is output `cells[row, k]` of `model` at `points[row]`."""

    model: "ModelSpec"
    points: Array
    cells: Array
    noise: Noise  # Of one row's readings.


@dataclass(frozen=True, eq=False)
class DataLayout:
    """One way in which a table of results maps onto a model."""

    inputs: Sequence[Input]  # The columns that it needs,
    outputs: Sequence[Output]  # and those that it may fill.
    groups: Sequence[str]  # Outputs of one group share an unknown sigma.
    # From the rows' inputs, and a function that says where a row's cell is, for messages.
    arrange: Callable[[Array, Callable[[int, str], str]], Arrangement]


@dataclass(frozen=True, eq=False)
class Profile:
    """An input that changes over time."""

    control: Input
    edges: Array
    columns: Sequence[int]  # Of a point, with the value on each piece or at each edge.
    stepped: bool


@dataclass(frozen=True, eq=False)
class Timeline:
    """What can be drawn of an experiment over time."""

    time: Input
    profiles: Sequence[Profile]
    signals: Sequence[Output]
    sample_times: Callable[[Array], Array]  # Of one point.
    curves: Callable[[Array, Array], Mapping[str, Array]]  # (points, times) arrays by name.


@dataclass(frozen=True, eq=False)
class ModelSpec:
    inputs: tuple[Input, ...]
    parameters: tuple[Parameter, ...]
    outputs: tuple[Output, ...]
    noise: Noise
    kernel: Kernel
    # On the inputs, and part of the model, such as the order of sampling times.
    constraints: tuple[Constraint, ...]

    def with_values(self, values: Mapping[str, float]) -> Self:
        return dataclasses.replace(self, parameters=revalued(self.parameters, values))

    def with_sigmas(self, sigmas: Mapping[str, float]) -> Self:
        outputs = tuple(
            dataclasses.replace(item, sigma=sigmas.get(item.name) or item.sigma)
            for item in self.outputs
        )
        return dataclasses.replace(
            self, outputs=outputs, noise=Noise(outputs, self.noise.covariance)
        )

    def watching(self, limited: Sequence[str]) -> Self:
        """Ready for limits on these outputs and states."""
        states = [name for name in dict.fromkeys(limited) if name not in names(self.outputs)]
        return dataclasses.replace(self, kernel=self.kernel.watching(states))

    def data_layouts(self) -> list[DataLayout]:
        """The first has one row for each run."""
        return [DataLayout(self.inputs, self.outputs, names(self.outputs), self._row_for_each_run)]

    def timeline(self) -> Timeline | None:
        return None

    def _row_for_each_run(self, points: Array, _: Callable[[int, str], str]) -> Arrangement:
        cells = np.broadcast_to(np.arange(len(self.outputs)), (len(points), len(self.outputs)))
        return Arrangement(self, points, cells, self.noise)


def revalued(parameters: Sequence[Parameter], values: Mapping[str, float]) -> tuple[Parameter, ...]:
    for name in values:
        checks.choice(name, "parameter", names(parameters))
    return tuple(
        dataclasses.replace(item, value=values.get(item.name, item.value)) for item in parameters
    )
