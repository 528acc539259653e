"""Predictions of all readings of a fit, with their derivatives, from the models of its rigs."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.core.errors import ModelError
from procdoe.core.space import group_rows
from procdoe.core.variables import (
    describe_point,
    get_bounds,
    get_names,
    get_scales,
    get_values,
    qualify,
)
from procdoe.estimation.least_squares import LARGEST
from procdoe.estimation.observations import Observations, RigPoints
from procdoe.estimation.reading_formulas import ReadingFormulas
from procdoe.evaluation.final_check import Findings, join_findings, run_final_check
from procdoe.evaluation.inert import find_inert_parameters
from procdoe.evaluation.journal import get_rig_journal
from procdoe.evaluation.runner import BudgetSpent, Runner
from procdoe.evaluation.runner_set import Member, RunnerSet
from procdoe.models.backend import Response
from procdoe.models.differences import warn_of_errors
from procdoe.models.effects import compute_input_slopes

_POINTS_PER_BATCH = 8192
# Instructions for handling one entry of the Jacobian, apart from computing it.
_WORK_PER_ENTRY = 100
# Of an input's range, or else of its size: the step of a difference by it.
_INPUT_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The predictions (readings,) and their Jacobian (readings, parameters) at the values `theta`."""

    theta: Array
    predicted: Array
    jacobian: Array

    @property
    def table(self) -> Array:
        """The same in the form that `Predictor.predict` returns."""
        return np.column_stack([self.jacobian, self.predicted])[:, None]


class Predictor(contextlib.ExitStack):
    """Evaluates the rigs' models on one budget. Use it in a `with` block.

    Only the cells that were measured count, so a model may give NaN in the others. A reading with
    log-normal noise gets the logarithm of its prediction.
    """

    def __init__(
        self,
        observations: Observations,
        workers: Workers | None,
        journal: FilePath | None,
        on_progress: Callable[[], None],
        budget: float,
    ) -> None:
        super().__init__()
        self.parameters = tuple(item for item in observations.declared if not item.fixed)
        self._observations = observations
        self._rigs = observations.rigs
        readings = observations.readings
        order = np.argsort(readings.rig, kind="stable")
        # For each rig: its readings, and the places of its free parameters among all.
        self._readings = np.split(order, np.cumsum(np.bincount(readings.rig))[:-1])
        known = get_names(self.parameters)
        self._columns = [
            np.array([known.index(item.name) for item in rig.model.parameters], dtype=int)
            for rig in self._rigs
        ]
        self._models = [rig.model.without_effects() for rig in self._rigs]
        # Each of Pyomo's Experiments is a rig without a name, and only the first gets workers.
        members = [
            Member(rig.name, model, workers, get_rig_journal(journal, rig.name))
            if rig.name or rig is self._rigs[0]
            else Member("", model)
            for rig, model in zip(self._rigs, self._models, strict=True)
        ]
        self.runner = self.enter_context(RunnerSet(self._models[0], members, on_progress, budget))
        self._runners = self.runner.runners
        self.is_used = np.isin(np.arange(len(known)), np.hstack(self._columns))
        self.formulas = ReadingFormulas(observations)
        # The parameters that may differ between groups: the free ones, and then fixed ones that vary.
        self._varying = self.parameters + tuple(
            item for item in observations.declared if item.fixed and item.between
        )
        self.varying = get_names(self._varying)
        self._group_runners = list(map(self._free_varying, self._rigs, self._runners))
        backends = [model.backend for model in self._models]
        self.precision = max(backend.precision for backend in backends)
        # The relative error that the predictions may have.
        self.error = max(max(10 * item.accuracy, 100 * item.output_noise) for item in backends)
        # The evaluations and the instructions for one set of parameter values.
        self.point_count = sum(len(rig.points) for rig in self._rigs)
        self.work = sum(
            len(rig.points) * own.work for rig, own in zip(self._rigs, backends, strict=True)
        )
        self.work += _WORK_PER_ENTRY * len(readings.value) * (1 + len(known))
        self.limited: set[str] = set()  # The steps that the budget has cut short.

    @contextlib.contextmanager
    def spend_half(self, step: str) -> Iterator[None]:
        """Let a `step` that a fit can do without spend half of the remaining budget, and then end it."""
        try:
            with self.runner.allowance(self.runner.remaining / 2):
                yield
        except BudgetSpent:
            self.limited.add(step)

    def predict(self, thetas: Array) -> Array:
        """Return [J, y] as an array (readings, thetas, parameters + 1)."""
        readings = self._observations.readings
        table = np.zeros((len(readings.value), len(thetas), thetas.shape[1] + 1))
        for number, own in enumerate(self._readings):
            response = self._run_rig(number, thetas)
            firsts = len(self._rigs[number].points) * np.arange(len(thetas))
            cells = readings.point[own, None] + firsts, readings.output[own, None]
            values = np.dstack([response.jacobians[cells], response.outputs[cells]])
            table[np.ix_(own, np.arange(len(thetas)), np.append(self._columns[number], -1))] = (
                values
            )
        return self._take_logarithms(table)

    def _take_logarithms(self, table: Array) -> Array:
        """Turn [J, y] into [J / y, ln y] for the log-normal readings, in a table (readings, ...)."""
        readings = self._observations.readings
        if not readings.is_log.any():
            return table
        # A prediction of 0 or less explains a reading below a limit as well as any can.
        is_below = (readings.is_log & (readings.censoring < 0) & (table[..., -1].T <= 0)).T
        table[is_below] = np.append(np.zeros(table.shape[-1] - 1), 1 / LARGEST)
        logs = table[readings.is_log]
        with np.errstate(all="ignore"):
            logs[..., :-1] /= logs[..., -1:]
            logs[..., -1] = np.log(logs[..., -1])
        table[readings.is_log] = logs
        return table

    def _compute_unit_factors(self, theta: Array) -> Array | float:
        """Return the factors (readings,) that take errors from a fit's scale to the outputs' units."""
        if not self._observations.readings.is_log.any():
            return 1.0
        return self._observations.restore_units(self.predict(theta[None])[:, 0, -1])[1]

    def compute_output_noise(self, theta: Array) -> Array:
        """Return the numerical noise (readings,) that a black box has shown at `theta`.

        It is 0 for other models. A black box is not called again for values that it has had.
        """
        readings = self._observations.readings
        noise = np.zeros(len(readings.value))
        for number, own in enumerate(self._readings if self.runner.is_expensive else ()):
            errors = self._run_rig(number, theta[None]).errors
            for index in own:
                if (point := readings.point[index]) in errors:
                    noise[index] = errors[point][readings.output[index], 0]
        return noise / self._compute_unit_factors(theta) if noise.any() else noise

    def predict_groups(self, theta: Array, shifts: Array) -> Array:
        """Return [Z, f(θ + b) − Z b] as an array (readings, varying + 1).

        `shifts` (readings, varying) holds each reading's b, and Z is the Jacobian at θ + b. Beyond a
        parameter's bound, the model is continued along its tangent.
        """
        readings = self._observations.readings
        centre = np.append(theta, get_values(self._varying)[len(theta) :])
        values = (centre + shifts).clip(*get_bounds(self._varying))
        table = np.zeros((len(values), len(centre) + 1))
        for rig, own, (runner, columns) in zip(
            self._rigs, self._readings, self._group_runners, strict=True
        ):
            cases, case_of = group_rows(np.column_stack([readings.point, values[:, columns]])[own])
            response = runner.run(rig.points[cases[:, 0].astype(int)], cases[:, 1:])
            cells = case_of, readings.output[own]
            table[own[:, None], columns] = response.jacobians[cells]
            table[own, -1] = response.outputs[cells]
        table = self._take_logarithms(table)
        table[:, -1] -= np.vecdot(table[:, :-1], values - centre)
        return table

    def linearise(self, theta: Array, table: Array) -> Linearisation:
        """Return what `predict` gave for `theta`, with 0 for derivatives that are only rounding."""
        jacobian = table[:, :-1].copy()
        sizes = np.where(theta != 0, np.abs(theta), get_scales(self.parameters))
        points = self._observations.readings.point
        for rig, own, columns in zip(self._rigs, self._readings, self._columns, strict=True):
            scaled = (jacobian[own] * sizes)[:, None, columns]
            backend = rig.model.without_effects().backend
            is_inert = find_inert_parameters(
                backend, rig.points[points[own]], theta[columns], scaled
            )
            jacobian[np.ix_(own, columns[is_inert])] = 0
        return Linearisation(theta, table[:, -1], jacobian)

    def compute_slopes(self, theta: Array, name: str) -> Array:
        """Return the derivatives (readings,) of the predictions by an input.

        They are 0 where the model has no such input, or no derivative by it.
        """
        readings = self._observations.readings
        slopes = np.zeros(len(readings.value))
        for rig, model, own, columns in zip(
            self._rigs, self._models, self._readings, self._columns, strict=True
        ):
            names = [qualify(rig.name, item.name) for item in model.inputs]
            if name not in names:
                continue
            column = names.index(name)
            item = model.inputs[column]
            size = item.upper - item.lower or np.abs(rig.points[:, column]).max() or 1
            table, calls = compute_input_slopes(
                model.backend, rig.points, theta[columns], item, column, _INPUT_STEP * size
            )
            self.runner.charge(0, calls)
            slopes[own] = table[readings.point[own], readings.output[own]]
        return np.nan_to_num(slopes / self._compute_unit_factors(theta), posinf=0, neginf=0)

    def require_solved(self, theta: Array) -> None:
        """Raise a ModelError that names the first row which the model cannot predict."""
        readings = self._observations.readings
        table = self.predict(theta[None])
        is_solved = (np.abs(table) < LARGEST).all(axis=(1, 2))
        has_sigma = self.formulas.evaluate(theta[None], table)[0][:, 0] > 0
        failed = np.flatnonzero(~(is_solved & has_sigma))
        if not len(failed):
            return
        failures = self._run_rig(readings.rig[failed[0]], theta[None]).failures
        name = self._observations.signals[readings.signal[failed[0]]].name
        cause = "its derivatives overflow"
        if is_solved[failed[0]]:
            cause = f"the sigma of {name!r} is not above 0"
        elif readings.is_log[failed[0]] and not np.isfinite(table[failed[0], 0, -1]):
            cause = f"the prediction of {name!r} is not above 0, as its log_sigma needs"
        cause = failures.get(readings.point[failed[0]], cause)
        self.runner.forget_failures()
        raise ModelError(
            f"{self._observations.data.place(readings.row[failed[0]])}: the model fails there with "
            f"{describe_point(self.parameters, theta)}: {cause}. Check that row, or start from other "
            "parameter values."
        )

    def check_accuracy(self, theta: Array, sigmas: Array) -> Findings:
        """Run the final check on every rig, and join the findings. `sigmas` are the readings'."""
        readings = self._observations.readings
        sigmas = sigmas * self._observations.restore_units(readings.value)[1]
        parts = []
        for rig, runner, columns, own in zip(
            self._rigs, self._runners, self._columns, self._readings, strict=True
        ):
            model = rig.model.without_effects()
            table = np.full((len(rig.points), len(model.outputs)), np.inf)
            np.minimum.at(table, (readings.point[own], readings.output[own]), sigmas[own])
            if len(columns):
                found = run_final_check(
                    model, runner, rig.points, theta[None, columns], has_gaps=True, sigmas=table
                )
                parts.append(found.label(rig.name))
        return join_findings(parts)

    def list_cautions(self, theta: Array, *, only_grave: bool = False) -> Sequence[str]:
        """Return a note if a black box's derivatives are doubtful at `theta`."""
        notes = []
        for number, model in enumerate(self._models):
            if model.backend.is_black_box:
                responses = [self._run_rig(number, theta[None])]
                notes += warn_of_errors(
                    responses, model.parameters, model.outputs, only_grave=only_grave
                )
        return notes

    def _free_varying(self, rig: RigPoints, runner: Runner) -> tuple[Runner, list[int]]:
        """Return a runner that takes all of a rig's varying parameters, and their places in `varying`."""
        model = rig.model.without_effects()
        declared = tuple(
            dataclasses.replace(item, fixed=item.name not in self.varying)
            for item in model.declared
        )
        if declared != model.declared:
            model = dataclasses.replace(model, declared=declared)
            is_paid = model.backend.is_black_box == self.runner.is_expensive
            runner = self.enter_context(Runner(model, payer=self.runner if is_paid else None))
        return runner, [self.varying.index(item.name) for item in model.parameters]

    def _run_rig(self, number: int, thetas: Array) -> Response:
        points = self._rigs[number].points
        values = np.repeat(thetas[:, self._columns[number]], len(points), axis=0)
        points = np.tile(points, (len(thetas), 1))
        runner = self._runners[number]
        if len(points) <= _POINTS_PER_BATCH:
            return runner.run(points, values)
        batches = np.array_split(np.arange(len(points)), math.ceil(len(points) / _POINTS_PER_BATCH))
        return Response.concatenate([runner.run(points[rows], values[rows]) for rows in batches])
