"""Does the model solve, are its derivatives right, and can its parameters be identified?

The model is evaluated at its own parameter values, at corners of the design space and at Sobol points
within it. At a few of these, its Jacobians are compared with finite differences. The scaled
sensitivities of all points are then stacked into one matrix S, as for a design with equal weights.
Its singular value decomposition gives a local identifiability analysis: the parameters in a null
direction cannot be told apart, and the diagonal of (SᵀS)⁻¹ ranks the others.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.core.markup import format_html_paragraphs, format_html_table
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import drop_repeated_rows
from procdoe.core.variables import get_names, get_values
from procdoe.criteria.whitening import ScaledSvd
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.final_check import run_final_check
from procdoe.evaluation.inert import find_inert_parameters
from procdoe.evaluation.runner_set import open_runner
from procdoe.planning.default_noise import assume_noise
from procdoe.problem.study import Study

_CHECKED_POINTS = 16  # At so many points the derivatives are checked.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis:
    """What `check` found out about a model.

    Attributes
    ----------
    ok : bool
        Whether there are no `problems`.
    points : int
        The number of experiments that were tried.
    failures : int
        At how many of them the model did not solve.
    infeasible : int
        At how many of them it solved, but broke a limit on its predictions.
    derivative_error : float
        The largest gap to finite differences, relative to the largest sensitivity. If the derivatives
        are differences themselves, it is the estimate of their error.
    errors : mapping of str to float
        Each parameter's standard error relative to its scale, with all parameters unknown, for one
        run's worth of an even spread of experiments. The best identified parameter comes first.
    errors_alone : mapping of str to float
        The same with the other parameters known, in the same order.
    problems : tuple of str
        What must be mended before a design can be trusted.
    notes : tuple of str
        Other sentences that you should read.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    ...     [doe.Input("x", 0, 1)],
    ...     [doe.Parameter("a", 1), doe.Parameter("b", 2)],
    ...     [doe.Output("y", sigma=0.1)],
    ... )
    >>> diagnosis = doe.check(model)
    >>> diagnosis.ok, diagnosis.failures, list(diagnosis.errors)
    (True, 0, ['b', 'a'])
    """

    points: int
    failures: int
    infeasible: int
    derivative_error: float
    errors: Mapping[str, float]
    errors_alone: Mapping[str, float]
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        return f"<Diagnosis: {' '.join(summarise_diagnosis(self))}>"

    def _repr_html_(self) -> str:
        return format_html_paragraphs(
            [*summarise_diagnosis(self), *self.notes]
        ) + format_html_table(*tabulate_ranking(self))


def summarise_diagnosis(diagnosis: Diagnosis) -> list[str]:
    """Return the findings as sentences."""
    solved = diagnosis.points - diagnosis.failures
    limited = (
        f", and {diagnosis.infeasible:,} of those break a limit" if diagnosis.infeasible else ""
    )
    return [
        f"The model solves at {solved:,} of {diagnosis.points:,} points{limited}.",
        f"Its derivatives have an error of about {diagnosis.derivative_error:.1e}.",
        *(diagnosis.problems or ["All parameters can be identified."]),
    ]


def tabulate_ranking(diagnosis: Diagnosis) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of parameters, the best identified first."""

    def format_error(error: float) -> str:
        return f"{error:.3g}" if np.isfinite(error) else "not identifiable"

    header = ["rank", "parameter", "relative error for one run", "if the others were known"]
    return header, [
        [str(rank), name, format_error(error), format_error(diagnosis.errors_alone[name])]
        for rank, (name, error) in enumerate(diagnosis.errors.items(), start=1)
    ]


def diagnose(
    study: Study,
    count: int | None,
    seed: int,
    workers: Workers | None,
    journal: FilePath | None,
) -> Diagnosis:
    """Check the model at `count` points. By default, a black box gets far fewer than other models."""
    model = study.model.without_effects()  # Their spreads may still be unknown.
    assumed = assume_noise(dataclasses.replace(study, model=model, rival_models=()), False)
    study = assumed.study
    model = study.model
    backend = model.backend
    theta = get_values(model.parameters)
    known = get_names(model.parameters)
    usual = max(20, 2 * len(theta)) if backend.is_black_box else max(256, 4 * len(theta))
    count = checks.require_integer(
        usual if count is None else count, "The number of points", most=100_000
    )
    with open_runner(model, workers, journal) as runner:
        evaluator = Evaluator(study, runner, theta[None], per_cost=False)
        sample = evaluator.sample(
            _choose_points(study, count, checks.require_integer(seed, "The seed", 0))
        )
        if not sample.solved.any():
            runner.give_up()
        rows = np.flatnonzero(sample.usable if sample.usable.any() else sample.solved)
        checked = sample.points[rows[:_CHECKED_POINTS]]
        found = run_final_check(model, runner, checked, theta[None])
        while found.is_coarse and (finer := model.refine()):  # As a design or a fit would.
            model = finer
            found = run_final_check(model, runner, checked, theta[None])
    heading = "The derivatives are doubtful. " if backend.is_black_box else ""
    problems = [heading + fault for fault in found.faults[:1]]
    if not sample.usable.any():
        problems.insert(0, "None of these points meets the limits on the predictions.")

    sensitivities = sample.sensitivities[0, rows]
    sensitivities *= ~find_inert_parameters(backend, sample.points[rows], theta, sensitivities)
    stacked = sensitivities.reshape(-1, len(theta)) / np.sqrt(len(rows))
    svd = ScaledSvd.of(stacked, backend.precision)
    problems += [f"Not identifiable: {fault}." for fault in svd.faults(known, evaluator.scales)]
    errors = np.sqrt(svd.covariance().diagonal())
    with np.errstate(divide="ignore"):
        alone = 1 / np.linalg.norm(stacked, axis=0)
    order = np.argsort(errors, kind="stable")
    return Diagnosis(
        points=len(sample.points),
        failures=int((~sample.solved).sum()),
        infeasible=int((sample.solved & ~sample.usable).sum()),
        derivative_error=found.derivative_error,
        errors={known[index]: float(errors[index]) for index in order},
        errors_alone={known[index]: float(alone[index]) for index in order},
        problems=tuple(problems),
        notes=(*found.notes, *assumed.notes, *runner.notes()),
    )


def _choose_points(study: Study, count: int, seed: int) -> Array:
    """Return at most `count` points: random allowed candidates, or else Sobol points and corners."""
    space = study.space
    rng = np.random.default_rng(seed)
    if study.candidates is not None:
        allowed = study.candidates[space.contains(study.candidates)]
        if len(allowed):
            return rng.permutation(allowed)[:count]
    corners = space.corners(count // 4, rng)  # Models tend to fail there first.
    inside = space.sample(count - len(corners), SobolSequence(space.dimension, seed))
    return drop_repeated_rows(np.vstack([inside, corners]))
