"""The public class for dynamic models."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks, tracing
from procdoe.core.aliases import Points, SymbolicFunction
from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.core.variables import (
    Input,
    Output,
    Parameter,
    Unknown,
    bounds_of,
    names,
    scales_of,
    values_of,
)
from procdoe.models.dynamic.integration import INTEGRATORS, Integration
from procdoe.models.dynamic.kernel import DynamicKernel
from procdoe.models.dynamic.spec import Course, DynamicSpec
from procdoe.models.dynamic.system import build_system
from procdoe.models.dynamic.variables import (
    SamplingTimes,
    State,
    control_edges,
)
from procdoe.models.implicit.model import guesses, measured
from procdoe.models.model import Model


class DynamicModel(Model):
    """`function(s, x, p)` returns each state's rate, and each algebraic unknown's residual, by name.

    `s` holds the states, the algebraic unknowns and the time `s["t"]`, which starts at 0. `x` holds
    the inputs, a Control by its value at that time. Each of `outputs` is the state of its name,
    unless `measure(s, x, p)` returns it, and is sampled at all `times` as `name@time`.
    `covariance` is over the outputs at one time, or over all samples.

    >>> decay = DynamicModel(
    ...     lambda s, x, p: {"c": -p["k"] * s["c"]},
    ...     states=[State("c", initial="c0")],
    ...     inputs=[Input("c0", 0, 2)],
    ...     parameters=[Parameter("k", 0.5)],
    ...     outputs=[Output("c", sigma=0.01)],
    ...     times=[2, 4],
    ... )
    >>> decay.simulate([[1.0]]).round(4)
    array([[0.3679, 0.1353]])
    """

    _kernel: DynamicKernel

    def __init__(
        self,
        function: SymbolicFunction,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        *,
        states: Sequence[State],
        times: Sequence[float] | SamplingTimes,
        algebraic: Sequence[Unknown] = (),
        measure: SymbolicFunction | None = None,
        horizon: float | None = None,
        time_unit: str = "",
        integrator: str = "auto",
        tolerance: float = 3e-6,
        covariance: ArrayLike | None = None,
    ) -> None:
        declared = checks.items(inputs, Input, "inputs", empty=isinstance(times, SamplingTimes))
        self._course = course = Course(
            declared,
            checks.items(outputs, Output, "outputs"),
            Input("t", 0, _horizon(times, horizon), time_unit),
        )
        self._samples = samples = course.sampled(times)
        self._declare(
            samples.inputs, parameters, samples.outputs, course.over_samples(covariance, samples)
        )
        states = checks.items(states, State, "states")
        algebraic = checks.items(algebraic, Unknown, "algebraic", empty=True)
        variables = names(states) + names(algebraic)
        checks.distinct([*variables, "t"], "states, algebraic unknowns and the time")
        checks.distinct(names(declared) + names(self.parameters), "inputs and parameters")
        if checks.choice(integrator, "integrator", INTEGRATORS) == "rk4" and algebraic:
            raise InputError("RK4 cannot solve algebraic equations. Use integrator='auto'.")

        w, t = ca.SX.sym("w", len(variables)), ca.SX.sym("t")
        u = ca.SX.sym("u", len(declared))
        _, theta, _, named_theta = self._symbols()
        given = (tracing.Named("input", names(declared), u), named_theta)
        arguments = (tracing.Named("state", [*variables, "t"], ca.vertcat(w, t)), *given)
        what = "The model function"
        returned = tracing.trace(function, what, *arguments)
        rates = tracing.by_name(returned, variables, what, "state")
        for name in returned:
            checks.choice(name, "state", variables)
        _require_index_one(rates[len(states) :, 0], w[len(states) :, 0])
        signals = measured(measure, names(course.signals), *arguments)
        start = ca.vertcat(_initial_values(states, *given), guesses(algebraic, *given))
        system = build_system(
            tracing.function("equations", [w, t, u, theta], [rates, signals]),
            tracing.function("start", [u, theta], [start]),
            len(states),
            declared,
            course.time.upper,
        )
        edges = [control_edges(item, course.time.upper) for item in course.controls]
        tolerance = checks.positive(tolerance, "The integration's tolerance")
        self._kernel = DynamicKernel(
            Integration(system, integrator, tolerance, bounds_of(algebraic)),
            np.unique(np.concatenate([[0, course.time.upper], *edges])),
            samples.times,
            scales_of(self.parameters),
            variables,
            names(course.signals),
        )

    def trajectories(self, points: Points, times: Sequence[float]) -> dict[str, Array]:
        """Every state, algebraic unknown and output by name, as a (points, times) array."""
        table = checks.points(points, names(self.inputs))
        moments, horizon = checks.array(times, "The times").ravel(), self._course.time.upper
        if not len(moments) or moments.min() < 0 or moments.max() > horizon:
            raise InputError(f"The times must lie between 0 and the horizon {horizon:g}.")
        return self._kernel.trajectories(table, values_of(self.parameters), moments)

    def _spec(self) -> DynamicSpec:
        variables = (self.inputs, self.parameters, self.outputs)
        return DynamicSpec(
            *variables, self._noise, self._kernel, self._samples.constraints, self._course
        )


def _horizon(times: Sequence[float] | SamplingTimes, horizon: float | None) -> float:
    if isinstance(times, SamplingTimes):
        last = times.upper
    else:
        moments = checks.array(times, "The sampling times")
        if moments.ndim != 1 or not len(moments) or moments[0] < 0 or (np.diff(moments) <= 0).any():
            raise InputError("`times` must be a list of rising times from 0 on, or SamplingTimes.")
        last = moments[-1]
    end = checks.positive(last if horizon is None else horizon, "The horizon (or the last time)")
    if end < last:
        raise InputError(f"The horizon {end:g} ends before the last sampling time {last:g}.")
    return end


def _initial_values(states: Sequence[State], x: tracing.Named, p: tracing.Named) -> ca.SX:
    either = tracing.Named("input or parameter", [*x, *p], [*x.values(), *p.values()])
    values = {}
    for state in states:
        if callable(state.initial):
            what = f"The initial value of {state.name!r}"
            values[state.name] = tracing.trace(state.initial, what, x, p)
        else:
            named = isinstance(state.initial, str)
            values[state.name] = either[str(state.initial)] if named else state.initial
    return tracing.by_name(values, names(states), "An initial value", "state")


def _require_index_one(residuals: ca.SX, algebraic: ca.SX) -> None:
    if (
        algebraic.numel()
        and ca.sprank(ca.jacobian_sparsity(residuals, algebraic)) < algebraic.numel()
    ):
        raise InputError(
            "The algebraic equations do not determine the algebraic unknowns, so the DAE's index "
            "is above 1. Differentiate the equations that hold states alone."
        )
