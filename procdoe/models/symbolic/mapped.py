"""Calling a CasADi function on many rows at once, in its interpreter and without copies."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from procdoe.core.checks import Array
from procdoe.models.symbolic.silence import silenced
from procdoe.models.symbolic.threads import construction_lock, run_jobs, thread_count

_LARGEST_CHUNK = 1024
_WORTH_THREADS = 100_000  # Interpreted instructions, of a few nanoseconds each.
_LARGEST_KEPT = 2000  # Numbers in a buffer. A small one takes longer to make than to use.


class Mapped:
    """Evaluates `function` row by row. A one-dimensional argument is shared by all rows.

    Matrices are flattened by columns, as CasADi stores them. `work` is the instructions for a row.
    A `solver` is slow and may fail, which gives NaN in that row.
    """

    def __init__(self, function: ca.Function, work: float, *, solver: bool = False) -> None:
        self._function, self._work, self._solver = function, work, solver
        self._widths = [function.nnz_out(index) for index in range(function.n_out())]
        self._maps: dict[int, ca.Function] = {1: function}
        self._keeps_buffers = not solver and function.sz_w() <= _LARGEST_KEPT
        # By rows. A buffer is taken out while in use, so that no two threads share it.
        self._idle: dict[int, tuple[Any, Callable[[], None]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": {}}

    def __call__(self, *arguments: Array) -> list[Array]:
        count = len(arguments[0])
        results = [np.empty((count, width)) for width in self._widths]
        parallel = self._solver or count * self._work > _WORTH_THREADS
        if not parallel and 0 < count <= _LARGEST_CHUNK:
            self._run(self._map(count), arguments, results, slice(0, count))
            return results
        share = -(-count // thread_count()) if parallel else count
        size = 1 if self._solver else min(share, _LARGEST_CHUNK) or 1
        parts = [slice(start, min(start + size, count)) for start in range(0, count, size)]
        jobs = [
            functools.partial(
                self._run, self._map(rows.stop - rows.start), arguments, results, rows
            )
            for rows in parts
        ]
        with silenced() if self._solver else contextlib.nullcontext():
            run_jobs(jobs, parallel=parallel, solver=self._solver)
        return results

    def _map(self, size: int) -> ca.Function:
        if size not in self._maps:
            with construction_lock:
                self._maps[size] = self._function.map(size)
        return self._maps[size]

    def _run(
        self, mapped: ca.Function, arguments: tuple[Array, ...], results: list[Array], rows: slice
    ) -> None:
        count = rows.stop - rows.start
        buffer, trigger = self._idle.pop(count, None) or mapped.buffer()
        # The buffer holds raw pointers, so the arrays must outlive the call.
        given = [
            np.ascontiguousarray(values[rows], dtype=float)
            if values.ndim > 1
            else np.repeat(values[None].astype(float), count, axis=0)
            for values in arguments
        ]
        for index, values in enumerate(given):
            if values.size:
                buffer.set_arg(index, values.data)
        for index, values in enumerate(results):
            if values.size:
                buffer.set_res(index, values[rows].data)
        try:
            trigger()
            if buffer.ret():
                raise RuntimeError(f"CasADi could not evaluate {self._function.name()}")
        except RuntimeError:
            if not self._solver:
                raise
            for values in results:
                values[rows] = np.nan
        if self._keeps_buffers:
            self._idle[count] = buffer, trigger
