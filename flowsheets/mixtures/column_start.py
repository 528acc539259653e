"""A rough solution of a column, from which Newton's method converges even if the split is sharp.

It is the bubble-point method with Holland's (1963) θ correction, for an ideal vapour and constant
molar overflow. Profiles have the shape (components, stages, points).
"""

import numpy as np

from flowsheets.arrays import Array
from flowsheets.mixtures.liquids import Values
from flowsheets.mixtures.mixture import Mixture
from flowsheets.thermo import GAS_CONSTANT

_ITERATIONS = 60
_LOG_THETAS = 200  # θ is sought within e to the power of ± this.
_BISECTIONS = 40


def estimate_profiles(
    mixture: Mixture,
    p: Values,
    fed: Array,
    flows: tuple[Array, Array],
    temperature: Array,
    pressure: Array,
) -> tuple[Array, Array, Array]:
    """Return the stages' liquids x, vapours y and temperatures, from the first `temperature`.

    `fed` (components, stages, 1) holds the feed's flows. `flows` are those of the liquid and of the
    vapour that leave each stage, where the top stage's vapour is net of the reflux.
    """
    liquid, vapour = flows
    distillate = 1 - liquid[-1]
    feed = fed.sum(axis=1)
    x = feed[:, None] * np.ones(liquid.shape)
    temperature = temperature * np.ones(liquid.shape)
    for _ in range(_ITERATIONS):
        gammas = np.exp(mixture.binaries.prepare(temperature, p)(x))
        gammas = np.minimum(gammas, 1 / x)  # An activity above 1 belongs to a liquid that splits.
        ratios = gammas * _compute_pressures(mixture, temperature) / pressure
        total = (ratios * x).sum(axis=0)
        # A Newton step in 1/T, with the slope of ln P° from Clausius and Clapeyron.
        heats = np.array(
            [item.vapour_pressure.heat_of_vaporisation(temperature) for item in mixture.components]
        )
        slope = (ratios * x * heats).sum(axis=0) / total / GAS_CONSTANT
        temperature = 1 / (1 / temperature + np.log(total) / slope)
        ratios /= total
        amounts = _solve_balances(ratios * vapour / liquid, fed)
        top = amounts[:, 0] * ratios[:, 0] * vapour[0] / liquid[0]
        bottom = amounts[:, -1]
        theta = _find_theta(feed, top, bottom, distillate)
        amounts *= (feed / (top + theta * bottom + 1e-300))[:, None]
        x = (x + amounts / amounts.sum(axis=0)) / 2
    return x, ratios * x / (ratios * x).sum(axis=0), temperature


def _compute_pressures(mixture: Mixture, temperature: Array) -> Array:
    curves = (item.vapour_pressure(temperature) for item in mixture.components)
    return np.array([np.reshape(curve, temperature.shape) for curve in curves])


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
        flow = (feed * top / (top + np.exp(log_theta) * bottom + 1e-300)).sum(axis=0)
        log_theta += step * np.sign(flow - distillate)
    return np.exp(log_theta)
