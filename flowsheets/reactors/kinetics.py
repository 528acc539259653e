"""The rates of a reaction scheme's steps, by power laws and Arrhenius's law.

A step has the net rate r = k (Π cᵢ^nᵢ − Π cᵢ^(nᵢ + νᵢ) / K), where νᵢ are its net stoichiometric
coefficients. Only a reversible step has the second term. By mass action, the orders nᵢ are the
coefficients of the reactants, unless the user gives others, or a rate function.

With an activation energy E, k is multiplied by exp(−E/R · (1/T − 1/T_ref)). K depends on a heat of
reaction in the same way, by van 't Hoff's equation.
"""

import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

import procdoe as doe
from flowsheets.reactors.depletion import PowerLaw
from flowsheets.reactors.names import Roles, Values, record_reads, suggest_name
from flowsheets.reactors.scheme import Step
from flowsheets.reactors.units import Powers, count_concentrations, read_energy_unit, read_unit
from flowsheets.thermo import GAS_CONSTANT

# By a step's number: its orders by species, and its own rate function.
Orders = Mapping[int, Mapping[str, float | str]]
Rates = Mapping[int, Callable[..., Any]]
_MIN_JOULES = 500  # A lower energy must state its unit, since it is more likely in kJ/mol.


class Kinetics:
    """The rate laws of a scheme, whose constants it claims among the `roles`.

    `bases` names the base of each species' concentration in the unit system, and `units` holds a
    stated unit for each base that has one. `orders` and `rates` are as in `reactor_model`.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        roles: Roles,
        bases: Mapping[str, str],
        units: Mapping[str, str],
        orders: Orders,
        rates: Rates,
    ) -> None:
        self.steps = dict(enumerate(steps, start=1))
        self.own_rates = rates
        # For each constant that depends on T: the name of its energy, and the factor from that to E/R.
        self.energies: dict[str, tuple[str, float]] = {}
        # The concentrations that cannot be converted, since they have a parameter as their order.
        self.unconverted: dict[str, Powers] = {}
        self._roles = roles
        self._bases = bases
        self._orders = orders
        self._check_overrides()
        for number, step in self.steps.items():
            powers = self._find_powers(number, units)
            self._add_constant(number, f"k{number}", f"E{number}", powers)
            if step.is_reversible:
                meaning = (
                    ", its equilibrium constant: the forward rate constant over the reverse one"
                )
                powers = self._add_powers(step.changes)
                self._add_constant(number, f"K{number}", f"dH{number}", powers, meaning)

    def get_base(self, number: int) -> str:
        """Return the base of the concentrations that a step changes."""
        return self._bases[self.steps[number].changed[0]]

    def apply_arrhenius(self, values: Values, kelvins: Any, reference: float) -> dict[str, Any]:
        """Return the variables' `values`, with the constants moved from `reference` to `kelvins`."""
        return dict(values) | {
            constant: values[constant]
            * ca.exp(-factor * values[energy] * (1 / kelvins - 1 / reference))
            for constant, (energy, factor) in self.energies.items()
        }

    def list_laws(self, number: int, values: Values) -> list[PowerLaw]:
        """Return a step's forward law, and any reverse one, from the variables' `values`.

        The reverse orders follow from the forward ones, so that the net rate is 0 at equilibrium. For
        a step with a rate function, these laws of mass action only give the sizes of its products.
        """
        step = self.steps[number]
        changes = step.changes
        forward = dict(step.reactants) | {
            name: values[order] if isinstance(order, str) else float(order)
            for name, order in self._orders.get(number, {}).items()
        }
        constant = values.get(f"k{number}", 1)
        laws = [PowerLaw(constant, forward, changes)]
        if step.is_reversible:
            reverse = {s: forward.get(s, 0) + changes.get(s, 0) for s in forward | changes}
            opposite = {name: -change for name, change in changes.items()}
            laws.append(PowerLaw(constant / values.get(f"K{number}", 1), reverse, opposite))
        return laws

    def call_own_rate(self, number: int, c: Values, x: Values, p: Values) -> Any:
        """Call the user's rate function, and refuse one that seems to apply Arrhenius's law again."""
        read: set[str] = set()
        rate = record_reads(self.own_rates[number], read)(c, x, p)
        # A function that reads every name has probably just copied the dicts.
        if {f"k{number}", f"E{number}"} <= read and read != {*x, *p}:
            raise doe.InputError(
                f"The rate of step {number} uses 'E{number}', but gets 'k{number}' at the temperature "
                "already. Leave Arrhenius's law out of it, or give the energy another name."
            )
        self._roles.used |= read
        return rate

    def _add_constant(
        self, number: int, constant: str, energy: str, powers: Powers, meaning: str = ""
    ) -> None:
        """Require a step's constant, and note its energy if that is a variable.

        A step with a rate function needs the constant only to go with such an energy. Its unit is then
        the user's own affair.
        """
        roles = self._roles
        is_own = number in self.own_rates
        has_energy = roles.claim(energy)
        if not is_own or constant in roles.variables or has_energy:
            fault = f"Step {number} needs the parameter {constant!r}{meaning}."
            roles.require(constant, fault, None if is_own else powers)
            roles.forbid_negative(constant)
        if has_energy:
            self.energies[constant] = energy, _get_kelvins_per_unit(roles.variables[energy])

    def _find_powers(self, number: int, units: Mapping[str, str]) -> Powers:
        """Return the dimension of a step's rate constant.

        If an order is a parameter, the constant may state any power of the concentration.
        """
        orders = {**self.steps[number].reactants, **self._orders.get(number, {})}
        base = self.get_base(number)
        powers = self._add_powers({s: -n for s, n in orders.items() if not isinstance(n, str)})
        powers[base] += 1
        powers["time"] = -1
        if varying := [name for name, order in orders.items() if isinstance(order, str)]:
            self.unconverted |= {
                f"{name} in step {number}, whose order is a parameter,": {self._bases[name]: 1}
                for name in varying
            }
            if unit := read_unit(f"'k{number}'", self._roles.get_unit(f"k{number}")):
                powers[base] = count_concentrations(unit, doe.parse_unit(units.get(base, "M")))
        return powers

    def _add_powers(self, exponents: Mapping[str, float]) -> dict[str, float]:
        """Return the dimension of a product of concentrations, from its exponents by species."""
        powers: dict[str, float] = defaultdict(float)
        for name, exponent in exponents.items():
            powers[self._bases[name]] += exponent
        return powers

    def _check_overrides(self) -> None:
        """Check the user's `orders` and `rates`, and require the parameters that orders name."""
        for what, given in (("orders", self._orders), ("rates", self.own_rates)):
            if not isinstance(given, Mapping) or not all(key in self.steps for key in given):
                raise doe.InputError(
                    f"`{what}` must be a dict by the steps' numbers, which run from 1 to {len(self.steps)}."
                )
        for number, rate in self.own_rates.items():
            if not callable(rate) or number in self._orders:
                raise doe.InputError(
                    f"Step {number} takes either orders, or a function (c, x, p) for its rate."
                )
        for number, orders in self._orders.items():
            if not isinstance(orders, Mapping):
                raise doe.InputError(
                    f"The orders of step {number} must be a dict by species, like {{'A': 1.5}}."
                )
            for name, order in orders.items():
                if name not in self._bases:
                    raise doe.InputError(
                        f"Step {number} has an order in {name!r}, which is no "
                        f"species.{suggest_name(name, self._bases)}"
                    )
                if isinstance(order, str):
                    self._roles.require(
                        order,
                        f"The order of step {number} in {name} needs the parameter {order!r}.",
                    )
                elif not isinstance(order, numbers.Real) or not math.isfinite(order):
                    raise doe.InputError(
                        f"The order of step {number} in {name} must be a number, or a parameter's name."
                    )


def _get_kelvins_per_unit(item: doe.Input | doe.Parameter) -> float:
    """Return the factor that turns an energy E, in its stated unit or else J/mol, into E/R in K."""
    unit = read_energy_unit(item.name, item.unit)
    is_small = isinstance(item, doe.Parameter) and 0 < abs(item.value) < _MIN_JOULES
    if unit is None and not is_small:
        return 1 / GAS_CONSTANT
    if unit is None or not unit.is_compatible_with("J/mol"):
        raise doe.InputError(
            f"State the unit of {item.name!r} as a molar energy, such as 'kJ/mol', or as 'K' for E/R."
        )
    return float(unit.m_as("J/mol")) / GAS_CONSTANT
