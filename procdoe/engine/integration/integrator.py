"""Integrating a batch to a relative tolerance: choosing the stepper and the absolute tolerances.

With the method "auto", an ODE starts with the explicit Dormand–Prince pair. A point that proves
stiff, or fails in a way that another method might not, is solved again by the Rosenbrock method.
A DAE starts with that one, and so does a model whose reference points are mostly stiff.

The user gives no absolute tolerances. They follow from the size that each variable is expected to
reach; see `error_control` and `calibration`. A point at which a variable stays far smaller than
expected is solved again with its own sizes.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import casadi as ca
import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.integration.calibration import Calibration, Calibrator
from procdoe.engine.integration.equations import DaeEquations
from procdoe.engine.integration.solution import OdeSolution
from procdoe.engine.integration.solve import (
    Batch,
    ForwardSolve,
    HybridSystem,
    SolveSettings,
    StepperPrograms,
)
from procdoe.engine.integration.status import MAX_STEPS, Status
from procdoe.engine.integration.steady_state import hold_first_inputs, solve_steady_start
from procdoe.engine.integration.steppers.explicit import DormandPrince
from procdoe.engine.integration.steppers.rosenbrock import Rodas
from procdoe.engine.integration.steppers.sundials import Sundials
from procdoe.engine.symbolic.graph import Constants, collect_operations
from procdoe.engine.symbolic.threads import (
    TransientCacheMixin,
    construction_lock,
    locked_cached_property,
)

IntegratorName = Literal["auto", "rk4", "sundials"]

# One step is allowed this fraction of the tolerance, since the errors of many steps add up.
_LOCAL_FRACTION = 1 / 3
_MIN_LOCAL_TOLERANCE = 1e-13
# With more explicit steps than this ahead, a stiff point is better off starting again implicitly.
_MAX_STEPS_AHEAD = 200
# Another stepper would end in the same way.
_FINAL_STATUSES = (Status.DONE, Status.NO_START, Status.CHATTERING, Status.MAX_EVENTS_REACHED)
_DECAY_FACTOR = 1e-5  # The decay ratio is this factor times the start-up fraction.
# A point is solved again if an expected size was so many times too high, but at most so often.
_MAX_OVERESTIMATE = 30
_MAX_REPEATS = 3
_NEGLIGIBLE_SIZE = (
    1e-24  # Below this fraction of its expected size, a variable is as good as absent.
)
_EVENT_WORK = 50_000  # The cost of handling one event, in instructions.
_SUNDIALS_CALLS = 10_000  # The cost of one step by SUNDIALS, in evaluations of the rates.


@dataclass(eq=False)
class Integrator(TransientCacheMixin):
    """Integrates one model's equations, and keeps the programs and the calibration for that."""

    equations: DaeEquations
    method: IntegratorName
    tolerance: float
    references: Batch  # Some points that are typical of the model. Their schedule is made later,
    reference_times: Array  # from these sampling times.
    has_relative_noise: bool  # Then readings count relative to their own size, however small.
    watched: tuple[str, ...] = ()  # The quantities whose extremes over time are wanted.

    @locked_cached_property
    def system(self) -> HybridSystem:
        return HybridSystem(self.equations, self.watched)

    @locked_cached_property
    def work(self) -> float:
        """About how many instructions a typical point takes."""
        calibration = self._calibration
        if self.method == "sundials":
            step_work = _SUNDIALS_CALLS * self.system.rates.n_instructions()
            stepping = step_work * max(calibration.steps, 8)
        else:
            stepping = calibration.steps * self._get_programs(calibration.is_stiff, 0).loop.work()
        return stepping + _EVENT_WORK * calibration.events

    @locked_cached_property
    def fix_parameters(self) -> Callable[[Constants], "Integrator"]:
        """The function that returns the integrator for only those parameters that are not constants."""

        @functools.lru_cache(4)
        def build(constants: Constants) -> Integrator:
            kept = [value is None for value in constants]
            batch = self.references
            references = replace(batch, theta=batch.theta[:, kept], scales=batch.scales[:, kept])
            equations = self.equations.fix_parameters(constants)
            return replace(self, equations=equations, references=references)

        return build

    def solve(self, batch: Batch, *, tighter: float = 1.0, tape_length: int = 0) -> OdeSolution:
        """Integrate a batch, with the tolerance divided by `tighter`.

        With a tape that is long enough for a point's steps, the solution can give its VJP.
        """
        return self._solve(batch, self._calibration, tighter, tape_length)

    def _solve(
        self, batch: Batch, calibration: Calibration, tighter: float = 1.0, tape_length: int = 0
    ) -> OdeSolution:
        """Solve all points, and then again those whose variables stayed far below their sizes."""
        settings = SolveSettings(
            max(
                _LOCAL_FRACTION * self.tolerance / (tighter * calibration.tightening),
                _MIN_LOCAL_TOLERANCE,
            ),
            _DECAY_FACTOR * calibration.startup_fraction,
            _MAX_STEPS_AHEAD if self.method == "auto" else MAX_STEPS,
            tape_length,
        )
        solution = OdeSolution(batch, self.system)
        solution.is_stiff[:] = calibration.is_stiff
        steady = np.zeros(solution.augmented[:, 0].shape)
        if self.equations.starts_steady:
            steady, solution.steady_vjp = solve_steady_start(
                self._before_start, batch, tighter, tape_length > 0
            )
        rows = np.arange(len(batch))
        sizes = calibration.sizes[None].repeat(len(batch), axis=0)
        negligible = _NEGLIGIBLE_SIZE * np.where(sizes < np.inf, sizes, 0)
        with np.errstate(all="ignore"):
            for _ in range(_MAX_REPEATS + 1):
                startup_sizes = calibration.startup_fraction * sizes
                self._solve_rows(solution, batch, rows, startup_sizes, settings, steady)
                found = np.where(solution.peaks > 0, np.maximum(solution.peaks, negligible), sizes)
                overestimated = (sizes > _MAX_OVERESTIMATE * found).any(axis=1)
                rows = np.flatnonzero(overestimated & (solution.status != Status.NO_START))
                if not len(rows):
                    break
                sizes[rows] = np.fmin(sizes, found)[rows]
        return solution

    def _solve_rows(
        self,
        solution: OdeSolution,
        batch: Batch,
        rows: Array,
        startup_sizes: Array,
        settings: SolveSettings,
        steady: Array,
    ) -> None:
        """Solve the rows that are not known to be stiff, and then the stiff ones, old and new."""
        for is_stiff in (False, True):
            part = rows[solution.is_stiff[rows] == is_stiff]
            if not len(part):
                continue
            programs = self._get_programs(is_stiff, settings.tolerance)
            subset = batch if len(part) == len(batch) else batch[part]
            solve = ForwardSolve(
                self.system, programs, subset, startup_sizes[part], settings, steady[part]
            )
            solution.add_solve(solve, part)
            if self.method == "auto" and not solution.done.all():
                solution.is_stiff[part] |= ~np.isin(solve.status, _FINAL_STATUSES)

    def _get_programs(self, is_stiff: bool, tolerance: float) -> StepperPrograms:
        """Return a stepper's programs, which are built once. Only SUNDIALS's hold the tolerance."""
        key: tuple = (Rodas if is_stiff else DormandPrince,)
        if self.method == "sundials":
            key = (Sundials, tolerance)
        with construction_lock:
            if key not in self._programs:
                stepper_class, *arguments = key
                self._programs[key] = StepperPrograms(stepper_class(self.system, *arguments))
            return self._programs[key]

    @locked_cached_property
    def _before_start(self) -> "Integrator":
        """The integrator that finds the steady state from which the model starts."""
        return replace(
            self,
            equations=self.equations.freeze_before_start(),
            references=hold_first_inputs(self, self.references),
            reference_times=self.equations.edges[-1:],
            watched=(),
        )

    @locked_cached_property
    def _programs(self) -> dict[tuple, StepperPrograms]:
        return {}

    @locked_cached_property
    def _calibration(self) -> Calibration:
        schedule = self.system.make_schedule(self.reference_times[None], watching=False)
        batch = replace(self.references, schedule=schedule.broadcast_to(len(self.references)))
        # Relative noise and logarithms make small values matter, so they start stricter.
        has_logarithm = ca.OP_LOG in collect_operations(self.equations.signals)
        calibrator = Calibrator(self.system, self._solve, self.tolerance, batch)
        return calibrator.run(self.method == "auto", self.has_relative_noise or has_logarithm)
