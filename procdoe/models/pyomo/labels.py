"""Turning a user's lists of Pyomo components into Inputs, Parameters and Outputs."""

import dataclasses
import functools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.dae import ContinuousSet, Integral
from pyomo.util.slices import slice_component_along_sets

from procdoe.core.errors import InputError
from procdoe.core.units import Conversion, find_conversion
from procdoe.core.variables import Input, Output, Parameter
from procdoe.models.pyomo.components import choose_name, find_members, require_settable
from procdoe.models.pyomo.controls import distribute_control
from procdoe.models.pyomo.translation import Shares
from procdoe.models.timed.variables import Control


def resolve_entries(
    block: Any, entries: Any, kind: Any, sampled: Sequence[Any] = ()
) -> tuple[list[Any], list[Shares]]:
    """Return the variables that a list of entries stands for, and the components of each.

    `kind` is Input, Parameter or Output. An entry is a component or its name, a variable of that
    kind named after a component, or a pair of both in any order. An indexed component gives a
    variable for each member. If some of its members are among `sampled`, it stands for those alone.
    Only the inputs of a Control have more than one component.
    """
    if isinstance(entries, Mapping):
        entries = list(entries.items())
    if not isinstance(entries, list | tuple):
        raise InputError(
            f"Give each group of variables as a list, not as {type(entries).__name__}."
        )
    make_variable: Any = {Input: make_input, Parameter: make_parameter, Output: make_output}[kind]
    sampled_ids = set(map(id, sampled))
    found = []
    for entry in entries:
        if isinstance(entry, tuple) and len(entry) == 2:
            given, reference = entry if isinstance(entry[0], kind) else entry[::-1]
        elif isinstance(entry, kind):
            given = entry
            reference = entry.name
        else:
            given = None
            reference = entry
        members = find_members(block, reference)
        members = {k: item for k, item in members.items() if id(item) in sampled_ids} or members
        if kind is not Output:
            for member in members.values():
                require_settable(member)
        if isinstance(given, Control) and (None not in members or given.pieces != 1):
            given = functools.reduce(adopt_unit, members.values(), given)
            found += distribute_control(given, members)
            continue
        for index, member in members.items():
            variable = make_variable(member) if given is None else adopt_unit(given, member)
            name = variable.name
            if given is None and kind is not Parameter:
                name = choose_name(block, reference, index, member)
            elif given is not None and index is not None:
                parts = ",".join(map(str, index if isinstance(index, tuple) else (index,)))
                name += f"[{parts}]"
            found.append((dataclasses.replace(variable, name=name), [(member, 1.0)]))
    return [variable for variable, _ in found], [shares for _, shares in found]


def adopt_unit(variable: Any, component: Any) -> Any:
    """Return the Input, Parameter or Output with its component's unit, unless it states one itself.

    Raises InputError if the two differ by more than their spelling.
    """
    if not variable.unit:
        return dataclasses.replace(variable, unit=_read_unit(component))
    own = _read_unit(component, dimensionless="1")
    if own and find_conversion(variable.unit, own) != Conversion():
        raise InputError(
            f"{variable.name} is declared in {variable.unit}, but Pyomo has {component.name} in "
            f"{own}. Declare it and its numbers in {own}, or tie a variable in {variable.unit} to it "
            "with pyo.units.convert. Tables may have any unit."
        )
    return variable


def has_bounds(component: Any) -> bool:
    """Return whether a component has both a lower and an upper bound. A Param has neither."""
    return None not in getattr(component, "bounds", (None,))


def make_input(component: Any) -> Input:
    """Return an Input with the component's name, bounds and unit, in steps of 1 for an integer."""
    if not has_bounds(component):
        raise InputError(
            f"The input {component.name} needs a lower and an upper bound. Set them on the Pyomo "
            f"variable, or give procdoe.Input({component.name!r}, lower, upper)."
        )
    lower, upper = component.bounds
    resolution = 1.0 if component.is_integer() else None
    return Input(component.name, lower, upper, _read_unit(component), resolution=resolution)


def make_parameter(component: Any, value: Any = None) -> Parameter:
    """Return a Parameter with the component's name, bounds and unit, and by default its value."""
    if value is None:
        value = pyo.value(component, exception=False)
    if value is None:
        raise InputError(f"The parameter {component.name} has no value. Give it a first guess.")
    lower, upper = getattr(component, "bounds", (None, None))
    return Parameter(
        component.name,
        value,
        unit=_read_unit(component),
        lower=-math.inf if lower is None else lower,
        upper=math.inf if upper is None else upper,
    )


def make_output(component: Any, sigma: float | None = None) -> Output:
    """Return an Output with the component's name and unit."""
    return Output(component.name, sigma, _read_unit(component))


def name_signal(component: Any) -> str:
    """Return a component's name without the times or places that pyomo.dae has discretised.

    The samples of one variable so get one name: `c[0.5]` gives "c", and `c[0.5,A]` gives "c[:,A]".
    """
    axes = tuple(component.model().component_objects(ContinuousSet))
    sliced = slice_component_along_sets(component, axes) if axes else component
    if sliced is component:
        return component.name
    return str(pyo.ComponentUID(sliced)).replace("[*]", "").replace("*", ":")


def name_control(shares: Shares) -> str:
    """Return the name of the variable over time that an input sets a piece of, or else its own."""
    member = shares[0][0]
    signal = name_signal(member)
    # A Control's piece may also cover members whose times are not those of pyomo.dae.
    return member.parent_component().name if signal == member.name and len(shares) > 1 else signal


def find_time(component: Any) -> float:
    """Return a component's index in the model's one ContinuousSet, or NaN if there is none."""
    axes = tuple(component.model().component_objects(ContinuousSet))
    sliced = slice_component_along_sets(component, axes) if len(axes) == 1 else component
    samples = () if sliced is component else pyo.Reference(sliced).items()
    return next((float(time) for time, sample in samples if sample is component), math.nan)


def _read_unit(component: Any, dimensionless: str = "") -> str:
    """Return the unit of a Var, a Param or an Expression, or "" if it has none.

    A Var or a Param that is stated to be without dimension gives `dimensionless`.
    """
    if not component.is_expression_type():
        unit = component.get_units()
        return "" if unit is None else str(unit).replace("dimensionless", dimensionless)
    # Pyomo is slow to load pint, and without it there are no units. An Integral lacks that of its axis.
    if "pint" not in sys.modules or isinstance(component.parent_component(), Integral):
        return ""
    try:
        return str(pyo.units.get_units(component)).replace("dimensionless", "")
    except UnitsError:  # Its terms disagree, as in T − 273.15.
        return ""
