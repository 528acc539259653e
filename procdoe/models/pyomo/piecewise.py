"""Pyomo's Piecewise as a plain function, in place of its integer formulation."""

import itertools
from collections.abc import Iterator
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound, PiecewiseData

from procdoe.models.pyomo.expressions import Translator


def outside_tables(block: Any, ctype: Any) -> Iterator[Any]:
    """The active components of a type, each once, without those that a Piecewise has made."""
    for item in {id(c): c for c in block.component_data_objects(ctype, active=True)}.values():
        if not isinstance(item.parent_block(), PiecewiseData):
            yield item


def tables(block: Any) -> list[Any]:
    found = block.component_data_objects((pyo.Block, pyo.Piecewise), active=True)
    return [item for item in found if isinstance(item, PiecewiseData)]


def relation(table: Any, translator: Translator) -> tuple[ca.SX, bool, list[ca.SX]]:
    """Its residual or slack, whether it is an equation, and the slacks of its first and last point."""
    x, y = (translator(item, table) for item in table.referenced_variables())
    # Pyomo has no public way to these.
    xs, ys, kind = (
        getattr(table, f"_{name}") for name in ("domain_pts", "range_pts", "bound_type")
    )
    curve = ca.SX(ys[0])
    for index, ((left, low), (right, high)) in enumerate(
        itertools.pairwise(zip(xs, ys, strict=True))
    ):
        if left == right:
            curve += (high - low) * (x > left)
            continue
        # The outer pieces go on, so that Newton's method finds its way back.
        within = x if index == 0 else ca.fmax(x, left)
        within = within if index == len(xs) - 2 else ca.fmin(within, right)
        curve += (high - low) / (right - left) * (within - left)
    return (
        curve - y if kind == Bound.Upper else y - curve,
        kind == Bound.Equal,
        [x - xs[0], xs[-1] - x],
    )
