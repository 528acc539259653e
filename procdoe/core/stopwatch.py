"""Where a run's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Splits time among nested sections; the innermost gets it, so the parts add up."""

    def __init__(self) -> None:
        self._started = self._last = time.perf_counter()
        self._spent = dict.fromkeys(("jacobians", "weights", "search", "surrogate"), 0.0)
        self._open = ["search"]

    @contextmanager
    def section(self, name: str) -> Iterator[None]:
        self._book()
        self._open.append(name)
        try:
            yield
        finally:
            self._book()
            self._open.pop()

    def seconds(self) -> dict[str, float]:
        self._book()
        return {"total": self._last - self._started, **self._spent}

    def _book(self) -> None:
        now = time.perf_counter()
        self._spent[self._open[-1]] += now - self._last
        self._last = now
