"""The public functions that design, fit, compare, score and check.

Each one checks its arguments, reads any files, and hands over to `planning` or `estimation`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from procdoe.api.reading import Plan, read_observations, read_plan
from procdoe.core.aliases import Data, FilePath, Points, Workers
from procdoe.core.blas import single_threaded
from procdoe.core.errors import InputError
from procdoe.estimation.comparing import ModelSelection
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.fit import Fit
from procdoe.estimation.fit_report import run_fit
from procdoe.estimation.fitting import Estimator, FitOptions
from procdoe.evaluation.final_check import refine_until_accurate
from procdoe.evaluation.journal import JournalFile
from procdoe.files.results.campaign import EmptyFolder
from procdoe.models.spec import ModelSpec
from procdoe.planning.designing import find_design
from procdoe.planning.diagnosis import Diagnosis, diagnose
from procdoe.planning.protocols import add_protocols
from procdoe.planning.request import Request
from procdoe.planning.result import Result, Step
from procdoe.planning.rivals.entry import design_against_rivals, score_against_rivals
from procdoe.planning.scoring import Score, score_plan
from procdoe.planning.verifying import verify_result
from procdoe.problem.problem import (
    Problem,
    as_problem,
    get_model_and_prior,
    get_study,
    require_parameters,
)
from procdoe.problem.rigs import Equipment
from procdoe.problem.rivals import check_model_names, name_models


def optimize(
    problem: Problem | Equipment,
    method: str = "auto",
    *,
    seed: int = 0,
    tolerance: float | None = None,
    budget: int | None = None,
    candidates: Points | None = None,
    runs: int | Literal["enough"] | None = None,
    total_cost: float | None = None,
    data: Data | None = None,
    options: Mapping[str, Any] | None = None,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    progress: Callable[[Step], None] | None = None,
    starts: int = 1,
    noise: str = "checked",
    columns: Mapping[str, str | None] | None = None,
    trust_journal: bool = False,
) -> Result:
    """Find the design that is best by the problem's criterion.

    Without `runs` or `total_cost`, the design is approximate: it gives each experiment a share of
    the runs. With either, it is exact, and gives each a whole number of runs.

    Parameters
    ----------
    problem : Problem or Model
        A bare model stands for its D-optimal problem.
    method : {"auto", "refine", "surrogate", "ybt", "vdm", "ada-gpr"}, default "auto"
        "refine" suits models with equations, "surrogate" slow models and black boxes, and "ybt" a
        finite list of experiments. "auto" chooses among these three, and says which in the notes.
        "vdm" and "ada-gpr" reproduce published methods.
    seed : int, default 0
        Seeds the random choices. The same seed gives the same result.
    tolerance : float, optional
        Stop once the efficiency bound reaches 1 − tolerance. Each method has its own default.
    budget : int, optional
        The most Jacobians to evaluate, apart from those of a fit to `data`.
    candidates : array of shape (n, inputs), frame or dict of columns, optional
        The only experiments that may be chosen, in place of the problem's candidates.
    runs : int or "enough", optional
        Plan this many runs. "enough" gives the cheapest plan that meets the tolerances of the
        problem's `Predictions`. With `data` or a prior, give either this or `total_cost`.
    total_cost : float, optional
        Plan runs that cost at most this much together, by the problem's `cost`.
    data : path, frame, dict of columns, or a list of these, optional
        Earlier results, as for `fit`. They are fitted, and the new runs add to them. A folder that
        holds no results yet is the first round of a campaign.
    options : dict, optional
        The method's options by name, such as `{"max_iterations": 50}`.
    workers : int, str, Executor or Dask client, optional
        Where to evaluate the model: a number of local processes, the address of a Dask scheduler,
        an Executor or a Dask client. By default it is evaluated in this process.
    journal : path, optional
        An SQLite file that keeps expensive evaluations, so that a second call resumes.
    progress : callable, optional
        Called with a `Step` whenever there is news.
    starts : int, default 1
        The number of starts of the fit to `data`, as for `fit`.
    noise : {"checked", "stated"}, default "checked"
        As for `fit`. The new runs are planned with the noise that the fit to `data` has used.
    columns : dict, optional
        What the titles in `data` stand for, as for `fit`.
    trust_journal : bool, default False
        Also use the journal's entries from before an edit of the model or an upgrade, if calling
        the model again confirms them.

    Returns
    -------
    Result
        The design, its efficiency bound and predicted precision, and notes that you should read.

    Raises
    ------
    IdentifiabilityError
        If no experiment can tell some parameters apart.
    InfeasibleError
        If no experiment satisfies the constraints, or if no plan is "enough".

    Examples
    --------
    A straight line is best measured at both ends of its range.

    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> design = doe.optimize(model, runs=6).design
    >>> design.points.round(3).tolist(), design.runs.tolist()
    ([[0.0], [10.0]], [3, 3])
    """
    journal = wrap_journal(journal, trust_journal)
    if candidates is not None:
        problem = dataclasses.replace(as_problem(problem), candidates=candidates)
    study = get_study(problem, chooses_readings=runs in (None, "enough"))
    request = Request(
        method, seed, tolerance, budget, runs, total_cost, options or {}, workers, journal, progress
    )
    fitting = FitOptions(starts, seed, noise)
    notes: list[str] = []

    def design(models: Sequence[ModelSpec]) -> Result:
        observations = []
        try:
            if data is not None:
                observations = read_observations(models, data, columns)
        except EmptyFolder as error:
            notes[:] = [f"{error} This design is for the model's own values."]
        current = study.with_models(models)
        with single_threaded():
            if study.rival_models:
                return design_against_rivals(current, request, observations, fitting)
            return find_design(current, request, next(iter(observations), None), fitting)

    result = refine_until_accurate(design, study.models)
    result = add_protocols(result, study.model)
    return dataclasses.replace(result, notes=(*notes, *result.notes))


def verify(
    problem: Problem | Equipment,
    result: Result,
    *,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    trust_journal: bool = False,
) -> Result:
    """Bound the efficiency of a design by a global search of the true model.

    Use it after a method that gives no bound, such as "surrogate". The search takes far more
    evaluations than that method did.

    Parameters
    ----------
    problem : Problem or Model
        The problem that `result` was made for.
    result : Result
        What `optimize` returned.
    workers : int, str, Executor or Dask client, optional
        Where to evaluate the model: a number of local processes, the address of a Dask scheduler,
        an Executor or a Dask client. By default it is evaluated in this process.
    journal : path, optional
        An SQLite file that keeps expensive evaluations, so that a second call resumes.
    trust_journal : bool, default False
        Also use the journal's entries from before an edit of the model or an upgrade, if calling
        the model again confirms them.

    Returns
    -------
    Result
        The same design with its `efficiency_bound`. The notes state what the search cost.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> on_grid = doe.optimize(model, "ybt")
    >>> verified = doe.verify(model, on_grid)
    >>> verified.bound_basis, round(verified.efficiency_bound, 3)
    ('search', 1.0)
    """
    journal = wrap_journal(journal, trust_journal)
    if not isinstance(result, Result):
        raise InputError(f"verify needs the Result of optimize, not {type(result).__name__}.")
    study = get_study(problem, chooses_readings=result.evidence.per_cost)
    with single_threaded():
        return refine_until_accurate(
            lambda models: verify_result(study.with_models(models), result, workers, journal),
            study.models,
        )


def fit(
    model: Equipment | Problem,
    data: Data,
    *,
    starts: int = 1,
    seed: int = 0,
    confidence: float = 0.95,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    intervals: str = "auto",
    noise: str = "checked",
    columns: Mapping[str, str | None] | None = None,
    budget: int | None = None,
    progress: Callable[[Step], None] | None = None,
    trust_journal: bool = False,
) -> Fit:
    """Estimate the parameters by maximum likelihood, starting from their current values.

    After Ctrl-C, it returns the best fit so far.

    Parameters
    ----------
    model : Model, list of Rig, or Problem
        Rigs are fitted together. Given a Problem, its `prior` counts as well.
    data : path, frame, dict of columns, or a list of these
        Tables with columns named after the inputs and outputs. A path is a CSV, TSV, xlsx, xls or
        ods file, or a folder of such files. A dynamic model's data may instead have a row for each
        sample time `t`. For a PyomoModel, the list may also hold parmest's Experiments. With
        rigs, give a dict of these by the rig's name, or files whose names start with it.
    starts : int, default 1
        More than 1 adds starts between the parameters' bounds, or within a factor of 10 where a
        bound is missing. A cheap model is searched from many other values in any case. With 0,
        nothing is fitted: the result has the likelihood and the residuals of the model's own values.
    seed : int, default 0
        Seeds the random choices. The same seed gives the same result.
    confidence : float, default 0.95
        The level of the confidence intervals.
    workers : int, str, Executor or Dask client, optional
        Where to evaluate the model: a number of local processes, the address of a Dask scheduler,
        an Executor or a Dask client. By default it is evaluated in this process.
    journal : path, optional
        An SQLite file that keeps expensive evaluations, so that a second call resumes.
    intervals : {"auto", "linear", "profile"}, default "auto"
        Whether the intervals come from the standard errors or from the profile likelihood. "auto"
        takes the profile where the other is poor or passes a bound, unless the model is expensive.
    noise : {"checked", "stated"}, default "checked"
        "checked" adds to the declared noise what the data call for. "stated" trusts the declaration.
    columns : dict, optional
        For titles in `data` that are not the model's names: the name that each stands for, or None
        to leave its column out, as in `{"Reaction time (min)": "t", "pH": None}`. A unit in the title
        still counts. Several titles for one output are its replicates.
    budget : int, optional
        The most Jacobians to evaluate. If it runs out, the best fit so far is returned.
    progress : callable, optional
        Called with a `Step`, whose `criterion_value` is the lowest sum of squares so far.
    trust_journal : bool, default False
        Also use the journal's entries from before an edit of the model or an upgrade, if calling
        the model again confirms them.

    Returns
    -------
    Fit
        The estimates with their uncertainty, the residuals, and notes that you should read.

    Raises
    ------
    InputError
        If the data cannot be read. The message names the cell.
    IdentifiabilityError
        If no reading is left over from which to estimate an unknown sigma.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> fit = doe.fit(model, {"t": [0, 0, 10, 10], "y": [0.45, 0.55, 30.45, 30.55]})
    >>> round(fit.values["b"], 3), round(fit.standard_errors["b"], 3)
    (3.0, 0.01)
    """
    journal = wrap_journal(journal, trust_journal)
    spec, prior = get_model_and_prior(model)
    options = FitOptions(starts, seed, noise, confidence, intervals, budget)

    def report(evaluations: int, squares: float | None) -> None:
        if progress is not None:
            progress(Step(0, evaluations, squares, None))

    def estimate(models: Sequence[ModelSpec]) -> Fit:
        (observations,) = read_observations(models, data, columns)
        with (
            single_threaded(),
            Estimator(observations, prior, options, workers, journal, report) as estimator,
        ):
            return run_fit(estimator, may_stop=True)

    return refine_until_accurate(estimate, [require_parameters(spec)])


def compare(
    models: Mapping[str, Equipment | Problem] | Sequence[Equipment] | Problem,
    data: Data,
    *,
    starts: int = 1,
    seed: int = 0,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    noise: str = "checked",
    columns: Mapping[str, str | None] | None = None,
    trust_journal: bool = False,
) -> Comparison:
    """Fit rival models to the same data, test each, and give their probabilities.

    The probabilities are Akaike weights, which assume that one of the models is right.

    Parameters
    ----------
    models : dict of Model or Problem by name, list of Model, or Problem
        Two models or more. Those in a list are named "model 1", "model 2" and so on. A single
        Problem stands for its model and its `rivals`.
    data : path, frame, dict of columns, or a list of these
        The results, as for `fit`.
    starts : int, default 1
        The number of starts of each fit, as for `fit`.
    noise : {"checked", "stated"}, default "checked"
        As for `fit`.
    columns : dict, optional
        As for `fit`.
    seed : int, default 0
        Seeds the random choices. The same seed gives the same result.
    workers : int, str, Executor or Dask client, optional
        Where to evaluate the model: a number of local processes, the address of a Dask scheduler,
        an Executor or a Dask client. By default it is evaluated in this process.
    journal : path, optional
        An SQLite file that keeps expensive evaluations, so that a second call resumes.
    trust_journal : bool, default False
        Also use the journal's entries from before an edit of the model or an upgrade, if calling
        the model again confirms them.

    Returns
    -------
    Comparison
        Each model's fit, χ², AICc and probability, and the winner if the data decide.

    Examples
    --------
    >>> import procdoe as doe
    >>> def power_law(exponent):
    ...     return doe.ExplicitModel(
    ...         lambda x, p: {"y": p["k"] * x["t"] ** exponent},
    ...         inputs=[doe.Input("t", 0, 4)],
    ...         parameters=[doe.Parameter("k", 1.0)],
    ...         outputs=[doe.Output("y", sigma=0.1)],
    ...     )
    >>> data = {"t": [1, 2, 3, 4], "y": [2.1, 3.9, 6.0, 8.1]}
    >>> doe.compare({"line": power_law(1), "parabola": power_law(2)}, data).winner
    'line'
    """
    journal = wrap_journal(journal, trust_journal)
    options = FitOptions(starts, seed, noise)
    named: dict[str, Equipment | Problem]
    if isinstance(models, Problem):
        # The problem stands for its own model, so that its prior counts in that fit.
        named = {
            name: models if model is models.model else model
            for name, model in name_models(models.model, models.rivals).items()
        }
    elif isinstance(models, list | tuple):
        named = {f"model {number}": model for number, model in enumerate(models, start=1)}
    else:
        named = dict(models) if isinstance(models, Mapping) else {}
    if len(check_model_names(named)) < 2:
        raise InputError(
            "A comparison needs two models or more: a dict of them by name, or a Problem(model, "
            "rivals=[other])."
        )
    specs, priors = zip(*map(get_model_and_prior, named.values()), strict=True)

    def select(refined: Sequence[ModelSpec]) -> Comparison:
        observations = read_observations(refined, data, columns)
        cases = dict(zip(named, zip(observations, priors, strict=True), strict=True))
        with single_threaded(), ModelSelection(cases, options, workers, journal) as selection:
            return selection.comparison

    return refine_until_accurate(select, specs)


def evaluate(
    problem: Problem | Equipment,
    plan: Plan,
    method: str = "auto",
    *,
    seed: int = 0,
    budget: int | None = None,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    progress: Callable[[Step], None] | None = None,
    trust_journal: bool = False,
) -> Score:
    """Score a plan of experiments against the best design.

    Parameters
    ----------
    problem : Problem or Model
        A bare model stands for its D-optimal problem.
    plan : Design, path, frame, dict of columns, or array of shape (n, inputs)
        The experiments. A path is a saved result.json or a table. A table has a column for each
        input, and each row is one run, unless there is a column `runs` or `weight`. With rigs, give a
        dict of plans by their names, or the `design` of a result.
    method : str, default "auto"
        The method that finds the best design, as for `optimize`.
    seed : int, default 0
        Seeds the random choices. The same seed gives the same result.
    budget : int, optional
        The most Jacobians to evaluate in finding the best design.
    workers : int, str, Executor or Dask client, optional
        Where to evaluate the model: a number of local processes, the address of a Dask scheduler,
        an Executor or a Dask client. By default it is evaluated in this process.
    journal : path, optional
        An SQLite file that keeps expensive evaluations, so that a second call resumes.
    progress : callable, optional
        Called with a `Step` whenever there is news.
    trust_journal : bool, default False
        Also use the journal's entries from before an edit of the model or an upgrade, if calling
        the model again confirms them.

    Returns
    -------
    Score
        The plan's efficiency and predicted precision, and the best design.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> round(doe.evaluate(model, {"t": [0, 5, 10]}).efficiency, 3)
    0.816
    """
    journal = wrap_journal(journal, trust_journal)
    study = get_study(problem)
    request = Request(
        method, seed, budget=budget, workers=workers, journal=journal, progress=progress
    )
    request.require_method_for(study)
    scoring = score_against_rivals if study.rival_models else score_plan
    notes: list[str] = []
    design = read_plan(study.model, plan, notes)
    with single_threaded():
        scored = refine_until_accurate(
            lambda models: scoring(study.with_models(models), design, request), study.models
        )
    return dataclasses.replace(scored, notes=(*notes, *scored.notes))


def check(
    problem: Problem | Equipment,
    *,
    points: int | None = None,
    seed: int = 0,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    trust_journal: bool = False,
) -> Diagnosis:
    """Solve the model across its design space, test its derivatives, and rank its parameters.

    Parameters
    ----------
    problem : Problem or Model
        A bare model stands for its D-optimal problem.
    points : int, optional
        How many experiments to try. The default is 256, or 20 for a black box, and more for a model
        with many parameters.
    seed : int, default 0
        Seeds the random choices. The same seed gives the same result.
    workers : int, str, Executor or Dask client, optional
        Where to evaluate the model: a number of local processes, the address of a Dask scheduler,
        an Executor or a Dask client. By default it is evaluated in this process.
    journal : path, optional
        An SQLite file that keeps expensive evaluations, so that a second call resumes.
    trust_journal : bool, default False
        Also use the journal's entries from before an edit of the model or an upgrade, if calling
        the model again confirms them.

    Returns
    -------
    Diagnosis
        The verdict, any problems, and how well each parameter can be determined.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> diagnosis = doe.check(model)
    >>> diagnosis.ok, diagnosis.failures, list(diagnosis.errors)
    (True, 0, ['b', 'a'])
    """
    journal = wrap_journal(journal, trust_journal)
    with single_threaded():
        study = get_study(problem, chooses_readings=False)
        require_parameters(study.model)
        return refine_until_accurate(lambda _: diagnose(study, points, seed, workers, journal), [])


def wrap_journal(path: FilePath | None, is_trusted: bool) -> FilePath | None:
    """Wrap a journal's path in a `JournalFile`, which holds the state of one public call.

    A path that is wrapped already is returned as it is, so that several calls can share that state.
    """
    if path is None and is_trusted:
        raise InputError(
            "There is no journal to trust. Name it with journal=, or its folder with --out."
        )
    if path is None or isinstance(path, JournalFile):
        return path
    return JournalFile(path, bool(is_trusted))
