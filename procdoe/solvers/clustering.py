"""Joining support points that lie close together."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from procdoe.core.checks import Array
from procdoe.core.ruler import Ruler
from procdoe.core.space import DesignSpace
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool


def clusters(
    space: DesignSpace, points: Array, distance: float, ruler: Ruler | None = None
) -> list[Array]:
    """The rows of each group, by single linkage at `distance` in the unit cube."""
    unit = space.to_unit(points) if ruler is None else ruler.warp(space.to_unit(points))
    count, labels = connected_components(cdist(unit, unit) <= distance, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def centre(evaluator: Evaluator, members: Pool, shares: Array, fallback: int) -> Pool:
    """The members' mean by `shares`; or member `fallback`, if the mean cannot be used."""
    space = evaluator.space
    mean = space.repair((shares @ members.points / shares.sum())[None])
    if len(members) == 1 or not space.contains(mean)[0] or evaluator.affordable() < 1:
        return members[[fallback]]
    return (evaluator.pool(mean) + members[[fallback]])[:1]
