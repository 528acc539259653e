"""Confidence intervals around one minimum: linearised where that is good enough, and else by profile."""

from dataclasses import dataclass, field

import numpy as np

from procdoe.core.aliases import Array
from procdoe.estimation.fit import Profile
from procdoe.estimation.least_squares import Descents
from procdoe.estimation.parameter_space import ParameterSpace
from procdoe.estimation.profiles import ProfileBranch, follow_profiles, refit_heights
from procdoe.estimation.small_samples import SmallSample
from procdoe.estimation.solution import Solution

# A linearised interval is poor if the profile at one of its ends is off by more than this factor.
_POOR = 1.25
# The instructions that profiles may take unasked, and the evaluations that one of them usually needs.
_PROFILE_WORK = 2e11
_EVALUATIONS_PER_PROFILE = 150
_GUESSES = 5


@dataclass(frozen=True, eq=False)
class Intervals:
    ends: Array  # (parameters, 2)
    is_poor: Array  # A mask of the intervals that are linearised, though they should not be.
    profiles: dict[int, Profile] = field(default_factory=dict)


def compute_intervals(
    solution: Solution, space: ParameterSpace, critical: Array, method: str
) -> Intervals:
    """Return the intervals whose ends lie at `critical` standard errors, or at that height of the profile.

    `method` is "linear", "profile" or "auto". A parameter that the data leave open has its bounds as
    its linear interval. Its profile may still find a limit, as at the edge of a plateau.
    """
    theta = solution.point.theta
    predictor = solution.likelihood.predictor
    is_determined = solution.svd.determines(np.eye(len(theta)))
    covariance = solution.directions @ solution.directions.T
    # Row j is the change of all parameters along the valley, for one standard error of parameter j.
    tangents = covariance / np.sqrt(covariance.diagonal() + 1e-300)[:, None]
    tangents[~is_determined] = np.diag(space.compute_sizes(theta))[~is_determined]
    critical = np.where(is_determined, critical, critical.max(initial=0))
    steps = np.array([-1, 1])[:, None, None] * critical[:, None] * tangents
    with np.errstate(all="ignore"):
        moved = np.where(space.is_log, theta * np.exp(steps / theta), theta + steps)
    ends = np.where(is_determined, moved.diagonal(axis1=1, axis2=2), [space.lower, space.upper]).T
    is_poor = is_determined & ((ends[:, 0] < space.lower) | (ends[:, 1] > space.upper))
    if method == "linear":
        return Intervals(ends, is_poor)
    if len(solution.sigma_slopes):
        critical = SmallSample.of(solution).compute_heights(critical)
    if method == "profile":
        is_poor = is_determined
    elif not predictor.runner.is_expensive:
        unchecked = np.flatnonzero(is_determined & ~is_poor)
        is_poor[unchecked] = _check_ends(solution, space, moved, unchecked, critical[unchecked])
    is_wanted = is_poor | (~is_determined & predictor.is_used)
    work = predictor.work * _EVALUATIONS_PER_PROFILE * max(is_wanted.sum(), 1)
    if method == "auto" and (predictor.runner.is_expensive or work > _PROFILE_WORK):
        within = ends.T.clip(space.lower, space.upper).T
        return Intervals(np.where(is_poor[:, None], within, ends), is_poor)
    pairs = {
        index: [
            ProfileBranch(space, theta, tangents[index], index, side, critical[index])
            for side in (-1, 1)
        ]
        for index in np.flatnonzero(is_wanted).tolist()
    }
    if pairs:
        lowest = Descents.start(solution.likelihood, space, theta[None]).squares[0]
        branches = [branch for pair in pairs.values() for branch in pair]
        guesses = 1 if predictor.runner.is_expensive else _GUESSES
        follow_profiles(branches, solution.likelihood, space, lowest, guesses)
    profiles = {}
    for index, (lower, upper) in pairs.items():
        # An open direction may be followed until the numbers overflow, which is no limit by the data.
        ends[index] = [
            branch.bound if branch.is_cliff and not is_determined[index] else branch.end
            for branch in (lower, upper)
        ]
        values = np.array([*lower.thetas[:0:-1], *upper.thetas])[:, index]
        heights = np.array([*lower.heights[:0:-1], *upper.heights])
        profiles[index] = Profile(values, heights, float(critical[index]))
    return Intervals(ends, np.zeros(len(theta), dtype=bool), profiles)


def _check_ends(
    solution: Solution, space: ParameterSpace, moved: Array, chosen: Array, critical: Array
) -> Array:
    """Return which of the `chosen` parameters have a profile that disagrees with their linear interval."""
    theta = solution.point.theta
    starts = np.nan_to_num(moved[:, chosen].reshape(-1, len(theta))).clip(space.lower, space.upper)
    is_held = np.eye(len(theta), dtype=bool)[np.tile(chosen, 2)]
    descents = Descents.start(
        solution.likelihood, space, np.vstack([theta, starts]), np.vstack([theta == theta, is_held])
    )
    heights = refit_heights(descents, descents.squares[0], rough=True)
    ratios = heights[1:].reshape(2, -1) / critical
    return ((ratios < 1 / _POOR) | (ratios > _POOR)).any(axis=0)
