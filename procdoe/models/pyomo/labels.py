"""Which components of a Pyomo model are its inputs, parameters and outputs."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import pyomo.environ as pyo

from procdoe.core.errors import InputError, unknown_name
from procdoe.core.variables import Input, Output, Parameter

V = TypeVar("V", Input, Parameter, Output)
Labelled = list[tuple[V, Any]]  # Each variable with its component.


def labelled(block: Any, entries: Any, kind: type[V], describe: Callable[[Any], V]) -> Labelled[V]:
    """An entry is a component or its name, a variable named after one, or a pair of both."""
    if isinstance(entries, Mapping):
        entries = list(entries.items())
    if not isinstance(entries, list | tuple):
        raise InputError(
            f"Give each group of variables as a list, not as {type(entries).__name__}."
        )
    found: Labelled[V] = []
    for entry in entries:
        if isinstance(entry, tuple) and len(entry) == 2:
            variable, reference = entry if isinstance(entry[0], kind) else entry[::-1]
        else:
            variable, reference = (entry, entry.name) if isinstance(entry, kind) else (None, entry)
        component = _resolve(block, reference)
        if not component.is_indexed():
            found.append((variable or describe(component), component))
            continue
        for index, member in component.items():
            if variable is None:
                found.append((describe(member), member))
            else:
                parts = ",".join(map(str, index if isinstance(index, tuple) else (index,)))
                found.append(
                    (dataclasses.replace(variable, name=f"{variable.name}[{parts}]"), member)
                )
    return found


def as_input(component: Any) -> Input:
    lower, upper = getattr(component, "bounds", (None, None))
    if lower is None or upper is None:
        raise InputError(
            f"The input {component.name} needs a lower and an upper bound. Set them on the Pyomo "
            f"variable, or give procdoe.Input({component.name!r}, lower, upper)."
        )
    whole = 1.0 if component.is_integer() else None
    return Input(component.name, lower, upper, _unit(component), resolution=whole)


def as_parameter(component: Any, value: Any = None) -> Parameter:
    number = pyo.value(component, exception=False) if value is None else value
    if number is None:
        raise InputError(f"The parameter {component.name} has no value. Give it a first guess.")
    lower, upper = getattr(component, "bounds", (None, None))
    return Parameter(
        component.name,
        number,
        unit=_unit(component),
        lower=-math.inf if lower is None else lower,
        upper=math.inf if upper is None else upper,
    )


def as_output(component: Any, sigma: float | None = None) -> Output:
    return Output(component.name, sigma, _unit(component))


def from_suffixes(block: Any, with_inputs: bool) -> dict[str, list[Any]]:
    """The arguments of PyomoModel, from the four suffixes of a labelled experiment."""

    def entries(suffix: str) -> Iterable[tuple[Any, Any]]:
        found = block.component(suffix)
        if not found and suffix != "measurement_error":
            raise InputError(
                f"The experiment's model has no labels in the suffix `{suffix}`. It needs "
                "experiment_inputs, unknown_parameters and experiment_outputs."
            )
        for key, content in (found or {}).items():
            component = _resolve(block, key)
            for member in component.values() if component.is_indexed() else [component]:
                yield member, content

    sigmas = {id(component): sigma for component, sigma in entries("measurement_error")}
    parameters = [
        # Pyomo.DoE stores the nominal value there, and parmest a ComponentUID.
        (as_parameter(component, content if isinstance(content, int | float) else None), component)
        for component, content in entries("unknown_parameters")
    ]
    inputs = [component for component, _ in entries("experiment_inputs")] if with_inputs else []
    outputs = [(as_output(c, sigmas.get(id(c))), c) for c, _ in entries("experiment_outputs")]
    return {"inputs": inputs, "parameters": parameters, "outputs": outputs}


def _resolve(block: Any, reference: Any) -> Any:
    if isinstance(reference, str | pyo.ComponentUID):
        try:
            component = block.find_component(reference)
        except (OSError, ValueError, KeyError):  # Pyomo's parser raises OSError on a bad name.
            component = None
        if component is None:
            kinds = (pyo.Var, pyo.Param, pyo.Expression)
            known = [
                item.name for item in block.component_data_objects(kinds) if hasattr(item, "name")
            ]
            raise unknown_name("component of the Pyomo model:", str(reference), known)
        return component
    if not hasattr(reference, "is_indexed") or not hasattr(reference, "model"):
        raise InputError(
            f"Expected a Pyomo Var, Param or Expression, or its name, but got {reference!r}."
        )
    if reference.model() is not block.model():
        raise InputError(f"{reference.name} belongs to another Pyomo model.")
    return reference


def _unit(component: Any) -> str:
    unit = component.get_units() if hasattr(component, "get_units") else None
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)
