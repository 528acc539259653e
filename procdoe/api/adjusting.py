"""Changing a study by files and flags, as the command line does."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from procdoe.core.columns import input_points
from procdoe.core.errors import InputError
from procdoe.core.variables import Output, names
from procdoe.files.tables import read_columns
from procdoe.problem.problem import Problem
from procdoe.problem.scenarios import Scenarios


def adjusted(
    problem: Problem,
    *,
    criterion: str | None = None,
    candidates: Path | None = None,
    prior: Path | None = None,
    robust: str | None = None,
    scenarios: Path | None = None,
    spread: float | None = None,
    seed: int = 0,
) -> Problem:
    changes: dict[str, Any] = {"criterion": criterion, "robust": robust}
    model = problem.model
    if candidates is not None:
        table, _ = read_columns(candidates, [(model.inputs, [])])
        changes["candidates"] = input_points(table, model.inputs, np.arange(len(table.row_numbers)))
    if prior is not None:
        changes["prior"] = _read_prior(problem, prior)
    if scenarios is not None and spread is not None:
        raise InputError("Give either a file of scenarios or a spread to draw them from, not both.")
    if scenarios is not None:
        changes["scenarios"] = _read_scenarios(problem, scenarios)
    if spread is not None:
        changes["scenarios"] = Scenarios.from_ranges(model, spread, seed=seed)
    changes = {name: value for name, value in changes.items() if value is not None}
    return dataclasses.replace(problem, **changes) if changes else problem


def _read_prior(problem: Problem, path: Path) -> Any:
    """One row holds standard deviations, and a row for each parameter a covariance."""
    table, _ = read_columns(path, [([], problem.model.parameters)])
    if len(table.row_numbers) == 1:
        return {name: cells[0] for name, cells in table.values.items() if not np.isnan(cells[0])}
    known, columns = names(problem.model.parameters), list(table.values)
    if len(columns) != len(known) or len(table.row_numbers) != len(known):
        raise InputError(
            f"{table.source} must hold one row of standard deviations, or a covariance matrix with "
            f"a row and a column for each of the {len(known)} parameters."
        )
    order = [columns.index(name) for name in known]
    return np.column_stack(list(table.values.values()))[np.ix_(order, order)]


def _read_scenarios(problem: Problem, path: Path) -> Scenarios:
    table, _ = read_columns(path, [([], [*problem.model.parameters, Output("probability")])])
    columns = dict(table.values)
    shares = columns.pop("probability", None)
    values = [
        {name: cells[row] for name, cells in columns.items() if not np.isnan(cells[row])}
        for row in range(len(table.row_numbers))
    ]
    return Scenarios(values, None if shares is None else shares.tolist())
