"""Rough solutions by successive substitution, from which Newton's method converges.

They are for one liquid. Compositions have the shape (components, points), and a
column's profiles have the shape (components, stages, points).
"""

import numpy as np

from flowsheets.arrays import QUIET, Array
from flowsheets.mixtures.liquids import Values
from flowsheets.mixtures.mixture import Mixture, State
from flowsheets.mixtures.stability import update_share
from flowsheets.thermo import GAS_CONSTANT

_ITERATIONS = 60
_FIRST_TEMPERATURE = 300.0  # K
_LOG_THETAS = 200  # Holland's θ is sought within e to the power of ± this.
_BISECTIONS = 40
_TINY = 1e-300


@QUIET
def estimate_flash(
    mixture: Mixture,
    p: Values,
    feed: Array,
    liquid: Array,
    temperature: Array | None,
    pressure: Array | None,
    share: Array | float | None,
) -> tuple[State, Array]:
    """Return the state and the vapour fraction of a flash, from a first `liquid`.

    One of the `temperature`, the `pressure` and the vapour's `share` is None, and is solved for.
    """
    x = liquid
    y = feed
    ones = np.ones(x.shape[1])
    t = _FIRST_TEMPERATURE * ones if temperature is None else temperature * ones
    total_pressure = ones if pressure is None else pressure
    vaporised = ones * (0.5 if share is None else share)
    for _ in range(_ITERATIONS):
        ratios = mixture.compute_ratios(State(x, y, t, total_pressure), p)
        if share is None:
            vaporised = update_share(feed, ratios, vaporised)
        amounts = feed / (1 + vaporised * (ratios - 1))
        x = amounts / amounts.sum(axis=0)
        total = (ratios * x).sum(axis=0)
        y = ratios * x / total
        # The stage is saturated once all ratios are divided by about the exponential of this.
        slope = 1 - vaporised * ((y - x) * ratios / (1 + vaporised * (ratios - 1))).sum(axis=0)
        excess = np.clip(np.log(total) / slope, -1, 1)
        if temperature is None:
            t = _cool(mixture, y, t, excess)
        elif pressure is None:
            total_pressure = total_pressure * np.exp(excess)
    return State(x, y, t, total_pressure), vaporised


@QUIET
def estimate_column(
    mixture: Mixture, p: Values, feed: State, is_fed: Array, liquid: Array, vapour: Array
) -> State:
    """Return a column's profiles by the bubble-point method, with Holland's (1963) θ correction.

    `is_fed` marks the feed stage. `liquid` and `vapour` are the flows that leave each stage, for each
    mol of feed. The top stage's vapour is net of the reflux.
    """
    x = feed.x[:, None] * np.ones(liquid.shape)
    y = feed.y[:, None] * np.ones(liquid.shape)
    temperature = feed.temperature * np.ones(liquid.shape)
    for _ in range(_ITERATIONS):
        stages = len(liquid)
        flat = State(
            x.reshape(len(x), -1),
            y.reshape(len(x), -1),
            temperature.ravel(),
            np.tile(feed.pressure, stages),
        )
        ratios = mixture.compute_ratios(
            flat, {name: np.tile(p[name], stages) for name in p}
        ).reshape(x.shape)
        total = (ratios * x).sum(axis=0)
        y = ratios * x / total
        temperature = _cool(mixture, y, temperature, np.log(total))
        stripping = ratios / total * vapour / liquid
        amounts = _solve_balances(stripping, feed.x[:, None] * is_fed[:, None])
        top = amounts[:, 0] * stripping[:, 0]
        bottom = amounts[:, -1]
        theta = _find_theta(feed.x, top, bottom, vapour[0])
        amounts *= (feed.x / (top + theta * bottom + _TINY))[:, None]
        x = (x + amounts / amounts.sum(axis=0)) / 2
    return State(x, y, temperature, feed.pressure)


def _cool(mixture: Mixture, y: Array, temperature: Array, excess: Array) -> Array:
    """Return the temperature at which ln P° of the vapour y is lower by `excess`."""
    heats = [item.vapour_pressure.heat_of_vaporisation(temperature) for item in mixture.components]
    return 1 / (1 / temperature + GAS_CONSTANT * excess / (y * heats).sum(axis=0))


def _solve_balances(stripping: Array, fed: Array) -> Array:
    """Return each component's liquid flows l, if its vapour flows are `stripping` · l.

    This is Thomas's algorithm, in a form without differences, so that traces keep their digits.
    """
    pivots = np.empty(stripping.shape)
    amounts = np.empty(stripping.shape)
    lost = np.ones(stripping[:, 0].shape)  # The share of a stage's vapour that does not come back.
    inflow = 0 * lost
    for stage in range(stripping.shape[1]):
        pivots[:, stage] = 1 + lost * stripping[:, stage]
        inflow = amounts[:, stage] = (fed[:, stage] + inflow) / pivots[:, stage]
        lost = lost * stripping[:, stage] / pivots[:, stage]
    for stage in reversed(range(stripping.shape[1] - 1)):
        amounts[:, stage] += stripping[:, stage + 1] * amounts[:, stage + 1] / pivots[:, stage]
    return amounts


def _find_theta(feed: Array, top: Array, bottom: Array, distillate: Array) -> Array:
    """Return the factor θ on each ratio bottom/top that gives the right flow of distillate."""
    log_theta = np.zeros(distillate.shape)
    for step in _LOG_THETAS * 0.5 ** np.arange(1, _BISECTIONS):
        flow = (feed * top / (top + np.exp(log_theta) * bottom + _TINY)).sum(axis=0)
        log_theta += step * np.sign(flow - distillate)
    return np.exp(log_theta)
