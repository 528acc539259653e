"""How precisely a plant's targets are known now, after a plan, and after other budgets.

A parameter's share in a target's variance gᵀCg is its relative weight (Johnson, 2000). With the
parameters' standard errors s and their correlations R, it is the square of an entry of R^½ (s g). The
shares are never negative, sum to 1, and are g²s²/gᵀCg for parameters that are not correlated.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import get_names, get_values
from procdoe.criteria.whitening import ScaledSvd
from procdoe.methods.loop.task import Iterate
from procdoe.planning.allocation import Allocator
from procdoe.planning.planner import Planner
from procdoe.planning.plant.criteria import PlantCriterion
from procdoe.planning.plant.target import Target
from procdoe.planning.precision import Precision, predict_precision

_BUDGET_FACTORS = (0.25, 0.5, 1, 2, 4)


class Forecast:
    """The figures of the targets of a planner's goal: half-widths of intervals, or an expected loss."""

    def __init__(self, planner: Planner) -> None:
        assert isinstance(planner.study.criterion, PlantCriterion)
        self._planner = planner
        self._criterion = planner.study.criterion
        self.quantities = self._criterion.list_quantities(
            get_values(planner.study.model.parameters)
        )

    def measure(self, svds: Sequence[ScaledSvd], runs: float) -> Array:
        """Return each target's figure after so many new `runs`, given each scenario's information.

        That is the widest of its intervals, or the mean of a loss.
        """
        critical = self._planner.compute_critical_value(runs)
        figures = [parts.sum(axis=1) for parts in self._list_parts(svds, critical)]
        if self.quantities[0].tolerance is None:
            return np.asarray(self._planner.task.probabilities @ figures)
        return np.asarray(np.max(figures, axis=0))

    def measure_now(self) -> Array:
        """Return each target's figure by the prior and the earlier data alone."""
        planner = self._planner
        precision = planner.study.model.backend.precision
        svds = [ScaledSvd.of(root, precision) for root in planner.known_roots]
        return self.measure(svds, 0)

    def compute_shares(self, svds: Sequence[ScaledSvd]) -> list[dict[str, float]]:
        """Return for each target the parameters' shares in it, the largest first."""
        planner = self._planner
        total = np.zeros((len(self.quantities), len(planner.study.model.parameters)))
        scenarios = zip(planner.evaluator.thetas, svds, self._list_parts(svds, 1), strict=True)
        for probability, (theta, svd, parts) in zip(
            planner.task.probabilities, scenarios, strict=True
        ):
            spread = svd.whitening()[: len(theta)]
            columns = self._criterion.compute_gradients(theta).T
            by_column = [_compute_relative_weights(spread, column) for column in columns]
            total += probability * np.nan_to_num(parts, posinf=1) @ by_column
        total /= total.sum(axis=1, keepdims=True) + 1e-300
        names = get_names(planner.study.model.parameters)
        return [{names[k]: float(row[k]) for k in np.argsort(-row)} for row in total]

    def _list_parts(self, svds: Sequence[ScaledSvd], critical: float) -> list[Array]:
        parts = []
        for theta, svd in zip(self._planner.evaluator.thetas, svds, strict=True):
            gradients = self._criterion.compute_gradients(theta)
            gradients = np.pad(gradients, [(0, len(svd.visible) - len(theta)), (0, 0)])
            errors = np.linalg.norm(svd.whitening().T @ gradients, axis=0)
            errors[~svd.determines(gradients)] = math.inf
            parts.append(self._criterion.compute_parts(theta, errors, critical))
        return parts


def forecast_targets(planner: Planner, weighted: Iterate, precision: Precision) -> dict[str, Any]:
    """Return the fields `targets` and `budgets` of a plan's Result, or none without a plant."""
    if planner.study.goal is None:
        return {}
    forecast = Forecast(planner)
    effort = planner.request.effort
    budgets = []
    curves = []
    if effort is not None:
        allocator = Allocator(planner.task, weighted, effort)
        budgets = [factor * effort for factor in _BUDGET_FACTORS]
        for spending in map(allocator.spend, budgets):
            reached = predict_precision(planner, spending.design.support, spending.runs)
            curves.append(forecast.measure(reached.svds, reached.runs).tolist())
    now = forecast.measure_now().tolist()
    after = forecast.measure(precision.svds, precision.runs).tolist()
    shares = forecast.compute_shares(precision.svds)
    targets = {
        quantity.name: Target(
            *quantity[1:], now[k], after[k], shares[k], tuple(curve[k] for curve in curves)
        )
        for k, quantity in enumerate(forecast.quantities)
    }
    return {"targets": targets, "budgets": tuple(budgets)}


def compute_criterion_value(planner: Planner, value: float, precision: Precision) -> float:
    """Return the figure that users see for a plan with this log information and this precision."""
    if planner.study.criterion.name == "loss" and planner.study.robust != "worst-case":
        return float(Forecast(planner).measure(precision.svds, precision.runs)[0])
    return planner.to_criterion_value(value)


def _compute_relative_weights(spread: Array, gradient: Array) -> Array:
    """Return the parameters' shares (p,) in the variance of a quantity. `spread` is a root of C."""
    deviations = np.linalg.norm(spread, axis=1)
    effects = deviations * gradient
    used = np.flatnonzero(effects)
    shares = np.zeros(len(gradient))
    if len(used):
        vectors, strengths, _ = np.linalg.svd(spread[used] / deviations[used, None], False)
        shares[used] = ((vectors * strengths) @ vectors.T @ effects[used]) ** 2
    return shares / (shares.sum() or 1)
