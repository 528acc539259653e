"""Narrow features that run askew to the inputs, against designs that follow from their form."""

import casadi as ca
import numpy as np
import pytest

import procdoe as doe

WIDTH = 1e-3  # Of the range. Narrower fronts are beyond what the search must find.


def front():
    def outputs(x, p):
        crest = p["c"] + p["s"] * ((x["T"] - 300) / 100) ** 2
        return {"y": p["a"] * x["T"] / 400 + p["h"] * ca.tanh((x["z"] / 1e-3 - crest) / WIDTH)}

    values = {"a": 1.0, "h": 2.0, "c": 0.21, "s": 0.5}
    return doe.ExplicitModel(
        outputs,
        [doe.Input("z", 0, 1e-3), doe.Input("T", 300, 400)],
        [doe.Parameter(name, value) for name, value in values.items()],
        [doe.Output("y", sigma=1.0)],
    )


def sensitivities(points):
    z, temperature = np.transpose(points)
    bend = ((temperature - 300) / 100) ** 2
    step = np.tanh((z / 1e-3 - 0.21 - 0.5 * bend) / WIDTH)
    return np.column_stack([temperature, step, 1 - step**2, bend * (1 - step**2)])


def root_det(points, weights):
    rows = sensitivities(points)
    return np.linalg.det(rows.T * weights @ rows) ** 0.25


# Both plateaus, and both ends of the front.
BEST = root_det([[0, 400], [1e-3, 400], [0.21e-3, 300], [0.71e-3, 400]], 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_curved_front_is_followed_to_its_ends(seed):
    design = doe.optimize(front(), seed=seed).design
    assert root_det(design.points, design.weights) > 0.9995 * BEST


@pytest.mark.parametrize("seed", range(2))
def test_a_design_halfway_along_a_front_is_judged_by_its_end(seed):
    points = [[0, 400], [1e-3, 400], [0.21e-3, 300], [(0.21 + 0.5 * 0.8**2) * 1e-3, 380]]
    result = doe.optimize(doe.Problem(front(), candidates=points), "ybt", seed=seed)
    bound = doe.verify(doe.Problem(front()), result).efficiency_bound
    # With as many points as parameters, d is the sum of the squared interpolation weights.
    end = np.column_stack([(0.71 + WIDTH * np.linspace(-1, 1, 2001)) * 1e-3, np.full(2001, 400)])
    highest = ((sensitivities(end) @ np.linalg.inv(sensitivities(points))) ** 2).sum(axis=1).max()
    assert bound == pytest.approx(1 / highest, rel=1e-3)
