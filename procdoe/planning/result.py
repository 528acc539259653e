"""The Result that every design method returns, and its wording as sentences and tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.design import Design, format_design
from procdoe.core.errors import join_names
from procdoe.core.markup import format_html_paragraphs, format_html_table
from procdoe.core.protocol import Protocol
from procdoe.core.stored import FloatOrInf, FloatOrMinusInf
from procdoe.core.variables import Output, Parameter, format_heading
from procdoe.criteria.certificate import Certificate
from procdoe.criteria.registry import describe_criterion_value
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.fit import Fit
from procdoe.methods.loop.task import Basis, Status
from procdoe.noise.estimate import NoiseEstimate
from procdoe.planning.plant.target import (
    Target,
    summarise_targets,
    tabulate_curves,
    tabulate_targets,
)
from procdoe.planning.standing import Margin, Robustness, summarise_robustness, tabulate_margins
from procdoe.problem.caution import Caution
from procdoe.problem.study import RobustForm


@dataclass(frozen=True)
class Step:
    """A method's state: an entry of a result's history, and the argument of a progress callback.

    Attributes
    ----------
    iteration : int
        The number of iterations that are finished.
    evaluations : int
        The number of Jacobians so far.
    criterion_value : float or None
        The value of the latest design. None until there is a first design.
    efficiency_bound : float or None
        Its bound, if there is one. With the method "refine" it is provisional.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> steps = []
    >>> result = doe.optimize(model, progress=steps.append)
    >>> steps[-1].iteration == result.iterations
    True
    """

    iteration: int
    evaluations: int
    criterion_value: float | None
    efficiency_bound: float | None


@dataclass(frozen=True)
class ScenarioScore:
    """How well a robust design does in one scenario.

    Attributes
    ----------
    values : mapping of str to float
        The scenario's values of the parameters that are not fixed.
    probability : float
        The scenario's weight.
    efficiency : float
        The design's efficiency against the best design found for this scenario alone.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> result = doe.optimize(doe.Problem(model, scenarios=[{"b": 1}, {"b": 3}]))
    >>> [(score.values["b"], round(score.efficiency, 3)) for score in result.scenarios]
    [(1.0, 1.0), (3.0, 1.0)]
    """

    values: Mapping[str, float]
    probability: float
    efficiency: float


@dataclass(frozen=True)
class RivalScore:
    """How close a rival comes to the true model in a T design.

    Attributes
    ----------
    values : mapping of str to float
        The rival's parameter values with which it comes closest.
    misfit : float
        The design's value of T against this rival alone.
    runs_needed : int or None
        The number of runs that reject the rival with 95 % power. None if no number will do.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> flat = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"]}, model.inputs, [doe.Parameter("a", 1)], model.outputs
    ... )
    >>> problem = doe.Problem(model, "T", rivals={"flat": flat}, candidates=[0, 0.5, 1])
    >>> score = doe.optimize(problem).rivals["flat"]
    >>> round(score.values["a"], 2), round(score.misfit), score.runs_needed
    (2.0, 100, 2)
    """

    values: Mapping[str, float]
    misfit: float
    runs_needed: int | None


@dataclass(frozen=True, eq=False)
class Rivalry:
    """What a design against rivals rests on. The problem's own model comes first."""

    values: Mapping[str, Mapping[str, float]]  # Of each model that was not left out.
    predictions: Array  # (models, experiments, outputs)
    deviations: Array  # (experiments, outputs): the standard deviations of the readings
    stances: Array  # The rows of rival parameters that T's certificate belongs to.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a later `verify` and the figures need."""

    certificate: Certificate
    value: float  # The listed design's log information.
    per_cost: bool  # Whether the information is for each unit of cost, and not for each run.
    points: Array  # (n, inputs): the design's points, then perhaps other evaluated ones
    variance: Array  # (n,): the variance function d at those points
    last_run: int = 0  # The highest run number in the earlier data.
    fit_failure: str = ""  # Why the design rests on values that no fit supports.
    rivalry: Rivalry | None = None
    noise: NoiseEstimate = field(default_factory=NoiseEstimate)  # What the earlier data added.
    root: Array | None = None  # RᵀR is the unscaled information on the free parameters.
    # The steps of whole runs, by the name of their rig.
    protocols: Mapping[str, Protocol] = field(default_factory=dict)
    prices: Array | None = None  # Of the effort and of the rigs' caps, in the certificate.
    reach: float | None = None  # The half-width of a 95 % interval after the plan, in errors.
    caution: Caution = field(default_factory=Caution)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A design, how good it is, and how it was found, as `optimize` returns it.

    Attributes
    ----------
    design : Design
        The experiments with their weights, and their runs if whole runs were planned.
    designs : dict of str to Design
        Each rig's own experiments, by its name. Their weights are shares of that rig's runs.
    shares : dict of str to float
        Each rig's share of all runs.
    rigs : tuple of str
        The names of the rigs that take new runs.
    targets : mapping of str to Target
        If the goal is a plant, how precisely each of its targets is known now and after the plan.
    budgets : tuple of float
        The numbers of runs or the costs at which each target's `curve` gives its precision.
    worth : mapping of str to float
        If readings have a cost, the budget that it would take to do without each output.
    limits : tuple of Margin
        For each limit on a prediction, the nearest run and its margin.
    robustness : Robustness or None
        The design's efficiency if the parameters have other plausible values.
    method, criterion, name : str
        The method that was used, the criterion, and the problem's name.
    criterion_value : float
        The criterion's value for the design as it is listed.
    log10_det : float
        log₁₀ of the determinant of the scaled information for each run. −inf if that is singular.
    efficiency_bound : float or None
        A lower bound on the design's efficiency, if there is one.
    bound_basis : {"grid", "search"} or None
        Whether the bound is proved over the candidates, or rests on a global search.
    status : {"converged", "settled", "stalled", "iterations", "budget", "interrupted"}
        Why the method stopped.
    converged : bool
        Whether the status is "converged".
    notes : tuple of str
        Sentences that you should read.
    parameters : tuple of Parameter
        With the values that the design is for.
    outputs : tuple of Output
        With the noise that the design is for.
    covariance : ndarray of shape (parameters, parameters)
        Predicted in the parameters' units, after the planned runs or else for one run.
    standard_errors : dict of str to float
        The roots of its diagonal, by name.
    rounding_efficiency : float or None
        The efficiency of the whole runs against the best weights found.
    total_cost : float or None
        The cost of the whole runs, if the problem has a cost.
    robust : {"average", "worst-case"} or None
        How the scenarios were combined.
    scenarios : tuple of ScenarioScore
        The design's efficiency in each scenario.
    fit : Fit or None
        The fit to earlier data.
    rivals : mapping of str to RivalScore
        For the criterion T, how close each rival comes.
    comparison : Comparison or None
        With rivals and earlier data, how the models rank against those data.
    evaluations : int
        The number of Jacobians for any purpose, those from a journal included.
    model_calls, failures : int
        The number of calls of a black box, and of points at which the model failed.
    iterations : int
        The length of `history`.
    history : tuple of Step
        The state after each iteration.
    seconds : mapping of str to float
        The "total" time, and its parts "jacobians", "weights", "search" and "surrogate".
    seed : int
        The random seed.
    options, versions : mapping
        The settings and the versions of the libraries, for repeating the run.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> result = doe.optimize(model, runs=4)
    >>> result.design.points.ravel().tolist(), result.design.runs.tolist()
    ([0.0, 1.0], [2, 2])
    >>> result.converged, round(result.standard_errors["b"], 3)
    (True, 0.1)
    """

    design: Design
    method: str
    criterion: str
    criterion_value: float
    log10_det: FloatOrMinusInf
    efficiency_bound: float | None
    bound_basis: Basis | None
    status: Status
    notes: tuple[str, ...]

    parameters: tuple[Parameter, ...]
    outputs: tuple[Output, ...]
    covariance: Array
    rounding_efficiency: float | None
    total_cost: float | None
    robust: RobustForm | None
    scenarios: tuple[ScenarioScore, ...]
    fit: Fit | None
    rivals: Mapping[str, RivalScore] = field(default_factory=dict)
    comparison: Comparison | None = None
    rigs: tuple[str, ...] = ()
    targets: Mapping[str, Target] = field(default_factory=dict)
    budgets: tuple[float, ...] = ()
    worth: Mapping[str, FloatOrInf] = field(default_factory=dict)
    limits: tuple[Margin, ...] = ()
    robustness: Robustness | None = None

    evaluations: int
    model_calls: int
    failures: int
    iterations: int
    seconds: Mapping[str, float]
    history: tuple[Step, ...]
    name: str
    seed: int
    options: Mapping[str, object]
    versions: Mapping[str, str]
    evidence: Evidence

    @property
    def converged(self) -> bool:
        """Whether a bound shows that the method reached its tolerance."""
        return self.status == "converged"

    @property
    def standard_errors(self) -> dict[str, float]:
        """Predicted after the planned runs. Without a plan, after one run: divide by √runs."""
        errors = np.sqrt(np.diag(self.covariance)).tolist()
        return {item.name: error for item, error in zip(self.parameters, errors, strict=True)}

    @property
    def designs(self) -> dict[str, Design]:
        """Each rig's own experiments. Without rigs, the whole design goes by the name "model"."""
        return {rig or "model": design for rig, design in self.split().items()}

    @property
    def shares(self) -> dict[str, float]:
        """Each rig's share of all runs."""
        numbers = self.design.points[:, 0] * bool(self.rigs)
        shares = np.bincount(numbers.astype(int), self.design.weights, len(self.rigs))
        return dict(zip(self.rigs or ["model"], shares.tolist(), strict=True))

    def split(self) -> dict[str, Design]:
        """Return `designs`, but with no name for the design of a problem without rigs."""
        return self.design.split(self.rigs) if self.rigs else {"": self.design}

    def __repr__(self) -> str:
        return f"<Result: {' '.join(summarise_result(self))}>"

    def _repr_html_(self) -> str:
        tables = "".join(
            format_html_paragraphs([title]) + format_html_table(*table)
            for title, table in tabulate_plan(self).items()
        )
        tables += format_html_table(
            *(tabulate_rivals(self) if self.rivals else tabulate_precision(self))
        )
        return (
            format_html_paragraphs(summarise_result(self))
            + tables
            + format_html_paragraphs(self.notes)
        )


_STATUS_SENTENCES = {
    "budget": "The budget of evaluations ran out before the method converged.",
    "iterations": "The method did NOT converge within its limit of iterations.",
    "stalled": "The method stalled and did NOT reach its tolerance.",
    "interrupted": "The run was interrupted; this is the best design so far.",
    "settled": "The method stopped because it expected no further gain.",
}
_ROBUST_FORMS: dict[str | None, str] = {
    "average": " on average",
    "worst-case": " as a worst-case design",
}
_BASES = {
    "grid": "proved over the candidates",
    "search": "by a global search of the model: strong evidence, not proof",
}


def summarise_result(result: Result) -> list[str]:
    """Return the answer as sentences: what to do, how good that is, and what went wrong."""
    design = result.design
    experiments = format_count(len(design.points), "distinct experiment")
    sentences = list(filter(None, [result.evidence.fit_failure]))
    if design.runs is not None and not design.runs.any():
        return [*sentences, "No more runs are needed: every tolerance is met already."]
    if design.runs is None and len(design.points) == 1:
        sentences.append("Use the same experiment for all runs.")
    elif design.runs is None:
        sentences.append(f"Share the runs among {experiments}, by their weights.")
    else:
        cost = "" if result.total_cost is None else f", at a cost of {result.total_cost:.6g}"
        sentences.append(f"Do {format_count(design.runs.sum(), 'run')} of {experiments}{cost}.")
    if result.rigs:
        sentences.append(_describe_rigs(result))
    if result.targets and design.runs is not None:
        sentences.append(summarise_targets(result.targets))
    if result.criterion == "discriminate":
        sentences.append(
            "Each run is the best found for telling the models apart, given those before it."
        )
    elif result.efficiency_bound is None or result.bound_basis is None:
        sentences.append("There is no bound on how close to optimal this design is.")
    else:
        robust = _ROBUST_FORMS.get(result.robust, "")
        bound = format_percent(min(result.efficiency_bound, 0.9999))
        basis = _BASES[result.bound_basis]
        sentences.append(
            f"The design is at least {bound} {name_efficiency(result)}{robust} ({basis})."
        )
    if result.rounding_efficiency is not None:
        sentences.append(
            f"Whole runs keep {format_percent(result.rounding_efficiency)} of the efficiency of "
            "the best weights found."
        )
    if result.robustness:
        sentences += summarise_robustness(result.robustness)
    if result.scenarios:
        worst = min(score.efficiency for score in result.scenarios)
        scenarios = format_count(len(result.scenarios), "scenario")
        sentences.append(f"In the worst of {scenarios} it is {format_percent(worst)} efficient.")
    needed = [score.runs_needed or 0 for score in result.rivals.values()]
    if needed and all(needed):
        which = "the rival" if len(result.rivals) == 1 else "each rival"
        sentences.append(
            f"Rejecting {which} with 95 % power takes {format_count(max(needed), 'run')} in "
            "these proportions."
        )
    if result.status in _STATUS_SENTENCES:
        sentences.append(_STATUS_SENTENCES[result.status])
    return sentences


def _describe_rigs(result: Result) -> str:
    """Say how the runs are divided among the rigs."""
    parts = [
        f"{100 * result.shares[rig]:.3g} % on {rig}"
        if design.runs is None
        else f"{design.runs.sum():,} on {rig}"
        for rig, design in result.designs.items()
    ]
    return f"Of the runs, do {join_names(parts, len(parts))}."


def name_efficiency(result: Result) -> str:
    """Return the word for being efficient by the result's criterion, such as "D-efficient"."""
    if result.targets:
        return "efficient for the plant"
    return f"{result.criterion.partition(':')[0]}-efficient"


def tabulate_plan(result: Result) -> dict[str, tuple[list[str], list[list[str]]]]:
    """Return by their titles the tables of what to run, and of what that does for a plant."""
    tables = {}
    for rig, design in result.split().items():
        if len(design.points) and (design.runs is None or design.runs.any()):
            title = f"Experiments on {rig}" if rig else "Experiments"
            tables[title] = format_design(design, result.shares.get(rig, 1))
    if result.limits:
        tables["Limits"] = tabulate_margins(result.limits)
    effort = "total cost" if result.evidence.per_cost else "runs"
    if result.targets:
        after = "after one run" if result.design.runs is None else "after the plan"
        tables["The plant's targets"] = tabulate_targets(result.targets, after)
    if result.budgets:
        tables["Precision by budget"] = tabulate_curves(result.targets, result.budgets, effort)
    if result.worth:
        needed = "times the budget" if result.design.runs is None else "total cost"
        rows = [
            [
                name,
                f"{float(f'{budget:.4g}'):,.10g}" if math.isfinite(budget) else "no budget will do",
            ]
            for name, budget in result.worth.items()
        ]
        tables["What each output is worth"] = (
            ["without", f"{needed} for the same precision"],
            rows,
        )
    return tables


def describe_precision(result: Result) -> str:
    """Say how large the expected standard errors are, relative to the parameters' values."""
    errors = zip(result.parameters, result.standard_errors.values(), strict=True)
    shares = [
        100 * error / abs(item.value)
        for item, error in errors
        if item.value and not item.fixed and math.isfinite(error)
    ]
    if not shares:
        return "The table below gives the expected standard errors."
    low = f"{min(shares):.3g} %"
    high = f"{max(shares):.3g} %"
    span = low if low == high else f"{low} to {high}"
    sizes = f"Expect standard errors of {span} of the parameters' values"
    return sizes + ("." if result.design.runs is not None else ", divided by √runs.")


def describe_criterion(result: Result) -> str:
    """Return the words that say what the result's `criterion_value` is."""
    if result.robust == "worst-case":
        return "worst efficiency"
    return describe_criterion_value(result.criterion) + (", averaged" if result.robust else "")


def tabulate_precision(result: Result) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of predicted standard errors."""
    runs = result.design.runs
    after = (
        "for one run (divide by √runs)"
        if runs is None
        else f"after {format_count(runs.sum(), 'run')}"
    )
    rows = []
    for item, error in zip(result.parameters, result.standard_errors.values(), strict=True):
        if item.fixed:
            cells = ["fixed", ""]
        elif math.isfinite(error):
            cells = [f"{error:.3g}", f"{100 * error / abs(item.value):.3g} %" if item.value else ""]
        else:
            cells = ["not determined", ""]
        rows.append([format_heading(item), f"{item.value:.6g}", *cells])
    return ["parameter", "value", f"standard error {after}", "relative"], rows


def tabulate_rivals(result: Result) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of how close each rival comes."""
    return ["rival", "T", "runs to reject it", "comes closest with"], [
        [
            name,
            f"{score.misfit:.6g}",
            "never" if score.runs_needed is None else f"{score.runs_needed:,}",
            ", ".join(f"{key} = {value:.5g}" for key, value in score.values.items()),
        ]
        for name, score in result.rivals.items()
    ]


def tabulate_scenario_scores(result: Result) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of efficiencies in the scenarios."""
    free = [item for item in result.parameters if not item.fixed]
    return ["scenario", *map(format_heading, free), "efficiency"], [
        [
            str(number),
            *(f"{value:.4g}" for value in score.values.values()),
            format_percent(score.efficiency),
        ]
        for number, score in enumerate(result.scenarios, start=1)
    ]


def format_percent(share: float) -> str:
    """Return a share in per cent, rounded down so that "at least" stays true."""
    return f"{math.floor(share * 1e4 + 1e-9) / 100:.2f} %"


def format_count(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 run" or "1,200 runs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
