"""What a fit has learnt about the noise, by name, so that the next design can plan with it."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from procdoe.core.variables import Input, Output, Parameter, qualify


@dataclass(frozen=True)
class NoiseEstimate:
    """Additions to the declared noise. The first four go by the name of an output or of its signal."""

    sigmas: Mapping[str, float] = field(default_factory=dict)  # Where the model states none.
    factors: Mapping[str, float] = field(default_factory=dict)  # On the noise that it states.
    relative_sigmas: Mapping[str, float] = field(default_factory=dict)
    correlation_times: Mapping[str, float] = field(default_factory=dict)
    input_sigmas: Mapping[str, float] = field(default_factory=dict)
    # By parameter and then by grouping, as in `Parameter.between`.
    spreads: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def select_rig(self, rig: str) -> "NoiseEstimate":
        """Return what is known of one rig, under its own names. The spreads are shared."""
        prefix = qualify(rig, "")
        own: dict[str, Any] = {
            kind: {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
            for kind, values in vars(self).items()
        }
        own["spreads"] = self.spreads
        return NoiseEstimate(**own)

    def apply_to_output(self, item: Output, signal: str) -> Output:
        name = item.name if item.name in self.sigmas else signal
        factor = self.factors.get(signal, 1.0)
        relative = math.hypot(
            factor * (item.relative_sigma or 0), self.relative_sigmas.get(signal, 0)
        )
        stated = item.formula.scale(factor) if item.formula else factor * item.constant_sigma
        sigma = self.sigmas.get(name, stated) or None
        return dataclasses.replace(
            item,
            sigma=None if item.log_sigma else sigma,
            log_sigma=sigma if item.log_sigma else None,
            relative_sigma=relative or None,
            correlation_time=self.correlation_times.get(signal, item.correlation_time),
        )

    def apply_to_input(self, item: Input) -> Input:
        return dataclasses.replace(item, sigma=self.input_sigmas.get(item.name, item.sigma))

    def apply_to_parameter(self, item: Parameter) -> Parameter:
        return dataclasses.replace(
            item, between={**item.between, **self.spreads.get(item.name, {})}
        )
