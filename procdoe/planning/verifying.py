"""Going back to the model with a finished result: for a true bound, or for a figure."""

import dataclasses
import math

import numpy as np

from procdoe.core.aliases import FilePath, Workers
from procdoe.core.errors import InputError
from procdoe.core.variables import free_of, names, values_of
from procdoe.criteria.certificate import efficiency_bound
from procdoe.evaluation.audit import audit
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.methods.loop.task import Basis
from procdoe.planning.designing import VERIFY_NOTE
from procdoe.planning.result import Result, evidence_of
from procdoe.problem.study import Study
from procdoe.solvers.search.sweep import SEARCH_RESOLUTION
from procdoe.solvers.search.verification import search_for_bound

_MAP_SECONDS = 8
_LEAST_MAPPED = 1 / 20  # A map with fewer usable points than this share would be mostly holes.
_SAME_MODEL = 0.02  # A noisy black box repeats its variance function to about this share.


def study_behind(result: Result, study: Study) -> Study:
    """`study` at the parameter values and the noise that `result` was planned with."""
    model = study.model
    ours = names([*model.inputs, *model.declared, *model.outputs])
    if ours != names([*result.design.inputs, *result.parameters, *result.outputs]):
        raise InputError("The result belongs to another model: the names of the variables differ.")
    if (free_of(model.declared) != free_of(result.parameters)).any():
        raise InputError("The result belongs to another model: other parameters are fixed.")
    model = model.with_values({item.name: item.value for item in result.parameters})
    sigmas = {item.name: item.sigma for item in result.outputs if item.sigma}
    return dataclasses.replace(study, model=model.with_sigmas(sigmas))


def with_even_map(study: Study, result: Result) -> Result:
    """For figures: the variance function on a regular grid, if there is one that costs little."""
    space, evidence = study.space, evidence_of(result)
    varying = int((space.upper > space.lower).sum())
    counts = {1: [801], 2: [121, 61]}.get(varying, [])
    each = result.seconds["jacobians"] / result.evaluations * max(len(result.scenarios), 1)
    slow = study.model.kernel.is_black_box or each * math.prod(counts) > _MAP_SECONDS
    if not counts or slow or study.candidates is not None:
        return result
    names_varied = [item.name for item in space.inputs if item.upper > item.lower]
    axes = space.grid_axes(dict(zip(names_varied, counts, strict=True)))
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, space.dimension)
    with Runner(study.model) as runner:
        pool = _evaluator(study, result, runner).pool(points[space.contains(points)])
    if len(pool) < _LEAST_MAPPED * len(points):  # Such as under an equality.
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


def _evaluator(study: Study, result: Result, runner: Runner) -> Evaluator:
    thetas = [list(score.values.values()) for score in result.scenarios]
    table = np.array(thetas) if thetas else values_of(study.model.parameters)[None]
    return Evaluator(study, runner, table, evidence_of(result).per_cost)


def verified(
    study: Study, result: Result, workers: Workers | None, journal: FilePath | None
) -> Result:
    study, evidence, support = (
        study_behind(result, study),
        evidence_of(result),
        result.design.points,
    )
    with Runner(study.model, workers, journal) as runner:
        evaluator = _evaluator(study, result, runner)
        again = evidence.certificate.variance(evaluator.sample(support).sensitivities)
        if not np.allclose(again, evidence.variance[: len(support)], rtol=_SAME_MODEL):
            raise InputError(
                "The model no longer gives the answers behind this result. Design again."
            )
        if study.candidates is None:
            pool = search_for_bound(study, evaluator, evidence.certificate, support, result.seed)
        else:
            pool = evaluator.pool(study.candidates[study.space.contains(study.candidates)])
        variance = evidence.certificate.variance(pool.sensitivities)
        telling = np.vstack([support, pool.points[np.argsort(variance)[-1:]]])
        findings = audit(study.model, runner, telling, evaluator.thetas).passed()
    highest = variance.max(initial=again.max())
    bound = efficiency_bound(evidence.value, evidence.certificate.ceiling(highest), _SAME_MODEL)
    if study.candidates is None:
        bound = min(bound, 1 - SEARCH_RESOLUTION)
    basis: Basis = "search" if study.candidates is None else "grid"
    spent = runner.stopwatch.seconds()
    notes = [note for note in result.notes if not note.startswith(VERIFY_NOTE)]
    return dataclasses.replace(
        result,
        efficiency_bound=None if findings.at_fold else bound,
        bound_basis=None if findings.at_fold else basis,
        evaluations=result.evaluations + runner.evaluations,
        model_calls=result.model_calls + runner.calls,
        failures=result.failures + runner.failures,
        seconds={name: value + spent[name] for name, value in result.seconds.items()},
        notes=(
            *dict.fromkeys([*findings.notes, *notes]),
            " ".join([f"The bound took {runner.evaluations:,} evaluations.", *runner.notes()]),
        ),
    )
