"""Going back to the model with a finished result: for a true bound, or for a figure.

A result keeps its certificate, which defines the variance function d(x). By the general equivalence
theorem (Kiefer and Wolfowitz 1960), the maximum of d over all allowed experiments bounds the value of
every design, and so the result's efficiency. `verify_result` finds that maximum on the true model,
by a global search or over all candidates. `add_variance_map` evaluates d on a grid, to draw it.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.core.errors import InputError
from procdoe.core.space import DesignSpace
from procdoe.core.variables import get_free_mask, get_names, get_values
from procdoe.criteria.certificate import efficiency_bound
from procdoe.evaluation.contrasts import TCriterionBackend
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.final_check import FinalCheckError, Findings, run_final_check
from procdoe.evaluation.model_set import ModelSet
from procdoe.evaluation.runner_set import open_runner
from procdoe.methods.loop.task import Basis
from procdoe.planning.choice import METHODS, choose_transform
from procdoe.planning.designing import VERIFY_NOTE
from procdoe.planning.effort import choose_effort
from procdoe.planning.poles import detect_pole
from procdoe.planning.result import Result
from procdoe.planning.rivals.rival_planner import pose_contrast
from procdoe.problem.study import Study
from procdoe.solvers.search.variance import SEARCH_RESOLUTION, find_peaks

_MAP_SECONDS = 8  # A map that would take longer is not computed.
_LEAST_MAPPED = 1 / 20  # A map with fewer usable points than this share would be mostly holes.
_SAME_MODEL = 0.02  # A noisy black box repeats its variance function to about this share.


def restore_study(result: Result, study: Study) -> Study:
    """Return `study` at the parameter values and the noise that `result` was planned with.

    Raises InputError if the result belongs to another model or to other rivals.
    """
    model = study.model
    ours = get_names([*model.inputs, *model.declared, *model.outputs])
    if ours != get_names([*result.design.inputs, *result.parameters, *result.outputs]):
        raise InputError("The result belongs to another model: the names of the variables differ.")
    if (get_free_mask(model.declared) != get_free_mask(result.parameters)).any():
        raise InputError("The result belongs to another model: other parameters are fixed.")
    model = model.with_values({item.name: item.value for item in result.parameters})
    sigmas = {item.name: item.sigma for item in result.outputs if isinstance(item.sigma, float)}
    model = model.with_noise(dataclasses.replace(result.evidence.noise, sigmas=sigmas))
    rival_models = study.rival_models
    if (rivalry := result.evidence.rivalry) is not None:
        free = {item.name: get_names(item.model.parameters) for item in rival_models}
        if any(free.get(name) != list(values) for name, values in rivalry.values.items()):
            raise InputError(
                "The result belongs to another problem: its criterion or its rivals differ."
            )
        rivals = (
            dataclasses.replace(
                item, model=item.model.with_values(rivalry.values.get(item.name, {}))
            )
            for item in rival_models[1:]
        )
        rival_models = (dataclasses.replace(rival_models[0], model=model), *rivals)
    prices = result.evidence.prices
    if prices is not None and len(prices) != 1 + len(study.caps):
        raise InputError("The result belongs to another problem: other rigs have `most_runs`.")
    return dataclasses.replace(
        study,
        model=model,
        rival_models=rival_models,
        prices=prices,
        caution=result.evidence.caution,
    )


def add_variance_map(study: Study, result: Result) -> Result:
    """Return `result` with the variance function on a regular grid in its evidence, for figures.

    The result is returned as it is unless one or two inputs vary freely and the grid costs little.
    """
    space = study.space
    evidence = result.evidence
    grids = np.vstack(list(map(_build_map_grid, space.parts)))
    seconds_each = result.seconds["jacobians"] / result.evaluations * max(len(result.scenarios), 1)
    models = [study.model, *(item.model for item in study.rival_models)]
    is_slow = (
        any(model.backend.is_black_box for model in models)
        or seconds_each * len(grids) > _MAP_SECONDS
    )
    if (
        not len(grids)
        or is_slow
        or study.candidates is not None
        or result.criterion == "discriminate"
    ):
        return result
    with _open_evaluator(study, result, None, None) as evaluator:
        pool = evaluator.pool(grids[space.contains(grids)])
    if len(pool) < _LEAST_MAPPED * len(grids):  # Such as under an equality.
        return result
    support = len(result.design.points)
    mapped = dataclasses.replace(
        evidence,
        points=np.vstack([evidence.points[:support], pool.points]),
        variance=np.append(
            evidence.variance[:support], evidence.certificate.variance(pool.sensitivities)
        ),
    )
    return dataclasses.replace(result, evidence=mapped)


def _build_map_grid(space: DesignSpace) -> Array:
    """Return a fine grid over one or two varying inputs, and no points if more of them vary."""
    varying = get_names(itertools.compress(space.inputs, space.upper > space.lower))
    counts = {1: [801], 2: [121, 61]}.get(len(varying))
    if counts is None:
        return np.zeros((0, space.dimension))
    return space.grid(dict(zip(varying, counts, strict=True)))


@contextlib.contextmanager
def _open_evaluator(
    study: Study, result: Result, workers: Workers | None, journal: FilePath | None
) -> Iterator[Evaluator]:
    """Yield an evaluator like the one that the result's certificate belongs to."""
    evidence = result.evidence
    if evidence.rivalry is None:
        thetas = [list(score.values.values()) for score in result.scenarios]
        table = np.array(thetas) if thetas else get_values(study.model.parameters)[None]
        with open_runner(study.model, workers, journal) as runner:
            yield Evaluator(study, runner, table, evidence.per_cost)
        return
    with ModelSet(study.rival_models, workers, journal, lambda: None, math.inf) as model_set:
        backend = TCriterionBackend(model_set)
        model_set.set_backend(backend, lambda _: 1)
        yield Evaluator(
            pose_contrast(study, backend), model_set, evidence.rivalry.stances, evidence.per_cost
        )


def verify_result(
    study: Study, result: Result, workers: Workers | None, journal: FilePath | None
) -> Result:
    """Return `result` with an efficiency bound from the true model, and with what that cost.

    There is no bound next to a turning point or a pole, or if the search of a worst case's ranges did
    not settle. Raises InputError if the model no longer gives the answers behind the result.
    """
    study = restore_study(result, study)
    evidence = result.evidence
    certificate = evidence.certificate
    support = result.design.points
    if result.criterion == "discriminate":
        note = "'discriminate' chooses one run at a time, so there is no bound to search for."
        return dataclasses.replace(result, notes=(*result.notes, note))
    with _open_evaluator(study, result, workers, journal) as evaluator:
        runner = evaluator.runner
        at_support = certificate.variance(evaluator.sample(support).sensitivities)
        if not np.allclose(at_support, evidence.variance[: len(support)], rtol=_SAME_MODEL):
            # The result may have come from a refined model, which is then tried next.
            error = FinalCheckError if FinalCheckError().refine(study.model) else InputError
            raise error("The model no longer gives the answers behind this result. Design again.")
        if study.candidates is None:
            searched, probed = choose_transform(study, evaluator)
            evaluator = evaluator.with_space(searched.space)
            pool = evaluator.pool(np.vstack([support, probed]))
            rng = np.random.default_rng([result.seed, 1])
            pool += find_peaks(evaluator, certificate, support, pool, choose_effort(evaluator), rng)
        else:
            pool = evaluator.pool(study.candidates[study.space.contains(study.candidates)])
        variance = certificate.variance(pool.sensitivities)
        findings = Findings()
        if evidence.rivalry is None:
            # The bound rests on the support, and on the point with the highest variance.
            decisive = np.vstack([support, pool.points[np.argsort(variance)[-1:]]])
            findings = run_final_check(
                study.model, runner, decisive, evaluator.thetas
            ).raise_on_fault()
        pole = detect_pole(evaluator, certificate, support) if study.candidates is None else None
    has_ranges = result.robust == "worst-case" and study.scenarios and study.scenarios.ranges
    # A method that searches the ranges withholds its bound if that search does not settle.
    is_unsettled = (
        has_ranges and result.efficiency_bound is None and not METHODS[result.method].is_expensive
    )
    is_unbounded = findings.at_fold or pole is not None or is_unsettled
    highest = variance.max(initial=at_support.max())
    bound = efficiency_bound(evidence.value, certificate.upper_bound(highest), _SAME_MODEL)
    basis: Basis = "grid"
    if study.candidates is None:
        basis = "search"
        bound = min(bound, 1 - SEARCH_RESOLUTION)
    if has_ranges:
        # This search sees the listed scenarios alone, and not the dips between them.
        bound = min(bound, result.efficiency_bound or 1)
    spent = runner.stopwatch.seconds()
    notes = [note for note in result.notes if not note.startswith(VERIFY_NOTE)]
    return dataclasses.replace(
        result,
        efficiency_bound=None if is_unbounded else bound,
        bound_basis=None if is_unbounded else basis,
        evaluations=result.evaluations + runner.evaluations,
        model_calls=result.model_calls + runner.calls,
        failures=result.failures + runner.failures,
        seconds={name: value + spent[name] for name, value in result.seconds.items()},
        notes=(
            *dict.fromkeys([*findings.notes, *filter(None, [pole]), *notes]),
            " ".join([f"The bound took {runner.evaluations:,} evaluations.", *runner.notes()]),
        ),
    )
