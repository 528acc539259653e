"""Turning users' arguments into clean values, or into an InputError that says what is wrong.

The argument `what` names the value in the message, as in "The seed".
"""

import math
import numbers
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names, make_unknown_name_error

T = TypeVar("T")


def require_number(value: Any, what: str, *, infinite: bool = False) -> float:
    """Return `value` as a float. Text and NaN are refused, and so is infinity unless `infinite`."""
    try:
        result = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{what} must be a finite number, but is {value!r}.")
    return result


def require_positive(value: Any, what: str) -> float:
    """Return `value` as a finite float above 0."""
    result = require_number(value, what)
    if result <= 0:
        raise InputError(f"{what} must be greater than 0, but is {result:g}.")
    return result


def require_integer(value: Any, what: str, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int from `least` to `most`. Floats and bools are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, but is {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{what} is {int(value):,}, but the limit is {most:,}. Choose less.")
    return int(value)


def require_choice(value: Any, kind: str, known: Iterable[str]) -> str:
    """Return `value` if it is among the `known` names. `kind` says what they name, such as "method"."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise make_unknown_name_error(kind, value, names)
    return value


def require_label(name: Any, kind: str) -> str:
    """Return `name` if it can head a column: printable text without space at either end."""
    if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
        raise InputError(
            f"The name of {kind} must be printable text without space at either end, "
            f"but is {name!r}."
        )
    return name


def require_distinct(names: Iterable[str], among: str) -> None:
    """Refuse repeated names. `among` says what they name, such as "inputs"."""
    repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            f"The name {join_names(repeated)} is repeated among the {among}. Give each its own name."
        )


def require_items(values: Any, kind: type[T], what: str, *, empty: bool = False) -> tuple[T, ...]:
    """Return `values` as a tuple whose members are all of the public class `kind`.

    `what` is the argument's name. The tuple must have a member unless `empty`.
    """
    members = tuple(values) if isinstance(values, Iterable) else None
    if members is None or not all(isinstance(member, kind) for member in members):
        raise InputError(f"`{what}` must be a list of procdoe.{kind.__name__}, but is {values!r}.")
    if not members and not empty:
        raise InputError(f"`{what}` is empty. Give at least one procdoe.{kind.__name__}.")
    return members


def require_array(values: Any, what: str, infinite: bool = False) -> Array:
    """Return `values` as a float array without NaN, and without infinity unless it may be `infinite`."""
    try:
        result = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from error
    if not (np.isfinite(result) | (infinite & np.isinf(result))).all():
        raise InputError(f"{what} must be finite numbers, but some are NaN or infinite.")
    return result


def rename_keys(values: Any, new_names: Mapping[str, str]) -> Any:
    """Return a dict or a frame as a dict with `new_names` for some keys, and anything else as it is."""
    if not new_names or not hasattr(values, "keys"):
        return values
    return {new_names.get(key, key): entry for key, entry in values.items()}


def require_points(values: Any, names: Sequence[str], what: str = "The points") -> Array:
    """Return an (n, inputs) array from an array, or from a frame or dict with a column for each name.

    A flat list is n points if there is one input, and otherwise one point.
    """
    pandas = sys.modules.get("pandas")
    if isinstance(values, Mapping) or (pandas and isinstance(values, pandas.DataFrame)):
        missing = [name for name in names if name not in values]
        if missing:
            raise InputError(f"{what} lack the input {join_names(missing)}.")
        columns = [np.atleast_1d(require_array(values[name], what)) for name in names]
        if len({len(column) for column in columns} - {1}) > 1:
            raise InputError(f"{what} have columns of different lengths.")
        # A column with a single value stands for that value in every row.
        values = np.column_stack(np.broadcast_arrays(*columns))
    table = require_array(values, what)
    if not table.size and (names or table.shape[:1] == (0,)):  # Without inputs, [[]] is a point.
        raise InputError(f"{what} are empty. Give at least one.")
    if table.ndim < 2:
        table = table.reshape(-1, 1) if len(names) == 1 else table.reshape(1, -1)
    if table.ndim != 2 or table.shape[1] != len(names):
        raise InputError(
            f"{what} have shape {table.shape}, but need one row for each point and "
            f"{len(names)} column(s): {join_names(names)}."
        )
    return table


def require_covariance(values: Any, size: int, what: str) -> Array:
    """Return `values` as a positive definite (size, size) matrix, made exactly symmetric."""
    matrix = require_array(values, what)
    if matrix.shape != (size, size):
        raise InputError(f"{what} must have shape ({size}, {size}), but has {matrix.shape}.")
    if (np.diag(matrix) <= 0).any():
        raise InputError(f"{what} must be positive definite, but a variance is not above 0.")
    # Testing the correlations makes the tolerances independent of the units.
    deviations = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(deviations, deviations)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
        raise InputError(f"{what} must be symmetric.")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-15:
        raise InputError(f"{what} must be positive definite. Check its off-diagonal entries.")
    return (matrix + matrix.T) / 2


def assign(record: object, **values: Any) -> None:
    """Store cleaned values on a frozen dataclass from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(record, name, value)
