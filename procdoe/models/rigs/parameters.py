"""Sharing parameters between models by their names."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from procdoe.core.errors import InputError
from procdoe.core.units import Conversion, find_conversion
from procdoe.core.variables import Parameter


def merge_parameters(by_owner: Mapping[str, Sequence[Parameter]]) -> tuple[Parameter, ...]:
    """Return one declaration for each name, with all that any owner says of that parameter.

    The keys of `by_owner` name the models in messages. Raises InputError if two of them disagree.
    """
    merged: dict[str, Parameter] = {}
    owners: dict[str, str] = {}
    for owner, parameters in by_owner.items():
        for item in parameters:
            known = merged.get(item.name, item)
            first_owner = owners.setdefault(item.name, owner)
            if conflict := _describe_conflict(known, item):
                raise InputError(
                    f"The parameter {item.name!r} {conflict[0]} in {first_owner}, but {conflict[1]} in "
                    f"{owner}. Parameters are shared by name, so declare it alike in both, or rename one."
                )
            merged[item.name] = dataclasses.replace(
                known,
                scale=known.scale or item.scale,
                unit=known.unit or item.unit,
                context=known.context or item.context,
                lower=max(known.lower, item.lower),
                upper=min(known.upper, item.upper),
                log=known.log or item.log,
                between={**known.between, **item.between},
            )
    return tuple(merged.values())


def _describe_conflict(first: Parameter, second: Parameter) -> list[str]:
    """Return what each of two declarations says where they disagree, or nothing if they agree."""
    pair = (first, second)
    if first.context and second.context and first.context != second.context:
        return [f"is that of {item.context}" for item in pair]
    if first.unit and second.unit and find_conversion(first.unit, second.unit) != Conversion():
        return [f"has the unit {item.unit}" for item in pair]
    if not math.isclose(first.value, second.value):
        return [f"has the value {item.value:.10g}" for item in pair]
    if first.fixed != second.fixed:
        return ["is fixed" if item.fixed else "is free" for item in pair]
    if any(second.between.get(key, spread) != spread for key, spread in first.between.items()):
        return [f"has between={item.between}" for item in pair]
    return []
