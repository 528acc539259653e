"""CVODES for stiff equations and IDAS for DAEs, with the sensitivities under error control too."""

import contextlib
import io
from functools import cached_property

import casadi as ca
import numpy as np

from procdoe.core.checks import Array
from procdoe.models.dynamic.system import System
from procdoe.models.symbolic.batch import Batched, construction_lock

_WORK = 1e6  # Enough that even two points go to two threads.
# Gradients in the inputs only steer a search. No design depends on their last digits.
_GRADIENT_TOLERANCE = 1e-6


class Sundials:
    """Crosses intervals as `RungeKutta` does. A point where the integrator gives up gets NaN."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance

    def advance(self, carried: Array, span: Array, x: Array, q: Array, peaks: Array) -> Array:
        return _surviving(self._forward, [carried], carried, span, x, _sizes(peaks), q)[0]

    def pull_back(
        self, carried: Array, span: Array, x: Array, q: Array, peaks: Array, seeds: Array
    ) -> list[Array]:
        like = [carried, span, x]
        return _surviving(self._backward, like, carried, span, x, _sizes(peaks), q, seeds)

    @cached_property
    def _forward(self) -> Batched:
        return Batched(self._flow(self._tolerance), _WORK)

    @cached_property
    def _backward(self) -> Batched:
        with construction_lock:
            flow = self._flow(_GRADIENT_TOLERANCE)
            arguments = flow.mx_in()
            seeds = ca.MX.sym("seeds", flow.numel_out(0))
            varied = ca.vertcat(*arguments[:3])
            gradient = ca.densify(ca.jtimes(flow(*arguments), varied, seeds, True))
            cuts = np.cumsum([0, *(argument.numel() for argument in arguments[:3])]).tolist()
            inputs = [*arguments, seeds]
            return Batched(ca.Function("adjoint", inputs, ca.vertsplit(gradient, cuts)), _WORK)

    def _flow(self, tolerance: float) -> ca.Function:
        """(carried, span, x, sizes, q) -> end values. Time and variables are scaled to about 1."""
        system = self._system
        total, count = system.rates.numel_in(0), system.variable_count
        differential = [i for i in range(total) if i % count < system.differential_count]
        algebraic = [i for i in range(total) if i % count >= system.differential_count]
        with construction_lock:
            integrator = self._integrator(differential, algebraic, tolerance)
            carried, span = ca.MX.sym("carried", total), ca.MX.sym("span", 2)
            x, q = (ca.MX.sym("argument", system.initial.numel_in(index)) for index in (0, 1))
            sizes = ca.MX.sym("sizes", count)
            all_sizes = ca.repmat(sizes, total // count, 1)
            scaled = carried / all_sizes
            lines = system.lines(x, (span[0] + span[1]) / 2)
            guess = {"z0": scaled[algebraic]} if algebraic else {}
            end = integrator(x0=scaled[differential], p=ca.vertcat(span, lines, q, sizes), **guess)
            order = np.argsort(differential + algebraic).tolist()
            result = ca.vertcat(end["xf"], end["zf"])[order] * all_sizes
            if algebraic:
                # IDAS's adjoint mishandles seeds on algebraic variables. A Newton step on them has
                # the right derivatives whatever IDAS's are, and sharpens the values too.
                residuals, matrix = self._linearised(algebraic)(result, span[1], lines, q)
                result[algebraic] = result[algebraic] - ca.solve(matrix, residuals, "qr")
            return ca.Function("flow", [carried, span, x, sizes, q], [result])

    def _linearised(self, algebraic: list[int]) -> ca.Function:
        arguments = self._system.rates.sx_in()
        residuals = self._system.rates(*arguments)[algebraic]
        return ca.Function(
            "algebraic", arguments, [residuals, ca.jacobian(residuals, arguments[0][algebraic])]
        )

    def _integrator(
        self, differential: list[int], algebraic: list[int], tolerance: float
    ) -> ca.Function:
        scaled, clock, lines, q = self._system.rates.sx_in()
        span, sizes = ca.SX.sym("span", 2), ca.SX.sym("sizes", self._system.variable_count)
        all_sizes = ca.repmat(sizes, scaled.numel() // sizes.numel(), 1)
        length = span[1] - span[0]
        rates = self._system.rates(scaled * all_sizes, span[0] + clock * length, lines, q)
        problem = {
            "t": clock,
            "x": scaled[differential],
            "p": ca.vertcat(span, lines, q, sizes),
            "ode": (length * rates / all_sizes)[differential],
        }
        options = {
            "reltol": tolerance,
            "abstol": tolerance / 100,
            "steps_per_checkpoint": 1000,
            "max_num_steps": 50_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if algebraic:
            problem |= {"z": scaled[algebraic], "alg": rates[algebraic]}
        return ca.integrator(
            "integrator", "idas" if algebraic else "cvodes", problem, 0, 1, options
        )


def _sizes(peaks: Array) -> Array:
    """A size for each variable, so that the absolute tolerance suits any units."""
    largest = peaks.max(axis=1, keepdims=True)
    return np.maximum(peaks, 1e-4 * np.where(largest > 0, largest, 1.0))


def _surviving(function: Batched, like: list[Array], *arguments: Array) -> list[Array]:
    """One failure spoils a whole batch, so a batch that fails is repeated point by point."""
    # SUNDIALS prints its failures, which are counted and reported instead.
    with contextlib.redirect_stderr(io.StringIO()):
        with contextlib.suppress(RuntimeError):
            return function(*arguments)
        results = [np.full(part.shape, np.nan) for part in like]
        for row in range(len(like[0]) if len(like[0]) > 1 else 0):
            with contextlib.suppress(RuntimeError):
                parts = function(*(argument[[row]] for argument in arguments))
                for result, part in zip(results, parts, strict=True):
                    result[row] = part[0]
        return results
