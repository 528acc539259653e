"""A standard deviation that depends on the prediction, the inputs or the parameters."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.core.errors import InputError


class _Symbols:
    """Stands in for `x` or `p`, and makes a symbol for each name that a formula asks for."""

    __iter__ = None

    def __init__(self) -> None:
        self.used: dict[str, ca.SX] = {}

    def __getitem__(self, name: str) -> ca.SX:
        return self.used.setdefault(name, ca.SX.sym(name))


class SigmaFormula(str):
    """A traced function σ(y, x, p). It is also the text of its expression, and is stored as that.

    Attributes
    ----------
    inputs, parameters : list of str
        The names that it uses.
    uses_prediction : bool
        Whether it depends on y.
    """

    inputs: list[str]
    parameters: list[str]
    uses_prediction: bool
    _function: ca.Function
    _factor = 1.0

    @classmethod
    def trace(cls, source: str | Callable[..., Any], what: str) -> Self:
        """Return the formula of a function (y, x, p), or of the name of a parameter."""
        y = ca.SX.sym("y")
        x = _Symbols()
        p = _Symbols()
        returned = p[source] if isinstance(source, str) else tracing.trace(source, what, y, x, p)
        sigma = tracing.stack_column(returned, what)
        if sigma.numel() != 1:
            raise InputError(f"{what} must return one scalar, not {sigma.numel()}.")
        formula = cls(sigma)
        formula.inputs = list(x.used)
        formula.parameters = list(p.used)
        formula.uses_prediction = ca.depends_on(sigma, y)
        variables = ca.vertcat(y, *p.used.values())
        formula._function = tracing.build_function(
            "sigma",
            [ca.vertcat(variables, *x.used.values())],
            [ca.vertcat(sigma, ca.gradient(sigma, variables))],
        )
        return formula

    def evaluate(self, y: Array, x: Mapping[str, Any], p: Mapping[str, Any]) -> Array:
        """Return σ, ∂σ/∂y and the derivatives by its `parameters`, stacked along a new first axis.

        The values of `x` and `p` are broadcast to the shape of `y`. A σ below 0 becomes NaN.
        """
        named = [*(p[name] for name in self.parameters), *(x[name] for name in self.inputs)]
        arguments = np.stack(np.broadcast_arrays(y, *named), axis=-1, dtype=float)
        table = np.empty((*y.shape, 2 + len(self.parameters)))
        if y.size:
            buffer, run = self._function.map(y.size).buffer()
            flat = arguments.ravel()
            buffer.set_arg(0, flat.data)
            buffer.set_res(0, table.data)
            run()
        table[table[..., 0] < 0] = np.nan
        return self._factor * np.moveaxis(table, -1, 0)

    def scale(self, factor: float) -> Self:
        """Return the formula times a `factor`."""
        if factor == 1:
            return self
        scaled = type(self)(f"{factor:g}*{self}")
        vars(scaled).update(vars(self), _factor=factor * self._factor)
        return scaled

    def rename_inputs(self, rename: Callable[[str], str]) -> Self:
        """Return the same formula for inputs that go by other names."""
        renamed = copy.copy(self)
        renamed.inputs = list(map(rename, self.inputs))
        return renamed
