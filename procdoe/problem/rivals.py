"""Rival models: naming them, and matching their inputs and outputs with those of the problem's model.

Variables are matched by name, so the models may list them in any order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names
from procdoe.core.variables import Variable, get_level_names, get_names
from procdoe.models.model import Model, build_spec
from procdoe.models.rigs.spec import list_rigs
from procdoe.models.spec import ModelSpec
from procdoe.problem.laboratory import build_rival_spec
from procdoe.problem.rigs import Equipment, check_rigs, list_parameters, replace_models

Rivals = Sequence[Equipment] | Mapping[str, Equipment]
MOST_MODELS = 50  # In one problem or one comparison.
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class RivalModel:
    """One of the competing models, with the indices that map it to the problem's own model."""

    name: str
    model: ModelSpec
    inputs: Array  # For each of this model's inputs, its index among those of the problem's model.
    outputs: Array  # For each output of the problem's model, its index among this model's.


def name_models(model: Equipment, rivals: Rivals) -> dict[str, Equipment]:
    """Return all models by name, with `model` first. With rigs, each is a list of all the rigs.

    `rivals` may hold `model` too, and a dict then names it. Otherwise it is called "model". Rivals
    in a list are called "rival 1", "rival 2" and so on.
    """
    given = list(rivals.values()) if isinstance(rivals, Mapping) else rivals
    others: Sequence[Equipment]
    if isinstance(model, Model):
        others = checks.require_items(given, Model, "rivals", empty=True)
    else:
        others = [replace_models(check_rigs(model), other) for other in given]
    others = [model if _list_models(other) == _list_models(model) else other for other in others]
    if not isinstance(rivals, Mapping):
        listed = [other for other in others if other is not model]
        return check_model_names(
            {"model": model} | {f"rival {k}": m for k, m in enumerate(listed, start=1)}
        )
    named = dict(zip(rivals, others, strict=True))
    own = next((name for name, other in named.items() if other is model), None)
    if own is None and "model" in named:
        raise InputError("The name 'model' belongs to the problem's own model. Rename that rival.")
    return check_model_names({"model" if own is None else own: model} | named)


def _list_models(equipment: Equipment) -> list[Model]:
    if isinstance(equipment, Model):
        return [equipment]
    return [rig.model for rig in check_rigs(equipment)]


def check_model_names(models: dict[str, T]) -> dict[str, T]:
    """Return `models` if each name is a line of text, and there are not too many."""
    for name in models:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"A model's name must be a line of text, but one is {name!r}.")
    if len(models) > MOST_MODELS:
        raise InputError(f"{len(models)} models are more than the limit of {MOST_MODELS}.")
    return models


def align_rival_model(name: str, model: ModelSpec, own: ModelSpec) -> RivalModel:
    """Match a model's variables with those of the problem's model, `own`.

    It may use fewer inputs and predict more outputs. Units, named levels and the switching times of
    controls must agree.
    """
    own_inputs = get_names(own.inputs)
    rival_outputs = get_names(model.outputs)
    if extra := [item for item in get_names(model.inputs) if item not in own_inputs]:
        raise InputError(
            f"{name!r} needs {join_names(extra)}, which the problem's model does not have. Give all "
            "models the same inputs, even if some do not use them."
        )
    if lacking := [item for item in get_names(own.outputs) if item not in rival_outputs]:
        raise InputError(
            f"{name!r} does not predict {join_names(lacking)}. Give all models the same outputs, at the "
            "same times."
        )
    inputs = [own_inputs.index(item) for item in get_names(model.inputs)]
    outputs = [rival_outputs.index(item) for item in get_names(own.outputs)]
    pairs: list[tuple[Variable, Variable]] = [
        *zip(model.inputs, (own.inputs[k] for k in inputs), strict=True),
        *zip((model.outputs[k] for k in outputs), own.outputs, strict=True),
    ]
    for theirs, ours in pairs:
        # A missing unit agrees with any, and so do a rival's levels if they have no names.
        units_differ = len({theirs.unit, ours.unit} - {""}) > 1
        if units_differ or get_level_names(theirs) not in ({}, get_level_names(ours)):
            raise InputError(
                f"{ours.name!r} has another unit or other levels in {name!r} than in the problem's "
                "model. Use the same in all models."
            )
    own_times = _get_switching_times(own)
    for control, times in _get_switching_times(model).items():
        if not np.array_equal(times, own_times.get(control, times)):
            raise InputError(
                f"The controls of {name!r} switch at other times. Use the same in all models."
            )
    return RivalModel(name, model, np.array(inputs, dtype=int), np.array(outputs))


def align_rival_models(models: Mapping[str, Equipment], own: ModelSpec) -> tuple[RivalModel, ...]:
    """Match every model with the first, which is the problem's own.

    `own` is used in place of that first model, since it also tracks the states that the problem
    limits.
    """
    specs = [own]
    for name, rival in list(models.items())[1:]:
        for member, model in zip(list_rigs(own), _list_models(rival), strict=True):
            align_rival_model(name, build_spec(model), member.model)
        if isinstance(rival, Model):
            specs.append(build_spec(rival))
        else:
            specs.append(build_rival_spec(own, check_rigs(rival), list_parameters(rival)))
    return tuple(
        align_rival_model(name, spec, own) for name, spec in zip(models, specs, strict=True)
    )


def _get_switching_times(model: ModelSpec) -> dict[str, Array]:
    """Return the edges in time of each control's pieces, by its name. Only a dynamic model has any."""
    timeline = model.timeline()
    return {} if timeline is None else {item.control.name: item.edges for item in timeline.profiles}
