"""Quasi-Newton curvature estimates for a batch of maximisations, and their steps in the unit cube.

Each of n starts has its own positive definite estimate B of the negative Hessian. It learns from
each move s, and from the fall y of the gradient along that move. The step is B⁻¹ · gradient, cut
off at the bounds. `FullCurvature` is BFGS with Powell's damping, and `LimitedCurvature` is L-BFGS
(Nocedal and Wright, 2006, procedure 18.2 and algorithm 7.4).

In all methods, `rows` selects some of the starts, and the other arrays are (rows, size). `unit`
holds the current points. `unblocked` marks the coordinates that no bound holds back.
"""

import numpy as np

from procdoe.core.aliases import Array

_MIN_GAIN_SHARE = 0.01  # A step must promise this share of what a plain gradient step would gain.
_HISTORY_LENGTH = 8  # The pairs (s, y) that L-BFGS keeps.
_STEP_GROWTH = 4  # Where the function does not bend down, L-BFGS steps so many times as far.


class FullCurvature:
    """Dense BFGS `matrices` (n, size, size), which start as `initial` (n,) times the identity."""

    def __init__(self, initial: Array, size: int) -> None:
        self.matrices = initial[:, None, None] * np.eye(size)
        self._is_initial = np.ones(len(initial), dtype=bool)

    def update(self, rows: Array, move: Array, change: Array) -> None:
        """Apply the damped BFGS update for the move s and the fall y = `change` of the gradient."""
        change = change * (move != 0)  # Coordinates that stayed on a bound teach nothing.
        size = move.shape[1]
        matrices = self.matrices[rows]
        observed = np.einsum("nd,nd->n", move, change)  # sᵀy

        # The first move replaces the guessed scale by the curvature sᵀy/sᵀs that it found.
        first = self._is_initial[rows] & (observed > 0)
        scale = observed[first] / np.einsum("nd,nd->n", move[first], move[first])
        matrices[first] = scale[:, None, None] * np.eye(size)
        # Self-scaling (Al-Baali, 1998): BFGS is slow to correct a curvature that is too high.
        predicted = np.vecdot(move, (matrices @ move[:, :, None])[:, :, 0]) + 1e-300
        matrices *= np.clip(observed / predicted, 0.5, 1)[:, None, None]

        # Powell's damping blends y with Bs until sᵀy ≥ 0.2 sᵀBs, so B stays positive definite.
        predicted_change = (matrices @ move[:, :, None])[:, :, 0]  # Bs
        predicted = np.einsum("nd,nd->n", move, predicted_change) + 1e-300  # sᵀBs
        damping = 0.8 * predicted / np.maximum(predicted - observed, 1e-300)
        blend = np.where(observed >= 0.2 * predicted, 1.0, damping)[:, None]
        change = blend * change + (1 - blend) * predicted_change
        observed = np.einsum("nd,nd->n", move, change) + 1e-300

        matrices += change[:, :, None] * (change / observed[:, None])[:, None]
        matrices -= predicted_change[:, :, None] * (predicted_change / predicted[:, None])[:, None]
        diagonal = np.arange(size)
        matrices[:, diagonal, diagonal] *= 1 + 1e-10  # Against rounding errors.
        self.matrices[rows] = matrices
        self._is_initial[rows] = False

    def compute_steps(self, rows: Array, gradients: Array, unit: Array, unblocked: Array) -> Array:
        """Return Newton steps within the cube.

        A coordinate that would leave the cube is fixed on its bound, and the others are solved for
        again, for four rounds at most.
        """
        matrices = self.matrices[rows]
        gradient_steps = unblocked * gradients / matrices.diagonal(axis1=1, axis2=2)
        identity = np.eye(unit.shape[1])
        steps = np.zeros(unit.shape)
        for _ in range(4):
            # The equation of a fixed coordinate says that its step stays as it is.
            system = np.where(unblocked[:, :, None], matrices, identity)
            right_sides = np.where(unblocked, gradients, steps)
            wanted = np.linalg.solve(system, right_sides[:, :, None])[:, :, 0]
            steps = np.clip(wanted, -unit, 1 - unit)
            leaving = unblocked & (steps != wanted)
            if not leaving.any():
                break
            unblocked = unblocked & ~leaving
        return _safeguard_steps(gradients, unit, steps, gradient_steps)


class LimitedCurvature:
    """L-BFGS, whose work grows only in proportion to the size. It takes no constraints but bounds.

    `initial` (n,) is the curvature to start from.
    """

    def __init__(self, initial: Array, size: int) -> None:
        self._inverse_scale = 1 / initial  # The recursion starts from this times the identity.
        # The pairs (s, y) of each start, with the latest first.
        self._moves, self._changes = np.zeros((2, len(initial), _HISTORY_LENGTH, size))

    def update(self, rows: Array, move: Array, change: Array) -> None:
        """Store the pair (s, y), or clear the history if the function does not bend down along s."""
        change = change * (move != 0)  # Coordinates that stayed on a bound teach nothing.
        observed = np.vecdot(move, change)
        bends = _bends_down(move, change)
        self._inverse_scale[rows] = np.where(
            bends,
            observed / (np.vecdot(change, change) + 1e-300),
            _STEP_GROWTH * self._inverse_scale[rows],
        )
        for history, latest in ((self._moves, move), (self._changes, change)):
            history[rows[bends]] = np.hstack([latest[bends, None], history[rows[bends], :-1]])
            history[rows[~bends]] = 0

    def compute_steps(self, rows: Array, gradients: Array, unit: Array, unblocked: Array) -> Array:
        """Return steps within the cube, by the two-loop recursion on the unblocked coordinates."""
        moves = self._moves[rows] * unblocked[:, None]
        changes = self._changes[rows] * unblocked[:, None]
        useful = _bends_down(moves, changes)
        rho = useful / np.where(useful, np.vecdot(moves, changes), 1)
        alpha = np.zeros(rho.shape)
        direction = gradients * unblocked
        gradient_steps = direction * self._inverse_scale[rows, None]
        pairs = np.flatnonzero(useful.any(axis=0))
        for k in pairs:
            alpha[:, k] = rho[:, k] * np.vecdot(moves[:, k], direction)
            direction -= alpha[:, k, None] * changes[:, k]
        direction *= self._inverse_scale[rows, None]
        for k in pairs[::-1]:
            correction = alpha[:, k] - rho[:, k] * np.vecdot(changes[:, k], direction)
            direction += correction[:, None] * moves[:, k]
        steps = np.clip(direction, -unit, 1 - unit)
        return _safeguard_steps(gradients, unit, steps, gradient_steps)


def _bends_down(moves: Array, changes: Array) -> Array:
    """Return where the curvature condition sᵀy > 0 holds by a safe margin."""
    lengths = np.sqrt(np.vecdot(moves, moves) * np.vecdot(changes, changes))
    return np.vecdot(moves, changes) > 1e-3 * lengths


def _safeguard_steps(gradients: Array, unit: Array, steps: Array, gradient_steps: Array) -> Array:
    """Replace each step that promises too little by the projected gradient step.

    Cutting a Newton step off at the bounds is quick, but may turn it downhill. A projected gradient
    step always leads uphill.
    """
    projected = np.clip(gradient_steps, -unit, 1 - unit)
    is_uphill = np.vecdot(gradients, steps) > _MIN_GAIN_SHARE * np.vecdot(gradients, projected)
    return np.where(is_uphill[:, None], steps, projected)
