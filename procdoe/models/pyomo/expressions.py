"""Pyomo expression trees as CasADi expressions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.environ import value

from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.models.pyomo import externals

_CIRCULAR = [
    f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")
]
_FUNCTIONS = {
    name: getattr(ca, name) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor", *_CIRCULAR)
} | {"abs": ca.fabs}
_BINARY = {
    operation: functools.partial(ca.SX.binary, operation)
    for operation in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_POW)
}
_NEGATED = functools.partial(ca.SX.unary, ca.OP_NEG)


class Untranslatable(Exception):
    """Says what, within an expression, has no counterpart in CasADi."""


class Translator:
    """`leaf` gives the symbol of a variable or a parameter, or None if it is a constant."""

    def __init__(self, leaf: Callable[[Any], ca.SX | None]) -> None:
        self._leaf = leaf
        # By their ids. Holding the nodes keeps those from being reused.
        self._known: dict[int, tuple[Any, Any]] = {}
        self._constants: dict[float, ca.SX] = {}
        self._results: dict[tuple[Any, ...], tuple[Any, ca.SX]] = {}
        self._walker = StreamBasedExpressionVisitor(beforeChild=self._before, exitNode=self._exit)

    def __call__(self, expression: Any, owner: Any) -> ca.SX:
        """`owner` is the component to name if it cannot be translated."""
        try:
            descend, result = self._before(None, expression, 0)
            return self._symbol(self._walker.walk_expression(expression) if descend else result)
        except Untranslatable as error:
            raise InputError(
                f"{owner.name} cannot be translated to CasADi: {error}. Rewrite it, or solve the "
                "Pyomo model inside a function and wrap that in procdoe.BlackBoxModel."
            ) from error

    def _before(self, _node: Any, child: Any, _index: int) -> tuple[bool, Any]:
        if type(child) in native_types:
            if child is None:
                raise Untranslatable("it uses an Expression that has no definition")
            return False, child
        if (known := self._known.get(id(child))) is not None:
            return False, known[1]
        if child.is_expression_type():
            return True, None
        if (result := self._leaf(child)) is None:
            result = value(child, exception=False)  # A unit has the value 1.
        if result is None:
            raise Untranslatable(f"{child.name} is fixed, or a Param, but has no value")
        self._known[id(child)] = child, result
        return False, result

    def _exit(self, node: Any, arguments: list[Any]) -> Any:
        self._known[id(node)] = node, (result := self._translated(node, arguments))
        return result

    def _symbol(self, operand: Any) -> ca.SX:
        if isinstance(operand, ca.SX):
            return operand
        if operand not in self._constants:
            self._constants[operand] = ca.SX(operand)
        return self._constants[operand]

    def _applied(self, operation: int, operands: list[Any]) -> ca.SX:
        """CasADi's operators take ten times as long, to find out what they were given."""
        result, *others = map(self._symbol, operands)
        for other in others:
            result = self._once(_BINARY[operation], result, other)
        return result

    def _once(self, function: Callable[..., ca.SX], *symbols: ca.SX) -> ca.SX:
        """Property packages write the same terms into many equations."""
        if (key := (function, *map(id, symbols))) not in self._results:
            self._results[key] = symbols, function(*symbols)
        return self._results[key][1]

    def _called(self, node: Any, arguments: list[Any]) -> ca.SX:
        function = node._fcn  # noqa: SLF001 (Pyomo has no public way from a call to its function.)
        if (name := getattr(function, "_function", "")) not in externals.KNOWN:
            raise Untranslatable(f"it calls the external function {function.name}")
        return externals.traced(name, len(arguments))(column(list(map(self._symbol, arguments))))

    def _translated(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            return arguments[0]
        if isinstance(node, nodes.ExternalFunctionExpression):
            return self._called(node, arguments)
        plain = not any(isinstance(argument, ca.SX) for argument in arguments)
        if isinstance(node, nodes.SumExpression):
            return sum(arguments) if plain else self._applied(ca.OP_ADD, arguments)
        if isinstance(node, nodes.ProductExpression):
            return math.prod(arguments) if plain else self._applied(ca.OP_MUL, arguments)
        if isinstance(node, nodes.NegationExpression):
            return -arguments[0] if plain else self._once(_NEGATED, arguments[0])
        if isinstance(node, nodes.DivisionExpression):
            return (
                arguments[0] / arguments[1]
                if plain and arguments[1]
                else self._applied(ca.OP_DIV, arguments)
            )
        if isinstance(node, nodes.PowExpression):
            return self._applied(ca.OP_POW, arguments)
        symbols = list(map(self._symbol, arguments))
        if isinstance(node, nodes.UnaryFunctionExpression):
            if node.getname() not in _FUNCTIONS:
                raise Untranslatable(f"it calls {node.getname()}")
            return self._once(_FUNCTIONS[node.getname()], *symbols)
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return operation(node, *symbols)
        raise Untranslatable(f"it holds a {type(node).__name__}")


def _less(strict: bool, left: ca.SX, right: ca.SX) -> ca.SX:
    return left < right if strict else left <= right


def column(entries: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def depends_on_each(expressions: ca.SX, symbols: ca.SX) -> tuple[Array, Array]:
    """Masks of the expressions that use any of the symbols, and of the symbols that are used."""
    rows, columns = ca.jacobian_sparsity(expressions, symbols).get_triplet()
    return np.isin(np.arange(expressions.numel()), rows), np.isin(
        np.arange(symbols.numel()), columns
    )


_OPERATIONS: list[tuple[type, Callable[..., ca.SX]]] = [
    (nodes.Expr_ifExpression, lambda _, *parts: ca.if_else(*parts)),
    (nodes.InequalityExpression, lambda node, left, right: _less(node.strict, left, right)),
    (nodes.EqualityExpression, lambda _, left, right: left == right),
    (
        nodes.RangedExpression,
        lambda node, a, b, c: ca.logic_and(
            _less(node.strict[0], a, b), _less(node.strict[1], b, c)
        ),
    ),
    (nodes.numeric_expr.MaxExpression, lambda _, *parts: ca.mmax(ca.vertcat(*parts))),
    (nodes.numeric_expr.MinExpression, lambda _, *parts: ca.mmin(ca.vertcat(*parts))),
]
