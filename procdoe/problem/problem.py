"""The design problem as users state it, apart from how it is solved.

A `Problem` checks its arguments at once, and keeps them as a `Study` for the numerical layers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, cast, get_args

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Grid, Points, Prior, SymbolicFunction
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.variables import Parameter, get_names, get_scales, get_values, set_fixed
from procdoe.criteria.a import ACriterion
from procdoe.criteria.criterion import Criterion, TargetContext
from procdoe.criteria.registry import AGAINST_RIVALS, as_criterion
from procdoe.models.model import Model, build_spec
from procdoe.models.rigs.member import RigModel
from procdoe.models.rigs.parameters import merge_parameters
from procdoe.models.rigs.spec import join_rigs
from procdoe.models.spec import ModelSpec, revalued
from procdoe.problem.goals import Goal
from procdoe.problem.laboratory import build_laboratory
from procdoe.problem.noise_parameters import find_noise_parameters
from procdoe.problem.prior import NormalPrior, build_prior
from procdoe.problem.rigs import Equipment, Rig, check_rigs, has_rigs, list_parameters
from procdoe.problem.rivals import RivalModel, Rivals, align_rival_models, name_models
from procdoe.problem.scenarios import Scenarios
from procdoe.problem.study import RobustForm, Study


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, and what makes one of its designs better than another.

    A problem cannot be changed. Use `dataclasses.replace` to get a changed copy.

    Parameters
    ----------
    model : Model, or sequence of Rig
        The model whose experiments are to be designed, or several rigs that share parameters. Rigs
        have their own `constraints`, `cost` and `candidates`.
    criterion : str or criterion object, default "D"
        "D", "A", "E", "I", "Ds:k1,k2" or "c:k1/k2", or a DsCriterion, CCriterion or ICriterion.
        "T" and "discriminate" tell the model apart from its `rivals`. `Predictions` and
        `ExpectedLoss` make a plant the goal.
    constraints : sequence of Constraint, optional
        Limits on the inputs, and on predicted outputs and states.
    cost : float or callable, optional
        The cost of one run, for planning within a `total_cost`. It may be a function `(x)` of the
        inputs, which gets CasADi symbols by name. It must be above 0.
    prior : array of shape (parameters, parameters), or dict by name, optional
        The parameters' covariance before any experiment, about their values. In a dict, an entry is a
        standard deviation about the value, a pair `(mean, sd)`, or `(mean, sd, "log")` for the mean
        and the standard deviation of the natural logarithm. "uniform" says only that the parameter
        lies within its bounds: a fit is the same with it, and a design needs no data to determine it.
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
        With rigs, each rival is a list of the rigs whose models differ.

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

    model: Equipment
    criterion: str | Criterion | Goal = "D"
    _: KW_ONLY
    constraints: Sequence[Constraint] = ()
    cost: float | SymbolicFunction | None = None
    prior: Prior | None = None
    scenarios: Scenarios | Sequence[Mapping[str, float]] | None = None
    robust: RobustForm | None = None
    candidates: Points | None = field(default=None, repr=False)
    grid: Grid | None = field(default=None, repr=False)
    name: str = ""
    rivals: Rivals = ()

    # By whether a design may leave out readings that have a cost.
    _studies: dict[bool, Study] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if has_rigs(self.model):
            checks.assign(self, model=check_rigs(self.model))
            if self.constraints or self.cost is not None or self.candidates is not None:
                raise InputError(
                    "Each rig has its own constraints, cost and candidates. Give them to the Rig."
                )
            rigs = check_rigs(self.model)
        else:
            options: Any = {key: vars(self)[key] for key in ("cost", "constraints", "candidates")}
            rigs = (Rig("model", cast(Model, self.model), **options),)
            checks.assign(self, constraints=rigs[0].constraints)
        study = self._build_study(rigs, chooses_readings=True)
        studies = dict.fromkeys((True, False), study)
        if study.model.may_skip_readings:
            studies[False] = self._build_study(rigs, chooses_readings=False)
        if self.grid is not None:
            study.space.grid_axes(study.grid)  # A wrong grid should fail before any work.
        if self.candidates is not None:
            checks.assign(self, candidates=studies[False].candidates)
        checks.assign(self, _studies=studies)

    def _build_study(self, rigs: Sequence[Rig], chooses_readings: bool) -> Study:
        goal = self.criterion if isinstance(self.criterion, Goal) else None
        criterion = (
            ACriterion() if isinstance(self.criterion, Goal) else as_criterion(self.criterion)
        )
        declared = _add_plant_parameters(list_parameters(self.model), goal)
        laboratory = build_laboratory(rigs, has_rigs(self.model), declared, chooses_readings)
        model = laboratory.model
        noise_parameters = find_noise_parameters(laboratory)
        if noise_parameters:
            held = model.with_parameters(set_fixed(model.declared, noise_parameters, True))
            laboratory = replace(laboratory, model=held)
        if criterion.name not in AGAINST_RIVALS:
            _check_criterion(criterion, require_parameters(laboratory.model))
        return Study(
            **vars(laboratory),
            name=self.name,
            criterion=criterion,
            goal=goal,
            scenarios=self._check_scenarios(model, noise_parameters),
            robust=self.robust,
            noise_parameters=noise_parameters,
            prior=build_prior(self.prior, model.declared),
            has_prior=self.prior is not None,
            grid=checks.rename_keys(self.grid, {} if has_rigs(self.model) else model.aliases),
            rival_models=self._align_rivals(model, criterion),
        )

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
        rivals = align_rival_models(models, model)
        if any(item.model.noise.formulas or item.model.noise.is_log.any() for item in rivals):
            raise InputError(
                f"The criterion {criterion.name} takes no log_sigma, and no sigma that is a parameter "
                "or a function. Give numbers for sigma and relative_sigma."
            )
        return rivals

    def _check_scenarios(
        self, model: ModelSpec, noise_parameters: Sequence[str]
    ) -> Scenarios | None:
        """Check `robust` and `scenarios` against the model, and return the latter as Scenarios."""
        if self.robust is not None:
            checks.require_choice(self.robust, "robust form", get_args(RobustForm))
        if self.scenarios is None:
            return None
        scenarios = self.scenarios
        if not isinstance(scenarios, Scenarios):
            scenarios = Scenarios(scenarios)
        for entry in scenarios.values:
            changed = revalued(model.declared, entry)
            for item, other in zip(model.declared, changed, strict=True):
                if item.fixed and item.value != other.value:
                    raise InputError(
                        f"A scenario changes {item.name!r}, which is fixed. Leave it out of the "
                        "scenarios, or free it."
                    )
        if scenarios.ranges and noise_parameters:
            ranges = scenarios.ranges.without(noise_parameters)
            scenarios = replace(scenarios)
            checks.assign(scenarios, ranges=ranges)
        return scenarios


def as_problem(subject: Problem | Equipment) -> Problem:
    """Return a problem as it is, and a bare model or bare rigs as their D-optimal problem."""
    if isinstance(subject, str):
        raise InputError(
            f"Expected a Problem, but got text. Use procdoe.load_problem({subject!r})."
        )
    return subject if isinstance(subject, Problem) else Problem(subject)


def get_study(subject: Problem | Equipment, chooses_readings: bool = True) -> Study:
    """Return the checked form of a problem, or of a bare model's D-optimal problem.

    Unless a design `chooses_readings`, as one by cost does, each run takes them all.
    """
    return as_problem(subject)._studies[chooses_readings]  # noqa: SLF001 (The one way in.)


def get_model_and_prior(subject: Problem | Equipment) -> tuple[ModelSpec, NormalPrior]:
    """Return what a fit needs: the model, and its prior.

    It makes no study of a bare model or of bare rigs, since a fit can do without inputs.
    """
    if isinstance(subject, Model):
        model = build_spec(subject)
    elif isinstance(subject, Problem) or not has_rigs(subject):
        study = get_study(subject, chooses_readings=False)
        if study.noise_parameters:
            return study.model.with_parameters(study.fitted_parameters), study.prior
        return study.model, study.prior
    else:
        members = [RigModel(rig.name, build_spec(rig.model)) for rig in check_rigs(subject)]
        model = join_rigs(members, list_parameters(subject))
    return model, build_prior(None, model.declared)


def _add_plant_parameters(
    declared: tuple[Parameter, ...], goal: Goal | None
) -> tuple[Parameter, ...]:
    """Return the laboratory's parameters, and then the free ones that only the goal's plant has."""
    if goal is None:
        return declared
    merged = merge_parameters({"the laboratory": declared, "the plant": goal.plant.parameters})
    return declared + tuple(item for item in merged[len(declared) :] if not item.fixed)


def require_parameters(model: ModelSpec) -> ModelSpec:
    """Return `model` if it has a free parameter."""
    if not model.parameters:
        raise InputError("All parameters are fixed, so there is nothing to estimate. Free one.")
    return model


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
