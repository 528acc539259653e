"""The T-optimal weights, by the exchange method with a linearised step.

On the points at hand, the exchange method of `maxmin` alternates between the best weights against
finitely many values of the rivals and the fit of the rivals to those weights. Alone, it converges
slowly. So each round also linearises the rivals at the least favourable values, which turns T into a
worst-case c criterion (Braess and Dette, 2013; Dette, Melas and Guchenko, 2015). Its solution gives
better weights, and a Gauss–Newton step for the values. Several lengths of that step join the finite
set, so the linear programme does the line search.

New points come at first from the design method, on the linearised problem. Later they are the maxima
of the certificate's variance function, whose highest also bounds T. That converges in a few rounds,
unless a rival has a continuum of equally good fits. Then each further digit takes many more points.
"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, ProcdoeError
from procdoe.core.space import drop_repeated_rows
from procdoe.core.variables import describe_point
from procdoe.estimation.least_squares import Linearise
from procdoe.evaluation.contrasts import TCriterionBackend
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.candidates import list_allowed_candidates
from procdoe.methods.loop.task import Iterate, Status, Task
from procdoe.planning.maxmin import WorstCase, exchange
from procdoe.planning.request import Request
from procdoe.planning.rivals.finite_problem import FiniteProblem
from procdoe.planning.rivals.gauss_newton import GaussNewton
from procdoe.planning.rivals.rival_fit import CUT_SHORT, RivalFit
from procdoe.planning.rivals.rival_planner import OUT_OF_BUDGET, RivalPlanner
from procdoe.problem.study import Study
from procdoe.solvers.search.variance import find_peaks, screen_space
from procdoe.solvers.weights.thinning import thin_design

WIDE = 4  # The breadth of the fit that a result rests on. Those on the way have its inverse.
_ROUNDS = 25  # Of new points, and of the exchange method on the same points.
_METHOD_RUNS = 2  # The first rounds, in which the design method gives the new points.
# After these rounds, a default tolerance becomes rough if the gap closes slowly.
_PRECISE_ROUNDS = 4
_POINTS = 200  # The first points of a cheap model. Twice as many are kept.
_MOST_LINEARISED = 6  # Values, beside one for each rival.
_SHORTENING = 0.3  # From one length of the linearised step to the next.
_ROUGH = 1e-2  # A tolerance.
_MATCH = 1e-7  # Of the outputs' size. A rival that comes closer everywhere is the truth itself.
_RANGE_OF_MATCH = 1e4  # The misfit of such a rival may be so many times its mean at single points.


@dataclass(frozen=True)
class _Effort:
    """How large the finite problem may grow. Each of its values costs an evaluation at each point."""

    points: int  # Beside a few that any design needs.
    values: int  # Inactive ones that are kept when new points come.
    rounds: int  # Of the exchange method on the same points.
    lengths: int  # Of the linearised step.


_THOROUGH = _Effort(2 * _POINTS, _ROUNDS, _ROUNDS, 3)
_SPARING = _Effort(0, 0, 4, 1)


class TSolver(RivalPlanner):
    """Finds the T-optimal weights. `earlier` gives each rival's rows for the runs so far, by its number."""

    # The design with the highest T so far. There is one once `history` has a step.
    _best: WorstCase
    _bounding: FiniteProblem | None = None  # The one whose certificate gave the lowest upper bound.
    _grid: Array | None = None  # The allowed candidates, if the design must keep to them.
    _upper_bound = math.inf  # Of log T.

    def __init__(
        self, study: Study, request: Request, known_root: Array, earlier: Mapping[int, Linearise]
    ) -> None:
        super().__init__(study, request, known_root)
        self._backend = TCriterionBackend(self.runner)
        self._rng = np.random.default_rng(request.seed)
        is_paid = self.runner.is_paid
        self._set_backend(self._backend, lambda count: is_paid[0] + count * any(is_paid[1:]))
        self._fits = [
            RivalFit(
                self.runner, number, self._backend.width, earlier.get(number), request.effort or 1
            )
            for number in range(1, len(is_paid))
        ]
        self._starts = np.array([fit.encode(fit.space.start) for fit in self._fits])
        self._gauss_newton = GaussNewton(self._fits)

    def _solve(self) -> Status:
        """Find `_best`, and return why the search ended."""
        try:
            self._start(self._choose_first_points())
            return self._iterate()
        except BudgetSpent:
            if not self.history:
                raise InputError(OUT_OF_BUDGET) from None
            return "budget"
        except KeyboardInterrupt:
            if not self.history:
                # The points that the truth was paid for may do, if the rivals cost nothing.
                paid = self.runner.runners[0].list_finished_points(self._get_values(0)[None])
                with contextlib.suppress(BudgetSpent, ProcdoeError), self.runner.allowance(0):
                    self._start(self._build_evaluator(self._starts).pool(paid).points)
            if not self.history:
                raise
            return "interrupted"

    def _choose_first_points(self) -> Array:
        """Choose the method and the effort, and return usable points that are spread over the space."""
        self._prepare_method(self._starts)
        task = self._build_task(self._starts, np.zeros((len(self._starts), 0, self._backend.width)))
        few = 2 * (3 + self._backend.width + task.space.dimension)
        self._effort = _SPARING if any(fit.is_sparing for fit in self._fits) else _THOROUGH
        self._most_points = few + self._effort.points
        count = few if self.runner.is_expensive else few + _POINTS
        count = int(min(count, max(task.evaluator.affordable() / _ROUNDS, self._backend.width + 2)))
        if self.study.candidates is not None or self.method_name in ("vdm", "ybt"):
            self._grid = list_allowed_candidates(task)
            pool = task.evaluator.pool(self._rng.permutation(self._grid)[:count])
            if len(pool) <= self._backend.width:
                pool = task.evaluator.pool(self._grid)
        else:
            pool = screen_space(task.evaluator, self._hints, count, task.effort, self._rng)
        if not pool:
            task.set_up_objective(pool)  # It raises the error that says why.
        return pool.points

    def _start(self, points: Array) -> None:
        """Fit the rivals to equal weights on `points`, which is the first design."""
        self._negligible = self._compute_negligible(points)
        with self.runner.allowance(self.runner.remaining / 2):
            first = self._fit(points, np.full(len(points), 1 / len(points)), self._starts, 1)
        self._finite = self._pose_finite(first.thetas, points)
        self._best = first
        self._record_best()

    def _iterate(self) -> Status:
        """Alternate between the best weights on the points at hand and new points."""
        # An expensive method leaves the bound to `verify`.
        seeks_bound = not self.method.is_expensive
        gap = _ROUGH
        for number in range(_ROUNDS if seeks_bound else 2 * _METHOD_RUNS):
            # 1. The weights need to be no more precise than the points are.
            if not self._is_matched():
                self._exchange(max(self.tolerance, min(gap, _ROUGH)) / 5)
                if number < _METHOD_RUNS:
                    gap = 0
                    self._run_on_linearised(1 / (1 + number))
                    continue

            # 2. Search for the points that the least favourable values fit worst.
            upper_bound = self._finite.certificate.level
            if seeks_bound:
                upper_bound = self._search_space()
            self._require_difference()

            # 3. A design that meets the bound must survive a wider search of the rivals' values.
            if self._best.value > upper_bound - self.tolerance:
                self._best = self._fit(
                    self._best.points,
                    self._best.weights,
                    np.vstack([self._best.thetas, self._list_starts()]),
                    WIDE,
                )
                self._add_values(self._best.thetas)
            last_gap = gap
            gap = upper_bound - self._best.value
            self._record_best()
            is_slow = number > _PRECISE_ROUNDS and gap > max(self.tolerance, last_gap / 2)
            if is_slow and self.request.tolerance is None:
                self.tolerance = _ROUGH
            if gap < self.tolerance:
                return "converged" if seeks_bound else "settled"
        return "stalled" if seeks_bound else "settled"

    def _exchange(self, tolerance: float) -> None:
        """Run the exchange method on the points at hand, until the best design is within `tolerance`."""

        def minimise(points: Array, weights: Array) -> WorstCase:
            return self._fit(points, weights, self._list_starts(), 1 / WIDE)

        def redesign(added: Array) -> Iterate:
            self._add_values(added)
            return self._redesign(tolerance)

        if self._best.value > self._finite.certificate.level - tolerance:
            return
        for worst in exchange(redesign, minimise, self._starts[:0], tolerance, self._effort.rounds):
            if CUT_SHORT in worst.doubts:
                raise BudgetSpent
            if worst.value > self._best.value:
                self._best = worst
                self._record_best()
            if self._best.value > self._finite.certificate.level - tolerance or self._is_matched():
                return

    def _redesign(self, tolerance: float) -> Iterate:
        """Take the linearised step, and return the weights that the rivals are to be fitted to."""
        finite = self._finite
        gap = min(finite.certificate.level - self._best.value, 1)
        task, pool = self._linearise(finite.choose_distinct(), max(gap, tolerance))
        task.set_up_objective(pool)
        precision = max(_ROUGH * gap, tolerance / 3)
        found = task.solve_weights(pool, precision, None, "newton")
        found = thin_design(task.objective, pool.sensitivities, found, precision, keep_bound=False)
        for length in _SHORTENING ** np.arange(self._effort.lengths):
            moved = self._gauss_newton.move(task.evaluator.thetas, found.certificate, length)
            with self.runner.discard_failures():
                self._add_values(moved, may_drop_points=False)

        # The linearised weights are tried only if the finite set leaves them half of the gap to gain.
        finite = self._finite
        promised = (finite.misfits[:, found.rows] @ found.weights).min()
        if promised > (finite.level + math.exp(self._best.value)) / 2:
            return finite.get_design(found.rows, found.weights)
        rows = np.flatnonzero(finite.weights)
        return finite.get_design(rows, finite.weights[rows])

    def _linearise(self, rows: Array, damping: float) -> tuple[Task, Pool]:
        """Return the task and the pool for the rivals, linearised at some `rows` of the finite set.

        A step by a parameter's own size costs the share `damping` of T.
        """
        finite = self._finite
        rows = rows[: _MOST_LINEARISED + len(self._fits)]
        thetas = finite.thetas[rows]
        pool = Pool(finite.pool.points, finite.pool.sensitivities[rows])
        roots = self._gauss_newton.build_penalty(thetas, pool, damping * finite.level)
        task = self._build_task(thetas, np.hstack([finite.earlier[rows], roots]))
        task.optima = np.zeros(len(rows)) if len(rows) > 1 else None
        task.hints = pool.points
        return task, pool

    def _run_on_linearised(self, share: float) -> None:
        """Run the design method on the linearised problem. Add the points that it evaluates.

        It gets a third of any budget, or else the `share` of the default budget of `surrogate`.
        """
        task, pool = self._linearise(self._finite.choose_distinct(), _ROUGH**2)
        task.is_reference = True
        is_expensive = self.runner.is_expensive
        if is_expensive:
            self.runner.known_points = pool.points
        if task.evaluator.affordable() < 3 * (3 if is_expensive else _POINTS):
            raise BudgetSpent
        outcome = self._run_method(task, 1 / 3, share)
        if outcome.status == "interrupted":
            raise KeyboardInterrupt
        self._add_points(outcome.iterate.support.points, outcome.iterate.explored.points)

    def _search_space(self) -> float:
        """Add the maxima of the variance function to the points. Return the least bound on log T."""
        finite = self._finite
        task = self._build_task(finite.thetas[finite.active], finite.earlier[finite.active])
        pool = Pool(finite.pool.points, finite.pool.sensitivities[finite.active])
        if self._grid is None:
            seeds = pool.points[finite.weights > 0]
            pool = find_peaks(
                task.evaluator, finite.certificate, seeds, pool, task.effort, self._rng
            )
        else:
            pool = task.evaluator.pool(self._grid)
        variance = finite.certificate.variance(pool.sensitivities)
        upper_bound = finite.certificate.upper_bound(variance.max(initial=1))
        if upper_bound < self._upper_bound:
            self._upper_bound = upper_bound
            self._bounding = finite
        highest = np.argsort(-variance)[: min((variance > 1).sum(), _POINTS)]
        self._add_points(pool.points[highest])
        return self._upper_bound

    def _add_points(self, points: Array, *others: Array) -> None:
        """Add `points` to the finite problem, and `others` if there is room. Drop what matters least."""
        finite = self._finite
        held = finite.pool.points[np.argsort(-finite.shares @ finite.misfits)]
        kept = drop_repeated_rows(np.vstack([points, held, *others]))
        count = len(finite.active) + self._effort.values
        rows = np.argsort(finite.misfits @ finite.weights)[:count]
        self._finite = self._pose_finite(
            finite.thetas[rows], kept[: len(points) + self._most_points]
        )

    def _add_values(self, thetas: Array, may_drop_points: bool = True) -> None:
        """Add values to the finite problem. The points where they fail are dropped, or else they are."""
        if not len(thetas):
            return
        finite = self._finite
        sample = self._build_evaluator(thetas).sample(finite.pool.points)
        earlier = np.vstack([finite.earlier, self._compute_earlier_rows(thetas)])
        if np.isfinite(earlier).all() and (may_drop_points or sample.solved.all()):
            pool = Pool(sample.points, np.vstack([finite.pool.sensitivities, sample.roots]))
            self._finite = FiniteProblem(
                np.vstack([finite.thetas, thetas]), pool[sample.solved], earlier
            )

    def _pose_finite(self, thetas: Array, points: Array) -> FiniteProblem:
        """Return the finite problem for these values, on the points where none of them fails."""
        pool = self._build_evaluator(thetas).pool(points)
        return FiniteProblem(thetas, pool, self._compute_earlier_rows(thetas))

    def _fit(self, points: Array, weights: Array, known: Array, breadth: float) -> WorstCase:
        """Fit all rivals to a design, from the rows `known` and from drawn values."""
        runs = weights / self._build_evaluator(known).costs(points)
        found = [fit.find_minima(points, runs, known, breadth, self._rng) for fit in self._fits]
        thetas, misfits, doubts = zip(*found, strict=True)
        values = np.log(np.hstack(misfits) + 1e-200)
        return WorstCase(points, weights, np.vstack(thetas), values, sum(doubts, ()))

    def _list_starts(self) -> Array:
        """Return the values that a fit should start from: the least favourable, then the best design's."""
        return np.vstack([self._finite.thetas[self._finite.choose_distinct()], self._best.thetas])

    def _compute_earlier_rows(self, thetas: Array) -> Array:
        return np.array([self._fits[int(row[0]) - 1].compute_earlier_rows(row) for row in thetas])

    def _record_best(self) -> None:
        """Add the best design's T to the history, with its bound if there is one yet."""
        bound = math.exp(min(self._best.value - self._upper_bound, 0))
        self._record_step(math.exp(self._best.value), bound or None)

    def _is_matched(self) -> bool:
        """Return whether a rival is the truth at all points at hand, but for the models' own errors."""
        return (
            self._best.value <= self._negligible
            and self._finite.certificate.level <= self._negligible + math.log(_RANGE_OF_MATCH)
        )

    def _require_difference(self) -> None:
        """Raise InputError if a rival is the truth at all points at hand."""
        if not self._is_matched():
            return
        theta = self._finite.thetas[[self._finite.shares.argmax()]]
        item = self.study.rival_models[int(theta[0, 0])]
        where = ""
        parameters = item.model.parameters
        if parameters:
            where = f", with {describe_point(parameters, theta[0, 1 : 1 + len(parameters)])}"
        if self.study.candidates is not None:
            where += ", at the allowed candidates"
        raise InputError(
            f"{item.name!r} can match the true model exactly{where}, so no experiment tells them apart. "
            "If it is the more general model, make it the truth and the simpler one the rival. Or bound "
            "its parameters away from these values."
        )

    def _compute_negligible(self, points: Array) -> float:
        """Return the log of a T that is no more than the models' own errors at `points`."""
        outputs = self.runner.run_model(0, points, self._get_values(0)).outputs
        backends = [item.model.backend for item in self.study.rival_models]
        error = max(_MATCH, *(10 * max(item.accuracy, item.output_noise) for item in backends))
        sizes = np.nan_to_num(self.study.model.noise.whiten(outputs, outputs[:, :, None])) ** 2
        costs = self._build_evaluator(self._starts).costs(points)
        return math.log(error**2 * (sizes.sum(axis=(1, 2)) / costs).max() + 1e-199)
