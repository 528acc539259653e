"""The equations of an SBML model, in the form that a dynamic model takes.

A species has the value that the file's formulas see: its concentration, unless it has only
substance units. A reaction's rate is an amount per time.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from procdoe.core.errors import InputError, make_unknown_name_error
from procdoe.core.variables import Unknown
from procdoe.engine.integration.equations import SETTLING_TIME
from procdoe.engine.symbolic.graph import holds_symbols, stack_column
from procdoe.models.dynamic.events import Event
from procdoe.models.dynamic.states import State
from procdoe.models.sbml.document import SbmlDocument, list_references
from procdoe.models.sbml.formulas import Translator

Values = Mapping[str, Any]
# From a variable's name and a function for the file's own initial value, to the one that holds.
Override = Callable[[str, Callable[[], Any]], Any]


class Scope(dict[str, Any]):
    """The values of all variables and reactions at one `time`, each computed when it is first needed."""

    def __init__(self, document: SbmlDocument, time: Any) -> None:
        super().__init__()
        self.document = document
        self.translate = Translator(self.__getitem__, time, document.functions)

    def __missing__(self, name: str) -> Any:
        document = self.document
        if name in document.assignment_rules:
            self[name] = self.translate(document.assignment_rules[name])
        elif name in document.reactions:

            def look_up(key: str) -> Any:
                return self[f"{name}.{key}" if f"{name}.{key}" in document.elements else key]

            law = document.reactions[name].getKineticLaw()
            self[name] = replace(self.translate, look_up=look_up)(law.getMath())
        elif name in document.elements:
            self[name] = ca.SX(self.compute(name))
        else:
            raise make_unknown_name_error("variable of the SBML file", name, document.elements)
        return self[name]

    def compute(self, name: str) -> Any:
        """Return the value of a variable that has no assignment rule."""
        raise NotImplementedError

    def get_size(self, name: str) -> Any:
        """Return the factor from a species' value to its amount."""
        compartment = self.document.get_compartment(name)
        return 1 if compartment is None else self[compartment]

    def get_state(self, name: str) -> Any:
        """Return the value of a variable's state."""
        return self[name] * self.get_size(name) if name in self.document.by_amount else self[name]


class InitialScope(Scope):
    """The values at the start."""

    def __init__(self, document: SbmlDocument, override: Override) -> None:
        super().__init__(document, 0)
        self._override = override

    def compute(self, name: str) -> Any:
        if name in self.document.algebraic:
            raise InputError(
                f"An initial value depends on the algebraic rule of {name!r}, which is not supported."
            )
        return self._override(name, functools.partial(self.read_value, name))

    def read_value(self, name: str) -> Any:
        """Return the file's own initial value of a variable."""
        document = self.document
        item = document.elements[name]
        if name in document.initial_assignments:
            return self.translate(document.initial_assignments[name])
        if name in document.species and item.isSetInitialAmount():
            return item.getInitialAmount() / self.get_size(name)
        if name in document.species and item.isSetInitialConcentration():
            is_amount = document.get_compartment(name) is None
            return item.getInitialConcentration() * (
                self[item.getCompartment()] if is_amount else 1
            )
        for attribute in ("Value", "Size", "Stoichiometry"):
            if hasattr(item, f"isSet{attribute}") and getattr(item, f"isSet{attribute}")():
                return getattr(item, f"get{attribute}")()
        raise InputError(
            f"The SBML file gives {name!r} no value. Give it one, or make it a parameter."
        )


class RunningScope(Scope):
    """The values at the states and the time `s`. `constants` gives those of the other variables."""

    def __init__(self, document: SbmlDocument, s: Values, constants: Callable[[str], Any]) -> None:
        super().__init__(document, s["t"])
        self._s = s
        self._constants = constants

    def compute(self, name: str) -> Any:
        document = self.document
        if name in document.by_amount:
            return self._s[document.states[name]] / self.get_size(name)
        if name in document.states or name in document.algebraic:
            return self._s[document.states.get(name, name)]
        return self._constants(name)

    def compute_rates(self) -> dict[str, Any]:
        """Return the rate of each state, and the residual of each algebraic rule."""
        document = self.document
        amounts: dict[str, Any] = defaultdict(float)
        for name, reaction in document.reactions.items():
            for reference, sign in list_references(reaction):
                amounts[reference.getSpecies()] += (
                    sign * self._get_stoichiometry(reference) * self[name]
                )
        rates = {name: self.translate(rule) for name, rule in document.algebraic.items()}
        for name, state in document.states.items():
            rates[state] = ca.SX(0)
            if name in document.rate_rules:
                rates[state] = self.translate(document.rate_rules[name])
            elif name in document.reacting:
                factor = (
                    document.species[name].getConversionFactor()
                    or document.model.getConversionFactor()
                )
                size = 1 if name in document.by_amount else self.get_size(name)
                rates[state] = amounts[name] * (self[factor] if factor else 1) / size
        return rates

    def compute_assignments(self, event: Any) -> dict[str, Any]:
        """Return the states' values after an event.

        Species get their new values first, and then keep their amounts as their compartments jump.
        """
        document = self.document
        assigned = {
            item.getVariable(): self.translate(item.getMath())
            for item in event.getListOfEventAssignments()
        }
        values = {}
        for name, state in document.states.items():
            compartment = document.get_compartment(name)
            value = assigned.get(name, self[name])
            if compartment in assigned and name not in document.by_amount:
                values[state] = value * self.get_size(name) / assigned[compartment]
            elif name in assigned:
                values[state] = value * (self.get_size(name) if name in document.by_amount else 1)
        if not event.getUseValuesFromTriggerTime():
            self._refuse_order(event, list(values.values()), "useValuesFromTriggerTime")
        return values

    def compute_trigger(self, event: Any) -> Any:
        """Return an event's condition, which is its `initialValue` before the model first runs."""
        trigger = event.getTrigger()
        time = self.translate.time
        condition = replace(self.translate, is_trigger=True)(trigger.getMath())
        if not trigger.getPersistent():
            self._refuse_order(event, [condition], "persistent")
        if not trigger.getInitialValue():
            return ca.logic_and(condition, time >= SETTLING_TIME)
        # While the model settles, this sees t = 0, so that time ≥ 0 does not turn true at the start.
        settling = replace(self.translate, is_trigger=True, time=0)(trigger.getMath())
        return ca.if_else(time < 0, ca.logic_or(settling, time < SETTLING_TIME), condition)

    def _refuse_order(self, event: Any, formulas: list[Any], attribute: str) -> None:
        """Refuse formulas that should see what another event assigns at the same instant."""
        document = self.document
        for other in document.model.getListOfEvents():
            for item in other.getListOfEventAssignments() if other != event else ():
                state = self._s[document.states[item.getVariable()]]
                if holds_symbols(stack_column(formulas), state):
                    raise InputError(
                        f'The event {event.getId()} has {attribute}="false" and depends on '
                        f"{item.getVariable()!r}, which another event assigns. That is not supported. "
                        'If the two never happen at the same instant, set it to "true".'
                    )

    def _get_stoichiometry(self, reference: Any) -> Any:
        if reference.isSetStoichiometryMath():
            return self.translate(reference.getStoichiometryMath().getMath())
        if reference.getId() and reference.getLevel() > 2:
            return self[reference.getId()]
        if math.isnan(reference.getStoichiometry()):
            raise InputError(f"A reaction gives {reference.getSpecies()!r} no stoichiometry.")
        return reference.getStoichiometry() / reference.getDenominator()


def build_arguments(
    document: SbmlDocument,
    start: Callable[[Values, Values], InitialScope],
    run: Callable[[Values, Values, Values], RunningScope],
) -> dict[str, Any]:
    """Return the `states`, `algebraic` and `events` of a dynamic model, from its two kinds of scope."""

    def build_state(name: str) -> State:
        return State(document.states[name], lambda x, p: start(x, p).get_state(name))

    def build_unknown(name: str) -> Unknown:
        item = document.elements[name]
        has_value = name in document.initial_assignments or getattr(item, "isSetValue", bool)()
        return Unknown(name, (lambda x, p: start(x, p).read_value(name)) if has_value else 1.0)

    def build_event(event: Any) -> Event:
        return Event(
            lambda *arguments: run(*arguments).compute_trigger(event),
            lambda *arguments: run(*arguments).compute_assignments(event),
        )

    return {
        "states": list(map(build_state, document.states)),
        "algebraic": list(map(build_unknown, document.algebraic)),
        "events": list(map(build_event, document.model.getListOfEvents())),
    }
