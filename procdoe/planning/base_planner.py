"""What all planners share: the choice of a method, the tasks for it, and the record of its run."""

import dataclasses
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.versions import get_versions
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.methods.loop.task import Iterate, Task
from procdoe.models.rigs.spec import list_rigs
from procdoe.planning.choice import METHODS, choose_method, choose_transform
from procdoe.planning.effort import choose_effort
from procdoe.planning.exact_design import find_exact_design
from procdoe.planning.request import Request
from procdoe.planning.result import Step
from procdoe.problem.study import Study


class BasePlanner:
    """The base of the planners, for parameter precision and for telling rivals apart.

    A subclass sets `runner`, which callers use in a `with` block. It calls `_prepare_method` before
    it searches, which sets `method_name`, `method`, the method's `settings` and the `tolerance`.
    """

    runner: Runner

    def __init__(self, study: Study, request: Request) -> None:
        self.study = study
        self.request = request
        self.history: list[Step] = []
        self.notes: list[str] = []
        # The study as the methods see it. Its space has the transform that they search in.
        self._posed = study
        self._hints = np.zeros((0, study.space.dimension))  # Points that a method should try early.

    def collect_run_fields(self) -> dict[str, Any]:
        """Return the fields of a Result that say how it was found."""
        runner = self.runner
        # Tuples become lists, as which they would come back from a saved result.
        settings = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self.settings).items()
        }
        asked = {
            name: getattr(self.request, name) for name in ("method", "budget", "runs", "total_cost")
        }
        return {
            "method": self.method_name,
            "criterion": self.study.criterion.name,
            "evaluations": runner.evaluations,
            "model_calls": runner.calls,
            "failures": runner.failures,
            "iterations": len(self.history),
            "seconds": runner.stopwatch.seconds(),
            "history": tuple(self.history),
            "name": self.study.name,
            "rigs": tuple(
                rig.name for rig in list_rigs(self.study.model) if rig.name and rig.rest is not None
            ),
            "seed": self.request.seed,
            "options": {
                **asked,
                "tolerance": self.tolerance,
                "workers": runner.worker_count,
                **settings,
            },
            "versions": get_versions(),
        }

    @property
    def _rounds_settings(self) -> bool:
        """Whether the settings of whole runs get rounded. A user's candidates or grid points stay."""
        on_grid = self.study.grid is not None and self.method_name in ("vdm", "ybt")
        return self.request.effort is not None and self.study.candidates is None and not on_grid

    @property
    def _moves_points(self) -> bool:
        """Whether whole runs may move off the points that the method evaluated.

        A grid that is the whole space has no outside, so its bound holds wherever runs move.
        """
        return self.method.moves_points or (
            self.study.is_enumerated and not self.runner.is_expensive
        )

    def _prepare_method(self, thetas: Array) -> None:
        """Resolve "auto", and set the method with its options, its tolerance and its transform."""
        evaluator = self._build_evaluator(thetas)
        self.method_name = self.request.method
        if self.method_name == "auto":
            self.method_name, reason = choose_method(self._posed, evaluator)
            self.notes.append(f"Method {self.method_name} was chosen because {reason}.")
        self.method = METHODS[self.method_name]
        self.settings = self.method.options.parse(self.request.options, self.method_name)
        self.tolerance = self.request.tolerance or self.method.tolerance(evaluator.shape[2])
        if self.method.is_expensive:
            self.runner.treat_as_expensive()
        if self.method.searches and self.study.candidates is None:
            self._posed, probed = choose_transform(self._posed, evaluator)
            if self.runner.is_expensive:  # They are paid for.
                self._hints = np.vstack([self._hints, probed])

    def _build_evaluator(self, thetas: Array) -> Evaluator:
        return Evaluator(self._posed, self.runner, thetas, per_cost=self.request.runs is None)

    def _build_task(self, thetas: Array, roots: Array, evaluator: Evaluator | None = None) -> Task:
        """Return the task for the equally probable scenarios `thetas` (scenarios, parameters).

        `roots` holds each one's R, such that RᵀR is known already for each unit of effort.
        """
        evaluator = evaluator or self._build_evaluator(thetas)
        return Task(
            self._posed,
            evaluator,
            roots,
            np.full(len(thetas), 1 / len(thetas)),
            self.request.seed,
            self.tolerance,
            choose_effort(evaluator),
            self._hints,
        )

    def _plan_runs(
        self, task: Task, iterate: Iterate, is_interrupted: bool
    ) -> tuple[Iterate, Array]:
        """Return the requested whole runs as a weighted design, and their numbers.

        After Ctrl-C the points stay where they are, and a slow model is not called again.
        """
        assert self.request.effort
        may_round = not (is_interrupted and self.runner.is_expensive)
        return find_exact_design(
            task,
            iterate,
            self.request.effort,
            self._moves_points and not is_interrupted,
            self._rounds_settings and may_round,
        )

    def _record_step(self, value: float, bound: float | None) -> None:
        """Add an iteration with this criterion value and this bound to the history, and report it."""
        self.history.append(Step(len(self.history) + 1, self.runner.evaluations, value, bound))
        self._report_progress()

    def _report_progress(self) -> None:
        """Call the user's callback with the latest step and the present count of evaluations."""
        if self.request.progress is not None:
            last = self.history[-1] if self.history else Step(0, 0, None, None)
            self.request.progress(dataclasses.replace(last, evaluations=self.runner.evaluations))
