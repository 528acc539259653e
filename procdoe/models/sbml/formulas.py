"""Translating the formulas of an SBML file, which libSBML gives as trees, into CasADi expressions."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import casadi as ca
import libsbml

from procdoe.core.errors import InputError

Node: TypeAlias = Any  # A tree of libSBML.
# In a trigger such as time ≥ 5, the time runs ahead by this share. So a sample at 5 sees the event.
_LEAD = 1e-8
_COMPARISONS = {"lt": ca.lt, "leq": ca.le, "gt": ca.gt, "geq": ca.ge, "eq": ca.eq, "neq": ca.ne}
_UNARY = "exp floor ceil sin cos tan sinh cosh tanh".split()  # noqa: SIM905 (It is shorter.)


def _fold(function: Callable[..., Any], *empty: float) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands, *empty)


def _choose_piece(*operands: Any) -> Any:
    """Return the first value whose condition holds, from values and conditions in turn."""
    if len(operands) < 2:
        return operands[0] if operands else ca.inf  # With no piece that holds, it is undefined.
    return ca.if_else(operands[1], operands[0], _choose_piece(*operands[2:]))


# By the names of MathML.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _UNARY},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _UNARY[3:]},
    "plus": _fold(operator.add, 0),
    "times": _fold(operator.mul, 1),
    "minus": lambda *operands: operands[0] - operands[1] if len(operands) > 1 else -operands[0],
    "divide": operator.truediv,
    "power": operator.pow,
    "root": lambda *operands: operands[-1] ** (1 / operands[0] if len(operands) > 1 else 0.5),
    "ln": ca.log,
    "log": lambda *operands: (
        ca.log(operands[-1]) / ca.log(operands[0] if len(operands) > 1 else 10)
    ),
    "abs": ca.fabs,
    "ceiling": ca.ceil,
    "min": _fold(ca.fmin),
    "max": _fold(ca.fmax),
    "rem": ca.fmod,
    "quotient": lambda first, second: (first - ca.fmod(first, second)) / second,
    "sec": lambda angle: 1 / ca.cos(angle),
    "csc": lambda angle: 1 / ca.sin(angle),
    "cot": lambda angle: 1 / ca.tan(angle),
    "piecewise": _choose_piece,
    "and": _fold(ca.logic_and, 1),
    "or": _fold(ca.logic_or, 0),
    "xor": _fold(lambda first, second: ca.logic_not(first) != ca.logic_not(second), 0),
    "not": ca.logic_not,
    "implies": lambda first, second: ca.logic_or(ca.logic_not(first), second),
    "true": lambda: 1,
    "false": lambda: 0,
    "pi": lambda: math.pi,
    "exponentiale": lambda: math.e,
}


@dataclass(frozen=True)
class Translator:
    """Translates formulas. `look_up` gives the value of a name.

    `functions` are those that a formula may call: the file's definitions, or Python's.
    """

    look_up: Callable[[str], Any]
    time: Any
    functions: Mapping[str, Any] = field(default_factory=dict)
    is_trigger: bool = False

    def __call__(self, node: Node | None) -> ca.SX:
        if node is None:
            raise InputError("The SBML file has a rule, an assignment or a rate without a formula.")
        return ca.SX(self._translate(node))

    def _translate(self, node: Node) -> Any:
        kind = node.getType()
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return node.getValue() if node.isNumber() else node.getReal()
        if kind == libsbml.AST_NAME_TIME:
            return self.time
        if kind == libsbml.AST_NAME:
            return self.look_up(node.getName())
        # A new node has MathML's name for its kind, however the file spells it.
        name = node.getOperatorName() or libsbml.ASTNode(kind).getName()
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), list(map(self, children)))
        if node.isRelational():
            return self._compare(name, children)
        if name not in _OPERATIONS or kind in (
            libsbml.AST_FUNCTION_DELAY,
            libsbml.AST_FUNCTION_RATE_OF,
        ):
            raise InputError(f"The formula {libsbml.formulaToL3String(node):.80} is not supported.")
        return _OPERATIONS[name](*map(self, children))

    def _call(self, name: str, operands: list[ca.SX]) -> Any:
        if name not in self.functions:
            raise InputError(f"A formula calls the function {name!r}, which is not defined.")
        if callable(function := self.functions[name]):
            return function(*operands)
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        arguments = dict(zip(names, operands, strict=True))
        return replace(self, look_up=arguments.__getitem__)(function.getBody())

    def _compare(self, name: str, children: list[Node]) -> Any:
        """Return a comparison, which holds between each operand and the next."""
        translate = self
        if self.is_trigger and name in ("leq", "geq", "eq"):
            translate = replace(self, time=self.time * (1 + _LEAD))
            is_time = [child.getType() == libsbml.AST_NAME_TIME for child in children]
            if name == "eq" and any(is_time):  # It turns true at the same instant.
                name = "geq" if is_time[0] else "leq"
        pairs = itertools.pairwise(map(translate, children))
        return _OPERATIONS["and"](*itertools.starmap(_COMPARISONS[name], pairs))
