"""The messages that say why an integration ended early."""

import casadi as ca
import numpy as np

from procdoe.core.errors import join_names
from procdoe.engine.integration.solve import ForwardSolve
from procdoe.engine.integration.status import MAX_EVENTS, MAX_STATE_EVENTS, MAX_STEPS, Status
from procdoe.engine.symbolic.threads import construction_lock


def explain_failure(solve: ForwardSolve, row: int) -> str:
    """Return the cause of one point's failure, from its status and the state in which it ended."""
    system = solve.system
    equations = system.equations
    now = solve.now[row]
    t = now["t"].item()
    names = np.array(equations.variable_names)
    w = now["augmented"][: len(names)]
    at = f"at t = {t:.6g}"
    match solve.status[row]:
        case Status.NO_START if equations.starts_steady:
            return "no steady state is reached before the start. The states may drift or oscillate"
        case Status.NO_START:
            wrong = ~np.isfinite(now["augmented"].reshape(-1, len(names))).all(axis=0)
            return f"the initial value of {join_names(names[wrong])}, or its derivative, is NaN or infinite"
        case Status.INCONSISTENT if system.is_dae:
            when = "at the start" if t == 0 else f"after the jump {at}"
            arguments = (now[name][None] for name in ("augmented", "t", "constants"))
            why = system.event_handler.explain_inconsistency(*arguments)
            return f"the algebraic unknowns could not be made consistent {when}: {why}"
        case Status.INCONSISTENT:
            return (
                f"a dose, an assigned value, or a rate or a derivative after the switch {at}, is NaN or "
                "infinite. Or more than four events set each other off there"
            )
        case Status.STIFF:
            return f"the model is too stiff for an explicit method {at}; use integrator='auto'"
        case Status.UNDEFINED:
            with construction_lock:
                noise = system.noise(w, t, now["tolerance"] * now["peak"], now["constants"])
                wrong = np.isnan(noise.full().ravel())
            return (
                f"the integration failed {at}: the equation of {join_names(names[wrong])} is NaN or "
                "infinite there. Look for a division by 0, or a root or a logarithm of a negative number"
            )
        case Status.OUT_OF_BOUNDS:
            z = w[system.algebraic]
            outside = names[system.algebraic][(z < equations.lower) | (z > equations.upper)]
            return f"the algebraic unknown {join_names(outside)} leaves its bounds {at}"
        case Status.CHATTERING:
            return (
                f"the model chatters {at}: {_describe_switch(solve, row)} switches back and forth "
                "without end, since the rates on both sides lead back to it. Smooth it, as with tanh"
            )
        case Status.MAX_EVENTS_REACHED:
            return (
                f"the model switches too often, last by {_describe_switch(solve, row)} {at}. The "
                f"limit is {MAX_STATE_EVENTS:,} switches on states and {MAX_EVENTS:,} in all. If it "
                "chatters, smooth it"
            )
        case Status.MAX_STEPS_REACHED:
            return f"the integration failed: {MAX_STEPS:,} steps led only to t = {t:.6g}"
    singular = ", the algebraic equations may become singular" if system.is_dae else ""
    return f"the integration failed {at}: a state may blow up{singular}, or a rate may be NaN just beyond"


def _describe_switch(solve: ForwardSolve, row: int) -> str:
    """Name the switch of a point's last event by the variables that it depends on."""
    system = solve.system
    switch = system.switches[np.argmax(solve.now["leaving"][row] != 0)]
    with construction_lock:
        used = ca.which_depends(switch.function, ca.vertcat(system.w, system.t), 1, False)
    names = np.array([*system.equations.variable_names, "t"])
    return f"a condition on {join_names(names[used].tolist())}"
