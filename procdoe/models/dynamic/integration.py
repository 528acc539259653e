"""Carrying a batch of points from event to event, forward and back."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.checks import Array
from procdoe.models.dynamic.rk4 import TOO_STIFF, RungeKutta
from procdoe.models.dynamic.sundials import Sundials
from procdoe.models.dynamic.system import System
from procdoe.models.implicit.solver import SquareSolver
from procdoe.models.symbolic.batch import Accelerated

INTEGRATORS = ("auto", "rk4", "sundials")
# No step is longer than this share of the horizon, so that two crude passes cannot agree by luck.
_LONGEST_STEP = 1 / 20


@dataclass(frozen=True)
class Path:
    carried: Array  # (n, events, carried); NaN from where the integration failed
    levels: Array  # (n, events − 1): RK4's level on each interval, or TOO_STIFF


class Integration:
    """With "auto", a point goes to CVODES from the first interval that RK4 cannot cross cheaply."""

    def __init__(
        self, system: System, method: str, tolerance: float, bounds: tuple[Array, Array]
    ) -> None:
        """`bounds` are those of the algebraic variables."""
        self.system, self.tolerance, self._bounds = system, tolerance, bounds
        self.method = "sundials" if system.variable_count > system.differential_count else method
        self._initial = Accelerated(system.initial)
        self._stiff = Sundials(system, tolerance / 300)

    def stricter(self) -> "Integration":
        """Another method, or at least a much tighter tolerance, to check this one against."""
        return Integration(self.system, "sundials", max(self.tolerance / 100, 1e-9), self._bounds)

    def forward(self, x: Array, q: Array, events: Array) -> Path:
        """`events` is (n, events), rising from 0, and includes every edge of a control."""
        count, size = len(x), self.system.variable_count
        carried = np.full((*events.shape, self.system.rates.numel_in(0)), np.nan)
        carried[:, 0] = self._start(x, q)
        levels = np.full((count, events.shape[1] - 1), TOO_STIFF)
        stiff = np.full(count, self.method == "sundials")
        step = np.full(count, np.inf)
        peaks = np.zeros((count, size))
        for index in range(events.shape[1] - 1):
            now, span = carried[:, index], events[:, index : index + 2]
            alive = np.isfinite(now).all(axis=1)
            peaks = np.maximum(peaks, np.abs(now[:, :size]))
            if len(rows := np.flatnonzero(alive & ~stiff)):
                length = span[rows, 1] - span[rows, 0]
                longest = np.minimum(step[rows], _LONGEST_STEP * events[rows, -1]) + 1e-300
                first = np.ceil(np.log2(np.maximum(length / longest, 1)) - 1e-9).astype(int)
                end, levels[rows, index], enough = self._explicit.advance(
                    now[rows], span[rows], x[rows], q[rows], peaks[rows], first
                )
                failed = levels[rows, index] == TOO_STIFF
                carried[rows[~failed], index + 1] = end[~failed]
                # A very short interval says little about the step that a long one can take.
                telling = enough > 0
                step[rows] = np.where(telling, length / 2**enough, np.inf)
                stiff[rows] = failed & (self.method == "auto")
            if len(rows := np.flatnonzero(alive & stiff)):
                carried[rows, index + 1] = self._stiff.advance(
                    now[rows], span[rows], x[rows], q[rows], peaks[rows]
                )
        return Path(carried, levels)

    def backward(
        self, x: Array, q: Array, events: Array, path: Path, seeds: Array
    ) -> tuple[Array, Array]:
        """The gradients of Σ seeds · path.carried by the inputs and by the event times."""
        by_x, by_time = np.zeros(x.shape), np.zeros(events.shape)
        adjoint = seeds[:, -1].copy()
        size = self.system.variable_count
        peaks = np.maximum.accumulate(np.abs(path.carried[:, :, :size]), axis=1)
        for index in reversed(range(events.shape[1] - 1)):
            levels = path.levels[:, index]
            for stiff in (False, True):
                if len(rows := np.flatnonzero((levels == TOO_STIFF) == stiff)):
                    stepper = self._stiff if stiff else self._explicit
                    adjoint[rows], by_span, by_inputs = stepper.pull_back(
                        path.carried[rows, index],
                        events[rows, index : index + 2],
                        x[rows],
                        q[rows],
                        peaks[rows, index] if stiff else levels[rows],
                        adjoint[rows],
                    )
                    by_time[rows, index : index + 2] += by_span
                    by_x[rows] += by_inputs
            adjoint += seeds[:, index]
        return by_x + self._initial_adjoint(x, q, adjoint)[0], by_time

    def _start(self, x: Array, q: Array) -> Array:
        (carried,) = self._initial(x, q)
        first, last = self.system.differential_count, self.system.variable_count
        if last > first:  # IDAS needs a good guess of the algebraic variables.
            given = np.hstack([x, q])
            carried[:, first:last] = self._consistent.solve(given, None, None)
        return carried

    @cached_property
    def _explicit(self) -> RungeKutta:
        return RungeKutta(self.system, self.tolerance, 8 if self.method == "auto" else 13)

    @cached_property
    def _initial_adjoint(self) -> Accelerated:
        x, q = self.system.initial.sx_in()
        seeds = ca.SX.sym("seeds", self.system.initial.numel_out(0))
        gradient = ca.jtimes(self.system.initial(x, q), x, seeds, True)
        return Accelerated(tracing.function("initial_adjoint", [x, q, seeds], [gradient]))

    @cached_property
    def _consistent(self) -> SquareSolver:
        system = self.system
        first, last = system.differential_count, system.variable_count
        x, q = system.initial.sx_in()
        z, start, given = ca.SX.sym("z", last - first), system.initial(x, q), ca.vertcat(x, q)
        rates = system.rates(ca.vertcat(start[:first], z, start[last:]), 0, system.lines(x, 0), q)
        return SquareSolver(
            tracing.function("residual", [z, given], [rates[first:last]]),
            tracing.function("guess", [given], [start[first:last]]),
            *self._bounds,
        )
