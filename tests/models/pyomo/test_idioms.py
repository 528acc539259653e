"""What modellers write, and errors that point to its mistakes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Port

import procdoe as doe


def line():
    m = pyo.ConcreteModel()
    m.x, m.k, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(initialize=2), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.k * m.x)
    return m


def tank(kind="collocation", **settings):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(1, 3))
    m.k, m.u, m.level = pyo.Var(initialize=1), pyo.Var(m.t, ["in"]), pyo.Var(m.t, initialize=0)
    m.rise = DerivativeVar(m.level)
    m.level[1].fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.k * m.u[t, "in"])
    pyo.TransformationFactory(f"dae.{kind}").apply_to(m, nfe=4, **settings)
    return m


@pytest.mark.parametrize("form", ["SOS2", "INC", "CC", "DCC"])
def test_piecewise_is_a_function_within_its_range(form):
    m, xs, ys = line(), [0, 1, 2, 2, 5], [0, 2, 3, 4, 4.5]
    m.y.bounds, m.w = (0, 8), pyo.Var()
    m.table = pyo.Piecewise(
        m.w,
        m.y,
        pw_pts=xs,
        f_rule=ys,
        pw_constr_type="EQ",
        pw_repn=form,
        warn_domain_coverage=False,
    )
    model, x = doe.PyomoModel(m, [m.x], [m.k], [m.w]), np.linspace(0.05, 2.45, 9)
    np.testing.assert_allclose(model.simulate(x).ravel(), np.interp(2 * x, xs, ys))
    assert model.jacobian([0.75]).item() == pytest.approx(0.75)
    assert doe.optimize(model, candidates=[2, 2.4, 4]).design.points.item() == 2.4


@pytest.mark.parametrize(
    "scheme",
    [{}, {"kind": "finite_difference"}, {"kind": "finite_difference", "scheme": "FORWARD"}],
)
@pytest.mark.parametrize(("pieces", "level"), [(2, 4), ([1.5], 5), (1, 2)])
def test_a_control_holds_each_value_for_its_piece(scheme, pieces, level):
    m = tank(**scheme)
    control = doe.Control("feed", 0, 5, pieces=pieces)
    model = doe.PyomoModel(m, [(control, m.u[:, "in"])], [m.k], [m.level[3]])
    assert model.simulate([[1, 3][: len(model.inputs)]]).item() == pytest.approx(level)


def test_a_linear_control_and_one_off_the_grid():
    m = tank()
    pair = (doe.Control("feed", 0, 5, pieces=2, shape="linear"), "u[:,in]")
    model = doe.PyomoModel(m, [pair], [m.k], [m.level[3]])
    assert model.simulate({"feed_0": 0, "feed_1": 4, "feed_2": 1}).item() == pytest.approx(4.5)
    with pytest.raises(doe.InputError, match=r"switches at 1\.66667"):
        doe.PyomoModel(m, [(doe.Control("u", 0, 5, pieces=3), m.u[:, "in"])], [m.k], [m.level[3]])


def test_a_slice_is_named_by_its_open_indices():
    m = tank("finite_difference")
    model = doe.PyomoModel(m, [(doe.Input("u", 0, 1), m.u[:, "in"])], [m.k], [m.level[:]])
    assert (model.inputs[1].name, model.outputs[1].name) == ("u[1.5]", "level[1.5]")


def test_a_port_member_keeps_its_name_and_old_tables_read():
    m = line()
    m._kept = pyo.Expression(["a"], rule=lambda m, _: m.y)
    m.outlet, m.inlet = Port(initialize={"flow": m._kept}), Port(initialize={"feed": m.x})
    for given in ("outlet.flow[a]", "outlet.flow", m.outlet.flow, m.outlet.flow["a"]):
        model = doe.PyomoModel(m, ["inlet.feed"], [m.k], [given])
        assert (model.inputs[0].name, model.outputs[0].name) == ("inlet.feed", "outlet.flow[a]")
    for x, y in (("x", "_kept[a]"), ("inlet.feed", "outlet.flow[a]")):
        assert doe.fit(model, {x: [1, 1], y: [2.9, 3.1]}).values["k"] == pytest.approx(3)
        limits = [doe.Constraint(y, upper=5), doe.Constraint(lambda v, x=x: v[x], lower=1)]
        result = doe.optimize(doe.Problem(model, constraints=limits, grid={x: 9}), "ybt")
        assert model.simulate({x: result.design.points.ravel()}).item() == pytest.approx(5, abs=1)


def test_constraints_on_fixed_variables():
    m = line()
    m.share = pyo.Var([1, 2, 3], initialize={1: 0.1, 2: 0.2, 3: 0.7}, bounds=(0, 1))
    m.share.fix()
    m.total = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.most = pyo.Constraint(expr=m.share[1] + m.share[2] <= 0.3)
    assert doe.optimize(doe.PyomoModel(m, [m.x], [m.k], [m.y])).design.points.item() == 4
    m.most.deactivate()
    with pytest.raises(doe.InputError, match="total has no unknown left"):
        doe.PyomoModel(m, [m.x, m.share[1]], [m.k], [m.y])
    mixed = doe.optimize(doe.PyomoModel(m, [m.x, m.share], [m.k], [m.y]))
    np.testing.assert_allclose(mixed.design.points[:, 1:].sum(axis=1), 1, atol=1e-6)
    m.share[1].fix(0.2)
    with pytest.raises(doe.InputError, match=r"total are fixed, and it is off by 0\.1"):
        doe.PyomoModel(m, [m.x], [m.k], [m.y])


def test_not_square_names_what_is_loose_and_what_is_surplus():
    m = tank()
    control = [(doe.Control("u", 0, 1), m.u[:, "in"])]
    m.level[1].unfix()
    with pytest.raises(doe.InputError, match=r"not determine level\[1\] and 12 like it\. Fix 1"):
        doe.PyomoModel(m, control, [m.k], [m.level[3]])
    m = line()
    m.again, m.other = pyo.Constraint(expr=m.y == 1), pyo.Var()
    m.fine = pyo.Constraint(expr=m.other == m.y)
    with pytest.raises(doe.InputError, match=r"Surplus equations: law, again\. Remove 1"):
        doe.PyomoModel(m, [m.x], [m.k], [m.y])


@pytest.mark.parametrize("way", [lambda m: m.fixed, lambda m: m.fixed[1], lambda m: "fixed[1]"])
def test_an_immutable_param_gets_the_way_out(way):
    m = line()
    m.fixed = pyo.Param([1], initialize=2.0)
    with pytest.raises(doe.InputError, match="mutable=True"):
        doe.PyomoModel(m, [m.x], [way(m)], [m.y])


def test_a_recurrence_may_nest_deeper_than_pythons_stack():
    m, steps = line(), 3000
    level = m.x
    for _ in range(steps):
        level = level / (1 + m.k * level / steps)  # Each step adds k / steps to 1 / level.
    m.law.set_value(m.y == level)
    model = doe.PyomoModel(m, [m.x], [m.k], [m.y])
    assert model.simulate([0.5]).item() == pytest.approx(1 / 4)
    assert model.jacobian([0.5]).item() == pytest.approx(-1 / 16)


@pytest.mark.parametrize("divisor", [1, "k"])
def test_a_constant_zero_may_be_raised_to_a_parameter(divisor):
    m = line()
    m.inhibitor = pyo.Param(initialize=0, mutable=True)
    ratio = m.inhibitor / (m.k if divisor == "k" else 1)
    m.law.set_value(m.y == m.x**m.k / (1 + ratio**m.k))
    model = doe.PyomoModel(m, [m.x], [m.k], [m.y])
    assert model.jacobian([1.5]).item() == pytest.approx(1.5**2 * np.log(1.5))
