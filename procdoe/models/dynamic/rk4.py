"""Classical Runge–Kutta steps, with a checked step for every point and every interval.

Each interval is crossed twice, with N and with 2N steps. The difference estimates the error of the
states and of their sensitivities, and then corrects it (Richardson extrapolation).
"""

import functools
from typing import Any

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.checks import Array
from procdoe.models.dynamic.system import System
from procdoe.models.symbolic.batch import Family

TOO_STIFF = -1


class RungeKutta:
    """`level` k means N = 2^k. Spans are (n, 2) arrays of start and end times."""

    def __init__(self, system: System, tolerance: float, highest_level: int) -> None:
        self._system, self._tolerance, self._highest = system, tolerance, highest_level
        self._step = _step_function(system)
        levels = range(highest_level + 1)
        self._attempt, self._adjoint = (
            Family(
                functools.partial(self._build, kind),
                {level: calls * 2**level for level in levels},
                self._step,
                functools.partial(self._identity, kind),
            )
            for kind, calls in (("attempt", 3), ("adjoint", 5))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return RungeKutta, (self._system, self._tolerance, self._highest)

    def advance(
        self, carried: Array, span: Array, x: Array, q: Array, peaks: Array, levels: Array
    ) -> tuple[Array, Array, Array]:
        """The end values, the levels used (or TOO_STIFF), and the levels that would have sufficed."""
        result = np.full(carried.shape, np.nan)
        levels, enough = np.minimum(levels, self._highest), np.zeros(len(carried))
        pending = np.ones(len(carried), dtype=bool)
        while pending.any():
            level = int(levels[pending].min())
            rows = np.flatnonzero(pending & (levels == level))
            result[rows], errors = self._attempt(
                level, carried[rows], span[rows], x[rows], q[rows], peaks[rows]
            )
            excess = np.fmin(errors.max(axis=1) / self._tolerance, 1e30)  # NaN counts as huge.
            # The error falls 16-fold with each level.
            enough[rows] = level + np.log2(np.maximum(excess, 1e-4)) / 4
            refused = rows[excess > 1]
            pending[rows[excess <= 1]] = False
            if level == self._highest:
                levels[refused], pending[refused] = TOO_STIFF, False
            else:
                levels[refused] = np.minimum(
                    np.ceil(enough[refused]), min(level + 2, self._highest)
                )
        return result, levels, enough

    def pull_back(
        self, carried: Array, span: Array, x: Array, q: Array, levels: Array, seeds: Array
    ) -> list[Array]:
        """The gradients of seeds · (end values) by the start values, the span and the inputs."""
        gradients = [np.empty(part.shape) for part in (carried, span, x)]
        for level in np.unique(levels).tolist():
            rows = np.flatnonzero(levels == level)
            parts = self._adjoint(level, carried[rows], span[rows], x[rows], q[rows], seeds[rows])
            for gradient, part in zip(gradients, parts, strict=True):
                gradient[rows] = part
        return gradients

    def _identity(self, kind: str) -> str:
        """The lowest level holds the same pieces as all others."""
        return f"{self._highest} {self._build(kind, 0).serialize()}"

    def _build(self, kind: str, level: int) -> ca.Function:
        system = self._system
        carried = ca.MX.sym("carried", system.rates.numel_in(0))
        x, q = (ca.MX.sym("argument", system.initial.numel_in(index)) for index in (0, 1))
        span = ca.MX.sym("span", 2)
        lines = system.lines(x, (span[0] + span[1]) / 2)

        def cross(steps: int) -> ca.MX:
            settings = ca.vertcat(lines, q, (span[1] - span[0]) / steps)
            repeated = self._step.mapaccum("steps", steps, {"base": 8})
            return repeated(ca.vertcat(carried, span[0]), settings)[:-1, -1]

        coarse = cross(2**level)
        if kind == "adjoint":
            seeds = ca.MX.sym("seeds", carried.numel())
            gradient = ca.densify(ca.jtimes(coarse, ca.vertcat(carried, span, x), seeds, True))
            cuts = np.cumsum([0, carried.numel(), 2, x.numel()]).tolist()
            return ca.Function(kind, [carried, span, x, q, seeds], ca.vertsplit(gradient, cuts))
        peaks = ca.MX.sym("peaks", system.variable_count)
        results = _comparison(system)(carried, coarse, cross(2 ** (level + 1)), peaks)
        return ca.Function(kind, [carried, span, x, q, peaks], results)


def _step_function(system: System) -> ca.Function:
    y, t, lines, q = system.rates.sx_in()
    h = ca.SX.sym("h")
    k1 = system.rates(y, t, lines, q)
    k2 = system.rates(y + h / 2 * k1, t + h / 2, lines, q)
    k3 = system.rates(y + h / 2 * k2, t + h / 2, lines, q)
    k4 = system.rates(y + h * k3, t + h, lines, q)
    after = ca.vertcat(y + h / 6 * (k1 + 2 * (k2 + k3) + k4), t + h)
    return tracing.function("step", [ca.vertcat(y, t), ca.vertcat(lines, q, h)], [after])


def _comparison(system: System) -> ca.Function:
    """(start, coarse, fine, peaks) -> the extrapolated values and each entry's relative error."""
    count = system.variable_count
    start, coarse, fine = (ca.SX.sym(name, system.rates.numel_in(0)) for name in "scf")
    peaks = ca.SX.sym("peaks", count)
    correction = (fine - coarse) / 15
    sizes = ca.reshape(ca.fmax(ca.fabs(start), ca.fabs(fine)), count, -1)
    # An entry that passes through zero is measured against the others of its state, and a state
    # that has died away against the largest value that it had.
    floors = ca.vertcat(*(1e-2 * ca.mmax(row) for row in ca.vertsplit(sizes))) + 1e-8 * peaks
    references = ca.vec(ca.fmax(sizes, ca.repmat(floors + 1e-300, 1, sizes.size2())))
    errors = ca.fabs(correction) / references
    return tracing.function("comparison", [start, coarse, fine, peaks], [fine + correction, errors])
