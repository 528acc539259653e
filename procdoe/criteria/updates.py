"""The value of an exact design after one run is added or swapped, for many candidate runs at once.

Exchange algorithms ask this for every candidate. A run with the sensitivities S (outputs, p) adds
SᵀS to the information matrix M, which is a change of low rank. So M = L Lᵀ is factorised once, and
with R = S L⁻ᵀ each candidate needs only a small system:

    det(M + SᵀS) = det M · det(I + R Rᵀ)           (the matrix determinant lemma)
    (I + RᵀR)⁻¹ = I − Rᵀ (I + R Rᵀ)⁻¹ R            (Woodbury's identity)

For the D criterion and one output, a whole swap has a closed form (Fedorov 1972). Values are those
of `Objective`, and all matrices and sensitivities here are whitened.
"""

import math

import numpy as np
from scipy.linalg import lapack

from procdoe.core.aliases import Array
from procdoe.criteria.certificate import multiply_rows
from procdoe.criteria.objective import Objective

# From this size on, triangular matrices are inverted one by one by LAPACK, not in a batch by NumPy.
_LEAST_FOR_LAPACK = 10


def score_added_runs(objective: Objective, information: Array, added: Array) -> Array:
    """Return the value after adding each one of some runs, with shape (…, runs).

    `information` (…, scenarios, p, p) must be positive definite. `added` holds the runs'
    sensitivities, with shape (…, scenarios, runs, outputs, p).
    """
    if math.isinf(objective.order):
        # The largest eigenvalue has no such update.
        totals = information[..., None, :, :] + added.mT @ added
        return objective.values(totals.swapaxes(-3, -4))
    if objective.is_determinant:
        inverse_root, log_det = _factorise_information(objective, information)
        gains = _compute_log_det_gain(multiply_rows(added, inverse_root.mT))
        return objective.combine_scenarios(((gains + log_det[..., None]) / objective.size).mT)
    # In these coordinates the information is the identity.
    inverse_root = _invert_triangles(np.linalg.cholesky(information))
    rows = multiply_rows(added, inverse_root.mT)
    targets = inverse_root @ objective.targets
    if objective.order == 1:
        values = -np.log(np.maximum(_compute_traces(rows, targets), 1e-300))
    else:
        span, triangle = np.linalg.qr(targets)
        # Ds: the gain in log det for all parameters, less the gain for those that are not targets.
        gains = _compute_log_det_gain(rows) - _compute_log_det_gain(
            rows - multiply_rows(rows, span @ span.mT)
        )
        volumes = np.log(np.abs(triangle.diagonal(axis1=-2, axis2=-1))).sum(axis=-1)
        values = (gains - 2 * volumes[..., None]) / span.shape[-1]
    return objective.combine_scenarios(values.mT)


class Swaps:
    """Scores and makes swaps of one run for another, in several exact designs ("plans") at once.

    It keeps the plans' `information`, with shape (plans, scenarios, p, p), and changes it in place.
    """

    def __init__(self, objective: Objective, information: Array) -> None:
        self._objective = objective
        self._information = information

    @staticmethod
    def of(objective: Objective, information: Array, outputs: int) -> "Swaps":
        """Return the fastest kind of `Swaps` for this objective and this number of outputs."""
        is_rank_one = outputs == 1 and objective.is_determinant
        return (_FedorovSwaps if is_rank_one else Swaps)(objective, information)

    def values(self, own: Array, added: Array) -> tuple[Array, Array]:
        """Return the plans' present values (plans,), and their values (plans, runs) after each swap.

        `own` (plans, scenarios, outputs, p) holds the sensitivities of the run that would leave
        each plan, and `added` (plans, scenarios, runs, outputs, p) those of the runs that might
        replace it.
        """
        remaining = _add_ridge(self._information - own.mT @ own, self._information)
        # Putting the plan's own run back gives its present value.
        runs = np.concatenate([own[:, :, None], added], axis=2)
        values = score_added_runs(self._objective, remaining, runs)
        return values[:, 0], values[:, 1:]

    def swap(self, plans: Array, own: Array, added: Array) -> None:
        """Replace the run `own` by the run `added` in the plans with the indices `plans`.

        Both have the shape (len(plans), scenarios, outputs, p).
        """
        both = np.concatenate([added, own], 2)
        signed = np.concatenate([added, -own], 2)
        self._information[plans] += both.mT @ signed


class _FedorovSwaps(Swaps):
    """Swaps for a determinant and one output, by Fedorov's formula.

    With d(a, b) = a M⁻¹ bᵀ, swapping the row u for the row v multiplies det M by
    (1 − d(u, u)) · (1 + d(v, v)) + d(u, v)². M⁻¹ follows each swap by two updates of rank one
    (Sherman and Morrison), so rounding errors add up, and one instance should serve only one pass.
    """

    def __init__(self, objective: Objective, information: Array) -> None:
        super().__init__(objective, information)
        inverse_roots, self._log_dets = _factorise_information(
            objective, _add_ridge(information, information)
        )
        self._inverses = inverse_roots.mT @ inverse_roots

    def values(self, own: Array, added: Array) -> tuple[Array, Array]:
        leaving = own @ self._inverses
        coming = added[:, :, :, 0]
        ratios = np.maximum(1 - np.vecdot(leaving, own), 0) * (
            1 + np.vecdot(coming @ self._inverses, coming)
        )
        ratios += np.vecdot(leaving, coming) ** 2
        log_dets = self._log_dets[..., None] + np.log(np.maximum(ratios, 1e-300))
        combine = self._objective.combine_scenarios
        size = self._objective.size
        return combine(self._log_dets / size), combine(log_dets.mT / size)

    def swap(self, plans: Array, own: Array, added: Array) -> None:
        inverses = self._inverses[plans]
        for sign, row in ((1, added), (-1, own)):
            solved = row @ inverses
            ratios = np.maximum(1 + sign * np.vecdot(solved, row), 1e-15)
            inverses -= solved.mT * (sign * solved / ratios[..., None])
            self._log_dets[plans] += np.log(ratios[..., 0])
        self._inverses[plans] = inverses


def _add_ridge(information: Array, term: Array) -> Array:
    """Add enough of the identity to outweigh the rounding error of a `term` of `information`."""
    largest = term.diagonal(axis1=-2, axis2=-1).max()
    return information + 1e-14 * largest * np.eye(information.shape[-1])


def _factorise_information(objective: Objective, information: Array) -> tuple[Array, Array]:
    """Return the inverse of M's Cholesky factor, and log det C⁻¹ for the square targets K."""
    root = np.linalg.cholesky(information)
    half_log_det = np.log(root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    return _invert_triangles(root), 2 * (
        half_log_det - np.linalg.slogdet(objective.targets).logabsdet
    )


def _invert_triangles(roots: Array) -> Array:
    """Invert a stack of lower triangular matrices.

    NumPy has only the general inverse, which takes several times as long on all but small ones.
    """
    if roots.shape[-1] < _LEAST_FOR_LAPACK:
        return np.linalg.inv(roots)
    flat = roots.reshape(-1, *roots.shape[-2:])
    return np.reshape([lapack.dtrtri(root.T)[0].T for root in flat], roots.shape)


def _compute_log_det_gain(rows: Array) -> Array:
    """Return log det(I + RᵀR) for each R in `rows` (…, outputs, p)."""
    outputs, size = rows.shape[-2:]
    if outputs == 1:
        return np.log1p(np.vecdot(rows, rows)[..., 0])
    # Both products give the same determinant, so take the smaller one.
    gram = rows @ rows.mT if outputs < size else rows.mT @ rows
    return np.linalg.slogdet(gram + np.eye(gram.shape[-1])).logabsdet


def _compute_traces(rows: Array, targets: Array) -> Array:
    """Return tr Kᵀ (I + RᵀR)⁻¹ K for each R in `rows` (…, runs, outputs, p), where K is `targets`."""
    outputs, size = rows.shape[-2:]
    if outputs >= size:
        solved = np.linalg.solve(rows.mT @ rows + np.eye(size), targets[..., None, :, :])
        return (solved * targets[..., None, :, :]).sum(axis=(-2, -1))
    # Woodbury's identity leaves a system of the size of the outputs.
    projected = multiply_rows(rows, targets)
    if outputs == 1:
        solved = projected / (1 + np.vecdot(rows, rows))[..., None]
    else:
        solved = np.linalg.solve(rows @ rows.mT + np.eye(outputs), projected)
    return (targets**2).sum(axis=(-2, -1))[..., None] - (projected * solved).sum(axis=(-2, -1))
