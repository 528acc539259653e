"""From a problem to the optimal weights, with earlier knowledge and uncertain parameters.

The planner poses the task of maximising a criterion of M(ξ, θ) + RᵀR / effort over the designs ξ, and
runs a method on it. M is the Fisher information for one unit of effort (a run, or a unit of cost),
and RᵀR is the information of the prior and of earlier data.

Without scenarios, the design is locally optimal for the model's own θ. With scenarios, it maximises
either the mean log information (a pseudo-Bayesian design) or the lowest efficiency (a standardised
maximin design). An efficiency is against the scenario's own optimum. A worst case rests on those
optima, so they come first. An average only reports its efficiencies. So where evaluations are precious,
they come last, and start from the points that the design has paid for. For the worst case over ranges
of θ, the exchange method of `maxmin` adds the least efficient values as scenarios.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax, stdtridf, stdtrit

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, ProcdoeError
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.evaluation.runner_set import open_runner
from procdoe.methods.loop.driver import Outcome, run_method, salvage_design
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.allocation import Allocator, select_points
from procdoe.planning.base_planner import BasePlanner
from procdoe.planning.choice import METHODS, SCENARIO_ROUNDS, compute_default_budget
from procdoe.planning.exact_design import describe_plan, find_exact_design
from procdoe.planning.local_optima import LocalOptima, estimate_design
from procdoe.planning.maxmin import WorstCase, exchange
from procdoe.planning.plant.criteria import CRITICAL_VALUE, LossCriterion, pose_goal
from procdoe.planning.request import Request
from procdoe.planning.rounding import Plan
from procdoe.planning.signature import compute_signature
from procdoe.planning.worst_case import BROKEN, TOLERANCE, RangeSearch
from procdoe.problem.caution import Caution
from procdoe.problem.scenarios import tabulate_scenarios
from procdoe.problem.study import Study
from procdoe.solvers.search.proposals import draw_points
from procdoe.solvers.weights.caps import PRECISION

# For parameter values θ, R such that RᵀR is the information of the earlier data, unscaled.
EarlierData = Callable[[Array], Array]
_MOST_ROUNDS = 12  # Of the exchange method.
_LANDMARKS = 16  # Points of each of two kinds, in the design that the ranges are compared by.
_MOST_HINTS = 200  # Points of the scenarios' own optima that a method tries first.
# The tolerance of an optimum that is only reported. Its value errs by far less than its bound's gap.
_REFERENCE_TOLERANCE = 5e-3
_REFERENCE_SPARE = 2000  # The spare points of its search.
_REGULARITY = 1e-6  # The weight of every parameter of the targets, in a protected plan.
_DRAW_SPARE = 4096  # For the region of the I criterion, if the model is fast.
_THINNING = 3  # One of so many explored points takes part in a protected plan.
_ROUNDING_SHARE = 1 / 5  # The most of a budget that is kept for the rounded settings.
_ONLY_LISTED = "the ranges were not searched: the worst case is for the listed scenarios."
_LOOSE_OPTIMA = (
    "Some scenarios' own optima have no tight bound, so the efficiencies in them may be lower "
    "than stated."
)


class Protection(NamedTuple):
    """The draws of the parameters that whole runs should suit."""

    thetas: Array  # (draws, parameters)
    optima: Array  # The best log information for each.
    points: Array  # Those that the optima were chosen from.


class Planner(BasePlanner):
    """Finds the best design for a criterion that is about one model's parameters.

    Call `solve` within a `with` block of `runner`. After that, `task` and `evaluator` are those of
    the final scenarios, and `optima` holds each scenario's own best log information.
    """

    task: Task
    critical_value = CRITICAL_VALUE  # That of a 95 % interval by the earlier data.

    def __init__(
        self,
        study: Study,
        request: Request,
        effort: float | None,
        earlier: EarlierData | None = None,
        hints: Array | None = None,
        takes_largest: bool = False,
    ) -> None:
        """What is known already is spread over `effort`, the runs or the money to be spent.

        `hints` (n, inputs) are points that the method should try early. With `takes_largest`, only the
        least precise of a plant's targets counts.
        """
        study = pose_goal(study, takes_largest)
        study = dataclasses.replace(
            study, caution=dataclasses.replace(study.caution, heeds_corners=True)
        )
        super().__init__(study, request)
        self.runner = open_runner(
            study.model,
            request.workers,
            request.journal,
            on_progress=self._report_progress,
            budget=request.budget or math.inf,
            study=functools.partial(compute_signature, study, request),
        )
        self._has_effort = effort is not None
        self._scores_scenarios = study.scenarios is not None
        self._effort = effort or 1
        self._earlier = earlier
        if hints is not None:
            self._hints = hints
        self._is_worst_case = study.robust == "worst-case"
        self._optima = LocalOptima(self._pose_task, self._solve_scenario)
        self.evaluator: Evaluator = self._build_evaluator(
            tabulate_scenarios(study.scenarios, study.model.parameters)
        )
        self.optima: Array | None = None
        self.range_warning: str | None = None  # Set if the search of the ranges did not settle.
        # The worst efficiency found in the ranges, as a share of the worst in the scenarios.
        self.range_share = 1.0
        self._outcome: Outcome | None = None  # The design for `task`.
        # The weighted design that was last rounded, and what `round_to_runs` made of it.
        self._whole_runs: tuple[Iterate, tuple[Iterate, Array]] | None = None
        self._protection: Protection | None = None

    @property
    def known_roots(self) -> Array:
        """Each scenario's scaled R, with the shape (scenarios, any, parameters)."""
        return self.task.prior_roots * math.sqrt(self._effort)

    @property
    def saves_evaluations(self) -> bool:
        """Whether the model is expensive, or the user has set a budget."""
        return self.runner.is_expensive or self.request.budget is not None

    def compute_critical_value(self, runs: float) -> float:
        """Return that of a 95 % interval after more `runs`. Each adds a degree of freedom to a sigma."""
        if self.critical_value < CRITICAL_VALUE * (1 + 1e-6):
            return CRITICAL_VALUE
        return float(stdtrit(stdtridf(0.975, self.critical_value) + runs, 0.975))

    def solve(self) -> Outcome:
        """Return the best weighted design found, and the reason why the method stopped.

        After Ctrl-C that is the best design so far, if any can be made of what is known.
        """
        scenarios = self.study.scenarios
        if scenarios is None and self.study.robust is not None:
            raise InputError(
                "A robust design needs scenarios. Give them (Problem(scenarios=...), --spread or "
                "--scenarios), or give earlier data that determine the parameters."
            )
        thetas = self.evaluator.thetas
        box = scenarios.ranges.transform if scenarios and scenarios.ranges else None
        has_ranges = self._is_worst_case and box is not None and (box.upper > box.lower).any()
        try:
            self._prepare_method(thetas)
            self._limit_evaluations()
            if has_ranges and not self.saves_evaluations:
                self._search_ranges(thetas)
            else:
                self._find_design(thetas)
                if has_ranges:
                    self.notes.append(f"To save evaluations, {_ONLY_LISTED}")
        except KeyboardInterrupt:
            if not self._salvage(thetas):
                raise
            if has_ranges:
                self.notes.append(f"After Ctrl-C, {_ONLY_LISTED}")
        assert self._outcome
        return self._outcome

    def round_to_runs(self, outcome: Outcome) -> tuple[Iterate, Array | None]:
        """Return the exact design for `outcome` and its runs, or the weighted design and None.

        The first is for a request with a number of runs or a total cost. It is computed only once.
        """
        iterate = outcome.iterate
        if self.request.effort is None:
            return iterate, None
        if self._whole_runs is None or self._whole_runs[0] is not iterate:
            exact = self._plan_runs(self.task, iterate, outcome.status == "interrupted")
            self._whole_runs = (iterate, exact)
        return self._whole_runs[1]

    def protect(self, protection: Protection) -> Outcome:
        """Plan the whole runs again, so that they suit these draws too. Their limits stay as they are."""
        assert self._outcome
        self._protection = protection
        self._whole_runs = None
        return self._outcome

    def pose_draw(self, theta: Array, runner: Runner) -> Task:
        """Return the task for other parameter values, to weigh points that are known to be allowed."""
        study = dataclasses.replace(self._posed, limits=(), caution=Caution())
        evaluator = Evaluator(study, runner, theta[None], per_cost=self.request.runs is None)
        task = self._pose_task(theta[None], evaluator)
        spare = _DRAW_SPARE if task.effort.spare >= 4 * _DRAW_SPARE else 0
        task.effort = dataclasses.replace(task.effort, spare=spare)
        return task

    def to_criterion_value(self, value: float) -> float:
        """Convert a design's log information to the criterion value that users see."""
        if self._is_worst_case:  # Its value is a log efficiency.
            return math.exp(value)
        if self.study.goal:  # A plant's figures are for the whole plan.
            value += math.log(self._effort)
        return self.study.criterion.to_criterion_value(value, self.task.objective.targets.shape[2])

    def build_allocator(self) -> Allocator:
        """Return what spends other efforts on the points of the present design."""
        assert self._outcome
        return Allocator(self.task, self._outcome.iterate, self._effort)

    def solve_again(self, task: Task, points: Array) -> Outcome:
        """Solve a task much like the one before, whose method has evaluated `points`.

        If evaluations are limited, those points are only weighed anew, which gives no bound.
        """
        if math.isinf(self.runner.remaining):
            outcome = run_method(task, self.method.run(task, self.settings), lambda _: None)
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            return outcome
        with self.runner.off_budget():
            pool = task.evaluator.pool(points)
            task.set_up_objective(pool)
        return Outcome(Iterate.of(pool, task.solve_weights(pool, PRECISION**2)), "settled")

    def _plan_runs(
        self, task: Task, iterate: Iterate, is_interrupted: bool
    ) -> tuple[Iterate, Array]:
        """Return the whole runs for `task`. With a protection, they are the best for its draws."""
        if self._protection is None:
            return super()._plan_runs(task, iterate, is_interrupted)
        draws, optima, points = self._protection
        robust = self._pose_task(np.vstack([task.evaluator.thetas, draws]))
        robust.evaluator.limits_only_first = True
        if self.study.criterion.order:
            # A mean of variances then counts each draw by its efficiency.
            robust.probabilities = softmax(np.append(iterate.value, optima))
        if not self.saves_evaluations:
            points = np.vstack([points, select_points(iterate).points[::_THINNING]])
        pool = robust.evaluator.pool(points)
        try:
            robust.set_up_objective(pool)
        except ProcdoeError:
            self.notes.append(
                "No plan was found that suits all plausible values of the parameters."
            )
            self._protection = None
            return super()._plan_runs(task, iterate, is_interrupted)
        if self.study.criterion.order == 1:
            involved = np.asarray(robust.targets.any(axis=(0, 2)))
            robust.objective = robust.objective.with_floor(involved, _REGULARITY)
        weighted = Iterate.of(pool, robust.solve_weights(pool, _REFERENCE_TOLERANCE))
        may_move = self._moves_points and not self.saves_evaluations
        exact, runs = find_exact_design(
            robust, weighted, self._effort, may_move, self._rounds_settings
        )
        plan = Plan.of(task, task.evaluator.pool(exact.support.points), runs, self._effort)
        return describe_plan(task, iterate, plan, self._effort), plan.runs

    def _find_design(self, thetas: Array) -> None:
        """Find the weights for the scenarios `thetas`, within the rigs' caps and with any back-offs."""
        criterion = self.study.criterion
        has_back_off = isinstance(criterion, LossCriterion) and criterion.has_back_off(thetas[0])
        if has_back_off and not self._has_effort:
            raise InputError(
                "The plant runs at a limit, whose back-off depends on how much is measured. Give the "
                "number of runs (runs=N, or --runs N) or a total cost."
            )
        self._find_weights(thetas)
        if self._has_effort:
            self._settle_multipliers(thetas)
        elif self.study.caps:
            self.notes.append("Weights take no account of `most_runs`. Whole runs do.")

    def _settle_multipliers(self, thetas: Array) -> None:
        """Design again until the prices of the caps, and the weights of any back-offs, stay as they are."""
        for _ in range(_MOST_ROUNDS):
            posed = self._reweigh_loss(self._reprice_caps(self._posed))
            if posed is self._posed:
                return
            self._posed = posed
            self._redesign(thetas)

    def _redesign(self, thetas: Array) -> None:
        """Find the weights again, after a change of the effort or of the multipliers."""
        assert self._outcome
        task = self._pose_design(thetas, self.optima)
        outcome = self.solve_again(task, select_points(self._outcome.iterate).points)
        self._adopt(task, outcome, self.optima)
        self._record_iterate(outcome.iterate)

    def _reprice_caps(self, study: Study) -> Study:
        """Return `study` with the prices that give a lower bound, or as it is if there are none."""
        assert self._outcome
        if not study.caps:
            return study
        spending = self.build_allocator().spend(self._effort)
        if spending.upper_bound > self._outcome.iterate.value - PRECISION:
            return study
        return dataclasses.replace(study, prices=spending.prices)

    def _reweigh_loss(self, study: Study) -> Study:
        """Return `study` with the back-offs of the present design, or as it is if it has those."""
        assert self._outcome
        theta = self.evaluator.thetas[0]
        if not isinstance(study.criterion, LossCriterion):
            return study
        design = self._outcome.iterate
        objective = self.task.objective
        information = objective.information(
            objective.whiten(design.support.sensitivities), design.weights
        )
        spread = objective.whitening[:, : len(theta)]
        covariances = spread @ np.linalg.solve(information * self._effort, spread.mT)
        criterion = study.criterion.with_covariance(
            np.tensordot(self.task.probabilities, covariances, 1)
        )
        if criterion.weighs_like(study.criterion, theta):
            return study
        return dataclasses.replace(study, criterion=criterion)

    def _limit_evaluations(self) -> None:
        """Give `surrogate` a default budget, and decide whether the scenarios' optima may be estimated."""
        is_listed = self.study.candidates is not None or self.study.space.has_levels.any()
        self.runner.is_exploring = self.method.is_expensive and not is_listed
        self._optima.may_estimate = self.method.moves_points and not self.saves_evaluations
        evaluator = self._build_evaluator(self.evaluator.thetas)
        count = len(evaluator.thetas)
        searches = SCENARIO_ROUNDS * count if self.study.scenarios else 1
        if self.method_name == "surrogate" and self.request.budget is None:
            self.runner.treat_as_expensive(searches * compute_default_budget(evaluator))
        # With one point there is nothing to choose.
        if self.study.scenarios and self.runner.remaining < 2 * searches:
            raise InputError(
                f"Each point costs an evaluation in each of the {count} scenarios, and "
                "each scenario needs its own optimum too. Raise the budget, or use fewer scenarios."
            )

    def _pose_task(self, thetas: Array, evaluator: Evaluator | None = None) -> Task:
        """Return the task for the scenarios `thetas`, with the prior, earlier data and lots as known."""
        roots = []
        for theta in thetas:
            root = self.study.prior_root
            if self._earlier:
                root = np.vstack([root, self._earlier(theta)])
            roots.append(block_diag(root, np.eye(len(self.evaluator.noise.shared))))
        return self._build_task(
            thetas, np.array(roots) * self.evaluator.scales / math.sqrt(self._effort), evaluator
        )

    def _pose_design(self, thetas: Array, optima: Array | None) -> Task:
        """Return the task of the design that the user asked for, over the scenarios `thetas`."""
        task = self._pose_task(thetas)
        task.notes = self.notes
        task.optima = optima if self._is_worst_case else None
        scenarios = self.study.scenarios
        if scenarios and len(scenarios.values) == len(thetas):
            task.probabilities = np.array(scenarios.probabilities)
        if not self.runner.is_expensive:
            task.hints = np.vstack([self._hints, *self._optima.sample_points(_MOST_HINTS)])
        if self._outcome:
            task.hints = np.vstack([self._outcome.iterate.support.points, task.hints])
        return task

    def _find_weights(self, thetas: Array, is_rough: bool = False) -> None:
        """Find the design for the scenarios `thetas`, and their own optima with half of any budget.

        A design that `is_rough` is only estimated from the points at hand, if they will do.
        """
        has_scenarios = self._scores_scenarios
        optima_share = self.runner.remaining / SCENARIO_ROUNDS
        optima = None
        if has_scenarios and (self._is_worst_case or self._optima.may_estimate):
            optima = self._find_optima(thetas, optima_share, self._is_worst_case and not is_rough)
        task = self._pose_design(thetas, optima)
        if is_rough and self._optima.may_estimate and (iterate := estimate_design(task)):
            self._adopt(task, Outcome(iterate, "stalled"), optima)
            return

        reserve = 0.0  # Evaluations that are kept back from the method.
        if self._rounds_settings:
            points = min(
                self._effort if self.request.runs else math.inf, task.evaluator.shape[2] + 2
            )
            reserve = min(2 * points * len(thetas), _ROUNDING_SHARE * self.runner.remaining)
        if has_scenarios and optima is None and math.isfinite(optima_share):
            reserve += optima_share
        if self._outcome is None:
            self.task = task
        with self.runner.allowance(self.runner.remaining - int(reserve)):
            outcome = run_method(task, self.method.run(task, self.settings), self._record_iterate)
        if outcome.status != "interrupted" or self._outcome is None:
            self._adopt(task, outcome, optima)
        if outcome.status == "interrupted":
            raise KeyboardInterrupt
        if has_scenarios and optima is None:
            self.optima = self._find_optima(thetas, optima_share, True)

    def _adopt(self, task: Task, outcome: Outcome, optima: Array | None) -> None:
        """Make `outcome` the planner's design."""
        self.task = task
        self.evaluator = task.evaluator
        self.optima = optima
        self._outcome = outcome

    def _record_iterate(self, iterate: Iterate) -> None:
        self._record_step(self.to_criterion_value(iterate.value), iterate.bound)

    def _find_optima(self, thetas: Array, evaluations: float, must_solve: bool) -> Array:
        """Return the best value of each scenario alone, for at most so many `evaluations` in all."""
        optima = np.zeros(len(thetas))
        # In a random order, the estimates that are checked speak for the others.
        for row in np.random.default_rng(0).permutation(len(thetas)):
            with self.runner.allowance(evaluations / len(thetas)):
                optima[row] = self._optima.find(thetas[row], must_solve)
        return optima

    def _solve_scenario(self, task: Task) -> Iterate:
        """Return the locally optimal design for the task of one scenario."""
        method = self.method
        settings = self.settings
        if self.method_name == "vdm":  # "ybt" finds the same optimum much sooner.
            method = METHODS["ybt"]
            settings = method.options()
        # An average only reports its efficiencies, while a worst case rests on them.
        # With one or two inputs, the first screening is dense enough for both.
        task.is_reference = not self._is_worst_case or self.study.space.dimension <= 2
        if method.moves_points and not self._is_worst_case:
            task.tolerance = max(task.tolerance, _REFERENCE_TOLERANCE)
        if len(task.hints):  # The neighbours' optima stand in for a dense screening.
            task.effort = dataclasses.replace(
                task.effort, spare=min(task.effort.spare, _REFERENCE_SPARE)
            )
        outcome = run_method(task, method.run(task, settings), lambda _: None)
        if outcome.status == "interrupted":
            raise KeyboardInterrupt
        if outcome.status != "converged":
            self._note_loose_optima()
        return outcome.iterate

    def _note_loose_optima(self) -> None:
        if _LOOSE_OPTIMA not in self.notes:
            self.notes.append(_LOOSE_OPTIMA)

    def _search_ranges(self, thetas: Array) -> None:
        """Add the worst parameter values to the scenarios `thetas`, until none is worse than they are."""
        self.tolerance = self.request.tolerance or max(self.tolerance, TOLERANCE / 5)
        caution = dataclasses.replace(self.study.caution, heeds_corners=False)
        self.study = dataclasses.replace(self.study, caution=caution)
        self._posed = dataclasses.replace(self._posed, caution=caution)
        self._find_weights(thetas, is_rough=True)
        drawn = draw_points(self.task.space, _LANDMARKS, self.task.rng)
        self._hints = np.vstack([drawn, *self._optima.sample_points(_LANDMARKS)])
        search = RangeSearch(self.task, self._pose_task, self._optima)

        def redesign(stage: str, added: Array) -> Iterate:
            if len(added):
                self._find_weights(np.vstack([self.evaluator.thetas, added]), stage == "rough")
            assert self._outcome
            return (
                self.round_to_runs(self._outcome)[0] if stage == "runs" else self._outcome.iterate
            )

        def settle(stage: str) -> WorstCase:
            design = functools.partial(redesign, stage)
            return list(exchange(design, search.minimise, thetas[:0], TOLERANCE, _MOST_ROUNDS))[-1]

        # Rough designs find the values cheaply. Only then is the method worth its time.
        if self._optima.may_estimate:
            settle("rough")
            self._find_weights(self.evaluator.thetas)
        worst = settle("weights")
        if self.request.effort:  # Whole runs have weak spots of their own.
            worst = settle("runs")
        shortfall = worst.value - redesign("runs", thetas[:0]).value
        self.range_share = math.exp(min(shortfall, 0))
        if shortfall < -TOLERANCE:
            found = f"the efficiency falls to {math.exp(worst.value):.3g}"
            if worst.value < BROKEN:
                found = "the design breaks a limit or fails"
            self.range_warning = (
                f"The search of the ranges did not settle. Elsewhere in them {found}, so there is "
                "no bound."
            )
        if search.has_gaps:
            self.notes.append(
                "In parts of the ranges no design was found at all. Those do not count."
            )

    def _salvage(self, thetas: Array) -> bool:
        """After Ctrl-C, complete the design and the optima from known points, and say if it worked."""
        if self._outcome:
            self._hints = self._outcome.iterate.support.points
            self._outcome = Outcome(self._outcome.iterate, "interrupted")
        else:
            self._hints = np.vstack([self._hints, *self._optima.sample_points(_MOST_HINTS)])
        if self.study.scenarios and self.optima is None:
            self._note_loose_optima()
            self.optima = np.array(list(map(self._optima.salvage, thetas)))
        if self._outcome:
            return True
        # A slow model may be known in only some of the scenarios, and at other points in each.
        known = np.flatnonzero(self.optima is None or np.isfinite(self.optima))
        for rows in (known, known[:1]) if len(known) else ():
            optima = None if self.optima is None else self.optima[rows]
            task = self._pose_design(thetas[rows], optima)
            if iterate := salvage_design(task):
                self._adopt(task, Outcome(iterate, "interrupted"), optima)
                if len(rows) < len(thetas):
                    self.notes.append(f"After Ctrl-C, only {len(rows)} of the scenarios count.")
                return True
        return False
