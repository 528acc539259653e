"""Timing within one run, so that ratios mean the same on any machine."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Figure:
    what: str
    target: str
    measured: str
    met: bool | None  # None where there is no target.

    def __str__(self) -> str:
        verdict = "" if self.met is None else f" [{'met' if self.met else 'MISSED'}: {self.target}]"
        return f"{self.what}: {self.measured}{verdict}"


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The works take turns, so that a slow spell of the machine hits all of them."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def python(*arguments: str, env: dict[str, str] | None = None) -> str:
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True, env=env
    )
    return done.stdout


def in_new_process(
    function: Callable[..., Any], *arguments: Any, env: dict[str, str] | None = None
) -> list[float]:
    """The numbers that `function` returns in a fresh interpreter."""
    call = f"from {function.__module__} import {function.__name__} as f; print(*f{arguments!r})"
    return [float(word) for word in python("-c", call, env=env).splitlines()[-1].split()]
