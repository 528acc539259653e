"""A primal–dual interior-point method for the weights of a small set of points."""

import numpy as np
from scipy.linalg import lapack

from procdoe.core.checks import Array
from procdoe.core.errors import ProcdoeError
from procdoe.criteria.certificate import Certificate
from procdoe.criteria.objective import Objective, Tangent

_MOST_STEPS = 80


def newton_weights(
    objective: Objective, sensitivities: Array, tolerance: float, guess: Array | None = None
) -> tuple[Array, Certificate]:
    """Strictly positive weights whose efficiency on these points is 1 − tolerance or more."""
    whitened = objective.whiten(sensitivities)
    weights = np.full(whitened.shape[1], 1 / whitened.shape[1]) if guess is None else guess
    # A kink is rounded off, then sharpened in stages that each start from the last one's answer.
    sharpest = 4 / max(tolerance, 1e-8)
    sharpness = 4.0 if objective.has_kinks else sharpest
    while True:
        target = tolerance / 4 if sharpness >= sharpest else 0.2 / sharpness
        weights, tangent = _minimise(objective, whitened, weights, sharpness, target)
        if sharpness >= sharpest:
            return weights, tangent.certificate()
        sharpness = min(5 * sharpness, sharpest)


def _minimise(
    objective: Objective, whitened: Array, weights: Array, sharpness: float, target: float
) -> tuple[Array, Tangent]:
    """Newton's method on slope + slack = constant and weight · slack = barrier, as that falls."""
    count = len(weights)
    tangent = objective.tangent(objective.information(whitened, weights), sharpness)
    if tangent is None:
        raise ProcdoeError("The weights cannot be computed: the information matrix is singular.")
    slacks = None
    for _ in range(_MOST_STEPS):
        slope, hessian = tangent.derivatives(whitened)
        gap = slope.max() - weights @ slope  # The equivalence theorem's bound on the loss.
        if slacks is None:
            slacks = max(gap, target) / (count * weights)
        # The lower the barrier ends, the clearer it is which weights are really 0.
        if gap <= target and weights @ slacks <= target * (1 if objective.has_kinks else 0.1):
            break
        hessian.flat[:: count + 1] += slacks / weights + 1e-14 * hessian.diagonal()
        # Subtracting the mean changes no step, and keeps the digits that matter.
        sides = np.column_stack([slope - weights @ slope, 1 / weights, np.ones(count)])
        _, solved, failed = lapack.dposv(hessian.T, sides, overwrite_a=True)
        if failed:
            break
        descent, centring = (solved[:, :2] - np.outer(solved[:, 2], solved[:, :2].sum(0) / solved[:, 2].sum())).T

        # Mehrotra's rule: the further a step without a barrier would get, the lower the barrier.
        slack_step = -slacks * (1 + descent / weights)
        reached = (weights + _longest(weights, descent) * descent) @ (
            slacks + _longest(slacks, slack_step) * slack_step
        )
        total = weights @ slacks
        barrier = max(total * min(reached / total, 1) ** 3, 2e-3 * min(total, 5 * gap), 0.02 * gap)
        barrier = max(barrier, 1e-3 * target) / count
        step = descent + barrier * centring
        slack_step = barrier / weights - slacks * (1 + step / weights)

        length = _longest(weights, step)
        merit = tangent.loss - barrier * np.log(weights).sum()
        decrease = (slope + barrier / weights) @ step
        for _ in range(30):
            trial = weights + length * step
            moved = objective.tangent(objective.information(whitened, trial), sharpness)
            allowed = merit - 1e-4 * length * decrease + 1e-12 * (1 + abs(merit))
            if moved is not None and moved.loss - barrier * np.log(trial).sum() <= allowed:
                break
            length /= 2
        else:
            break
        weights, tangent = trial, moved
        slacks = slacks + _longest(slacks, slack_step) * slack_step
    return weights / weights.sum(), tangent


def _longest(values: Array, step: Array) -> float:
    """The longest step, up to 1, that keeps all values clearly positive."""
    return 0.995 / max(float((-step / values).max()), 0.995)
