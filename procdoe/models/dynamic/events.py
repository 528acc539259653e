"""Events that assign states, as users state them and as equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from procdoe.core import checks, tracing
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.errors import InputError


@dataclass(frozen=True)
class Event:
    """New values for some states of a `DynamicModel`, each time that a condition turns true.

    A sample at that very time is taken before the event. But an event whose condition turns true at
    t = 0, such as `s["t"] >= 0`, comes before the first sample.

    Parameters
    ----------
    when : callable
        `when(s, x, p)` returns the condition, such as `s["h"] <= 0`. Join several with
        `casadi.logic_and` or `casadi.logic_or`.
    assign : callable
        `assign(s, x, p)` returns a dict with the new values by the states' names. It gets the values
        from just before the event.

    Examples
    --------
    >>> import procdoe as doe
    >>> emptying = doe.Event(lambda s, x, p: s["V"] >= 2, lambda s, x, p: {"V": 0})
    >>> tank = doe.DynamicModel(
    ...     lambda s, x, p: {"V": p["F"]},
    ...     states=[doe.State("V", initial=0)],
    ...     inputs=[doe.Input("unused", 0, 1)],
    ...     parameters=[doe.Parameter("F", 0.5)],
    ...     outputs=[doe.Output("V", sigma=0.01)],
    ...     times=[3, 5],
    ...     events=[emptying],
    ... )
    >>> tank.simulate([[0]]).round(4)
    array([[1.5, 0.5]])
    """

    when: SymbolicFunction
    assign: SymbolicFunction


def trace_events(
    events: Sequence[Event], states: Sequence[str], *arguments: tracing.NamedValues
) -> list[ca.SX]:
    """Return the events' conditions, and a sparse matrix (states, events) of what each adds to a state."""
    conditions = []
    changes = ca.SX(len(states), len(events))
    for number, event in enumerate(events):
        what = f"`when` of event {number + 1}"
        condition = tracing.stack_column(tracing.trace(event.when, what, *arguments), what)
        if condition.numel() != 1:
            raise InputError(f"{what} must return one condition, such as s['h'] <= 0.")
        conditions.append(condition)
        what = f"`assign` of event {number + 1}"
        assigned = tracing.trace(event.assign, what, *arguments)
        tracing.pick_entries(assigned, [], what, "state that it assigns")
        for name in assigned:
            row = states.index(checks.require_choice(name, "state for an event", states))
            value = tracing.stack_by_name(assigned, [name], what, "state")
            changes[row, number] = value - arguments[0][name]
    return [ca.logic_not(ca.logic_not(ca.vertcat(*conditions))), changes]
