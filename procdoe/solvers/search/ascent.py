"""Local maximisation from many starts in lockstep, so that each step is one batch for the model.

Each start solves: maximise f(u) over the unit cube, subject to slacks c(u) ≥ 0. Without constraints
the method is projected BFGS, or L-BFGS for large batches. With constraints it is sequential
quadratic programming, with the ℓ₁ merit function f − Σ penalty · violation. Both use a backtracking
line search with Armijo's condition (Nocedal and Wright, 2006, chapters 3, 6 and 18).

Each evaluation tries one point for each start, whether that is a new step or a shortened one.
SciPy's solvers take one start at a time, which would waste the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.solvers.search.curvature import FullCurvature, LimitedCurvature
from procdoe.solvers.search.quadratic import solve_sqp_step

_FIRST_STEP = 0.1  # The length of the first step, in the unit cube.
_MAX_REJECTIONS = 9  # A start ends when one line search has failed so often.
_SUFFICIENT_RISE = 1e-4  # Armijo's usual share of the expected gain.
_MAX_DENSE_WORK = 2e6  # Starts · size³. Beyond it, dense BFGS costs more than it saves.
# A start ends once so many steps in a row promise less than this share of the way to the threshold.
_MAX_SLOW_STEPS = 3
_SLOW_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class EvaluatedBatch:
    """The function to maximise and its constraints, evaluated at n points of the unit cube."""

    unit: Array  # (n, size): where it was evaluated, perhaps after a move onto the constraints
    values: Array  # (n,), −infinity where the function failed
    slacks: Array  # (n, constraints), ≥ 0 where satisfied
    feasible: Array  # (n,)
    # Computes, for some rows, the gradients (rows, size) and the normals (rows, constraints, size),
    # which are the gradients of the slacks. It is called only for points that are accepted.
    differentiate: Callable[[Array], tuple[Array, Array]]
    # (constraints,): how far inside each constraint to aim, so as to land on the allowed side.
    margins: Array
    solver_state: Array | None = None  # Handed back with the next points, as a warm start.


# Evaluates a problem at points (n, size), given the solver state of nearby points or None.
BatchObjective = Callable[[Array, Array | None], EvaluatedBatch]


def ascend(
    evaluate: BatchObjective,
    starts: Array,
    free: Array,
    evaluations: int,
    tolerance: float,
    threshold: float = -np.inf,
) -> tuple[Array, Array]:
    """Return the best feasible point (n, size) and value (n,) that each of `starts` reaches.

    The value is −infinity for a start that finds no feasible point. After the starts, `evaluate` is
    called `evaluations` times at most. Only the coordinates in the mask `free` move. A start ends
    when it expects to gain less than `tolerance`, or far too little to ever pass `threshold`.
    """
    batch = evaluate(starts, None)
    best = batch.unit.copy()
    best_values = np.where(batch.feasible, batch.values, -np.inf)
    if not free.any():
        return best, best_values
    state = _AscentState(batch, free, tolerance, threshold)
    for _ in range(evaluations):
        rows = np.flatnonzero(state.active)
        if not len(rows):
            break
        warm_start = None if batch.solver_state is None else state.solver_state[rows]
        batch = evaluate(state.propose_points(rows), warm_start)
        better = batch.feasible & (batch.values > best_values[rows])
        best[rows[better]] = batch.unit[better]
        best_values[rows[better]] = batch.values[better]
        state.update(rows, batch)
    return best, best_values


class _AscentState:
    """The current point, search direction and line search of each start.

    Every array has a row for each start, and `active` marks those that go on. Gradients, normals
    and steps have columns for the free coordinates only.
    """

    def __init__(
        self, batch: EvaluatedBatch, free: Array, tolerance: float, threshold: float
    ) -> None:
        count = len(batch.unit)
        size = int(free.sum())
        self._free = free
        self._tolerance = tolerance
        self._threshold = threshold
        self._margins = batch.margins
        self._unit = batch.unit.copy()
        self._values = batch.values.copy()
        self._slacks = batch.slacks.copy()
        self._feasible = batch.feasible.copy()
        self.solver_state = (
            np.zeros(count) if batch.solver_state is None else batch.solver_state.copy()
        )
        self.active = np.isfinite(batch.values)
        self._gradients, self._steps = np.zeros((2, count, size))
        self._normals = np.zeros((*batch.slacks.shape, size))
        # For each constraint: its Lagrange multiplier, its penalty, and the slack to aim for.
        self._multipliers, self._penalties, self._target_slacks = np.zeros((3, *batch.slacks.shape))
        # The share of the step to try next, and the rise in merit that the whole step promises.
        self._lengths, self._gains = np.zeros((2, count))
        self._rejections, self._slow_steps = np.zeros((2, count), dtype=int)
        rows = np.flatnonzero(self.active)
        if len(rows):
            self._gradients[rows], self._normals[rows] = self._differentiate(batch, rows)

        # The initial curvature gives the first step its length, unless that promises a gain above 1.
        steepness = np.linalg.norm(self._gradients * self._find_unblocked(slice(None)), axis=1)
        is_dense = batch.slacks.shape[1] or count * size**3 <= _MAX_DENSE_WORK
        curvature_type = FullCurvature if is_dense else LimitedCurvature
        self._curvature = curvature_type(
            np.maximum(steepness, 1e-6) * np.maximum(steepness, 1 / _FIRST_STEP), size
        )
        self._choose_steps(rows)

    def propose_points(self, rows: Array) -> Array:
        """Return the next point that the line search of each row wants to try."""
        unit = self._unit[rows]
        moved = np.clip(unit[:, self._free] + self._lengths[rows, None] * self._steps[rows], 0, 1)
        # A step that was meant to end on a bound should do so exactly.
        unit[:, self._free] = np.where(np.abs(moved - 0.5) > 0.5 - 1e-13, moved.round(), moved)
        return unit

    def update(self, rows: Array, batch: EvaluatedBatch) -> None:
        """Accept or shorten the step of each row, given the evaluation of its proposed point."""
        merit_before = self._values[rows] - self._compute_penalty(rows, self._slacks[rows])
        merit_after = batch.values - self._compute_penalty(rows, batch.slacks)
        rise = np.nan_to_num(merit_after - merit_before, nan=-np.inf, neginf=-np.inf)
        expected = self._lengths[rows] * self._gains[rows]
        accepted = rise > _SUFFICIENT_RISE * expected

        # Backtrack to the peak of the parabola that has the slope at the start and the trial's value.
        rejected = rows[~accepted]
        share = expected[~accepted] / (2 * (expected - rise)[~accepted] + 1e-300)
        self._lengths[rejected] *= np.clip(share, 0.1, 0.5)
        self._rejections[rejected] += 1
        negligible = self._lengths[rejected] * self._gains[rejected] < self._tolerance
        self.active[rejected] = (self._rejections[rejected] < _MAX_REJECTIONS) & ~negligible

        # Move the others. Their curvature learns from the fall of the Lagrangian's gradient.
        taken = np.flatnonzero(accepted)
        rows = rows[accepted]
        if not len(rows):
            return
        gradients, normals = self._differentiate(batch, taken)
        change = self._gradients[rows] - gradients
        change += np.einsum("nq,nqd->nd", self._multipliers[rows], self._normals[rows] - normals)
        moves = (batch.unit[taken] - self._unit[rows])[:, self._free]
        self._curvature.update(rows, moves, change)
        reach = np.where(self._rejections[rows], 2 * np.linalg.norm(moves, axis=1), np.inf)
        self._unit[rows] = batch.unit[taken]
        self._values[rows] = batch.values[taken]
        self._slacks[rows] = batch.slacks[taken]
        self._feasible[rows] = batch.feasible[taken]
        self._gradients[rows] = gradients
        self._normals[rows] = normals
        if batch.solver_state is not None:
            self.solver_state[rows] = batch.solver_state[taken]
        self._choose_steps(rows)
        # After a shortened step the next is not much longer. So an ascent closes in on a cliff.
        lengths = np.linalg.norm(self._steps[rows], axis=1)
        self._lengths[rows] = np.minimum(reach / (lengths + 1e-300), 1)

    def _differentiate(self, batch: EvaluatedBatch, rows: Array) -> tuple[Array, Array]:
        """Return finite gradients and normals by the free coordinates, at some rows of a batch."""
        gradients, normals = batch.differentiate(rows)
        # The normals can be large, so they are copied only where that is needed.
        if not self._free.all():
            normals = normals[:, :, self._free]
        if not np.isfinite(normals).all():
            normals = np.nan_to_num(normals)
        return np.nan_to_num(gradients[:, self._free]), normals

    def _find_unblocked(self, rows: Array | slice) -> Array:
        """Return a mask of the free coordinates that the gradient does not press against a bound."""
        unit = self._unit[rows][:, self._free]
        gradients = self._gradients[rows]
        return ~(((unit <= 0) & (gradients <= 0)) | ((unit >= 1) & (gradients >= 0)))

    def _compute_penalty(self, rows: Array, slacks: Array) -> Array:
        """Return what the merit function subtracts for slacks that fall short of their targets."""
        violations = np.maximum(self._target_slacks[rows] - slacks, 0)
        return (self._penalties[rows] * violations).sum(axis=1)

    def _choose_steps(self, rows: Array) -> None:
        """Choose the next step of each row, and end the rows that have nothing left to gain."""
        if not len(rows):
            return
        unit = self._unit[rows][:, self._free]
        gradients = self._gradients[rows]
        if self._slacks.shape[1]:
            assert isinstance(self._curvature, FullCurvature)
            normals = self._normals[rows]
            self._target_slacks[rows] = self._margins * np.sqrt(np.vecdot(normals, normals))
            for index, row in enumerate(rows):
                self._steps[row], self._multipliers[row] = solve_sqp_step(
                    self._curvature.matrices[row],
                    gradients[index],
                    unit[index],
                    normals[index],
                    self._target_slacks[row] - self._slacks[row],
                )
            # Powell's rule: a penalty stays above its multiplier, and falls only gradually.
            least_penalties = 1.5 * self._multipliers[rows]
            self._penalties[rows] = np.maximum(
                least_penalties, (self._penalties[rows] + least_penalties) / 2
            )
        else:
            self._steps[rows] = self._curvature.compute_steps(
                rows, gradients, unit, self._find_unblocked(rows)
            )
        gains = np.einsum("nd,nd->n", gradients, self._steps[rows])
        gains += self._compute_penalty(rows, self._slacks[rows])
        self._gains[rows] = gains
        self._lengths[rows] = 1.0
        self._rejections[rows] = 0
        is_slow = gains < _SLOW_SHARE * (self._threshold - self._values[rows])
        self._slow_steps[rows] = np.where(is_slow, self._slow_steps[rows] + 1, 0)
        promising = (gains > self._tolerance) & (self._slow_steps[rows] < _MAX_SLOW_STEPS)
        self.active[rows] = (promising | ~self._feasible[rows]) & self._steps[rows].any(axis=1)
