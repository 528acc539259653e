"""The design space of several rigs, in which a point is a rig and its settings.

A point starts with its rig's number, and has columns for the inputs of every rig. Those of the other
rigs rest at one allowed experiment each. So all points have the same length, all constraints hold
at all of them, and designs, weights and exchanges need not know of rigs. A search takes one of the
space's `parts` at a time.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from procdoe.core.aliases import Array, Grid
from procdoe.core.constraints import Constraint
from procdoe.core.space import DesignSpace
from procdoe.core.variables import Input


@dataclass(frozen=True, eq=False)
class Region:
    """The allowed experiments of one rig: its own `space`, or only the `candidates` in that."""

    number: int
    columns: slice
    space: DesignSpace
    candidates: Array | None

    def snap_to_candidates(self, settings: Array) -> Array:
        """Return the nearest candidate for each row of `settings`."""
        assert self.candidates is not None
        to_unit = self.space.box.to_unit
        return self.candidates[KDTree(to_unit(self.candidates)).query(to_unit(settings))[1]]


class RigSpace(DesignSpace):
    """The union of some rigs' `regions`. `rest` is a point with the resting settings of all rigs."""

    def __init__(
        self,
        inputs: Sequence[Input],
        constraints: Sequence[Constraint],
        controls: Sequence[slice],
        ordered: Sequence[slice],
        regions: Sequence[Region],
        rest: Array,
    ) -> None:
        super().__init__(inputs, constraints, None, controls, ordered)
        self._regions = regions
        self._rest = rest
        # For each rig, a mask of the columns that belong to its points.
        self._is_own = np.zeros((len(regions), len(inputs)), dtype=bool)
        self._is_own[:, 0] = True
        for region in regions:
            self._is_own[region.number, region.columns] = True
            self.has_levels[region.columns] |= region.candidates is not None
        self.stepped |= self.has_levels
        self.sliding &= ~self.has_levels
        self.continuous &= ~self.has_levels

    @property
    def parts(self) -> list[Self]:
        return list(map(self._restrict, self._regions))

    @property
    def candidates(self) -> Array | None:
        if any(region.candidates is None for region in self._regions):
            return None
        return self.grid(None)

    def holds_rig(self, points: Array) -> Array:
        return points[:, 0] == self._find_rigs(points)

    def find_own_columns(self, points: Array) -> Array:
        return self._is_own[self._find_rigs(points)]

    def snap(self, points: Array) -> Array:
        points = self._rest_other_rigs(super().snap(points))
        for region in self._regions:
            rows = points[:, 0] == region.number
            if region.candidates is not None and rows.any():
                settings = points[rows, region.columns]
                points[rows, region.columns] = region.snap_to_candidates(settings)
        return points

    def repair(self, points: Array) -> Array:
        return self._rest_other_rigs(super().repair(self._rest_other_rigs(points)))

    def from_unit_by_levels(self, unit: Array) -> Array:
        return self._rest_other_rigs(super().from_unit_by_levels(unit))

    def count(self) -> float:
        return sum(
            region.space.count() if region.candidates is None else len(region.candidates)
            for region in self._regions
        )

    def count_grid(self, grid: Grid | None) -> int:
        self.grid_axes(grid)  # This refuses an unknown name.
        return sum(
            region.space.count_grid(self._select_grid(grid, region))
            if region.candidates is None
            else len(region.candidates)
            for region in self._regions
        )

    def grid(self, grid: Grid | None) -> Array:
        """Return each rig's candidates, or else its own grid, one rig after another."""
        blocks = []
        for region in self._regions:
            settings = region.candidates
            if settings is None:
                settings = region.space.grid(self._select_grid(grid, region))
            points = np.tile(self._rest, (len(settings), 1))
            points[:, 0] = region.number
            points[:, region.columns] = settings
            blocks.append(points)
        return np.vstack(blocks)

    def _select_grid(self, grid: Grid | None, region: Region) -> Grid | None:
        """Return the part of `grid` that is about one rig, under that rig's own names."""
        if not isinstance(grid, Mapping):
            return grid
        pairs = zip(self.inputs[region.columns], region.space.inputs, strict=True)
        return {own.name: grid[item.name] for item, own in pairs if item.name in grid}

    def _restrict(self, region: Region) -> Self:
        """Return the space in which only one rig's inputs vary. Its unit cube stays the same."""
        is_own = self._is_own[region.number].copy()
        is_own[0] = False
        rest = np.append(region.number, self._rest[1:])
        part = copy.copy(self)
        vars(part).update(
            _regions=[region],
            lower=np.where(is_own, self.lower, rest),
            upper=np.where(is_own, self.upper, rest),
            _has_range=self._has_range & is_own,
            sliding=self.sliding & is_own,
            continuous=self.continuous & is_own,
            constrained=region.space.constrained,
        )
        return part

    def _find_rigs(self, points: Array) -> Array:
        """Return the number (n,) of the nearest rig that belongs to this space."""
        return np.rint(points[:, 0]).clip(self.lower[0], self.upper[0]).astype(int)

    def _rest_other_rigs(self, points: Array) -> Array:
        """Return the points with a whole number for their rig, and with all other rigs at rest."""
        numbers = self._find_rigs(points)
        points = np.where(self._is_own[numbers], points, self._rest)
        points[:, 0] = numbers
        return points
