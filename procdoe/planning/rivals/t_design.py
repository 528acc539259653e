"""From the contest's best weights to whole runs, the bound and the runs needed."""

import contextlib
import dataclasses
import math

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.design import Design, argsort_points
from procdoe.core.errors import InputError, ModelError
from procdoe.core.variables import describe_point
from procdoe.criteria.certificate import efficiency_bound
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.task import Basis, Iterate, Status, Task
from procdoe.planning.designing import VERIFY_NOTE, build_evidence
from procdoe.planning.effort import count_verification_cost
from procdoe.planning.result import Result, RivalScore
from procdoe.planning.rivals.arena import out_of_budget
from procdoe.planning.rivals.closest import Judged, Minima
from procdoe.planning.rivals.contest import LAST_BREADTH, Contest
from procdoe.planning.rivals.power import find_runs_needed
from procdoe.planning.scoring import describe_violations
from procdoe.planning.whole_runs import TooFewRuns, in_whole_runs
from procdoe.solvers.search.variance import SEARCH_RESOLUTION

_PLANS = 6
_PLAN_SHARE = 1 / 5  # Of a budget.
_AS_EXPECTED = 0.995  # A plan that keeps this share of its linearised T is not planned again.


class TDesign(Contest):
    def result(self) -> Result:
        model_set = self.runner
        boxes = self._closest.boxes
        own = np.vstack([self._backend.stances(k, box.start[None]) for k, box in boxes.items()])
        self._pose(
            self._backend,
            lambda count: model_set.is_paid[0] + count * any(model_set.is_paid[1:]),
            own,
        )
        status: Status
        try:
            with model_set.allowance(
                model_set.remaining * (1 - _PLAN_SHARE * bool(self.request.effort))
            ):
                status = self._rounds(own)
        except (BudgetSpent, KeyboardInterrupt) as stop:
            if self._best is None:
                raise (out_of_budget() if isinstance(stop, BudgetSpent) else stop) from None
            status = "budget" if isinstance(stop, BudgetSpent) else "interrupted"
        assert self._best is not None
        if self.request.effort is None:
            return self._assembled(self._best, None, status)
        return self._assembled(
            *self._in_whole_runs(self._best, self.request.effort, status), status
        )

    def value_of(self, points: Array, weights: Array) -> float:
        """The T of any design, once there is a result. It is 0 if a rival can match it."""
        with self.runner.revisit_points():
            for row, cause in self.runner.run_model(
                0, points, self._own_values(0)
            ).failures.items():
                where = describe_point(self.study.model.inputs, points[row])
                raise ModelError(f"The plan cannot be scored at {where}: {cause}")
            judged = self._judged(points, weights, LAST_BREADTH)
            return 0.0 if judged.value <= self._negligible(points) else judged.value

    def describe_violations(self, points: Array) -> list[str]:
        return describe_violations(
            self.study, self._evaluator(self._mixture.stances).sample(points)
        )

    def _in_whole_runs(self, best: Judged, effort: float, status: Status) -> tuple[Judged, Array]:
        plans: list[tuple[Judged, Array]] = []
        settled = self._mixture
        is_hurried = status == "interrupted"
        with contextlib.suppress(TooFewRuns, BudgetSpent):
            for _ in range(1 if is_hurried else _PLANS):
                task, iterate = self._linearised_plan(best)
                move = self._moves_points and not is_hurried
                dial = self._rounds_settings and not is_hurried
                with self.runner.allowance(self.runner.remaining / 3):
                    whole, runs = in_whole_runs(task, iterate, effort, move, dial)
                breadth = 0 if is_hurried else 1 if self._has_dear_rival else LAST_BREADTH
                judged = self._judged(whole.support.points, whole.weights, breadth)
                plans += [(judged, runs)] * (not (plans and judged.is_cut_short))
                if judged.value >= _AS_EXPECTED * math.exp(whole.value):
                    break
                self._answer(judged, judged.points)
        if not plans and self.runner.remaining < 4 * len(best.points) * len(settled.stances):
            raise out_of_budget()
        self._mixture = settled
        plans = [plan for plan in plans if plan[0].value > self._negligible(plan[0].points)]
        if not plans:
            raise InputError(
                "No plan of so few runs was found that a rival cannot match exactly. Allow more: the best "
                f"weighted design has {len(best.points)} distinct experiments."
            )
        return max(plans, key=lambda plan: plan[0].value)

    def _linearised_plan(self, best: Judged) -> tuple[Task, Iterate]:
        task, iterate = self._defence.weighed(self._mixture, 1e-4)
        support = task.evaluator.pool(best.points)
        explored = iterate.explored
        if self._is_on_grid and not self.runner.is_expensive:
            explored = task.evaluator.pool(self._grid)
        if len(support) < len(best.points):
            return task, iterate
        return task, dataclasses.replace(
            iterate, support=support, weights=best.weights, explored=explored
        )

    def _assembled(self, judged: Judged, runs: Array | None, status: Status) -> Result:
        assert self._best is not None
        order = argsort_points(judged.points)
        mixture = self._ceiling or self._mixture
        evaluator = self._evaluator(mixture.stances)
        value = math.log(judged.value)
        shares = (judged.weights / evaluator.costs(judged.points))[order]
        design = Design(
            self.study.model.inputs,
            judged.points[order],
            shares,
            None if runs is None else runs[order],
        )
        with self.runner.revisit_points():
            support = evaluator.sample(design.points)
            scores = {
                self.study.rival_models[k].name: self._score(k, found, design, shares)
                for k, found in judged.minima.items()
            }
        basis: Basis | None = None
        certificate = mixture.certificate
        bound = None
        if self._ceiling is not None and support.solved.all():
            upper_bound = certificate.upper_bound(
                max(certificate.variance(support.sensitivities).max(), 1)
            )
            basis = "grid" if self._is_on_grid else "search"
            bound = min(efficiency_bound(value, upper_bound, 1e-3), 1 - SEARCH_RESOLUTION)
        pool = Pool(design.points, support.roots)
        self._advise(
            judged, status, basis, count_verification_cost(self.posed, evaluator, len(pool))
        )
        return self._result(
            design,
            {0: self._own_values(0)} | {k: found.thetas[0] for k, found in judged.minima.items()},
            build_evidence(
                evaluator, Iterate(pool, design.weights, value, certificate, mixture.pool), pool
            ),
            mixture.stances,
            criterion_value=judged.value,
            efficiency_bound=bound,
            bound_basis=basis,
            status=status,
            rounding_efficiency=None if runs is None else min(judged.value / self._best.value, 1),
            rivals=scores,
        )

    def _score(self, rival: int, found: Minima, design: Design, shares: Array) -> RivalScore:
        """The misfit is concave in the new runs, which bounds it from below for any number of them."""
        planned = 1.0 if design.runs is None else float(design.runs.sum())
        so_far = self._closest.earlier_rows(self._backend.stances(rival, found.thetas[:1])).shape[1]
        total, each = (planned * found.squares[0] / shares.sum(),) * 2
        if so_far:
            alone = self._closest.minima(
                rival, design.points, shares, found.thetas, 1, alone=True
            ).squares[0]
            each = planned * alone / shares.sum() * (alone > self._negligible(design.points))
        freedom = max(
            so_far + len(design.points) * len(self.study.model.outputs) - found.thetas.shape[1], 1
        )
        needed = find_runs_needed(
            lambda n: total * min(n / planned, 1) + each * max(n / planned - 1, 0),
            freedom,
            len(design.points),
        )
        return RivalScore(self._values(rival, found.thetas[0]), float(found.squares[0]), needed)

    def _advise(self, judged: Judged, status: Status, basis: Basis | None, cost: int) -> None:
        for rival, found in judged.minima.items():
            name = self.study.rival_models[rival].name
            if self._closest.is_frugal(rival) and found.thetas.size:
                self.notes.append(
                    f"To save evaluations, {name!r} was fitted from few starts. A minimum that "
                    "they missed would lower T."
                )
            if found.is_cut_short:
                self.notes.append(
                    f"The budget ran out while {name!r} was fitted, so T may be lower."
                )
            elif not found.is_settled:
                self.notes.append(
                    f"The fit of {name!r} was still improving, so T may be lower. Bound its parameters."
                )
        if status == "stalled":
            self.notes.append(
                "The rivals kept finding new answers. Bounds on their parameters usually end that."
            )
        if basis is None:
            self.notes.append(f"{VERIFY_NOTE} up to about {2 * cost:,} more evaluations.")
        if self.study.cost is not None and self.request.runs is None:
            self.notes.append("T and the efficiency are for each unit of cost, not for each run.")
