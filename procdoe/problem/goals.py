"""What a study is for: a plant's predictions, or the cost of running it on uncertain parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, Points
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError, join_names
from procdoe.core.space import DesignSpace
from procdoe.core.variables import as_points, get_bounds, get_names
from procdoe.models.model import Model, build_spec
from procdoe.models.spec import ModelSpec
from procdoe.problem.limits import check_limits


@dataclass(frozen=True, eq=False)
class OperatingOptimum:
    """The best settings of a plant's inputs, which move with the parameters.

    Parameters
    ----------
    plant : Model
        The model of the plant. Its inputs vary within their bounds, whatever their resolutions.
    minimize, maximize : str
        The name of the output or input that is the objective. Give one of the two.
    constraints : sequence of Constraint, optional
        Limits on the inputs, outputs and states. The model's own constraints hold too.

    Examples
    --------
    >>> import procdoe as doe
    >>> plant = doe.ExplicitModel(
    ...     lambda x, p: {"cost": x["V"] + 100 / (p["k"] * x["V"])},
    ...     inputs=[doe.Input("V", 1, 20)],
    ...     parameters=[doe.Parameter("k", 1.0)],
    ...     outputs=[doe.Output("cost")],
    ... )
    >>> doe.OperatingOptimum(plant, minimize="cost").objective
    'cost'
    """

    plant: Model
    _: KW_ONLY
    minimize: str | None = None
    maximize: str | None = None
    constraints: Sequence[Constraint] = ()

    def __post_init__(self) -> None:
        model = _build_plant_spec(self.plant)
        if (self.minimize is None) == (self.maximize is None):
            raise InputError("Give the optimum either `minimize` or `maximize`: an output's name.")
        if all(item.lower == item.upper for item in model.inputs):
            raise InputError(
                "The plant has no input that can vary, so it has no optimum. Give an input a range."
            )
        sense = "minimize" if self.maximize is None else "maximize"
        objective = check_quantity(self.plant, self, getattr(self, sense))
        constraints = checks.require_items(self.constraints, Constraint, "constraints", empty=True)
        on_inputs = [item for item in constraints if callable(item.quantity)]
        DesignSpace(model.inputs, on_inputs, model.aliases)  # A wrong function fails here.
        limits = check_limits(model, constraints)
        checks.assign(self, constraints=(*on_inputs, *limits), **{sense: objective})

    @property
    def objective(self) -> str:
        """The name of what is minimised or maximised."""
        return str(self.minimize or self.maximize)


@dataclass(frozen=True, eq=False)
class Predictions:
    """The goal of predicting a plant's outputs within their tolerances.

    Parameters
    ----------
    plant : Model
        The model of the plant. It shares parameters with the rigs by name.
    at : OperatingOptimum, or array of shape (points, inputs), dict or DataFrame, optional
        Where the plant runs. It may be left out if none of the plant's inputs can vary.
    tolerances : dict of float by name
        For each output that matters, the half width that its 95 % interval should have. At an
        optimum, inputs may be named too.

    Examples
    --------
    >>> import procdoe as doe
    >>> plant = doe.ExplicitModel(
    ...     lambda x, p: {"cost": x["V"] + 100 / (p["k"] * x["V"])},
    ...     inputs=[doe.Input("V", 1, 20)],
    ...     parameters=[doe.Parameter("k", 1.0)],
    ...     outputs=[doe.Output("cost")],
    ... )
    >>> best = doe.OperatingOptimum(plant, minimize="cost")
    >>> doe.Predictions(plant, at=best, tolerances={"cost": 1, "V": 0.5}).tolerances
    {'cost': 1.0, 'V': 0.5}
    """

    plant: Model
    at: OperatingOptimum | Points | None = None
    _: KW_ONLY
    tolerances: Mapping[str, float]

    def __post_init__(self) -> None:
        at = check_operation(self.plant, self.at)
        if not isinstance(self.tolerances, Mapping) or not self.tolerances:
            raise InputError(
                "`tolerances` must be a dict of half widths by name, such as {'purity': 0.002}, "
                f"but is {self.tolerances!r}."
            )
        names = [check_quantity(self.plant, at, name) for name in self.tolerances]
        checks.require_distinct(names, "tolerances")
        widths = [
            checks.require_positive(width, f"The tolerance of {name!r}")
            for name, width in self.tolerances.items()
        ]
        checks.assign(self, at=at, tolerances=dict(zip(names, widths, strict=True)))


@dataclass(frozen=True, eq=False)
class ExpectedLoss:
    """The goal of losing little by running a plant at the optimum for estimated parameters.

    The loss is in the objective's unit. It includes the back-off with which each active limit on a
    prediction holds with its `probability`.

    Parameters
    ----------
    optimum : OperatingOptimum
        The plant, with its objective and its constraints.

    Examples
    --------
    >>> import procdoe as doe
    >>> plant = doe.ExplicitModel(
    ...     lambda x, p: {"cost": x["V"] + 100 / (p["k"] * x["V"])},
    ...     inputs=[doe.Input("V", 1, 20)],
    ...     parameters=[doe.Parameter("k", 1.0)],
    ...     outputs=[doe.Output("cost")],
    ... )
    >>> doe.ExpectedLoss(doe.OperatingOptimum(plant, minimize="cost")).plant is plant
    True
    """

    optimum: OperatingOptimum

    def __post_init__(self) -> None:
        if not isinstance(self.optimum, OperatingOptimum):
            raise InputError(
                f"ExpectedLoss needs an OperatingOptimum, but got {type(self.optimum).__name__}. "
                "Write ExpectedLoss(OperatingOptimum(plant, minimize=...))."
            )

    @property
    def plant(self) -> Model:
        """The model of the plant."""
        return self.optimum.plant


Goal = Predictions | ExpectedLoss


def check_operation(plant: Model, at: OperatingOptimum | Points | None) -> OperatingOptimum | Array:
    """Return where a plant runs: at its optimum, or at points (n, inputs)."""
    model = _build_plant_spec(plant)
    if isinstance(at, OperatingOptimum):
        if at.plant is not plant:
            raise InputError(
                "`at` is the optimum of another model. Pass the same plant to OperatingOptimum."
            )
        return at
    varying = [item.name for item in model.inputs if item.lower < item.upper]
    if at is None and varying:
        raise InputError(
            f"Say where the plant runs: give `at` the values of {join_names(varying)}, or an "
            "OperatingOptimum."
        )
    if at is None:
        return get_bounds(model.inputs)[0][None]
    if not model.inputs:
        raise InputError("The plant has no inputs. Leave out `at`.")
    return np.array(
        as_points(checks.rename_keys(at, model.aliases), model.inputs, "The points `at`")
    )


def list_quantities(plant: Model, at: OperatingOptimum | Array) -> list[str]:
    """Return the names of what can be predicted: the outputs, and at an optimum the inputs too."""
    inputs = plant.inputs if isinstance(at, OperatingOptimum) else ()
    return get_names([*plant.outputs, *inputs])


def check_quantity(plant: Model, at: OperatingOptimum | Array, name: str) -> str:
    """Return the plant's own name for a quantity that can be predicted `at` these settings."""
    if isinstance(name, str):
        name = build_spec(plant).aliases.get(name, name)
    known = list_quantities(plant, at)
    if name in get_names(plant.inputs) and name not in known:
        raise InputError(
            f"{name!r} is an input, which `at` sets exactly. It is uncertain only at an "
            "OperatingOptimum."
        )
    kind = "output or input" if isinstance(at, OperatingOptimum) else "output"
    return checks.require_choice(name, kind, known)


def _build_plant_spec(plant: Model) -> ModelSpec:
    if not isinstance(plant, Model):
        raise InputError(f"The plant must be a procdoe model, but is {type(plant).__name__}.")
    return build_spec(plant)
