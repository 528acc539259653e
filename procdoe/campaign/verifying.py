"""Giving a finished result a true bound."""

import dataclasses
import math
import os
from typing import Any

import numpy as np

from procdoe.algorithms.result import Result
from procdoe.algorithms.verification import search_for_bound
from procdoe.campaign.designing import VERIFY_NOTE
from procdoe.core.errors import InputError
from procdoe.core.variables import names, values_of
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.problem.problem import Problem


def problem_of(result: Result, problem: Problem) -> Problem:
    """`problem` at the parameter values and the noise that `result` was planned with."""
    model = problem.model
    ours = names([*model.inputs, *model.parameters, *model.outputs])
    if ours != names([*result.design.inputs, *result.parameters, *result.outputs]):
        raise InputError("The result belongs to another model: the names of the variables differ.")
    model = model.with_values({item.name: item.value for item in result.parameters})
    sigmas = {item.name: item.sigma for item in result.outputs if item.sigma}
    return dataclasses.replace(problem, model=model._with_sigmas(sigmas))


def verified(
    problem: Problem, result: Result, workers: Any, journal: str | os.PathLike[str] | None
) -> Result:
    problem, evidence, support = problem_of(result, problem), result._evidence, result.design.points
    thetas = [list(score.values.values()) for score in result.scenarios] or [
        values_of(result.parameters).tolist()
    ]
    with Runner(problem.model, workers, journal) as runner:
        evaluator = Evaluator(problem, runner, np.array(thetas), evidence.per_cost)
        again = evidence.certificate.variance(evaluator.sample(support).sensitivities)
        if not np.allclose(again, evidence.variance[: len(support)], rtol=0.02):
            raise InputError(
                "The model no longer gives the answers behind this result. Design again."
            )
        if problem.candidates is None:
            pool, basis = (
                search_for_bound(problem, evaluator, evidence.certificate, support, result.seed),
                "search",
            )
        else:
            pool, basis = (
                evaluator.pool(problem.candidates[problem._space.contains(problem.candidates)]),
                "grid",
            )
    highest = evidence.certificate.variance(pool.sensitivities).max(initial=again.max())
    spent = runner.stopwatch.seconds()
    notes = [note for note in result.notes if not note.startswith(VERIFY_NOTE)]
    return dataclasses.replace(
        result,
        efficiency_bound=math.exp(min(evidence.value - evidence.certificate.ceiling(highest), 0)),
        bound_basis=basis,
        evaluations=result.evaluations + runner.evaluations,
        model_calls=result.model_calls + runner.calls,
        failures=result.failures + runner.failures,
        seconds={name: value + spent[name] for name, value in result.seconds.items()},
        notes=(
            *notes,
            " ".join([f"The bound took {runner.evaluations:,} evaluations.", *runner.notes()]),
        ),
    )
