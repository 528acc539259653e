"""From a problem to optimal weights: choosing the method, and setting up priors and scenarios."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.methods.loop.driver import Outcome, drive
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.choice import METHODS, SCENARIO_ROUNDS, choose_method, usual_budget
from procdoe.planning.request import Request
from procdoe.planning.result import Step
from procdoe.problem.scenarios import scenario_table
from procdoe.problem.study import Study

# For parameter values θ, R such that RᵀR is the information of the earlier data, unscaled.
EarlierData = Callable[[Array], Array]
_LEAST_SCENARIO_BUDGET = 2  # With one point there is nothing to choose.


class Planner:
    """Owns one run's evaluations and history. Use its `runner` in a `with` block."""

    def __init__(
        self,
        study: Study,
        request: Request,
        effort: float | None,
        earlier: EarlierData | None = None,
        hints: Array | None = None,
    ) -> None:
        """What is known already is spread over `effort`, the runs or the money to be spent."""
        self._effort, self._hints = effort or 1, hints
        self.study, self.request = study, request
        self.history: list[Step] = []
        self.notes: list[str] = []
        self.runner = Runner(
            study.model,
            request.workers,
            request.journal,
            self._report_progress,
            request.budget or math.inf,
        )
        thetas = scenario_table(study.scenarios, study.model.parameters)
        self.evaluator = Evaluator(study, self.runner, thetas, per_cost=request.runs is None)
        stated = study.prior_root
        roots = [stated if earlier is None else np.vstack([stated, earlier(t)]) for t in thetas]
        self.known_roots = np.array(roots) * self.evaluator.scales
        self.optima: Array | None = None

    def solve(self) -> Outcome:
        scenarios = self.study.scenarios
        if scenarios is None and self.study.robust is not None:
            raise InputError(
                "A robust design needs scenarios. Give them (Problem(scenarios=...), --spread or "
                "--scenarios), or give earlier data that determine the parameters."
            )
        self._choose_method()
        if scenarios is not None:
            self.optima = self._scenario_optima()
        probabilities = np.array([1.0] if scenarios is None else scenarios.probabilities)
        self.task = self._task(self.evaluator, self.known_roots, probabilities)
        self.task.notes = self.notes
        if self.study.robust == "worst-case":
            self.task.optima = self.optima
        return drive(self.task, self.method.run(self.task, self.settings), self._record)

    def reported(self, value: float) -> float:
        """A design's log information as the figure that users know."""
        if self.task.optima is not None:
            return math.exp(value)
        return self.study.criterion.reported(value, self.task.objective.targets.shape[2])

    def _choose_method(self) -> None:
        self.method_name = self.request.method
        if self.method_name == "auto":
            self.method_name, reason = choose_method(self.study, self.evaluator)
            self.notes.append(f"Method {self.method_name} was chosen because {reason}.")
        self.method = METHODS[self.method_name]
        self.settings = self.method.options.parse(self.request.options, self.method_name)
        self.tolerance = self.request.tolerance or self.method.tolerance(self.evaluator.shape[2])
        if self.method_name == "surrogate" and self.request.budget is None:
            rounds = (
                1 if self.study.scenarios is None else SCENARIO_ROUNDS * len(self.evaluator.thetas)
            )
            self.runner.economise(rounds * usual_budget(self.evaluator))
        elif self.method.frugal:
            self.runner.economise()

    def _task(self, evaluator: Evaluator, roots: Array, probabilities: Array) -> Task:
        per_effort = roots / math.sqrt(self._effort)
        return Task(
            self.study,
            evaluator,
            per_effort,
            probabilities,
            self.request.seed,
            self.tolerance,
            hints=self._hints,
        )

    def _scenario_optima(self) -> Array:
        """The best value of each scenario alone. These runs share half of the budget."""
        method, settings = self.method, self.settings
        if self.method_name == "vdm":  # The same optimum, much sooner.
            method = METHODS["ybt"]
            settings = method.options()
        runner, thetas = self.runner, self.evaluator.thetas
        optima, statuses = [], set()
        share = runner.remaining / (SCENARIO_ROUNDS * len(thetas))
        if share < _LEAST_SCENARIO_BUDGET:
            raise InputError(
                f"Each point costs an evaluation in each of the {len(thetas)} scenarios, and each "
                "scenario needs its own optimum too. Raise the budget, or use fewer scenarios."
            )
        for index in range(len(thetas)):
            alone = Evaluator(self.study, runner, thetas[[index]], self.evaluator.cost is not None)
            task = self._task(alone, self.known_roots[[index]], np.ones(1))
            with runner.allowance(share):
                outcome = drive(task, method.run(task, settings), lambda _: None)
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            optima.append(outcome.iterate.value)
            statuses.add(outcome.status)
        if statuses != {"converged"}:
            self.notes.append(
                "Some scenarios' own optima have no tight bound, so the efficiencies in them may be "
                "lower than stated."
            )
        return np.array(optima)

    def _record(self, iterate: Iterate) -> None:
        value = self.reported(iterate.value)
        self.history.append(
            Step(len(self.history) + 1, self.runner.evaluations, value, iterate.bound)
        )
        self._report_progress()

    def _report_progress(self) -> None:
        if self.request.progress is not None:
            last = self.history[-1] if self.history else Step(0, 0, None, None)
            self.request.progress(dataclasses.replace(last, evaluations=self.runner.evaluations))
