"""Converting a reactor's quantities to one system of units, through pint.

The dimension of each quantity is a product of powers of a few bases, such as the time and the
concentration. So in logarithms, each stated unit is a linear equation for the units of the bases. Least
squares solve these equations, both for the exponents of the SI units and for the sizes:

- Exponents that do not fit mean a wrong dimension, which is an error.
- Sizes that do not fit, as with minutes and hours, give the factors of conversion.

A quantity without a unit counts in that of the system. That is an error if its unit would follow from
stated units that differ.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import procdoe as doe
from flowsheets.thermo import GAS_CONSTANT

Powers = Mapping[str, float]  # A dimension, as the exponent of each base.
_SI_DIMENSIONS = ("[length]", "[mass]", "[time]", "[substance]", "[temperature]", "[current]")
_ROUNDING = 1e-9


class Conversion(NamedTuple):
    """The linear map from a quantity's own unit to the system's."""

    factor: float = 1.0
    offset: float = 0.0

    def apply(self, value: Any) -> Any:
        """Convert a value to the system's unit."""
        return self.factor * value + self.offset

    def undo(self, value: Any) -> Any:
        """Convert a value from the system's unit."""
        return (value - self.offset) / self.factor


class UnitSystem:
    """The units in which a reactor computes.

    `quantities` holds a unit and a dimension for each quantity, under the name that messages use.
    """

    def __init__(self, quantities: Mapping[str, tuple[str, Powers]]) -> None:
        self._bases = sorted({"time"}.union(*(powers for _, powers in quantities.values())))
        # The equations: who states each, its powers of the bases, and its unit by `_take_logarithm`.
        self._sources: list[str] = []
        self._powers = np.zeros((0, len(self._bases)))
        self._logarithms = np.zeros((0, 1 + len(_SI_DIMENSIONS)))
        for name, (text, powers) in quantities.items():
            if text:
                self._add_equations(name, text, powers)

    def find_factor(self, name: str, unit: Any, powers: Powers) -> float:
        """Return the factor from a pint `unit` to the system's unit. None stands for an unstated one."""
        row = np.array([powers.get(base, 0) for base in self._bases])
        weights = row @ np.linalg.pinv(self._powers)
        if unit is None:
            conflicts = np.abs(weights * self._find_misfits()[:, 0]) > _ROUNDING
            if conflicts.any():
                raise doe.InputError(
                    f"The unit of {name} is unclear, since these differ: "
                    f"{self._list_sources(conflicts)}. State it, or make those agree."
                )
            return 1.0
        if not np.allclose(weights @ self._powers, row):
            raise doe.InputError(
                f"To convert {name}, state the units of the concentrations, of any volume, and of the "
                "time, which is `time_unit` or that of 'tau'."
            )
        size, *exponents = _take_logarithm(unit) - weights @ self._logarithms
        if np.abs(exponents).max() > _ROUNDING:
            raise doe.InputError(
                f"The unit of {name} has the wrong dimension. See docs/reactors.md for the right one."
            )
        return round_factor(math.exp(size))

    def _add_equations(self, name: str, text: str, powers: Powers) -> None:
        """Add a stated unit, with an equation of its own for its time, and check its dimension."""
        unit = read_unit(name, text)
        parts = [(unit, powers)]
        if powers.get("time"):
            factors = (type(unit)(1.0, factor) for factor, _ in unit.unit_items())
            time = next((item for item in factors if item.check("[time]")), doe.parse_unit("s"))
            parts = [(time, {"time": 1}), (unit / time ** powers["time"], {**powers, "time": 0})]
        for part, own in parts:
            self._sources.append(f"{name} in {text}")
            self._powers = np.vstack([self._powers, [own.get(base, 0) for base in self._bases]])
            self._logarithms = np.vstack([self._logarithms, _take_logarithm(part)])
        wrong = np.abs(self._find_misfits()[:, 1:]).max(axis=1) > _ROUNDING
        if wrong.any():
            needed = " · ".join(
                f"{base.split()[0]}^{power:g}" for base, power in powers.items() if power
            )
            raise doe.InputError(
                f"The dimensions do not fit: {self._list_sources(wrong)}. The dimension of {name} "
                f"must be {needed or 1}."
            )

    def _find_misfits(self) -> Any:
        """Return the residuals of the equations, with the sizes in the first column."""
        return self._logarithms - self._powers @ np.linalg.pinv(self._powers) @ self._logarithms

    def _list_sources(self, rows: Any) -> str:
        return ", ".join(dict.fromkeys(np.array(self._sources)[rows].tolist()))


def read_unit(name: str, text: str) -> Any:
    """Return the unit of the quantity `name` as a pint quantity, or None if it is not stated."""
    try:
        return doe.parse_unit(text) if text else None
    except doe.InputError as error:
        raise doe.InputError(f"{error} It is the unit of {name}, which may be left out.") from None


def read_energy_unit(name: str, text: str) -> Any:
    """Return the unit of a molar energy as `read_unit` does. K means that the value is E/R."""
    unit = read_unit(repr(name), text)
    is_temperature = unit is not None and unit.units == "kelvin"
    return GAS_CONSTANT * doe.parse_unit("J/mol") if is_temperature else unit


def find_kelvins(name: str, text: str) -> Conversion:
    """Return the conversion of a temperature to kelvins. Without a unit, it is in kelvins."""
    unit = read_unit(name, text)
    if unit is None:
        return Conversion()
    if not unit.check("[temperature]"):
        raise doe.InputError(f"State the unit of {name} as a temperature, such as 'K' or '°C'.")
    zero, one = (type(unit)(value, unit.units).m_as("K") for value in (0, 1))
    return Conversion(round_factor(one - zero), zero)


def count_concentrations(constant: Any, concentration: Any) -> float:
    """Return the power a that brings a rate constant's pint unit nearest to concentrationᵃ / time."""
    rest = _take_logarithm(constant * doe.parse_unit("s"))[1:]
    return float((np.linalg.pinv(_take_logarithm(concentration)[1:, None]) @ rest).round(9).item())


def round_factor(factor: float) -> float:
    """Remove the rounding errors of a factor, so that equal units give exactly 1."""
    return float(f"{factor:.12g}")


def _take_logarithm(unit: Any) -> Any:
    """Return the logarithm of a pint unit's size in SI units, and then its exponents of those."""
    exponents = [unit.dimensionality.get(name, 0) for name in _SI_DIMENSIONS]
    return np.array([math.log(unit.to_base_units().magnitude), *exponents])
