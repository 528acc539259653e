"""The rivals' side of the criterion T: the mixture of stances whose largest misfit is least.

For any stances with shares α, no design's T exceeds the highest Σ α Δᵀ Σ⁻¹ Δ over the experiments. That
is the equivalence theorem's ceiling. The weights of the linearised problem say how to lower it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.model_set import ModelSet
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.rivals.closest import Closest
from procdoe.solvers.weights.thinning import thin_design

_MOST_STEPS = 40
_MOST_FRUGAL_STEPS = 8
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e4
_PINNING = 1e5  # Times a parameter's sensitivity: what keeps it on its bound.
_ON_BOUND = 1e-8
# Between two stances, in roots of T.
_SAME = 3e-3
_ALIKE = 0.1
_IDLE = 1e-6  # A smaller share defends nothing.
_MOST_STANCES = 40
_MOST_IDLE = 4


@dataclass(frozen=True, eq=False)
class Mixture:
    stances: Array
    pool: Pool
    earlier: Array  # (stances, any, width): the rows of the runs so far.
    shares: Array
    level: float  # The ceiling of T, as far as the pool shows.

    @property
    def certificate(self) -> Certificate:
        factor = np.zeros((len(self.stances), self.earlier.shape[2], 1))
        factor[:, -1, 0] = np.sqrt(self.shares / self.level)
        return Certificate(
            factor, float(((self.earlier @ factor) ** 2).sum()), math.log(self.level)
        )

    def only(self, chosen: Array) -> "Mixture":
        pool = Pool(self.pool.points, self.pool.sensitivities[chosen])
        return _mixed(self.stances[chosen], pool, self.earlier[chosen])


class Defence:
    def __init__(
        self,
        model_set: ModelSet,
        closest: Closest,
        evaluator: Callable[[Array], Evaluator],
        task: Callable[[Evaluator, Array], Task],
    ) -> None:
        """`task` is made from an evaluator and the roots of what counts as known."""
        self._closest = closest
        self._evaluator = evaluator
        self._task = task
        self._model_set = model_set
        self._damping = _FIRST_DAMPING

    def mixture(self, stances: Array, points: Array) -> Mixture:
        """Points at which a stance fails are left out."""
        return _mixed(
            stances, self._evaluator(stances).pool(points), self._closest.earlier_rows(stances)
        )

    def joined(self, mixture: Mixture, minima: Array, urgent: Array, points: Array) -> Mixture:
        """With those `minima` that are `urgent`, or unlike all stances. A few idle stances stay too."""
        held = len(mixture.stances)
        whole = self.mixture(np.vstack([mixture.stances, minima]), points)
        kept = np.flatnonzero(mixture.shares > _IDLE).tolist()
        for row in range(held, len(whole.stances)):
            kept += [row] * (
                _distance(whole, row, kept) > (_SAME if urgent[row - held] else _ALIKE)
            )
        for row in np.flatnonzero(mixture.shares <= _IDLE)[::-1][:_MOST_IDLE].tolist():
            kept += [row] * (_distance(whole, row, kept) > _ALIKE)
        return whole.only(np.sort(kept[:_MOST_STANCES]))

    def task(self, mixture: Mixture, pinned: Array | None = None) -> Task:
        """The problem with the rivals linearised. A damping keeps them close to where that holds."""
        rows = mixture.pool.sensitivities[..., :-1]
        sizes = self._sizes(mixture.stances)
        strengths = np.maximum(
            np.sqrt((rows**2).sum(axis=2).mean(axis=1)), math.sqrt(mixture.level) / sizes
        )
        if pinned is None:
            lower, upper = self._bounds(mixture.stances)
            gaps = np.minimum(mixture.stances[:, 1:] - lower, upper - mixture.stances[:, 1:])
            is_near = ((gaps <= _ON_BOUND * sizes) & (lower < upper)).any()
            pinned = self._pinned(mixture)[0] if is_near else lower == upper
        stiffness = strengths * np.where(pinned, _PINNING, math.sqrt(self._damping))
        roots = stiffness[:, :, None] * np.eye(sizes.shape[1], sizes.shape[1] + 1)
        return self._task(self._evaluator(mixture.stances), np.hstack([mixture.earlier, roots]))

    def weighed(self, mixture: Mixture, precision: float) -> tuple[Task, Iterate]:
        """The best weights of the pool, for the linearised rivals."""
        _, task, iterate = self._pinned(mixture, precision)
        return task, iterate

    def lowered(self, mixture: Mixture, precision: float) -> tuple[Mixture, Iterate]:
        """Move the stances while that lowers the ceiling. Also the best weights against them."""
        self._damping = min(self._damping, _FIRST_DAMPING)
        is_frugal = any(map(self._closest.is_frugal, self._closest.boxes))
        for _ in range(_MOST_FRUGAL_STEPS if is_frugal else _MOST_STEPS):
            pinned, _, iterate = self._pinned(mixture, precision)
            promised = mixture.level - math.exp(iterate.value)
            if promised <= 2 * precision * mixture.level or self._damping > _MOST_DAMPING:
                return mixture, iterate
            stances, length = self._moved(mixture.stances, _steps(iterate.certificate) * ~pinned)
            with self._model_set.discard_failures():
                sample = self._evaluator(stances).sample(mixture.pool.points)
            gain = -1.0
            earlier = self._closest.earlier_rows(stances)
            if sample.solved.all() and np.isfinite(earlier).all():
                trial = _mixed(stances, Pool(sample.points, sample.roots), earlier)
                if (gain := (mixture.level - trial.level) / (length * promised)) > 0:
                    mixture = _without_twins(trial)
            factor = 0.03 if gain > 0.75 else 1 if gain > 0.25 else 5 if gain > 0 else 30
            self._damping = max(self._damping * factor, _LEAST_DAMPING)
        return mixture, self.weighed(mixture, precision)[1]

    def _pinned(self, mixture: Mixture, precision: float = 1e-3) -> tuple[Array, Task, Iterate]:
        """Which parameters would leave their bounds, and the solution in which they stay."""
        values = mixture.stances[:, 1:]
        lower, upper = self._bounds(mixture.stances)
        margin = _ON_BOUND * self._sizes(mixture.stances)
        pinned = lower == upper
        while True:
            task = self.task(mixture, pinned)
            task.set_up_objective(mixture.pool)
            found = task.solve_weights(mixture.pool, precision, None, "newton")
            steps = _steps(found.certificate)
            leaving = ~pinned & np.where(
                steps > 0, values >= upper - margin, (values <= lower + margin) & (steps < 0)
            )
            if not leaving.any():
                few = thin_design(
                    task.objective,
                    mixture.pool.sensitivities,
                    found,
                    precision,
                    keep_bound=False,
                    heaviest=1e-3,
                )
                return pinned, task, Iterate.of(mixture.pool, few)
            # One at a time, since the others may then turn inward.
            pull = (
                np.abs(steps)
                * np.linalg.norm(mixture.pool.sensitivities[..., :-1], axis=(1, 2))
                * leaving
            )
            pinned = pinned | (leaving & (pull == pull.max(axis=1, keepdims=True)))

    def _moved(self, stances: Array, steps: Array) -> tuple[Array, float]:
        """Each goes only as far as its first bound. Also the shortest such share of a step."""
        values = stances[:, 1:]
        lower, upper = self._bounds(stances)
        is_log = self._table(stances, "is_log", 0.0) > 0
        with np.errstate(all="ignore"):
            ends = np.where(steps > 0, upper, lower)
            room = np.where(is_log, values * np.log(ends / values), ends - values) / steps
            lengths = np.where(steps == 0, 1, room).min(axis=1, keepdims=True, initial=1)
            moved = np.where(
                is_log,
                values * np.exp((lengths * steps / values).clip(-5, 5)),
                values + lengths * steps,
            )
        moved = np.where((steps != 0) & (room <= lengths), ends, moved)
        return np.hstack([stances[:, :1], moved.clip(lower, upper)]), max(
            float(lengths.min()), 1e-9
        )

    def _bounds(self, stances: Array) -> tuple[Array, Array]:
        return self._table(stances, "lower", 0.0), self._table(stances, "upper", 0.0)

    def _sizes(self, stances: Array) -> Array:
        scales = self._table(stances, "scales", 1.0) * (1 - self._table(stances, "is_log", 0.0))
        return np.maximum(np.abs(stances[:, 1:]), scales)

    def _table(self, stances: Array, name: str, padding: float) -> Array:
        table = np.full(stances[:, 1:].shape, padding)
        for row, stance in zip(table, stances, strict=True):
            own = getattr(self._closest.boxes[int(stance[0])], name)
            row[: len(own)] = own
        return table


def _steps(certificate: Certificate) -> Array:
    """A stance's factor is a multiple of (−δ, 1), where δ is its best change."""
    factor = certificate.factor[:, :, 0]
    is_seen = np.abs(factor[:, -1:]) > 1e-140
    return -factor[:, :-1] / np.where(is_seen, factor[:, -1:], np.inf)


def _mixed(stances: Array, pool: Pool, earlier: Array) -> Mixture:
    squares = (pool.sensitivities[..., -1] ** 2).sum(axis=2) + (earlier[..., -1] ** 2).sum(axis=1)[
        :, None
    ]
    highest = squares.max(axis=1, initial=0)
    shares = np.eye(len(stances))[highest.argmin()]
    count = len(stances)
    if count > 1 and highest.min() > 0:
        table = np.column_stack([(squares / highest.min()).clip(0, 1e12).T, -np.ones(len(pool))])
        answer = linprog(
            np.eye(count + 1)[-1], table, np.zeros(len(pool)), [[1] * count + [0]], [1]
        )
        if (
            answer.success
            and ((found := answer.x[:-1].clip(0) / answer.x[:-1].clip(0).sum()) @ squares).max()
            < highest.min()
        ):
            shares = found
    return Mixture(stances, pool, earlier, shares, float((shares @ squares).max(initial=0)))


def _without_twins(mixture: Mixture) -> Mixture:
    kept: list[int] = []
    for row in np.argsort(-mixture.shares, kind="stable").tolist():
        kept += [row] * (_distance(mixture, row, kept) > _SAME)
    return mixture if len(kept) == len(mixture.stances) else mixture.only(np.sort(kept))


def _distance(mixture: Mixture, row: int, others: list[int]) -> float:
    """To the nearest of `others` of the same rival, by the largest difference of their predictions."""
    gaps = mixture.pool.sensitivities[..., -1]
    rivals = mixture.stances[:, 0]
    apart = np.abs(gaps[[k for k in others if rivals[k] == rivals[row]]] - gaps[row])
    return float(apart.max(axis=(1, 2), initial=0).min(initial=np.inf)) / math.sqrt(
        mixture.level or 1
    )
