"""What a plant makes of the parameters: its predictions and its expected loss, with their gradients.

A prediction with the gradient g has the linearised variance g C gᵀ, for a parameter covariance C.
That is the delta method. At an operating optimum, g includes the move of the optimum itself.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from procdoe.core.aliases import Array, Points
from procdoe.core.errors import InputError, join_names, suggest_name
from procdoe.core.units import Conversion, find_conversion
from procdoe.core.variables import (
    Parameter,
    get_free_mask,
    get_names,
    get_scales,
    get_values,
)
from procdoe.criteria.whitening import ScaledSvd
from procdoe.estimation.operation import Operation
from procdoe.evaluation.final_check import refine_until_accurate
from procdoe.models.model import Model, build_spec
from procdoe.models.spec import ModelSpec
from procdoe.problem.goals import (
    OperatingOptimum,
    check_operation,
    check_quantity,
    list_quantities,
)
from procdoe.solvers.operating.kkt import LossTerms

__all__ = ["Loss", "LossTerms", "Targets", "Uncertainty"]

# Second differences need an integrator's error to be small. So it is refined this often.
_REFINEMENTS = 2
_MATTERS = 1e-6  # A parameter matters if its effect is this share of the largest, or more.
# The errors that derivatives may have, from exact ones to those of a noisy black box.
_PRECISIONS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)


class Targets:
    """Some quantities of a plant `at` its points or its optimum. By default, `names` are all.

    In the methods, `values` holds parameter values by name. They replace the plant's own, and may
    have names that it lacks. `free` names the parameters to differentiate by.

    Attributes
    ----------
    quantities : list of (str, int)
        The name of each target and the number of its point, name after name.
    units : list of str
        The unit of each target.
    notes : list of str
        What the final check has remarked so far.
    """

    def __init__(
        self, plant: Model, at: OperatingOptimum | Points | None, names: Sequence[str] | None = None
    ) -> None:
        self.plant = plant
        self.at = check_operation(plant, at)
        known = list_quantities(plant, self.at)
        names = known if names is None else [check_quantity(plant, self.at, name) for name in names]
        count = 1 if isinstance(self.at, OperatingOptimum) else len(self.at)
        self.quantities = [(name, point) for name in names for point in range(count)]
        units = {item.name: item.unit for item in plant.inputs}
        units |= {item.name: item.unit for item in plant.outputs}
        self.units = [units[name] for name, _ in self.quantities]
        self.notes: list[str] = []
        # Where each target stands in the tables of an Operation.
        self.points = np.array([point for _, point in self.quantities])
        self.columns = np.array([known.index(name) for name, _ in self.quantities])
        self._operations: dict[tuple[float | None, ...], Operation] = {}
        self._tables: dict[tuple[Operation, bytes], Array] = {}

    def linearise(self, values: Mapping[str, float], free: Sequence[str]) -> tuple[Array, Array]:
        """Return the targets' values (targets,) and their gradients (targets, free)."""
        operation, theta, selection = self.prepare(values, free)
        key = operation, theta.tobytes()
        if key not in self._tables:
            with contextlib.closing(operation):
                self._tables[key] = operation.linearise(theta)
        table = self._tables[key][self.points, self.columns]
        return table[:, -1], table[:, :-1] @ selection

    def prepare(
        self, values: Mapping[str, float], free: Sequence[str]
    ) -> tuple[Operation, Array, Array]:
        """Return the plant's Operation, its θ, and the matrix (θ, free) that matches θ to `free`."""
        own = {item.name: values.get(item.name, item.value) for item in self.plant.parameters}
        # The final check needs at least one derivative.
        varied = [name for name in own if name in free] or list(own)[:1]
        theta = np.array([own[name] for name in varied], dtype=float)
        key = tuple(None if name in varied else value for name, value in own.items())
        if key not in self._operations:
            constants = {name: value for name, value in own.items() if name not in varied}
            self._operations[key] = refine_until_accurate(
                lambda models: Operation(models[0], self.at, theta), [self._build_model(constants)]
            )
            self.notes = list(dict.fromkeys([*self.notes, *self._operations[key].notes]))
        return self._operations[key], theta, np.array(varied)[:, None] == np.array(free, dtype=str)

    def linearise_for(self, parameters: Sequence[Parameter]) -> tuple[Array, Array]:
        """Linearise at the values of a fit's or a study's `parameters`, by the free ones among them.

        Raises InputError if the plant has another unit or context for one of them, or if a target
        depends on a free parameter of the plant that is not among them.
        """
        known = {item.name: item for item in parameters}
        for item in self.plant.parameters:
            context = known.get(item.name, item).context
            if item.context and context and item.context != context:
                raise InputError(
                    f"The parameter {item.name!r} is that of {item.context} in the plant, but that of "
                    f"{context} in the experiments. Build both from the same description."
                )
            unit = known.get(item.name, item).unit
            if item.unit and unit and find_conversion(unit, item.unit) != Conversion():
                raise InputError(
                    f"The parameter {item.name!r} has two units: {item.unit} in the plant, and {unit} "
                    "in the experiments. Write both models in one unit, or rename one parameter."
                )
            other = known.get(item.name, item)
            if item.fixed and not (other.fixed and other.value == item.value):
                raise InputError(
                    f"The parameter {item.name!r} is fixed at {item.value:g} in the plant, but is "
                    f"{other.value:g} in the experiments. Declare it alike in both, or rename one."
                )
        lacking = [item for item in self.plant.parameters if not (item.fixed or item.name in known)]
        varied = [*(item for item in parameters if not item.fixed), *lacking]
        values, gradients = self.linearise(
            {item.name: item.value for item in parameters}, get_names(varied)
        )
        count = len(varied) - len(lacking)
        effects = np.abs(gradients) * get_scales(varied)
        matters = effects[:, count:] > _MATTERS * effects.max(axis=1, keepdims=True, initial=0)
        if matters.any():
            target = self.quantities[matters.any(axis=1).argmax()][0]
            names = np.array(get_names(lacking))[matters.any(axis=0)].tolist()
            unused = [name for name in known if name not in get_names(self.plant.parameters)]
            raise InputError(
                f"The prediction of {target} depends on {join_names(map(repr, names))}, which the "
                f"experiments' models lack.{suggest_name(names[0], unused)} "
                "If its value is known, declare it with fixed=True. Otherwise give it a prior in the "
                "Problem, or add a rig that measures it."
            )
        return values, gradients[:, :count]

    def _build_model(self, constants: Mapping[str, float]) -> ModelSpec:
        """Return the plant without random effects, and with only these parameters fixed."""
        model = build_spec(self.plant).without_effects().with_values(constants)
        declared = [
            dataclasses.replace(item, fixed=item.name in constants) for item in model.declared
        ]
        model = dataclasses.replace(model, declared=tuple(declared))
        if not isinstance(self.at, OperatingOptimum):
            return model
        for _ in range(_REFINEMENTS if model.whole.accuracy else 0):
            model = model.refine() or model
        limited = [item.quantity for item in self.at.constraints]
        return model.watching([name for name in limited if isinstance(name, str)])


class Loss:
    """The expected loss from running a plant at the `optimum` for uncertain parameter values."""

    def __init__(self, optimum: OperatingOptimum) -> None:
        self.targets = Targets(optimum.plant, optimum)

    def expand(self, values: Mapping[str, float], free: Sequence[str]) -> LossTerms:
        """Return the terms of the loss, one for each input. The arguments are those of `Targets`."""
        operation, theta, selection = self.targets.prepare(values, free)
        with contextlib.closing(operation):
            terms = operation.find_optimum(theta).expand_loss()
        padding = 0, len(operation.model.inputs) - len(terms.linear)
        return LossTerms(
            np.pad(terms.gradients @ selection, (padding, (0, 0))),
            np.pad(terms.quadratic, padding),
            np.pad(terms.linear, padding),
        )


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The linearised uncertainty of the free parameters, some of which may be undetermined."""

    directions: Array  # W (free, any), with the covariance W Wᵀ of whatever is determined.
    determines: Callable[[Array], Array]  # From gradients (quantities, free) to a mask.

    @classmethod
    def of(cls, parameters: Sequence[Parameter], covariance: Array, root: Array | None) -> Self:
        """Take the `covariance` of all `parameters`, or else the root of the free ones' information.

        The `root` shows which combinations of undetermined parameters are determined all the same.
        """
        free = get_free_mask(parameters)
        covariance = covariance[np.ix_(free, free)]
        is_open = ~np.isfinite(covariance.diagonal())
        if is_open.any() and root is not None:
            sizes = np.maximum(np.abs(get_values(parameters)), get_scales(parameters))[free]
            # The rank is the highest that leaves the same parameters open as the covariance does.
            for precision in _PRECISIONS:
                svd = ScaledSvd.of(root.reshape(-1, len(sizes)) * sizes, precision)
                if not svd.determines(np.eye(len(sizes)))[is_open].any():
                    break
            directions = sizes[:, None] * svd.whitening()[:, svd.visible]
            return cls(directions, lambda gradients: svd.determines((gradients * sizes).T))
        covariance = np.where(is_open | is_open[:, None], 0, covariance)
        errors = np.sqrt(covariance.diagonal()) + 1e-150
        variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        directions = (errors[:, None] * axes * np.sqrt(variances.clip(0)))[:, ::-1]
        return cls(
            directions, lambda gradients: np.count_nonzero(gradients[:, is_open], axis=1) == 0
        )

    def compute_errors(self, gradients: Array) -> Array:
        """Return the standard errors (quantities,) for gradients (quantities, free).

        That of a quantity which is not determined is infinite.
        """
        errors = np.linalg.norm(gradients @ self.directions, axis=1)
        return np.where(self.determines(gradients), errors, np.inf)
