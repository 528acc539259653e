"""The design space: the experiments that the inputs' bounds, steps and constraints allow.

The space is a box, in which some inputs take only certain values, and which constraints c(x) ≥ 0 or
c(x) = 0 may cut further. This module tests points against it, samples it, and builds its grids.

A point outside is brought in by rounding its stepped inputs, and by projecting it onto the
constraints. Searches work in the unit cube, to which the space's `Transform` maps the box.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, Grid
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InfeasibleError, InputError
from procdoe.core.sampling import Sampler
from procdoe.core.slacks import FEASIBILITY, Slacks
from procdoe.core.transform import Transform
from procdoe.core.variables import Input, find_step_range, get_bounds, get_levels, get_names

# An input's box is narrowed if the allowed points span less than this share of its range.
_NARROW = 0.25
# The default grid has up to about this many points.
_USUAL_GRID = 20_000
# A space of at most this many points is its own default grid.
LARGEST_ENUMERATED = 50_000
# `contains` tests this many points at once, which limits the memory for the constraints' gradients.
_POINTS_PER_CHUNK = 20_000


class DesignSpace:
    """The set of allowed input points. Points are (n, inputs) arrays in the inputs' own units.

    Limits on the model's predictions are not part of it, since they need the model.

    Attributes
    ----------
    lower, upper, width : arrays of shape (inputs,)
        The box. The width is 1 for an input with equal bounds, so that it can divide.
    has_levels, stepped : masks over the inputs
        Those with levels, and those with levels or a resolution.
    sliding : mask over the inputs
        Those that a local search may vary continuously. That includes the inputs with a resolution,
        which are rounded afterwards, but not those with levels or equal bounds.
    continuous : mask over the inputs
        Those that may take any value in a range: the sliding ones without a resolution.
    box, transform : Transform
        The linear map to the unit cube, and the one that searches use. They start as the same.
    controls, ordered : lists of slices
        The inputs that are the pieces of one control, and those that must rise, as sampling times do.
    constrained, is_box : bool
        Whether there are constraints, and whether there are neither constraints nor stepped inputs.
    slacks : Slacks
        The constraints.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        constraints: Sequence[Constraint] = (),
        aliases: Mapping[str, str] | None = None,
        controls: Sequence[slice] = (),
        ordered: Sequence[slice] = (),
    ) -> None:
        """The constraints may also call the inputs by the keys of `aliases`."""
        self.inputs = tuple(inputs)
        self.dimension = len(inputs)
        self._constraints = constraints
        self._aliases = aliases or {}
        self._set_box(*get_bounds(inputs))
        self._has_range = self.upper > self.lower
        self.has_levels = np.array([item.levels is not None for item in inputs])
        self.stepped = self.has_levels | [item.resolution is not None for item in inputs]
        self._level_columns = np.flatnonzero(self.has_levels)
        self._stepped_columns = np.flatnonzero(self.stepped)
        self.sliding = self._has_range & ~self.has_levels
        self.continuous = self._has_range & ~self.stepped
        self.controls = controls
        self.ordered = ordered
        self.constrained = bool(constraints)
        self.is_box = not (self.constrained or self.stepped.any())

    def _set_box(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper
        self.box = Transform.linear(lower, upper)
        self.transform = self.box
        self.width = self.box.width
        self.slacks = Slacks(self._constraints, self.box, get_names(self.inputs), self._aliases)

    @property
    def parts(self) -> list[Self]:
        """The spaces that a search must take one by one, such as those of several rigs."""
        return [self]

    @property
    def candidates(self) -> Array | None:
        """All experiments (n, inputs), if the space is only a list of them."""
        return None

    def holds_rig(self, points: Array) -> Array:
        """Return a mask of the points whose rig belongs to this space."""
        return np.ones(len(points), dtype=bool)

    def find_own_columns(self, points: Array) -> Array:
        """Return a mask (n, inputs) of the inputs that matter at each point."""
        return np.ones(points.shape, dtype=bool)

    def narrow(self) -> Self:
        """Return the same space in a smaller box, if the constraints leave little of some range.

        A search would otherwise see the whole region as a speck. Its extent comes from repairing
        points from all over the box, and then from each side of one allowed point. The new box has as
        much again on each side.
        """
        if not self.constrained:
            return self
        found = self.place(np.random.default_rng(0).random((256, self.dimension)))
        if not len(found):
            return self
        axes = np.eye(self.dimension, dtype=bool)
        sides = [np.where(axes, bound, found[0]) for bound in (self.lower, self.upper)]
        shares = self.box.to_unit(np.vstack([found, self.allow(np.vstack(sides))]))
        margin = np.ptp(shares, axis=0) + FEASIBILITY
        is_narrow = (margin < _NARROW) & self.continuous
        if not is_narrow.any():
            return self
        space = copy.copy(self)
        ends = np.where(
            is_narrow, [shares.min(axis=0) - margin, shares.max(axis=0) + margin], [[0], [1]]
        )
        space._set_box(*self.box.from_unit(ends))  # noqa: SLF001 (Its own class.)
        return space

    def with_transform(self, transform: Transform) -> Self:
        """Return the same space with another map to the unit cube."""
        space = copy.copy(self)
        space.transform = transform
        return space

    def to_unit(self, points: Array) -> Array:
        """Map points from the box to the unit cube."""
        return self.transform.to_unit(points)

    def from_unit(self, unit: Array) -> Array:
        """Map points from the unit cube to the box, clipped to it."""
        return self.transform.from_unit(unit)

    def contains(self, points: Array, tolerance: float = FEASIBILITY) -> Array:
        """Return a mask of the points that keep to the bounds, the steps and the constraints."""
        allowed = np.ones(len(points), dtype=bool)
        if self.is_box:  # Column by column is twice as fast on a million points.
            lower = self.lower - tolerance * self.width
            upper = self.upper + tolerance * self.width
            for column, low, high in zip(points.T, lower, upper, strict=True):
                allowed &= (column >= low) & (column <= high)
            return allowed
        for start in range(0, len(points), _POINTS_PER_CHUNK):
            rows = slice(start, start + _POINTS_PER_CHUNK)
            part = points[rows]
            on_steps = np.abs(self.snap(part) - part) <= tolerance * self.width
            is_met = self.slacks.are_met(part, *self.slacks.linearise(part), tolerance)
            allowed[rows] = on_steps.all(axis=1) & is_met
        return allowed

    def snap(self, points: Array) -> Array:
        """Return the nearest points within the bounds whose stepped inputs have allowed values."""
        snapped = np.clip(points, self.lower, self.upper)
        for index in self._stepped_columns:
            snapped[:, index] = _snap_values(self.inputs[index], snapped[:, index])
        return snapped

    def repair(self, points: Array) -> Array:
        """Move points to allowed ones nearby. Some may stay outside, so test them with `contains`."""
        if not self.constrained:
            return self.snap(points)
        points = points.copy()
        for columns in self.ordered:
            points[:, columns].sort(axis=1)
        # Meet the constraints with all inputs, round, and let the continuous inputs make up for that.
        points = self.slacks.project(points, self._has_range)
        if not self.stepped.any():
            return points
        repaired = self.slacks.project(self.snap(points), self.continuous)
        outside = ~self.contains(repaired)
        if outside.any():
            repaired[outside] = self._snap_in_turn(points[outside])
        return repaired

    def _snap_in_turn(self, points: Array) -> Array:
        """Round one stepped input at a time, and project the remaining inputs after each.

        The coarsest steps go first, so that the finer inputs can make up for them.
        """
        steps = [item.resolution or math.inf for item in self.inputs] / self.width
        movable = self._has_range.copy()
        for index in sorted(np.flatnonzero(self.stepped), key=lambda index: -steps[index]):
            points[:, index] = self.snap(points)[:, index]
            movable[index] = False
            points = self.slacks.project(points, movable)
        return points

    def place(self, unit: Array) -> Array:
        """Map points of the unit cube to allowed points, and drop those that cannot be repaired."""
        return self.allow(self.from_unit_by_levels(unit))

    def from_unit_by_levels(self, unit: Array) -> Array:
        """Map the unit cube to the box, with an equal share of its axis for each level of an input."""
        points = self.from_unit(unit)
        for index in self._level_columns:
            levels = get_levels(self.inputs[index])
            points[:, index] = np.take(
                levels, (unit[:, index] * len(levels)).astype(int), mode="clip"
            )
        return points

    def allow(self, points: Array) -> Array:
        """Repair points of the box, and drop those that cannot be repaired."""
        if self.is_box:
            return points
        points = self.repair(points)
        return points[self.contains(points)]

    def sample(self, count: int, sampler: Sampler) -> Array:
        """Return up to `count` distinct allowed points that fill the space.

        It draws up to four times, since repairs may fail or coincide. Raises InfeasibleError if
        none is found.
        """
        found = np.empty((0, self.dimension))
        for draw in (count, count, 4 * count, max(8 * count, 4096)):
            found = drop_repeated_rows(np.vstack([found, self.place(sampler.take(draw))]))
            if len(found) >= count:
                break
        if not len(found):
            raise InfeasibleError(
                "No experiment satisfies the constraints on the inputs: the feasible region is "
                "empty, or too small to find. Relax a constraint, or widen the inputs' bounds."
            )
        return found[:count]

    def corners(self, count: int, rng: np.random.Generator) -> Array:
        """Return the box's corners, or `count` random ones if there are more, moved into the space."""
        if 2**self.dimension <= count:
            # The binary digits of 0, 1, 2, …
            unit = (np.arange(2**self.dimension)[:, None] >> np.arange(self.dimension)) & 1
        else:
            unit = rng.integers(0, 2, (count, self.dimension))
        return drop_repeated_rows(self.place(unit.astype(float)))

    def count(self) -> float:
        """Count the points in the box, ignoring constraints. A continuous input makes that infinite."""
        return math.prod(map(_count_values, self.inputs))

    def grid_axes(self, grid: Grid | None) -> list[Array]:
        """Return the values of each input on a grid.

        `grid` is one count for all inputs, a dict of counts or values by name, or None for the
        default.
        """
        known = get_names(self.inputs)
        if isinstance(grid, Mapping):
            for name in grid:
                checks.require_choice(name, "input", known)
        if grid is None and self.count() <= LARGEST_ENUMERATED:
            return list(map(_list_values, self.inputs))
        usual = int(np.clip((_USUAL_GRID + 1) ** (1 / self.dimension), 2, 2001))
        if usual > 2 and usual % 2 == 0:
            usual -= 1  # An odd count holds the centre.
        return [
            _build_axis(item, grid.get(item.name) if isinstance(grid, Mapping) else grid, usual)
            for item in self.inputs
        ]

    def count_grid(self, grid: Grid | None) -> int:
        """Count the points of a grid, without building it."""
        return math.prod(map(len, self.grid_axes(grid)))

    def grid(self, grid: Grid | None) -> Array:
        """Return all points of a grid (n, inputs), including those that violate a constraint."""
        mesh = np.meshgrid(*self.grid_axes(grid), indexing="ij", copy=False)
        return np.stack(mesh, axis=-1).reshape(-1, self.dimension)


def drop_repeated_rows(points: Array) -> Array:
    """Return `points` without repeated rows, in their original order."""
    return points[find_first_occurrences(points)]


def group_rows(points: Array) -> tuple[Array, Array]:
    """Return the different rows in rising order, and each original row's index among them."""
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    return distinct, index.ravel()


def find_first_occurrences(points: Array) -> Array:
    """Return the index of each different row's first occurrence, in rising order."""
    # Rows compare far faster as bytes. Adding 0 turns −0 into 0.
    rows = np.ascontiguousarray(points + 0.0).view(np.dtype((np.void, 8 * points.shape[1])))
    return np.sort(np.unique(rows.ravel(), return_index=True)[1])


def _snap_values(item: Input, values: Array) -> Array:
    """Round a stepped input's values to the nearest level or allowed multiple of its resolution."""
    if item.levels is not None:
        levels = np.array(item.levels)
        return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    assert item.resolution is not None
    multiples = (
        np.clip(np.round(values / item.resolution), *find_step_range(item)) * item.resolution
    )
    digits = 9 - math.floor(math.log10(item.resolution))  # 3 × 0.1 should read 0.3.
    return np.clip(np.round(multiples, digits), item.lower, item.upper)


def _count_values(item: Input) -> float:
    """Count the values that an input can take. It is infinite for a continuous one."""
    if item.levels is not None:
        return len(item.levels)
    if item.resolution is not None:
        first, last = find_step_range(item)
        return last - first + 1
    return 1 if item.lower == item.upper else math.inf


def _list_values(item: Input) -> Array:
    """Return every value of an input that is stepped or has equal bounds."""
    if item.resolution is None:
        return np.array(item.levels or [item.lower])
    first, last = find_step_range(item)
    return _snap_values(item, np.arange(first, last + 1) * item.resolution)


def _build_axis(item: Input, wanted: Any, usual: int) -> Array:
    """Return one input's values on a grid: allowed, distinct and in rising order.

    `wanted` is a count of evenly spaced values, or the values themselves. None stands for the
    input's levels, or else for the count `usual`.
    """
    what = f"The grid of input {item.name!r}"
    if wanted is None and item.levels is not None:
        return np.array(item.levels)
    if wanted is None or np.ndim(wanted) == 0:
        count = checks.require_integer(
            usual if wanted is None else wanted, what, least=2, most=10**8
        )
        values = np.linspace(item.lower, item.upper, count)
    else:
        values = checks.require_array(wanted, what).ravel()
        margin = FEASIBILITY * (item.upper - item.lower)
        inside = (values >= item.lower - margin) & (values <= item.upper + margin)
        if not len(values) or not inside.all():
            raise InputError(f"{what} needs values between {item.lower:g} and {item.upper:g}.")
    if item.levels or item.resolution:
        values = _snap_values(item, values)
    return np.unique(np.clip(values, item.lower, item.upper))
