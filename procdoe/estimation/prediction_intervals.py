"""Intervals of predictions: linearised where that is good enough, and else by profile or by draws.

1. Probe the model, and the likelihood if there is one, at the parameter values where the linearised
   interval of each prediction or parameter ends.
2. Where the probes disagree with the linearisation, follow the profile likelihood.
3. Without a likelihood, take percentiles over Sobol draws from the parameters' covariance. The
   covariance does not say whether a valley is straight on a linear or on a log scale. So each
   parameter is drawn on the scale on which the predictions are more nearly linear.
"""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from procdoe.core.aliases import Array
from procdoe.core.errors import join_names
from procdoe.core.sampling import SobolSequence
from procdoe.core.variables import Parameter, get_names
from procdoe.estimation.likelihood import Likelihood
from procdoe.estimation.parameter_space import ParameterSpace
from procdoe.estimation.prediction_profiles import compute_heights, follow_prediction_profiles
from procdoe.estimation.targets import Targets, Uncertainty
from procdoe.problem.goals import OperatingOptimum

# A linearised interval stays if its ends are right to this share of its half width. A probe that is
# off by half as much calls for a closer look.
_GOOD_ENOUGH = 0.1
_MOST_WORK = 2e11  # The instructions that the probes, the profiles or the draws may take.
_EVALUATIONS_PER_PROFILE = 60
_ROUNDING = 1e-7  # Of a prediction, relative to its value.
_DRAWN_REACH = 1.96  # In standard deviations of the draws.
_DRAWS = 2048
_DRAWS_OF_OPTIMA = 256


class PredictionIntervals:
    """The predictions of `targets` for estimated `parameters`, with intervals that start as linear.

    Attributes
    ----------
    values, errors : arrays of shape (targets,)
    ends : array of shape (targets, 2)
        They start at `critical` standard errors from the values.
    notes : list of str
        Which intervals are not linearised, or should not be.
    """

    def __init__(
        self,
        targets: Targets,
        parameters: Sequence[Parameter],
        uncertainty: Uncertainty,
        critical: float,
    ) -> None:
        self.values, self._gradients = targets.linearise_for(parameters)
        self.errors = uncertainty.compute_errors(self._gradients)
        self._half_widths = critical * self.errors
        self.ends = self.values[:, None] + np.outer(self._half_widths, [-1, 1])
        self.notes: list[str] = []
        self._targets = targets
        self._critical = critical
        self._directions = uncertainty.directions
        free = [item for item in parameters if not item.fixed]
        self._free = get_names(free)
        self._space = ParameterSpace(free)
        self._is_determined = np.isfinite(self.errors)
        # The plant also varies the parameters that the estimates lack, which have no effect.
        known = {item.name: item.value for item in parameters}
        lacking = [p.name for p in targets.plant.parameters if not (p.fixed or p.name in known)]
        self._operation, theta, selection = targets.prepare(known, [*self._free, *lacking])
        self._selection = selection[:, : len(free)]
        self._constants = theta * ~self._selection.any(axis=1)
        self._note(
            ~self._is_determined,
            "The prediction of {} depends on parameters that are not determined, so it has no interval.",
        )

    @np.errstate(all="ignore")
    def improve(
        self, likelihood: Likelihood | None, alternatives: Sequence[Mapping[str, float]]
    ) -> None:
        """Replace the intervals that are poor, and span the `alternatives`, which are other minima."""
        if not (self._is_determined.any() and self._free):
            return
        others = np.array([[values[name] for name in self._free] for values in alternatives])
        others = others.reshape(-1, len(self._free))
        with contextlib.closing(self._operation):
            if not self._can_afford(2 * len(self.values) * (1 + len(self._free))):
                self.notes.append(
                    "The intervals are linearised, since the plant is too dear to check them."
                )
            elif likelihood and self._follow_profiles(likelihood, others):
                return
            else:
                self._take_percentiles()
            if len(others):
                shifts = np.nan_to_num(self._predict_all(others) - self.values)
                self.ends += np.array(
                    [shifts.min(axis=0).clip(max=0), shifts.max(axis=0).clip(0)]
                ).T
                self.notes.append("The intervals span the fit's other minima too.")

    def _follow_profiles(self, likelihood: Likelihood, others: Array) -> bool:
        """Profile the predictions that need it. Returns False if that would take too long."""
        centre = self._space.start
        if not self._can_afford(2 * len(self.values), likelihood.predictor.work):
            return False
        lowest = (likelihood(centre[None])[0, :, -1] ** 2).sum()
        measure = functools.partial(compute_heights, likelihood, lowest=lowest)
        own, shared, found = self._probe(self._space.is_log)
        own_heights = measure(np.concatenate(own)).reshape(2, -1) / self._critical
        is_skewed = (np.abs(own_heights - 1) > _GOOD_ENOUGH / 2).any(axis=0) & (self.errors > 0)
        others = others[measure(others) < self._critical] if len(others) else others
        is_poor = is_skewed | (self._measure_misfit(found) > _GOOD_ENOUGH / 2) | bool(len(others))
        poor = np.flatnonzero(is_poor & self._is_determined)
        evaluations = 2 * len(poor) * (1 + len(others)) * _EVALUATIONS_PER_PROFILE
        if not self._can_afford(evaluations, likelihood.predictor.work):
            return False
        if not len(poor):
            return True

        # Each end starts from the most extreme probe that the data allow, and from each other minimum.
        shared_heights = np.tile(measure(shared)[:, None] / self._critical, len(self.values))
        is_allowed = (np.vstack([own_heights, shared_heights]) < 1 + _GOOD_ENOUGH) & ~np.isnan(
            found
        )
        starts = []
        branches = []
        for target in poor:
            probes = np.vstack([own[:, target], shared])[is_allowed[:, target]]
            reached = np.append(self.values[target], found[is_allowed[:, target], target])
            for side in (-1, 1):
                starts += [np.vstack([centre, probes])[(side * reached).argmax()], *others]
                branches += [(target, side)] * (1 + len(others))
        targets, sides = np.array(branches).T

        def predict(thetas: Array, numbers: Array) -> Array:
            return sides[numbers, None] * self._predict(
                thetas, targets[numbers], has_gradients=True
            )

        ends = follow_prediction_profiles(
            likelihood, predict, centre, np.array(starts), lowest, self._critical
        )
        ends = ends.reshape(len(poor), 2, -1).max(axis=2)
        ends = np.maximum(ends, np.outer(self.values[poor], [-1, 1])) * [-1, 1]
        self._replace(poor, ends, "follows the profile likelihood")
        return True

    def _take_percentiles(self) -> None:
        """Replace the poor intervals by percentiles over draws of the parameters."""
        is_log = self._space.is_log
        misfit = self._measure_misfit(self._probe(is_log)[2])
        # The parameters with the largest relative errors bend a valley most.
        spreads = np.linalg.norm(self._directions, axis=1) / np.abs(self._space.start)
        is_open = self._selection.any(axis=0) & np.isfinite(spreads) & ~is_log
        for index in sorted(np.flatnonzero(is_open), key=lambda index: -spreads[index]):
            if misfit.max() > _GOOD_ENOUGH / 2:
                trial = is_log | (np.arange(len(is_log)) == index)
                trial_misfit = self._measure_misfit(self._probe(trial)[2])
                if np.log1p(trial_misfit).sum() < np.log1p(misfit).sum() / 2:
                    is_log = trial
                    misfit = trial_misfit
        is_poor = misfit > _GOOD_ENOUGH / 2
        poor = np.flatnonzero(is_poor)
        points = self._targets.points[poor]
        count = _DRAWS_OF_OPTIMA if isinstance(self._targets.at, OperatingOptimum) else _DRAWS
        if not (len(poor) and self._can_afford(count * len(set(points)))):
            self._note(is_poor, "The interval of {} is linearised, though that is poor.")
            return
        # Few draws reach far into the tails. So they are widened until the ends lie where many do.
        reach = min(self._critical, _DRAWN_REACH)
        normal = ndtri(SobolSequence(self._directions.shape[1], 0).take(count))
        normal *= self._critical / reach
        thetas = self._expand(self._move(normal @ self._directions.T, is_log))
        draws = np.empty((count, len(poor)))
        for point in set(points):
            table = self._operation.evaluate(thetas, np.full(count, point))
            draws[:, points == point] = table[:, self._targets.columns[poor[points == point]], -1]
        tail = 100 * ndtr(-reach)
        draws = np.vstack([draws, self.values[poor]])
        ends = np.nanpercentile(draws, [tail, 100 - tail], axis=0).T
        self._replace(poor, ends, f"comes from {count:,} draws of the parameters")
        if failures := np.isnan(draws).any(axis=1).sum():
            self.notes.append(
                f"The plant has no solution or no optimum for {failures / count:.1%} of the draws of "
                "the parameters. The intervals leave those out."
            )

    def _probe(self, is_log: Array) -> tuple[Array, Array, Array]:
        """Predict where the linearised intervals end, with the parameters in a mask on log scales.

        Returns each target's own probes (2, targets, free), those of the parameters (2 · free, free),
        and the predictions (2 + 2 · free, targets) at them.
        """
        count = len(self.values)
        parts = np.vstack([self._gradients @ self._directions, self._directions])
        parts /= np.linalg.norm(parts, axis=1, keepdims=True) + 1e-300
        steps = self._critical * parts @ self._directions.T
        thetas = self._move(np.array([-steps, steps]), is_log)
        own = thetas[:, :count]
        shared = np.concatenate(thetas[:, count:])
        found = self._predict(np.concatenate(own), np.tile(np.arange(count), 2))[:, -1]
        return own, shared, np.vstack([found.reshape(2, count), self._predict_all(shared)])

    def _measure_misfit(self, found: Array) -> Array:
        """Return by how many half widths (targets,) the predictions at the probes miss the intervals.

        A target's own probes should lie on its interval's ends, and the others between them.
        """
        gaps = np.abs(found - self.values) - self._half_widths
        gaps[:2] = np.abs(found[:2] - self.ends.T)
        misfit = np.nan_to_num(gaps.max(axis=0) / self._compute_yardsticks(), nan=1e3).clip(0, 1e3)
        return misfit * self._is_determined

    def _compute_yardsticks(self) -> Array:
        """Return the half widths, but more than the error of a prediction that cannot move."""
        return self._half_widths + _ROUNDING * np.abs(self.values) + 1e-12

    def _replace(self, chosen: Array, ends: Array, source: str) -> None:
        """Take the `ends` of the `chosen` targets where they differ enough, and note their `source`."""
        gaps = np.abs(ends - self.ends[chosen]).max(axis=1)
        differs = gaps > _GOOD_ENOUGH * self._compute_yardsticks()[chosen]
        self.ends[chosen[differs]] = ends[differs]
        self._note(
            chosen[differs], f"The interval of {{}} {source}, since the linearised one is poor."
        )

    def _move(self, steps: Array, is_log: Array) -> Array:
        """Return the estimates after `steps` (..., free), within the bounds."""
        space = self._space
        moved = np.where(is_log, space.start * np.exp(steps / space.start), space.start + steps)
        return moved.clip(space.lower, space.upper)

    def _expand(self, thetas: Array) -> Array:
        """Return the plant's θ for values (n, free) of the estimated parameters."""
        return self._constants + thetas @ self._selection.T

    def _predict(self, thetas: Array, chosen: Array, *, has_gradients: bool = False) -> Array:
        """Return [gradient, value] (n, free + 1) of one `chosen` target for each of `thetas`."""
        points = self._targets.points[chosen]
        table = self._operation.evaluate(self._expand(thetas), points, has_gradients=has_gradients)
        rows = table[np.arange(len(chosen)), self._targets.columns[chosen]]
        return np.column_stack([rows[:, :-1] @ self._selection, rows[:, -1]])

    def _predict_all(self, thetas: Array) -> Array:
        """Return the values (n, targets) of all targets."""
        count = self._targets.points.max() + 1
        points = np.tile(np.arange(count), len(thetas))
        table = self._operation.evaluate(np.repeat(self._expand(thetas), count, axis=0), points)
        values = table[:, :, -1].reshape(len(thetas), count, -1)
        return values[:, self._targets.points, self._targets.columns]

    def _can_afford(self, evaluations: int, further_work: float = 0.0) -> bool:
        work = self._operation.work + further_work
        return math.isfinite(work) and evaluations * work <= _MOST_WORK

    def _note(self, chosen: Array, sentence: str) -> None:
        """Add a note with the names of the `chosen` targets in it, if there are any."""
        names = np.array([name for name, _ in self._targets.quantities])[chosen]
        if len(names):
            self.notes.append(sentence.format(join_names(dict.fromkeys(names))))
