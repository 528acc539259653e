"""Designing, fitting, scoring and checking."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from procdoe.algorithms.result import Result, Step
from procdoe.campaign.designing import design
from procdoe.campaign.diagnosis import Diagnosis, diagnose
from procdoe.campaign.fitting import Estimator
from procdoe.campaign.observations import Observations, data_layouts, observations_from
from procdoe.campaign.request import Request
from procdoe.campaign.scoring import Score, design_from, score
from procdoe.campaign.verifying import verified
from procdoe.core.blas import single_threaded
from procdoe.core.design import Design
from procdoe.core.errors import InputError
from procdoe.core.fit import Fit
from procdoe.core.variables import Output
from procdoe.files.records import read_record
from procdoe.files.tables import read_columns
from procdoe.models.model import Model
from procdoe.problem.problem import Problem, as_problem


def optimize(
    problem: Problem | Model,
    method: str = "auto",
    *,
    seed: int = 0,
    tolerance: float | None = None,
    budget: int | None = None,
    candidates: Any = None,
    runs: int | None = None,
    total_cost: float | None = None,
    data: Any = None,
    options: Mapping[str, Any] | None = None,
    workers: Any = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Result:
    """Find the best design.

    method: "auto", "refine", "surrogate", "ybt", "vdm" or "ada-gpr", with its `options` by name.
    tolerance: stop once the efficiency bound reaches 1 − tolerance.
    budget: the most Jacobians to evaluate.
    candidates: the only experiments that may be chosen, in place of the problem's.
    runs, total_cost: plan whole runs, this many or for at most this cost.
    data: earlier results, as for `fit`. They are fitted, and the new runs add to them.
    workers: a number of processes, an Executor, a Dask client or a scheduler's address.
    journal: an SQLite file that keeps expensive evaluations, so that a second call resumes.
    progress: called with a Step whenever there is news.
    """
    problem = as_problem(problem)
    if candidates is not None:
        problem = dataclasses.replace(problem, candidates=candidates)
    request = Request(
        method, seed, tolerance, budget, runs, total_cost, options or {}, workers, journal, progress
    )
    observations = None if data is None else _observations(problem.model, data)
    with single_threaded():
        return design(problem, request, observations)


def verify(
    problem: Problem | Model,
    result: Result,
    *,
    workers: Any = None,
    journal: str | os.PathLike[str] | None = None,
) -> Result:
    """The same design with a bound from a search of the true model. Its notes state the cost."""
    if not isinstance(result, Result):
        raise InputError(f"verify needs the Result of optimize, not {type(result).__name__}.")
    with single_threaded():
        return verified(as_problem(problem), result, workers, journal)


def fit(
    model: Model | Problem,
    data: Any,
    *,
    starts: int = 1,
    seed: int = 0,
    confidence: float = 0.95,
    workers: Any = None,
    journal: str | os.PathLike[str] | None = None,
) -> Fit:
    """Estimate the parameters by weighted least squares, starting from their current values.

    data: a CSV, TSV or xlsx file, a data frame or a dict, with columns named after the inputs and
        outputs. A dynamic model's data may instead have a row for each sample time `t`.
    starts: more than 1 adds starts between the parameters' bounds, or within a factor of 10.

    Given a Problem, its `prior` counts as well.
    """
    problem = as_problem(model)
    observations = _observations(problem.model, data)
    with single_threaded(), Estimator(observations, problem.prior, workers, journal) as estimator:
        return estimator.fit(starts, seed, confidence)


def evaluate(
    problem: Problem | Model,
    plan: Any,
    method: str = "auto",
    *,
    seed: int = 0,
    budget: int | None = None,
    workers: Any = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Score:
    """Score a plan against the best design, which `method` finds.

    plan: a Design, a saved result.json, or a table with a column for each input. Each row is one
        run, unless there is a column `runs` or `weight`.
    """
    problem = as_problem(problem)
    request = Request(
        method, seed, budget=budget, workers=workers, journal=journal, progress=progress
    )
    request.require_method_for(problem)
    if isinstance(plan, str | os.PathLike) and Path(plan).suffix == ".json":
        plan = getattr(read_record(Path(plan)), "design", None)
    if not isinstance(plan, Design):
        table, _ = read_columns(plan, [(problem.model.inputs, [Output("runs"), Output("weight")])])
        plan = design_from(problem, table)
    with single_threaded():
        return score(problem, plan, request)


def check(
    problem: Problem | Model,
    *,
    points: int | None = None,
    seed: int = 0,
    workers: Any = None,
    journal: str | os.PathLike[str] | None = None,
) -> Diagnosis:
    """Solve the model at `points` experiments, test its derivatives, and rank its parameters."""
    with single_threaded():
        return diagnose(as_problem(problem), points, seed, workers, journal)


def _observations(model: Model, data: Any) -> Observations:
    return observations_from(model, *read_columns(data, data_layouts(model)))
