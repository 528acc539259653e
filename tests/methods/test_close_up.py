"""Bounds beside features that are far narrower than the range."""

import casadi as ca
import numpy as np
import pytest

import procdoe as doe

# Each shape, and its slope.
SHAPES = {
    "peak": (lambda u: 1 / (1 + u**2), lambda u: -2 * u / (1 + u**2) ** 2),
    "front": (lambda u: ca.tanh(u) / 2 + 0.5, lambda u: (1 - np.tanh(u) ** 2) / 2),
}


def true_bound(design, jacobians, grid):
    """By the equivalence theorem."""
    rows = jacobians(design.points) * np.sqrt(design.weights)[:, None]
    whitened = jacobians(grid) @ np.linalg.inv(np.linalg.qr(rows)[1])
    return rows.shape[1] / (whitened**2).sum(axis=1).max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("width", [2e-5, 5e-5])
@pytest.mark.parametrize("shape", SHAPES)
def test_no_peak_is_missed_between_the_designs_own_points(shape, width, seed):
    (curve, slope), centre = SHAPES[shape], 0.3712
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["h"] * curve((x["f"] - p["m"]) / p["w"]) + p["b"] * x["f"]},
        [doe.Input("f", 0, 1)],
        [doe.Parameter(*pair) for pair in {"h": 1, "m": centre, "w": width, "b": 0.1}.items()],
        [doe.Output("y", 0.01)],
    )

    def jacobians(points):
        u = (points.ravel() - centre) / width
        return np.column_stack([np.array(curve(u)), slope(u), u * slope(u), points])

    result = doe.optimize(model, "refine", seed=seed)
    grid = np.append(np.linspace(0, 1, 1001), centre + width * np.linspace(-5, 5, 2001))
    assert 0.999 < result.efficiency_bound <= true_bound(result.design, jacobians, grid) + 1e-5


@pytest.mark.parametrize("seed", range(5))
def test_a_black_box_is_verified_up_to_where_it_saturates(seed):
    model = doe.BlackBoxModel(
        lambda x, p: {"y": min(1.0, p["k"] * x["c"] ** p["n"])},
        [doe.Input("c", 0.01, 10)],
        [doe.Parameter("k", 0.3), doe.Parameter("n", 1.5)],
        [doe.Output("y", 0.01)],
    )
    result = doe.verify(model, doe.optimize(model, "surrogate", seed=seed))
    grid = np.linspace(0.01, 0.3 ** (-1 / 1.5), 5001)[:, None]
    truth = true_bound(result.design, lambda c: c**1.5 * np.hstack([c**0, np.log(c)]), grid)
    assert result.efficiency_bound == pytest.approx(truth, abs=1e-3)
