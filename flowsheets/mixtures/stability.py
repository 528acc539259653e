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
_MOST_SUBSTITUTIONS = 200
_SETTLED = 1e-4  # Successive substitution ends when nothing changes by more.
_TRIVIAL = 0.02  # A trial phase has failed once it is this close to the liquid itself.
_RACHFORD_RICE_STEPS = 3  # In each substitution.


@QUIET
def find_incipient_liquid(prepare: Callable[[Array], LogGammas], x: Array) -> tuple[Array, Array]:
    """Return the lowest tangent-plane distance of each liquid x, and the composition w that has it.

    This is Michelsen's (1982) stability test. The distance is Σ wᵢ (ln wᵢ γᵢ(w) − ln xᵢ γᵢ(x)). It
    is minimised by successive substitution, wᵢ ∝ xᵢ γᵢ(x) / γᵢ(w), from each pure component.
    `prepare(rows)` gives the `log_gammas` of some of the points.
    """
    count, points = x.shape
    distances = np.zeros(points)
    incipient = x.copy()
    rows = np.arange(points)
    log_gammas = prepare(rows)
    liquid = np.maximum(x, _TRACE)[:, None]
    plane = np.log(liquid) + log_gammas(liquid)
    trial = np.repeat(np.eye(count)[:, :, None], points, axis=2)
    logs = log_gammas(trial)
    for step in range(_MOST_SUBSTITUTIONS):
        amounts = np.exp(plane - logs)
        total = amounts.sum(axis=0)
        previous = trial, logs
        trial = amounts / total
        logs = log_gammas(trial)
        if step % 3 < 2:  # Testing for the end takes longer than a step.
            continue
        distance = (trial * (logs - previous[1])).sum(axis=0) - np.log(total)
        lowest = np.nan_to_num(distance).argmin(axis=0), np.arange(len(rows))
        is_lower = distance[lowest] < distances[rows]
        distances[rows[is_lower]] = distance[lowest][is_lower]
        incipient[:, rows[is_lower]] = trial[:, *lowest][:, is_lower]
        is_moving = np.abs(trial - previous[0]).max(axis=0) > _SETTLED
        is_apart = np.abs(trial - liquid).max(axis=0) > _TRIVIAL
        is_open = (is_moving & is_apart).any(axis=0)
        if not is_open.any():
            break
        if is_open.mean() < 0.5:
            rows = rows[is_open]
            log_gammas = prepare(rows)
            liquid, plane, trial, logs = (a[..., is_open] for a in (liquid, plane, trial, logs))
    return distances, incipient


@QUIET
def estimate_split(
    log_gammas: LogGammas, x: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """Return ln K and the second liquid's share β for unstable liquids x, from rough phases.

    K is the ratio of the second liquid's mole fractions to the first's. Successive substitution
    alternates between K = γ(first) / γ(second) and Rachford and Rice's equation for β.
    """
    phases = np.stack([first, second], axis=1)
    log_ratios = np.zeros(x.shape)
    share = np.zeros(x.shape[1])
    for _ in range(_MOST_SUBSTITUTIONS):
        previous = log_ratios, share
        log_ratios = np.subtract(*log_gammas(phases).swapaxes(0, 1))
        ratios = np.exp(log_ratios)
        share = update_share(x, ratios, share)
        first = np.maximum(x, _TRACE) / (1 + share * (ratios - 1))
        phases = np.stack([first, ratios * first], axis=1)
        phases /= phases.sum(axis=0)
        changes = np.vstack([log_ratios - previous[0], share - previous[1]])
        if not (np.abs(changes) > _SETTLED).any():
            break
    return log_ratios, share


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
