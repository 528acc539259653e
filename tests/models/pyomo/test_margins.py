"""A Pyomo model's own inequalities get a margin, and are reported."""

import pyomo.environ as pyo
import pytest
from scipy import stats

import procdoe as doe


def test_an_inequality_is_backed_off_and_reported():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.k = pyo.Var(initialize=2)
    m.y = pyo.Var(initialize=2)
    m.rate = pyo.Constraint(expr=m.y == m.k * m.x)
    m.cap = pyo.Constraint([1, 2], rule=lambda m, i: m.y <= 6 * i)
    model = doe.PyomoModel(m, [m.x], [m.k], [(doe.Output("y", 0.1), m.y)])
    (bare,) = doe.optimize(model).limits
    assert (bare.quantity, bare.shifts) == ("cap (slack)", pytest.approx({"k": 0.6}, rel=1e-3))
    result = doe.optimize(doe.Problem(model, prior={"k": 0.2}), runs=2)
    x = 6 / (2 + 0.2 * stats.norm.ppf(0.95))
    assert result.design.points.item() == pytest.approx(x, rel=2e-3)
    assert result.limits[0].margin == pytest.approx(6 - 2 * x, rel=0.02)
