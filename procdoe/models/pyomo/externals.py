"""IDAES's compiled functions that are simple enough to know: for translation, and for Pyomo itself."""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
from pyomo.core.base.external import AMPLExternalFunction

from procdoe.models.pyomo.cubic import highest_root, lowest_root

KNOWN: dict[str, Callable[..., ca.SX]] = {
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "cubic_root_l": lowest_root,
    "cubic_root_h": highest_root,
}
_CUBIC_MODULE = "idaes.models.properties.modular_properties.eos.ceos_common"


def supply_missing_functions() -> None:
    """Only functions without a library are taken over, so IDAES's real extensions stay in charge."""
    _evaluate_without_library()
    if "idaes" in sys.modules:
        module: Any = importlib.import_module(_CUBIC_MODULE)
        # IDAES refuses to build while this is None. Its functions have taken their library already.
        module.cubic_so_path = module.cubic_so_path or "procdoe"


@functools.cache
def _evaluate_without_library() -> None:
    compiled = AMPLExternalFunction._evaluate  # noqa: SLF001 (Pyomo has no public hook.)

    def evaluate(self: Any, arguments: Sequence[float], fixed: Any, order: int) -> tuple[Any, ...]:
        if self._library is not None or self._function not in KNOWN:
            return compiled(self, arguments, fixed, order)
        found = traced(self._function, len(arguments), order).call([ca.DM(arguments)])
        value, *derivatives = (part.elements() for part in found)
        return value[0], *derivatives, *[None] * (2 - order)

    AMPLExternalFunction._evaluate = evaluate  # noqa: SLF001 (As above.)


@functools.cache
def traced(name: str, count: int, order: int = 0) -> ca.Function:
    """Of a column of arguments: the value, the gradient, and the Hessian's upper triangle by columns."""
    x = ca.SX.sym("x", count)
    hessian, gradient = ca.hessian(value := KNOWN[name](*ca.vertsplit(x)), x)
    triangle = ca.vertcat(*(hessian[i, j] for j in range(count) for i in range(j + 1)))
    return ca.Function(name, [x], [value, gradient, triangle][: order + 1])
