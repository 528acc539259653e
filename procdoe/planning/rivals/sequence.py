"""The criterion "discriminate": one run after another, each counting before the next is chosen."""

import math
from collections.abc import Mapping

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.design import Design, argsort_points
from procdoe.core.errors import IdentifiabilityError, InputError
from procdoe.core.space import drop_repeated_rows, group_rows
from procdoe.core.variables import get_scales
from procdoe.evaluation.contrasts import BuzziFerrarisBackend
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.driver import Outcome
from procdoe.methods.loop.task import Iterate, Status, Task
from procdoe.planning.designing import build_evidence
from procdoe.planning.request import Request
from procdoe.planning.result import Result
from procdoe.planning.rivals.rival_planner import RivalPlanner
from procdoe.planning.rounding import Plan, round_settings
from procdoe.problem.cost import AFFORDABLE
from procdoe.problem.study import Study

MOST_RUNS = 100
_HINTS = 100
_PLAUSIBLE = 0.01
_VAGUE = 100  # Times its size: the deviation of a parameter that the data do not determine.
# Of a budget for the first run, and of the usual one for others.
_FIRST_SHARE = 0.7
_LATER_POINTS = 0.1
_THETAS = np.ones((1, 1))


def require_few_runs(runs: float) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"'discriminate' plans the next few runs, {MOST_RUNS} at most. Ask for fewer, or use "
            "the criterion T."
        )


class RunSequence(RivalPlanner):
    """Plans by the criterion of Buzzi-Ferraris and Forzatti (1983), one run at a time."""

    def __init__(
        self,
        study: Study,
        request: Request,
        known_root: Array,
        roots: Mapping[int, Array],
        log_probabilities: Mapping[int, float],
    ) -> None:
        """`roots` holds the information so far of each model that has been fitted."""
        super().__init__(study, request, known_root)
        self._roots = roots
        self._logs = log_probabilities

    def result(self) -> Result:
        """Choose the runs, and describe them. Call it within a `with` block of `runner`."""
        roots = {
            number: np.vstack([root, self._build_vague_prior(number)])
            for number, root in self._roots.items()
        }
        plausible = [number for number in roots if self._logs[number] >= math.log(_PLAUSIBLE)]
        first = BuzziFerrarisBackend(self.runner, roots, self._logs, self.study.limits, plausible)
        backend = BuzziFerrarisBackend(self.runner, roots, self._logs, self.study.limits, plausible)
        cost = sum(self.runner.is_paid[number] for number in backend.in_play)
        self._set_backend(backend, lambda _: cost)
        self._prepare_method(_THETAS)
        points, values, first_search, status = self._plan_sequence(backend)
        distinct, group = group_rows(np.array(points))
        order = argsort_points(distinct)
        runs = np.bincount(group)
        design = Design(self.study.model.inputs, distinct[order], runs[order], runs[order])
        self._set_backend(first, lambda _: cost)
        with self.runner.revisit_points():
            evaluator = self._build_evaluator(_THETAS)
            evidence = build_evidence(evaluator, first_search, evaluator.pool(design.points))
            predicted = [k for k in roots if k and self._is_solved(k, design.points)]
        if max(values) < 1:
            self.notes.append(
                "Each run sets the models apart by less than the noise and their own uncertainty, so "
                "expect several rounds. Wider inputs or closer readings would help."
            )
        bound = first_search.bound if first_search.basis and len(points) == 1 else None
        return self._build_result(
            design,
            {number: self._get_values(number) for number in (0, *predicted)},
            evidence,
            _THETAS,
            criterion_value=sum(values),
            efficiency_bound=bound and bound * min(float(evidence.variance[0]), 1),
            bound_basis=first_search.basis if bound else None,
            status=status,
            rounding_efficiency=None,
        )

    def _plan_sequence(
        self, backend: BuzziFerrarisBackend
    ) -> tuple[list[Array], list[float], Iterate, Status]:
        """Return the runs, their values, the search for the first, and the worst ending of a search."""
        points: list[Array] = []
        values: list[float] = []
        outcomes: list[Outcome] = []
        left = self.request.effort or 0
        while left > 0:
            task = self._build_task(_THETAS, np.zeros((1, 0, 1)))
            outcomes.append(outcome := self._search_next(task, outcomes, left))
            costs = task.evaluator.costs(outcome.iterate.explored.points)
            require_few_runs(len(points) + left // costs.max())
            if (run := self._choose_run(task, outcome.iterate, points, left)) is None:
                break
            cost = float(task.evaluator.costs(run.support.points)[0])
            points.append(run.support.points[0])
            values.append(cost * float((run.support.sensitivities**2).sum()))
            self._record_step(sum(values), None)
            left -= cost
            backend.add_run(points[-1])
            if self.runner.is_expensive:
                known = [
                    self.runner.known_points,
                    outcome.iterate.explored.points,
                    run.support.points,
                ]
                self.runner.known_points = drop_repeated_rows(np.vstack(known))
            if outcome.status == "interrupted":
                break
        if not points:
            raise InputError(
                f"The total cost of {left:g} does not pay for a single run that was found."
            )
        endings = [outcome.status for outcome in outcomes if outcome.status != "converged"]
        return points, values, outcomes[0].iterate, endings[-1] if endings else "converged"

    def _search_next(self, task: Task, earlier: list[Outcome], left: float) -> Outcome:
        """Run the method for the next run, with the effort `left` after the `earlier` ones."""
        try:
            if not earlier:
                return self._run_method(task, _FIRST_SHARE if self.request.runs != 1 else 0.95)
            # One run changes little, so the first wide search has shown where to look.
            task.is_reference = True
            task.hints = drop_repeated_rows(
                np.vstack(
                    [_list_highest_points(outcome.iterate) for outcome in (earlier[0], earlier[-1])]
                )
            )
            return self._run_method(
                task, 1 / (1 + (left if self.request.runs else 2)), _LATER_POINTS
            )
        except IdentifiabilityError:
            raise InputError(
                "The fitted models predict the same everywhere, so no run can tell them apart."
            ) from None

    def _choose_run(
        self, task: Task, iterate: Iterate, chosen: list[Array], left: float
    ) -> Plan | None:
        """Return the best evaluated run that the `chosen` ones leave room for, or None if there is none."""
        pool = iterate.support + iterate.explored
        points = np.vstack([*chosen, pool.points])
        usage = task.evaluator.resources.compute_shares(points, self.request.effort or 1)
        spent, needed = np.split(usage, [len(chosen)])
        pool = pool[(spent.sum(axis=0) + needed <= AFFORDABLE).all(axis=1)]
        if not pool:
            return None
        best = pool[[(pool.sensitivities**2).sum(axis=(0, 2, 3)).argmax()]]
        run = Plan(
            best,
            np.ones(1, dtype=int),
            task.objective.value(best.sensitivities, task.evaluator.costs(best.points) / left),
        )
        try:
            return round_settings(task, run, left) if self._rounds_settings else run
        except BudgetSpent:
            return run

    def _is_solved(self, number: int, points: Array) -> bool:
        return not self.runner.run_model(number, points, self._get_values(number)).failures

    def _build_vague_prior(self, number: int) -> Array:
        """Return the root of an information that keeps a model's covariance finite."""
        parameters = self.study.rival_models[number].model.parameters
        sizes = np.maximum(get_scales(parameters), np.abs(self._get_values(number)))
        return np.diag(1 / (_VAGUE * sizes))


def _list_highest_points(iterate: Iterate) -> Array:
    """Return the explored points with the highest criterion."""
    pool = iterate.explored
    return pool.points[
        np.argsort(-iterate.certificate.variance(pool.sensitivities), kind="stable")[:_HINTS]
    ]
