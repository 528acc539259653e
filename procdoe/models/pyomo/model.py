"""The public class for Pyomo models. Pyomo itself is imported only when one is made."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core.errors import InputError
from procdoe.core.variables import Input, Output, Parameter, names
from procdoe.models.implicit.kernel import ImplicitKernel
from procdoe.models.implicit.model import reference_points
from procdoe.models.model import Model


class PyomoModel(Model):
    """A Pyomo model that is square once its inputs and parameters are fixed. It is not changed.

    Each entry of `inputs`, `parameters` and `outputs` is one of:

    - a component, or its name, with the bounds, value and units that it has in Pyomo
    - an Input, Parameter or Output whose name is that of a component
    - a pair such as `(Input("T", 300, 400, "K"), m.fs.feed.temperature[0])`

    An indexed component stands for all its members. The variables' current values are the first
    guess, and the model's inequality constraints limit the design space.
    """

    def __init__(
        self,
        model: Any,
        inputs: Sequence[Any],
        parameters: Sequence[Any],
        outputs: Sequence[Any],
        *,
        covariance: ArrayLike | None = None,
    ) -> None:
        from procdoe.models.pyomo import labels, translation

        translation.require_algebraic(model)
        groups: list[list[tuple[Any, Any]]] = [
            labels.labelled(model, inputs, Input, labels.as_input),
            labels.labelled(model, parameters, Parameter, labels.as_parameter),
            labels.labelled(model, outputs, Output, labels.as_output),
        ]
        variables = [[variable for variable, _ in group] for group in groups]
        components = [[component for _, component in group] for group in groups]
        # An input may be measured too, but a table needs two names for its two columns.
        taken = names(variables[0])
        readings = [
            dataclasses.replace(v, name=f"{v.name} measured") if v.name in taken else v
            for v in variables[2]
        ]
        self._declare(variables[0], variables[1], readings, covariance)
        equations = translation.translate(model, *components)
        # The variables' values belong to the model's own inputs, so continuation starts there.
        references = reference_points(self)
        current = [getattr(component, "value", None) for component in components[0] + components[1]]
        own = [
            usual if value is None else value
            for value, usual in zip(current, references[0], strict=True)
        ]
        self._kernel = ImplicitKernel(
            equations, np.vstack([np.array(own, dtype=float), references])
        )

    @classmethod
    def from_experiment(cls, experiment: Any, *, inputs: Sequence[Any] | None = None) -> Self:
        """From a Pyomo.DoE or parmest Experiment. `inputs` replaces those that it labels."""
        from procdoe.models.pyomo import labels

        if not hasattr(experiment, "get_labeled_model"):
            raise InputError(
                f"Expected an Experiment with get_labeled_model(), not {type(experiment).__name__}."
            )
        model = experiment.get_labeled_model()
        found = labels.from_suffixes(model, with_inputs=inputs is None)
        return cls(
            model,
            found["inputs"] if inputs is None else inputs,
            found["parameters"],
            found["outputs"],
        )
