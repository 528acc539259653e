"""Vapour pressures, enthalpies and activity coefficients. All accept floats or CasADi symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

GAS_CONSTANT = 8.314462618  # J/(mol K)
REFERENCE_TEMPERATURE = 298.15  # K
ZERO_CELSIUS = 273.15  # K


@dataclass(frozen=True)
class VapourPressure:
    """ln(P°/Pa) = a + b/T + c ln T + d T^e, with T in K."""

    a: float
    b: float
    c: float = 0.0
    d: float = 0.0
    e: float = 1.0

    def __call__(self, temperature: Any) -> Any:
        """P° in Pa."""
        t = temperature
        return ca.exp(self.a + self.b / t + self.c * ca.log(t) + self.d * t**self.e)

    def heat_of_vaporisation(self, temperature: Any) -> Any:
        """In J/mol, by Clausius–Clapeyron for an ideal vapour: R T² d ln P°/dT."""
        t = temperature
        return GAS_CONSTANT * (-self.b + self.c * t + self.d * self.e * t ** (self.e + 1))


@dataclass(frozen=True)
class Component:
    name: str
    vapour_pressure: VapourPressure
    liquid_heat_capacity: float  # J/(mol K), taken as constant


def liquid_enthalpy(component: Component, temperature: Any) -> Any:
    """In J/mol, from the liquid at 25 °C."""
    return component.liquid_heat_capacity * (temperature - REFERENCE_TEMPERATURE)


def vapour_enthalpy(component: Component, temperature: Any) -> Any:
    latent = component.vapour_pressure.heat_of_vaporisation(temperature)
    return liquid_enthalpy(component, temperature) + latent


def nrtl(x: Sequence[Any], tau: Sequence[Sequence[Any]], alpha: float = 0.3) -> list[Any]:
    """The activity coefficients of any number of components. `tau[i][i]` must be 0."""
    each = range(len(x))
    g = [[ca.exp(-alpha * tau[i][j]) for j in each] for i in each]
    total = [sum(x[k] * g[k][j] for k in each) for j in each]
    mean = [sum(x[k] * tau[k][j] * g[k][j] for k in each) / total[j] for j in each]
    return [
        ca.exp(mean[i] + sum(x[j] * g[i][j] / total[j] * (tau[i][j] - mean[j]) for j in each))
        for i in each
    ]


# docs/paper.md gives the origin of the vapour pressures. The heat capacities are rounded handbook
# values near room temperature; they affect the duty alone.
METHANOL = Component("methanol", VapourPressure(100.8986, -7210.917, -12.44128, 1.307676e-2, 1), 81)
WATER = Component("water", VapourPressure(64.36627, -6955.958, -5.802231, 3.114927e-9, 3), 75)
ACETONE = Component("acetone", VapourPressure(78.89993, -5980.876, -8.636991, 7.92829e-6, 2), 125)
