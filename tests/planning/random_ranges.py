"""Random worst cases over ranges, and their efficiencies by independent brute force."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

import procdoe as doe


@dataclass
class Case:
    problem: doe.Problem
    compute_worst: Callable[[doe.Design], float]  # A design's lowest efficiency in the ranges.


def random_case(seed):
    rng = np.random.default_rng(seed)
    model, ranges, compute_worst = (_draw_series if seed % 3 == 2 else _draw_decay)(rng)
    count = int(rng.choice([2, 4, 16]))
    scenarios = doe.Scenarios.from_ranges(model, ranges, count=count, seed=seed)
    return Case(doe.Problem(model, scenarios=scenarios, robust="worst-case"), compute_worst)


def _build_model(law, top, values):
    return doe.ExplicitModel(
        lambda x, p: {"y": law(x["t"], *p.values())},
        [doe.Input("t", 0, top)],
        [doe.Parameter(*item) for item in values.items()],
        [doe.Output("y", 1)],
    )


def _draw_decay(rng):
    """The rate spans decades, next to an end of the range of k or within it."""
    top = 10 ** rng.uniform(1, 3)
    least = 10 ** rng.uniform(-4, -1.5)
    middle = rng.uniform(0.1, 0.9)
    rate = [
        lambda k: 10 * k,
        lambda k: 1 + least - k,
        lambda k: 9 * (k - middle) ** 2 + least,
        lambda k: least**k,
    ][rng.integers(4)]

    def compute_worst(design):
        ends = np.geomspace(1e-9, 1e-2, 2000)
        rates = rate(np.hstack([ends, 1 - ends, np.linspace(0, 1, 20_001)[1:]]))[:, None]
        t = design.points.T
        best = np.minimum(1 / rates, top)
        return ((t / best * np.exp(rates * (best - t))) ** 2 @ design.weights).min()

    model = _build_model(lambda t, k: ca.exp(-rate(k) * t), top, {"k": 0.95})
    return model, {"k": (0, 1)}, compute_worst


def _draw_series(rng):
    """Two exponentials, whose locally optimal design has two points."""
    slow = 10 ** rng.uniform(-2, -1) * np.array([1, 10 ** rng.uniform(0.3, 1.2)])
    fast = 2 * slow[1] * np.array([1, 10 ** rng.uniform(0.3, 1.8)])
    grid = np.geomspace(0.2 / fast[1], 100, 250)

    def compute_worst(design):
        t = design.points[:, 0]
        worst = 1
        for a in np.geomspace(*slow, 25):
            for b in np.geomspace(*fast, 50):
                rows = t * np.exp(-np.outer([a, b], t))
                products = np.outer(grid * np.exp(-a * grid), grid * np.exp(-b * grid))
                best = np.abs(products - products.T).max() / 2
                worst = min(worst, np.sqrt(np.linalg.det(rows * design.weights @ rows.T)) / best)
        return worst

    values = {"a": slow.mean(), "b": fast.mean()}
    model = _build_model(lambda t, a, b: ca.exp(-a * t) - ca.exp(-b * t), 100, values)
    return model, {"a": tuple(slow), "b": tuple(fast)}, compute_worst
