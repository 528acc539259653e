import numpy as np
import pytest

from procdoe.solvers.search import quadratic
from procdoe.solvers.search.quadratic import constrained_step


@pytest.mark.parametrize("size", [3, 30, 90])
@pytest.mark.parametrize("flatness", [1, 1e-3])
def test_a_step_meets_the_optimality_conditions(size, flatness):
    rng = np.random.default_rng(size)
    for _ in range(10):
        root, gradient = rng.normal(size=(size, size)), rng.normal(size=size)
        curvature = flatness * (root @ root.T / size + np.eye(size))
        unit, normals = rng.uniform(-0.5, 1.5, size).clip(0, 1), rng.normal(size=(size, size))
        shortfalls = normals @ (0.5 - unit) - rng.uniform(0, 3, size)
        step, prices = constrained_step(
            curvature, gradient, unit, normals, shortfalls, rng.random(size)
        )
        room, pull = normals @ step - shortfalls, gradient - curvature @ step + prices @ normals
        assert min(room.min(), prices.min(), (0.5 - np.abs(unit + step - 0.5)).min()) > -1e-6
        assert abs(room @ prices) < 1e-5
        np.testing.assert_allclose((unit + step + pull).clip(0, 1), unit + step, atol=1e-4)


def test_a_solver_that_stops_short_is_found_out(monkeypatch):
    monkeypatch.setattr(quadratic, "nnls", lambda system, *_, **__: (np.zeros(system.shape[1]), 0))
    test_a_step_meets_the_optimality_conditions(30, 1e-3)
