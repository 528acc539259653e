"""Limits that keep a measured phase of an IDAES state block present.

IDAES's smooth flash reports a composition, with sensitivities, for a phase that is absent. So if an
output is a property of one phase, that phase must have a least share of the flow. A phase whose amount
the flowsheet specifies, as for a bubble point, is left alone.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
from pyomo.core.expr import identify_variables

from procdoe.models.pyomo.expressions import Translator, column

_LEAST_SHARE = 0.02
_FLOWS = "flow_mol_phase"
# The starts of IDAES's names for a phase's amount, and for all that a specification of it may hold.
_AMOUNTS = ("flow", "phase_frac")
_SATURATION = ("temperature_bubble", "temperature_dew")
_SPECIFIED = (*_AMOUNTS, "temperature", "pressure")


def list_phase_slacks(
    outputs: Sequence[Any], residuals: Sequence[tuple[str, ca.SX]], translator: Translator
) -> Iterator[tuple[str, ca.SX]]:
    """Yield the name and the slack of each measured phase's least share."""
    measured: dict[tuple[int, str], Any] = {}
    for output in outputs:
        phases = _find_phases(output)
        if len(phases) == 1:
            measured |= phases
    for (_, phase), state in measured.items():
        if not _is_specified(state, residuals, translator):
            flows = {name: translator(flow, flow) for name, flow in state.component(_FLOWS).items()}
            share = flows[phase] / sum(flows.values())
            yield f"the phase {phase} of {state.name}", share - _LEAST_SHARE


def _find_phases(output: Any) -> dict[tuple[int, str], Any]:
    """Return the state blocks of the phases whose properties make up `output`, by identity and phase."""
    found: dict[tuple[int, str], Any] = {}
    for part in (output, *identify_variables(output)):
        state = part.parent_block() if hasattr(part, "parent_block") else None
        flows = None if state is None else state.component(_FLOWS)
        if flows is not None and len(flows) > 1 and not _get_name(part).startswith(_AMOUNTS):
            index = part.index() if isinstance(part.index(), tuple) else (part.index(),)
            found |= {(id(state), phase): state for phase in index if phase in flows}
    return found


def _is_specified(
    state: Any, residuals: Sequence[tuple[str, ca.SX]], translator: Translator
) -> bool:
    """Return whether a fixed variable, or an equation outside the `state` block, sets its phases' split."""
    if any(flow.is_fixed() for flow in state.component(_FLOWS).values()):
        return True
    variables = translator.variables
    outer = column(
        residual for name, residual in residuals if not name.startswith(f"{state.name}.")
    )
    symbols = column(translator.symbols[id(item)] for item in variables)
    pattern = ca.DM(ca.jacobian_sparsity(outer, symbols), 1).sparse()
    names = list(map(_get_name, variables))
    sets_split = [
        item.parent_block() is state and (name in (_FLOWS, "phase_frac") or name in _SATURATION)
        for item, name in zip(variables, names, strict=True)
    ]
    is_other = [not name.startswith(_SPECIFIED) for name in names]
    return bool(((pattern @ sets_split > 0) & (pattern @ is_other == 0)).any())


def _get_name(part: Any) -> str:
    return str(part.parent_component().local_name)
