"""Readings that lie too far from what the others predict, by externally studentised residuals."""

import numpy as np
from scipy.special import ndtri, stdtrit

from procdoe.core.aliases import Array
from procdoe.noise.reml import RestrictedFit

# How often sound data get a warning. Bonferroni's rule divides it among the readings.
_FALSE_ALARMS = 0.01
_MOST_OUTLIERS = 5
# Against a known noise, an outlier must also be so many times the others' own scatter. If the stated
# noise is too small for all readings, none of them is an outlier.
_STANDS_OUT = 3
# A reading with no more freedom than this has a parameter to itself.
_DETERMINING = 1e-6


def find_outliers(fit: RestrictedFit) -> dict[int, float]:
    """Return, by reading, its distance in standard deviations from what the others predict.

    The worst are removed one by one from the linearised fit, so that one does not hide another.
    A censored reading counts by its weight. If the model lies well beyond its limit, on the wrong
    side, it is judged like a reading at that limit.
    """
    noise = fit.noise
    signal = noise.dependence.signal
    is_estimated = np.full(len(signal), noise.has_parameters)
    for component in noise.components:
        if component.is_estimated and not component.grouping:
            is_estimated |= noise.compute_variances(component) > 0
    basis = fit.whitened[:, :-1]
    residuals = fit.whitened[:, -1]
    kept = np.ones(len(signal), dtype=bool)
    level = 1 - _FALSE_ALARMS / (2 * len(signal))
    removed: dict[int, float] = {}
    confirmed = 0
    for _ in range(min(_MOST_OUTLIERS, max((len(signal) - basis.shape[1]) // 4, 1))):
        free = (1 - (basis**2).sum(axis=1)) * kept
        sizes = np.where(free > _DETERMINING, residuals / np.sqrt(free.clip(_DETERMINING)), 0)
        # Only the largest of each signal is judged, against that signal's scatter without it.
        order = np.argsort(np.abs(sizes))
        suspects = np.zeros(signal.max() + 1, dtype=int)
        suspects[signal[order]] = order
        suspect = suspects[signal]
        is_suspect = suspect == np.arange(len(signal))
        overlaps = np.vecdot(basis, basis[suspect]) / np.sqrt(free.clip(_DETERMINING))[suspect]
        others = fit.weights * (kept & ~is_suspect)
        freedom = np.bincount(signal, others * (free - overlaps**2))
        rest = np.bincount(signal, others * (residuals + overlaps * sizes[suspect]) ** 2)[signal]
        rest = np.maximum(rest, 1e-20 * sizes**2 + 1e-300) / freedom.clip(0.99)[signal]
        sizes *= is_suspect
        studentised = np.where(freedom[signal] >= 0.99, sizes / np.sqrt(rest), np.nan)
        ratios = np.where(
            is_estimated,
            np.nan_to_num(np.abs(studentised)) / stdtrit(freedom.clip(1), level)[signal],
            np.fmin(np.abs(sizes) / ndtri(level), np.abs(studentised) / _STANDS_OUT),
        )
        worst = int(ratios.argmax())
        if not ratios[worst]:
            break
        removed[worst] = float(studentised[worst] if is_estimated[worst] else sizes[worst])
        if ratios[worst] > 1:
            confirmed = len(removed)
        kept[worst] = False
        # In a correlated series, whitening passes an outlier on to the next reading.
        kept &= (noise.dependence.previous != worst) if noise.correlation_times.any() else True
        basis, residuals = _remove_row(basis, residuals, worst)
    return dict(list(removed.items())[:confirmed])


def _remove_row(basis: Array, residuals: Array, row: int) -> tuple[Array, Array]:
    """Return the orthonormal basis and the residuals of a linear fit without one row."""
    own = basis[row]
    leverage = own @ own
    overlaps = basis @ own
    residuals = residuals + overlaps * residuals[row] / (1 - leverage)
    growth = (1 / np.sqrt(1 - leverage) - 1) / max(leverage, 1e-300)
    basis = basis + growth * np.outer(overlaps, own)
    basis[row] = 0
    residuals[row] = 0
    return basis, residuals
