"""The criterion T. The design and the rivals answer each other, until the design's T meets its ceiling."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.design import Design, reading_order
from procdoe.core.errors import InputError, ModelError
from procdoe.core.ruler import Ruler
from procdoe.core.space import unique_rows
from procdoe.core.variables import describe_point
from procdoe.criteria.certificate import efficiency_bound
from procdoe.estimation.descents import Rows
from procdoe.evaluation.contrasts import Distance
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.candidates import allowed_candidates
from procdoe.methods.loop.task import Basis, Iterate, Status, Task
from procdoe.planning.designing import VERIFY_NOTE, evidence_from
from procdoe.planning.request import Request
from procdoe.planning.result import Result, RivalScore, Step
from procdoe.planning.rivals.arena import Arena, out_of_budget
from procdoe.planning.rivals.closest import Closest, Minima
from procdoe.planning.rivals.defence import Defence, Mixture
from procdoe.planning.rivals.power import runs_needed
from procdoe.planning.scoring import broken_rules
from procdoe.planning.whole_runs import TooFewRuns, in_whole_runs
from procdoe.problem.study import Study
from procdoe.solvers.clustering import clusters
from procdoe.solvers.search.peaks import usable_pool
from procdoe.solvers.search.scatter import screening_points
from procdoe.solvers.search.sweep import SEARCH_RESOLUTION
from procdoe.solvers.search.verification import search_for_bound, verification_cost

_ROUNDS, _FRUGAL_ROUNDS, _IDLE_ROUNDS, _ANSWERS, _FRUGAL_ANSWERS, _PLANS = 15, 3, 4, 25, 2, 6
_FIRST_POINTS, _MOST_PEAKS = 200, 30
_LAST_BREADTH = 4
_CLOSE = 0.02  # Of the inputs' ranges.
_ROUGH = 2e-3  # A tolerance for while much is still going to change.
_MATCH = 1e-7  # Of the outputs' size. A rival that comes closer everywhere is the truth itself.
_WITHIN_REACH = 1.5  # Times the ceiling. A higher minimum is no threat.
_ROUND_SHARE, _PLAN_SHARE = 1 / 3, 1 / 5  # Of a budget.


@dataclass(frozen=True, eq=False)
class Judged:
    """A design, with weights that are shares of the effort, and each rival's best answers to it."""

    points: Array
    weights: Array
    minima: Mapping[int, Minima]
    is_tidy: bool = False  # A method has placed its points.

    @property
    def value(self) -> float:
        return min(float(found.squares[0]) for found in self.minima.values())

    @property
    def is_cut_short(self) -> bool:
        return any(found.is_cut_short for found in self.minima.values())


class Contest(Arena):
    def __init__(
        self, study: Study, request: Request, known_root: Array, earlier: Mapping[int, Rows]
    ) -> None:
        """`earlier` gives each rival's rows for the runs so far."""
        super().__init__(study, request, known_root)
        self._kernel, self._rng = Distance(self.runner), np.random.default_rng(request.seed)
        root = math.sqrt(request.effort or 1)
        spread: dict[int, Rows] = {k: _scaled(rows, 1 / root) for k, rows in earlier.items()}
        self._closest = Closest(self.runner, self._kernel, spread, self._rng)
        self._defence = Defence(self.runner, self._closest, self._evaluator, self._task)
        self._best: Judged | None = None
        self._ceiling: Mixture | None = None  # The lowest that holds everywhere.
        self._explored: Array | None = None

    def result(self) -> Result:
        panel, boxes = self.runner, self._closest.boxes
        own = np.vstack([self._kernel.stances(k, box.start[None]) for k, box in boxes.items()])
        self._pose(
            self._kernel, lambda count: panel.is_paid[0] + count * any(panel.is_paid[1:]), own
        )
        status: Status
        try:
            with panel.allowance(panel.remaining * (1 - _PLAN_SHARE * bool(self.request.effort))):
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
        with self.runner.recalling():
            for row, cause in self.runner.ask(0, points, self._own_values(0)).failures.items():
                where = describe_point(self.study.model.inputs, points[row])
                raise ModelError(f"The plan cannot be scored at {where}: {cause}")
            judged = self._judged(points, weights, _LAST_BREADTH)
            return 0.0 if judged.value <= self._negligible(points) else judged.value

    def broken_rules(self, points: Array) -> list[str]:
        return broken_rules(self.study, self._evaluator(self._mixture.stances).sample(points))

    def _rounds(self, own: Array) -> Status:
        frugal = self.runner.frugal
        self._mixture, gaps = self._opening(own), list[float]()
        for _ in range(_FRUGAL_ROUNDS if self.method.frugal else _ROUNDS):
            # 1. On the points at hand, let the weights and the rivals settle.
            self._settle(self.tolerance if gaps else max(self.tolerance, _ROUGH))

            # 2. Judge the best design by the ceiling, if that may be close.
            assert self._best is not None
            gaps.append(1 - self._best.value / self._mixture.level)
            if (
                len(gaps) > 1
                and gaps[-1] <= self.tolerance
                and self._is_tidy(self._best)
                and self._is_confirmed()
            ):
                return "converged" if self._ceiling else "settled"
            if len(gaps) > _IDLE_ROUNDS and min(gaps[-_IDLE_ROUNDS:]) > 0.9 * min(
                gaps[1:-_IDLE_ROUNDS], default=math.inf
            ):
                break

            # 3. Let the method find better points, against the linearised rivals.
            task, points = self._defence.task(self._mixture), self._mixture.pool.points
            task.hints, self.runner.known_points = points, points if frugal else points[:0]
            if _ROUND_SHARE * task.evaluator.affordable() < (3 if frugal else _FIRST_POINTS):
                raise BudgetSpent
            outcome = self._run(task, _ROUND_SHARE, 1 / len(gaps))
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            support, self._explored = (
                outcome.iterate.support.points,
                outcome.iterate.explored.points,
            )
            judged = self._judged(
                support, outcome.iterate.weights, not self._has_dear_rival, is_tidy=True
            )
            self._consider(judged)
            self._answer(judged, self._explored if self._keeps_all else support)
        self._settle(self.tolerance)
        if self._is_confirmed():
            return "converged" if self._ceiling else "settled"
        return "settled" if self.method.frugal else "stalled"

    def _opening(self, own: Array) -> Mixture:
        """Each rival's fit to a spread of points."""
        evaluator, space = self._evaluator(own), self.study.space
        size = self._kernel.width
        count = (
            6 + 2 * size + 2 * space.dimension if self.runner.frugal else _FIRST_POINTS + 4 * size
        )
        count = int(min(count, max(evaluator.affordable() / 30, size + 2)))
        if self._is_on_grid:
            self._grid = allowed_candidates(self._task(evaluator, np.zeros((len(own), 0, size))))
            pool = evaluator.pool(self._rng.permutation(self._grid)[:count])
            pool = pool if len(pool) > size else evaluator.pool(self._grid)
        else:
            pool = usable_pool(evaluator, screening_points(space, count, self._rng), 2 * size + 8)
        if not len(pool):
            self._task(evaluator, np.zeros((len(own), 0, size))).begin(pool)  # It says why.
        points = pool.points
        for is_last in (False, False, True):
            even = np.full(len(points), 1 / len(points))
            with self.runner.allowance(self.runner.remaining / 2):
                judged = self._judged(points, even, 1, stances=own)
            rival = min(judged.minima, key=lambda k: judged.minima[k].squares[0])
            if judged.value > (negligible := self._negligible(points)):
                self._best = judged
                return self._defence.mixture(self._stances(judged, 0)[0], points)
            # They may still differ between these points.
            theta = judged.minima[rival].thetas[:1]
            alone = self._defence.mixture(self._kernel.stances(rival, theta), points)
            found = (
                alone
                if is_last or self.runner.frugal
                else self._searched(dataclasses.replace(alone, level=negligible or 1e-200))
            )
            if found is alone or found.level <= 1e4 * negligible:
                break
            points = found.pool.points
        item = self.study.entrants[rival]
        where = f", with {describe_point(item.model.parameters, theta[0])}" * bool(theta.size)
        raise InputError(
            f"{item.name!r} can match the true model exactly{where}, so no experiment tells them apart. "
            "If it is the more general model, make it the truth and the simpler one the rival. Or bound "
            "its parameters away from these values."
        )

    def _settle(self, tolerance: float) -> None:
        """The weights need to be no more precise than the gap that is left."""
        assert self._best is not None
        for _ in range(_FRUGAL_ANSWERS if self._has_dear_rival else _ANSWERS):
            gap = 1 - self._best.value / self._mixture.level
            precision = float(np.clip(gap / 20, tolerance / 10, max(_ROUGH, tolerance / 10)))
            self._mixture, iterate = self._defence.lowered(self._mixture, precision)
            least = self._mixture.level * (1 - tolerance / 2)
            if self._best.value >= least:
                return
            judged = self._judged(iterate.support.points, iterate.weights, 0)
            if judged.value > self._best.value and not self._has_dear_rival:
                judged = self._judged(judged.points, judged.weights, 1)
            self._consider(judged)
            if judged.value >= least:
                return
            self._answer(judged, judged.points)

    def _is_tidy(self, judged: Judged) -> bool:
        """Weights on a pool may share one experiment among its neighbours."""
        space = self.study.space
        ruler = Ruler.for_bounds(space.lower, space.upper)
        return judged.is_tidy or len(clusters(space, judged.points, _CLOSE, ruler)) == len(
            judged.points
        )

    def _is_confirmed(self) -> bool:
        """Whether the best design holds against a wider search of the rivals, and of the experiments."""
        assert self._best is not None
        best = self._judged(
            self._best.points, self._best.weights, _LAST_BREADTH, self._best.is_tidy
        )
        if best.value < self._best.value:
            self._best = best
        if not self.method.frugal:
            self._mixture = self._searched(self._mixture)
            if self._ceiling is None or self._mixture.level < self._ceiling.level:
                self._ceiling = self._mixture
        self._note_step()
        if best.value >= (1 - self.tolerance) * (self._ceiling or self._mixture).level:
            return True
        self._answer(best, best.points)
        return False

    def _searched(self, mixture: Mixture) -> Mixture:
        """With the points at which these stances, in these shares, are furthest from the truth."""
        evaluator, certificate = self._evaluator(mixture.stances), mixture.certificate
        if self._is_on_grid:
            pool = evaluator.pool(self._grid)
        else:
            order = np.argsort(-certificate.variance(mixture.pool.sensitivities), kind="stable")
            tops = mixture.pool.points[order[: self._kernel.width + 1]]
            starts = (
                tops
                if self._best is None
                else unique_rows(np.vstack([self._best.points[:_MOST_PEAKS], tops]))
            )
            pool = search_for_bound(self.posed, evaluator, certificate, starts, self.request.seed)
        variance = certificate.variance(pool.sensitivities)
        highest = pool[
            np.argsort(-variance, kind="stable")[: min(_MOST_PEAKS, int((variance > 1).sum()))]
        ]
        level = mixture.level * max(variance.max(initial=0), 1)
        return dataclasses.replace(mixture, pool=(mixture.pool + highest).distinct(), level=level)

    def _judged(
        self,
        points: Array,
        weights: Array,
        breadth: float,
        is_tidy: bool = False,
        stances: Array | None = None,
    ) -> Judged:
        stances = self._mixture.stances if stances is None else stances
        per_run, minima = weights / self._evaluator(stances).costs(points), {}
        for rival, box in self._closest.boxes.items():
            known = stances[stances[:, 0] == rival, 1 : 1 + len(box.start)]
            if self._best is not None:
                known = (
                    unique_rows(np.vstack([known, self._best.minima[rival].thetas[:1]]))
                    if known.size
                    else self._best.minima[rival].thetas[:1]
                )
            minima[rival] = self._closest.minima(rival, points, per_run, known, breadth)
            if not len(minima[rival].squares):
                name = self.study.entrants[rival].name
                raise ModelError(
                    f"{name!r} fails at some of the experiments, at all values tried. Give it "
                    "better values or bounds."
                )
        return Judged(points, weights, minima, is_tidy)

    def _consider(self, judged: Judged) -> None:
        if judged.is_cut_short:
            raise BudgetSpent
        best = self._best
        favour = 0 if best is None else self.tolerance / 2 * (judged.is_tidy - best.is_tidy)
        if best is None or judged.value * (1 + favour) > best.value:
            self._best = judged
            self._note_step()

    def _note_step(self) -> None:
        assert self._best is not None
        bound = min(self._best.value / self._ceiling.level, 1) if self._ceiling else None
        self.history.append(
            Step(len(self.history) + 1, self.runner.evaluations, self._best.value, bound)
        )
        self._report_progress()

    def _answer(self, judged: Judged, points: Array) -> None:
        """The rivals take up their best answers to a design, and `points` join the pool."""
        mixture, held = self._mixture, self._mixture.pool.points
        if (
            self.runner.frugal and not self._keeps_all
        ):  # Each point costs an evaluation at every step.
            variance = mixture.certificate.variance(mixture.pool.sensitivities)
            held = held[np.argsort(-variance, kind="stable")[: 3 * self._kernel.width + 6]]
        stances, squares = self._stances(
            judged, 0 if self._has_dear_rival else _WITHIN_REACH * mixture.level
        )
        urgent = squares < mixture.level * (1 - self.tolerance / 2)
        self._mixture = self._defence.joined(
            mixture, stances, urgent, unique_rows(np.vstack([points, held]))
        )

    def _stances(self, judged: Judged, below: float) -> tuple[Array, Array]:
        """Each rival's lowest minimum and those `below` a misfit, with their misfits."""
        stances, squares = [], []
        for rival, found in judged.minima.items():
            count = max(int((found.squares < below).sum()), 1)
            stances.append(self._kernel.stances(rival, found.thetas[:count]))
            squares.append(found.squares[:count])
        return np.vstack(stances), np.concatenate(squares)

    def _task(self, evaluator: Evaluator, roots: Array) -> Task:
        count = len(roots)
        tolerance = self.tolerance / (
            1 if self.method.frugal or self.method_name == "vdm" else 10 if count == 1 else 3
        )
        optima = np.zeros(count) if count > 1 else None
        return Task(
            self.posed,
            evaluator,
            roots,
            np.full(count, 1 / count),
            self.request.seed,
            tolerance,
            optima,
            is_reference=True,
        )

    def _in_whole_runs(self, best: Judged, effort: float, status: Status) -> tuple[Judged, Array]:
        plans: list[tuple[Judged, Array]] = []
        settled, is_hurried = self._mixture, status == "interrupted"
        with contextlib.suppress(TooFewRuns, BudgetSpent):
            for _ in range(1 if is_hurried else _PLANS):
                task, iterate = self._linearised_plan(best)
                move, dial = (
                    self.method.moves_points and not is_hurried,
                    self._dials and not is_hurried,
                )
                with self.runner.allowance(self.runner.remaining / 3):
                    whole, runs = in_whole_runs(task, iterate, effort, move, dial)
                breadth = 0 if is_hurried else 1 if self._has_dear_rival else _LAST_BREADTH
                judged = self._judged(whole.support.points, whole.weights, breadth)
                plans += [(judged, runs)] * (not (plans and judged.is_cut_short))
                if judged.value >= 0.995 * math.exp(whole.value):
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
        support, explored = task.evaluator.pool(best.points), iterate.explored
        if self._is_on_grid and not self.runner.frugal:
            explored = task.evaluator.pool(self._grid)
        if len(support) < len(best.points):
            return task, iterate
        return task, dataclasses.replace(
            iterate, support=support, weights=best.weights, explored=explored
        )

    def _assembled(self, judged: Judged, runs: Array | None, status: Status) -> Result:
        assert self._best is not None
        order, mixture = reading_order(judged.points), self._ceiling or self._mixture
        evaluator, value = self._evaluator(mixture.stances), math.log(judged.value)
        shares = (judged.weights / evaluator.costs(judged.points))[order]
        design = Design(
            self.study.model.inputs,
            judged.points[order],
            shares,
            None if runs is None else runs[order],
        )
        with self.runner.recalling():
            support = evaluator.sample(design.points)
            scores = {
                self.study.entrants[k].name: self._score(k, found, design, shares)
                for k, found in judged.minima.items()
            }
        basis: Basis | None = None
        certificate, bound = mixture.certificate, None
        if self._ceiling is not None and support.solved.all():
            ceiling = certificate.ceiling(max(certificate.variance(support.sensitivities).max(), 1))
            basis = "grid" if self._is_on_grid else "search"
            bound = min(efficiency_bound(value, ceiling, 1e-3), 1 - SEARCH_RESOLUTION)
        pool = Pool(design.points, support.sensitivities)
        self._advise(judged, status, basis, verification_cost(self.posed, evaluator, len(pool)))
        return self._result(
            design,
            {0: self._own_values(0)} | {k: found.thetas[0] for k, found in judged.minima.items()},
            evidence_from(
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
        so_far = self._closest.earlier_rows(self._kernel.stances(rival, found.thetas[:1])).shape[1]
        total, each = (planned * found.squares[0] / shares.sum(),) * 2
        if so_far:
            alone = self._closest.minima(
                rival, design.points, shares, found.thetas, 1, alone=True
            ).squares[0]
            each = planned * alone / shares.sum() * (alone > self._negligible(design.points))
        freedom = max(
            so_far + len(design.points) * len(self.study.model.outputs) - found.thetas.shape[1], 1
        )
        needed = runs_needed(
            lambda n: total * min(n / planned, 1) + each * max(n / planned - 1, 0),
            freedom,
            len(design.points),
        )
        return RivalScore(self._values(rival, found.thetas[0]), float(found.squares[0]), needed)

    def _advise(self, judged: Judged, status: Status, basis: Basis | None, cost: int) -> None:
        for rival, found in judged.minima.items():
            name = self.study.entrants[rival].name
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

    def _negligible(self, points: Array) -> float:
        """A T that is no more than the models' own errors."""
        outputs = self.runner.ask(0, points, self._own_values(0)).outputs
        kernels = [item.model.kernel for item in self.study.entrants]
        error = max(_MATCH, *(10 * max(kernel.accuracy, kernel.output_noise) for kernel in kernels))
        sizes = np.nan_to_num(self.study.model.noise.whiten(outputs, outputs[:, :, None])) ** 2
        return error**2 * float(
            (
                sizes.sum(axis=(1, 2))
                / self._evaluator(np.zeros((1, self._kernel.width))).costs(points)
            ).max()
        )

    @property
    def _is_on_grid(self) -> bool:
        return self.study.candidates is not None or self.method_name in ("vdm", "ybt")

    @property
    def _has_dear_rival(self) -> bool:
        return any(map(self._closest.is_frugal, self._closest.boxes))

    @property
    def _keeps_all(self) -> bool:
        """Whether only the truth is expensive. Then every point that was paid for stays of use."""
        return self.runner.frugal and not any(self.runner.is_paid[1:])


def _scaled(rows: Rows, factor: float) -> Rows:
    return lambda thetas: factor * rows(thetas)
