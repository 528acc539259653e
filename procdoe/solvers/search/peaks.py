"""Searching the design space for the highest variance d, which is the lowest φ."""

import numpy as np
from scipy.spatial import KDTree

from procdoe.core.checks import Array
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace, unique_rows
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool
from procdoe.solvers.search.ascent import Landscape, Probe, ascend
from procdoe.solvers.search.terrain import Terrain

_MOST_LEVEL_CHANGES = 30
_VARIANCE_FLOOR = 1e-3  # Keeps log d finite where an experiment says nothing.


def screening_points(
    space: DesignSpace, count: int, sobol: SobolSequence, rng: np.random.Generator
) -> Array:
    """About `count` points: Sobol points, corners, and points on or very near the bounds."""
    unit = rng.random((count // 4, space.dimension))
    # An input that spans decades has its peaks too close to a bound for evenly spread points.
    distances = 10.0 ** rng.uniform(-7, -1, unit.shape) * (rng.random(unit.shape) < 0.6)
    edges = np.where(rng.random(unit.shape) < 0.6, distances, 1 - distances)
    unit = np.where(rng.random(unit.shape) < 0.7, edges, unit)
    parts = [
        space.sample(count - len(unit), sobol),
        space.corners(count // 4, rng),
        space.place(unit),
    ]
    return unique_rows(np.vstack(parts))


def variations(space: DesignSpace, points: Array, count: int, rng: np.random.Generator) -> Array:
    """Copies of `points` with two or three inputs changed, mostly to a bound.

    With many inputs, a missing experiment is far more often such a relative than a random point.
    """
    unit = space.to_unit(points[rng.integers(len(points), size=count)])
    other = np.where(
        rng.random(unit.shape) < 0.6, rng.integers(0, 2, unit.shape), rng.random(unit.shape)
    )
    changed = rng.random(unit.shape) < 3 / (space.dimension + 3)
    return space.place(np.where(changed, other, unit))


def promising_rows(unit: Array, values: Array, count: int) -> Array:
    """First the points that are higher than their neighbours, then the highest others."""
    ranked = np.argsort(-values, kind="stable")[: max(40 * count, 2000)]
    if len(ranked) <= count:
        return ranked
    # Ranks undo any crowding near the bounds.
    coordinates = np.column_stack([np.searchsorted(np.sort(c), c) for c in unit[ranked].T])
    nearest = KDTree(coordinates).query(coordinates, min(2 * unit.shape[1] + 3, 8, len(ranked)))[1]
    is_peak = nearest.min(axis=1) == np.arange(len(ranked))
    return np.concatenate([ranked[is_peak], ranked[~is_peak]])[:count]


def climb(
    space: DesignSpace, landscape: Landscape, starts: Array, steps: int, tolerance: float
) -> tuple[Array, Array]:
    """Allowed local maxima from `starts`, and their values. Infeasible ends are left out."""
    unit, values = ascend(landscape, space.to_unit(starts), space.sliding, steps, tolerance)
    points = _settled(space, unit[np.isfinite(values)])
    if not space.stepped.any():
        allowed = space.contains(points)
        return points[allowed], values[np.isfinite(values)][allowed]

    def heights(candidates: Array) -> Array:
        probe = landscape(space.to_unit(candidates), None)
        return np.where(probe.feasible & space.contains(candidates), probe.values, -np.inf)

    points = unique_rows(points if len(points) else starts)
    values, rows = heights(points), np.arange(len(points))
    continuous = space.sliding & ~space.stepped
    for _ in range(_MOST_LEVEL_CHANGES):
        options = [space.neighbours(points[row]) for row in rows]
        if not sum(map(len, options)):
            break
        scores = np.split(heights(np.vstack(options)), np.cumsum([len(o) for o in options])[:-1])
        moved = []
        for row, choices, score in zip(rows, options, scores, strict=True):
            if len(score) and score.max() > values[row] + tolerance:
                points[row], values[row] = choices[score.argmax()], score.max()
                moved.append(row)
        if not len(rows := np.array(moved, dtype=int)):
            break
        if continuous.any():
            unit, _ = ascend(landscape, space.to_unit(points[rows]), continuous, steps, tolerance)
            tried = _settled(space, unit)
            better = (reached := heights(tried)) > values[rows]
            points[rows[better]], values[rows[better]] = tried[better], reached[better]
    return points[np.isfinite(values)], values[np.isfinite(values)]


def find_peaks(
    evaluator: Evaluator, certificate: Certificate, starts: Array, steps: int, tolerance: float
) -> Pool:
    """Local maxima of d on the true model."""

    def landscape(unit: Array, nearby: Array | None) -> Probe:
        terrain = Terrain(evaluator, unit, nearby)
        sample = terrain.sample
        # The logarithm keeps steps sensible where d spans orders of magnitude.
        variance = certificate.variance(sample.sensitivities) + _VARIANCE_FLOOR

        def slopes(rows: Array) -> tuple[Array, Array]:
            gradients = evaluator.gradient(
                sample, rows, certificate.seeds(sample.sensitivities[:, rows])
            )
            return gradients / variance[rows, None], terrain.normals(rows)

        values = np.where(sample.solved, np.log(variance), -np.inf)
        return Probe(
            terrain.unit,
            values,
            terrain.slacks,
            terrain.feasible,
            slopes,
            terrain.margins,
            terrain.memory,
        )

    points, _ = climb(evaluator.space, landscape, starts, steps, tolerance)
    return evaluator.pool(unique_rows(points))


def usable_pool(evaluator: Evaluator, points: Array, wanted: int) -> Pool:
    """The usable ones of `points`. If limits on the predictions leave few, others move inside."""
    sample = evaluator.sample(points)
    outside = np.flatnonzero(sample.solved & ~sample.usable)
    if sample.usable.sum() >= wanted or not len(outside):
        return sample.pool
    slacks = sample.slacks[outside]
    excess = (np.minimum(slacks, 0) / (np.ptp(slacks, axis=0) + 1e-300)).sum(axis=1)
    scenarios, _, parameters = evaluator.shape
    flat = Certificate(np.zeros((scenarios, parameters, 1)), 1.0, 0.0)
    return sample.pool + find_peaks(
        evaluator, flat, points[outside[np.argsort(-excess)[:wanted]]], 40, 0.0
    )


def _settled(space: DesignSpace, unit: Array) -> Array:
    return space.repair(space.from_unit(unit))
