"""The design problem as users state it, apart from how it is solved.

A `Problem` checks its arguments at once, and keeps them as a `Study` for the numerical layers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import get_args

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, Grid, Points, Prior, SymbolicFunction
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.space import DesignSpace
from procdoe.core.variables import as_points, get_names, get_scales, get_values
from procdoe.criteria.criterion import Criterion, TargetContext
from procdoe.criteria.registry import AGAINST_RIVALS, as_criterion
from procdoe.models.model import Model, build_spec
from procdoe.models.spec import ModelSpec
from procdoe.problem.cost import Cost
from procdoe.problem.rivals import RivalModel, Rivals, align_rival_models, name_models
from procdoe.problem.scenarios import Scenarios
from procdoe.problem.study import RobustForm, Study, prior_root


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, and what makes one of its designs better than another.

    A problem cannot be changed. Use `dataclasses.replace` to get a changed copy.

    Parameters
    ----------
    model : Model
        The model whose experiments are to be designed.
    criterion : str or criterion object, default "D"
        "D", "A", "E", "I", "Ds:k1,k2" or "c:k1/k2", or a DsCriterion, CCriterion or ICriterion.
        "T" and "discriminate" tell the model apart from its `rivals`.
    constraints : sequence of Constraint, optional
        Limits on the inputs, and on predicted outputs and states.
    cost : callable, optional
        The cost of one run, for planning within a `total_cost`. It is a function `(x)` of the
        inputs, which gets CasADi symbols by name, and must be above 0.
    prior : array of shape (parameters, parameters), or dict of float by name, optional
        The parameters' covariance before any experiment, or their standard deviations.
    scenarios : Scenarios, or sequence of dicts of float by name, optional
        Parameter values that the design should suit.
    robust : {"average", "worst-case"}, optional
        Whether the mean criterion over the scenarios counts, which is the default, or the lowest
        efficiency. Without `scenarios`, they are drawn from the fit to earlier data.
    candidates : array of shape (n, inputs), frame or dict of columns, optional
        The only experiments that may be chosen.
    grid : int, or dict of counts or values by input name, optional
        The grid of the methods "vdm" and "ybt". An int is the count of values of every input.
    name : str, optional
        What results and reports call the problem.
    rivals : sequence of Model, or dict of Model by name, optional
        Other models of the same experiment. A dict may hold `model` too, which gives it its name.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> problem = doe.Problem(model, "D", candidates=[1, 2, 5, 8])
    >>> doe.optimize(problem).design.points.tolist()
    [[1.0], [8.0]]
    """

    model: Model
    criterion: str | Criterion = "D"
    _: KW_ONLY
    constraints: Sequence[Constraint] = ()
    cost: SymbolicFunction | None = None
    prior: Prior | None = None
    scenarios: Scenarios | Sequence[Mapping[str, float]] | None = None
    robust: RobustForm | None = None
    candidates: Points | None = field(default=None, repr=False)
    grid: Grid | None = field(default=None, repr=False)
    name: str = ""
    rivals: Rivals = ()

    _study: Study = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(
                f"Expected a procdoe model, but got {type(self.model).__name__}. Wrap equations in "
                "ExplicitModel, ImplicitModel, DynamicModel, PyomoModel or BlackBoxModel."
            )
        model = build_spec(self.model)
        criterion = as_criterion(self.criterion)
        if criterion.name not in AGAINST_RIVALS:
            _check_criterion(criterion, require_parameters(model))
        if not model.inputs:
            raise InputError(
                "The model has no inputs, so there is nothing to choose. Give it some, or SamplingTimes. A "
                "Pyomo Experiment's inputs need bounds, and the suffix experiment_inputs. Or pass "
                "inputs=[procdoe.Input(name, lower, upper)] to from_experiment."
            )
        constraints = checks.require_items(self.constraints, Constraint, "constraints", empty=True)
        on_inputs = [item for item in constraints if not isinstance(item.quantity, str)]
        candidates = None
        if self.candidates is not None:
            candidates = as_points(
                checks.rename_keys(self.candidates, model.aliases), model.inputs, "The candidates"
            )
        limits = _check_limits(model, constraints)
        model = model.watching([str(limit.quantity) for limit in limits])
        study = Study(
            name=self.name,
            model=model,
            limits=limits,
            criterion=criterion,
            scenarios=self._check_scenarios(),
            robust=self.robust,
            space=DesignSpace(
                model.inputs,
                [*model.constraints, *on_inputs],
                model.aliases,
                model.control_columns,
                model.time_columns,
            ),
            cost=None if self.cost is None else Cost(self.cost, model.inputs),
            prior_root=prior_root(self.prior, model.declared),
            has_prior=self.prior is not None,
            candidates=candidates,
            grid=checks.rename_keys(self.grid, model.aliases),
            rival_models=self._align_rivals(model, criterion),
        )
        if self.grid is not None:
            study.space.grid_axes(study.grid)  # A wrong grid should fail before any work.
        checks.assign(self, constraints=constraints, candidates=candidates, _study=study)

    def _align_rivals(self, model: ModelSpec, criterion: Criterion) -> tuple[RivalModel, ...]:
        """Return the model and its rivals if the criterion tells them apart, and otherwise none."""
        models = name_models(self.model, self.rivals)
        if criterion.name not in AGAINST_RIVALS:
            return ()
        if len(models) < 2:
            raise InputError(
                f"The criterion {criterion.name} tells models apart, so it needs others: "
                "Problem(model, ..., rivals=[other])."
            )
        if self.scenarios is not None or self.robust is not None:
            raise InputError(
                f"The criterion {criterion.name} takes no scenarios. Leave them out. If you have data, "
                "'discriminate' allows for the uncertainty of all models' parameters."
            )
        return align_rival_models(models, model)

    def _check_scenarios(self) -> Scenarios | None:
        """Check `robust` and `scenarios` against the model, and return the latter as Scenarios."""
        if self.robust is not None:
            checks.require_choice(self.robust, "robust form", get_args(RobustForm))
        if self.scenarios is None:
            return None
        scenarios = self.scenarios
        if not isinstance(scenarios, Scenarios):
            scenarios = Scenarios(scenarios)
        for entry in scenarios.values:
            changed = self.model.with_values(entry).parameters
            for item, other in zip(self.model.parameters, changed, strict=True):
                if item.fixed and item.value != other.value:
                    raise InputError(
                        f"A scenario changes {item.name!r}, which is fixed. Leave it out of the "
                        "scenarios, or free it."
                    )
        return scenarios


def as_problem(subject: Problem | Model) -> Problem:
    """Return a problem as it is, and a bare model as its D-optimal problem."""
    if isinstance(subject, str):
        raise InputError(
            f"Expected a Problem, but got text. Use procdoe.load_problem({subject!r})."
        )
    return subject if isinstance(subject, Problem) else Problem(subject)


def get_study(subject: Problem | Model) -> Study:
    """Return the checked form of a problem, or of a bare model's D-optimal problem."""
    return as_problem(subject)._study  # noqa: SLF001 (The one way into a user's Problem.)


def get_model_and_prior(subject: Problem | Model) -> tuple[ModelSpec, Array]:
    """Return what a fit needs: the model, and the root of its prior information.

    It makes no study of a bare model, since a fit can do without inputs and a study cannot.
    """
    if isinstance(subject, Model):
        model = build_spec(subject)
        return model, prior_root(None, model.declared)
    study = get_study(subject)
    return study.model, study.prior_root


def require_parameters(model: ModelSpec) -> ModelSpec:
    """Return `model` if it has a free parameter."""
    if not model.parameters:
        raise InputError("All parameters are fixed, so there is nothing to estimate. Free one.")
    return model


def _check_limits(model: ModelSpec, constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    """Return the constraints on predictions, after checking that each names an output or a state."""
    limits = tuple(
        replace(item, quantity=model.aliases.get(item.quantity, item.quantity))
        for item in constraints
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


def _check_criterion(criterion: Criterion, model: ModelSpec) -> None:
    """Compute the criterion's targets once, so that a misspelt parameter fails before any work."""
    parameters = model.parameters
    setting = TargetContext(
        get_names(parameters),
        get_values(parameters),
        get_scales(parameters),
        lambda _: np.ones((1, 1, len(parameters))),  # Any sensitivities will do.
        model.constants,
    )
    criterion.targets(setting)
