"""A plant's operating optimum, its derivatives and its expected loss, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.special import ndtri

import procdoe as doe
from procdoe.estimation.targets import Loss, Targets

VALUES = {"k": 0.8, "price": 30.0}
PARAMETERS = [doe.Parameter(name, value) for name, value in VALUES.items()]
INPUTS = [doe.Input("V", 0.5, 20), doe.Input("w", -1, 3)]
OUTPUTS = [doe.Output("cost"), doe.Output("c")]
KINDS = {"explicit": 1e-8, "implicit": 1e-8, "pyomo": 1e-8, "black box": 1e-4}


def compute_cost(c, x, p):
    return x["V"] + p["price"] * c + (x["w"] - p["k"] ** 2) ** 2


def tank(x, p):
    c = 1 / (1 + p["k"] * x["V"])
    return {"cost": compute_cost(c, x, p), "c": c}


def make_tank(kind, least_c=None):
    if kind == "implicit":
        return doe.ImplicitModel(
            lambda z, x, p: [1 - z["c"] - p["k"] * x["V"] * z["c"], z["left"] - z["c"]],
            INPUTS,
            PARAMETERS,
            OUTPUTS,
            unknowns=[doe.Unknown("c", 0.5), doe.Unknown("left", 0.5)],
            measure=lambda z, x, p: {"cost": compute_cost(z["c"], x, p)},
        )
    if kind == "pyomo":
        import pyomo.environ as pyo

        m = pyo.ConcreteModel()
        m.V = pyo.Var(bounds=(0.5, 20))
        m.w = pyo.Var(bounds=(-1, 3))
        m.k = pyo.Param(initialize=0.8, mutable=True)
        m.price = pyo.Param(initialize=30, mutable=True)
        m.c = pyo.Var(initialize=0.5, bounds=(least_c, None))
        m.balance = pyo.Constraint(expr=1 - m.c == m.k * m.V * m.c)
        m.cost = pyo.Expression(expr=m.V + m.price * m.c + (m.w - m.k**2) ** 2)
        return doe.PyomoModel(m, [m.V, m.w], [m.k, m.price], [m.cost, m.c])
    model = doe.ExplicitModel if kind == "explicit" else doe.BlackBoxModel
    return model(tank, INPUTS, PARAMETERS, OUTPUTS)


def solve_tank(k, price, c=None):
    """Return cost, c, V and w at the optimum, or with c on a limit."""
    c = (k * price) ** -0.5 if c is None else c
    volume = (1 / c - 1) / k
    return np.array([volume + price * c, c, volume, k**2])


def check_tank(best, tolerance, values=VALUES, c=None, targets=None):
    found, gradients = (targets or Targets(best.plant, best)).linearise(values, list(values))
    theta = np.array(list(values.values()))
    slopes = np.array([solve_tank(*theta + 1e-30j * e, c).imag * 1e30 for e in np.eye(2)]).T
    assert found == pytest.approx(solve_tank(*theta, c), rel=tolerance)
    assert gradients == pytest.approx(slopes, rel=tolerance, abs=tolerance / 100)
    return gradients


def solve(function, inputs, **options):
    plant = doe.ExplicitModel(
        lambda x, p: {"y": function(x, p["a"])}, inputs, [doe.Parameter("a", 1)], [doe.Output("y")]
    )
    return Targets(plant, doe.OperatingOptimum(plant, minimize="y", **options))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [None, 0.1])
def test_every_kind_of_model_gives_the_closed_form(kind, limit):
    constraints = [doe.Constraint("c", upper=limit or 0.9)]
    best = doe.OperatingOptimum(make_tank(kind), minimize="cost", constraints=constraints)
    gradients = check_tank(best, KINDS[kind], c=limit)
    assert gradients[1].any() == (limit is None)


def test_limits_on_states_and_the_bounds_of_a_pyomo_model_hold():
    constraints = [doe.Constraint("left", upper=0.1)]
    best = doe.OperatingOptimum(make_tank("implicit"), minimize="cost", constraints=constraints)
    check_tank(best, 1e-7, c=0.1)
    check_tank(doe.OperatingOptimum(make_tank("pyomo", 0.4), minimize="cost"), 1e-5, c=0.4)


def test_the_optimum_follows_the_parameters_on_and_off_a_limit():
    plant = make_tank("explicit")
    best = doe.OperatingOptimum(
        plant, minimize="cost", constraints=[doe.Constraint("c", upper=0.2)]
    )
    targets = Targets(plant, best)
    for price, c in [(30, 0.2), (200, None), (3, 0.2), (32, None)]:
        check_tank(best, 1e-8, {"k": 0.8, "price": price}, c, targets)


@pytest.mark.parametrize("noise", [{}, {"noise": 1e-7}])
def test_a_black_box_may_round_its_outputs(noise):
    def rounded(x, p):
        return {name: float(f"{value:.7e}") for name, value in tank(x, p).items()}

    plant = doe.BlackBoxModel(rounded, INPUTS, PARAMETERS, OUTPUTS, **noise)
    targets = Targets(plant, doe.OperatingOptimum(plant, minimize="cost"), ["V"])
    values, gradients = targets.linearise(VALUES, ["price"])
    assert values == pytest.approx([solve_tank(0.8, 30)[2]], rel=0.02)
    assert gradients[0] == pytest.approx([0.5 / 24**0.5], rel=0.03)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [(0.3, [-np.log(0.3) / 2, np.log(0.3) / 4]), (0.01, [np.log(2), 0.5 - np.log(2)])],
)
def test_a_dynamic_plant_with_a_limit_at_all_times(limit, expected):
    plant = doe.DynamicModel(
        lambda s, x, p: {"A": -x["r"] * p["k"] * s["A"], "B": x["r"] * (p["k"] * s["A"] - s["B"])},
        states=[doe.State("A", initial=1), doe.State("B", initial=0)],
        inputs=[doe.Input("r", 0.05, 0.8)],
        parameters=[doe.Parameter("k", 2.0)],
        outputs=[doe.Output("B")],
        times=[1],
    )
    constraints = [doe.Constraint("A", lower=limit)]
    best = doe.OperatingOptimum(plant, maximize="B@1", constraints=constraints)
    values, gradients = Targets(plant, best, ["r"]).linearise({}, ["k"])
    assert [values[0], gradients[0, 0]] == pytest.approx(expected, rel=1e-5)


def test_equalities_bounds_and_resolutions():
    inputs = [doe.Input(name, 0, 1, resolution=0.25) for name in "uvw"]
    mixture = doe.Constraint(lambda x: x["u"] + x["v"] + x["w"], equals=1)
    targets = solve(
        lambda x, a: 2 * a * x["u"] ** 2 + x["v"] ** 2 + 9 * x["w"], inputs, constraints=[mixture]
    )
    values, gradients = targets.linearise({"other": 3}, ["other", "a"])
    assert values[1:] == pytest.approx([1 / 3, 2 / 3, 0], abs=1e-10)
    assert gradients[1:].tolist() == [[0, pytest.approx(-2 / 9)], [0, pytest.approx(2 / 9)], [0, 0]]


@pytest.mark.parametrize("item", [doe.Input("u", -2, 2), doe.Input("u", levels=[-1, 0, 1])])
def test_the_global_optimum_may_change_sides(item):
    targets = solve(lambda x, a: (x["u"] ** 2 - 1) ** 2 + 0.1 * a * x["u"], [item])
    for a in (1, -1, 0.5):
        assert targets.linearise({"a": a}, ["a"])[0][1] == pytest.approx(-np.sign(a), abs=0.02)


@pytest.mark.parametrize("lower", [0, 1e-6])
def test_an_optimum_in_a_tiny_part_of_the_range(lower):
    targets = solve(lambda x, a: x["u"] + a / x["u"], [doe.Input("u", lower, 1e4)])
    values, gradients = targets.linearise({}, ["a"])
    assert [values[1], gradients[1, 0]] == pytest.approx([1, 0.5], rel=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, a: (x["u"] - a) ** 2, "flat along v,"),
        (lambda x, a: (x["u"] * x["v"] - a) ** 2, "flat along u, v"),
        (lambda x, a: x["v"] - 1 / (x["u"] - a) ** 2, "a pole"),
        (lambda x, a: x["v"] + 1 / (x["u"] - a), "a pole"),
        (lambda x, a: x["v"] + ca.fabs(x["u"] - a), "a kink"),
        (lambda x, a: x["v"] + ca.sqrt(x["u"] - a), "up to where the model fails, near u = 1"),
        (lambda x, a: ca.log(-a - x["u"]), "no solution at any .* NaN"),
    ],
)
def test_a_plant_without_an_optimum_is_explained(function, message):
    with pytest.raises(doe.ModelError, match=message):
        solve(function, [doe.Input("u", 0, 3), doe.Input("v", 0, 2)]).linearise({}, ["a"])


@pytest.mark.parametrize(
    ("constraint", "name"),
    [
        (doe.Constraint("y", upper=-1), "y"),
        (doe.Constraint(lambda x: x["u"], lower=5), "its inputs"),
    ],
)
def test_infeasible_constraints_are_named(constraint, name):
    targets = solve(lambda x, a: a * x["u"], [doe.Input("u", 0, 3)], constraints=[constraint])
    with pytest.raises(doe.InfeasibleError, match=f"constraints on {name}"):
        targets.linearise({}, ["a"])


def test_a_wrong_jacobian_does_not_pass():
    plant = doe.BlackBoxModel(
        tank, INPUTS, PARAMETERS, OUTPUTS, jacobian=lambda x, p: [[1, 1], [1, 1]]
    )
    with pytest.raises(doe.ModelError, match="derivatives are not accurate"):
        Targets(plant, doe.OperatingOptimum(plant, minimize="cost")).linearise({}, ["k"])


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize("limit", [0.9, 0.185, 0.12])
def test_the_expected_loss_agrees_with_monte_carlo(sense, limit):
    sign = 1 if sense == "minimize" else -1
    plant = doe.ExplicitModel(
        lambda x, p: tank(x, p) | {"cost": sign * tank(x, p)["cost"]}, INPUTS, PARAMETERS, OUTPUTS
    )
    constraints = [doe.Constraint("c", upper=limit)]
    best = doe.OperatingOptimum(plant, **{sense: "cost"}, constraints=constraints)
    errors = np.array([0.03, 1.5])
    terms = Loss(best).expand(VALUES, list(VALUES))
    variances = ((terms.gradients * errors) ** 2).sum(axis=1)
    expected = terms.quadratic @ variances + terms.linear @ np.sqrt(variances)

    k, price = ([0.8, 30] + errors * np.random.default_rng(0).normal(size=(100_000, 2))).T
    backed_off = limit - ndtri(0.95) * limit * (1 - limit) / 0.8 * errors[0]
    _, _, volume, w = solve_tank(k, price, np.minimum((k * price) ** -0.5, backed_off))
    least = solve_tank(0.8, 30, min(24**-0.5, limit))[0]
    simulated = tank({"V": volume, "w": w}, VALUES)["cost"].mean() - least
    assert expected == pytest.approx(simulated, rel=0.1)
    assert terms.gradients.shape == (2, 2)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m: doe.OperatingOptimum(m, minimize="cots"), "Did you mean 'cost'"),
        (lambda m: doe.OperatingOptimum(m), "either `minimize` or `maximize`"),
        (lambda m: doe.OperatingOptimum("tank", minimize="c"), "must be a procdoe model"),
        (lambda m: doe.Predictions(m, tolerances={"c": 1}), "values of V, w"),
        (lambda m: doe.Predictions(m, [1, 1], tolerances={"V": 1}), "'V' is an input"),
        (lambda m: doe.Predictions(m, [1, 1], tolerances={"c": 0}), "greater than 0"),
        (lambda m: doe.Predictions(m, [1, 1], tolerances=["c"]), "must be a dict"),
        (lambda m: doe.Predictions(m, {"V": 1}, tolerances={"c": 1}), "lack the input w"),
        (lambda m: doe.ExpectedLoss(m), "needs an OperatingOptimum"),
        (
            lambda m: doe.Predictions(
                make_tank("explicit"), doe.OperatingOptimum(m, minimize="c"), tolerances={"c": 1}
            ),
            "another model",
        ),
    ],
)
def test_a_wrong_goal_fails_at_once(declare, message):
    with pytest.raises(doe.InputError, match=message):
        declare(make_tank("explicit"))
