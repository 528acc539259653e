"""The ends of a prediction's interval by its profile likelihood (Kreutz, Raue and Timmer 2012).

The profile τ(φ) is the root of the rise in the deviance, when the prediction is held at φ and the
parameters are fitted again. The interval ends where τ reaches the critical value. Unlike draws of
the parameters, it does not depend on how they are written.

A further, made-up reading of the prediction holds it. Whatever that reading is, the refit ends on
the profile. Newton's method moves the reading until τ is the critical value, with the local
standard error as the slope dφ/dτ. All ends are followed in lockstep.
"""

from collections.abc import Callable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import Parameter
from procdoe.estimation.least_squares import Descents
from procdoe.estimation.likelihood import Likelihood
from procdoe.estimation.parameter_space import ParameterSpace

_SOFTNESS = 0.2  # The sigma of the made-up reading, in local standard errors of the prediction.
_MOST_ROUNDS = 40
_MOST_FIT_STEPS = 30
_RETREAT_STEPS = 64
_PRECISION = 5e-3  # Of τ at an interval's end.


def compute_heights(likelihood: Likelihood, thetas: Array, lowest: float) -> Array:
    """Return τ (n,) at `thetas` without a refit. It is infinite where the model fails."""
    squares = (likelihood(thetas)[:, :, -1] ** 2).sum(axis=1)
    return np.sqrt(np.nan_to_num(squares - lowest, nan=np.inf, posinf=np.inf).clip(0))


def follow_prediction_profiles(
    likelihood: Likelihood,
    predict: Callable[[Array, Array], Array],
    centre: Array,
    starts: Array,
    lowest: float,
    critical: float,
) -> Array:
    """Return the highest value (branches,) that each branch's prediction has while τ ≤ `critical`.

    `predict` maps values (n, p) and the numbers (n,) of their branches to [gradient, value]
    (n, p + 1). `starts` is (branches, p), and `lowest` is the sum of squares at `centre`. A value is
    infinite if it still grows without limit when the rounds are spent.
    """
    count, size = starts.shape
    readings = np.zeros(count)
    sigmas = np.ones(count)

    def linearise(points: Array) -> Array:
        """Return [J, r] with the made-up reading last. A point is θ, and then its branch's number."""
        branches = points[:, -1].astype(int)
        made_up = predict(points[:, :-1], branches)
        made_up[:, -1] = readings[branches] - made_up[:, -1]
        rows = np.hstack([likelihood(points[:, :-1]), (made_up / sigmas[branches, None])[:, None]])
        return np.insert(rows, size, 0, axis=2)

    space = ParameterSpace([*likelihood.predictor.parameters, Parameter("branch", 0)])
    is_held = np.arange(size + 1) == size
    points = np.column_stack([starts, np.arange(count)])
    rows = linearise(points)
    ends = np.full(count, -np.inf)
    latest = starts.copy()
    going = np.arange(count)
    last = np.full((2, count), np.inf)  # The values and the heights of the round before.
    for number in range(_MOST_ROUNDS):
        lead = rows[:, -1, -1]  # How far the reading is ahead of the prediction, in its sigmas.
        values = predict(points[:, :-1], going)[:, -1]
        heights = np.sqrt(((rows[:, :-1, -1] ** 2).sum(axis=1) - lowest).clip(0))
        errors = sigmas[going] * _compute_errors(rows[:, :-1, :size], rows[:, -1, :size])
        missing = critical - heights
        latest[going] = points[:, :-1]
        is_inside = missing > -_PRECISION
        ends[going] = np.where(is_inside, np.maximum(ends[going], values), ends[going])
        # A prediction may also end at a bound of the parameters, or at an extreme of its own.
        changes = np.abs([values, heights] - last[:, going])
        is_stuck = (changes[0] <= _PRECISION * errors) & (changes[1] < _PRECISION / 10)
        is_found = (np.abs(missing) < _PRECISION) & (number > 0)
        last[:, going] = values, heights
        goes_on = ~is_found & ~is_stuck & (errors > 0)
        lead = lead if number else _SOFTNESS * heights
        sigmas[going] = _SOFTNESS * errors
        rise = (1 + _SOFTNESS**2) * missing
        readings[going] = values + sigmas[going] * lead + errors * rise
        going = going[goes_on]
        if not len(going):
            break
        descents = Descents.start(linearise, space, points[goes_on], is_held)
        descents.descend(_MOST_FIT_STEPS, 0, _PRECISION / 10)
        points = descents.thetas
        rows = descents.rows
    is_growing = (missing > _PRECISION) & (changes[0] > _PRECISION * np.abs(values))
    ends[going[is_growing[goes_on]]] = np.inf
    inside = _retreat(likelihood, centre, latest, lowest, critical)
    return np.fmax(ends, predict(inside, np.arange(count))[:, -1])


def _retreat(
    likelihood: Likelihood, centre: Array, thetas: Array, lowest: float, critical: float
) -> Array:
    """Return the last values with τ ≤ `critical` on the way from `centre` to each of `thetas`.

    A branch stops too far out where its prediction has become flat, as at a bound of an optimum.
    """
    shares = np.linspace(0, 1, _RETREAT_STEPS + 1)[:, None, None]
    trials = centre + shares * (thetas - centre)
    heights = compute_heights(likelihood, np.concatenate(trials), lowest).reshape(len(trials), -1)
    last = _RETREAT_STEPS - (heights <= critical)[::-1].argmax(axis=0)
    return np.asarray(trials[last, np.arange(len(thetas))])


def _compute_errors(jacobians: Array, gradients: Array) -> Array:
    """Return the standard errors (n,) for whitened Jacobians (n, any, p) and gradients (n, p)."""
    jacobians = np.nan_to_num(jacobians)
    norms = np.linalg.norm(jacobians, axis=1, keepdims=True) + 1e-150
    inverses = np.linalg.pinv(jacobians / norms, 1e-12)
    return np.linalg.norm(gradients[:, None] / norms @ inverses, axis=(1, 2))
