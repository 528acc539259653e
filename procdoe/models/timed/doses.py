"""Turning the amounts and the times of doses into formulas of the inputs and the parameters."""

from collections.abc import Sequence

import casadi as ca

from procdoe.core import tracing
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.variables import Variable, get_names
from procdoe.engine.symbolic.graph import stack_column
from procdoe.engine.symbolic.lookup_tables import expose_table_values
from procdoe.models.timed.variables import Dose, is_changing


def trace_doses(
    doses: Sequence[Dose], inputs: Sequence[Variable], parameters: Sequence[Variable]
) -> ca.Function:
    """Return the function from the declared inputs and the parameters to the amounts and the times."""
    u = ca.SX.sym("u", len(inputs))
    theta = ca.SX.sym("theta", len(parameters))
    x = tracing.NamedValues("input", get_names(inputs), u)
    p = tracing.NamedValues("parameter", get_names(parameters), theta)
    amounts = [trace_value(d.amount, f"The amount of a dose of {d.state!r}", x, p) for d in doses]
    times = [trace_value(d.time, f"The time of a dose of {d.state!r}", x, p) for d in doses]
    for item in filter(is_changing, inputs):
        if any(ca.depends_on(time, x[item.name]) for time in times):
            raise InputError(
                f"The time of a dose cannot depend on {item.name!r}, which itself changes over "
                "time. Make it an Input instead of a Control."
            )
    return tracing.build_function("doses", [u, theta], [stack_column(amounts), stack_column(times)])


def trace_value(
    stated: float | str | SymbolicFunction,
    what: str,
    x: tracing.NamedValues,
    p: tracing.NamedValues,
) -> ca.SX:
    """Return the scalar that a number, a name or a function `(x, p)` stands for.

    `what` names the value in messages.
    """
    if isinstance(stated, str):
        return tracing.NamedValues("input or parameter", [*x, *p], [*x.values(), *p.values()])[
            stated
        ]
    value = tracing.stack_column(
        tracing.trace(stated, what, x, p) if callable(stated) else stated, what
    )
    if value.numel() != 1:
        raise InputError(f"{what} must be one scalar, not a vector.")
    return expose_table_values(value, stack_column(p.values()))
