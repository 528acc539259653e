"""How far collocation polynomials may pass a bound that the true solution keeps."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.dae.flatten import flatten_dae_components

from procdoe.core.checks import Array

MOST_UNDERSHOOT = 0.1  # Of a trajectory's largest value. More than that is no small error.
_LEFT_OVER = 0.01  # The share of an element's error that may stay in a state for good.


def undershoots(
    block: Any, wanted: Callable[[Any], bool], expression: Callable[[Any], ca.SX | None]
) -> dict[int, ca.SX]:
    """By the ids of the `wanted` variables. It is 0 where the elements resolve the trajectory."""
    found: dict[int, ca.SX] = {}
    for axis, degree in _collocated(block):
        times, ends = list(axis), axis.get_finite_elements()
        starts = np.searchsorted(times, ends).tolist()
        for series in flatten_dae_components(block, axis, pyo.Var)[1]:
            members = list(map(dict(series.items()).get, times))
            if not any(item is not None and wanted(item) for item in members):
                continue
            values = [None if item is None else expression(item) for item in members]
            known = ca.vertcat(*(value for value in values if value is not None))
            most, before, worst = MOST_UNDERSHOOT * ca.mmax(ca.fabs(known)), ca.SX(0), ca.SX(0)
            for first, last in itertools.pairwise(starts):
                nodes = [k for k in range(first, last + 1) if values[k] is not None][: degree + 1]
                own = _wiggle([times[k] for k in nodes], [values[k] for k in nodes])
                worst = ca.fmax(worst, own)
                margin = ca.fmin(ca.fmax(ca.fmax(own, before), _LEFT_OVER * worst), most)
                for item in members[first + 1 : last + 1]:
                    found[id(item)] = found.get(id(item), 0) + margin
                before = own
    return found


def _collocated(block: Any) -> Iterator[tuple[Any, int]]:
    for axis in block.model().component_objects(ContinuousSet):
        scheme = axis.get_discretization_info()
        if scheme.get("ncp", 0) > 1 or "LEGENDRE" in scheme.get("scheme", ""):
            yield axis, scheme["ncp"]


def _wiggle(times: Sequence[float], values: Sequence[Any]) -> ca.SX:
    """The size of a polynomial's highest term, beyond that of a decay which the element resolves."""
    if len(times) < 3:
        return ca.SX(0)
    places = np.round((np.array(times) - times[0]) / (times[-1] - times[0]), 12)
    weights, usual = _highest_term(tuple(places.tolist()))
    stacked = ca.vertcat(*values)
    spread = ca.mmax(stacked) - ca.mmin(stacked)
    return 2 * ca.fmax(ca.fabs(ca.dot(ca.DM(weights), stacked)) - usual * spread, 0)


@functools.lru_cache(64)
def _highest_term(places: tuple[float, ...]) -> tuple[Array, float]:
    """Weights that give the distance from the nearest polynomial of a lower degree.

    Also that distance, over the whole change, for a decay a third as fast as one that undershoots.
    """
    nodes, degree = np.array(places), len(places) - 1
    weights = 2.0 ** (1 - 2 * degree) / (nodes[:, None] - nodes + np.eye(degree + 1)).prod(axis=1)
    decay = np.exp(-degree / 2 * nodes)
    return weights, float(abs(weights @ decay) / np.ptp(decay))
