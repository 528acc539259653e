"""Evaluating a model in other processes or on other machines, through the Executor interface."""

import contextlib
import functools
import os
import pickle
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import DaskClient, Workers
from procdoe.core.checks import Array
from procdoe.core.errors import InputError, ModelError
from procdoe.models.blackbox.fingerprint import is_users_own
from procdoe.models.kernel import Kernel, Response
from procdoe.models.spec import ModelSpec

Job = tuple[Array, Array]  # Points and parameter values.


class Dispatcher:
    """Sends jobs to the workers of the user's `choice`."""

    def __init__(self, choice: Workers, model: ModelSpec) -> None:
        self._model = model
        self._owned = contextlib.ExitStack()
        self._executor: Executor | None = None
        self._local = False
        if isinstance(choice, str):
            choice = self._owned.enter_context(_connect(choice))
        if isinstance(choice, DaskClient):
            self.count = max(sum(choice.nthreads().values()), 1)
            self._executor = choice.get_executor(pure=False)
        elif isinstance(choice, Executor):
            self.count = getattr(choice, "_max_workers", 1)
            self._executor = choice
        else:
            self.count = checks.whole(choice, "The number of workers", most=1024)
            self._local = True

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Response]]:
        """Each job's index and response, as it finishes."""
        unfinished = yield from self._attempt(dict(enumerate(jobs)))
        # A crash takes down a whole local pool. Alone, each job shows whether it was the cause.
        for index, job in unfinished.items():
            if (yield from self._attempt({index: job})):
                yield index, self._crashed(job)

    def close(self) -> None:
        if self._local and self._executor is not None:
            self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
            self._executor = None
        self._owned.close()

    def _attempt(self, jobs: dict[int, Job]) -> Any:
        """Yields what finishes, and returns the jobs that a broken local pool left."""
        futures: dict[Future[Response], int] = {}
        try:
            for index, job in jobs.items():
                futures[self._pool().submit(_respond, self._payload, *job)] = index
            for future in as_completed(futures):
                error, index = future.exception(), futures[future]
                if error is None:
                    yield index, future.result()
                elif type(error).__name__ == "KilledWorker":  # Dask has tried several workers.
                    yield index, self._crashed(jobs[index])
                elif isinstance(error, BrokenExecutor) and self._local:
                    continue
                else:
                    raise ModelError(
                        f"A worker failed with {type(error).__name__}: {error}. Each worker needs "
                        "the same Python, procdoe and other packages as this process."
                    ) from error
                del jobs[index]
        except BrokenExecutor as error:
            if not self._local:
                raise ModelError(f"The executor has broken down: {error}") from error
        finally:
            for future in futures:
                future.cancel()
        if jobs:
            self.close()
        return jobs

    def _pool(self) -> Executor:
        if self._executor is None:
            from loky import ProcessPoolExecutor

            # The workers share the cores, so each gets its part of the threads.
            threads = str(max((os.cpu_count() or 1) // self.count, 1))
            limits = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
            self._executor = ProcessPoolExecutor(
                self.count,
                initializer=_follow_parent,
                initargs=(os.getpid(),),
                env={name: os.environ.get(name, threads) for name in limits},
            )
        return self._executor

    @functools.cached_property
    def _payload(self) -> bytes:
        """The kernel, with the user's own modules inside, since a worker may not have them."""
        import cloudpickle

        registered = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if getattr(module, "__name__", None) == name and name not in registered
            if name != "__main__" and is_users_own(name) and str(module.__file__).endswith(".py")
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(self._model.kernel)
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to workers: {error}. Open files, connections and the "
                "like inside the model's function, or run without workers."
            ) from error
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)

    def _crashed(self, job: Job) -> Response:
        shape = (len(job[0]), len(self._model.outputs))
        response = Response.of(np.zeros(shape), np.zeros((*shape, job[1].shape[-1])))
        response.fail(np.ones(len(job[0]), dtype=bool), "the model crashed its worker process")
        return response


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A cluster needs the `cluster` extra. In procdoe's folder, run: pip install '.[cluster]'"
        ) from error
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from error


def _respond(payload: bytes, points: Array, theta: Array) -> Response:
    return _unpacked(payload, threading.get_ident()).respond(points, theta)


@functools.lru_cache(maxsize=64)
def _unpacked(payload: bytes, thread: int) -> Kernel:
    """Each thread of a worker keeps a kernel of its own."""
    return pickle.loads(payload)


def _follow_parent(parent: int) -> None:
    """End this worker and its programs if the study is killed, instead of lingering."""
    import psutil

    study = psutil.Process(parent)

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            while study.is_running() and study.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
