"""Vapour pressures and enthalpies. All accept floats or CasADi symbols."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca

GAS_CONSTANT = 8.314462618  # J/(mol K)
REFERENCE_TEMPERATURE = 298.15  # K
ZERO_CELSIUS = 273.15  # K


@dataclass(frozen=True)
class VapourPressure:
    """ln(P°/Pa) = a + b/T + c ln T + d T^e, with T in K. It holds between the two `temperatures`."""

    a: float
    b: float
    c: float = 0.0
    d: float = 0.0
    e: float = 1.0
    temperatures: tuple[float, float] = (0.0, math.inf)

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
    cas: str = ""
    uniquac_size: tuple[float, float] | None = None  # r and q
    known_as: str = ""  # Its name in the tables, if that is another.


def liquid_enthalpy(component: Component, temperature: Any) -> Any:
    """In J/mol, from the liquid at 25 °C."""
    return component.liquid_heat_capacity * (temperature - REFERENCE_TEMPERATURE)


def vapour_enthalpy(component: Component, temperature: Any) -> Any:
    latent = component.vapour_pressure.heat_of_vaporisation(temperature)
    return liquid_enthalpy(component, temperature) + latent


# docs/paper.md gives the origin of the vapour pressures. The heat capacities are rounded handbook
# values near room temperature; they affect the duty alone.
METHANOL = Component(
    "methanol", VapourPressure(100.8986, -7210.917, -12.44128, 1.307676e-2, 1), 81, "67-56-1"
)
WATER = Component(
    "water", VapourPressure(64.36627, -6955.958, -5.802231, 3.114927e-9, 3), 75, "7732-18-5"
)
ACETONE = Component(
    "acetone", VapourPressure(78.89993, -5980.876, -8.636991, 7.92829e-6, 2), 125, "67-64-1"
)
