"""Turning the functions of a dynamic model into CasADi equations, by calling them on symbols."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from procdoe.core import checks, tracing
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.variables import Parameter, Unknown, get_bounds, get_names
from procdoe.engine.integration.equations import DaeEquations
from procdoe.engine.symbolic.graph import stack_column
from procdoe.engine.symbolic.lookup_tables import expose_table_values
from procdoe.models.dynamic.events import Event, trace_events
from procdoe.models.dynamic.pieces import InputPieces
from procdoe.models.dynamic.power_laws import solve_power_laws
from procdoe.models.dynamic.states import State
from procdoe.models.implicit.model import trace_guesses, trace_outputs
from procdoe.models.timed.doses import trace_doses, trace_value
from procdoe.models.timed.spec import Timetable
from procdoe.models.timed.variables import Dose


def trace_equations(
    function: SymbolicFunction,
    measure: SymbolicFunction | None,
    timetable: Timetable,
    pieces: InputPieces,
    parameters: Sequence[Parameter],
    states: Sequence[State],
    algebraic: Sequence[Unknown],
    doses: Sequence[Dose],
    events: Sequence[Event],
) -> DaeEquations:
    """Call each of the user's functions once, check what it returns, and collect the equations.

    The symbols are w for the states and then the algebraic unknowns, t for the time, u for the
    declared inputs at that time, and θ for the parameters.
    """
    state_names = get_names(states)
    signal_names = get_names(timetable.signals)
    variables = state_names + get_names(algebraic)
    inputs = get_names(timetable.declared)
    checks.require_distinct([*variables, "t"], "states, algebraic unknowns and the time")
    checks.require_distinct(inputs + get_names(parameters), "inputs and parameters")
    w = ca.SX.sym("w", len(variables))
    t = ca.SX.sym("t")
    u = ca.SX.sym("u", len(inputs))
    theta = ca.SX.sym("theta", len(parameters))
    given = (
        tracing.NamedValues("input", inputs, u),
        tracing.NamedValues("parameter", get_names(parameters), theta),
    )
    arguments = (tracing.NamedValues("state", [*variables, "t"], ca.vertcat(w, t)), *given)

    what = "The model function"
    returned = tracing.trace(function, what, *arguments)
    rates = tracing.stack_by_name(returned, variables, what, "state")
    for name in returned:  # A surplus entry is probably a misspelt or undeclared state.
        checks.require_choice(name, "state", variables)
    derived_names = []
    if measure is not None:
        measured = tracing.trace(measure, "`measure`", *arguments)
        measure = lambda *_: measured  # noqa: E731 (The user's function is called only once.)
        derived_names = _list_further_scalars(measured, [*arguments[0], *signal_names])
    signals = trace_outputs(measure, signal_names + derived_names, *arguments)
    rates = expose_table_values(rates, theta)
    jumps = trace_events(events, state_names, *arguments) if events else []
    guesses = trace_guesses(algebraic, *given)
    lower, upper = get_bounds(algebraic)
    laws = []
    if algebraic:
        residuals = rates[len(states) :]
        z = w[len(states) :]
        if ca.sprank(ca.jacobian_sparsity(residuals, z)) < len(algebraic):
            raise InputError(
                "The algebraic equations do not determine the algebraic unknowns, so the DAE's index "
                "is above 1. Differentiate the equations that hold states alone."
            )
        laws = solve_power_laws(
            residuals, z, ca.vertcat(rates[: len(states)], signals), guesses, lower, upper
        )
    # The unknowns that follow a power law leave the equations, and are kept like further signals.
    solved = [len(states) + law.unknown for law in laws]
    kept = np.delete(range(len(variables)), solved).tolist()
    kept_unknowns = [index - len(states) for index in kept[len(states) :]]
    if laws:
        formulas = stack_column(law.formula for law in laws)
        rows = np.delete(
            range(len(variables)), [len(states) + law.equation for law in laws]
        ).tolist()
        rates = ca.substitute(rates[rows], w[solved], formulas)
        signals = ca.substitute(ca.vertcat(signals, w[solved]), w[solved], formulas)
        jumps = [ca.substitute(part, w[solved], formulas) for part in jumps]
        w = w[kept]
    initial = [trace_value(s.initial, f"The initial value of {s.name!r}", *given) for s in states]
    dosed = [checks.require_choice(dose.state, "state for a dose", state_names) for dose in doses]
    return DaeEquations(
        tracing.build_function("rates", [w, t, u, theta], [rates]),
        tracing.build_function("signals", [w, t, u, theta], [signals]),
        tracing.build_function(
            "start", [u, theta], [ca.vertcat(*initial, guesses[kept_unknowns, 0])]
        ),
        trace_doses(doses, timetable.declared, parameters),
        list(map(state_names.index, dosed)),
        [variables[index] for index in kept],
        signal_names,
        dict.fromkeys(derived_names, False)
        | {variables[index]: law.is_even for index, law in zip(solved, laws, strict=True)},
        pieces.ramps,
        pieces.changing,
        lower[kept_unknowns],
        upper[kept_unknowns],
        pieces.edges,
        tracing.build_function("events", [w, t, u, theta], jumps) if events else None,
    )


def _list_further_scalars(measured: object, known: Sequence[str]) -> list[str]:
    """Return the names of the scalar expressions that `measure` returned beside the `known` ones."""
    entries = measured.items() if isinstance(measured, Mapping) else ()
    return [
        name
        for name, value in entries
        if name not in known and isinstance(value, ca.SX) and value.is_scalar()
    ]
