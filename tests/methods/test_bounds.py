"""Bounds and designs against brute force and closed forms, on models that once upset them."""

import itertools
import math
import operator

import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from procdoe.criteria.certificate import efficiency_bound
from tests.methods.random_curves import Curve
from tests.studies import d_bound, enzyme, linear


def curve(function, lower, upper, values, kind=doe.ExplicitModel, **noise):
    return kind(
        lambda x, p: {"y": function(x["x"], *p.values())},
        [doe.Input("x", lower, upper)],
        [doe.Parameter(*item) for item in values.items()],
        [doe.Output("y", **noise or {"sigma": 1})],
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_of_a_random_curve_is_true(seed):
    case = Curve(seed)
    result = doe.optimize(case.problem(), seed=seed)
    # The upper limit shows that brute force is a real rival.
    assert 0.9999 <= result.efficiency_bound <= case.efficiency(result.design) + 1e-3 < 1.003


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_random_curve_as_a_black_box_gets_a_good_design(seed):
    case = Curve(seed)
    result = doe.optimize(case.problem(doe.BlackBoxModel), seed=seed)
    assert case.efficiency(result.design) > 0.95


def test_verify_does_not_certify_what_it_cannot():
    def hill(d, e0, top, half, h):
        return e0 + top / (1 + (half / d) ** h)

    values = {"e0": 1, "top": 10, "half": 0.02, "h": 2}
    box, exact = (
        curve(hill, 1e-3, 1e3, values, kind) for kind in (doe.BlackBoxModel, doe.ExplicitModel)
    )
    result = doe.optimize(box, budget=16)
    true = d_bound(exact, result.design, np.geomspace(1e-3, 1e3, 5000))
    assert doe.verify(box, result).efficiency_bound == pytest.approx(true, rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_black_box_with_a_fast_term_is_not_refused(seed):
    def decays(t, *p):
        return sum(a * math.exp(-k * t) for a, k in zip(p[::2], p[1::2], strict=True))

    values = {"a1": 1, "k1": 1, "a2": 1, "k2": 0.1, "a3": 1, "k3": 0.005}
    box = curve(decays, 0, 1000, values, doe.BlackBoxModel)
    best = doe.optimize(box, "ybt", candidates=[0, 0.884, 3.77, 13.8, 49.9, 253.7]).log10_det
    assert doe.optimize(box, seed=seed).log10_det > best + 6 * np.log10(0.97)


@pytest.mark.parametrize("seed", range(4))
def test_narrow_peaks_are_all_found(seed):
    def peaks(t, *p):
        return sum(h * ca.exp(-(((t - c) / w) ** 2) / 2) for h, c, w in (p[:3], p[3:]))

    model = curve(peaks, 0, 30, {"h1": 1, "c1": 7.3, "w1": 0.05, "h2": 2, "c2": 18.1, "w2": 0.008})
    wanted = [
        c + side * 1.5**0.5 * w for c, w in ((7.3, 0.05), (18.1, 0.008)) for side in (-1, 0, 1)
    ]
    np.testing.assert_allclose(
        doe.optimize(model, seed=seed).design.points[:, 0], wanted, atol=1e-3
    )


@pytest.mark.parametrize("unit", [1e-9, 1, 1e5])
@pytest.mark.parametrize(("criterion", "inner"), [("c:d", 0.5), ("Ds:d", 0.5), ("D", 0.2**0.5)])
def test_a_cubic_has_its_classical_design_in_any_unit(criterion, inner, unit):
    model = curve(
        lambda x, a, b, c, d: a + b * x + c * x**2 + d * x**3,
        unit,
        100 * unit,
        {"a": 1, "b": 0, "c": 0, "d": 0},
    )
    points = doe.optimize(doe.Problem(model, criterion)).design.points[:, 0] / unit
    np.testing.assert_allclose(points, 50.5 + 49.5 * np.array([-1, -inner, inner, 1]), rtol=2e-3)


@pytest.mark.parametrize("kind", [doe.ExplicitModel, doe.BlackBoxModel])
def test_an_estimate_that_happens_to_be_zero_is_like_any_other(kind):
    x = np.linspace(-1, 1, 20)
    model = curve(lambda x, a, b: a + b * x**2, -1, 1, {"a": 0.5, "b": 0.5}, kind, sigma=0.01)
    data, rows = {"x": x, "y": 1 + 0.01 * x**3}, np.column_stack([x**0, x**2])
    expected = 0.01 * np.sqrt(np.linalg.inv(rows.T @ rows)[1, 1])
    assert doe.fit(model, data).standard_errors["b"] == pytest.approx(expected, rel=1e-3)
    assert doe.optimize(model, data=data, runs=4).standard_errors["b"] < expected


def test_a_sensitivity_that_is_only_rounding_is_no_effect():
    model = curve(
        lambda x, a, b: a * x + ca.sqrt(b * x) * ca.sqrt(3 / b), 0.1, 1, {"a": 1, "b": 0.37}
    )
    assert model.jacobian(np.linspace(0.1, 1, 50))[:, 0, 1].any()
    with pytest.raises(doe.IdentifiabilityError, match="b has no effect"):
        doe.optimize(model)


def test_a_value_above_its_upper_bound_is_an_error():
    with pytest.raises(doe.ModelError, match="above its own upper bound"):
        efficiency_bound(1.01, 1.0)


def test_a_search_states_no_more_than_it_can_resolve():
    assert 0.9999 < doe.optimize(enzyme()).efficiency_bound < 0.999991


def test_a_search_that_keeps_finding_peaks_states_no_bound():
    def rugged(x):
        return [
            1,
            *(
                ca.exp(sum(ca.sin((41 + 7 * k) * v + i) for i, v in enumerate(x.values())) / 8)
                for k in range(2)
            ),
        ]

    model = linear(rugged, [doe.Input(name, 0, 1) for name in "abcdefgh"])
    options = {"starts": 4, "max_iterations": 1, "final_search_factor": 16}
    results = [doe.optimize(model, options=options, seed=seed) for seed in range(3)]
    for result in results:
        quick, thorough = (step.efficiency_bound for step in result.history[-2:])
        assert (result.efficiency_bound is None) == (thorough < 0.999 * quick)
        assert (result.efficiency_bound is None) == ("kept finding new peaks" in str(result.notes))
    assert any(result.efficiency_bound is None for result in results)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
@pytest.mark.lowest
def test_fifteen_factors_in_sixteen_runs_are_orthogonal(seed):
    model = linear(lambda x: [1, *x.values()], [doe.Input(f"x{i}", -1, 1) for i in range(15)])
    assert doe.optimize(model, runs=16, seed=seed).log10_det == pytest.approx(0, abs=1e-6)


def test_a_heater_with_thirty_pieces_finds_the_best_switches():
    model = doe.DynamicModel(
        lambda s, x, p: {
            "H": (p["Ua"] * (21 - s["H"]) + p["Ub"] * (s["S"] - s["H"]) + 0.032 * x["u"]) / p["CH"],
            "S": p["Ub"] * (s["H"] - s["S"]) / 0.318,
        },
        [doe.Control("u", 0, 100, pieces=30)],
        [doe.Parameter(*item) for item in {"Ua": 0.0535, "Ub": 0.0148, "CH": 6.911}.items()],
        [doe.Output("S", 0.25)],
        states=[doe.State("H", 21), doe.State("S", 21)],
        times=30.0 * np.arange(1, 31),
    )
    pieces, result = np.arange(30), doe.optimize(model)
    rivals = [
        100.0 * ((pieces < a) | (pieces >= b)) for a, b in itertools.combinations(range(31), 2)
    ]
    assert result.efficiency_bound <= d_bound(model, result.design, rivals) + 1e-4


def test_the_choice_of_a_method_does_not_look_at_the_clock(monkeypatch):
    ticks = itertools.count(step=100.0)
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    assert doe.optimize(enzyme()).method == "refine"


@pytest.mark.parametrize("top", [1e-7, 1, 3e7])
def test_a_black_box_at_a_value_of_zero_works_in_any_unit(top):
    box = curve(
        lambda x, a, k, q: a * math.exp(-k * x) + q * x**2,
        0,
        top,
        {"a": 1, "k": 0, "q": 0},
        doe.BlackBoxModel,
    )
    np.testing.assert_allclose(box.jacobian([top])[0, 0], [1, -top, top**2], rtol=2e-3)


@pytest.mark.parametrize("size", [1, 3e9, 1e12, 7e15, 1e20])
def test_a_black_box_at_a_value_of_zero_steps_over_hidden_rounding(size):
    box = curve(
        lambda t, k, start: size + (start - size) * math.exp(-k * t),
        0,
        8,
        {"k": 1, "start": 0},
        doe.BlackBoxModel,
        sigma=0.01 * size,
    )
    times = np.array([0, 1e-7, 1e-3, 1])
    np.testing.assert_allclose(box.jacobian(times)[:, 0, 1], np.exp(-times), rtol=1e-3)


@pytest.mark.parametrize(
    "method", ["auto", pytest.param("surrogate", marks=pytest.mark.slow), "refine"]
)
def test_a_mixture_with_unequal_steps_reaches_every_level(method):
    def terms(a, b, c):
        return [a, b, c, a * b, a * c, b * c]

    ranges = {"a": (0.05, 0.42, 0.1), "b": (0.1, 0.56, 0.02), "c": (0.01, 0.42, 0.02)}
    model = (doe.ExplicitModel if method == "refine" else doe.BlackBoxModel)(
        lambda x, p: {"y": sum(map(operator.mul, terms(*x.values()), p.values()))},
        [doe.Input(name, *ends, resolution=step) for name, (*ends, step) in ranges.items()],
        [doe.Parameter(f"b{index}", 1) for index in range(6)],
        [doe.Output("y", 1)],
    )
    whole = doe.Constraint(lambda x: x["a"] + x["b"] + x["c"], equals=1)
    result = doe.optimize(doe.Problem(model, constraints=[whole]), method)
    percent = itertools.product(range(10, 41, 10), range(10, 57, 2), range(2, 43, 2))
    rows = np.array([terms(*np.divide(blend, 100)) for blend in percent if sum(blend) == 100])
    own = np.array([terms(*point) for point in result.design.points])
    variances = (rows * np.linalg.solve((own.T * result.design.weights) @ own, rows.T).T).sum(
        axis=1
    )
    assert 6 / variances.max() > (0.95 if method == "surrogate" else 0.999)
    assert result.method == method.replace("auto", "ybt")


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.slow
def test_surrogate_follows_a_slanted_ridge_to_its_ends(seed):
    def conversion(x, p):
        return {
            "y": p["a"] * (1 - np.exp(-p["k"] * np.exp(-p["E"] * (1 / x["T"] - 1 / 450)) * x["t"]))
        }

    inputs = [doe.Input("T", 300, 700), doe.Input("t", 10, 600)]
    parameters = [doe.Parameter("a", 0.9), doe.Parameter("k", 0.01), doe.Parameter("E", 1e4)]
    found, best = (
        doe.optimize(
            kind(conversion, inputs, parameters, [doe.Output("y", 0.01)]), seed=seed
        ).log10_det
        for kind in (doe.BlackBoxModel, doe.ExplicitModel)
    )
    assert found > best + 3 * np.log10(0.95)


@pytest.mark.parametrize("top", [1000, 2400])
def test_a_bound_over_all_allowed_experiments_has_seen_them_all(top):
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * x["c"] * x["t"] / (p["k"] + x["t"])},
        [doe.Input("t", 0, top, resolution=1), doe.Input("c", 0.1, 2, resolution=0.1)],
        [doe.Parameter("a", 1), doe.Parameter("k", 2)],
        [doe.Output("y", 1)],
    )
    result = doe.optimize(model)
    assert (result.bound_basis, result.evaluations) == ("grid", 20 * (top + 1))
    # Michaelis and Menten's optimum is k · top / (2 k + top), and the top.
    np.testing.assert_allclose(result.design.points, [[2, 2], [top, 2]])


@pytest.mark.parametrize("factors", [11, pytest.param(15, marks=pytest.mark.slow)])
def test_factors_given_by_their_levels_get_the_orthogonal_plan(factors):
    inputs = [doe.Input(f"x{i}", levels=[-1, 1]) for i in range(factors)]
    result = doe.optimize(linear(lambda x: [1, *x.values()], inputs), runs=factors + 1)
    assert (result.method, result.log10_det) == ("ybt", pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("criterion", "AE")
@pytest.mark.parametrize("size", [1e9, 1e18])
@pytest.mark.parametrize(("method", "runs"), [("refine", None), ("refine", 4), ("surrogate", None)])
def test_a_parameter_that_outweighs_all_others_leaves_none_open(criterion, size, method, runs):
    values = {"b": 0, "g": size, "tau": 5}
    model = curve(lambda t, b, g, tau: b + g * ca.exp(-t / tau), 0, 100, values, sigma=size / 1000)
    result = doe.optimize(doe.Problem(model, criterion), method, runs=runs)
    t, weights = result.design.points[:, 0], result.design.weights
    rows = np.column_stack([t**0, np.exp(-t / 5), t / 5 * np.exp(-t / 5)])
    assert np.linalg.matrix_rank(rows) == 3
    variance = (np.linalg.pinv(rows * np.sqrt(weights)[:, None])[0] ** 2).sum() * (size / 1000) ** 2
    assert result.criterion_value == pytest.approx(
        variance ** (1 if criterion == "A" else -1), 1e-4
    )
    assert "Give it a `scale`" in " ".join(result.notes)


def test_a_grid_that_hides_a_parameter_is_named_as_a_possible_cause():
    model = curve(lambda t, a, k: 1 + a * ca.exp(-k * t), 0, 1e6, {"a": 1, "k": 100})
    with pytest.raises(doe.IdentifiabilityError, match="the grid may have missed"):
        doe.optimize(model, "ybt")
    assert doe.optimize(model).design.points[:, 0] == pytest.approx([0, 0.01], abs=1e-4)


@pytest.mark.parametrize("top", [1e-9, 1e-6])
def test_e_over_scenarios_keeps_its_bound_when_one_variance_dwarfs_the_rest(top):
    values = {"a": 0, "k": 1e6 / top, "d": 0}
    model = curve(lambda x, a, k, d: a + k * x + d * x**2, 0, top, values, sigma=1e4)
    scenarios = [{"k": 0.5e6 / top}, {"k": 2e6 / top}]
    result = doe.optimize(doe.Problem(model, "E", scenarios=scenarios), "ybt")
    assert result.efficiency_bound > 0.9999
    np.testing.assert_allclose(result.design.weights, [0.25, 0.5, 0.25], atol=1e-4)


@pytest.mark.parametrize("top", [1e-6, 1, 1e9, 1e12])
def test_the_final_check_passes_a_parameter_at_zero_in_any_unit(top):
    values = {"a": 2, "k": 0.1 * top, "d": 0}
    model = curve(lambda s, a, k, d: a * s / (k + s + d * s**2), 0, top, values, sigma=0.01)
    s = np.linspace(0, 1, 2001)
    share = s / (0.1 + s)
    rows = np.column_stack([share, share / (0.1 + s), share**2 * s])
    design = doe.optimize(model).design
    own = np.column_stack([np.interp(design.points[:, 0] / top, s, column) for column in rows.T])
    inverse = np.linalg.inv(own.T * design.weights @ own)
    assert np.einsum("ni,ij,nj->n", rows, inverse, rows).max() == pytest.approx(3, rel=1e-3)
