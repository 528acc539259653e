"""Calling a Python function in a child process, so that a hang or a crash costs only that call."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from procdoe.models.blackbox.child_executor import ChildExecutor
from procdoe.models.blackbox.failures import CallError
from procdoe.models.blackbox.pickling import pack, unpack

_START_SECONDS = 120  # For the child to start and load the function, outside a call's time limit.
_loaded: list[Callable[..., Any]] = []  # In the child: the one function that it serves.


class IsolatedFunction:
    """Calls `function` in a child process, and raises CallError on a crash or after `timeout` s.

    The child starts with the first call and stays alive between calls. After a crash or a time-out,
    the next call starts another. `source_files` are the user's files that define the function.
    """

    def __init__(
        self, function: Callable[..., Any], timeout: float | None, source_files: Sequence[Path]
    ) -> None:
        self._function = function
        self._timeout = timeout
        self._source_files = source_files
        self._child: ChildExecutor | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the child behind, so that a copy on a worker starts its own."""
        return IsolatedFunction, (self._function, self._timeout, self._source_files)

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            if self._child is None:
                payload = pack(self._function, self._source_files)
                self._child = ChildExecutor()
                self._run_in_child(_START_SECONDS, _load_function, payload)
            return self._run_in_child(self._timeout, _call_function, *arguments)

    def close(self) -> None:
        with self._lock:
            if self._child is not None:
                self._child.shutdown()
                self._child = None

    def _run_in_child(self, timeout: float | None, *call: Any) -> Any:
        assert self._child is not None
        try:
            return self._child.submit(*call).result(timeout)
        except CallError:
            raise  # The function has failed, but its process is sound.
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                message = f"no answer within the time limit of {timeout:g} s"
                raise CallError(message, timeout) from None
            if isinstance(error, Exception):
                raise CallError(str(error)) from error
            raise


def _load_function(payload: bytes) -> None:
    _loaded.append(unpack(payload))


def _call_function(*arguments: Any) -> Any:
    return _loaded[0](*arguments)
