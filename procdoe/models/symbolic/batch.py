"""Calling a CasADi function on many rows at once, without copies."""

import functools
import math
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from procdoe.core.checks import Array
from procdoe.models.symbolic.compiler import find_library, load_function

_LARGEST_CHUNK = 1024
# Work is counted in interpreted instructions, of a few nanoseconds each.
_WORTH_THREADS = 100_000
_WORTH_CACHE_LOOKUP = 2_000_000
_COMPILER_START = 30_000_000
_COMPILER_PER_INSTRUCTION = 40_000
_LARGEST_COMPILED = 100_000
_COMPILED_SPEEDUP = 15

# Building CasADi graphs is not thread-safe, and a Dask worker may run several threads.
construction_lock = threading.RLock()


@functools.cache
def _threads(process: int) -> tuple[ThreadPoolExecutor, int]:
    """One pool for each process id, since threads do not survive a fork."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(usable or 1, 16)
    return ThreadPoolExecutor(count, thread_name_prefix="procdoe"), count


class Batched:
    """Evaluates `function` row by row. A one-dimensional argument is shared by all rows.

    Matrices are flattened by columns, as CasADi stores them.
    """

    def __init__(self, function: ca.Function, work: float) -> None:
        self._function, self._work = function, work
        self._widths = [function.nnz_out(index) for index in range(function.n_out())]
        self._maps: dict[int, ca.Function] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        count = len(arguments[0])
        results = [np.empty((count, width)) for width in self._widths]
        pool, threads = _threads(os.getpid())
        parallel = min(threads, count) > 1 and count * self._work > _WORTH_THREADS
        size = min(-(-count // threads) if parallel else count, _LARGEST_CHUNK) or 1
        jobs = [
            self._job(arguments, results, start, min(start + size, count))
            for start in range(0, count, size)
        ]
        if parallel:
            list(pool.map(lambda job: job(), jobs))
        else:
            for job in jobs:
                job()
        return results

    def _job(
        self, arguments: tuple[Array, ...], results: list[Array], start: int, stop: int
    ) -> Callable[[], None]:
        size = stop - start
        if size not in self._maps:
            with construction_lock:
                self._maps[size] = self._function.map(size)
        mapped = self._maps[size]

        def run() -> None:
            buffer, trigger = mapped.buffer()
            # The buffer holds raw pointers, so the arrays must outlive the call.
            rows = [
                np.ascontiguousarray(values[start:stop], dtype=float)
                if values.ndim > 1
                else np.repeat(values[None].astype(float), size, axis=0)
                for values in arguments
            ]
            for index, values in enumerate(rows):
                if values.size:
                    buffer.set_arg(index, values.data)
            for index, values in enumerate(results):
                if values.size:
                    buffer.set_res(index, values[start:stop].data)
            trigger()
            if buffer.ret():
                raise RuntimeError(f"CasADi could not evaluate {self._function.name()}")

        return run


class Family:
    """Functions by key, compiled together once interpreting them has cost as much as that would.

    `build(key)` makes a function that is worth `calls(key)` calls of `core`. `identity` is text that
    changes whenever any of the functions does.
    """

    def __init__(
        self,
        build: Callable[[int], ca.Function],
        calls: Mapping[int, float],
        core: ca.Function,
        identity: Callable[[], str],
    ) -> None:
        self._build, self._calls, self._identity = build, calls, identity
        self._size = core.n_instructions()
        self._spent = 0.0
        self._library: Path | None = None
        self._batched: dict[int, Batched] = {}
        price = _COMPILER_START * math.sqrt(len(calls)) + _COMPILER_PER_INSTRUCTION * self._size
        # Pairs of the work after which to try, and whether to build or only look in the cache.
        self._attempts = [(_WORTH_CACHE_LOOKUP + 500 * self._size, False), (price, True)]
        if self._size > _LARGEST_COMPILED:
            self._attempts = []

    def __call__(self, key: int, *arguments: Array) -> list[Array]:
        work = self._calls[key] * self._size
        self._spent += len(arguments[0]) * work
        with construction_lock:
            while self._attempts and self._spent > self._attempts[0][0]:
                self._try_library(build=self._attempts.pop(0)[1])
            if key not in self._batched:
                compiled = self._library and load_function(self._library, f"member{key}")
                self._batched[key] = (
                    Batched(compiled, work / _COMPILED_SPEEDUP)
                    if compiled
                    else Batched(self._build(key), work)
                )
            batched = self._batched[key]
        return batched(*arguments)

    def _try_library(self, build: bool) -> None:
        def members() -> dict[str, ca.Function]:
            return {f"member{key}": self._build(key) for key in self._calls}

        self._library = find_library(self._identity, members if build else None)
        if self._library is not None:
            self._attempts, self._batched = [], {}


class Accelerated:
    """A single SX function, evaluated in batches and compiled where that pays."""

    def __init__(self, function: ca.Function) -> None:
        self.source = function
        self._family = Family(lambda _: function, {0: 1}, function, function.serialize)

    def __call__(self, *arguments: Array) -> list[Array]:
        return self._family(0, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # A library's path means nothing on another machine, so only the source travels.
        return Accelerated, (self.source,)
