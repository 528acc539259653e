"""Tracing: calling a user's function once on CasADi symbols, to get its expression graph.

The graph gives exact derivatives and fast evaluation. Code that needs plain numbers cannot be
traced, so the errors here explain the usual slips. The argument `what` names the user's function in
them.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from procdoe.core.errors import (
    InputError,
    ProcdoeError,
    join_names,
    make_unknown_name_error,
    suggest_name,
)


class NamedValues(dict[str, Any]):
    """The dict of values by name that a user's function gets, such as `x` or `p`.

    A misspelt name raises an error that suggests the nearest. `kind`, such as "input", words that
    error.
    """

    def __init__(self, kind: str, names: Iterable[str], values: Any) -> None:
        super().__init__((name, values[index]) for index, name in enumerate(names))
        self._kind = kind

    def __missing__(self, name: str) -> Any:
        raise make_unknown_name_error(self._kind, name, self)


def trace(callback: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """Call a user's function on symbols, and return its result. A failure becomes an InputError."""
    if not callable(callback):
        raise InputError(f"{what} must be a function, but is {callback!r}.")
    try:
        # CasADi sets floating-point flags as it builds expressions, which NumPy would report.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # NumPy's functions work on symbols; CasADi announces a change that does not matter here.
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            return callback(*arguments)
    except ProcdoeError:
        raise
    except Exception as error:
        if "truth value" in str(error):
            raise InputError(
                f"{what} uses `if`, `min`, `max`, `and` or `or` on a symbol. Use "
                "casadi.if_else(condition, a, b), casadi.fmin or casadi.fmax instead."
            ) from error
        raise InputError(
            f"{what} failed on CasADi symbols with {type(error).__name__}: {error}\n"
            "Use CasADi's functions (casadi.exp, casadi.log), or BlackBoxModel for code that "
            "needs plain numbers."
        ) from error


def stack_column(expressions: Any, what: str) -> ca.SX:
    """Stack an expression, or a list or dict of them, into one dense symbolic column."""
    if isinstance(expressions, Mapping):
        expressions = list(expressions.values())
    if not isinstance(expressions, list | tuple | np.ndarray):
        expressions = [expressions]
    try:
        result = ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.SX(entry)) for entry in expressions))
    except (NotImplementedError, RuntimeError, TypeError) as error:
        raise InputError(
            f"{what} must return numbers or CasADi SX expressions, but returned {expressions!r}."
        ) from error
    _refuse_nan(result, what)
    return ca.densify(result)


def stack_by_name(returned: Any, names: Sequence[str], what: str, kind: str) -> ca.SX:
    """Stack the entries `names` of the dict that a user's function returned. Each must be a scalar."""
    result = stack_column(pick_entries(returned, names, what, kind), what)
    if result.numel() != len(names):
        raise InputError(f"{what} must return one scalar for each {kind}, not a vector.")
    return result


def pick_entries(returned: Any, names: Sequence[str], what: str, kind: str) -> list[Any]:
    """Return the entries `names` of the dict that a user's function returned, in that order.

    `kind` says in messages what the names stand for, such as "output".
    """
    if not isinstance(returned, Mapping):
        raise InputError(
            f"{what} must return a dict with an entry for each {kind} ({join_names(names)}), "
            f"but returned {type(returned).__name__}."
        )
    for name in names:
        if name not in returned:
            raise InputError(
                f"{what} returned nothing for the {kind} {name!r}, only for "
                f"{join_names(returned) or 'no name'}.{suggest_name(name, map(str, returned))}"
            )
    return [returned[name] for name in names]


def build_function(
    name: str, arguments: Sequence[ca.SX], results: Sequence[ca.SX], *, merge: bool = True
) -> ca.Function:
    """Build a CasADi function with dense results.

    With `merge`, repeated subexpressions are computed once. Finding them takes most of the time.
    Raises InputError if the results hold symbols that are not among the arguments.
    """
    built = ca.Function(
        name, arguments, [ca.densify(r) for r in results], {"cse": merge, "allow_free": True}
    )
    if built.has_free():
        raise InputError(
            f"The model uses symbols of its own: {join_names(built.get_free())}. "
            "Declare them as inputs or parameters, and take them from the function's arguments."
        )
    return built


def _refuse_nan(expressions: ca.SX, what: str) -> None:
    """Raise InputError if the expressions hold a NaN constant.

    float(symbol) is NaN, so a call such as math.exp(symbol) leaves such a constant instead of
    failing.
    """
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(expressions))
    graph = ca.Function("graph", [symbols], [expressions])
    for index in range(graph.n_instructions()):
        is_constant = graph.instruction_id(index) == ca.OP_CONST
        if is_constant and math.isnan(graph.instruction_constant(index)):
            raise InputError(
                f"{what} contains NaN. Usually a function of the `math` module, or float(), got a "
                "symbol. Use casadi.exp, casadi.log, casadi.sqrt and the like instead."
            )
