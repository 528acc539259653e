"""The design problem, apart from how it is solved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.space import DesignSpace
from procdoe.core.variables import Parameter, names, scales_of, values_of
from procdoe.criteria.criterion import Criterion, Setting
from procdoe.criteria.registry import as_criterion
from procdoe.models.model import Model
from procdoe.problem.cost import Cost
from procdoe.problem.scenarios import Scenarios

ROBUST_FORMS = ("average", "worst-case")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, and what makes one of its designs better than another.

    criterion: "D", "A", "E", "I", "Ds:k1,k2", "c:k1/k2", or a criterion object.
    constraints: limits on the inputs, and on predicted outputs and states.
    cost: a function `(x)` of the inputs, for planning within a `total_cost`.
    prior: the parameters' covariance before any experiment, or standard deviations by name.
    scenarios, robust: parameter values to design for, by their "average" (the default) or their
        "worst-case". With `robust` alone, the scenarios are drawn from the fit to earlier data.
    candidates: the only experiments that may be chosen, as an (n, inputs) array or a frame.
    grid: the grid of `vdm` and `ybt`, as a count of levels, or counts or values by input name.

    Use `dataclasses.replace` to get a changed copy.
    """

    model: Model
    criterion: str | Criterion = "D"
    _: KW_ONLY
    constraints: Sequence[Constraint] = ()
    cost: Callable[..., Any] | None = None
    prior: Any = None
    scenarios: Scenarios | Sequence[Mapping[str, float]] | None = None
    robust: str | None = None
    candidates: Any = field(default=None, repr=False)
    grid: Mapping[str, Any] | int | None = field(default=None, repr=False)
    name: str = ""

    _criterion: Criterion = field(init=False, repr=False)
    _scenarios: Scenarios | None = field(init=False, repr=False)
    _space: DesignSpace = field(init=False, repr=False)
    _limits: tuple[Constraint, ...] = field(init=False, repr=False)
    _cost: Cost | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        model = _require_model(self.model)
        constraints = checks.items(self.constraints, Constraint, "constraints", empty=True)
        limits = tuple(item for item in constraints if isinstance(item.quantity, str))
        on_inputs = [item for item in constraints if not isinstance(item.quantity, str)]
        for limit in limits:
            if limit.quantity in names(model.inputs):
                raise InputError(
                    f"{limit.quantity!r} is an input. Narrow its bounds, or give the constraint "
                    f"a function such as `lambda x: x[{limit.quantity!r}]`."
                )
            predicted = [*model._kernel.state_names(), *names(model.outputs)]
            checks.choice(limit.quantity, "output or state", dict.fromkeys(predicted))
        checks.assign(
            self,
            constraints=constraints,
            _criterion=as_criterion(self.criterion),
            _scenarios=self._checked_scenarios(),
            _space=DesignSpace(model.inputs, [*model._constraints, *on_inputs]),
            _limits=limits,
            _cost=None if self.cost is None else Cost(self.cost, model.inputs),
        )
        if self.candidates is not None:
            candidates = checks.points(self.candidates, names(model.inputs), "The candidates")
            checks.assign(self, candidates=candidates)
        if self.grid is not None:
            self._space.grid_axes(self.grid)
        prior_root(self.prior, model.parameters)
        size = len(model.parameters)
        values, scales = values_of(model.parameters), scales_of(model.parameters)
        setting = Setting(names(model.parameters), values, scales, lambda _: np.ones((1, 1, size)))
        self._criterion._targets(setting)  # A misspelt parameter should fail before any work.

    def _checked_scenarios(self) -> Scenarios | None:
        if self.robust is not None:
            checks.choice(self.robust, "robust form", ROBUST_FORMS)
        if self.scenarios is None:
            return None
        scenarios = (
            self.scenarios if isinstance(self.scenarios, Scenarios) else Scenarios(self.scenarios)
        )
        for entry in scenarios.values:
            self.model.with_values(entry)
        return scenarios


def as_problem(subject: Problem | Model) -> Problem:
    if isinstance(subject, str):
        raise InputError(
            f"Expected a Problem, but got text. Use procdoe.load_problem({subject!r})."
        )
    return subject if isinstance(subject, Problem) else Problem(subject)


def _require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a procdoe model, but got {type(model).__name__}. Wrap equations in "
            "ExplicitModel, ImplicitModel, DynamicModel, PyomoModel or BlackBoxModel."
        )
    return model


def prior_root(prior: Any, parameters: Sequence[Parameter]) -> Array:
    """R (any, parameters) such that RᵀR is the prior's information, unscaled."""
    known = names(parameters)
    if prior is None:
        return np.zeros((0, len(known)))
    if isinstance(prior, Mapping):
        root = np.zeros((len(prior), len(known)))
        for row, (name, deviation) in enumerate(prior.items()):
            column = known.index(checks.choice(name, "parameter", known))
            root[row, column] = 1 / checks.positive(deviation, f"The prior deviation of {name!r}")
        return root
    covariance = checks.covariance(prior, len(known), "The prior covariance")
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    return np.linalg.inv(np.linalg.cholesky(correlation)) / deviations
