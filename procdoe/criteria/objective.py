"""The function that every design method maximises, with its gradient and Hessian by the weights.

A design with points xᵢ and weights wᵢ has the information matrix M = base + Σ wᵢ S(xᵢ)ᵀ S(xᵢ),
where S holds the scaled sensitivities to p parameters. The quantities of interest, with gradients
K, then have the covariance C = Kᵀ M⁻¹ K. The criterion Φ is the inverse of a power mean of C's
eigenvalues (Kiefer 1974; Pukelsheim 1993):

    order 0 (D, Ds):     Φ = (det C)^(−1/quantities)
    order 1 (A, c, I):   Φ = 1 / tr C
    order ∞ (E):         Φ = 1 / λmax(C)

Each parameter scenario has its own M and Φ. An average design maximises their geometric mean for
order 0, and their harmonic mean otherwise. A worst-case design maximises the lowest ratio of Φ to
that scenario's own optimum.

The *value* of a design is log Φ, so exp(value − best value) is its efficiency. All work is done in
whitened coordinates, in which a typical design has M near the identity. Sensitivities are arrays of
shape (scenarios, n, outputs, p) throughout.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import Certificate, multiply_rows

# M counts as singular if its smallest eigenvalue is below this share of its largest.
_SINGULAR = 1e-14
# A singular M loses this much of log Φ, if the criterion asks for every parameter.
_SINGULAR_LOSS = 30


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion together with prior knowledge and parameter scenarios. `build_objective` makes one."""

    whitening: Array  # W, with shape (scenarios, p, p). The whitened sensitivities are S W.
    targets: Array  # The whitened K, with shape (scenarios, p, quantities).
    # The whitened information that every design has, such as a prior's, with shape (scenarios, p, p).
    base: Array
    order: float  # The order of the power mean over the eigenvalues of C: 0, 1 or infinity.
    probabilities: Array  # The scenarios' probabilities.
    # Each scenario's own best value. With these the worst efficiency counts, without them the mean.
    optima: Array | None = None

    @property
    def size(self) -> int:
        """The number of parameters, p."""
        return self.targets.shape[1]

    @property
    def targets_all(self) -> bool:
        """Whether there are as many quantities as parameters, so that the optimum cannot be singular."""
        return self.targets.shape[2] == self.size

    @property
    def is_determinant(self) -> bool:
        """Whether each scenario's Φ is a power of det M, up to a constant factor."""
        return self.order == 0 and self.targets_all

    @property
    def has_kinks(self) -> bool:
        """Whether the value holds a maximum, over eigenvalues or scenarios, and so is not smooth."""
        return (math.isinf(self.order) and self.targets.shape[2] > 1) or self.optima is not None

    @property
    def is_regular(self) -> bool:
        """Whether a design's own gradient is a good certificate: no kinks, and no singular optimum."""
        return not self.has_kinks and self.targets_all

    @property
    def is_plain_d(self) -> bool:
        """Whether this is the D criterion for a single scenario."""
        return self.order == 0 and self.is_regular and len(self.probabilities) == 1

    def whiten(self, sensitivities: Array) -> Array:
        """Transform sensitivities to the whitened coordinates."""
        whitened = multiply_rows(sensitivities, self.whitening)
        copies = len(self.targets) // len(self.whitening)
        return whitened if copies == 1 else whitened.repeat(copies, axis=0)

    def split_targets(self) -> "Objective":
        """Return the objective in which only the largest variance of any quantity counts.

        That is a worst case, in which each scenario has a copy for each quantity. A quantity that
        depends on no parameter gets another's gradient.
        """
        _, size, count = self.targets.shape
        columns = self.targets.mT
        lengths = np.linalg.norm(columns, axis=2, keepdims=True)
        longest = np.take_along_axis(columns, lengths.argmax(axis=1, keepdims=True), axis=1)
        return Objective(
            self.whitening,
            np.where(lengths > 0, columns, longest).reshape(-1, size, 1),
            self.base.repeat(count, axis=0),
            1.0,
            self.probabilities.repeat(count) / count,
            np.zeros(len(columns) * count),
        )

    def with_floor(self, involved: Array, share: float) -> "Objective":
        """Return the objective of order 1 that also asks a little of the parameters in a mask.

        Each direction among them counts with this `share` of the quantities' weight. A design then has
        no nearly singular direction in which the quantities have a part.
        """
        basis = np.linalg.qr(self.whitening[:, involved].mT)[0]
        basis = basis.repeat(len(self.targets) // len(self.whitening), axis=0)
        parts = basis.mT @ self.targets
        floor = share * (parts**2).sum(axis=(1, 2))[:, None, None] * np.eye(basis.shape[2])
        return dataclasses.replace(
            self, targets=basis @ np.linalg.cholesky(parts @ parts.mT + floor)
        )

    def information(self, whitened: Array, weights: Array) -> Array:
        """Return a design's M (scenarios, p, p), from its whitened sensitivities and its weights (n,)."""
        rows = (whitened * np.sqrt(weights)[:, None, None]).reshape(len(whitened), -1, self.size)
        return self.base + rows.mT @ rows

    def value(self, sensitivities: Array, weights: Array) -> float:
        """Return a design's log Φ, from its sensitivities, not yet whitened, and its weights (n,)."""
        return float(self.values(self.information(self.whiten(sensitivities), weights)))

    def values(self, information: Array) -> Array:
        """Return log Φ, with shape (…), for whitened information matrices (…, scenarios, p, p)."""
        return self.combine_scenarios(self.scenario_values(information))

    def combine_scenarios(self, scenario_values: Array) -> Array:
        """Reduce the scenarios' values (…, scenarios) to their mean or their worst case, with shape (…)."""
        losses = -scenario_values
        if self.optima is not None:
            return -(losses + self.optima).max(axis=-1)
        return -_log_power_mean(losses, min(self.order, 1), self.probabilities)[0]

    def scenario_values(self, information: Array) -> Array:
        """Return each scenario's log Φ (…, scenarios), for whitened information (…, scenarios, p, p).

        M's eigenvalues are raised to a floor, so a singular matrix gets a very low but finite
        value.
        """
        eigenvalues, vectors = np.linalg.eigh(information)
        largest = np.maximum(eigenvalues[..., -1:], 1e-15)
        floored = np.maximum(eigenvalues, 1e-15 * largest)
        root = (vectors.mT @ self.targets) / np.sqrt(floored)[..., None]  # C = rootᵀ root
        if self.order == 0:
            diagonal = np.diagonal(np.linalg.qr(root, mode="r"), axis1=-2, axis2=-1)
            return -2 * np.log(np.maximum(np.abs(diagonal), 1e-150)).mean(axis=-1)
        if self.order == 1:
            values = -np.log((root**2).sum(axis=(-2, -1)))
        else:
            values = -2 * np.log(np.linalg.norm(root, 2, axis=(-2, -1)))
        if self.targets_all:
            # A parameter's scale may make it count so little that the floor above hides its loss.
            values[eigenvalues[..., 0] < _SINGULAR * largest[..., 0]] -= _SINGULAR_LOSS
        return values

    def tangent(self, information: Array, sharpness: float) -> "Tangent | None":
        """Return the smooth loss at the whitened `information`, or None if that is singular.

        Each maximum, over eigenvalues or over scenarios, is smoothed to a power mean of order
        `sharpness`.
        """
        try:
            inverse_root = np.linalg.inv(np.linalg.cholesky(information))
        except np.linalg.LinAlgError:
            return None
        return Tangent(self, inverse_root, sharpness) if np.isfinite(inverse_root).all() else None

    def certificate(
        self, sensitivities: Array, weights: Array, sharpness: float = 1e4
    ) -> Certificate:
        """Return the certificate that a design's own gradient gives.

        A singular design has no gradient, so a small multiple of the identity is first added to its
        M.
        """
        information = self.information(self.whiten(sensitivities), weights)
        tangent = self.tangent(information, sharpness)
        if tangent is None:
            ridge = 1e-10 * max(np.abs(information).max(), 1) * np.eye(self.size)
            tangent = self.tangent(information + ridge, sharpness)
        assert tangent is not None
        return tangent.certificate()

    def build_certificate(self, factor: Array, level: float) -> Certificate:
        """Build a certificate for unwhitened sensitivities from a `factor` in whitened coordinates."""
        offset = float((factor * (self.base @ factor)).sum())
        # The copies of a scenario that `split_targets` has made become its columns again.
        factor = factor.mT.reshape(len(self.whitening), -1, self.size).mT
        return Certificate(self.whitening @ factor, offset, float(level))


class Tangent:
    """The smooth loss −log Φ at one information matrix M, with its first two derivatives.

    It works in a basis in which M is the identity and C is diagonal, with the eigenvalues cᵢ. A
    small change A of M then changes a scenario's loss by −Σ πᵢ Aᵢᵢ, where the shares πᵢ ∝ cᵢ^order
    sum to 1.
    """

    def __init__(self, objective: Objective, inverse_root: Array, sharpness: float) -> None:
        """`inverse_root` is the inverse of M's Cholesky factor, with shape (scenarios, p, p)."""
        self._objective = objective
        self._order = min(objective.order, sharpness)
        # The basis (scenarios, p, p), and the log cᵢ (scenarios, quantities).
        if objective.is_determinant:
            # Any basis that makes M the identity will do, and only the product of the cᵢ matters.
            self._basis = inverse_root.mT
            log_det = np.log(inverse_root.diagonal(axis1=1, axis2=2)).sum(axis=1)
            log_det += np.linalg.slogdet(objective.targets).logabsdet
            self._log_eigenvalues = np.repeat(
                2 * log_det[:, None] / objective.size, objective.size, axis=1
            )
        else:
            vectors, singular_values, _ = np.linalg.svd(inverse_root @ objective.targets)
            self._basis = inverse_root.mT @ vectors
            self._log_eigenvalues = 2 * np.log(np.maximum(singular_values, 1e-150))

        # The inner mean, over eigenvalues, gives each scenario's loss and the shares πᵢ.
        self._quantities = objective.targets.shape[2]
        weights = np.full(self._quantities, 1 / self._quantities if self._order == 0 else 1.0)
        self._losses, self._shares = _log_power_mean(self._log_eigenvalues, self._order, weights)

        # The outer mean, over scenarios, gives the loss and each scenario's share in its gradient.
        if objective.optima is None:
            self._outer_order = min(objective.order, 1)
            loss, self._scenario_shares = _log_power_mean(
                self._losses, self._outer_order, objective.probabilities
            )
        else:
            self._outer_order = sharpness
            loss, self._scenario_shares = _log_power_mean(
                self._losses + objective.optima, sharpness
            )
        self.loss = float(loss)

    def certificate(self) -> Certificate:
        """Return a certificate that holds for the true criterion, however much its kinks were smoothed."""
        objective = self._objective
        scenario_shares = self._scenario_shares
        levels = -self._losses
        if math.isinf(objective.order):
            # 1/λmax(C) is at most the inverse of any weighted mean of C's diagonal. That gives the
            # level log Σ πᵢ/cᵢ. It is summed from logarithms, since the shares may underflow.
            log_shares = self._order * (self._log_eigenvalues - self._losses[:, None])
            levels = _log_power_mean(log_shares - self._log_eigenvalues, 1)[0]
        if objective.optima is None:
            loss, scenario_shares = _log_power_mean(
                -levels, self._outer_order, objective.probabilities
            )
        else:  # Likewise, the worst efficiency is at most any weighted mean of the efficiencies.
            loss = np.log(scenario_shares @ np.exp(objective.optima - levels))
        return objective.build_certificate(self._build_factor(scenario_shares), -float(loss))

    def gradient(self) -> Certificate:
        """Return the smooth loss's gradient: its d(x) − offset is exactly −∂loss/∂(the weight of x)."""
        return self._objective.build_certificate(self.whitened_factor(), -self.loss)

    def whitened_factor(self) -> Array:
        """Return the factor of `gradient`, for sensitivities that are whitened already."""
        return self._build_factor(self._scenario_shares)

    def derivatives(self, whitened: Array) -> tuple[Array, Array]:
        """Return −∂loss/∂weights (n,) and the loss's Hessian (n, n), for n points' whitened sensitivities.

        Point k changes M by Aᵏ = SᵀS per unit of its weight, and has the slope sₖ = Σ πᵢ Aᵏᵢᵢ.
        Within one scenario, the Hessian's entry (k, l) is Σ Γᵢⱼ Aᵏᵢⱼ Aˡᵢⱼ − order · sₖ sₗ, where Γ
        holds divided differences. The outer mean adds the covariance of the scenarios' slopes.
        """
        rotated = multiply_rows(whitened, self._basis)
        _, count, outputs, size = rotated.shape
        diagonals = (rotated[..., : self._quantities] ** 2).sum(axis=2)
        slopes = (diagonals @ self._shares[:, :, None])[..., 0]  # (scenarios, n)
        mean_slope = self._scenario_shares @ slopes
        hessian = np.zeros((count, count))
        for scenario in np.flatnonzero(self._scenario_shares > 1e-14).tolist():
            rows = rotated[scenario]
            share = self._scenario_shares[scenario]
            if self._objective.is_determinant and outputs == 1:
                # Every Γᵢⱼ is 1/p, so the entry is the squared inner product of two rows, over p.
                part = rows[:, 0] @ rows[:, 0].T
                part *= part
                part *= share / size
            else:
                changes = (rows.mT @ rows).reshape(count, -1)
                changes *= np.sqrt(share * self._compute_divided_differences(scenario)).ravel()
                part = changes @ changes.T
                part -= self._order * share * np.outer(slopes[scenario], slopes[scenario])
            hessian += part
        if self._outer_order and len(slopes) > 1:
            spreads = np.sqrt(self._outer_order * self._scenario_shares)
            centred = (slopes - mean_slope) * spreads[:, None]
            hessian += centred.T @ centred
        return mean_slope, hessian

    def _build_factor(self, scenario_shares: Array) -> Array:
        """Return the whitened factor: each basis vector, times the root of its share in the loss."""
        shares = scenario_shares[:, None] * self._shares
        return self._basis[:, :, : self._quantities] * np.sqrt(shares)[:, None]

    def _compute_divided_differences(self, scenario: int) -> Array:
        """Return Γᵢⱼ = (πᵢcᵢ − πⱼcⱼ)/(cᵢ − cⱼ), with shape (p, p). Beyond the quantities, c is 0.

        With the gap g = −|log cᵢ − log cⱼ|, that is max(πᵢ, πⱼ) · expm1((order + 1) g) / expm1(g).
        This form stays accurate where two eigenvalues are close or equal.
        """
        logs = self._log_eigenvalues[scenario]
        shares = self._shares[scenario]
        count = self._quantities
        gaps = -np.maximum(np.abs(logs[:, None] - logs), 1e-30)
        table = np.zeros((self._objective.size,) * 2)
        table[:count] = shares[:, None]
        table[:, :count] = np.maximum(table[:, :count], shares)
        table[:count, :count] *= np.expm1((self._order + 1) * gaps) / np.expm1(gaps)
        return table


def _log_power_mean(logs: Array, order: float, weights: Array | float = 1.0) -> tuple[Array, Array]:
    """Return the logarithm of the power mean (Σ weights · x^order)^(1/order), and its gradient by log x.

    `logs` holds log x, and the sum is over its last axis. Order 0 is the geometric mean, and needs
    an array of `weights` that sum to 1. The largest term is factored out, so that nothing
    overflows.
    """
    if order == 0:
        return logs @ weights, np.broadcast_to(weights, logs.shape)
    highest = logs.max(axis=-1, keepdims=True)
    terms = weights * np.exp(order * (logs - highest))
    total = terms.sum(axis=-1, keepdims=True)
    return (highest + np.log(total) / order)[..., 0], terms / total
