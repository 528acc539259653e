"""The workers of a Dask cluster.

Dask sends a job that has killed its worker to the next workers, and their other jobs die with
them. So each job notes its start in an event on the scheduler, and from its second start on it runs
in a child process, where a crash does no harm.
"""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any

from procdoe.core.errors import InputError, ModelError, require_extra
from procdoe.evaluation.workers.jobs import Finished, Job, WorkerPool, make_worker_error, run_job
from procdoe.models.backend import Response
from procdoe.models.blackbox.child_executor import ChildExecutor

_POLL_SECONDS = 1  # Between looks at the cluster, while no job finishes.
_FETCH_SECONDS = 5  # For a finished result to arrive.
_WARNING_SECONDS = 5  # Without any worker, until the study says so.
_REFUSAL_SECONDS = 20  # Without any worker, until the study ends if the cluster expects none.
_MOST_SUBMISSIONS = 3  # Of a job that Dask gives up, since too many of its workers have died.


class ClusterWorkers(WorkerPool):
    """Submits all jobs at once to `client`, which is a Dask client or a scheduler's address."""

    def __init__(self, client: Any) -> None:
        self._owns_client = isinstance(client, str)
        self._client = _connect(client) if self._owns_client else client
        self.count = max(sum(self._client.nthreads().values()), 1)
        self._has_warned = False

    def run(self, payload: bytes, jobs: Mapping[int, Job]) -> Iterator[Finished]:
        from distributed import Event, KilledWorker

        events = {index: f"procdoe-{uuid.uuid4().hex}" for index in jobs}
        running = {}  # By future: the job's index, and how often it has been submitted.
        any_done = threading.Event()

        def submit(index: int, attempt: int) -> None:
            future = self._client.submit(
                _run_job_on_cluster, events[index], payload, jobs[index], pure=False
            )
            running[future] = index, attempt
            future.add_done_callback(lambda _: any_done.set())

        try:
            self._worker_seen_at = time.monotonic()
            for index in jobs:
                submit(index, 1)
            while running:
                any_done.wait(_POLL_SECONDS)
                any_done.clear()
                done = [future for future in running if future.done()]
                if not done:
                    self._replace_lost_workers()
                    self._require_workers()
                for future in done:
                    index, attempt = running[future]
                    try:
                        response = future.result(_FETCH_SECONDS)
                    except TimeoutError:  # Its worker has just died with it, so it runs again.
                        continue
                    except KilledWorker:
                        response = None
                        if attempt < _MOST_SUBMISSIONS:
                            del running[future]
                            submit(index, attempt + 1)
                            continue
                    except Exception as error:
                        raise make_worker_error(error) from error
                    # After a crash, Dask computes again all results that are still held.
                    del running[future]
                    future.release()
                    yield index, response
                    Event(events[index], self._client).clear()
        finally:
            with contextlib.suppress(Exception):  # The connection may be what has failed.
                self._client.cancel(list(running))

    def close(self) -> None:
        if self._owns_client:
            self._client.close()

    def _replace_lost_workers(self) -> None:
        """Bring a LocalCluster back to its size.

        Dask looks for a worker 15 s after its crash, and gives it up if it is down again then.
        """
        from distributed import LocalCluster

        cluster = self._client.cluster
        if isinstance(cluster, LocalCluster) and len(cluster.workers) < len(cluster.worker_spec):
            cluster.scale(len(cluster.worker_spec))

    def _require_workers(self) -> None:
        """Warn once if the cluster has no workers, and raise ModelError if it expects none."""
        if self._client.nthreads():
            self._worker_seen_at = time.monotonic()
            self._has_warned = False
            return
        waited = time.monotonic() - self._worker_seen_at
        cluster = self._client.cluster
        # Behind an address or a job queue, workers may be hours away. Dask has no public way to
        # tell whether a cluster scales by itself.
        is_adaptive = getattr(cluster, "_adaptive", None)
        expects_none = getattr(cluster, "worker_spec", None) == {} and not is_adaptive
        if expects_none and waited > _REFUSAL_SECONDS:
            raise ModelError(
                "The cluster has no workers, and expects none. Start some with cluster.scale()."
            )
        if waited > _WARNING_SECONDS and not self._has_warned:
            logging.getLogger("procdoe").warning(
                "The cluster has no workers. Waiting for one; start some, or stop with Ctrl-C."
            )
            self._has_warned = True


def _run_job_on_cluster(event: str, payload: bytes, job: Job) -> Response | None:
    """Run the job, in a child process if it has started before. Return None if that crashes."""
    from distributed import Event, get_client

    started = Event(event, get_client())
    if not started.is_set():
        started.set()
        return run_job(payload, job)
    with contextlib.suppress(BrokenExecutor), ChildExecutor() as child:
        return child.submit(run_job, payload, job).result()
    return None


def _connect(address: str) -> Any:
    distributed = require_extra("distributed", "cluster", "A cluster")
    try:
        return distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from error
