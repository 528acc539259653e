"""Everything that procdoe raises on purpose."""

import difflib
from collections.abc import Iterable


class ProcdoeError(Exception):
    """Base of every error that procdoe raises on purpose."""


class InputError(ProcdoeError, ValueError):
    """A model, an option or a file is wrong. The message names the cause and the way out."""


class IdentifiabilityError(InputError):
    """The experiments cannot tell some parameters apart."""


class InfeasibleError(InputError):
    """No experiment satisfies the constraints."""


class ModelError(ProcdoeError):
    """The model could not be evaluated, or not accurately enough."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    names = list(known)
    return InputError(
        f"Unknown {kind} {name!r}.{suggestion(name, names)} Choose from: {listing(names) or 'none'}."
    )


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, if any is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
