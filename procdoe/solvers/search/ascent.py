"""Many local maximisations in lockstep, so that each step evaluates the model in one batch.

It is a quasi-Newton method in the unit cube: projected BFGS within bounds, and sequential quadratic
programming under constraints. SciPy's solvers take one start at a time, which wastes the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from procdoe.core.checks import Array

_FIRST_STEP = 0.1
_MOST_REJECTIONS = 9
_SUFFICIENT_RISE = 1e-4  # Armijo's usual share of the expected gain.
_LEAST_UPHILL = 0.01  # Of what a plain gradient step would gain.


@dataclass(frozen=True, eq=False)
class Probe:
    """A function's values at n points of the unit cube."""

    unit: Array  # (n, size): where it was evaluated, perhaps after a move onto the constraints
    values: Array  # (n,), −infinity where the function failed
    slacks: Array  # (n, constraints), ≥ 0 where satisfied
    feasible: Array
    # For some rows: the gradients (rows, size) and those of the slacks (rows, constraints, size).
    slopes: Callable[[Array], tuple[Array, Array]]
    # (constraints,): how far inside each constraint to aim, so as to land on the allowed side.
    margins: Array
    memory: Array | None = None  # Handed back with the next points, as a starting guess.


Landscape = Callable[[Array, Array | None], Probe]


def ascend(
    landscape: Landscape, starts: Array, free: Array, evaluations: int, tolerance: float
) -> tuple[Array, Array]:
    """The best feasible point and value found from each start; the value is −infinity if none was.

    Only the `free` coordinates move. A start ends when it expects to gain less than `tolerance`.
    """
    probe = landscape(starts, None)
    best, best_values = probe.unit.copy(), np.where(probe.feasible, probe.values, -np.inf)
    if not free.any():
        return best, best_values
    climbers = _Climbers(probe, free, tolerance)
    for _ in range(evaluations):
        rows = np.flatnonzero(climbers.active)
        if not len(rows):
            break
        probe = landscape(
            climbers.trials(rows), None if probe.memory is None else climbers.memory[rows]
        )
        better = probe.feasible & (probe.values > best_values[rows])
        best[rows[better]], best_values[rows[better]] = probe.unit[better], probe.values[better]
        climbers.learn(rows, probe)
    return best, best_values


class _Climbers:
    def __init__(self, probe: Probe, free: Array, tolerance: float) -> None:
        count, size = len(probe.unit), int(free.sum())
        self._free, self._tolerance, self._margins = free, tolerance, probe.margins
        self._unit, self._values = probe.unit.copy(), probe.values.copy()
        self._slacks, self._feasible = probe.slacks.copy(), probe.feasible.copy()
        self.memory = np.zeros(count) if probe.memory is None else probe.memory.copy()
        self.active = np.isfinite(probe.values)
        self._gradients = np.zeros((count, size))
        self._normals = np.zeros((*probe.slacks.shape, size))
        self._multipliers, self._penalties = np.zeros((2, *probe.slacks.shape))
        self._steps, self._lengths, self._gains = (
            np.zeros((count, size)),
            np.ones(count),
            np.zeros(count),
        )
        self._rejections, self._updates = np.zeros((2, count), dtype=int)
        rows = np.flatnonzero(self.active)
        if len(rows):
            self._gradients[rows], self._normals[rows] = self._slopes(probe, rows)
        steepness = np.maximum(
            np.linalg.norm(self._gradients * self._unblocked(slice(None)), axis=1), 1e-6
        )
        self._curvatures = (steepness / _FIRST_STEP)[:, None, None] * np.eye(size)
        self._aim(rows)

    def trials(self, rows: Array) -> Array:
        unit = self._unit[rows]
        moved = np.clip(unit[:, self._free] + self._lengths[rows, None] * self._steps[rows], 0, 1)
        # A step that was meant to end on a bound should do so exactly.
        unit[:, self._free] = np.where(np.abs(moved - 0.5) > 0.5 - 1e-13, moved.round(), moved)
        return unit

    def learn(self, rows: Array, probe: Probe) -> None:
        """Accept or shorten each step."""
        before = self._values[rows] - self._fine(rows, self._slacks[rows])
        rise = np.nan_to_num(
            probe.values - self._fine(rows, probe.slacks) - before, nan=-np.inf, neginf=-np.inf
        )
        expected = self._lengths[rows] * self._gains[rows]
        accepted = rise > _SUFFICIENT_RISE * expected

        refused = rows[~accepted]
        # The peak of the parabola through the slope at the start and the value at the trial.
        share = expected[~accepted] / (2 * (expected - rise)[~accepted] + 1e-300)
        self._lengths[refused] *= np.clip(share, 0.1, 0.5)
        self._rejections[refused] += 1
        hopeless = self._lengths[refused] * self._gains[refused] < self._tolerance
        self.active[refused] = (self._rejections[refused] < _MOST_REJECTIONS) & ~hopeless

        taken, rows = np.flatnonzero(accepted), rows[accepted]
        if not len(rows):
            return
        gradients, normals = self._slopes(probe, taken)
        change = self._gradients[rows] - gradients
        change += np.einsum("nq,nqd->nd", self._multipliers[rows], self._normals[rows] - normals)
        self._update(rows, (probe.unit[taken] - self._unit[rows])[:, self._free], change)
        self._unit[rows], self._values[rows] = probe.unit[taken], probe.values[taken]
        self._slacks[rows], self._feasible[rows] = probe.slacks[taken], probe.feasible[taken]
        self._gradients[rows], self._normals[rows] = gradients, normals
        if probe.memory is not None:
            self.memory[rows] = probe.memory[taken]
        self._aim(rows)

    def _slopes(self, probe: Probe, rows: Array) -> tuple[Array, Array]:
        gradients, normals = probe.slopes(rows)
        return np.nan_to_num(gradients[:, self._free]), np.nan_to_num(normals[:, :, self._free])

    def _unblocked(self, rows: Array | slice) -> Array:
        unit, gradients = self._unit[rows][:, self._free], self._gradients[rows]
        return ~(((unit <= 0) & (gradients <= 0)) | ((unit >= 1) & (gradients >= 0)))

    def _shortfalls(self, rows: Array, slacks: Array) -> Array:
        return self._margins * np.linalg.norm(self._normals[rows], axis=2) - slacks

    def _fine(self, rows: Array, slacks: Array) -> Array:
        return (self._penalties[rows] * np.maximum(self._shortfalls(rows, slacks), 0)).sum(axis=1)

    def _update(self, rows: Array, move: Array, change: Array) -> None:
        """BFGS with Powell's damping. Inputs that stayed on a bound teach nothing."""
        change = change * (move != 0)
        curvatures = self._curvatures[rows]
        seen = np.einsum("nd,nd->n", move, change)
        first = (self._updates[rows] == 0) & (seen > 0)
        scale = seen[first] / np.einsum("nd,nd->n", move[first], move[first])
        curvatures[first] = scale[:, None, None] * np.eye(move.shape[1])
        image = (curvatures @ move[:, :, None])[:, :, 0]
        assumed = np.einsum("nd,nd->n", move, image) + 1e-300
        blend = np.where(
            seen >= 0.2 * assumed, 1.0, 0.8 * assumed / np.maximum(assumed - seen, 1e-300)
        )
        change = blend[:, None] * change + (1 - blend[:, None]) * image
        seen = np.einsum("nd,nd->n", move, change) + 1e-300
        curvatures += change[:, :, None] * (change / seen[:, None])[:, None, :]
        curvatures -= image[:, :, None] * (image / assumed[:, None])[:, None, :]
        diagonal = np.arange(move.shape[1])
        curvatures[:, diagonal, diagonal] *= 1 + 1e-10
        self._curvatures[rows] = curvatures
        self._updates[rows] += 1

    def _aim(self, rows: Array) -> None:
        """Choose the next step of each row, and retire those with nothing left to gain."""
        if not len(rows):
            return
        unit, gradients = self._unit[rows][:, self._free], self._gradients[rows]
        if self._slacks.shape[1]:
            shortfalls = self._shortfalls(rows, self._slacks[rows])
            for index, row in enumerate(rows):
                self._steps[row], self._multipliers[row] = _constrained_step(
                    self._curvatures[row],
                    gradients[index],
                    unit[index],
                    self._normals[row],
                    shortfalls[index],
                )
            multipliers = 1.5 * self._multipliers[rows]
            self._penalties[rows] = np.maximum(
                multipliers, (self._penalties[rows] + multipliers) / 2
            )
        else:
            self._steps[rows] = _box_steps(
                self._curvatures[rows], gradients, unit, self._unblocked(rows)
            )
        self._gains[rows] = np.einsum("nd,nd->n", gradients, self._steps[rows])
        self._gains[rows] += self._fine(rows, self._slacks[rows])
        self._lengths[rows], self._rejections[rows] = 1.0, 0
        promising = (self._gains[rows] > self._tolerance) | ~self._feasible[rows]
        self.active[rows] = promising & self._steps[rows].any(axis=1)


def _box_steps(curvatures: Array, gradients: Array, unit: Array, loose: Array) -> Array:
    """Newton steps within the cube: a coordinate that would leave it is fixed on the bound."""
    identity = np.eye(unit.shape[1])
    steps = np.zeros(unit.shape)
    first_loose = loose
    for _ in range(4):
        matrices = np.where(loose[:, :, None], curvatures, identity)
        wanted = np.linalg.solve(matrices, np.where(loose, gradients, steps)[:, :, None])[:, :, 0]
        steps = np.clip(wanted, -unit, 1 - unit)
        leaving = loose & (steps != wanted)
        if not leaving.any():
            break
        loose = loose & ~leaving
    # That rule is quick but fallible. A scaled gradient step always goes uphill.
    plain = np.clip(
        first_loose * gradients / curvatures.diagonal(axis1=1, axis2=2), -unit, 1 - unit
    )
    uphill = np.einsum("nd,nd->n", gradients, steps) > _LEAST_UPHILL * np.einsum(
        "nd,nd->n", gradients, plain
    )
    return np.where(uphill[:, None], steps, plain)


def _constrained_step(
    curvature: Array, gradient: Array, unit: Array, normals: Array, shortfalls: Array
) -> tuple[Array, Array]:
    """Maximise gᵀs − sᵀBs/2 with normals · s ≥ shortfalls in the cube; also the multipliers.

    As in Lawson and Hanson, it becomes a least-distance study, whose dual is solved by NNLS.
    """
    size, count = len(unit), len(shortfalls)
    nothing = np.zeros(size), np.zeros(count)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(curvature)).T
    except np.linalg.LinAlgError:
        return nothing
    newton = inverse @ (inverse.T @ gradient)
    rows = np.vstack([normals, np.eye(size), -np.eye(size)])
    turned = rows @ inverse
    lengths = np.linalg.norm(turned, axis=1)
    lengths[lengths == 0] = np.inf
    goal = np.append(np.zeros(size), 1.0)
    # If the linearised constraints cannot all be met, make part of the way.
    for share in (1.0, 0.3, 0.03):
        wanted = np.concatenate([np.minimum(shortfalls, share * shortfalls), -unit, unit - 1])
        distances = (wanted - rows @ newton) / lengths
        if (scale := distances.max()) <= 0:
            return newton, np.zeros(count)
        system = np.vstack([turned.T / lengths, distances / scale])
        try:
            dual = nnls(system, goal, maxiter=10 * len(rows))[0]
        except (RuntimeError, ValueError):
            return nothing
        residual = system @ dual - goal
        if -residual[-1] > 1e-9:
            step = newton - scale * inverse @ residual[:-1] / residual[-1]
            return step, (-scale * dual / lengths / residual[-1])[:count]
    return nothing
