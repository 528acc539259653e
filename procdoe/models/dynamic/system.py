"""A dynamic model's equations together with their sensitivity equations.

An integrator carries the matrix [w, dw/dθ · scale], where w holds the differential states and then
the algebraic ones. It is stored by columns, so NumPy sees (n, 1 + parameters, variables).
Between two events, every input is a straight line in time: offset + slope · t.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from procdoe.core import tracing
from procdoe.core.variables import Input
from procdoe.models.dynamic.variables import Control, control_edges, expand
from procdoe.models.implicit.kernel import total_derivative


@dataclass(frozen=True)
class System:
    """Functions of `carried` (above), `lines` = [offsets, slopes] and `q` = [θ, scale]."""

    differential_count: int
    variable_count: int
    initial: ca.Function  # (x, q) -> carried, with guesses for the algebraic variables
    lines: ca.Function  # (x, t) -> the lines of the pieces that hold t, or end at t
    rates: ca.Function  # (carried, t, lines, q) -> d/dt, or the residual in algebraic rows
    measure: ca.Function  # (carried, t, x, q) -> [signals, their scaled sensitivities]


def build_system(
    equations: ca.Function,
    start: ca.Function,
    differential_count: int,
    declared: Sequence[Input],
    horizon: float,
) -> System:
    """`equations(w, t, u, θ)` gives the rates and the signals; `start(u, θ)` gives w at t = 0."""
    w, t, u, theta = equations.sx_in()
    scale = ca.SX.sym("scale", theta.numel())
    tangent = ca.SX.sym("tangent", w.numel(), theta.numel())
    carried, q = ca.vertcat(w, ca.vec(tangent)), ca.vertcat(theta, scale)

    def with_sensitivities(expression: ca.SX) -> ca.SX:
        through_states = total_derivative(expression, w, ca.SX.sym("none", theta.numel()), tangent)
        direct = ca.jacobian(expression, theta) @ ca.diag(scale)
        return ca.vertcat(expression, ca.vec(through_states + direct))

    rates, signals = map(with_sensitivities, equations(w, t, u, theta))
    first = start(u, theta)
    first = ca.vertcat(first, ca.vec(ca.jacobian(first, theta) @ ca.diag(scale)))

    x, lines = _lines(declared, horizon, t)
    any_lines = ca.SX.sym("lines", lines.numel())

    def inputs_on(coefficients: ca.SX) -> ca.SX:
        sloped = ca.DM([isinstance(item, Control) and item.shape == "linear" for item in declared])
        return coefficients[: u.numel()] + ca.SX(sloped) * coefficients[u.numel() :] * t

    at_start = ca.substitute(inputs_on(lines), t, ca.SX(0))
    return System(
        differential_count,
        w.numel(),
        tracing.function("initial", [x, q], [ca.substitute(first, u, at_start)]),
        tracing.function("lines", [x, t], [lines]),
        tracing.function(
            "rates", [carried, t, any_lines, q], [ca.substitute(rates, u, inputs_on(any_lines))]
        ),
        tracing.function(
            "measure", [carried, t, x, q], [ca.substitute(signals, u, inputs_on(lines))]
        ),
    )


def _lines(declared: Sequence[Input], horizon: float, t: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Symbols for the expanded inputs, and the offsets and slopes that they give at time t."""
    symbols, offsets, slopes = [], [], []
    for item in declared:
        values = ca.SX.sym("x", len(expand(item, horizon)))
        offset, slope = values[0], ca.SX(0)
        if isinstance(item, Control):
            edges = control_edges(item, horizon)
            for piece, begin in enumerate(edges[:-1]):
                rise = ca.SX(0)
                if item.shape == "linear":
                    rise = (values[piece + 1] - values[piece]) / (edges[piece + 1] - begin)
                # The margin keeps a sample on an edge in the piece that ends there.
                begun = t > begin + 1e-12 * horizon if piece else 1
                offset = ca.if_else(begun, values[piece] - rise * begin, offset)
                slope = ca.if_else(begun, rise, slope)
        symbols.append(values)
        offsets.append(offset)
        slopes.append(slope)
    return ca.vertcat(*symbols), ca.vertcat(*offsets, *slopes)
