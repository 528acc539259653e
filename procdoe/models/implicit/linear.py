"""Solving a batch of linear systems that share a sparsity pattern."""

import contextlib
import copy

import casadi as ca
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from procdoe.core.checks import Array

_LARGEST_DENSE = 70


class Pattern:
    """Where the nonzeros of a square matrix are, in CasADi's order (by columns)."""

    def __init__(self, sparsity: ca.Sparsity) -> None:
        self.size = sparsity.size1()
        self.rows = np.array(sparsity.row(), dtype=np.int32)
        self.columns = np.array(sparsity.get_col(), dtype=np.int32)
        count = len(self.rows)
        self.template = scipy.sparse.csc_array(
            (np.ones(count), self.rows, np.array(sparsity.colind(), dtype=np.int32)),
            shape=sparsity.shape,
        )
        self.template.sum_duplicates()  # There are none, but SuperLU then need not look for them.
        self.row_sums = scipy.sparse.csr_array(
            (np.ones(count), (self.rows, np.arange(count))), shape=(self.size, count)
        )


class Matrices:
    """n matrices, equilibrated by `scales` (n, size) of the unknowns and then by rows.

    Healthy flowsheets have raw condition numbers up to 1e15, which this scaling removes.
    """

    def __init__(self, pattern: Pattern, nonzeros: Array, scales: Array) -> None:
        self._pattern, self._scales = pattern, scales
        entries = nonzeros * scales[:, pattern.columns]
        sums = (pattern.row_sums @ np.abs(entries).T).T
        # How much each equation changes when all unknowns change by their own size.
        self.row_scales = np.where(sums > 0, sums, 1.0)
        self._entries = entries / self.row_scales[:, pattern.rows]
        self._factors: dict[int, scipy.sparse.linalg.SuperLU] = {}

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """Solve for right-hand sides (n, size, k). A singular matrix gives NaN."""
        before, after = 1 / self.row_scales, self._scales
        if transposed:
            before, after = after, before
        solver = self._dense if self._pattern.size <= _LARGEST_DENSE else self._sparse
        return solver(right * before[:, :, None], transposed) * after[:, :, None]

    def _dense(self, right: Array, transposed: bool) -> Array:
        pattern = self._pattern
        matrices = np.zeros((len(right), pattern.size, pattern.size))
        matrices[:, pattern.rows, pattern.columns] = self._entries
        if transposed:
            matrices = matrices.transpose(0, 2, 1)
        try:
            return np.linalg.solve(matrices, right)
        except np.linalg.LinAlgError:
            regular = np.linalg.slogdet(matrices).sign != 0
            solution = np.full(right.shape, np.nan)
            solution[regular] = np.linalg.solve(matrices[regular], right[regular])
            return solution

    def _sparse(self, right: Array, transposed: bool) -> Array:
        pattern = self._pattern
        solution = np.full(right.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(self._entries).all(axis=1)).tolist():
            with contextlib.suppress(RuntimeError):  # SuperLU raises it on a singular matrix.
                if row not in self._factors:
                    matrix = copy.copy(pattern.template)  # Far quicker than building one.
                    matrix.data = self._entries[row].copy()
                    self._factors[row] = scipy.sparse.linalg.splu(matrix, relax=1, panel_size=1)
                solution[row] = self._factors[row].solve(right[row], "T" if transposed else "N")
        return solution
