"""Steady states of a dynamic model, found by integrating until nothing changes any more.

Unlike Newton's method, this keeps every conserved total, and never ends at an unstable state that
the model would leave. The sensitivities settle together with the variables.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.integration.solution import OdeSolution
from procdoe.engine.integration.solve import Batch

if TYPE_CHECKING:
    from procdoe.engine.integration.integrator import Integrator

_ROUNDS = 10.0 ** np.array([2, 4, 6, 8])  # Their ends, in horizons.
_LOOK_BACK = np.array([0.1, 0.7, 1])  # The times that are compared, as shares of a round.
# A variable has settled if it changes by less than this many tolerances of its size. That size is at
# least the given share of its peak.
_CHANGE = 10
_LEAST_SIZE = 1e-3
NEVER = -1.0  # Stands for the time of a steady state that is not reached.


def find_steady_times(integrator: "Integrator", batch: Batch) -> tuple[Array, Array]:
    """Return a time (n,) at which each point is steady, or NEVER, and the steps (n,) that lead there."""
    system = integrator.system
    times = np.full(len(batch), NEVER)
    steps = np.zeros(len(batch))
    rows = np.arange(len(batch))
    for end in _ROUNDS * system.equations.horizon:
        if not len(rows):
            break
        schedule = system.make_schedule(end * _LOOK_BACK[None], watching=False)
        solution = integrator.solve(replace(batch[rows], schedule=schedule.broadcast_to(len(rows))))
        samples = solution.augmented[:, schedule.sample_stops[0]]
        samples = samples.reshape(len(rows), len(_LOOK_BACK), -1, system.variable_count)
        sizes = np.abs(samples[:, -1]).max(axis=1) + _LEAST_SIZE * solution.peaks
        changes = np.ptp(samples, axis=1).max(axis=1)
        is_steady = (changes <= _CHANGE * integrator.tolerance * sizes).all(axis=1) & solution.done
        times[rows[is_steady]] = end
        steps[rows] = solution.steps
        rows = rows[~is_steady & solution.done]
    return times, steps


def solve_steady_start(
    integrator: "Integrator", batch: Batch, tighter: float, is_taped: bool
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the steady augmented states for the inputs at t = 0, with NaN where there is none.

    `integrator` is that of the equations before the start. The second result maps cotangents of those
    states to the gradient (n, coefficients) by the first piece's control coefficients.
    """
    batch = hold_first_inputs(integrator, batch)
    times, steps = find_steady_times(integrator, batch)
    schedule = integrator.system.make_schedule(times[:, None].clip(0), watching=False)
    tape_length = 4 * int(steps.max(initial=1)) if is_taped else 0
    solution: OdeSolution = integrator.solve(
        replace(batch, schedule=schedule), tighter=tighter, tape_length=tape_length
    )
    inputs = integrator.equations.rates.numel_in(2)

    def compute_vjp(cotangents: Array) -> Array:
        gradient = solution.compute_vjp(cotangents[:, None])[0][:, 0]
        gradient[:, inputs:] = 0
        return gradient

    return np.where(times[:, None] == NEVER, np.nan, solution.augmented[:, 0]), compute_vjp


def hold_first_inputs(integrator: "Integrator", batch: Batch) -> Batch:
    """Return the batch with only the first piece of its controls, and with no slopes."""
    coefficients = batch.coefficients[:, :1].copy()
    coefficients[:, :, integrator.equations.rates.numel_in(2) :] = 0
    return replace(batch, coefficients=coefficients)
