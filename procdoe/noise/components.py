"""The noise of a fit's readings as a sum of variance components, Σ = Σₖ φₖ Vₖ."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from procdoe.core.aliases import Array
from procdoe.noise.covariance import Covariance
from procdoe.noise.dependence import Dependence

# What a component's standard deviation multiplies:
#   "stated": the stated sigma of each reading, where there is one.
#   "unstated": 1 where there is none, or the signal's size if it shares a relative sigma.
#   "relative": the prediction.
#   "input", "parameter": the derivative by the one that the component names.
#   "stated input": the same times the input's stated sigma.
Kind = Literal["stated", "unstated", "relative", "input", "stated input", "parameter"]
Source = tuple[Kind, str]
STATED: Source = ("stated", "")


@dataclass(frozen=True, eq=False)
class Component:
    """One source of error, with one variance or with one for each of several sets of signals."""

    source: Source
    variances: Array
    # For a random effect, the grouping whose readings share one draw. Otherwise empty.
    grouping: str = ""
    # For each signal, the index of its variance. None if there is only one variance.
    variance_of: Array | None = None
    is_estimated: bool = True
    is_declared: bool = False  # By the user, and not found in the data.
    floors: Array | float = 0.0  # The least that an estimate may be.

    def get_indices(self, signals: Array) -> Array:
        """Return the index of the variance for each of `signals`."""
        return np.zeros_like(signals) if self.variance_of is None else self.variance_of[signals]


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """All components of the noise, at given parameter values."""

    dependence: Dependence
    components: tuple[Component, ...]
    # By source: the change in each reading for an error of 1. These depend on the parameters.
    loadings: Mapping[Source, Array]
    correlation_times: Array  # (signals,); 0 where readings are independent in time.
    is_time_estimated: Array  # (signals,)
    residuals: Array  # What the effects' conditional modes leave of each reading.
    # The modes (all readings, varying parameters) at which the loadings hold. None stands for 0.
    shifts: Array | None = None
    has_parameters: bool = False  # Whether the stated sigmas use parameters that the fit estimates.

    @property
    def effects(self) -> list[Component]:
        return [item for item in self.components if item.grouping]

    @property
    def needs_modes(self) -> bool:
        """Whether the likelihood is nonlinear in the effects, by a parameter or by censoring."""
        return any(
            item.source[0] == "parameter" or self.dependence.censoring.any()
            for item in self.effects
        )

    @property
    def is_as_declared(self) -> bool:
        """Whether nothing that was found in the data has been added."""
        is_declared = all(item.is_declared for item in self.components)
        return is_declared and not self.is_time_estimated.any()

    @property
    def is_known(self) -> bool:
        """Whether nothing at all is estimated from the data."""
        is_estimated = any(item.is_estimated for item in self.components)
        return self.is_as_declared and not (is_estimated or self.has_parameters)

    @functools.cached_property
    def covariance(self) -> Covariance:
        own = sum(self.compute_variances(item) for item in self.components if not item.grouping)
        effects = [
            (item.grouping, np.sqrt(item.variances) * self.loadings[item.source])
            for item in self.effects
        ]
        times = self.correlation_times[self.dependence.signal]
        return Covariance(self.dependence, np.maximum(own, 1e-300), times, effects, self.residuals)

    def compute_variances(self, component: Component) -> Array:
        """Return the variance that a component gives each reading."""
        indices = component.get_indices(self.dependence.signal)
        return component.variances[indices] * self.loadings[component.source] ** 2

    def add_component(self, component: Component) -> Self:
        return dataclasses.replace(self, components=(*self.components, component))

    def select(self, chosen: Array) -> Self:
        """Return the noise of the `chosen` readings."""
        loadings = {source: values[chosen] for source, values in self.loadings.items()}
        dependence = self.dependence.select(chosen)
        return dataclasses.replace(
            self, dependence=dependence, loadings=loadings, residuals=self.residuals[chosen]
        )
