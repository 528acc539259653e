"""Arrays that hold numbers or CasADi symbols, so that one formula serves both.

The first axes run over the components. The last one runs over points, or over a column's stages.
"""

from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca
import numpy as np

Array = np.ndarray
# A decorator. CasADi sets floating-point flags as it builds an expression, which NumPy would report.
QUIET = np.errstate(all="ignore")


def stack(entries: Iterable[Any]) -> Array:
    """Stack numbers, symbols or arrays along a new first axis. A scalar gets a last axis of length 1."""
    return np.stack(np.broadcast_arrays(*map(as_array, entries)))


def as_array(entry: Any) -> Array:
    """Return a number or a symbol as an array of length 1, and an array as it is."""
    if not isinstance(entry, ca.SX | ca.MX | ca.DM):
        return np.atleast_1d(entry)
    array = np.empty(1, dtype=object)
    array[0] = entry
    return array


def apply(function: Callable[..., Any], *arrays: Any) -> Array:
    """Apply a function of scalars, such as `casadi.fmin`, to each entry."""
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _choose(numeric: Callable[..., Array], symbolic: Callable[..., Any]) -> Callable[..., Array]:
    """Return the function that is `symbolic` if its first array holds symbols, and else `numeric`."""
    return lambda array, *others: (
        apply(symbolic, array, *others) if array.dtype == object else numeric(array, *others)
    )


exp = _choose(np.exp, ca.exp)
log = _choose(np.log, ca.log)
minimum = _choose(np.minimum, ca.fmin)
maximum = _choose(np.maximum, ca.fmax)


def differentiate(function: Callable[[Array], Array], temperatures: Array) -> Array:
    """Return the derivative of `function`, whose entries each depend on one of the `temperatures`."""
    shift = ca.SX.sym("shift")
    values = function(temperatures + as_array(shift))
    return apply(lambda value: ca.substitute(ca.jacobian(ca.SX(value), shift), shift, 0), values)
