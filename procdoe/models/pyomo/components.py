"""Finding the components that a user means, and the names that the user knows them by."""

import re
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.network import Port

from procdoe.core.checks import Renamed
from procdoe.core.errors import InputError, unknown_name


def find(block: Any, name: Any) -> Any:
    try:
        return block.find_component(
            re.sub(r"(?<=[\[,]) ?:(?=[\],])", "*", name) if isinstance(name, str) else name
        )
    except (OSError, ValueError, KeyError):  # Pyomo's parser raises OSError on a bad name.
        return None


def members_of(block: Any, reference: Any) -> dict[Any, Any]:
    """By their indices, or by None if it has none. Of a slice, only the open indices count."""
    if isinstance(reference, IndexedComponent_slice):
        try:
            component = pyo.Reference(reference)
        except (AttributeError, KeyError) as error:
            raise InputError(f"A slice does not fit the Pyomo model: {error}") from error
    elif isinstance(reference, str | pyo.ComponentUID):
        if (component := find(block, reference)) is None:
            kinds = (pyo.Var, pyo.Param, pyo.Expression)
            known = [
                item.name for item in block.component_data_objects(kinds) if hasattr(item, "name")
            ]
            raise unknown_name("component of the Pyomo model:", str(reference), known)
    else:
        component = reference
    members = (
        dict(component.items())
        if hasattr(component, "is_component_type")
        and hasattr(component, "items")
        and component.is_indexed()
        else {None: component}
    )
    if not members:
        raise InputError(f"{getattr(reference, 'name', 'A slice')} has no members.")
    for member in members.values():
        if isinstance(member, int | float):
            name = reference if isinstance(reference, str) else getattr(component, "name", None)
            raise immutable(name or f"What gave the number {member:g}")
        if not hasattr(member, "is_expression_type") or not hasattr(member, "model"):
            raise InputError(
                f"Expected a Pyomo Var, Param or Expression, or its name, but got {reference!r}."
            )
        if member.model() is not block.model():
            raise InputError(f"{member.name} belongs to another Pyomo model.")
    return members


def require_settable(component: Any) -> None:
    if component.is_expression_type():
        raise InputError(
            f"{component.name} is an Expression, so it cannot be an input or a parameter. Give a Var "
            "or a mutable Param that it depends on."
        )
    if component.is_constant():
        raise immutable(component.name)


def immutable(name: str) -> InputError:
    return InputError(
        f"{name} is an immutable Param, whose value Pyomo has put into the equations. Declare it with "
        "mutable=True, or as a fixed Var. To leave the model's code as it is, set "
        "pyo.Param.DefaultMutable = True before building it."
    )


def users_name(block: Any, reference: Any, index: Any, member: Any) -> str:
    """A Port's member is known by its Port, though Pyomo names it after where it is stored."""
    own = name = member.name
    if isinstance(reference, str):
        if _stem(reference) != _stem(own) and not re.search(r"[\[,][*:]", reference):
            name = reference.strip() + ("" if index is None else index_repr(index))
    elif _is_private(own) or _is_private(getattr(reference, "__dict__", {}).get("_name") or ""):
        name = _name_in_port(block, reference, member) or own
    return own if name == own else Renamed.of(name, own)


def _name_in_port(block: Any, reference: Any, member: Any) -> str | None:
    found = []
    for port in block.model().component_data_objects(Port):
        for name, held in port.vars.items():
            if held is reference or held is member.parent_component() or _is_private(member.name):
                entries = held.items() if held is not None and held.is_indexed() else [(None, held)]
                found += [
                    (
                        held is not reference,
                        port.name.count("."),
                        f"{port.name}.{name}" + ("" if k is None else index_repr(k)),
                    )
                    for k, entry in entries
                    if entry is member
                ]
    return min(found)[2] if found else None


def _stem(name: str) -> str:
    return re.sub(r"\[[^\]]*\]|\s", "", name)


def _is_private(name: str) -> bool:
    return any(part.startswith("_") for part in _stem(name).split("."))
