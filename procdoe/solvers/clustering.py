"""Merging support points that lie close together, by single-linkage clustering.

An optimiser often spreads the weight of one optimal point over several near neighbours. They are
found as a cluster, and are replaced by their mean.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from procdoe.core.aliases import Array
from procdoe.core.space import DesignSpace
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.pool import Pool


def find_clusters(space: DesignSpace, points: Array, distance: float) -> list[Array]:
    """Return the rows of each cluster of `points` (n, inputs).

    Two points share a cluster if a chain of steps no longer than `distance` links them. Lengths
    are measured in the unit cube.
    """
    unit = space.to_unit(points)
    count, labels = connected_components(cdist(unit, unit) <= distance, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def merge_cluster(evaluator: Evaluator, members: Pool, shares: Array, fallback: int) -> Pool:
    """Evaluate the mean of a cluster's points, weighted by `shares`, and return it as a pool of one.

    The member in row `fallback` is returned instead if the mean breaks a constraint, the model
    fails there, or the budget is spent.
    """
    space = evaluator.space
    mean = space.repair((shares @ members.points / shares.sum())[None])
    if len(members) == 1 or not space.contains(mean)[0] or evaluator.affordable() < 1:
        return members[[fallback]]
    return evaluator.pool(mean) or members[[fallback]]
