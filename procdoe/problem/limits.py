"""Checking the constraints that limit a model's predictions."""

from collections.abc import Sequence
from dataclasses import replace

from procdoe.core import checks
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.variables import get_names
from procdoe.models.spec import ModelSpec


def check_limits(model: ModelSpec, constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    """Return the constraints on predictions, with the model's own. Each names an output or a state."""
    limits = tuple(
        replace(item, quantity=model.aliases.get(item.quantity, item.quantity))
        for item in dict.fromkeys([*constraints, *model.limits])
        if isinstance(item.quantity, str)
    )
    for limit in limits:
        if limit.quantity in get_names(model.inputs):
            raise InputError(
                f"{limit.quantity!r} is an input. Narrow its bounds, or give the constraint "
                f"a function such as `lambda x: x[{limit.quantity!r}]`."
            )
        predicted = [*model.backend.state_names(), *get_names(model.outputs)]
        checks.require_choice(limit.quantity, "output or state", dict.fromkeys(predicted))
    return limits
