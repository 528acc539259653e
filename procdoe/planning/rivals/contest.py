"""The criterion T. The design and the rivals answer each other, until the design's T meets its ceiling."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, ModelError
from procdoe.core.space import drop_repeated_rows
from procdoe.core.variables import describe_point
from procdoe.estimation.least_squares import Linearise
from procdoe.evaluation.contrasts import TCriterionBackend
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.candidates import list_allowed_candidates
from procdoe.methods.loop.task import Status, Task
from procdoe.planning.effort import choose_effort
from procdoe.planning.request import Request
from procdoe.planning.result import Step
from procdoe.planning.rivals.arena import Arena
from procdoe.planning.rivals.closest import Closest, Judged
from procdoe.planning.rivals.defence import Defence, Mixture
from procdoe.problem.study import Study
from procdoe.solvers.clustering import find_clusters
from procdoe.solvers.search.variance import find_peaks, screen_space

_ROUNDS = 15
_FRUGAL_ROUNDS = 3
_IDLE_ROUNDS = 4
_ANSWERS = 25
_FRUGAL_ANSWERS = 2
_FIRST_POINTS = 200
_MOST_PEAKS = 30
_SEARCHES = 4
LAST_BREADTH = 4
_CROWD = 6
_CROWDED_TOLERANCE = 1e-2
_CLOSE = 0.02  # Of the inputs' ranges.
_ROUGH = 2e-3  # A tolerance for while much is still going to change.
_MATCH = 1e-7  # Of the outputs' size. A rival that comes closer everywhere is the truth itself.
_WITHIN_REACH = 1.5  # Times the ceiling. A higher minimum is no threat.
_ROUND_SHARE = 1 / 3  # Of a budget.


class Contest(Arena):
    def __init__(
        self, study: Study, request: Request, known_root: Array, earlier: Mapping[int, Linearise]
    ) -> None:
        """`earlier` gives each rival's rows for the runs so far."""
        super().__init__(study, request, known_root)
        self._backend = TCriterionBackend(self.runner)
        self._rng = np.random.default_rng(request.seed)
        root = math.sqrt(request.effort or 1)
        spread: dict[int, Linearise] = {k: _scaled(rows, 1 / root) for k, rows in earlier.items()}
        self._closest = Closest(self.runner, self._backend, spread, self._rng)
        self._defence = Defence(self.runner, self._closest, self._evaluator, self._task)
        self._best: Judged | None = None
        self._ceiling: Mixture | None = None  # The lowest that holds everywhere.

    def _rounds(self, own: Array) -> Status:
        is_expensive = self.runner.is_expensive
        self._mixture = self._opening(own)
        gaps = list[float]()
        for _ in range(_FRUGAL_ROUNDS if self.method.is_expensive else _ROUNDS):
            # 1. On the points at hand, let the weights and the rivals settle.
            self._settle(self.tolerance if gaps else max(self.tolerance, _ROUGH))

            # 2. Judge the best design by the ceiling, if that may be close.
            assert self._best is not None
            gaps.append(1 - self._best.value / self._mixture.level)
            is_ready = len(gaps) > 2 or (len(gaps) > 1 and self._is_tidy(self._best))
            if is_ready and gaps[-1] <= self.tolerance and self._is_confirmed():
                return "converged" if self._ceiling else "settled"
            if min(gaps[-_IDLE_ROUNDS:]) > 0.9 * min(gaps[1:-_IDLE_ROUNDS], default=math.inf):
                break

            # 3. Let the method find better points, against the linearised rivals. With a crowd of
            # stances that is slow, and the ceiling's own peaks do as well.
            if self._is_crowded and not self.method.is_expensive:
                self._mixture = self._searched(self._mixture)
                continue
            foremost = np.sort(
                np.argsort(-self._mixture.shares, kind="stable")[: _CROWD + len(own) - 1]
            )
            task = self._defence.task(self._mixture.only(foremost))
            points = self._mixture.pool.points
            task.hints = points
            self.runner.known_points = points if is_expensive else points[:0]
            if _ROUND_SHARE * task.evaluator.affordable() < (3 if is_expensive else _FIRST_POINTS):
                raise BudgetSpent
            outcome = self._run(task, _ROUND_SHARE, 1 / len(gaps))
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            support = outcome.iterate.support.points
            judged = self._judged(
                support, outcome.iterate.weights, not self._has_dear_rival, is_tidy=True
            )
            self._consider(judged)
            self._answer(judged, outcome.iterate.explored.points if self._keeps_all else support)
        self._settle(self.tolerance)
        if self._is_confirmed():
            return "converged" if self._ceiling else "settled"
        return "settled" if self.method.is_expensive else "stalled"

    def _opening(self, own: Array) -> Mixture:
        """Each rival's fit to a spread of points."""
        evaluator = self._evaluator(own)
        space = self.study.space
        size = self._backend.width
        count = (
            6 + 2 * size + 2 * space.dimension
            if self.runner.is_expensive
            else _FIRST_POINTS + 4 * size
        )
        count = int(min(count, max(evaluator.affordable() / 30, size + 2)))
        if self._is_on_grid:
            self._grid = list_allowed_candidates(
                self._task(evaluator, np.zeros((len(own), 0, size)))
            )
            pool = evaluator.pool(self._rng.permutation(self._grid)[:count])
            pool = pool if len(pool) > size else evaluator.pool(self._grid)
        else:
            pool = screen_space(evaluator, self._hints, count, choose_effort(evaluator), self._rng)
        if not len(pool):
            self._task(evaluator, np.zeros((len(own), 0, size))).set_up_objective(
                pool
            )  # It says why.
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
            alone = self._defence.mixture(self._backend.stances(rival, theta), points)
            found = (
                alone
                if is_last or self.runner.is_expensive
                else self._searched(dataclasses.replace(alone, level=negligible or 1e-200))
            )
            if found is alone or found.level <= 1e4 * negligible:
                break
            points = found.pool.points
        item = self.study.rival_models[rival]
        where = f", with {describe_point(item.model.parameters, theta[0])}" * bool(theta.size)
        if self.study.candidates is not None:
            where += f", at the {len(self._grid):,} allowed candidates"
        raise InputError(
            f"{item.name!r} can match the true model exactly{where}, so no experiment tells them apart. "
            "If it is the more general model, make it the truth and the simpler one the rival. Or bound "
            "its parameters away from these values."
        )

    def _settle(self, tolerance: float) -> None:
        """The weights need to be no more precise than the gap that is left."""
        assert self._best is not None
        for _ in range(_FRUGAL_ANSWERS if self._has_dear_rival else _ANSWERS):
            if self._is_crowded and self.request.tolerance is None:
                self.tolerance = max(self.tolerance, _CROWDED_TOLERANCE)
                tolerance = max(tolerance, self.tolerance)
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
        return judged.is_tidy or len(find_clusters(space, judged.points, _CLOSE)) == len(
            judged.points
        )

    def _is_confirmed(self) -> bool:
        """Whether the best design holds against a wider search of the rivals, and of the experiments."""
        assert self._best is not None
        best = self._judged(self._best.points, self._best.weights, LAST_BREADTH, self._best.is_tidy)
        if best.value < self._best.value:
            self._best = best
        # A new peak often shows only that the rivals have a better answer, which the design ignores.
        for _ in range(1 if self.method.is_expensive else _SEARCHES):
            if not self.method.is_expensive:
                self._mixture = self._searched(self._mixture)
                if self._ceiling is None or self._mixture.level < self._ceiling.level:
                    self._ceiling = self._mixture
            self._note_step()
            if best.value >= (1 - self.tolerance) * (self._ceiling or self._mixture).level:
                return True
            if (
                self._is_crowded
            ):  # If the stances moved, they would find new gaps between the points.
                self._mixture = self._defence.mixture(
                    self._mixture.stances, self._mixture.pool.points
                )
            else:
                self._answer(best, best.points)
                self._mixture = self._defence.lowered(self._mixture, self.tolerance / 10)[0]
            if best.value < (1 - self.tolerance) * self._mixture.level:
                break
        return False

    def _searched(self, mixture: Mixture) -> Mixture:
        """With the points at which these stances, in these shares, are furthest from the truth."""
        evaluator = self._evaluator(mixture.stances)
        certificate = mixture.certificate
        if self._is_on_grid:
            pool = evaluator.pool(self._grid)
        else:
            order = np.argsort(-certificate.variance(mixture.pool.sensitivities), kind="stable")
            tops = mixture.pool.points[order[: self._backend.width + 1]]
            starts = (
                tops
                if self._best is None
                else drop_repeated_rows(np.vstack([self._best.points[:_MOST_PEAKS], tops]))
            )
            pool = find_peaks(
                evaluator, certificate, starts, mixture.pool, choose_effort(evaluator), self._rng
            )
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
        per_run = weights / self._evaluator(stances).costs(points)
        minima = {}
        for rival, box in self._closest.boxes.items():
            known = stances[stances[:, 0] == rival, 1 : 1 + len(box.start)]
            if self._best is not None:
                known = (
                    drop_repeated_rows(np.vstack([known, self._best.minima[rival].thetas[:1]]))
                    if known.size
                    else self._best.minima[rival].thetas[:1]
                )
            minima[rival] = self._closest.minima(rival, points, per_run, known, breadth)
            if not len(minima[rival].squares):
                name = self.study.rival_models[rival].name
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
        mixture = self._mixture
        held = self._mixture.pool.points
        if self.runner.is_expensive and not self._keeps_all:
            # Each point costs an evaluation at every step.
            variance = mixture.certificate.variance(mixture.pool.sensitivities)
            held = held[np.argsort(-variance, kind="stable")[: 3 * self._backend.width + 6]]
        stances, squares = self._stances(
            judged, 0 if self._has_dear_rival else _WITHIN_REACH * mixture.level
        )
        urgent = squares < mixture.level * (1 - self.tolerance / 2)
        self._mixture = self._defence.joined(
            mixture, stances, urgent, drop_repeated_rows(np.vstack([points, held]))
        )

    def _stances(self, judged: Judged, below: float) -> tuple[Array, Array]:
        """Each rival's lowest minimum and those `below` a misfit, with their misfits."""
        stances = []
        squares = []
        for rival, found in judged.minima.items():
            count = max(int((found.squares < below).sum()), 1)
            stances.append(self._backend.stances(rival, found.thetas[:count]))
            squares.append(found.squares[:count])
        return np.vstack(stances), np.concatenate(squares)

    def _task(self, evaluator: Evaluator, roots: Array) -> Task:
        count = len(roots)
        is_slow = self.method.is_expensive or self.method_name == "vdm"
        tolerance = self.tolerance / (1 if is_slow else 10 if count == 1 else 3)
        optima = np.zeros(count) if count > 1 else None
        return Task(
            self.posed,
            evaluator,
            roots,
            np.full(count, 1 / count),
            self.request.seed,
            tolerance,
            choose_effort(evaluator),
            self._hints,
            optima,
            is_reference=True,
        )

    def _negligible(self, points: Array) -> float:
        """A T that is no more than the models' own errors."""
        outputs = self.runner.run_model(0, points, self._own_values(0)).outputs
        backends = [item.model.backend for item in self.study.rival_models]
        error = max(
            _MATCH, *(10 * max(backend.accuracy, backend.output_noise) for backend in backends)
        )
        sizes = np.nan_to_num(self.study.model.noise.whiten(outputs, outputs[:, :, None])) ** 2
        costs = self._evaluator(np.zeros((1, self._backend.width))).costs(points)
        return error**2 * float((sizes.sum(axis=(1, 2)) / costs).max())

    @property
    def _is_crowded(self) -> bool:
        """A rival with a kink, or a peak that can sit anywhere, has a continuum of best answers."""
        return int((self._mixture.shares > 1e-3).sum()) >= _CROWD + len(self._closest.boxes)

    @property
    def _is_on_grid(self) -> bool:
        return self.study.candidates is not None or self.method_name in ("vdm", "ybt")

    @property
    def _has_dear_rival(self) -> bool:
        return any(map(self._closest.is_frugal, self._closest.boxes))

    @property
    def _keeps_all(self) -> bool:
        """Whether only the truth is expensive. Then every point that was paid for stays of use."""
        return self.runner.is_expensive and not any(self.runner.is_paid[1:])


def _scaled(rows: Linearise, factor: float) -> Linearise:
    return lambda thetas: factor * rows(thetas)
