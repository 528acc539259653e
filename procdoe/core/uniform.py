"""Points that are spread evenly over a design space, however small a part of its box that is.

Repaired points will not do, since they crowd on the boundary. Where enough points of the box satisfy
the constraints, the others are simply rejected. Otherwise repaired points are spread out by a Markov
chain whose steps are differences between the points themselves (differential evolution Metropolis; ter
Braak, 2006). Such steps adapt to the region's shape, and keep linear equalities.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace
from procdoe.core.transform import Transform

_MOST_DRAWN = 2**17  # For rejection.
_CHAINS = 8192  # At most.
_STEPS = 8
_MOST_STEPS = 2000
# A layer of this half width, as a share of the ranges, stands for the surface of a nonlinear equality.
_LAYER = 0.005


def sample_for_quadrature(space: DesignSpace, count: int) -> tuple[Array, Transform]:
    """Return up to `count` points for averaging over the space, and the transform for their weights.

    They are the same in every call. Half of an input's values are even on its linear scale, and half
    on that of the transform. This is defensive importance sampling (Hesterberg, 1995).
    """
    transform = space.transform
    unit = SobolSequence(space.dimension, 0).take(_MOST_DRAWN if space.constrained else count)
    halves = np.where(unit < 0.5, space.box.from_unit(2 * unit), transform.from_unit(2 * unit - 1))
    points = np.where(transform.is_log & space.sliding, halves, space.from_unit_by_levels(unit))
    slacks = space.slacks
    values, gradients = slacks.linearise(points)
    # A linear equality needs no layer, since the chain keeps it exactly.
    is_near = np.abs(values) < _LAYER * np.sqrt(np.vecdot(gradients, gradients)) * (
        not slacks.is_linear
    )
    accepted = points[np.where(slacks.is_equality, is_near, values >= 0).all(axis=1)]
    if len(accepted) >= min(count, _CHAINS // 4) or (len(accepted) and slacks.is_equality.any()):
        return space.allow(accepted[:count]), transform
    chains = space.allow(points[: min(count, _CHAINS)])
    return spread_evenly(space, chains, np.random.default_rng(0)), space.box


def compute_quadrature_weights(space: DesignSpace, transform: Transform, points: Array) -> Array:
    """Return the weights (n,), with a mean of 1, of points from `sample_for_quadrature`."""
    densities = (1 + 1 / transform.compute_stretch(points)) / 2
    weights = 1 / densities.prod(axis=1, where=space.sliding & space.find_own_columns(points))
    return weights / weights.mean()


def spread_evenly(space: DesignSpace, starts: Array, rng: np.random.Generator) -> Array:
    """Move allowed points, as parallel Markov chains, until they are uniform over the allowed region."""
    points = starts
    if not len(points):
        return points
    slacks = space.slacks
    # Noise on all scales lets the points leave a face that they all start on.
    equalities = slacks.linearise(points[:1])[1][0, slacks.is_equality] * space.sliding
    tangent = (np.diag(space.sliding) - np.linalg.pinv(equalities) @ equalities) * space.width

    def move(steps: Array) -> Array:
        moved = points + steps * space.sliding
        is_inside = ((moved >= space.lower) & (moved <= space.upper)).all(axis=1)
        is_inside &= slacks.are_met(moved, *slacks.linearise(moved))
        return np.where(is_inside[:, None], moved, points)

    # Nearly all steps from a vertex lead outside. So the points first move towards each other.
    for _ in range(3 + space.dimension.bit_length()):
        points = move((rng.permutation(points) - points) / 2)
    # A step that stays inside is shorter with each input, so their number grows with the square.
    for _ in range(min(_STEPS * (2 + space.dimension) ** 2, _MOST_STEPS)):
        size, noise = rng.random((2, len(points), 1))
        differences = np.roll(points, rng.integers(len(points)), axis=0) - rng.permutation(points)
        jitter = 0.1 * noise**16 * (rng.random(points.shape) - 0.5) @ tangent
        points = move(2 * size / space.dimension * differences + jitter)
    repaired = space.repair(points)  # Inputs with a resolution have moved freely.
    return np.where(space.contains(repaired)[:, None], repaired, starts)
