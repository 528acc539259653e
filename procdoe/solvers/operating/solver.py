"""A plant's operating optimum, for one set of parameter values after another.

The first comes from a global search. Later ones follow by Newton's method, from the nearest solved
optimum and from the best other local optima, since one of those may become the global one.
"""

import contextlib
import functools

import numpy as np

from procdoe.core.aliases import Array
from procdoe.solvers.operating.kkt import KktPoint, NoOptimumError, solve_kkt
from procdoe.solvers.operating.plant import Plant
from procdoe.solvers.operating.search import OperatingSearch

_MOST_OPTIMA = 4
_DISTINCT = 0.02  # In the unit cube: local optima that lie closer are the same.


class OptimumSolver:
    """Solves a plant's optimum, first for `theta`, and remembers the solutions."""

    def __init__(self, plant: Plant, theta: Array) -> None:
        self._plant = plant
        self._search = OperatingSearch(plant, theta)
        self._solved = [self._search.find_optimum()]

    def solve(self, theta: Array) -> KktPoint:
        """Return the optimum for `theta`, or raise an error that says why there is none."""
        if found := self.follow(theta):
            return found
        self._solved.append(OperatingSearch(self._plant, theta).find_optimum())
        return self._solved[-1]

    def follow(self, theta: Array) -> KktPoint | None:
        """Return the best local optimum for `theta` next to the known ones, if there is one."""
        sizes = self._plant.compute_parameter_sizes(theta)
        gaps = np.linalg.norm(([known.theta for known in self._solved] - theta) / sizes, axis=1)
        nearest = self._solved[gaps.argmin()]
        if not gaps.min():
            return nearest
        rivals = [other for other in self._local_optima if self._is_new(other.point, [nearest])]
        found = []
        for start in (nearest, *rivals):
            with contextlib.suppress(NoOptimumError):
                found.append(solve_kkt(self._plant, start.point, theta, start.active))
        if not found:
            return None
        self._solved.append(min(found, key=lambda optimum: optimum.objective))
        return self._solved[-1]

    @functools.cached_property
    def _local_optima(self) -> list[KktPoint]:
        """The best distinct optima for the first θ. A single one needs no start of its own."""
        found = self._solved[:1]
        for point in self._search.find_local_optima():
            if len(found) < _MOST_OPTIMA and self._is_new(point, found):
                with contextlib.suppress(NoOptimumError):
                    optimum = solve_kkt(self._plant, point, found[0].theta)
                    if self._is_new(optimum.point, found):
                        found.append(optimum)
        return found if len(found) > 1 else []

    def _is_new(self, point: Array, optima: list[KktPoint]) -> bool:
        unit = self._plant.space.to_unit(np.array([point, *(item.point for item in optima)]))
        return bool((np.abs(unit[1:] - unit[0]).max(axis=1) > _DISTINCT).all())
