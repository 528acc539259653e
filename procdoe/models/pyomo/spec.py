"""What the layers above need to know of a Pyomo model. Pyomo itself is not imported here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from procdoe.models.spec import ModelSpec


@dataclass(frozen=True, eq=False)
class Origins:
    """How a model's variables are found again in an Experiment."""

    # The components' names. Those of the parameters and the outputs are in the model's order.
    inputs: Sequence[str]
    parameters: Sequence[str]
    outputs: Sequence[str]
    signals: Mapping[str, str]  # Outputs of one signal are samples of one variable over time.
    has_own_outputs: (
        bool  # They and their sigmas are the user's choice, and not just one Experiment's.
    )


@dataclass(frozen=True, eq=False)
class PyomoSpec(ModelSpec):
    origins: Origins

    def with_sigmas(self, sigmas: Mapping[str, float]) -> Self:
        by_sample = {name: sigmas.get(signal, 0.0) for name, signal in self.origins.signals.items()}
        return super().with_sigmas({**by_sample, **sigmas})
