"""Giving inputs and parameters their roles by their names, and catching the slips in those names."""

import copy
import dataclasses
import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import procdoe as doe
from flowsheets.reactors.units import Powers

Values = Mapping[str, Any]  # Numbers or CasADi symbols by name.
# An input with such a name is an error if nothing uses it. Any other may just be recorded.
_ROLE = re.compile(r"(?s)(k|K|E|dH)\d+|.+(0|_feed|_dose\d*)|tau|T|Tj|UA|rho_cp")


class Roles:
    """The user's inputs and parameters, and what is known of their roles.

    `variables` holds them by name, and `used` the names of those that have a role. `powers` has the
    dimensions of those whose units are converted in the reactor's `UnitSystem`.
    """

    def __init__(self, inputs: Sequence[doe.Input], parameters: Sequence[doe.Parameter]) -> None:
        require_list(inputs, doe.Input)
        require_list(parameters, doe.Parameter)
        self.variables: dict[str, doe.Input | doe.Parameter] = {item.name: item for item in inputs}
        self.variables |= {item.name: item for item in parameters}
        self.used: set[str] = set()
        self.powers: dict[str, Powers] = {}
        self._inputs = inputs
        self._parameters = parameters
        self._non_negative: set[str] = set()

    def claim(self, name: str, powers: Powers | None = None) -> bool:
        """Return whether there is a variable of this name. If so, mark it as used, with its dimension."""
        if name in self.variables:
            self.used.add(name)
            if powers is not None:
                self.powers[name] = powers
        return name in self.variables

    def require(self, name: str, fault: str, powers: Powers | None = None) -> None:
        """Claim a variable, or raise an InputError that opens with `fault` if there is none."""
        if not self.claim(name, powers):
            raise doe.InputError(fault + suggest_name(name, self.variables.keys() - self.used))

    def get_unit(self, name: str) -> str:
        """Return a variable's unit, which is empty if it states none or does not exist."""
        return self.variables[name].unit if name in self.variables else ""

    def get_range(self, name: str) -> tuple[float, float]:
        """Return an input's bounds, or a parameter's value twice."""
        item = self.variables[name]
        return (item.lower, item.upper) if isinstance(item, doe.Input) else (item.value,) * 2

    def forbid_negative(self, name: str) -> None:
        """Refuse a variable that is negative. `list_declarations` gives a parameter the bound 0."""
        if (low := self.get_range(name)[0]) < 0:
            raise doe.InputError(
                f"{name!r} cannot be negative, but goes down to {low:g}. If it has no such meaning as "
                "a rate constant, give it another name."
            )
        self._non_negative.add(name)

    def list_declarations(self) -> tuple[Sequence[doe.Input], list[doe.Parameter]]:
        """Return the inputs and the parameters for the model's class."""
        return self._inputs, [
            dataclasses.replace(item, lower=max(item.lower, 0))
            if item.name in self._non_negative
            else item
            for item in self._parameters
        ]

    def check_all_used(self, species: Sequence[str], expected: set[str]) -> None:
        """Refuse a parameter without a role, and an unused input whose name looks like one with a role.

        A misspelt name would leave a concentration at 0, or a step without its energy. The message
        suggests one of the `expected` names.
        """
        for name, item in self.variables.items():
            if name in self.used or not (_ROLE.fullmatch(name) or isinstance(item, doe.Parameter)):
                continue
            advice = suggest_name(name.replace("_feed", "0"), expected - self.used)
            if name == "T":
                advice = " It needs an energy such as 'E1', or a rate function that reads it."
            elif name.startswith("dH"):
                advice += (
                    " For a heat flow, state the units of the concentrations, volume and time."
                )
            elif name in ("T0", "Tj", "UA", "rho_cp"):
                advice = " An energy balance has 'rho_cp' and 'T0' but no 'T'. A jacket has 'UA' and 'Tj'."
            raise doe.InputError(
                f"{name!r} has no part in this reactor, whose species are {', '.join(species)}."
                f"{advice} Rename it, or leave it out."
            )


def require_list(given: Any, kind: type) -> None:
    """Raise an InputError unless `given` is a list of procdoe's class `kind`."""
    if not isinstance(given, list | tuple) or not all(isinstance(item, kind) for item in given):
        raise doe.InputError(f"Expected a list of procdoe.{kind.__name__}, but got {given!r}.")


def suggest_name(name: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known name most like `name`, or "" if none is close."""
    by_case = {other.lower(): other for other in sorted(known)}
    close = difflib.get_close_matches(str(name).lower(), by_case, 1, 0.7)
    return f" Is it {by_case[close[0]]!r}?" if close else ""


def update_values(values: Values, changes: Values) -> Values:
    """Return a copy of a model function's argument with `changes`. It still explains a misspelt name."""
    updated: Any = copy.copy(values)
    updated.update(changes)
    return updated


def record_reads(function: Callable[..., Any], read: set[str]) -> Callable[..., Any]:
    """Wrap a user's function, whose last two arguments are x and p, to add the names it reads to `read`.

    Anything that is not callable is returned as it is, for the model's class to refuse.
    """

    def call(*arguments: Any) -> Any:
        return function(
            *arguments[:-2], *(_RecordingMapping(group, read) for group in arguments[-2:])
        )

    return call if callable(function) else function


class _RecordingMapping(Mapping[str, Any]):
    """A view of `values` that adds each name that is looked up to `read`."""

    def __init__(self, values: Mapping[str, Any], read: set[str]) -> None:
        self._values = values
        self._read = read

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
