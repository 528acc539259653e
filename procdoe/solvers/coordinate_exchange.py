"""Meyer and Nachtsheim's coordinate exchange (1995), for several plans in lockstep.

Each run in turn takes the best change of one input, which a low-rank update of the others scores.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace
from procdoe.core.variables import get_levels
from procdoe.criteria.objective import Objective
from procdoe.criteria.updates import Swaps
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.solvers.exchange import RIDGE
from procdoe.solvers.search.proposals import mutate

_GAIN = 1e-7
_WORTH_A_PASS = 1e-3  # Smaller gains are left to the gradients.
USUAL_PASSES = 6
_MOST_PASSES = 20
_MOST_LEVELS = 8
_STEADY = 0.3  # Numbered inputs that differ more from one to the next are factors, not a control.
_ON_BOUND = 0.05
_RELATIVES = 2  # For each piece of a control, whose switches no single change can move.


class CoordinateExchange:
    """Its runs may cost `effort` in all. The points of the weighted `optimum` show what is worth trying."""

    def __init__(
        self,
        evaluator: Evaluator,
        objective: Objective,
        optimum: Array,
        effort: float,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator = evaluator
        self._objective = objective
        self._effort = effort
        self._rng = rng
        self._space = space = evaluator.space
        unit = space.to_unit(optimum)
        self._columns, self._settings = _settings(
            space, (np.minimum(unit, 1 - unit) < _ON_BOUND).all(axis=0)
        )
        controls = [
            own for part in space.controls if np.abs(np.diff(own := unit[:, part])).mean() < _STEADY
        ]
        self._relatives = _RELATIVES * sum(own.shape[1] for own in controls)
        self.trials = len(self._columns) + self._relatives  # For each run in each pass.

    def improved(self, pool: Pool, plans: Array, enough: float) -> tuple[list[Pool], Array]:
        """`plans` (n, runs) holds rows of `pool`. It ends early once one has the value `enough`."""
        points = pool.points[plans]
        costs = self._evaluator.costs(pool.points)[plans]
        sensitivities = pool.sensitivities[:, plans]
        rows = self._rows(pool.sensitivities, self._evaluator.costs(pool.points))[
            :, plans
        ].swapaxes(0, 1)
        base = self._objective.base + RIDGE * np.eye(self._objective.size)
        values = np.full(len(plans), -np.inf)
        active = np.arange(len(plans))
        for _ in range(_MOST_PASSES):
            gains = np.zeros(len(plans))
            stacked = rows[active].reshape(len(active), len(base), -1, base.shape[-1])
            swaps = Swaps.of(self._objective, base + stacked.mT @ stacked, rows.shape[-2])
            for run in range(plans.shape[1]):
                own = rows[active, :, run]
                room = self._effort * (1 + 1e-12) - costs[active].sum(axis=1) + costs[active, run]
                trials, found, prices, allowed = self._tried(points[active, run], room)
                added = self._rows(found.reshape(len(found), -1, *found.shape[3:]), prices.ravel())
                added = added.reshape(found.shape).swapaxes(0, 1)
                now, after = swaps.values(own, added)
                rises = np.where(allowed, after - now[:, None], 0)
                moved = np.flatnonzero(rises.max(axis=1) > _GAIN)
                plan = active[moved]
                best = rises.argmax(axis=1)[moved]
                points[plan, run] = trials[moved, best]
                costs[plan, run] = prices[moved, best]
                sensitivities[:, plan, run] = found[:, moved, best]
                rows[plan, :, run] = added[moved, :, best]
                swaps.swap(moved, own[moved], added[moved, :, best])
                values[active] = now
                values[plan] += rises[moved, best]
                gains[plan] += rises[moved, best]
            active = np.flatnonzero(gains > _WORTH_A_PASS)
            if not len(active) or values.max() >= enough:
                break
        return [Pool(points[k], sensitivities[:, k]) for k in range(len(plans))], values

    def _rows(self, sensitivities: Array, costs: Array) -> Array:
        return self._objective.whiten(sensitivities) * np.sqrt(costs / self._effort)[:, None, None]

    def _tried(self, points: Array, room: Array) -> tuple[Array, Array, Array, Array]:
        """For each point its changed copies, their sensitivities, their costs, and which may be used."""
        space = self._space
        evaluator = self._evaluator
        count = len(self._columns)
        trials = np.repeat(points[:, None], self.trials, axis=1)
        anywhere = space.from_unit(self._rng.random(points.shape))[:, self._columns]
        trials[:, np.arange(count), self._columns] = np.where(
            np.isnan(self._settings), anywhere, self._settings
        )
        if self._relatives:
            mutants = mutate(space, trials[:, count:].reshape(-1, space.dimension), self._rng)
            trials[:, count:] = mutants.reshape(len(points), -1, space.dimension)
        flat = trials.reshape(-1, space.dimension)
        allowed = (trials != points[:, None]).any(axis=2).ravel()
        if space.constrained or space.stepped.any():
            flat[:] = space.repair(flat)
            allowed &= space.contains(flat)
        prices = np.ones(len(flat))
        prices[allowed] = evaluator.costs(flat[allowed])
        allowed &= prices <= np.repeat(room, self.trials)
        sample = evaluator.sample(flat[allowed])
        found = np.zeros((evaluator.shape[0], len(flat), *sample.roots.shape[2:]))
        found[:, allowed] = sample.roots
        allowed[allowed] = sample.usable
        shape = trials.shape[:2]
        return (
            trials,
            found.reshape(len(found), *shape, *found.shape[2:]),
            prices.reshape(shape),
            allowed.reshape(shape),
        )


def _settings(space: DesignSpace, extreme: Array) -> tuple[Array, Array]:
    """The inputs and the values to try for them. NaN stands for a random one.

    An input that is always `extreme` in the weighted optimum is tried on its bounds alone.
    """
    pairs = []
    for column, item in enumerate(space.inputs):
        if item.levels is not None and len(item.levels) <= _MOST_LEVELS:
            pairs += [(column, level) for level in get_levels(item)]
        elif extreme[column] and item.upper > item.lower:
            pairs += [(column, item.lower), (column, item.upper)]
        elif item.upper > item.lower:
            pairs += [
                (column, v) for v in (item.lower, item.upper, (item.lower + item.upper) / 2, np.nan)
            ]
    columns, values = np.reshape(pairs, (-1, 2)).T
    return columns.astype(int), values
