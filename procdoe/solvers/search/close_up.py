"""A close look along lines through known points, for what is too narrow for a screening or a climb."""

from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.criteria.certificate import Certificate
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool

# Distances on the ruler. A peak much narrower than its distance can fall between two of them.
_REACHES = np.append(0, 1.4 ** np.arange(-58.0, -2))
_MOST_LINES = 80
_SAME_LEVEL = 1e-9
_DIP, _LOW = 0.98, 0.6  # Shares of a peak's height, and of the highest one's.
_SECTIONS, _ZOOMS, _MOST_ZOOMED = 8, 5, 24
_AXIS_STEPS, _MOST_AXIS_MOVES = np.outer([1, -1], 4.0 ** -np.arange(1, 8)).ravel(), 12
_EDGE_STEPS, _BISECTIONS, _MOST_EDGES, _NEAR_THE_TOP = 4.0 ** np.arange(-9, -1), 8, 3, 0.9


@dataclass(frozen=True, eq=False)
class _Lines:
    evaluator: Evaluator
    certificate: Certificate
    origins: Array  # Both on the ruler, with a row for each line.
    directions: Array

    def __getitem__(self, rows: Array) -> "_Lines":
        return _Lines(self.evaluator, self.certificate, self.origins[rows], self.directions[rows])

    def look(self, distances: Array) -> tuple[Array, Pool]:
        ruled = self.origins[:, None] + distances[..., None] * self.directions[:, None]
        return _look(self.evaluator, self.certificate, ruled)


def _look(
    evaluator: Evaluator, certificate: Certificate, ruled: Array, bars: Array | float = -np.inf
) -> tuple[Array, Pool]:
    """d at (groups, n) places on the ruler, with 0 where no experiment is allowed; and each group's
    highest point, if it is above the group's bar."""
    space = evaluator.space
    unit = evaluator.ruler.unwarp(np.clip(ruled, 0, 1).reshape(-1, space.dimension))
    points, copies = np.unique(space.repair(space.from_unit(unit)), axis=0, return_inverse=True)
    rows, heights = np.flatnonzero(space.contains(points)), np.zeros(len(points))
    sample = evaluator.sample(points[rows])
    rows, pool = rows[sample.usable], sample.pool
    heights[rows] = certificate.variance(pool.sensitivities)
    copies = copies.reshape(ruled.shape[:2])
    best = copies[np.arange(len(copies)), heights[copies].argmax(axis=1)]
    return heights[copies], pool[np.flatnonzero(np.isin(rows, best[heights[best] > bars]))]


def along_axes(
    evaluator: Evaluator, certificate: Certificate, starts: Pool, tolerance: float
) -> Pool:
    """Change one input at a time, by steps of all sizes, while that helps.

    Gradients lead nowhere at a jump, such as where a dose meets a sample, though other inputs could move.
    """
    space, found = evaluator.space, starts[:0]
    moves = _AXIS_STEPS[:, None, None] * np.eye(space.dimension)[space.sliding]
    for _ in range(_MOST_AXIS_MOVES if moves.size else 0):
        if not len(starts):
            break
        ruled = evaluator.ruler.warp(space.to_unit(starts.points))[:, None] + np.vstack(moves)
        bars = certificate.variance(starts.sensitivities) * (1 + tolerance)
        starts = _look(evaluator, certificate, ruled, bars)[1]
        found += starts
    return found


def axis_points(evaluator: Evaluator, starts: int) -> int:
    return starts * len(_AXIS_STEPS) * int(evaluator.space.sliding.sum())


def beside_support(
    evaluator: Evaluator, certificate: Certificate, support: Pool, bar: float, affordable: float
) -> Pool:
    """Points above the `bar` on the axes through the support, at every scale of distance.

    A narrow feature of the response brings several peaks of d, and a design may sit on only some.
    """
    space = evaluator.space
    ruled = evaluator.ruler.warp(space.to_unit(support.points))
    axes = np.flatnonzero(space.sliding & ~space.stepped)
    rows, columns, signs = (
        part.ravel() for part in np.meshgrid(np.arange(len(ruled)), axes, [1, -1], indexing="ij")
    )
    # Close levels of an input betray such a feature, so their lines come first.
    gaps = np.abs(ruled[rows, columns] - ruled[:, columns])
    order = np.argsort(np.where(gaps > _SAME_LEVEL, gaps, 1).min(axis=0), kind="stable")
    order = order[(ruled[rows, columns] != (signs > 0))[order]]
    if not len(order := order[: int(min(affordable / len(_REACHES), _MOST_LINES))]):
        return support[:0]
    directions = np.eye(space.dimension)[columns[order]] * signs[order, None]
    lines = _Lines(evaluator, certificate, ruled[rows[order]], directions)
    heights, found = lines.look(_REACHES)

    inner = heights[:, 1:-1]
    is_peak = (inner > heights[:, :-2]) & (inner >= heights[:, 2:]) & (inner > _LOW * bar)
    is_peak &= (np.minimum.accumulate(heights, axis=1)[:, 1:-1] < _DIP * inner) | (inner > bar)
    line, place = np.argwhere(is_peak)[np.argsort(-inner[is_peak], kind="stable")[:_MOST_ZOOMED]].T
    near, far, more = _REACHES[place], _REACHES[place + 2], found[:0]
    for _ in range(_ZOOMS if len(line) else 0):
        distances = np.linspace(near, far, _SECTIONS + 1, axis=1)
        heights, more = lines[line].look(distances)
        middle = distances[np.arange(len(line)), heights.argmax(axis=1)]
        near, far = middle + np.outer([-1, 1], (far - near) / _SECTIONS)
    return _above(found + more, certificate, bar)


def at_edges(evaluator: Evaluator, certificate: Certificate, peaks: Pool, bar: float) -> Pool:
    """Points above the `bar` straight uphill of the highest peaks, with few evaluations.

    A climb stops short of an edge at which d drops, as where an output saturates.
    """
    space, ruler, found = evaluator.space, evaluator.ruler, peaks[:0]
    tops = certificate.variance(peaks.sensitivities)
    rows = np.argsort(-tops, kind="stable")[:_MOST_EDGES]
    for row in rows[tops[rows] > _NEAR_THE_TOP * bar]:
        sample, unit = evaluator.sample(peaks.points[[row]]), space.to_unit(peaks.points[[row]])
        if not sample.usable.all():
            continue
        slopes = evaluator.gradient(sample, np.arange(1), certificate.seeds(sample.sensitivities))
        slopes = np.nan_to_num(slopes * ruler.spacing(unit))
        slopes *= space.sliding & ~space.stepped & (unit != (slopes > 0))
        if not slopes.any():
            continue
        line = _Lines(evaluator, certificate, ruler.warp(unit), slopes / np.abs(slopes).max())
        found += _up_to_the_edge(line, tops[row], peaks[:0])
    return _above(found, certificate, bar)


def _up_to_the_edge(line: _Lines, height: float, found: Pool) -> Pool:
    """Longer steps until one fails, and then the middle. At a smooth peak the first one fails."""
    near, far, longer, bisections = 0.0, np.inf, list(_EDGE_STEPS), 0
    while longer or (0 < near < far < np.inf and bisections < _BISECTIONS):
        bisections += not longer
        step = longer.pop(0) if longer else (near + far) / 2
        reached, point = line.look(np.array([step]))
        if reached.item() > height:
            near, height, found = step, reached.item(), found + point
        else:
            far, longer = step, []
    return found


def edge_evaluations(per_gradient: int) -> int:
    """The most that `at_edges` takes."""
    return _MOST_EDGES * (per_gradient + len(_EDGE_STEPS) + _BISECTIONS)


def _above(pool: Pool, certificate: Certificate, bar: float) -> Pool:
    return pool[np.flatnonzero(certificate.variance(pool.sensitivities) > bar)]
