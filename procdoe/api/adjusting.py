"""Changing a problem by files and flags, as the command line does."""

import dataclasses
from pathlib import Path
from typing import Any

from procdoe.core.aliases import Points
from procdoe.core.errors import InputError
from procdoe.files.parameter_tables import read_prior, read_scenarios
from procdoe.files.plan_tables import read_candidates
from procdoe.models.model import Model, build_spec
from procdoe.problem.goals import ExpectedLoss, OperatingOptimum
from procdoe.problem.problem import Problem, get_study
from procdoe.problem.scenarios import Scenarios


def adjust_problem(
    problem: Problem,
    notes: list[str],
    *,
    criterion: str | None = None,
    candidates: Path | None = None,
    prior: Path | None = None,
    robust: str | None = None,
    scenarios: Path | None = None,
    spread: float | None = None,
    seed: int = 0,
) -> Problem:
    """Return `problem` with the given parts replaced. An argument that is None changes nothing.

    `candidates`, `prior` and `scenarios` are tables to read, and the readers' notes are added to
    `notes`. `spread` is a share such as 0.5, within which scenarios are drawn by `seed`.
    """
    changes: dict[str, Any] = {"criterion": criterion, "robust": robust}
    model = problem.model
    parameters = get_study(problem).fitted_parameters
    if candidates is not None:
        if not isinstance(model, Model):
            raise InputError(
                "Each rig has its own candidates. Give them to the Rig in the study file."
            )
        changes["candidates"] = read_candidates(candidates, build_spec(model), notes)
    if prior is not None:
        changes["prior"] = read_prior(prior, parameters, notes)
    if scenarios is not None and spread is not None:
        raise InputError("Give either a file of scenarios or a spread to draw them from, not both.")
    if scenarios is not None:
        changes["scenarios"] = read_scenarios(scenarios, parameters, notes)
    if spread is not None:
        changes["scenarios"] = Scenarios.from_ranges(model, spread, seed=seed)
    changes = {name: value for name, value in changes.items() if value is not None}
    return dataclasses.replace(problem, **changes) if changes else problem


def select_operation(
    problem: Problem, at: Path | None, notes: list[str]
) -> tuple[Model, OperatingOptimum | Points | None]:
    """Return the plant of the problem's goal, or else its model, and where to predict for it.

    That is at the settings in the table `at`, or else where the goal says.
    """
    goal = get_study(problem).goal
    plant = problem.model if goal is None else goal.plant
    if not isinstance(plant, Model):
        raise InputError(
            "The study has several rigs and no plant to predict for. Give it a goal: Problem(rigs, "
            "Predictions(plant, at=..., tolerances=...))."
        )
    if at is not None:
        return plant, read_candidates(at, build_spec(plant), notes)
    if goal is None:
        raise InputError("Say where to predict: --at FILE, with a column for each input.")
    return plant, goal.optimum if isinstance(goal, ExpectedLoss) else goal.at
