"""A reactor's temperature, which is either set or follows from an energy balance, and its heat flows.

With the rates rⱼ of the steps, the heats of reaction ΔHⱼ and the volume V, these are:

    Q = −V Σ ΔHⱼ rⱼ                   the heat that the reactions release
    Q_jacket = UA (T − Tj)            the heat that the jacket removes
    ρc_p V dT/dt = Q − Q_jacket       before any inflow

The heat capacity per volume ρc_p and the heats of reaction are constant.
"""

import contextlib
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import procdoe as doe
from flowsheets.reactors.kinetics import Kinetics
from flowsheets.reactors.names import Roles, Values
from flowsheets.reactors.units import (
    Conversion,
    Powers,
    UnitSystem,
    find_kelvins,
    read_energy_unit,
    read_unit,
)

_MIN_KELVIN = 150  # A lower temperature must state its unit, since it is more likely in °C.
# How far the reference temperature may lie outside the range of T. In the wrong unit it is 273 K off.
_MAX_REFERENCE_DISTANCE = 200


def convert_temperatures(roles: Roles, names: Sequence[str]) -> dict[str, Conversion]:
    """Return the conversions of these variables to kelvins, after checking their units and ranges."""
    found = {name: find_kelvins(repr(name), roles.get_unit(name)) for name in names}
    are_all_kelvins = set(found.values()) == {Conversion()}
    for name in names:
        low = found[name].apply(roles.get_range(name)[0])
        if not roles.get_unit(name) and (low < _MIN_KELVIN or not are_all_kelvins):
            raise doe.InputError(f"State the unit of {name!r}, such as 'K' or '°C'.")
        if low <= 0:
            raise doe.InputError(f"{name!r} must lie above 0 K.")
    return found


def convert_reference(roles: Roles, name: str, reference: float | None) -> float:
    """Check the reference temperature, which is in the unit of the variable `name`. Return it in K."""
    unit = roles.get_unit(name) or "K"
    if not isinstance(reference, numbers.Real):
        raise doe.InputError(
            "With an energy such as 'E1', give `reference_temperature`: the temperature, in "
            f"{unit}, at which the rate and equilibrium constants have their values."
        )
    conversion = find_kelvins(repr(name), roles.get_unit(name))
    low, high = map(conversion.apply, roles.get_range(name))
    kelvins = float(conversion.apply(reference))
    if not max(low - _MAX_REFERENCE_DISTANCE, 0) < kelvins <= high + _MAX_REFERENCE_DISTANCE:
        raise doe.InputError(
            f"The reference temperature lies far from {name!r}. Give it in {unit}."
        )
    return kelvins


class Heat:
    """The heat flows and the energy balance, whose variables it claims among the `roles`.

    `flows` names the heat flows that the reactor offers. Those in `measured`, which holds the units of
    the outputs by name, must be convertible. The others are offered if they are.
    """

    def __init__(
        self,
        kinetics: Kinetics,
        roles: Roles,
        system: UnitSystem,
        measured: Mapping[str, str],
        has_balance: bool,
        has_volume: bool,
    ) -> None:
        self._system = system
        self._enthalpies = {n: f"dH{n}" for n in kinetics.steps if f"dH{n}" in roles.variables}
        # The unit and the dimension of each quantity, apart from the factor of an energy per volume.
        self._quantities: dict[str, tuple[str, Powers]] = {
            name: (roles.get_unit(name), {kinetics.get_base(number): -1})
            for number, name in self._enthalpies.items()
        }
        flow = {"volume": int(has_volume), "time": -1}
        candidates = ["Q"] if self._enthalpies else []
        self._factors: dict[str, float] = {}
        if has_balance:
            self._quantities["rho_cp"] = roles.get_unit("rho_cp"), {}
            if "UA" in roles.variables:
                self._quantities["UA"] = roles.get_unit("UA"), flow
                candidates.append("Q_jacket")
            self._factors = self._find_factors(self._quantities)
        is_stated = any(text for text, _ in self._quantities.values())
        default = ("W" if has_volume else "W/l") if is_stated else ""
        self.flows: list[str] = []
        for name in candidates:
            is_species = any(name in step.changes for step in kinetics.steps.values())
            if not is_species:
                with contextlib.suppress(*(() if name in measured else (doe.InputError,))):
                    own = {name: (measured.get(name, default), flow)}
                    self._factors |= self._find_factors(self._quantities | own)
                    self.flows.append(name)
        roles.used |= self._factors.keys() & self._quantities.keys()

    def compute_flows(
        self, rates: Mapping[int, Any], values: Values, kelvins: Any, volume: Any
    ) -> Values:
        """Return the heat flows in their own units, and under "T" the rate at which they heat.

        The steps' `rates` by number, the variables' `values` and the `volume` are in the system's units.
        """
        if not self._factors:
            return {}
        own = {name: self._factors[name] * values[name] for name in self._quantities}
        flows = {
            "Q": -volume * sum(own[name] * rates[n] for n, name in self._enthalpies.items()),
            "Q_jacket": own["UA"] * (kelvins - values["Tj"]) if "UA" in own else 0,
        }
        found = {name: flows[name] / self._factors[name] for name in self.flows}
        if "rho_cp" in own:
            found["T"] = (flows["Q"] - flows["Q_jacket"]) / (own["rho_cp"] * volume)
        return found

    def _find_factors(self, quantities: Mapping[str, tuple[str, Powers]]) -> dict[str, float]:
        """Return the factors that convert the `quantities`. The first sets the unit of energy."""
        units = {}
        for name, (text, _) in quantities.items():
            if bool(text) != any(other for other, _ in quantities.values()):
                raise doe.InputError(
                    f"State the unit of {name!r}. Either all of {', '.join(quantities)} have one, or none."
                )
            if name in self._enthalpies.values():
                units[name] = read_energy_unit(name, text)
            else:
                units[name] = read_unit(repr(name), text)
            if text and name in ("rho_cp", "UA"):
                units[name] *= doe.parse_unit("K")
        first, (_, reference) = next(iter(quantities.items()))
        return {
            name: self._system.find_factor(
                f"{name!r} beside {first!r}",
                units[name] and units[name] / units[first],
                {
                    base: powers.get(base, 0) - reference.get(base, 0)
                    for base in {*powers, *reference}
                },
            )
            for name, (_, powers) in quantities.items()
        }
