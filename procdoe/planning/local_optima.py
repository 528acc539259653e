"""Each scenario's own optimum, which is the reference for a design's efficiency in that scenario.

To *solve* for an optimum is to run a design method. To *estimate* it is to weight the points of the
nearest scenarios' optima, and to polish that design briefly. This is many times faster, and loses
little if the optimal designs change smoothly with the parameters. So the first optima are both
estimated and solved for. Once a dozen estimates in a row were right, only a few more are checked.
"""

import math
from collections.abc import Callable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import ProcdoeError
from procdoe.core.space import drop_repeated_rows
from procdoe.methods.loop.driver import salvage_design
from procdoe.methods.loop.task import Iterate, Task
from procdoe.solvers.search.polish import polish_design

_PRECISION = 2e-3  # Of log efficiency. An estimate that comes so close is right.
_TRUSTED = 12  # Right estimates in a row, after which they are trusted.
_CHECKED = 16  # One of so many trusted estimates is checked all the same.
_NEIGHBOURS = 8  # The optima from whose points an estimate starts.
_POLISH_STEPS = 30


class LocalOptima:
    """Finds and remembers the highest log information at single rows of parameter values.

    `build_task` poses the task for some rows, and `solve` runs the method on one. Unless
    `may_estimate` is set, each optimum is solved for.
    """

    def __init__(
        self,
        build_task: Callable[[Array], Task],
        solve: Callable[[Task], Iterate],
    ) -> None:
        self._build_task = build_task
        self._solve = solve
        self.may_estimate = False
        # All by the parameter values.
        self.values: dict[tuple[float, ...], float] = {}
        self._supports: dict[tuple[float, ...], Array] = {}
        self._solved: set[tuple[float, ...]] = set()
        self._right_in_a_row = 0

    def find(self, theta: Array, must_solve: bool = False) -> float:
        """Return the optimum at `theta`. Raises the method's errors if no design exists there."""
        key = tuple(theta)
        if key in (self._solved if must_solve else self.values):
            return self.values[key]
        task = self._build_task(theta[None])
        best = None
        if self.may_estimate:
            task.hints = drop_repeated_rows(
                np.vstack([*self._list_nearest_supports(theta), task.hints])
            )
            best = estimate_design(task)
        is_trusted = self._right_in_a_row >= _TRUSTED and len(self.values) % _CHECKED
        if best is None or must_solve or not is_trusted:
            estimate = -math.inf if best is None else best.value
            best = max(filter(None, [best, self._solve(task)]), key=lambda design: design.value)
            self._right_in_a_row = (
                self._right_in_a_row + 1 if best.value < estimate + _PRECISION else 0
            )
            self._solved.add(key)
        self.values[key] = best.value
        self._supports[key] = best.support.points
        return best.value

    def salvage(self, theta: Array) -> float:
        """Return the best value at `theta` that is possible with known points, or −infinity."""
        if tuple(theta) in self.values:
            return self.values[tuple(theta)]
        design = salvage_design(self._build_task(theta[None]))
        return design.value if design else -math.inf

    def sample_points(self, count: int) -> list[Array]:
        """Return at most `count` points, spread evenly over those of all known optima."""
        points = [point for support in self._supports.values() for point in support]
        return points[:: 1 + len(points) // count]

    def _list_nearest_supports(self, theta: Array) -> list[Array]:
        """Return the points of the optima whose parameter values differ least from `theta`, relatively."""
        known = np.reshape(list(self._supports), (-1, len(theta)))
        distances = np.abs(known - theta) / (np.abs(known) + np.abs(theta) + 1e-300)
        nearest = known[np.argsort(distances.sum(axis=1))[:_NEIGHBOURS]]
        return [self._supports[tuple(row)] for row in nearest]


def estimate_design(task: Task) -> Iterate | None:
    """Weight the task's hints, and move the chosen ones to a local optimum. None if they will not do."""
    pool = task.evaluator.pool(task.hints)
    try:
        objective = task.set_up_objective(pool)
    except ProcdoeError:
        return None
    found = task.solve_weights(pool, _PRECISION)
    support = pool[found.rows]
    tolerance = _PRECISION / _POLISH_STEPS
    support += polish_design(
        task.evaluator, objective, support, found.weights, steps=_POLISH_STEPS, tolerance=tolerance
    )
    return Iterate.of(support, task.solve_weights(support, _PRECISION / 4))
