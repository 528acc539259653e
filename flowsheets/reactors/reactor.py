"""What all kinds of reactor share: their contents, what flows in, and the rates of change by reaction.

The contents are the species, and with an energy balance the temperature `T`. The model holds each in
a unit of the user's, and this module converts to and from the system in which the rates are computed.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import procdoe as doe
from flowsheets.reactors.depletion import PowerLaw, estimate_scales, find_thresholds
from flowsheets.reactors.heat import Heat, convert_reference, convert_temperatures
from flowsheets.reactors.kinetics import Kinetics, Orders, Rates
from flowsheets.reactors.names import Roles, Values, record_reads, suggest_name, update_values
from flowsheets.reactors.scheme import Step
from flowsheets.reactors.units import Conversion, Powers, UnitSystem, find_kelvins, read_unit


class Reactor:
    """The contents of a reactor, and their rates of change without any flow.

    `suffixes` end the names of the variables that say what the contents and the inflows hold, such as
    "0" and "_feed". `measured` holds the units of the outputs by name. The kind of reactor claims its
    own variables among the `roles`, and then calls `convert_units`.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        roles: Roles,
        suffixes: Sequence[str],
        measured: Mapping[str, str],
        orders: Orders,
        rates: Rates,
    ) -> None:
        self.roles = roles
        self.species = list(dict.fromkeys(name for step in steps for name in step.changes))
        self._measured = measured
        # The unit of each of the contents is the first that its variables or its output state.
        self.units = {
            name: _pick_first(
                [*(roles.get_unit(name + end) for end in suffixes), measured.get(name)]
            )
            for name in self.species
        }
        self._bases, base_units = _choose_bases(steps, self.units)
        self.units = {
            s: unit or base_units.get(self._bases[s], "") for s, unit in self.units.items()
        }
        self.kinetics = Kinetics(steps, roles, self._bases, base_units, orders, rates)
        # By species, the names of the variables that supply it.
        self.supplies: dict[str, list[str]] = {name: [] for name in self.species}
        for name in self.species:
            for variable in (name + end for end in suffixes):
                if variable in roles.used:
                    raise doe.InputError(
                        f"{variable!r} would have two meanings. Give the species {name} another name."
                    )
                if roles.claim(variable, self.get_powers(name)):
                    self.supplies[name].append(variable)
        self.has_balance = "rho_cp" in roles.variables and "T" not in roles.variables
        self.contents = [*self.species, "T"] if self.has_balance else self.species
        self._temperatures = self._claim_temperatures(suffixes)
        for name in (f"{item}0" for item in self.contents):
            if isinstance(roles.variables.get(name), doe.Control):
                raise doe.InputError(
                    f"{name!r} holds only at the start, so it cannot be a Control."
                )

    def get_powers(self, name: str) -> Powers | None:
        """Return the dimension of a species or of the volume `V`, and None for anything else."""
        if name in self._bases:
            return {self._bases[name]: 1}
        return {"volume": 1} if name == "V" else None

    def convert_units(self, time_name: str, time_unit: str, reference: float | None) -> None:
        """Set up the conversions of all variables, contents and outputs.

        The model counts time in `time_unit`, which messages call `time_name`. `reference` is the
        reference temperature.
        """
        roles = self.roles
        has_heat = self.has_balance or any(f"dH{n}" in roles.variables for n in self.kinetics.steps)
        needs_volume = "V" not in self.species and (has_heat or "V0" in roles.used)
        self._has_volume = needs_volume and roles.claim("V0", {"volume": 1})
        if self._has_volume:
            self.units["V"] = roles.get_unit("V0")
        quantities = {time_name: (time_unit, {"time": 1.0})} | self._list_quantities()
        system = UnitSystem(quantities)
        found = {
            name: Conversion(system.find_factor(name, read_unit(name, text), powers))
            for name, (text, powers) in quantities.items()
        }
        self.time_factor = found[time_name].factor
        self._variables = {name: found[repr(name)] for name in roles.powers}
        self._variables |= convert_temperatures(roles, self._temperatures)
        self.conversions = {
            name: Conversion(system.find_factor(name, read_unit(name, text), powers))
            for name, text in self.units.items()
            if (powers := self.get_powers(name))
        }
        self._outputs = {
            name: found[f"the output {name}"]
            for name in self._measured
            if f"the output {name}" in found
        }
        if self.has_balance:
            self.units["T"] = roles.get_unit("T0")
            self.conversions["T"] = self._variables["T0"]
            if self._measured.get("T"):
                self._outputs["T"] = find_kelvins("the output T", self._measured["T"])
        self._check_own_rates()
        self._reference = 0.0
        if self.kinetics.energies:
            self._reference = convert_reference(roles, self._temperatures[0], reference)
        elif reference is not None:
            raise doe.InputError(
                "A reference temperature needs an activation energy, such as the parameter 'E1'."
            )
        self.heat = Heat(
            self.kinetics, roles, system, self._measured, self.has_balance, self._has_volume
        )

    def check_outputs(self, further: Sequence[str]) -> None:
        """Refuse an output that is no content, heat flow or `further` quantity of the reactor."""
        known = [*self.contents, *self.heat.flows, *further]
        for name in self._measured:
            if name not in known:
                raise doe.InputError(
                    f"The output {name!r} is none of {', '.join(known)}.{suggest_name(name, known)} "
                    "'Q' needs 'dH1', 'T' needs 'rho_cp', and `measure` may return any other."
                )

    def convert_values(self, x: Values, p: Values) -> dict[str, Any]:
        """Return the inputs and the parameters by name. Those with a role are in the system's units."""
        values = {**x, **p}
        return values | {name: item.apply(values[name]) for name, item in self._variables.items()}

    def get_content(self, name: str, suffixes: Sequence[str], x: Values, p: Values) -> Any:
        """Return a content at the start or in an inflow, in its own unit.

        It is the first variable that has the `name` and one of the `suffixes`. Without any, a species
        is absent, and the temperature is `T0`.
        """
        values = {**x, **p}
        names = [name + suffix for suffix in suffixes]
        if name not in self.species:
            names.append("T0")
        known = [
            self._variables[item].apply(values[item]) for item in names if item in self._variables
        ]
        return self.conversions[name].undo(known[0]) if known else 0

    def read_outputs(self, s: Values, x: Values, p: Values, measure: Any) -> dict[str, Any]:
        """Return the quantities `s` in the units of their outputs, and what `measure` adds to them."""
        own = {} if measure is None else record_reads(measure, self.roles.used)(s, x, p)
        if not isinstance(own, Mapping):
            raise doe.InputError("`measure` must return a dict of outputs by name.")
        converted = {
            name: item.undo(self.conversions[name].apply(s[name]))
            for name, item in self._outputs.items()
            if name in s
        }
        return {**s, **converted, **own}

    def estimate_scales(self, x: Values, p: Values, duration: Any, dosed: Values) -> Values:
        """Return about the highest concentration of each species, in the system's units.

        `duration` is how long the reactions go on, and `dosed` holds what doses add to each species,
        both in the model's units. A Control counts with its upper bound.
        """
        values = self.convert_values(self.maximise_controls(x), p)
        supplies = {
            name: sum(values[item] for item in variables)
            + self.conversions[name].apply(dosed.get(name, 0))
            for name, variables in self.supplies.items()
            if variables or name in dosed
        }
        laws = [law for n in self.kinetics.steps for law in self.kinetics.list_laws(n, values)]
        return estimate_scales(laws, supplies, self.time_factor * duration)

    def maximise_controls(self, x: Values) -> Values:
        """Return the inputs, with each Control at its upper bound."""
        variables = self.roles.variables.items()
        return update_values(
            x, {n: item.upper for n, item in variables if isinstance(item, doe.Control)}
        )

    def compute_changes(
        self, s: Values, x: Values, p: Values, scales: Values, duration: Any
    ) -> dict[str, Any]:
        """Return each content's rate of change by reaction and cooling, and the heat flows.

        `s` holds the contents, and any volume that changes. `scales` and `duration` are those of
        `estimate_scales`. The results are in the model's units.
        """
        kinetics = self.kinetics
        own = {name: item.apply(s[name]) for name, item in self.conversions.items() if name in s}
        values = self.convert_values(x, p)
        kelvins = own["T"] if self.has_balance else values.get("T")
        values = kinetics.apply_arrhenius(values, kelvins, self._reference)
        laws: dict[int, list[PowerLaw]] = {
            n: kinetics.list_laws(n, values) for n in kinetics.steps if n not in kinetics.own_rates
        }
        every_law = [law for pair in laws.values() for law in pair]
        thresholds = find_thresholds(every_law, scales, self.time_factor * duration)
        # A rate function gets the variables in their own units, and the temperature among the inputs.
        raw = kinetics.apply_arrhenius({**x, **p}, kelvins, self._reference)
        inputs = {name: raw[name] for name in x} | ({"T": s["T"]} if self.has_balance else {})
        rates = {}
        sources = dict.fromkeys(self.species, 0.0)
        for number, step in kinetics.steps.items():
            if number in laws:
                forward, *reverse = (law.compute_rate(own, thresholds) for law in laws[number])
                rates[number] = forward - sum(reverse)
            else:
                rate = kinetics.call_own_rate(number, s, inputs, {name: raw[name] for name in p})
                rates[number] = self.conversions[step.changed[0]].factor / self.time_factor * rate
            for name, change in step.changes.items():
                sources[name] += change * rates[number]
        volume = own.get("V", values["V0"]) if self._has_volume else 1
        changes = sources | dict(self.heat.compute_flows(rates, values, kelvins, volume))
        for name in self.contents:
            changes[name] *= self.time_factor / self.conversions[name].factor
        return changes

    def check_supply(self, dosed: Sequence[str]) -> None:
        """Refuse a reactant that is neither present, fed, dosed nor made, and an empty reactor."""
        steps = self.kinetics.steps
        made = {
            name
            for step in steps.values()
            for name, change in step.changes.items()
            if change > 0 or (change and step.is_reversible)
        }
        present = {name for name in self.species if self.supplies[name] or name in dosed}
        for number, step in steps.items():
            if missing := step.reactants.keys() - present - made:
                name = min(missing)
                unused = self.roles.variables.keys() - self.roles.used
                raise doe.InputError(
                    f"Step {number} needs {name}, but nothing supplies it. Add the input or "
                    f"parameter '{name}0'." + suggest_name(f"{name}0", unused)
                )
        if not present and all(step.reactants for step in steps.values()):
            raise doe.InputError(
                f"The reactor is empty. Add an input or a parameter such as '{self.species[0]}0'."
            )

    def _claim_temperatures(self, suffixes: Sequence[str]) -> list[str]:
        """Claim the variables of the set temperature or of the energy balance.

        Returns the names of the temperatures among them, with the reactor's own first.
        """
        roles = self.roles
        if not self.has_balance:
            if not self.kinetics.energies:
                return []
            roles.require("T", "An activation energy needs the input 'T', or an energy balance.")
            return ["T"]
        if taken := {"T", "Q"}.intersection(self.species):
            raise doe.InputError(
                f"With an energy balance, T and Q are the temperature and the heat flow. Give the "
                f"species {min(taken)} another name."
            )
        roles.require("T0", "An energy balance needs 'T0', the first or the feed's temperature.")
        roles.forbid_negative("rho_cp")
        names = [f"T{suffix}" for suffix in suffixes if roles.claim(f"T{suffix}")]
        if roles.claim("UA"):
            roles.forbid_negative("UA")
            roles.require("Tj", "'UA' needs the jacket's temperature 'Tj'.")
            names.append("Tj")
        return names

    def _list_quantities(self) -> dict[str, tuple[str, Any]]:
        """Return the unit and the dimension of each variable and output that the unit system converts."""
        roles = self.roles
        # Plain concentrations, volumes and times come first, so that a wrong constant gets the blame.
        names = sorted(roles.powers, key=lambda name: list(roles.powers[name].values()) != [1])
        quantities = {repr(name): (roles.get_unit(name), roles.powers[name]) for name in names}
        for name, text in self._measured.items():
            # An output without a unit has that of its species' own variables.
            has_own_unit = any(map(roles.get_unit, self.supplies.get(name, ["V0"])))
            if name in self.units and (text or not has_own_unit):
                quantities[f"the output {name}"] = text, self.get_powers(name) or {}
        return quantities | {name: ("", item) for name, item in self.kinetics.unconverted.items()}

    def _check_own_rates(self) -> None:
        """Refuse a rate function for a step whose species have different units."""
        for number in self.kinetics.own_rates:
            names = self.kinetics.steps[number].changed
            if len({self.conversions[name] for name in names}) > 1:
                raise doe.InputError(
                    f"Step {number} has a rate function, so give {', '.join(names)} the same unit."
                )


def _pick_first(units: Sequence[str | None]) -> str:
    """Return the first unit that is stated, or "" if none is."""
    return next(filter(None, units), "")


def _choose_bases(
    steps: Sequence[Step], units: Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the base of each species' concentration, and a stated unit for each base that has one.

    Species that turn into each other share a base, and so do all whose units have one dimension. So a
    catalyst may be counted by its mass, and the reactants by their amounts.
    """
    groups = {name: {name} for name in units}
    for step in steps:
        joined = set().union(*(groups[name] for name in step.changed))
        groups |= dict.fromkeys(joined, joined)
    stated = [name for name, text in units.items() if text]
    bases = dict.fromkeys(units, "concentration")
    base_units: dict[str, str] = {}
    for name in units if stated else ():
        first = next((other for other in stated if other in groups[name]), stated[0])
        bases[name] += f" {read_unit(first, units[first]).dimensionality}"
        base_units.setdefault(bases[name], units[first])
    return bases, base_units
