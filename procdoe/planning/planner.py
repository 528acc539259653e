"""From a problem to the optimal weights, with earlier knowledge and uncertain parameters.

The planner poses the task of maximising a criterion of M(ξ, θ) + RᵀR / effort over the designs ξ, and
runs a method on it. M is the Fisher information for one unit of effort (a run, or a unit of cost),
and RᵀR is the information of the prior and of earlier data.

Without scenarios, the design is locally optimal for the model's own θ. With scenarios, each one's own
optimum is found first, as the reference for efficiencies. The design then maximises either the mean
log information (a pseudo-Bayesian design) or the lowest efficiency (a standardised maximin design).
For the worst case over ranges of θ, the least efficient values are added as scenarios, round by round.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.space import drop_repeated_rows
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.methods.loop.driver import Outcome, run_method
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.choice import (
    METHODS,
    SCENARIO_ROUNDS,
    choose_transform,
    compute_default_budget,
)
from procdoe.planning.effort import choose_effort
from procdoe.planning.request import Request
from procdoe.planning.search_log import SearchLog
from procdoe.planning.signature import compute_signature
from procdoe.planning.whole_runs import in_whole_runs
from procdoe.planning.worst_case import RangeSearch, settled
from procdoe.problem.scenarios import MOST_SCENARIOS, Ranges, Scenarios, tabulate_scenarios
from procdoe.problem.study import Study

# For parameter values θ, R such that RᵀR is the information of the earlier data, unscaled.
EarlierData = Callable[[Array], Array]
_LEAST_SCENARIO_BUDGET = 2  # With one point there is nothing to choose.
_MOST_HINTS = 200  # Points from similar tasks that a method tries first.
_LANDMARK_WORK = 2e7  # Instructions for estimating the optimum at one more set of parameter values.
# An optimum that is only a reference gets this many times the usual tolerance. That is enough, since
# a value errs by about the square of its bound's gap.
_REFERENCE_TOLERANCE = 10
_DENSELY_SCREENED = 2  # With at most so many inputs, a method's first screening misses little.
_ROUNDING_SHARE = 1 / 5  # The most of a budget that is kept for the rounded settings.
_ONLY_LISTED = "the ranges were not searched: the worst case is that of the listed scenarios alone."
_LOOSE_OPTIMA = (
    "Some scenarios' own optima have no tight bound, so the efficiencies in them may be lower "
    "than stated."
)


class Planner(SearchLog):
    """Finds the best design for a criterion that is about one model's parameters.

    Call `solve` within a `with` block of `runner`. After that, `task` and `evaluator` are those of
    the final scenarios, and `known_roots` (scenarios, any, parameters) holds their scaled R.
    """

    def __init__(
        self,
        study: Study,
        request: Request,
        effort: float | None,
        earlier: EarlierData | None = None,
        hints: Array | None = None,
    ) -> None:
        """What is known already is spread over `effort`, the runs or the money to be spent.

        `hints` (n, inputs) are points that the method should try early.
        """
        self._effort = effort or 1
        self._hints = np.zeros((0, study.space.dimension)) if hints is None else hints
        super().__init__(study, request)
        self.runner = Runner(
            study.model,
            request.workers,
            request.journal,
            self._report_progress,
            request.budget or math.inf,
            functools.partial(compute_signature, study, request),
        )
        self._earlier = earlier
        self._optima: dict[bytes, Iterate] = {}  # Of single scenarios, by their values.
        self.optima: Array | None = None  # The best log information of each scenario alone.
        self.range_warning: str | None = None  # Set if the search of the ranges did not settle.
        # The worst efficiency found in the ranges, as a share of the worst in the scenarios.
        self.range_share = 1.0
        # The weighted design that was last rounded, and what `round_to_runs` made of it.
        self._whole_runs: tuple[Iterate, tuple[Iterate, Array]] | None = None
        self._set_scenarios(tabulate_scenarios(study.scenarios, study.model.parameters))

    def solve(self) -> Outcome:
        """Return the best weighted design found, and the reason why the method stopped."""
        scenarios = self.study.scenarios
        if scenarios is None and self.study.robust is not None:
            raise InputError(
                "A robust design needs scenarios. Give them (Problem(scenarios=...), --spread or "
                "--scenarios), or give earlier data that determine the parameters."
            )
        self._choose_method(self.study, self.evaluator)
        self._limit_evaluations()
        outcome = self._find_weights(
            np.array([1.0] if scenarios is None else scenarios.probabilities)
        )
        if scenarios is None or self.study.robust != "worst-case" or not scenarios.ranges:
            return outcome
        if self.runner.is_expensive or self.request.budget is not None:
            self.notes.append(f"To save evaluations, {_ONLY_LISTED}")
            return outcome
        return self._search_ranges(outcome, scenarios.ranges)

    def _set_scenarios(self, thetas: Array) -> None:
        """Design for the parameter values `thetas` (scenarios, parameters) from now on."""
        self.evaluator = self._build_evaluator(thetas)
        self.known_roots = np.array(list(map(self._compute_known_root, thetas)))

    def _build_evaluator(self, thetas: Array) -> Evaluator:
        return Evaluator(self.study, self.runner, thetas, per_cost=self.request.runs is None)

    def _compute_known_root(self, theta: Array) -> Array:
        """Return R at `theta`, for the scaled parameters, from the prior, earlier data and lots."""
        stated = self.study.prior_root
        root = stated if self._earlier is None else np.vstack([stated, self._earlier(theta)])
        return block_diag(root, np.eye(len(self.evaluator.noise.shared))) * self.evaluator.scales

    def _find_weights(self, probabilities: Array) -> Outcome:
        """Run the method on the present scenarios, which have these `probabilities`."""
        if self.study.scenarios is not None:
            self.optima = self._find_scenario_optima()
        self.task = self._build_task(self.evaluator, self.known_roots, probabilities)
        self.task.notes = self.notes
        if self.study.robust == "worst-case":
            self.task.optima = self.optima
        reserve = 0  # Evaluations that are kept back for rounding the settings of whole runs.
        if self._rounds_settings:
            scenarios, _, size = self.evaluator.shape
            needed = 2 * min(self.request.runs or math.inf, size + 2) * scenarios
            reserve = int(min(needed, _ROUNDING_SHARE * self.runner.remaining))
        with self.runner.allowance(self.runner.remaining - reserve):
            return run_method(
                self.task, self.method.run(self.task, self.settings), self._record_step
            )

    def _search_ranges(self, outcome: Outcome, ranges: Ranges) -> Outcome:
        """Add the worst parameter values as scenarios, until none is worse than those at hand."""
        if outcome.status != "interrupted":
            try:
                search = RangeSearch(
                    ranges,
                    lambda values: tabulate_scenarios(
                        Scenarios(values), self.study.model.parameters
                    ),
                    self._build_scenario_task,
                    lambda theta: self._find_optimum(theta, math.inf).value,
                    self._choose_landmarks(outcome.iterate.explored.points),
                    self.task.rng,
                )
            except KeyboardInterrupt:
                outcome = Outcome(outcome.iterate, "interrupted")
        # The weights settle first. Then the whole runs, which have weak spots of their own.
        stages = [lambda found: found.iterate]
        if self.request.effort:
            stages.append(lambda found: self.round_to_runs(found)[0])
        for get_design in stages:
            if outcome.status != "interrupted":
                outcome, self.range_warning = settled(
                    outcome, search, get_design, self._add_scenarios
                )
        if outcome.status == "interrupted":
            self.notes.append(f"After Ctrl-C, {_ONLY_LISTED}")
            return outcome
        self.range_share = math.exp(-search.dip)
        if search.has_gaps:
            self.notes.append(
                "In parts of the ranges no design was found at all. Those do not count."
            )
        return outcome

    def _choose_landmarks(self, explored: Array) -> Array:
        """Return points (n, inputs) among which a good design for any θ in the ranges should be.

        They are the hints and a random part of the `explored` points, fewer for a slow model.
        """
        evaluator = self.evaluator
        count = int(np.clip(_LANDMARK_WORK / evaluator.work * len(evaluator.thetas), 100, 2000))
        points = self.task.rng.permutation(explored)[:count]
        return drop_repeated_rows(np.vstack([self._collect_hints(), points]))

    def _add_scenarios(self, outcome: Outcome, worse: Array) -> Outcome | None:
        """Design again with the further scenarios `worse`. Return None if they would be too many."""
        count = len(self.evaluator.thetas) + len(worse)
        if count > MOST_SCENARIOS:
            return None
        self._hints = outcome.iterate.support.points
        self._set_scenarios(np.vstack([self.evaluator.thetas, worse]))
        return self._find_weights(np.full(count, 1 / count))

    def round_to_runs(self, outcome: Outcome) -> tuple[Iterate, Array | None]:
        """Return the exact design for `outcome` and its runs, or the weighted design and None.

        The first is for a request with a number of runs or a total cost. It is computed only once.
        """
        iterate = outcome.iterate
        effort = self.request.effort
        if effort is None:
            return iterate, None
        if self._whole_runs is None or self._whole_runs[0] is not iterate:
            is_interrupted = outcome.status == "interrupted"
            move = self._moves_points and not is_interrupted
            round_settings = self._rounds_settings and not (
                is_interrupted and self.runner.is_expensive
            )
            exact = in_whole_runs(self.task, iterate, effort, move, round_settings)
            self._whole_runs = (iterate, exact)
        return self._whole_runs[1]

    def to_criterion_value(self, value: float) -> float:
        if self.task.optima is not None:  # The value of a worst case is a log efficiency.
            return math.exp(value)
        return self.study.criterion.to_criterion_value(value, self.task.objective.targets.shape[2])

    def _limit_evaluations(self) -> None:
        """Treat the model as expensive if the method does, and give `surrogate` a default budget."""
        is_listed = self.study.candidates is not None or self.study.space.has_levels.any()
        self.runner.is_exploring = self.method.is_expensive and not is_listed
        if self.method.is_expensive:
            self.runner.treat_as_expensive()
        if self.method.searches and self.study.candidates is None:
            self.study, probed = choose_transform(self.study, self.evaluator)
            if self.runner.is_expensive:  # They are paid for.
                self._hints = np.vstack([self._hints, probed])
            self._set_scenarios(self.evaluator.thetas)
        if self.method_name == "surrogate" and self.request.budget is None:
            rounds = (
                1 if self.study.scenarios is None else SCENARIO_ROUNDS * len(self.evaluator.thetas)
            )
            self.runner.treat_as_expensive(rounds * compute_default_budget(self.evaluator))

    def _build_task(self, evaluator: Evaluator, roots: Array, probabilities: Array) -> Task:
        per_effort = roots / math.sqrt(self._effort)
        return Task(
            self.study,
            evaluator,
            per_effort,
            probabilities,
            self.request.seed,
            self.tolerance,
            choose_effort(evaluator),
            self._collect_hints(),
        )

    def _build_scenario_task(self, theta: Array) -> Task:
        """Return the task of the locally optimal design at `theta`."""
        return self._build_task(
            self._build_evaluator(theta[None]), self._compute_known_root(theta)[None], np.ones(1)
        )

    def _collect_hints(self) -> Array:
        """Return the given hints and the points of the scenarios' own optima, the latest first.

        An expensive model gets the given hints for its first task only, and then none.
        """
        found = [iterate.support.points for iterate in reversed(self._optima.values())]
        most = 0 if self.runner.is_expensive and found else _MOST_HINTS
        return drop_repeated_rows(np.vstack([self._hints, *found]))[:most]

    def _find_scenario_optima(self) -> Array:
        """Return the best value of each scenario alone. These searches share half of the budget."""
        thetas = self.evaluator.thetas
        share = self.runner.remaining / (SCENARIO_ROUNDS * len(thetas))
        if share < _LEAST_SCENARIO_BUDGET:
            raise InputError(
                f"Each point costs an evaluation in each of the {len(thetas)} scenarios, and each "
                "scenario needs its own optimum too. Raise the budget, or use fewer scenarios."
            )
        return np.array([self._find_optimum(theta, share).value for theta in thetas])

    def _find_optimum(self, theta: Array, allowance: float) -> Iterate:
        """Return the locally optimal design at `theta`, for at most `allowance` evaluations."""
        key = theta.tobytes()
        if key in self._optima:
            return self._optima[key]
        method = self.method
        settings = self.settings
        if self.method_name == "vdm":  # "ybt" finds the same optimum much sooner.
            method = METHODS["ybt"]
            settings = method.options()
        task = self._build_scenario_task(theta)
        # An average design only reports its efficiencies, while a worst-case one rests on them.
        # With few inputs, the first screening is dense enough for that.
        is_average = self.study.robust != "worst-case"
        task.is_reference = is_average or self.study.space.dimension <= _DENSELY_SCREENED
        if is_average and self.method_name == "refine":
            task.tolerance *= _REFERENCE_TOLERANCE
        with self.runner.allowance(allowance):
            outcome = run_method(task, method.run(task, settings), lambda _: None)
        if outcome.status == "interrupted":
            raise KeyboardInterrupt
        if outcome.status != "converged" and _LOOSE_OPTIMA not in self.notes:
            self.notes.append(_LOOSE_OPTIMA)
        # The other explored points are dropped, to save memory.
        self._optima[key] = dataclasses.replace(outcome.iterate, explored=outcome.iterate.support)
        return self._optima[key]
