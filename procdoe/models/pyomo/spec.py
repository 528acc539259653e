"""What the layers above need to know of a Pyomo model. Pyomo itself is not imported here."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from procdoe.models.spec import ModelSpec


@dataclass(frozen=True, eq=False)
class Origins:
    """The Pyomo components behind a model's variables, by which to find them in an Experiment.

    Attributes
    ----------
    inputs
        The names of all components that the inputs set.
    controls
        For each input, the name of the variable over time that it is a piece of, or else its own.
    parameters, outputs
        The name of each one's component, in the model's order.
    signals
        The signal of each output, by the output's name. Outputs of one signal are samples of one
        variable over time.
    has_own_outputs
        Whether the outputs and their sigmas are the user's choice, and not just the labels of one
        Experiment.
    is_discrete
        Whether the user means the equations as they are discretised, so that no mesh is refined.
    """

    inputs: Sequence[str]
    controls: Sequence[str]
    parameters: Sequence[str]
    outputs: Sequence[str]
    signals: Mapping[str, str]
    has_own_outputs: bool
    is_discrete: bool


@dataclass(frozen=True, eq=False)
class PyomoSpec(ModelSpec):
    """The specification of a model that came from Pyomo, and so can be fitted to Experiments."""

    origins: Origins

    @property
    def control_columns(self) -> list[slice]:
        columns = itertools.groupby(range(len(self.inputs)), self.origins.controls.__getitem__)
        groups = [list(members) for _, members in columns]
        return [slice(group[0], group[-1] + 1) for group in groups if len(group) > 1]

    @property
    def signals(self) -> list[str]:
        return [self.origins.signals.get(name, name) for name in super().signals]
