"""Going back to the model with a finished result: for a true bound, or for a figure."""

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

_MAP_SECONDS = 8


def problem_of(result: Result, problem: Problem) -> Problem:
    """`problem` at the parameter values and the noise that `result` was planned with."""
    model = problem.model
    ours = names([*model.inputs, *model.parameters, *model.outputs])
    if ours != names([*result.design.inputs, *result.parameters, *result.outputs]):
        raise InputError("The result belongs to another model: the names of the variables differ.")
    model = model.with_values({item.name: item.value for item in result.parameters})
    sigmas = {item.name: item.sigma for item in result.outputs if item.sigma}
    return dataclasses.replace(problem, model=model._with_sigmas(sigmas))


def with_even_map(problem: Problem, result: Result) -> Result:
    """For figures: the variance function on a regular grid, if there is one that costs little."""
    space, evidence = problem._space, result._evidence
    varying = int((space.upper > space.lower).sum())
    counts = {1: [801], 2: [121, 61]}.get(varying, [])
    each = result.seconds["jacobians"] / result.evaluations * max(len(result.scenarios), 1)
    slow = problem.model._kernel.is_black_box or each * math.prod(counts) > _MAP_SECONDS
    if not counts or slow or problem.candidates is not None:
        return result
    names_varied = [item.name for item in space.inputs if item.upper > item.lower]
    axes = space.grid_axes(dict(zip(names_varied, counts, strict=True)))
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, space.dimension)
    with Runner(problem.model) as runner:
        pool = _evaluator(problem, result, runner).pool(points[space.contains(points)])
    if len(pool) < len(points) / 20:  # Such as under an equality.
        return result
    support = len(result.design.points)
    mapped = dataclasses.replace(
        evidence,
        points=np.vstack([evidence.points[:support], pool.points]),
        variance=np.append(
            evidence.variance[:support], evidence.certificate.variance(pool.sensitivities)
        ),
    )
    return dataclasses.replace(result, _evidence=mapped)


def _evaluator(problem: Problem, result: Result, runner: Runner) -> Evaluator:
    thetas = [list(score.values.values()) for score in result.scenarios]
    table = np.array(thetas) if thetas else values_of(result.parameters)[None]
    return Evaluator(problem, runner, table, result._evidence.per_cost)


def verified(
    problem: Problem, result: Result, workers: Any, journal: str | os.PathLike[str] | None
) -> Result:
    problem, evidence, support = problem_of(result, problem), result._evidence, result.design.points
    with Runner(problem.model, workers, journal) as runner:
        evaluator = _evaluator(problem, result, runner)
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
