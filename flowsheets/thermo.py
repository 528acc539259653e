"""Pure components, with their vapour pressures and enthalpies, for floats or CasADi symbols."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from flowsheets import arrays

GAS_CONSTANT = 8.314462618  # J/(mol K)
REFERENCE_TEMPERATURE = 298.15  # K. Enthalpies count from the liquid at this temperature.
ZERO_CELSIUS = 273.15  # K
PASCAL_PER_BAR = 1e5
ATMOSPHERE = 1.01325  # bar


@dataclass(frozen=True)
class VapourPressure:
    """The vapour pressure of a pure liquid: ln(P°/Pa) = a + b/T + c ln T + d Tᵉ, with T in K.

    This is DIPPR's equation 101. Call the object with a temperature to get P°.

    Parameters
    ----------
    a, b : float
        The constant term, and the coefficient of 1/T in K.
    c, d : float, default 0
        The coefficients of ln T and of Tᵉ.
    e : float, default 1
        The exponent of the last term.
    temperatures : (float, float), default (0, inf)
        The range, in K, in which the equation holds. A design or a fit outside it gets a note.

    Examples
    --------
    >>> import flowsheets
    >>> curve = flowsheets.VapourPressure(a=25.9, b=-5050, temperatures=(290, 360))
    >>> round(curve(350))
    95935
    """

    a: float
    b: float
    c: float = 0.0
    d: float = 0.0
    e: float = 1.0
    temperatures: tuple[float, float] = (0.0, math.inf)

    def __call__(self, temperature: Any) -> Any:
        """Return the vapour pressure.

        Parameters
        ----------
        temperature : float or CasADi symbol
            The temperature in K.

        Returns
        -------
        float or CasADi symbol
            P° in Pa.

        Examples
        --------
        >>> import flowsheets
        >>> round(flowsheets.WATER.vapour_pressure(373.15) / 1e5, 2)
        1.01
        """
        t = temperature
        maths: Any = arrays if isinstance(t, np.ndarray) else ca
        return maths.exp(self.a + self.b / t + self.c * maths.log(t) + self.d * t**self.e)

    def heat_of_vaporisation(self, temperature: Any) -> Any:
        """Return the heat of vaporisation, by Clausius–Clapeyron for an ideal vapour: R T² d ln P°/dT.

        Parameters
        ----------
        temperature : float or CasADi symbol
            The temperature in K.

        Returns
        -------
        float or CasADi symbol
            The heat in J/mol.

        Examples
        --------
        >>> import flowsheets
        >>> round(flowsheets.WATER.vapour_pressure.heat_of_vaporisation(373.15) / 1000, 1)
        41.3
        """
        t = temperature
        return GAS_CONSTANT * (-self.b + self.c * t + self.d * self.e * t ** (self.e + 1))


@dataclass(frozen=True)
class Component:
    """A pure substance, with the properties that the flash models need.

    `component` looks one up by its name. METHANOL, WATER and ACETONE are ready to use.

    Parameters
    ----------
    name : str
        The name, which becomes part of variables' names such as `x_<name>`.
    vapour_pressure : VapourPressure
        Its vapour pressure curve.
    liquid_heat_capacity : float
        In J/(mol K), taken as constant. It affects only duties, and a `gas_heat_capacity` takes its place.
    cas : str, optional
        The CAS number, by which tabulated binary parameters and UNIQUAC sizes are found.
    uniquac_size : (float, float), optional
        UNIQUAC's relative volume r and surface area q.
    known_as : str, optional
        The substance's name in the tables, if that is another. A note then says so.
    critical_point : (float, float), optional
        The critical temperature in K and pressure in Pa. A real vapour needs those of all components.
    dimerisation : (float, float), optional
        For a substance whose vapour forms dimers: A and B in ln(K·Pa) = A + B/T, with T in K. K is
        the partial pressure of the dimer over the square of that of the monomer.
    gas_heat_capacity : tuple of float, optional
        The ideal gas's heat capacity in J/(mol K), as the coefficients of 1, T, T² and so on.

    Examples
    --------
    >>> import flowsheets
    >>> curve = flowsheets.VapourPressure(a=25.9, b=-5050)
    >>> solvent = flowsheets.Component("solvent", curve, liquid_heat_capacity=112)
    >>> flowsheets.mixture_model([solvent, flowsheets.WATER]).outputs[0].name
    'y_solvent'
    """

    name: str
    vapour_pressure: VapourPressure
    liquid_heat_capacity: float
    cas: str = ""
    uniquac_size: tuple[float, float] | None = None
    known_as: str = ""
    critical_point: tuple[float, float] | None = None
    dimerisation: tuple[float, float] | None = None
    gas_heat_capacity: tuple[float, ...] = ()


def liquid_enthalpy(component: Component, temperature: Any) -> Any:
    """Return the liquid's enthalpy in J/mol at a temperature in K. It is 0 at 25 °C."""
    return component.liquid_heat_capacity * (temperature - REFERENCE_TEMPERATURE)


def vapour_enthalpy(component: Component, temperature: Any) -> Any:
    """Return the vapour's enthalpy in J/mol at a temperature in K, from the liquid at 25 °C."""
    latent = component.vapour_pressure.heat_of_vaporisation(temperature)
    return liquid_enthalpy(component, temperature) + latent


# docs/paper.md gives the origin of the vapour pressures. The heat capacities, near room temperature,
# and the critical points are rounded handbook values.
METHANOL = Component(
    "methanol",
    VapourPressure(100.8986, -7210.917, -12.44128, 1.307676e-2, 1),
    81,
    "67-56-1",
    critical_point=(512.5, 80.8e5),
)
WATER = Component(
    "water",
    VapourPressure(64.36627, -6955.958, -5.802231, 3.114927e-9, 3),
    75,
    "7732-18-5",
    critical_point=(647.1, 220.6e5),
)
ACETONE = Component(
    "acetone",
    VapourPressure(78.89993, -5980.876, -8.636991, 7.92829e-6, 2),
    125,
    "67-64-1",
    critical_point=(508.1, 47e5),
)
