"""The public class for dynamic models."""

import dataclasses
from collections.abc import Sequence
from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.aliases import Array, SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.variables import (
    Input,
    Output,
    Parameter,
    SamplingTimes,
    Unknown,
    get_free_mask,
    get_scales,
    get_values,
)
from procdoe.engine.integration.integrator import Integrator, IntegratorName
from procdoe.engine.integration.schedule import Schedule
from procdoe.models.backend import Backend
from procdoe.models.dynamic.backend import DynamicBackend, build_batch
from procdoe.models.dynamic.events import Event
from procdoe.models.dynamic.pieces import InputPieces
from procdoe.models.dynamic.states import State
from procdoe.models.dynamic.tracing import trace_equations
from procdoe.models.implicit.model import choose_reference_points
from procdoe.models.timed.model import TimedModel
from procdoe.models.timed.variables import Dose

# Beyond the sensitivities by so few parameters, so many more would slow a simulation down.
_FEW_PARAMETERS = 10
_MANY_SENSITIVITIES = 1000


class DynamicModel(TimedModel):
    """A model of ordinary differential equations, or of differential-algebraic ones of index 1.

    Time starts at 0. The derivatives by the parameters come from the sensitivity equations, under
    error control. The integration stops at each switch in the equations and at each dose.

    Parameters
    ----------
    function : callable
        `function(s, x, p)` returns a dict with the rate of each state, and the residual of each
        algebraic unknown, under its name. `s` holds the states, the algebraic unknowns and the time
        `s["t"]`. `x` holds the inputs, with each Control's value at that time, and `p` holds the
        parameters. It is called once, on CasADi symbols.
    inputs : sequence of Input or Control
        The settings of an experiment. A model without any can still be fitted.
    parameters : sequence of Parameter
        The parameters, with their current values.
    outputs : sequence of Output
        The measured signals. Each is the state or algebraic unknown of the same name, unless
        `measure` returns it. It is sampled at its own `times` or else at the model's, which gives
        the outputs `name@time`.
    states : sequence of State
        The differential states, with their initial values.
    times : sequence of float or SamplingTimes, optional
        The sampling times in rising order, or `SamplingTimes` for the design to choose them. They
        hold for each output that has none of its own.
    algebraic : sequence of Unknown, optional
        The algebraic unknowns, with their guesses and bounds.
    measure : callable, optional
        `measure(s, x, p)` returns a dict of signals by name. Those that are no outputs can still be
        limited by a Constraint, and are among the `trajectories`.
    horizon : float, optional
        The time at which an experiment ends. By default, it is the latest sampling time.
    time_unit : str, optional
        The unit in which the model counts time.
    integrator : {"auto", "rk4", "sundials"}, default "auto"
        "auto" uses the Dormand–Prince method, and a Rosenbrock method for stiff points and algebraic
        equations. "rk4" uses the explicit method alone. "sundials" uses CVODES or IDAS, which is far
        slower.
    tolerance : float, default 3e-6
        The tolerance of the integration, relative to each state's own size.
    covariance : array_like, optional
        The covariance of correlated noise, in place of each output's sigma. It is either over the
        signals at one time, or over all samples in the order of the model's `outputs`. In the
        first form, signals that are correlated must have the same sampling times.
    doses : sequence of Dose, optional
        Amounts that are added to states at instants.
    events : sequence of Event, optional
        New values for states, at the instants at which a condition turns true.
    steady_start : bool, default False
        Whether the states first settle from their initial values, with the inputs of t = 0 and without
        doses. Meanwhile `s["t"] < 0` holds, so the functions can tell that time apart.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.DynamicModel(
    ...     lambda s, x, p: {"c": -p["k"] * s["c"]},
    ...     states=[doe.State("c", initial="c0")],
    ...     inputs=[doe.Input("c0", 0, 2)],
    ...     parameters=[doe.Parameter("k", 0.5)],
    ...     outputs=[doe.Output("c", sigma=0.01)],
    ...     times=[2, 4],
    ... )
    >>> [output.name for output in model.outputs]
    ['c@2', 'c@4']
    >>> model.simulate([[1.0]]).round(4)
    array([[0.3679, 0.1353]])
    """

    _backend: DynamicBackend

    def __init__(
        self,
        function: SymbolicFunction,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        *,
        states: Sequence[State],
        times: Sequence[float] | SamplingTimes | None = None,
        algebraic: Sequence[Unknown] = (),
        measure: SymbolicFunction | None = None,
        horizon: float | None = None,
        time_unit: str = "",
        integrator: str = "auto",
        tolerance: float = 3e-6,
        covariance: ArrayLike | None = None,
        doses: Sequence[Dose] = (),
        events: Sequence[Event] = (),
        steady_start: bool = False,
    ) -> None:
        timetable, samples = self._declare_over_time(
            inputs, parameters, outputs, covariance, times, horizon, time_unit
        )
        horizon = timetable.time.upper
        states = checks.require_items(states, State, "states")
        algebraic = checks.require_items(algebraic, Unknown, "algebraic", empty=True)
        method = cast(
            IntegratorName,
            checks.require_choice(integrator, "integrator", get_args(IntegratorName)),
        )
        if method == "rk4" and algebraic:
            raise InputError(
                "An explicit method cannot solve algebraic equations. Use integrator='auto'."
            )
        tolerance = checks.require_positive(tolerance, "The integration's tolerance")
        doses = checks.require_items(doses, Dose, "doses", empty=True)
        pieces = InputPieces(timetable.declared, horizon)
        scales = get_scales(self.parameters)
        events = checks.require_items(events, Event, "events", empty=True)
        equations = trace_equations(
            function, measure, timetable, pieces, self.parameters, states, algebraic, doses, events
        )
        equations = dataclasses.replace(equations, starts_steady=bool(steady_start))

        dosed = tuple(states[index] for index in equations.dosed_states)
        self._timetable = dataclasses.replace(timetable, dosed=dosed, doses=equations.doses)

        # The integration is calibrated on a few experiments. For sampling times that the design
        # chooses, or that are infinite, evenly spaced ones stand in.
        moments = samples.times[np.isfinite(samples.times)]
        if len(samples.inputs) > pieces.setting_count or len(moments) < len(samples.times):
            moments = np.union1d(moments, np.linspace(0, horizon, 5)[1:])
        references = build_batch(
            pieces,
            choose_reference_points(self)[:, : pieces.setting_count],
            get_values(self.parameters),
            scales,
            Schedule.of(pieces.edges, moments[None], moments[:0], moments[:0], watching=False),
        )
        relative = any(item.relative_sigma or item.log_sigma for item in timetable.signals)
        integration = Integrator(equations, method, tolerance, references, moments, relative)
        self._backend = DynamicBackend(integration, pieces, samples.times, samples.is_read, scales)

    def _select_for_simulation(self) -> tuple[Backend, Array]:
        """The integrator always computes sensitivities. If those are many, it gets just one parameter."""
        wanted = get_free_mask(self.parameters)
        count = len(self._backend.integrator.equations.variable_names)
        if not wanted.any() or count * (wanted.sum() - _FEW_PARAMETERS) > _MANY_SENSITIVITIES:
            wanted = np.arange(len(wanted)) == wanted.argmax()
        return self._select_parameters(wanted)
