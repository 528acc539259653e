"""How a plan of the user's own compares with the optimum.

The plan's efficiency is Φ(plan) / Φ(optimum), where Φ is the criterion's information. Φ grows in
proportion to the number of runs, so an efficiency of 0.5 means that the plan needs twice as many. The
optimum is a weighted design for the same effort. Multiplying by the optimum's own efficiency bound
gives a bound against the true optimum.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.design import Design
from procdoe.core.errors import InputError, ModelError
from procdoe.core.markup import format_html_paragraphs
from procdoe.core.variables import describe_point, format_setting, get_names
from procdoe.estimation.plausible import PlausibleValues
from procdoe.evaluation.evaluator import Sample
from procdoe.evaluation.final_check import run_final_check
from procdoe.evaluation.pool import Pool
from procdoe.planning.default_noise import assume_noise
from procdoe.planning.designing import add_sigma_points, assemble_result
from procdoe.planning.planner import Planner
from procdoe.planning.plant.forecast import compute_criterion_value
from procdoe.planning.precision import Precision, predict_precision
from procdoe.planning.request import Request
from procdoe.planning.result import Result, name_efficiency
from procdoe.problem.study import Study

# A plan is typed or copied with about six digits, so it may pass a limit by this share.
TYPED_PRECISION = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Score:
    """A plan against the best design found for the same effort, as `evaluate` returns it.

    Attributes
    ----------
    design : Design
        The plan that was scored.
    efficiency : float
        Its efficiency against `optimum`. It is 0 if the plan cannot determine what is asked for.
    efficiency_bound : float or None
        A lower bound on its efficiency against the true optimum, if `optimum` has a bound.
    run_factor : float
        How many times as many runs the plan needs for the optimum's precision.
    criterion_value : float or None
        The plan's value of the criterion. None if the plan is singular.
    log10_det : float
        log₁₀ of the determinant of the plan's scaled information for each run.
    standard_errors : mapping of str to float
        By parameter, after the plan's runs, or after one run if it has only weights.
    optimum : Result
        The best design found.
    notes : tuple of str
        Sentences that you should read.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> score = doe.evaluate(model, [[0.25], [0.75]])
    >>> round(score.efficiency, 3), round(score.run_factor, 2)
    (0.5, 2.0)
    """

    design: Design
    efficiency: float
    efficiency_bound: float | None
    criterion_value: float | None
    log10_det: float
    standard_errors: Mapping[str, float]
    optimum: Result
    notes: tuple[str, ...]

    @property
    def run_factor(self) -> float:
        """How many times as many runs the plan needs for the optimum's precision."""
        return 1 / self.efficiency if self.efficiency else math.inf

    def __repr__(self) -> str:
        return f"<Score: {summarise_score(self)}>"

    def _repr_html_(self) -> str:
        return format_html_paragraphs([summarise_score(self), *self.notes])


def summarise_score(score: Score) -> str:
    """Say in one sentence how efficient the plan is."""
    if not score.efficiency and score.optimum.rivals:
        return "A rival can match all readings of the plan, however often it is repeated."
    if not score.efficiency:
        return (
            "The plan cannot determine what the criterion asks for, however often it is repeated."
        )
    effort = (
        "spend {:.2f} times as much"
        if score.optimum.evidence.per_cost
        else "do {:.2f} times as many runs"
    )
    return (
        f"The plan is {100 * score.efficiency:.1f} % {name_efficiency(score.optimum)}: you would need to "
        f"{effort.format(score.run_factor)} to match the best design."
    )


def unpack_plan(study: Study, plan: Design) -> tuple[Array, Array, Array]:
    """Return the experiments that the plan uses, their runs or weights, and the effort for each."""
    if get_names(plan.inputs) != get_names(study.model.inputs):
        raise InputError("The design belongs to another model: the names of the inputs differ.")
    runs = plan.weights if plan.runs is None else plan.runs
    if (study.has_prior or study.has_lots) and plan.runs is None:
        raise InputError(
            "With a prior or lots, a plan's worth depends on its size. Give runs, not weights."
        )
    points = plan.points[runs > 0]
    runs = runs[runs > 0]
    return points, runs, runs if study.cost is None else runs * study.cost(points)


def score_plan(study: Study, plan: Design, request: Request) -> Score:
    """Score `plan` by a criterion that is about the parameters, against a newly found optimum."""
    points, runs, efforts = unpack_plan(study, plan)
    # The optimum gets the same effort, but need not be made of whole runs.
    if plan.runs is None:
        study = dataclasses.replace(study, caps={})
    assumed = assume_noise(study, plan.runs is not None)
    plausible = PlausibleValues(study.model.parameters, study.prior_root)
    study = add_sigma_points(assumed.study, plausible)
    planner = Planner(study, request, efforts.sum(), hints=points[study.space.contains(points)])
    planner.notes += assumed.notes
    planner.runner.calls += assumed.calls
    with planner.runner as runner:
        with runner.off_budget():  # The budget is for the optimum.
            sample = planner.evaluator.sample(points)
        if not sample.solved.all():
            where = describe_point(plan.inputs, points[sample.solved.argmin()])
            raise ModelError(f"The plan cannot be scored at {where}. " + " ".join(runner.notes()))
        findings = run_final_check(
            study.model, runner, points, planner.evaluator.thetas
        ).raise_on_fault()
        outcome = planner.solve()
        optimum = assemble_result(planner, outcome, plausible)
        # The ranges may have added scenarios, and caps may have changed the prices.
        if study.caps or len(planner.evaluator.thetas) != len(sample.sensitivities):
            with runner.off_budget():
                sample = planner.evaluator.sample(points)
    weights = runs * planner.evaluator.costs(points) / efforts.sum()
    value = planner.task.objective.value(sample.sensitivities, weights)
    precision = predict_precision(planner, Pool(points, sample.sensitivities), runs)
    singularity = _describe_singularity(planner, precision)
    notes = [*findings.notes, *singularity, *describe_violations(study, sample)]
    for number, most in study.caps.items():
        if (used := runs[points[:, 0] == number].sum()) > most:
            rig = format_setting(plan.inputs[0], number)
            notes.append(
                f"The plan has {used} runs on {rig}, whose `most_runs` allows only {most}."
            )
    if optimum.efficiency_bound is None:
        notes.append(
            "The best design found has no bound, so the plan may be further from the optimum."
        )
    return assemble_score(
        plan,
        optimum,
        0.0 if singularity else math.exp(value - outcome.iterate.value),
        None if singularity else compute_criterion_value(planner, value, precision),
        precision.log10_det,
        precision.covariance,
        notes,
    )


def assemble_score(
    plan: Design,
    optimum: Result,
    efficiency: float,
    criterion_value: float | None,
    log10_det: float,
    covariance: Array,
    notes: list[str],
) -> Score:
    """Return the Score with these figures of the plan. `covariance` includes fixed parameters."""
    errors = np.sqrt(covariance.diagonal()).tolist()
    bound = optimum.efficiency_bound
    return Score(
        design=plan,
        efficiency=efficiency,
        efficiency_bound=None if bound is None else min(efficiency * bound, 1),
        criterion_value=criterion_value,
        log10_det=log10_det,
        standard_errors=dict(zip(get_names(optimum.parameters), errors, strict=True)),
        optimum=optimum,
        notes=tuple(dict.fromkeys((*notes, *optimum.notes))),
    )


def _describe_singularity(planner: Planner, precision: Precision) -> list[str]:
    """Return a note if the plan cannot determine what the criterion asks for in some scenario."""
    for svd, targets in zip(precision.svds, planner.task.targets, strict=True):
        if not svd.determines(targets).all():
            faults = svd.faults(planner.evaluator.names, planner.evaluator.scales)
            return [f"In this plan, {'; '.join(faults)}."]
    return []


def describe_violations(study: Study, sample: Sample) -> list[str]:
    """Return a note if some of the sample's points break a constraint, a level or a limit."""
    allowed = study.space.contains(sample.points, TYPED_PRECISION)
    broken = ~(allowed & (sample.slacks > -TYPED_PRECISION).all(axis=1))
    if not broken.any():
        return []
    first = describe_point(study.model.inputs, sample.points[broken.argmax()])
    return [
        f"{broken.sum()} of the plan's experiments break a constraint or a level, first {first}."
    ]
