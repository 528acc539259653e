"""The solution of a batch, put together from solves of some of its points."""

from collections.abc import Callable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.integration.failures import explain_failure
from procdoe.engine.integration.solve import Batch, ForwardSolve, HybridSystem
from procdoe.engine.integration.status import Status

_EXPLAINED_FAILURES = 3  # Finding a cause may be slow, and only the first is ever shown.


class OdeSolution:
    """The solution of a batch. Each point's results come from the last solve that it was part of."""

    def __init__(self, batch: Batch, system: HybridSystem) -> None:
        count, stops, _ = batch.schedule.stops.shape
        self._batch = batch
        # The augmented state at each stop, and the watched quantities' extremes since the one before.
        self.augmented = np.empty((count, stops, system.augmented.numel()))
        self.extremes = np.empty((count, stops, 4 * len(system.watched)))
        self.peaks = np.zeros((count, system.variable_count))
        self.steps, self.event_counts, self.status = np.zeros((3, count))
        self.is_stiff = np.zeros(count, dtype=bool)
        # After a start from steady state: the map from its cotangents to the first piece's gradient.
        self.steady_vjp: Callable[[Array], Array] | None = None
        self._solves: list[tuple[ForwardSolve, Array]] = []
        self._solve_of_row = np.zeros(count, dtype=int)

    @property
    def done(self) -> Array:
        return self.status == Status.DONE

    def add_solve(self, solve: ForwardSolve, rows: Array) -> None:
        """Take the results of these rows, which are in rising order, from a solve of just them."""
        self._solve_of_row[rows] = len(self._solves)
        self._solves.append((solve, rows))
        self.augmented[rows] = solve.tables["augmented"]
        self.extremes[rows] = solve.tables["extremes"]
        self.peaks[rows] = solve.now["peak"]
        self.steps[rows] = solve.now["steps"][:, 0]
        self.event_counts[rows] = solve.event_counts[:, 0]
        self.status[rows] = solve.status

    def get_solve(self, row: int) -> tuple[ForwardSolve, int]:
        """Return the solve that a row's results come from, and the row's position in that solve."""
        solve, rows = self._solves[self._solve_of_row[row]]
        return solve, int(np.searchsorted(rows, row))

    def explain_failures(self) -> dict[int, str]:
        """Return a cause for each row that failed."""
        failed = np.flatnonzero(~self.done).tolist()
        causes = dict.fromkeys(failed, "the integration failed")
        for row in failed[:_EXPLAINED_FAILURES]:
            causes[row] = explain_failure(*self.get_solve(row))
        return causes

    def compute_vjp(self, cotangents: Array) -> tuple[Array, Array]:
        """Return the gradient of Σ cotangents · `augmented` by the control coefficients.

        The second result is the time derivative of `augmented`. The solution needs a tape.
        """
        gradient = np.empty(self._batch.coefficients.shape)
        slopes = np.empty(self.augmented.shape)
        by_steady = np.empty(self.augmented[:, 0].shape)
        for index, (solve, rows) in enumerate(self._solves):
            is_final = self._solve_of_row[rows] == index
            if is_final.any():
                found = solve.compute_vjp(cotangents[rows], is_final)
                gradient[rows[is_final]], by_steady[rows[is_final]] = (a[is_final] for a in found)
                slopes[rows[is_final]] = solve.tables["slopes"][is_final]
        if self.steady_vjp:
            gradient[:, 0] += self.steady_vjp(by_steady)
        return gradient, slopes
