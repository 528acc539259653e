"""The last check before a result is handed out, by routes that did not produce its numbers.

A model with equations is solved again at the result's points. Its backend cross-checks that answer,
for example with a second integrator, and its Jacobians are compared with finite differences. Of a
black box, only the entries that came from a journal are checked, and a Jacobian that the user
supplies, at very few points.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.blas import restore_user_threads
from procdoe.core.constraints import Constraint
from procdoe.core.errors import ModelError
from procdoe.core.space import group_rows
from procdoe.core.variables import compute_magnitudes, describe_point
from procdoe.evaluation.archive import StaleJournal
from procdoe.evaluation.discretisation import check_discretisation
from procdoe.evaluation.runner import Runner
from procdoe.evaluation.runner_set import RigRunner
from procdoe.models.backend import CrossCheck, Response
from procdoe.models.blackbox.failures import CallError
from procdoe.models.differences import Differences
from procdoe.models.hidden_noise import (
    MARGIN,
    find_hidden_noise,
    list_suspect_rows,
    score_derivatives,
)
from procdoe.models.rigs.spec import JointSpec
from procdoe.models.spec import ModelSpec

_Result = TypeVar("_Result")
# Of more points, such as those of a large fit or of many scenarios, so many are drawn.
_MAX_POINTS = 200
_MAX_DIFFERENCES = 4000  # Points times parameters, in the comparison with differences.
_BLACK_BOX_POINTS = 2  # Where a black box's own Jacobian is compared with differences.
# Times the backend's accuracy: the errors allowed in a Jacobian, and in a state's extreme.
_JACOBIAN_ERROR = 100
_LIMIT_ERROR = 30
# A derivative may always be off by this share of its parameter's largest sensitivity, which would
# change no design, plus this share of the largest sensitivity of all.
_ALLOWED_ERROR = 3e-3
_NEGLIGIBLE = 1e-8
_GRAZING_ADVICE = (
    "If a state only just touches a threshold there, the derivatives are infinite: smooth that switch, "
    "or keep the inputs away. Otherwise lower `tolerance`."
)
_ADVICE = "Mend any Jacobian of your own, or look for a special case that drops the parameter."
_FOLD_NOTE = (
    "the solution is next to a fold, where it ends and the sensitivities are infinite. So no "
    "design is optimal, and no bound or standard error holds. Keep the inputs away from it by bounds "
    "or a constraint"
)


class FinalCheckError(ModelError):
    """The numbers behind a result are not accurate. A refined model may do better."""

    def refine(self, model: ModelSpec) -> ModelSpec | None:
        """Return the model refined, or None if that cannot mend this kind of error."""
        return model.refine(is_black_box=isinstance(self, HiddenNoiseError))


class HiddenNoiseError(FinalCheckError):
    """A black box's differences are too short to cross the jumps of its solver."""


@dataclass(frozen=True)
class Findings:
    """What the final check found."""

    faults: tuple[str, ...] = ()  # Reasons why the numbers are wrong.
    notes: tuple[str, ...] = ()  # Remarks that go into the result.
    at_fold: bool = False  # A point is next to a turning point of the solution, so no bound holds.
    derivative_error: float = 0.0  # Relative to the largest sensitivity.
    is_coarse: bool = False  # The fault lies in a mesh or in the steps, and not in the model.

    error: type[FinalCheckError] = FinalCheckError  # What a fault raises.

    def label(self, name: str) -> "Findings":
        """Return these findings with the name of their model before each text, if it has a name."""
        heading = f"{name}: " if name else ""
        return replace(
            self,
            faults=tuple(heading + text for text in self.faults),
            notes=tuple(heading + text for text in self.notes),
        )

    def raise_on_fault(self) -> "Findings":
        """Return these findings, or raise a `ModelError` with the first fault if there is one."""
        if self.faults:
            raise self.error(f"The final check failed, so there is no result. {self.faults[0]}")
        return self


def refine_until_accurate(
    task: Callable[[Sequence[ModelSpec]], _Result], models: Sequence[ModelSpec]
) -> _Result:
    """Run a task that ends in the final check, and again with refined models as long as that fails."""
    while True:
        try:
            return task(models)
        except StaleJournal:
            continue  # The journal's entries have been set aside.
        except FinalCheckError as error:
            finer = list(map(error.refine, models))
            if not any(finer):
                raise
            models = [new or old for new, old in zip(finer, models, strict=True)]


def run_final_check(
    model: ModelSpec,
    runner: Runner,
    points: Array,
    thetas: Array,
    limits: Sequence[Constraint] = (),
    has_gaps: bool = False,
    sigmas: Array | None = None,
) -> Findings:
    """Check the model at each of `points` (n, inputs) with each row of `thetas`.

    `runner` has evaluated those already, so a black box is not asked for its Jacobians again.
    `limits` on the model's states must hold there. With limits, every point is cross-checked.
    With `has_gaps`, an output may be NaN, as one that nobody has measured may be in a fit.
    `sigmas` (n, outputs) are those that a fit has found, by which a discretisation error is judged.
    """
    if isinstance(model, JointSpec):
        assert isinstance(runner, RigRunner)
        return join_findings(_check_rigs(model, runner, points, thetas, bool(limits)))
    count = len(points)
    points = np.tile(points, (len(thetas), 1))
    thetas = np.repeat(thetas, count, axis=0)
    with runner.stopwatch.section("jacobians"), np.errstate(all="ignore"):
        if model.backend.is_black_box:
            response = runner.run(points, thetas)
            runner.confirm_journal(points)
            return _check_black_box(model, runner, points, thetas, response)
        drawn = np.random.default_rng(0).permutation(len(points))
        rows = np.sort(drawn if limits else drawn[:_MAX_POINTS])
        sigmas = None if sigmas is None else sigmas[rows % count]
        return _check_equations(model, points[rows], thetas[rows], limits, has_gaps, sigmas)


def join_findings(parts: Iterable[Findings]) -> Findings:
    """Return the findings on several models as one. A fault that refining may mend goes first."""
    found = sorted(parts, key=lambda part: (not part.is_coarse, not part.faults))
    return replace(
        found[0] if found else Findings(),
        notes=tuple(dict.fromkeys(note for part in found for note in part.notes)),
        at_fold=any(part.at_fold for part in found),
        derivative_error=max((part.derivative_error for part in found), default=0),
    )


def _check_rigs(
    model: JointSpec, runner: RigRunner, points: Array, thetas: Array, has_limits: bool
) -> Iterator[Findings]:
    """Yield the findings on each rig that has some of the points, and some free parameter."""
    for rig, own_runner in zip(model.open_rigs, runner.runners, strict=True):
        settings = points[rig.find_rows(points), rig.inputs]
        values = thetas[:, rig.find_parameters(model.parameters)]
        own_runner.is_exploring = runner.is_exploring
        if len(settings) and rig.model.parameters:
            limits = rig.limits if has_limits else ()
            found = run_final_check(rig.model, own_runner, settings, values, limits)
            yield found.label(rig.name)


def _check_equations(
    model: ModelSpec,
    points: Array,
    thetas: Array,
    limits: Sequence[Constraint],
    has_gaps: bool,
    sigmas: Array | None,
) -> Findings:
    """Cross-check a model with equations, and compare its Jacobians with differences."""

    def locate(row: int, text: str) -> str:
        return f"At {describe_point(model.inputs, points[row])}, {text}."

    response = model.backend.compute_response(points, thetas)
    if response.failures and (not has_gaps or np.isnan(response.outputs).all(axis=1).any()):
        return Findings(tuple(locate(row, cause) for row, cause in response.failures.items()))
    mesh_faults, mesh_notes = check_discretisation(model, points, response, sigmas)
    if mesh_faults:
        return Findings(mesh_faults, is_coarse=True)
    cross_check = model.backend.cross_check(points, thetas, response)
    objections = _find_broken_limits(cross_check, limits, model.backend.accuracy)
    objections |= cross_check.objections
    count = min(max(_MAX_DIFFERENCES // thetas.shape[1], 4), _MAX_POINTS)
    rows = np.sort(np.random.default_rng(0).permutation(len(points))[:count])
    # Such noise may vanish in a cell that nobody measured, so only the readings' own sigmas count.
    may_vanish = model.noise.is_log.any() or model.noise.formulas
    compared = _check_jacobians(
        model, points, thetas, response, rows, sigmas if may_vanish else None
    )
    # The first fold and the first remark stand for all.
    notes = list(mesh_notes)
    if cross_check.turning_points:
        notes.append(locate(cross_check.turning_points[0], _FOLD_NOTE))
    if cross_check.remarks:
        notes.append(locate(*next(iter(cross_check.remarks.items()))))
    notes += cross_check.notes
    faults = (*(locate(*objection) for objection in objections.items()), *compared.faults)
    return Findings(
        faults, tuple(notes), bool(cross_check.turning_points), compared.derivative_error
    )


def _check_black_box(
    model: ModelSpec, runner: Runner, points: Array, thetas: Array, response: Response
) -> Findings:
    """Check a black box's own Jacobian, at the points that best show all parameters together.

    A Jacobian that came from differences has an estimate of its error. One that the user supplies has
    none, and takes one call, with two more for each input's error.
    """
    calls = 1 + 2 * sum(item.sigma is not None for item in model.inputs)
    if response.calls != calls * len(points) or np.isnan(response.outputs).all(axis=1).any():
        errors = [response.errors[row][:, 1:] * np.abs(thetas[row]) for row in response.errors]
        largest = np.nanmax(np.abs(response.jacobians * thetas[:, None]), initial=1e-300)
        row = None
        if noisier := model.refine():
            suspects = list_suspect_rows(model.backend, response)
            with restore_user_threads():
                row, further_calls = find_hidden_noise(
                    model.backend,
                    noisier.backend,
                    model.parameters,
                    points,
                    thetas,
                    response,
                    suspects,
                )
            runner.charge(0, further_calls)
        if row is not None:
            where = describe_point(model.inputs, points[row])
            fault = (
                f"At {where}, the derivatives depend on the step. Tighten the model's own solver."
            )
            return Findings((fault,), is_coarse=True, error=HiddenNoiseError)
        return Findings(derivative_error=float(np.max(errors, initial=0) / largest))
    rows = np.argsort(-score_derivatives(response.jacobians))[:_BLACK_BOX_POINTS]
    with restore_user_threads():
        return _check_jacobians(model, points, thetas, response, rows)


def _check_jacobians(
    model: ModelSpec,
    points: Array,
    thetas: Array,
    response: Response,
    rows: Array,
    sigmas: Array | None = None,
) -> Findings:
    """Compare the Jacobians in some `rows` of the response with finite differences.

    A fine ripple looks like noise, and differences then give the slope beneath it. So a column that
    seems wrong is tried again from a far shorter step, which grows if the outputs are rounded.
    """
    backend = model.backend
    calls = []

    def simulate(group: Array, theta: Array) -> Array:
        """Return the outputs at a `group` of rows, as one vector. Gaps count as constants."""
        calls.append(len(group))
        found = backend.simulate_precisely(points[group], theta, response.solver_state[group])
        return np.where(np.isnan(response.outputs[group]), 0, found).ravel()

    # Errors are judged as scaled sensitivities.
    sizes = compute_magnitudes(thetas, model.parameters)
    if sigmas is None:
        sigmas = model.noise_at(points, thetas).deviations(response.outputs)
    scaling = np.nan_to_num(sizes[:, None] / sigmas[:, :, None], posinf=0)
    jacobians = np.nan_to_num(response.jacobians)
    largest = abs(jacobians * scaling)[rows].max(axis=(0, 1), initial=1e-300)
    share = max(_ALLOWED_ERROR, _JACOBIAN_ERROR * backend.accuracy)
    allowed = share * largest + _NEGLIGIBLE * largest.max()

    unscaled = [
        replace(item, scale=None) for item in model.parameters
    ]  # A scale may be far too large.
    worst = 0.0
    faults = []
    distinct, numbers = group_rows(thetas[rows])
    for number, theta in enumerate(distinct):
        group = rows[numbers == number]
        run = functools.partial(simulate, group)
        # Where the response is only approximate, differences need a more precise base.
        outputs = run(theta) if backend.accuracy else np.nan_to_num(response.outputs[group]).ravel()
        attempts = [
            Differences(run, parameters, theta, outputs, noise, sigmas[group].ravel())
            for parameters, noise in ((model.parameters, backend.output_noise), (unscaled, 1e-24))
        ]
        for column, item in enumerate(model.parameters):
            claimed = jacobians[group, :, column].ravel()
            weights = scaling[group, :, column].ravel()
            with contextlib.suppress(CallError):
                for differences in attempts:
                    slopes, errors = differences.compute_column(column, differences is attempts[1])
                    gaps = np.abs(slopes - claimed) * weights
                    excess = gaps - MARGIN * errors * weights
                    if excess.max() <= allowed[column]:
                        break
                else:
                    cell = excess.argmax()
                    row, output = divmod(cell, len(model.outputs))
                    faults.append(
                        f"At {describe_point(model.inputs, points[group[row]])}, the derivatives are not "
                        f"accurate: that of {model.outputs[output].name} by {item.name} is "
                        f"{claimed[cell]:.6g}, but differences give {slopes[cell]:.6g}. "
                        f"{_GRAZING_ADVICE if backend.accuracy else _ADVICE}"
                    )
                worst = max(worst, gaps.max())
    note = f"Checking the model's own Jacobian took {sum(calls)} further calls for outputs alone."
    notes = (note,) if backend.is_black_box else ()
    return Findings(tuple(faults), notes, derivative_error=float(worst / largest.max()))


def _find_broken_limits(
    cross_check: CrossCheck, limits: Sequence[Constraint], accuracy: float
) -> dict[int, str]:
    """Return an objection for each row where the cross-check finds a state beyond its limit."""
    broken = {}
    for limit in limits:
        found = cross_check.ranges.get(str(limit.quantity))
        if found is None:
            continue
        low, high = found
        margin = _LIMIT_ERROR * accuracy * np.maximum(np.abs(low), np.abs(high))
        for values, wrong in (
            (low, low + margin < limit.lower),
            (high, high - margin > limit.upper),
        ):
            for row in np.flatnonzero(wrong).tolist():
                broken[row] = (
                    f"a second integrator finds that {limit.quantity} reaches {values[row]:.6g}, beyond "
                    "its limit. Lower `tolerance`"
                )
    return broken
