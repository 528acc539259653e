"""One rig's model, and the place of its variables among those of all rigs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.constraints import Constraint
from procdoe.core.variables import Input, Parameter, get_names, qualify
from procdoe.models.spec import ModelSpec, Timeline


@dataclass(frozen=True, eq=False)
class RigModel:
    """A rig as the numerical layers see it. The one model of a problem without rigs has no `name`.

    A reading that has a cost may get a *switch*: a further input, which is 1 if a run takes that
    reading and 0 if it does not. The switches follow the model's own inputs.
    """

    name: str
    model: ModelSpec
    limits: tuple[Constraint, ...] = ()  # On the model's predictions.
    switched: tuple[int, ...] = ()  # The outputs that have a switch.
    # An allowed experiment, with its switches. None if the rig takes no new runs.
    rest: Array | None = None
    # Where it stands among the rigs that take new runs. `join_rigs` sets these.
    number: int = 0
    first_input: int = 0
    first_output: int = 0

    @property
    def switches(self) -> list[Input]:
        return [
            Input(f"measure {self.model.outputs[index].name}", levels={"no": 0, "yes": 1})
            for index in self.switched
        ]

    @property
    def inputs(self) -> slice:
        """The columns of a point that the model takes."""
        return slice(self.first_input, self.first_input + len(self.model.inputs))

    @property
    def columns(self) -> slice:
        """The columns of the model's inputs and of the switches."""
        return slice(self.first_input, self.inputs.stop + len(self.switched))

    @property
    def outputs(self) -> slice:
        return slice(self.first_output, self.first_output + len(self.model.outputs))

    def qualify(self, name: str) -> str:
        """Return the name that one of the rig's inputs, outputs or states has among all rigs."""
        return qualify(self.name, name)

    def find_rows(self, points: Array) -> Array:
        """Return the indices of the points that belong to this rig."""
        return np.flatnonzero(points[:, 0] == self.number) if self.name else np.arange(len(points))

    def find_parameters(self, shared: Sequence[Parameter]) -> list[int]:
        """Return the places of the model's free parameters among the `shared` ones."""
        return list(map(get_names(shared).index, get_names(self.model.parameters)))

    def build_timeline(self) -> Timeline | None:
        """Return what can be drawn over time, for points with the rig's own inputs and switches."""
        timeline = self.model.timeline()
        clock = self.model.clock
        if timeline is None or clock is None or not self.switched:
            return timeline
        count = len(self.model.inputs)

        def list_times(point: Array) -> list[Array]:
            is_read = replace(self, first_input=0).find_read(point[None])[0]
            pairs = zip(timeline.sample_times(point[:count]), clock.series.values(), strict=True)
            return [times[is_read[list(outputs.values())]] for times, outputs in pairs]

        return replace(timeline, sample_times=list_times)

    def find_read(self, points: Array) -> Array:
        """Return a mask (n, the model's outputs) of the readings that runs at `points` take."""
        is_read = np.ones((len(points), len(self.model.outputs)), dtype=bool)
        is_read[:, list(self.switched)] = points[:, self.inputs.stop : self.columns.stop] > 0
        return is_read
