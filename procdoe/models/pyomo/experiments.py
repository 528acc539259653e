"""One of parmest's Experiments as a kernel without inputs, and its readings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.core.variables import Output, values_of
from procdoe.models.implicit.kernel import ImplicitKernel
from procdoe.models.pyomo import labels, translation
from procdoe.models.pyomo.components import find, members_of, require_settable
from procdoe.models.pyomo.spec import PyomoSpec


@dataclass(frozen=True, eq=False)
class Measured:
    component: str
    output: Output  # With the Experiment's own sigma.
    signal: str
    readings: Array  # Several are replicates.


@dataclass(frozen=True, eq=False)
class Translated:
    kernel: ImplicitKernel  # Of all the model's parameters.
    measured: list[Measured]  # One for each of its outputs.
    constant: list[str]  # What it lists as measured, though no parameter can change it.
    unused: list[str]  # What it labels as a parameter, though the model does not.


def labelled_model(experiment: Any) -> Any:
    if not hasattr(experiment, "get_labeled_model"):
        raise InputError(
            f"Expected an Experiment with get_labeled_model(), not {type(experiment).__name__}."
        )
    translation.require_algebraic(block := experiment.get_labeled_model())
    return block


def translated(experiment: Any, model: PyomoSpec) -> Translated:
    """It shares the model's parameters by their components' names, and need not have them all."""
    block = labelled_model(experiment)
    parameters = [
        [] if find(block, name) is None else [(members_of(block, name)[None], 1.0)]
        for name in model.origins.parameters
    ]
    shared = [item for shares in parameters for item, _ in shares]
    if not shared:
        raise InputError(
            f"it has none of the model's parameters, such as {model.origins.parameters[0]}."
        )
    for item in shared:
        require_settable(item)
    inputs = (find(block, name) for name in model.origins.inputs)
    held = [(item, item.value) for item in inputs if getattr(item, "value", None) is not None]
    for suffix in ("experiment_inputs", "unknown_parameters"):
        held += labels.held_values(block, suffix)
    given = {id(item) for item, _ in held} - set(map(id, shared))
    entries = list(_measured(block))
    varying = [
        (item, entry)
        for item, entry in entries
        if any(item is other for other in shared)
        or item.is_expression_type()
        or not (item.is_fixed() or id(item) in given)
    ]
    if not varying:
        raise InputError(
            "it has no measured value. The suffix experiment_outputs must hold one for some output."
        )
    usual = values_of(model.declared)
    own = [translation.current_value(*pair) for pair in zip(parameters, usual, strict=True)]
    references = np.array([own, usual])
    found = translation.translate(
        block, [], parameters, [item for item, _ in varying], references, held
    )
    measured = [entry for _, entry in varying]
    return Translated(
        ImplicitKernel(found.equations, references),
        measured,
        [entry.component for _, entry in entries if entry not in measured],
        [
            item.name
            for item, _ in labels.suffix_entries(block, "unknown_parameters")
            if item.name not in model.origins.parameters
        ],
    )


def _measured(block: Any) -> Iterator[tuple[Any, Measured]]:
    sigmas = {id(item): sigma for item, sigma in labels.suffix_entries(block, "measurement_error")}
    for item, content in labels.suffix_entries(block, "experiment_outputs"):
        try:
            readings = np.ravel(np.array(content, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"the reading of {item.name} is no number: {content!r}.") from error
        if np.isinf(readings).any():
            raise InputError(f"a reading of {item.name} is infinite.")
        if len(readings := readings[~np.isnan(readings)]):
            output = labels.as_output(item, sigmas.get(id(item)))
            yield item, Measured(item.name, output, labels.signal_of(item), readings)
