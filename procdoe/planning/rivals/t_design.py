"""From the T-optimal weights to a Result: whole runs, the bound, and the runs that each rival needs."""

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
from procdoe.methods.loop.task import Basis, Iterate, Status
from procdoe.planning.designing import VERIFY_NOTE, build_evidence
from procdoe.planning.effort import count_verification_cost
from procdoe.planning.exact_design import TooFewRuns
from procdoe.planning.maxmin import WorstCase, exchange
from procdoe.planning.result import Result, RivalScore
from procdoe.planning.rivals.power import find_runs_needed
from procdoe.planning.rivals.rival_fit import CUT_SHORT, RivalFit
from procdoe.planning.rivals.rival_planner import OUT_OF_BUDGET
from procdoe.planning.rivals.t_solver import WIDE, TSolver
from procdoe.planning.scoring import describe_violations
from procdoe.solvers.search.variance import SEARCH_RESOLUTION

_MOST_PLANS = 6
_PLAN_SHARE = 0.2  # Of a budget, for whole runs.
_PLAN_TOLERANCE = 0.005  # A plan that loses less of its linearised T is not planned again.


class TDesign(TSolver):
    """Plans by the criterion T. Call `result` within a `with` block of `runner`."""

    def result(self) -> Result:
        """Find the best weights, make any whole runs of them, and describe the design."""
        share = 1 - _PLAN_SHARE if self.request.effort else 1
        with self.runner.allowance(share * self.runner.remaining):
            status = self._solve()
        finite = self._bounding or self._finite
        design = self._best
        runs = None
        evaluator = self._build_evaluator(finite.thetas[finite.active])
        if self.request.effort:
            design, status = self._find_plan(self._best, status)
            runs = np.rint(design.weights * self.request.effort / evaluator.costs(design.points))

        order = argsort_points(design.points)
        points = design.points[order]
        shares = design.weights[order] / evaluator.costs(points)
        chosen = Design(
            self.study.model.inputs, points, shares, None if runs is None else runs[order]
        )
        closest = [fit.decode(design.thetas)[0] for fit in self._fits]
        with self.runner.revisit_points():
            sample = evaluator.sample(points)
            scores = {fit.name: self._score(fit, design, runs) for fit in self._fits}
        support = Pool(points, sample.roots)
        certificate = finite.certificate
        basis: Basis | None = None
        bound = None
        self.notes += design.doubts
        if status == "stalled":
            self.notes.append(
                "The rivals kept finding new answers. Bounds on their parameters usually end that."
            )
        if self._bounding and sample.solved.all():
            # Whole runs may have met a peak that the search missed.
            met = certificate.upper_bound(certificate.variance(sample.roots).max())
            bound = efficiency_bound(design.value, max(self._upper_bound, met), _PLAN_TOLERANCE)
            bound = min(bound, 1 - SEARCH_RESOLUTION)
            basis = "search" if self._grid is None else "grid"
        else:
            cost = count_verification_cost(self._posed, evaluator, len(points))
            self.notes.append(f"{VERIFY_NOTE} up to about {2 * cost:,} more evaluations.")
        if evaluator.resources.cost:
            self.notes.append("T and the efficiency are for each unit of cost, not for each run.")
        explored = Pool(finite.pool.points, finite.pool.sensitivities[finite.active])
        iterate = Iterate(support, chosen.weights, design.value, certificate, explored)
        return self._build_result(
            chosen,
            dict(enumerate([self._get_values(0), *closest])),
            build_evidence(evaluator, iterate, support),
            evaluator.thetas,
            criterion_value=math.exp(design.value),
            efficiency_bound=bound,
            bound_basis=basis,
            status=status,
            rounding_efficiency=None
            if runs is None
            else math.exp(min(design.value - self._best.value, 0)),
            rivals=scores,
        )

    def compute_t(self, points: Array, weights: Array) -> float:
        """Return the T of any design, once there is a result. It is 0 if a rival can match it."""
        with self.runner.revisit_points():
            if failures := self.runner.run_model(0, points, self._get_values(0)).failures:
                row = min(failures)
                where = describe_point(self.study.model.inputs, points[row])
                raise ModelError(f"The plan cannot be scored at {where}: {failures[row]}")
            value = self._fit(points, weights, self._best.thetas, WIDE).value
            return math.exp(value) if value > self._compute_negligible(points) else 0.0

    def describe_violations(self, points: Array) -> list[str]:
        """Return a note if some of `points` break a constraint, a level or a limit."""
        sample = self._build_evaluator(self._best.thetas[:1]).sample(points)
        return describe_violations(self.study, sample)

    def _find_plan(self, best: WorstCase, status: Status) -> tuple[WorstCase, Status]:
        """Return the best plan of whole runs, by the exchange method on the linearised rivals."""
        self._finite = self._pose_finite(
            self._finite.thetas[self._finite.choose_distinct()], self._finite.pool.points
        )
        is_interrupted = status == "interrupted"

        def redesign(added: Array) -> Iterate:
            self._add_values(added)
            task, pool = self._linearise(
                np.arange(len(self._finite.thetas))[::-1], _PLAN_TOLERANCE**2
            )
            task.set_up_objective(pool)
            iterate = Iterate.of(pool, task.solve_weights(pool, self.tolerance, None, "newton"))
            if self._grid is not None and not self.runner.is_expensive:
                iterate = dataclasses.replace(iterate, explored=task.evaluator.pool(self._grid))
            with self.runner.allowance(self.runner.remaining / 3):
                return self._plan_runs(task, iterate, is_interrupted)[0]

        def minimise(points: Array, weights: Array) -> WorstCase:
            known = np.vstack([best.thetas, self._finite.thetas])
            return self._fit(points, weights, known, 0 if is_interrupted else WIDE)

        plans: list[WorstCase] = []
        rounds = 1 if is_interrupted else _MOST_PLANS
        try:
            for plan in exchange(redesign, minimise, best.thetas[:0], _PLAN_TOLERANCE, rounds):
                if not (plans and CUT_SHORT in plan.doubts):
                    plans.append(plan)
        except TooFewRuns:
            pass
        except BudgetSpent:
            if not plans:
                raise InputError(OUT_OF_BUDGET) from None
        except KeyboardInterrupt:
            if not plans and is_interrupted:
                raise
            status = "interrupted"
            plans = plans or [self._find_plan(best, status)[0]]
        plans = [plan for plan in plans if plan.value > self._negligible]
        if not plans:
            raise InputError(
                "No plan of so few runs was found that a rival cannot match exactly. Allow more: the best "
                f"weighted design has {len(best.points)} distinct experiments."
            )
        return max(plans, key=lambda plan: plan.value), status

    def _score(self, fit: RivalFit, design: WorstCase, runs: Array | None) -> RivalScore:
        """Return a rival's closest values, its misfit, and the runs that it takes to reject it.

        The misfit is concave in the new runs, which bounds it from below for any number of them.
        """
        row = np.flatnonzero(design.thetas[:, 0] == fit.number)[0]
        theta = design.thetas[row]
        misfit = math.exp(design.values[row])
        shares = design.weights / self._build_evaluator(theta[None]).costs(design.points)
        planned = 1 if runs is None else runs.sum()
        readings_so_far = len(fit.compute_earlier_rows(theta))
        alone = misfit  # That of the new runs without the earlier ones.
        if readings_so_far:
            alone = fit.find_minima(design.points, shares, design.thetas, 1, self._rng, False)[1][0]
            if alone <= math.exp(self._negligible):
                alone = 0
        freedom = readings_so_far + self.study.model.find_read(design.points).sum() - fit.size
        needed = find_runs_needed(
            lambda n: (misfit * min(n, planned) + alone * max(n - planned, 0)) / shares.sum(),
            max(freedom, 1),
            len(shares),
        )
        return RivalScore(self._name_values(fit.number, theta[1 : 1 + fit.size]), misfit, needed)
