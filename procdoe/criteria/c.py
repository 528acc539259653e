"""c: minimise cᵀ M⁻¹ c, the variance of a quantity whose gradient by the parameters is c."""

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import SymbolicFunction
from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.criteria.criterion import Criterion, Setting
from procdoe.criteria.formula import evaluate_formula


class CCriterion(Criterion):
    """Minimises the variance of `quantity`: a function `(p)` of the parameters, or a formula.

    >>> print(CCriterion("log(2) / k"))
    c:log(2) / k
    """

    _order = 1.0

    def __init__(self, quantity: SymbolicFunction | str) -> None:
        self._quantity = quantity

    def __str__(self) -> str:
        return f"c:{self._quantity}" if isinstance(self._quantity, str) else "c"

    def _targets(self, setting: Setting) -> Array:
        what = "The quantity of the c criterion"
        theta = ca.SX.sym("theta", len(setting.names))
        named = tracing.Named(
            "parameter",
            [*setting.names, *setting.constants],
            ca.vertcat(theta, *setting.constants.values()),
        )
        if isinstance(self._quantity, str):
            quantity = tracing.column(evaluate_formula(self._quantity, named), what)
        else:
            quantity = tracing.column(tracing.trace(self._quantity, what, named), what)
        gradient = tracing.function("c", [theta], [ca.jacobian(quantity, theta).T])
        targets = gradient(setting.values).full() * setting.scales[:, None]
        if not np.isfinite(targets).all() or not targets.any():
            raise InputError(f"{what} must have a finite gradient that is not zero.")
        return targets
