"""Numerical tests of whether liquids split in two, and first estimates of the two phases.

Compositions have the shape (components, points). `log_gammas` gives ln γ for an array
(components, trials, points), each point at its own temperature and parameters.
"""

from collections.abc import Callable

import numpy as np

from flowsheets.arrays import QUIET, Array

LogGammas = Callable[[Array], Array]
UNSTABLE = -1e-9  # A liquid splits if a tangent-plane distance, in units of RT, is below this.
_TRACE = 1e-100  # A smaller mole fraction counts as this, so that it has a logarithm.
_MOST_CYCLES = 50  # Each has three substitutions.
_LONGEST_LEAP = 0.1  # Of an extrapolation in ln γ. A longer one could pass over a shallow minimum.
_SETTLED = 1e-3  # Successive substitution ends when a cycle changes nothing by more.
_TRIVIAL = 0.02  # A trial phase has failed once it is this close to the liquid itself.
_RACHFORD_RICE_STEPS = 3  # In each substitution.


@QUIET
def find_incipient_liquids(prepare: Callable[[Array], LogGammas], x: Array) -> tuple[Array, Array]:
    """Return trial phases w (components, trials, points) of the liquids x, and their distances.

    This is Michelsen's (1982) stability test. The tangent-plane distance Σ wᵢ (ln wᵢ γᵢ(w) − ln xᵢ γᵢ(x))
    is minimised by successive substitution, wᵢ ∝ xᵢ γᵢ(x) / γᵢ(w), from each pure component.
    `prepare(rows)` gives the `log_gammas` of some of the points.
    """
    count, points = x.shape
    trials = np.repeat(np.eye(count)[:, :, None], points, axis=2)
    distances = np.zeros((count, points))
    rows = np.arange(points)
    log_gammas = prepare(rows)
    liquid = np.maximum(x, _TRACE)[:, None]
    plane = np.log(liquid) + log_gammas(liquid)
    trial = trials.copy()
    logs = log_gammas(trial)

    def substitute(logs: Array) -> Array:
        amounts = np.exp(plane - logs)
        return log_gammas(amounts / amounts.sum(axis=0))

    for _ in range(_MOST_CYCLES):
        previous = trial
        logs = _accelerate(substitute, logs)
        amounts = np.exp(plane - logs)
        trials[..., rows] = trial = amounts / amounts.sum(axis=0)
        logs = log_gammas(trial)
        distances[:, rows] = (trial * (np.log(trial + _TRACE) + logs - plane)).sum(axis=0)
        is_moving = np.abs(trial - previous).max(axis=0) > _SETTLED
        is_apart = np.abs(trial - liquid).max(axis=0) > _TRIVIAL
        is_open = (is_moving & is_apart).any(axis=0)
        if not is_open.any():
            break
        if is_open.mean() < 0.5:
            rows = rows[is_open]
            log_gammas = prepare(rows)
            liquid, plane, trial, logs = (a[..., is_open] for a in (liquid, plane, trial, logs))
    return trials, np.nan_to_num(distances)


@QUIET
def estimate_split(
    log_gammas: LogGammas, x: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """Return ln K and the second liquid's share β for unstable liquids x, from rough phases.

    K is the ratio of the second liquid's mole fractions to the first's. Successive substitution
    alternates between K = γ(first) / γ(second) and Rachford and Rice's equation for β.
    """
    share = np.zeros(x.shape[1])

    def compute_log_ratios(first: Array, second: Array) -> Array:
        phases = np.stack([first, second], axis=1)
        return np.subtract(*log_gammas(phases / phases.sum(axis=0)).swapaxes(0, 1))

    def substitute(log_ratios: Array) -> Array:
        ratios = np.exp(log_ratios)
        share[:] = update_share(x, ratios, share)
        first = np.maximum(x, _TRACE) / (1 + share * (ratios - 1))
        return compute_log_ratios(first, ratios * first)

    log_ratios = compute_log_ratios(first, second)
    for _ in range(_MOST_CYCLES):
        previous = np.vstack([log_ratios, share])
        log_ratios = substitute(_accelerate(substitute, log_ratios))
        if not (np.abs(np.vstack([log_ratios, share]) - previous) > _SETTLED).any():
            break
    return log_ratios, update_share(x, np.exp(log_ratios), share)


def _accelerate(substitute: Callable[[Array], Array], start: Array) -> Array:
    """Take two substitutions, and extrapolate them by the dominant eigenvalue (Crowe and Nishio 1975)."""
    middle = substitute(start)
    end = substitute(middle)
    step = end - middle
    rate = (step**2).sum(axis=0) / ((step * (middle - start)).sum(axis=0) + _TRACE)
    size = np.abs(step).max(axis=0)
    rate = rate.clip(0, _LONGEST_LEAP / (_LONGEST_LEAP + size + _SETTLED))
    return end + step * rate / (1 - rate)


def update_share(x: Array, ratios: Array, share: Array) -> Array:
    """Return a better `share` of the second phase, by Newton steps on Rachford and Rice's equation."""
    for _ in range(_RACHFORD_RICE_STEPS):
        terms = (ratios - 1) / (1 + share * (ratios - 1))
        share = (share + (x * terms).sum(axis=0) / (x * terms**2).sum(axis=0)).clip(0, 1)
    return share


def find_least_stable(log_gammas: LogGammas, points: int) -> Array:
    """Return, for two components, the composition at which the Gibbs energy is least convex."""
    logits = np.linspace(-5, 5, 101)[:, None]
    first = np.tile(1 / (1 + np.exp(-logits)), points)
    slopes = logits + np.subtract(*log_gammas(np.stack([first, 1 - first])))  # d(g/RT)/dx
    least = first[1 + (slopes[2:] - slopes[:-2]).argmin(axis=0), 0]
    return np.stack([least, 1 - least])
