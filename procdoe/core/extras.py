"""Checking for the optional dependencies."""

import importlib.util

from procdoe.core.errors import InputError


def require_extra(module: str, extra: str) -> None:
    """Raise an InputError with the pip command, unless the `module` of an `extra` is installed."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"This needs the `{extra}` extra. In procdoe's folder, run: pip install '.[{extra}]'"
        )
