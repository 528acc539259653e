"""Starting values: those that the user asks for, and more when the fit from them looks wrong."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.sampling import SobolSequence
from procdoe.estimation.misfit import Misfit, State
from procdoe.estimation.residuals import Weighting

_DECADES = 99.99  # Bounds that are two decades apart, but for rounding, get a log scale.
_REACHES = (0.1, 0.4, 1.0, 3.0, 8.0)  # In decades around the given values, taken in turn.
_BELOW_UPPER = 6  # Decades that are searched below an upper bound, if the lower one is 0.
_SCREENING_WORK, _DESCENT_WORK, _WORK_OF_A_CALL, _USUAL_STEPS = 3e9, 6e10, 5e6, 100
_SCREENED, _DESCENTS = (10, 400), (2, 15)  # The fewest, which a black box gets, and the most.
_SAME_OPTIMUM = 1e-4  # Relative, in the sum of squares. Flat valleys end that far apart.
_CONFIRMATIONS = 4


@dataclass(frozen=True, eq=False)
class Found:
    state: State
    rivals: int  # Of the user's starts, those that ended at a worse optimum.
    further: int  # Starts that were added.
    improved: bool  # By those.
    is_regular_somewhere: bool


def best_fit(
    misfit: Misfit,
    weighting: Weighting,
    count: int,
    seed: int,
    looks_wrong: Callable[[State], bool],
) -> Found:
    """`looks_wrong` judges a converged fit. It is not asked of a black box, whose starts cost too much."""
    asked = [misfit.at(theta, weighting) for theta in _asked_for(misfit, count, seed)]
    usable = [state for state in asked if np.isfinite(state.squares)]
    solutions = [misfit.solve(state.theta, weighting) for state in usable]
    best = first = _best(solutions) if solutions else asked[0]
    regular, further, same = any(state.is_clearly_regular for state in usable), 0, 0

    def has_failed(state: State) -> bool:
        return not (misfit.is_stationary(state) and state.spectrum.visible.all())

    if has_failed(best) or (not misfit.runner.frugal and looks_wrong(best)):
        for start in _promising(misfit, weighting, seed):
            further += 1
            regular = regular or misfit.at(start.theta, weighting).is_clearly_regular
            everything, log = np.ones(len(start.theta), dtype=bool), start.theta != 0
            found = misfit.solve_roughly(
                start.theta, weighting, everything, log if further % 2 else None
            )
            if _is_better(found, best) or (has_failed(best) and not _is_better(best, found)):
                found = misfit.solve(found.theta, weighting)
                if _is_better(found, best) or not has_failed(found):
                    best, same = found, 0
            same += not _is_better(best, found)
            if same >= _CONFIRMATIONS or not (has_failed(best) or looks_wrong(best)):
                break
    if np.isinf(best.squares):
        misfit.require_solved(misfit.start)
    rivals = sum(_is_better(best, state) for state in solutions) * (count > 1)
    return Found(best, rivals, further, _is_better(best, first), regular)


def _is_better(one: State, other: State) -> bool:
    return one.squares * (1 + _SAME_OPTIMUM) + 1e-20 < other.squares


def _best(solutions: list[State]) -> State:
    """Of equal ones the first, since two terms of a sum may have swapped their roles in the others."""
    lowest = min(solutions, key=lambda state: state.squares)
    return next(s for s in solutions if s.squares <= lowest.squares * (1 + 1e-9) + 1e-20)


def _asked_for(misfit: Misfit, count: int, seed: int) -> Array:
    """The given values, then others between the bounds, or within a factor of 10."""
    if count == 1:
        return misfit.start[None]
    unit = SobolSequence(len(misfit.start), seed).take(count - 1)
    return np.vstack([misfit.start, _between(misfit, unit, _around(misfit, unit, 1.0))])


def _around(misfit: Misfit, unit: Array, decades: Array | float) -> Array:
    start, sides = misfit.start, 2 * unit - 1
    from_zero = misfit.scales * sides * 10 ** ((decades - 1) * np.abs(sides))
    drawn = np.where(start != 0, start * 10 ** (decades * sides), from_zero)
    return np.where((drawn < misfit.lower) | (drawn > misfit.upper), start, drawn)


def _between(misfit: Misfit, unit: Array, otherwise: Array) -> Array:
    """Between the bounds, on a log scale where they span decades."""
    bounded = np.isfinite(misfit.upper - misfit.lower)
    lower, upper = np.where(bounded, misfit.lower, 0), np.where(bounded, misfit.upper, 1)
    far_above = (misfit.start > 0) & (upper >= _DECADES * misfit.start)
    deepest = np.minimum(upper / 10**_BELOW_UPPER, np.where(far_above, misfit.start / 10, upper))
    lowest = np.where((lower == 0) & (misfit.is_log | far_above), deepest, lower)
    is_log = (lowest > 0) & (misfit.is_log | (upper >= _DECADES * lowest))
    ratio = np.where(is_log, upper, 1) / np.where(is_log, lowest, 1)
    drawn = np.where(is_log, lowest * ratio**unit, lower + unit * (upper - lower))
    return np.where(bounded, np.minimum(drawn, upper), otherwise)


def _promising(misfit: Misfit, weighting: Weighting, seed: int) -> Iterator[State]:
    """Of many values, the best at each distance from the given ones, and then the next best."""
    rng, size = np.random.default_rng(seed), len(misfit.start)
    count = int(np.clip(_SCREENING_WORK / misfit.work, *_SCREENED))
    descents = int(
        np.clip(_DESCENT_WORK / (_USUAL_STEPS * (misfit.work + _WORK_OF_A_CALL)), *_DESCENTS)
    )
    kinds, unit = np.arange(count) % len(_REACHES), rng.random((count, size))
    reaches = np.array(_REACHES)[kinds, None]
    thetas = _around(misfit, unit, reaches)
    flipped = (
        (rng.random(unit.shape) < 0.15 * (reaches >= 1))
        & (-thetas >= misfit.lower)
        & (-thetas <= misfit.upper)
    )
    thetas = np.where(
        reaches >= 1, _between(misfit, unit, np.where(flipped, -thetas, thetas)), thetas
    )
    # Often only one or two of the given values are far off.
    kept = (rng.random(unit.shape) < 0.5) & (rng.random((count, 1)) < 0.6)
    kept[np.arange(count), rng.integers(size, size=count)] = False
    states = misfit.at_each(np.where(kept, misfit.start, thetas), weighting)
    # Where the outputs have stopped responding, there is no way down.
    order = sorted(
        (k for k, state in enumerate(states) if np.isfinite(state.squares)),
        key=lambda k: (not states[k].is_clearly_regular, states[k].squares),
    )
    turns = [
        (int((kinds[order[:place]] == kinds[k]).sum()), place) for place, k in enumerate(order)
    ]
    return (states[order[place]] for _, place in sorted(turns)[:descents])
