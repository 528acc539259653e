"""The exceptions that procdoe raises on purpose, and helpers that word their messages."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class ProcdoeError(Exception):
    """The base class of every error that procdoe raises on purpose.

    Attributes
    ----------
    message : str
        The cause, and the way out.
    notes : tuple of str
        What else may bear on it, such as how the data were read. `str(error)` shows both.

    Examples
    --------
    >>> import procdoe as doe
    >>> issubclass(doe.InputError, doe.ProcdoeError), issubclass(doe.ModelError, doe.ProcdoeError)
    (True, True)
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\nNote: ".join([self.message, *self.notes])


class InputError(ProcdoeError, ValueError):
    """A model, an option or a file is wrong. The message names the cause and the way out.

    It is also a `ValueError`.

    Examples
    --------
    >>> import procdoe as doe
    >>> try:
    ...     doe.Output("y", sigma=0)
    ... except doe.InputError as error:
    ...     print(error)
    The sigma of output 'y' must be greater than 0, but is 0.
    """


class IdentifiabilityError(InputError):
    """The experiments cannot tell some parameters apart. The message names those parameters.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] * p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> try:
    ...     doe.optimize(model, candidates=[1, 5, 10])
    ... except doe.IdentifiabilityError as error:
    ...     print("a, b act only in combination" in str(error))
    True
    """


class InfeasibleError(InputError):
    """No experiment satisfies the constraints.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> try:
    ...     doe.optimize(doe.Problem(model, constraints=[doe.Constraint(lambda x: x["t"], lower=20)]))
    ... except doe.InfeasibleError as error:
    ...     print(str(error).partition(":")[0])
    No experiment satisfies the constraints on the inputs
    """


class ModelError(ProcdoeError):
    """The model could not be evaluated, or not accurately enough.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] * x["t"] ** 0.5},
    ...     inputs=[doe.Input("t", -1, 1)],
    ...     parameters=[doe.Parameter("a", 1.0)],
    ...     outputs=[doe.Output("y")],
    ... )
    >>> try:
    ...     model.simulate([-1.0])
    ... except doe.ModelError:
    ...     print("The model has no value there.")
    The model has no value there.
    """


def make_unknown_name_error(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `known`, with the nearest one as a suggestion.

    `kind` says what the name stands for, such as "parameter". The caller raises the error.
    """
    names = list(known)
    return InputError(
        f"Unknown {kind} {name!r}.{suggest_name(name, names)} Choose from: {join_names(names) or 'none'}."
    )


def require_extra(module: str, extra: str, subject: str) -> Any:
    """Import and return a module of an optional `extra`. `subject` says what needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{subject} needs the `{extra}` extra. In procdoe's folder, run: pip install '.[{extra}]'"
        ) from error


def suggest_name(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean …?" with the nearest of `known`, ignoring case, or "" if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def join_names(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas for a message. Those after the first `most` are only counted."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
