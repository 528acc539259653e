"""A PEtab problem's conditions, as the levels of one input, and its model's equations under them."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import libsbml

from procdoe.core import checks
from procdoe.core.errors import InputError
from procdoe.core.variables import Input
from procdoe.models.dynamic.events import Event
from procdoe.models.sbml.document import SbmlDocument
from procdoe.models.sbml.equations import InitialScope, RunningScope, Scope, Values, build_arguments
from procdoe.problem.petab.tables import PetabFiles, Row

CONDITION = "condition"  # The name of the input.
_VARIABLE = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")
_ESCAPE = (
    "petab_"  # It keeps libSBML from taking a parameter such as Time or Pi for its own symbol.
)
# PEtab's functions that libSBML does not know, or knows with another meaning.
_FUNCTIONS = {
    "petab_log": lambda value, base=None: ca.log(value) / (1 if base is None else ca.log(base)),
    "log2": lambda value: ca.log(value) / ca.log(2),
    "sign": ca.sign,
}


class Conditions:
    """The experiments of a problem. Each is a condition, perhaps after a steady state under another.

    Attributes
    ----------
    pairs
        For each level of the `input`: the name of its preequilibration or "", and that of its condition.
    """

    def __init__(self, files: PetabFiles) -> None:
        self._files = files
        measured = dict.fromkeys(map(_get_pair, files.measurements))
        used = dict.fromkeys(name for pair in measured for name in pair if name)
        for name in used:
            checks.require_choice(name, "condition", files.conditions)
        # A condition without data can be planned too. It starts as all the others do, if they agree.
        earlier = {pair[0] for pair in measured}
        usual = earlier.pop() if len(earlier) == 1 else ""
        self.pairs = [*measured, *((usual, name) for name in files.conditions if name not in used)]
        self._labels = [" then ".join(filter(None, pair)) for pair in self.pairs]
        self.input = Input(CONDITION, levels={label: k for k, label in enumerate(self._labels)})
        self.starts_steady = any(pair[0] for pair in self.pairs)
        # Every species keeps the value of its preequilibration, so each is then a state.
        document = SbmlDocument(files.model, dosed=None if self.starts_steady else ())
        self.document = document
        columns = {title for row in files.conditions.values() for title in row}
        self._columns = columns - {"conditionId", "conditionName"}
        for name in (self._columns | files.parameters.keys()) & document.assignment_rules.keys():
            raise InputError(
                f"A rule of the SBML file determines {name!r}, so no table can set it."
            )
        formulas = " ".join(" ".join(row.values()) for row in files.observables.values())
        for name in sorted(self._columns):
            known = [*document.elements, *re.findall(r"\w+", formulas)]
            checks.require_choice(name, "column of the conditions:", known)

    def get_level(self, measurement: Row) -> int:
        return self.pairs.index(_get_pair(measurement))

    def get_label(self, measurement: Row) -> str:
        return self._labels[self.get_level(measurement)]

    def select(self, x: Values, keys: Sequence[Any], compute: Callable[[Any], Any]) -> Any:
        """Return `compute(key)` for the run's level. Each level has one of the `keys`."""
        first, *others = dict.fromkeys(keys)
        value = compute(first)
        for key in others:
            is_chosen = sum(x[CONDITION] == level for level, own in enumerate(keys) if own == key)
            value = ca.if_else(is_chosen, compute(key), value)
        return value

    def evaluate_cell(self, cell: str, p: Values) -> Any:
        """Return the value of a cell that holds a number or the name of a parameter."""
        try:
            return float(cell)
        except ValueError:
            return p[cell]

    def start(self, x: Values, p: Values, is_earlier: bool = False) -> InitialScope:
        """Return the initial values under the run's condition, or under its earlier one if it has one."""
        return InitialScope(self.document, functools.partial(self._override, x, p, is_earlier))

    def run(self, s: Values, x: Values, p: Values) -> RunningScope:
        """Return the values during a run. Before its start, they are those of the earlier condition."""
        own = self.start(x, p)
        if not self.starts_steady:
            return RunningScope(self.document, s, own.__getitem__)
        earlier = self.start(x, p, is_earlier=True)

        def get_constant(name: str) -> Any:
            is_same = ca.is_equal(earlier[name], own[name], 1)
            return own[name] if is_same else ca.if_else(s["t"] < 0, earlier[name], own[name])

        return RunningScope(self.document, s, get_constant)

    def compute_rates(self, s: Values, x: Values, p: Values) -> dict[str, Any]:
        """Return the model's rates. A run without a preequilibration rests until its start."""
        rates = self.run(s, x, p).compute_rates()
        if self.starts_steady and not all(pair[0] for pair in self.pairs):
            settles = self.select(x, [bool(pair[0]) for pair in self.pairs], float)
            is_running = ca.logic_or(settles, s["t"] >= 0)
            rates |= {name: is_running * rates[name] for name in self.document.states.values()}
        return rates

    def build_arguments(self) -> dict[str, Any]:
        """Return the arguments of the DynamicModel that concern its states."""
        first = functools.partial(self.start, is_earlier=True)
        arguments = build_arguments(self.document, first, self.run)
        if self.starts_steady and self._columns & self.document.states.keys():
            arguments["events"].insert(0, Event(lambda s, x, p: s["t"] >= 0, self._reset_states))
        return arguments | {"steady_start": self.starts_steady}

    def translate(self, formula: str, scope: Scope, x: Values, p: Values, own: Values) -> ca.SX:
        """Return a formula of the table of observables. Its `own` names hide those of the model."""

        known = {*own, *self._columns, *self._files.parameters, *self.document.elements}

        def escape(match: re.Match[str]) -> str:
            return _ESCAPE + match[0] if match[0] in known else match[0]

        def look_up(name: str) -> Any:
            name = name.removeprefix(_ESCAPE)
            if name in own:
                return own[name]
            if (
                name in self._columns | self._files.parameters.keys()
                and name not in self.document.elements
            ):
                return self._override(x, p, False, name, lambda: p[name])
            return (
                scope.translate.time
                if name == "t" and name not in self.document.elements
                else scope[name]
            )

        settings = libsbml.L3ParserSettings()
        settings.setModel(self.document.model)
        text = re.sub(r"\blog\s*\(", "petab_log(", formula.replace("**", "^"))
        text = _VARIABLE.sub(escape, text)
        if (node := libsbml.parseL3FormulaWithSettings(text, settings)) is None:
            raise InputError(f"The formula {formula!r} is not understood.")
        return replace(scope.translate, look_up=look_up, functions=_FUNCTIONS)(node)

    def _list_cells(self, name: str, conditions: Iterable[str]) -> list[str]:
        return [self._files.conditions[condition].get(name, "") for condition in conditions]

    def _override(
        self, x: Values, p: Values, is_earlier: bool, name: str, read: Callable[[], Any]
    ) -> Any:
        """Return a variable's initial value: the condition's, the parameter table's, or the file's own."""

        def compute(cell: str) -> Any:
            if cell:
                return self.evaluate_cell(cell, p)
            return p[name] if name in self._files.parameters else read()

        conditions = (earlier if is_earlier and earlier else own for earlier, own in self.pairs)
        return self.select(x, self._list_cells(name, conditions), compute)

    def _reset_states(self, s: Values, x: Values, p: Values) -> Mapping[str, Any]:
        """Return the states at the start: the steady ones, unless the condition gives a value."""
        own = self.start(x, p)
        values = {}
        for name, state in self.document.states.items():
            is_given = [
                bool(earlier and self._files.conditions[condition].get(name))
                for earlier, condition in self.pairs
            ]
            if any(is_given):
                choices = {True: own.get_state(name), False: s[state]}
                values[state] = self.select(x, is_given, choices.__getitem__)
        return values


def _get_pair(measurement: Row) -> tuple[str, str]:
    return measurement.get("preequilibrationConditionId", ""), measurement["simulationConditionId"]
