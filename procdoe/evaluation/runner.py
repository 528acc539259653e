"""Getting Jacobians from a model: counted, remembered, journalled and spread over workers.

An *evaluation* is the model's response, with its Jacobian, at one point for one set of parameter
values. The budget counts evaluations. A black box may need many *calls* for each.
"""

import contextlib
import itertools
import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.core.blas import restore_user_threads
from procdoe.core.errors import ModelError
from procdoe.core.stopwatch import Stopwatch
from procdoe.core.variables import describe_point
from procdoe.evaluation.archive import Archive
from procdoe.evaluation.journal import Entries, make_job
from procdoe.evaluation.workers.dispatcher import Dispatcher
from procdoe.evaluation.workers.jobs import Job, Method
from procdoe.models.backend import Response
from procdoe.models.differences import warn_of_errors
from procdoe.models.spec import ModelSpec

_FAILURES_TO_GIVE_UP = 16  # An expensive study ends if so many points fail before one succeeds.
_SMALLEST_REMOTE_BATCH = 128  # A smaller batch of cheap points is not worth sending to workers.


class BudgetSpent(Exception):
    """The next evaluations would pass the budget. The shared loop ends the method."""


class Runner:
    """Evaluates one model for one study, and owns the budget. Use it in a `with` block.

    While `is_expensive`, as black boxes always are, each point is a job of its own. It is computed
    only once, and written to the journal. Otherwise points are cheap: they are computed in batches
    and then forgotten.

    `workers` and `journal` are the public arguments of those names. `on_progress` is called after
    each count. `study` returns the study's signature for a number of workers, by which a journal
    tells it from other studies. A `payer` counts these evaluations as its own too.

    Attributes
    ----------
    evaluations, calls, failures : int
        The counts so far, with those that came from the journal.
    is_exploring : bool
        Set it if the study only explores a continuous space. See `confirm_journal`.
    stopwatch : Stopwatch
        Where the study's time went.
    """

    def __init__(
        self,
        model: ModelSpec,
        workers: Workers | None = None,
        journal: FilePath | None = None,
        on_progress: Callable[[], None] = lambda: None,
        budget: float = math.inf,
        study: Callable[[int], str] = lambda _: "",
        payer: "Runner | None" = None,
    ) -> None:
        self._payer = payer
        self.stopwatch = Stopwatch()
        self._is_expensive = model.backend.is_black_box
        self._budget = budget
        self.evaluations = 0
        self.calls = 0
        self.failures = 0
        self.is_exploring = False
        self._model = model
        self._backend = model.backend
        self._on_progress = on_progress
        self._workers = None
        if workers is not None and not (type(workers) is int and workers == 1):
            self._workers = Dispatcher(workers, model)
        self._archive = None
        # The fingerprint is taken before any call, since a call may change the model's files.
        if journal is not None:
            self._archive = Archive(journal, model, study(self.worker_count), self._compute_jobs)
        self._known: Entries = {}
        self._simulated: Entries = {}
        self._first_failure = ""
        self._has_answered = False  # Whether any output so far has been a number.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._workers:
            self._workers.pool.close()
        if self._archive:
            self._archive.close()
        self._backend.release()

    @property
    def worker_count(self) -> int:
        return self._workers.pool.count if self._workers else 1

    @property
    def is_expensive(self) -> bool:
        return self._is_expensive or (self._payer is not None and self._payer.is_expensive)

    @property
    def remaining(self) -> float:
        """How many more evaluations the budget allows."""
        return max(self._budget - self.evaluations, 0)

    def affordable(self, scenarios: int) -> float:
        """Return how many more points the budget allows, if each is run in so many scenarios."""
        return self.remaining if math.isinf(self.remaining) else self.remaining // scenarios

    def require(self, count: int) -> None:
        """Raise BudgetSpent unless this budget and the payer's allow `count` more evaluations."""
        if count > self.remaining:
            raise BudgetSpent
        if self._payer:
            self._payer.require(count)

    def charge(self, evaluations: int, calls: int) -> None:
        """Count evaluations and calls, for the payer too, and report the progress."""
        self.evaluations += evaluations
        self.calls += calls
        if self._payer:
            self._payer.charge(evaluations, calls)
        self._on_progress()

    def treat_as_expensive(self, most: float = math.inf) -> None:
        """Treat the model as expensive from now on, and allow at `most` so many more evaluations."""
        self._is_expensive = True
        self._budget = min(self._budget, self.evaluations + most)

    @contextlib.contextmanager
    def allowance(self, most: float) -> Iterator[None]:
        """Within the block, at `most` so many evaluations of the budget may be spent."""
        budget = self._budget
        self._budget = min(budget, self.evaluations + most)
        try:
            yield
        finally:
            self._budget = budget

    @contextlib.contextmanager
    def off_budget(self) -> Iterator[None]:
        """Evaluations within the block are counted, but leave the budget as it is."""
        remaining = self.remaining
        self._budget = math.inf
        try:
            yield
        finally:
            self._budget = self.evaluations + remaining

    def run(self, points: Array, thetas: Array, warm_start: Array | None = None) -> Response:
        """Return the response at `points` (n, inputs), each with its row of `thetas`.

        `warm_start` is the solver state at points close by, which only cheap batches use. Raises
        BudgetSpent, before any point is computed, if the budget does not allow them all.
        """
        with self.stopwatch.section("jacobians"):
            if self.is_expensive:
                return self._run_point_by_point(points, thetas)
            self.require(len(points))
            response = self._run_batch(points, thetas, warm_start)
            self._count_response(points, response)
            return response

    def simulate(self, points: Array, thetas: Array) -> Response:
        """Return the outputs alone, each point with its row of `thetas`.

        That is no evaluation, so it is neither budgeted nor journalled. A black box's calls are counted,
        and it is asked only for what it has not answered yet.
        """
        backend = self._model.backend
        with self.stopwatch.section("jacobians"):
            if not backend.is_black_box:
                return backend.simulate(points, thetas)
            places = list(
                zip(map(tuple, points.tolist()), map(tuple, thetas.tolist()), strict=True)
            )
            known = ChainMap(self._simulated, self._known)
            missing = [place for place in dict.fromkeys(places) if place not in known]
            for index, response in self._compute_jobs(
                backend.simulate, list(map(make_job, missing))
            ):
                known[missing[index]] = response
                self.charge(0, response.calls)
            return Response.concatenate([known[place] for place in places])

    def list_finished_points(self, thetas: Array) -> Array:
        """Return the remembered points (n, inputs) that are evaluated for all of `thetas`."""
        return self._list_complete_points(self._known, thetas)

    def list_stored_points(self, thetas: Array) -> Array:
        """Return the finished points (n, inputs), and those that `inherit` could take over."""
        inherited = self._archive.read_inherited() if self._archive and self.is_expensive else {}
        return self._list_complete_points(self._known | inherited, thetas)

    def inherit(self, thetas: Array, wanted: Callable[[Array], Array]) -> Array:
        """Take over the points that other studies have left in the journal, and return them.

        `wanted` returns a mask of the points to take. They count towards the budget, and raise it
        if they are more.
        """
        inherited = self._archive.read_inherited() if self._archive else {}
        points = self._list_complete_points(inherited, thetas)
        points = points[wanted(points)] if len(points) else points
        if len(points):
            places = itertools.product(map(tuple, points), map(tuple, thetas))
            uncounted = sum(place not in self._known for place in places)
            self._budget = max(self._budget, self.evaluations + uncounted)
            self.run(np.tile(points, (len(thetas), 1)), np.repeat(thetas, len(points), axis=0))
        return points

    def confirm_journal(self, points: Array) -> None:
        """Check by fresh calls the journal's entries behind a result, or raise StaleJournal.

        Any stored point might now beat the result's `points`, so all that were used are checked.
        Only a study that `is_exploring`, and so claims nothing about other points, checks just those.
        """
        if self._archive:
            self._archive.confirm(list(map(tuple, points)) if self.is_exploring else None)

    def count_failures(self, points: Array, causes: Mapping[Any, str]) -> None:
        """Count the failures whose `causes` go by rows of `points`, and remember the first."""
        self.failures += len(causes)
        if causes and not self._first_failure:
            row, cause = next(iter(causes.items()))
            self._first_failure = f"{describe_point(self._model.inputs, points[row])}: {cause}"

    def forget_failures(self) -> None:
        """Remove the model's failures from the journal, before they end a study.

        Their cause may lie outside the model, like a missing licence, and be mended by the next run.
        """
        if self._archive and self.is_expensive:
            self._archive.forget_failures()

    def give_up(self) -> NoReturn:
        """End the study with a ModelError that shows the first failure."""
        self.forget_failures()
        raise ModelError(
            f"The model failed at {self.failures:,} of the {self.evaluations:,} points tried, "
            f"which leaves none to use. The first failure was at {self._first_failure}"
        )

    def cautions(self) -> list[str]:
        """Return a note if the differences at the remembered points are unreliable."""
        return warn_of_errors(self._known.values(), self._model.parameters, self._model.outputs)

    def notes(self) -> list[str]:
        """Return the notes for a result: on failures, doubtful points and the journal."""
        notes = []
        if self.failures:
            notes.append(
                f"The model failed at {self.failures:,} of {self.evaluations:,} points, which were "
                f"left out. The first was at {self._first_failure}"
            )
        return notes + self.cautions() + self.journal_notes()

    def journal_notes(self) -> list[str]:
        """Return the notes on what the journal has given, or on why it has given nothing."""
        if not self._archive:
            return []
        note = f"{self._archive.reused:,} evaluations came from the journal."
        return ([note] if self._archive.reused else []) + self._archive.notes

    def _list_complete_points(self, entries: Entries, thetas: Array) -> Array:
        """Return the points (n, inputs) that have an entry for each row of `thetas`."""
        points = [
            point
            for point in dict.fromkeys(point for point, _ in entries)
            if all((point, tuple(theta)) in entries for theta in thetas)
        ]
        return np.reshape(points, (len(points), len(self._model.inputs)))

    def _run_batch(self, points: Array, thetas: Array, warm_start: Array | None) -> Response:
        """Compute cheap points here, or a large batch on the workers, in two parts for each."""
        if not self._workers or len(points) < _SMALLEST_REMOTE_BATCH:
            return self._backend.compute_response(points, thetas, warm_start)
        parts = np.array_split(np.arange(len(points)), min(2 * self.worker_count, len(points)))
        jobs = [(points[rows], thetas[rows]) for rows in parts]
        finished = dict(self._compute_jobs(self._backend.compute_response, jobs))
        return Response.concatenate([finished[index] for index in range(len(parts))])

    def _run_point_by_point(self, points: Array, thetas: Array) -> Response:
        """Take each point from memory or from the journal, or else compute and store it."""
        places = list(zip(map(tuple, points.tolist()), map(tuple, thetas.tolist()), strict=True))
        # A grid's first points are all alike. Shuffled, early failures speak for the whole space.
        order = np.random.default_rng(0).permutation(len(points))
        new = dict.fromkeys(places[row] for row in order if places[row] not in self._known)
        self.require(len(new))
        for place in new:
            if stored := self._archive and self._archive.read(place):
                self._known[place] = stored
                self._count_response(np.array(place[:1]), stored)
        missing = [place for place in new if place not in self._known]
        jobs = list(map(make_job, missing))
        for index, response in self._compute_jobs(self._backend.compute_response, jobs):
            if self._archive:
                self._archive.write({missing[index]: response})
            self._known[missing[index]] = response
            self._count_response(jobs[index][0], response)
            if not self._has_answered and self.failures == self.evaluations >= _FAILURES_TO_GIVE_UP:
                self.give_up()
        return Response.concatenate([self._known[place] for place in places])

    def _compute_jobs(self, method: Method, jobs: Sequence[Job]) -> Iterator[tuple[int, Response]]:
        """Yield each job's index and response as it finishes, without counting it."""
        if self._workers:
            yield from self._workers.run(method, jobs)
            return
        for index, job in enumerate(jobs):
            with restore_user_threads():
                response = method(*job)
            yield index, response

    def _count_response(self, points: Array, response: Response) -> None:
        self.count_failures(points, response.failures)
        self._has_answered = self._has_answered or not np.isnan(response.outputs).all()
        self.charge(len(points), response.calls)
