"""The noise of runs that are only planned, and the whitening Σ^(-1/2) that follows from it.

Σ = R + Z Ω Zᵀ is never formed. `Noise.whiten` treats the effects' columns Z Ω^(1/2) like the
Jacobian's, and takes four steps, each linear in the number of readings:

1. Divide by the standard deviations, and by the root of any stated correlations.
2. Take from each sample what its predecessor foretells, as in an AR(1) process.
3. Weigh each reading by the share of its information that a detection limit leaves.
4. Now Σ = I + U Uᵀ, where U holds the effects' columns. Remove one column u after another, by
   (I + u uᵀ)^(-1/2) = I − u uᵀ / (r² + r) with r² = 1 + uᵀu.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.sigma_formula import SigmaFormula
from procdoe.core.variables import Output
from procdoe.noise.censoring import compute_information_share

_SHORTEST_LAG = 1e-6  # In correlation times. Two samples at one time count as so far apart.
_SHARE_STEP = 1e-5  # In standard deviations: the step of a difference of the information's share.


class Noise:
    """The noise of one run's readings. Each has the variance σ² + (ρ y)², or all have a `covariance`.

    σ may be a formula, which needs `bind`. A log-normal reading counts like one with the standard
    deviation σ y, since that gives it the same information. `signals` names the signal that each output
    is a sample of. By default each is its own.
    """

    def __init__(
        self, outputs: Sequence[Output], covariance: Array | None, signals: Sequence[str] = ()
    ) -> None:
        self.relative = np.array([output.relative_sigma or 0.0 for output in outputs])
        self.absolute = np.array([output.constant_sigma for output in outputs])
        self.unstated = np.array([not output.states_noise for output in outputs])
        self.is_log = np.array([output.log_sigma is not None for output in outputs])
        self.formulas = group_by_formula(outputs)
        self._arguments: tuple[Mapping[str, Any], Mapping[str, Any]] = ({}, {})
        self.is_constant = not (self.relative.any() or self.is_log.any() or self.formulas)
        self.is_only_relative = np.array(
            [bool(output.relative_sigma and not output.sigma) for output in outputs]
        )
        self.correlations = None
        if covariance is not None:
            deviations, self.correlations = split_covariance(covariance)
            self._inverse_root = np.linalg.inv(np.linalg.cholesky(self.correlations))
            self.absolute += deviations
            self.unstated &= deviations == 0
        self.absolute[self.unstated] = 1.0
        # Both are NaN for the outputs that have none.
        self._limits = np.array([output.detection_limit for output in outputs], dtype=float)
        self._memories = np.array([output.correlation_time for output in outputs], dtype=float)
        self._signals = np.unique(signals or range(len(outputs)), return_inverse=True)[1]
        self.has_limits = not np.isnan(self._limits).all()
        self.is_serial = not np.isnan(self._memories).all()

    def bind(self, x: Mapping[str, Any], p: Mapping[str, Any]) -> Self:
        """Return the noise of n runs with these inputs and parameters, each a number or (n, 1)."""
        bound = copy.copy(self)
        bound._arguments = x, p  # noqa: SLF001 (A copy of itself.)
        return bound

    def deviations(self, outputs: Array) -> Array:
        """Return the standard deviation (n, outputs) of each reading's own noise."""
        if self.is_constant:
            return np.broadcast_to(self.absolute, outputs.shape)
        deviations = np.hypot(self._compute_sigmas(outputs)[0], self.relative * outputs)
        if self.is_log.any():
            deviations *= np.where(self.is_log, outputs.clip(0), 1)
        return deviations

    def _compute_sigmas(self, outputs: Array) -> tuple[Array, Array | float]:
        """Return σ and ∂σ/∂y, which broadcast to (n, outputs)."""
        if not self.formulas:
            return self.absolute, 0.0
        table = np.zeros((2, *outputs.shape))
        table[0] = self.absolute
        for formula, columns in self.formulas:
            table[:, :, columns] = formula.evaluate(outputs[:, columns], *self._arguments)[:2]
        return table[0], table[1]

    @np.errstate(all="ignore")
    def _compute_growth(self, outputs: Array) -> Array:
        """Return the derivative (n, outputs) of ln `deviations` by y. It is 0 for an exact reading."""
        sigmas, slopes = self._compute_sigmas(outputs)
        variances = sigmas**2 + (self.relative * outputs) ** 2
        growth = (sigmas * slopes + self.relative**2 * outputs) / variances
        growth += np.where(self.is_log, 1 / outputs, 0)
        return np.nan_to_num(growth, posinf=0, neginf=0)

    def whiten(
        self,
        outputs: Array,
        columns: Array,
        effects: Array | None = None,
        times: Array | None = None,
    ) -> Array:
        """Return Σ^(-1/2) `columns`, of shape (n, outputs, any). It is NaN for an exact reading.

        `effects` (n, outputs, any) is Z Ω^(1/2), and `times` (n, outputs) are those of the samples.
        Without them, Σ has no random effects and no correlation in time.
        """
        return self._take_steps(outputs, columns, effects, times)[-1]

    def compute_vjp(
        self,
        cotangents: Array,
        outputs: Array,
        columns: Array,
        effects: Array | None = None,
        times: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Carry cotangents of the result of `whiten` back through its steps, the last one first.

        Returns the cotangents of the outputs, of the effects followed by the columns, and of the times.
        """
        standard, decorrelated, *tables = self._take_steps(outputs, columns, effects, times)
        for table in reversed(tables[:-1]):
            cotangents = _compute_removal_vjp(table, cotangents)
        by_outputs = np.zeros(outputs.shape)
        by_times = np.zeros(outputs.shape)
        deviations = self.deviations(outputs)
        deviations = np.where(deviations > 0, deviations, np.inf)
        if self.has_limits:
            step = _SHARE_STEP * deviations
            change = self._weigh_limits(outputs + step) - self._weigh_limits(outputs - step)
            by_outputs += np.nan_to_num(
                (cotangents * decorrelated * change).sum(axis=2) / (2 * step)
            )
            cotangents = cotangents * self._weigh_limits(outputs)
        if times is not None:
            before, correlations = self._link_samples(times)
            after = before.argsort(axis=1)
            cotangents = cotangents / np.sqrt(1 - correlations**2)
            slopes = (_pick(standard, before) - correlations * standard) / (1 - correlations**2)
            slopes *= correlations * (correlations < np.exp(-_SHORTEST_LAG))
            by_lags = np.nan_to_num((cotangents * slopes).sum(axis=2) / self._memories)
            by_times = by_lags - np.take_along_axis(by_lags, after, axis=1)
            cotangents = cotangents - _pick(correlations * cotangents, after)
        if self.correlations is not None:
            cotangents = self._inverse_root.T @ cotangents
        if not self.is_constant:
            by_outputs -= (cotangents * standard).sum(axis=2) * self._compute_growth(outputs)
        return by_outputs, cotangents / deviations[:, :, None], by_times

    def _take_steps(
        self, outputs: Array, columns: Array, effects: Array | None, times: Array | None
    ) -> list[Array]:
        """Return the table [effects, columns] after each of steps 1 to 3, and after each removal."""
        standard = self._standardise(
            outputs, columns if effects is None else np.dstack([effects, columns])
        )
        table = standard
        if times is not None:
            before, correlations = self._link_samples(times)
            table = (table - correlations * _pick(table, before)) / np.sqrt(1 - correlations**2)
        tables = [
            standard,
            table,
            table * self._weigh_limits(outputs) if self.has_limits else table,
        ]
        while tables[-1].shape[2] > columns.shape[2]:
            tables.append(_remove_effect(tables[-1]))
        return tables

    def _standardise(self, outputs: Array, columns: Array) -> Array:
        deviations = self.deviations(outputs)[:, :, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            standard = columns / deviations
            if not self.is_constant:
                # A reading that is 0 whatever the parameters are says nothing, rather than 0/0.
                standard[columns == 0] = 0
            return standard if self.correlations is None else self._inverse_root @ standard

    def _link_samples(self, times: Array) -> tuple[Array, Array]:
        """Return each sample's predecessor (n, outputs), and their correlation (n, outputs, 1).

        The first sample of a signal has the last of some signal before it, with a correlation of 0.
        """
        order = np.lexsort((times, np.broadcast_to(self._signals, times.shape)))
        before = np.take_along_axis(np.roll(order, 1, axis=1), order.argsort(axis=1), axis=1)
        lags = (times - np.take_along_axis(times, before, axis=1)) / self._memories
        is_linked = (
            (self._signals[before] == self._signals) & (before != order[:, -1:]) & (lags >= 0)
        )
        correlations = np.where(is_linked, np.exp(-np.fmax(lags, _SHORTEST_LAG)), 0)
        return before, correlations[:, :, None]

    def _weigh_limits(self, outputs: Array) -> Array:
        """Return the root (n, outputs, 1) of the share of information that each reading keeps."""
        distances = (self._limits - outputs) / np.maximum(self.deviations(outputs), 1e-150)
        if self.is_log.any():
            logs = np.log(self._limits / np.maximum(outputs, 1e-150))
            distances = np.where(self.is_log, logs / self._compute_sigmas(outputs)[0], distances)
        shares = np.where(np.isnan(self._limits), 1, compute_information_share(distances))
        return np.sqrt(shares)[:, :, None]


def group_by_formula(outputs: Sequence[Output]) -> list[tuple[SigmaFormula, list[int]]]:
    """Return each formula of a sigma with the numbers of its outputs, such as a signal's samples."""
    groups: dict[int, tuple[SigmaFormula, list[int]]] = {}
    for number, item in enumerate(outputs):
        if formula := item.formula:
            groups.setdefault(id(formula), (formula, []))[1].append(number)
    return list(groups.values())


def split_covariance(covariance: Array) -> tuple[Array, Array]:
    """Return the standard deviations and the correlations. A variance of 0 is one that is not stated."""
    deviations = np.sqrt(covariance.diagonal())
    sizes = np.where(deviations, deviations, 1)
    return deviations, covariance / np.outer(sizes, sizes) + np.diag(deviations == 0)


def _pick(table: Array, samples: Array) -> Array:
    return np.take_along_axis(table, samples[:, :, None], axis=1)


def _remove_effect(table: Array) -> Array:
    """Return (I + u uᵀ)^(-1/2) X for a table [u, X]."""
    u, rest = np.split(table, [1], axis=2)
    root = np.sqrt(1 + u.mT @ u)
    return rest - u * (u.mT @ rest / (root**2 + root))


def _compute_removal_vjp(table: Array, cotangents: Array) -> Array:
    """Carry cotangents of the result of `_remove_effect` back to its `table`."""
    u, rest = np.split(table, [1], axis=2)
    root = np.sqrt(1 + u.mT @ u)
    factor = 1 / (root**2 + root)
    along = u.mT @ rest
    by_along = u.mT @ cotangents
    by_u = (
        u * (along @ by_along.mT) * factor * (2 + 1 / root)
        - cotangents @ along.mT
        - rest @ by_along.mT
    )
    return np.dstack([factor * by_u, cotangents - factor * u * by_along])
