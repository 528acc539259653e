"""How many threads the linear algebra may use.

procdoe's matrices are small, and idle BLAS threads spin on the cores that evaluate the model. One
thread is faster, and its results do not depend on the number of cores.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be found.)
from threadpoolctl import ThreadpoolController

_users_choice: list[Any] = []


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded() -> Iterator[None]:
    _users_choice.append(_libraries().info())
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _users_choice.pop()


@contextmanager
def users_threads() -> Iterator[None]:
    """Within `single_threaded`, give the threads back while the user's own code runs."""
    with _libraries().limit(limits=_users_choice[0] if _users_choice else None):
        yield
