"""Searching the ranges of the parameters for the values at which a design is least efficient.

The efficiency at θ needs θ's own optimum, which is a whole design problem. So the best weights of
some known points stand in for it, and only the values that look worst get the real one.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, InfeasibleError
from procdoe.core.sampling import LatinHypercubes
from procdoe.core.space import drop_repeated_rows
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop.driver import Outcome
from procdoe.methods.loop.task import Iterate, Task
from procdoe.planning.range_ruler import RangeRuler, leverages
from procdoe.problem.scenarios import Ranges

_WORSE = 0.005  # Of log efficiency. A smaller shortfall is not worth a further scenario.
_SPREAD = 32
_MOST_CORNERS = 64
_REACHES = (0.2, 0.05, 0.012)  # On the ruler, of the moves from the worst values.
_FOLLOWED = 6
_CONFIRMED = 8
_APART = 0.04
# Over many decades a good design has a dozen dips of equal depth. With few ranges, all of them
# get followed, and further down.
_MOVES = 48
_LAST_REACHES = (0.003, 0.0008)
_ROUGH = 1e-3
_MOST_ROUNDS = 12
# Of a limited quantity's range; and of log efficiency.
_BROKEN = 1e-4
_USELESS = 100


@dataclass(eq=False)
class _Guess:
    unit: Array
    theta: Array
    task: Task
    optimum: float  # Too low, unless it is confirmed.
    slack_sizes: Array
    is_confirmed: bool = False
    shortfall: float = 0.0  # The design's log efficiency.


@dataclass(eq=False)
class RangeSearch:
    ranges: Ranges
    thetas_of: Callable[[list[dict[str, float]]], Array]
    task_for: Callable[[Array], Task]  # Of one θ.
    optimum_of: Callable[[Array], float]
    landmarks: Array  # Points among which good designs for any θ should be.
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._guesses: dict[bytes, _Guess | None] = {}
        self.dip = 0.0  # How far the last design's log efficiency fell below that of its scenarios.
        size = len(self.ranges.parameter_names)
        self._ruler = RangeRuler(size, self._profile)
        corners = self.rng.integers(0, 2, (_MOST_CORNERS, size))
        if 2**size <= _MOST_CORNERS:
            corners = np.array(list(itertools.product((0, 1), repeat=size)))
        self._add(np.vstack([corners, LatinHypercubes(size, self.rng).take(_SPREAD)]))

    @property
    def has_gaps(self) -> bool:
        """Whether some values have no design at all, so no efficiency."""
        return None in self._guesses.values()

    def worse_than(self, points: Array, weights: Array, value: float) -> tuple[Array, float]:
        """Parameter values at which this design's log efficiency is below `value`, and the lowest."""
        self._score([guess for guess in self._guesses.values() if guess], points, weights)
        axes = np.eye(len(self.ranges.parameter_names))
        followed = max(_FOLLOWED, _MOVES // (2 * len(axes)))
        for reach in _REACHES + _LAST_REACHES * (followed > _FOLLOWED):
            moved = [
                guess.unit + reach * np.vstack([axes, -axes]) for guess in self._worst(followed)
            ]
            self._score(self._add(np.clip(np.vstack([axes[:0], *moved]), 0, 1)), points, weights)
        worst = self._worst(_CONFIRMED)
        for guess in worst:
            if not guess.is_confirmed:
                optimum = max(self.optimum_of(guess.theta), guess.optimum)
                guess.shortfall -= optimum - guess.optimum
                guess.optimum = optimum
                guess.is_confirmed = True
        worse = [guess.theta for guess in worst if guess.shortfall < value - _WORSE]
        lowest = min((guess.shortfall for guess in worst), default=value)
        self.dip = max(value - lowest, 0.0)
        return np.array(worse), lowest

    def _profile(self, unit: Array) -> Array:
        (theta,) = self.thetas_of(self.ranges.values(unit[None]))
        return leverages(self.task_for(theta).evaluator.sample(self.landmarks).sensitivities[0])

    def _add(self, unit: Array) -> list[_Guess]:
        unit = np.array(
            [row for row in drop_repeated_rows(unit) if row.tobytes() not in self._guesses]
        )
        if not len(unit):
            return []
        thetas = self.thetas_of(self.ranges.values(self._ruler.unwarp(unit)))
        added = []
        for row, theta in zip(unit, thetas, strict=True):
            task = self.task_for(theta)
            try:
                sample = task.evaluator.sample(self.landmarks)
                task.set_up_objective(sample.pool)
                sizes = np.ptp(sample.slacks[sample.solved], axis=0) + 1e-300
                added.append(
                    _Guess(row, theta, task, task.solve_weights(sample.pool, _ROUGH).value, sizes)
                )
                self._guesses[row.tobytes()] = added[-1]
            except (IdentifiabilityError, InfeasibleError):
                self._guesses[row.tobytes()] = None
        return added

    def _score(self, guesses: list[_Guess], points: Array, weights: Array) -> None:
        for guess in guesses:
            sample = guess.task.evaluator.sample(points)
            guess.task.update_whitening(Pool(points, sample.roots))
            guess.shortfall = (
                guess.task.objective.value(sample.sensitivities, weights) - guess.optimum
            )
            # A design that breaks a limit is worse than any that does not.
            excess = np.nan_to_num(-np.minimum(sample.slacks, 0) / guess.slack_sizes, nan=1).max(
                initial=0
            )
            if excess > _BROKEN:
                guess.shortfall = -_USELESS - min(excess, 1)

    def _worst(self, count: int) -> list[_Guess]:
        """The lowest ones, without close neighbours."""
        chosen: list[_Guess] = []
        for guess in sorted(filter(None, self._guesses.values()), key=lambda item: item.shortfall):
            if len(chosen) < count and all(
                np.abs(guess.unit - o.unit).max() > _APART for o in chosen
            ):
                chosen.append(guess)
        return chosen


def settled(
    outcome: Outcome,
    search: RangeSearch,
    judged: Callable[[Outcome], Iterate],
    widened: Callable[[Outcome, Array], Outcome | None],
) -> tuple[Outcome, str | None]:
    """Design again with the worst values as scenarios, until none is worse; or else a warning."""
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        try:
            design = judged(outcome)
            worse, lowest = search.worse_than(design.support.points, design.weights, design.value)
        except KeyboardInterrupt:
            return Outcome(outcome.iterate, "interrupted"), None
        if not len(worse):
            return outcome, None
        if not rounds_left or (wider := widened(outcome, worse)) is None:
            break
        if (outcome := wider).status == "interrupted":
            return outcome, None
    found = f"the efficiency falls to {math.exp(lowest):.3g}"
    found = found if lowest > -_USELESS / 2 else "the design breaks a limit or fails"
    return (
        outcome,
        f"The search of the ranges did not settle. Elsewhere in them {found}, so there is no bound.",
    )
