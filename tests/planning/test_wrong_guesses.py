"""Plans under wrong or uncertain parameter values, against closed forms and simulated truths."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import procdoe as doe
from tests.rigs import build_decay, build_rigs

Z = stats.norm.ppf(0.95)


def line(kind=doe.ExplicitModel, x=None, slope=None, **noise):
    return kind(
        lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
        [x or doe.Input("x", 0, 10)],
        [doe.Parameter("a", 1), slope or doe.Parameter("b", 2)],
        [doe.Output("y", **(noise or {"sigma": 0.5}))],
    )


def below(model, upper=15, probability=0.95, **options):
    limit = doe.Constraint("y", upper=upper, probability=probability)
    return doe.Problem(model, constraints=[limit], **options)


def conversion(T, t, top=1, k=0.1, E=6000, exp=np.exp):
    return top * (1 - exp(-k * exp(-E * (1 / T - 1 / 350)) * t))


def reactor(kind=doe.ExplicitModel):
    exp = ca.exp if kind is doe.ExplicitModel else np.exp
    return kind(
        lambda x, p: {"X": conversion(x["T"], x["t"], p["top"], p["k"], p["E"], exp)},
        [doe.Input("T", 320, 380), doe.Input("t", 5, 60)],
        [doe.Parameter("top", 0.8), doe.Parameter("k", 0.1), doe.Parameter("E", 6000)],
        [doe.Output("X", sigma=0.01)],
    )


def compute_covariance(design, truth):
    T, t = np.repeat(design.points, design.runs, axis=0).T
    rows = np.imag([conversion(T, t, *(truth + 1e-20j * axis)) for axis in np.eye(3)]).T * 1e22
    root = np.linalg.pinv(rows * truth, 1e-13)
    return root @ root.T * np.outer(truth, truth)


LINE = {"x": [0, 0, 1, 1, 2, 2], "y": [0.8, 1.3, 2.6, 3.3, 5.4, 4.7]}


@pytest.mark.parametrize(
    ("noise", "probability"),
    [({"sigma": 0.5}, 0.95), ({"sigma": 0.5}, 0.999), ({"sigma": None}, 0.95)],
)
def test_a_limit_keeps_the_one_sided_interval_of_linear_regression(noise, probability):
    problem = below(line(**noise), probability=probability)
    result = doe.optimize(problem, data=LINE, runs=4)
    rows = np.column_stack([np.ones(6), LINE["x"]])
    estimates, (squares,), *_ = np.linalg.lstsq(rows, LINE["y"])
    reach = 0.5 * stats.norm.ppf(probability)
    if noise["sigma"] is None:
        reach = np.sqrt(squares / 4) * stats.t.ppf(probability, 4)
    run = np.array([1, result.design.points.max()])
    needed = reach * np.sqrt(run @ np.linalg.solve(rows.T @ rows, run))
    assert run @ estimates + needed == pytest.approx(15, abs=0.03)
    (limit,) = result.limits
    assert (limit.margin, limit.back_off) == pytest.approx((15 - run @ estimates, needed), rel=0.01)
    assert doe.verify(problem, result).efficiency_bound > 0.95


@pytest.mark.parametrize("kind", [doe.ExplicitModel, doe.BlackBoxModel])
def test_a_prior_an_input_error_and_run_effects_add_in_quadrature(kind):
    model = line(
        kind, doe.Input("x", 0, 10, sigma=0.2), doe.Parameter("b", 2, between={"run": 0.1})
    )
    x = doe.optimize(below(model, prior={"a": 0.3, "b": 0.05}), runs=4).design.points.max()
    quantile = 1 + 2 * x + Z * np.linalg.norm([0.3, 0.05 * x, 0.1 * x, 2 * 0.2])
    assert 14.85 < quantile <= 15


def test_a_fixed_parameter_that_varies_moves_a_limit_on_a_state():
    model = doe.DynamicModel(
        lambda s, x, p: {"heat": p["q"] * x["u"], "c": -p["k"] * x["u"] * s["c"]},
        [doe.Input("u", 0, 10)],
        [doe.Parameter("k", 0.05), doe.Parameter("q", 1, fixed=True, between={"run": 0.1})],
        [doe.Output("c", 0.01)],
        states=[doe.State("heat", 0), doe.State("c", 1)],
        times=[1],
    )
    result = doe.optimize(doe.Problem(model, constraints=[doe.Constraint("heat", upper=4)]))
    assert result.design.points.item() == pytest.approx(4 / (1 + 0.1 * Z), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_limits_on_an_extrapolated_rate_are_seldom_broken(is_centred):
    """Without a reference temperature, the estimates lie in a strongly curved valley."""

    def rate(T, k, E, exp=np.exp):
        return k * exp(-E * (1 / T - is_centred / 350))

    truth = (5, 7000) if is_centred else (5 * np.exp(20), 7000)
    model = doe.ExplicitModel(
        lambda x, p: {"y": rate(x["T"], p["k"], p["E"], ca.exp)},
        [doe.Input("T", 320, 390)],
        [doe.Parameter("k", truth[0]), doe.Parameter("E", truth[1])],
        [doe.Output("y", sigma=0.3)],
    )
    T = np.repeat([325.0, 335, 345], 2)
    highest = []
    for seed in range(40):
        data = {"T": T, "y": np.random.default_rng(seed).normal(rate(T, *truth), 0.3)}
        points = doe.optimize(below(model, 20), data=data, runs=2).design.points
        highest.append(rate(points.max(), *truth))
    assert (np.array(highest) > 20).sum() <= 4
    assert np.median(highest) > 10


@pytest.mark.parametrize("kind", [doe.ExplicitModel, doe.BlackBoxModel])
def test_a_limit_holds_in_the_corners_of_ranges(kind):
    model = line(kind)
    scenarios = doe.Scenarios.from_ranges(model, {"a": (0, 3), "b": (1, 4)}, count=2)
    result = doe.optimize(
        below(model, scenarios=scenarios), budget=None if kind is doe.ExplicitModel else 200
    )
    assert 2.9 < result.design.points.max() <= 3 + 1e-9


def test_without_uncertainty_the_result_says_what_would_move_a_limit():
    rigs = build_rigs({"constraints": [doe.Constraint("y", upper=1, lower=1e-9)]})
    result = doe.optimize(rigs)
    far, active = result.limits
    t = np.log(2) / 0.5
    assert (far.shifts, active.quantity, active.back_off) == ({}, "decay.y", 0)
    assert active.run.startswith(f"decay.t = {t:.4g}")
    assert active.shifts == pytest.approx({"a": 0.1, "b": 2 * np.exp(-0.45 * t) - 1}, rel=1e-4)
    assert any("only if the values are right" in note for note in result.notes)


@pytest.mark.parametrize("probability", [0.3, 1, 95])
def test_a_probability_must_make_sense(probability):
    with pytest.raises(doe.InputError, match=r"at least 0\.5 and below 1"):
        doe.Constraint("y", upper=1, probability=probability)


@pytest.mark.parametrize(
    ("kind", "criterion"),
    [
        (doe.ExplicitModel, "Ds:E"),
        (doe.ExplicitModel, "c:E"),
        pytest.param(doe.BlackBoxModel, "Ds:E", marks=pytest.mark.slow),
    ],
)
def test_aimed_runs_stay_good_off_the_guess(kind, criterion):
    result = doe.optimize(doe.Problem(reactor(kind), criterion), runs=6)
    plain = doe.optimize(reactor(), runs=6).design
    for factors in itertools.product([0.8, 1.2], repeat=3):
        truth = np.array([0.8, 0.1, 6000]) * factors
        aimed, usual = (compute_covariance(item, truth)[2, 2] for item in (result.design, plain))
        assert aimed < 1.3**2 * usual
    assert 0 < result.robustness.protection_cost < 0.5


def test_weights_stay_optimal_and_name_the_remedy():
    result = doe.optimize(doe.Problem(reactor(), "Ds:E"))
    assert result.efficiency_bound > 0.999
    assert result.robustness.worst_tenth < 0.5
    assert any("runs=N" in note and "from_ranges" in note for note in result.notes)


def test_enough_runs_are_protected_and_still_enough():
    plant = doe.ExplicitModel(
        lambda x, p: {"E": p["E"]},
        [doe.Input("u", 1, 1)],
        [doe.Parameter("E", 6000)],
        [doe.Output("E")],
    )
    result = doe.optimize(
        doe.Problem(reactor(), doe.Predictions(plant, tolerances={"E": 150})), runs="enough"
    )
    assert 1.96**2 * compute_covariance(result.design, np.array([0.8, 0.1, 6000]))[2, 2] <= 150**2
    assert 1.96**2 * compute_covariance(result.design, np.array([0.7, 0.12, 7000]))[2, 2] < 250**2


def test_the_robustness_is_that_of_the_closed_form():
    # One run at t for exp(−k t) has the efficiency (r e^(1 − r))², where r = k t.
    model = doe.ExplicitModel(
        lambda x, p: {"y": ca.exp(-p["k"] * x["t"])},
        [doe.Input("t", 0, 10)],
        [doe.Parameter("k", 1)],
        [doe.Output("y", 10)],
    )
    found = doe.optimize(doe.Problem(model, prior={"k": 0.3}), runs=100_000).robustness
    r = stats.norm(1, 0.3).ppf(np.linspace(0.001, 0.999, 999))
    efficiencies = (r * np.exp(1 - r)) ** 2
    assert found.basis == "the prior"
    assert found.median == pytest.approx(np.median(efficiencies), abs=0.04)
    assert found.worst_tenth == pytest.approx(np.quantile(efficiencies, 0.1), abs=0.12)


def test_a_plan_serves_both_minima_of_a_fit():
    # A peak of unknown place has been seen on one flank, which may be either.
    def peak(x, place, exp=np.exp):
        return exp(-((x - place) ** 2))

    model = doe.ExplicitModel(
        lambda x, p: {"y": peak(x["x"], p["place"], ca.exp)},
        [doe.Input("x", 0, 10)],
        [doe.Parameter("place", 4, lower=0, upper=10)],
        [doe.Output("y", 0.01)],
    )
    result = doe.optimize(model, data={"x": [5, 5], "y": [peak(5, 3.3)] * 2}, runs=4)
    x = np.repeat(result.design.points[:, 0], result.design.runs)
    for place in (3.3, 6.7):
        assert ((2 * (x - place) * peak(x, place)) ** 2).sum() > 0.9 * 2 * 2 / np.e
    assert result.parameters[0].value == pytest.approx(3.3)


def build_tank(**grid):
    def balances(z, x, p):
        rate = 8 * p["k"] * ca.exp(-9000 * (1 / z["T"] - 1 / 350)) * z["c"]
        return [1 - z["c"] - rate, x["T0"] - z["T"] + 80 * rate]

    return doe.ImplicitModel(
        balances,
        [doe.Input("T0", 300, 330, **grid)],
        [doe.Parameter("k", 0.2)],
        [doe.Output("c", sigma=0.01)],
        unknowns=[doe.Unknown("c", 0.5, 0, 1), doe.Unknown("T", 350, 250, 450)],
    )


@pytest.mark.parametrize("grid", [{}, {"resolution": 0.05}])
def test_runs_keep_clear_of_an_ignition(grid):
    result = doe.optimize(build_tank(**grid), runs=4)
    X = np.linspace(0, 1, 100_001)
    for T0 in result.design.points[:, 0]:
        rates = 8 * np.exp(-9000 * (1 / (T0 + 80 * X) - 1 / 350)) * (1 - X)
        counts = {np.count_nonzero(np.diff(k * rates > X)) for k in (0.1961, 0.2039)}
        assert len(counts) == 1
    assert 1e-4 < result.standard_errors["k"] < 0.01


def test_runs_keep_clear_of_a_threshold_but_weights_do_not():
    model = doe.ExplicitModel(
        lambda x, p: {"y": ca.fmin(p["k"] * x["x"], 10)},
        [doe.Input("x", 0, 10)],
        [doe.Parameter("k", 2)],
        [doe.Output("y", 0.1)],
    )
    assert doe.optimize(model).design.points.item() == pytest.approx(5, abs=1e-3)
    assert 4.85 < doe.optimize(model, runs=3).design.points.item() < 5 / 1.02


def test_a_steep_but_smooth_front_is_no_singularity():
    model = doe.ExplicitModel(
        lambda x, p: {"y": ca.tanh((x["T"] - p["melting"]) / 0.5)},
        [doe.Input("T", 300, 400)],
        [doe.Parameter("melting", 350)],
        [doe.Output("y", 0.1)],
    )
    result = doe.optimize(model, runs=2)
    assert result.design.points.item() == pytest.approx(350, abs=0.02)
    assert not any("threshold" in note for note in result.notes)
    assert result.robustness.median < 0.1


def two_outputs(factor, units=("", "")):
    return doe.ExplicitModel(
        lambda x, p: {"u": p["a"] * x["x"], "v": factor * (p["b"] * (1 - x["x"]) + p["a"])},
        [doe.Input("x", 0, 1)],
        [doe.Parameter("a", 1), doe.Parameter("b", 3)],
        [doe.Output("u", unit=units[0]), doe.Output("v", unit=units[1])],
    )


def test_unstated_sigmas_are_shares_of_the_spreads():
    small, large = (doe.optimize(two_outputs(factor)) for factor in (1, 1e5))
    expected = 0.05 * np.array([1, 3e5]) / np.sqrt(12)
    np.testing.assert_allclose([item.sigma for item in large.outputs], expected, rtol=0.01)
    assert large.log10_det == pytest.approx(small.log10_det)
    assert doe.verify(two_outputs(1e5), large).efficiency_bound > 0.999
    assert doe.evaluate(two_outputs(1e5), small.design).efficiency == pytest.approx(1, abs=1e-3)


def test_outputs_in_one_unit_share_a_sigma_and_one_output_keeps_none():
    first, second = doe.optimize(two_outputs(10, ("K", "K"))).outputs
    assert first.sigma == second.sigma != 1
    assert doe.optimize(line(sigma=None)).outputs[0].sigma is None


@pytest.mark.parametrize(("limit", "floor"), [(None, 0.05 * 0.01 * 2), (0.03, 0.01)])
def test_proportional_noise_has_a_floor(limit, floor):
    result = doe.optimize(build_decay(relative_sigma=0.05, detection_limit=limit), runs=4)
    assert result.outputs[0].sigma == pytest.approx(floor, rel=0.01)
    assert any("floor" in note for note in result.notes)


def test_weights_get_a_floor_only_for_a_quantity_that_vanishes():
    model = build_decay(relative_sigma=0.05)
    assert doe.optimize(model).design.points.max() == 10
    assert doe.optimize(model.with_values({"b": 3})).design.points.max() < 2


def arrhenius(is_centred=True, kind=doe.ExplicitModel, **energy):
    exp = ca.exp if kind is doe.ExplicitModel else np.exp
    return kind(
        lambda x, p: {"y": p["k"] * exp(-p["E"] * (1 / x["T"] - is_centred / 350))},
        [doe.Input("T", 320, 400)],
        [
            doe.Parameter("k", 5 if is_centred else 5 * np.exp(20)),
            doe.Parameter("E", 7000, **energy),
        ],
        [doe.Output("y", sigma=0.3)],
    )


@pytest.mark.parametrize("energy", [{"lower": 0}, {"log": True}])
def test_an_estimate_on_its_bound_leaves_a_margin(energy):
    data = {"T": [320, 320, 325, 325], "y": [1.0, 0.9, 0.6, 0.7]}
    result = doe.optimize(below(arrhenius(**energy), 20), data=data, runs=2)
    assert result.parameters[1].value < 1
    assert arrhenius().simulate(result.design.points).max() < 20


@pytest.mark.parametrize("is_centred", [True, False])
def test_an_open_parameter_moves_along_the_valley_that_fits(is_centred):
    result = doe.optimize(
        below(arrhenius(is_centred), 20), data={"T": [350] * 2, "y": [5] * 2}, runs=2
    )
    energy = 7000 * (1 + 0.3 * Z)
    assert 5 * np.exp(-energy * (1 / result.design.points.max() - 1 / 350)) == pytest.approx(
        20, rel=0.02
    )


def test_a_black_box_gets_the_margin_of_its_equations():
    data = {"T": np.repeat([325, 335, 345], 2), "y": [1.3, 0.9, 1.8, 2.3, 3.5, 4.0]}
    highest = [
        doe.optimize(
            below(model, 20), data=data, runs=2, candidates=np.arange(320, 401.0, 2)
        ).design.points.max()
        for model in (arrhenius(), arrhenius(False), arrhenius(False, doe.BlackBoxModel))
    ]
    assert np.ptp(highest) <= 2


def test_a_limit_is_broken_where_the_solution_ends():
    model = doe.ImplicitModel(
        lambda z, x, p: [p["mu"] * z["S"] / (0.2 + z["S"]) - x["D"], z["X"] - (5 - z["S"])],
        [doe.Input("D", 0.05, 0.6)],
        [doe.Parameter("mu", 0.5)],
        [doe.Output("X", 0.1)],
        unknowns=[doe.Unknown("S", 1, 0, 5), doe.Unknown("X", 4, 0, 5)],
    )
    problem = doe.Problem(model, constraints=[doe.Constraint("X", lower=1)], prior={"mu": 0.05})
    highest = doe.optimize(problem, runs=2).design.points.max()
    assert highest == pytest.approx((0.5 - Z * 0.05) * 4 / 4.2, rel=2e-3)


@pytest.mark.parametrize("count", [2, 8])
def test_a_corner_counts_though_the_slopes_point_elsewhere(count):
    names = [f"p{index}" for index in range(count)]

    def function(
        x, p
    ):  # At the present values, y falls with p0. At the top of p1's range, it rises.
        return {
            "y": x["x"] * (sum(p[name] for name in names[1:]) + 20 * p["p0"] * (p["p1"] - 1.01))
        }

    model = doe.ExplicitModel(
        function,
        [doe.Input("x", 0, 10)],
        [doe.Parameter(name, 1) for name in names],
        [doe.Output("y", 1)],
    )
    scenarios = doe.Scenarios.from_ranges(model, 0.2, count=1)
    problem = below(model, 10, scenarios=scenarios, prior=dict.fromkeys(names, 1e-4))
    worst = 1.2 * (count - 1) + 20 * 1.2 * 0.19
    assert 0 <= 10 / worst - doe.optimize(problem, runs=1).design.points.item() < 0.1


def test_data_that_only_limit_one_parameter_still_update_the_other():
    result = doe.optimize(
        build_decay(sigma=0.01), data={"t": [0, 0, 90, 90], "y": [0.7, 0.72, 0, -0.01]}, runs=2
    )
    assert [item.value for item in result.parameters] == pytest.approx([0.71, 0.5])
    assert not any("FAILED" in note for note in result.notes)


@pytest.mark.parametrize("at", [[355.37, 20.11], [340, 30]])
def test_runs_next_to_the_plants_own_setting_give_what_their_bound_says(at):
    goal = doe.Predictions(reactor(), at=[at], tolerances={"X": 0.01})
    result = doe.optimize(doe.Problem(reactor(), goal), runs=4)
    # Four replicates at that setting would give half a sigma.
    efficiency = (1.96 * 0.005 / result.targets["X"].after) ** 2
    assert efficiency >= max(0.6, result.efficiency_bound / 1.3)
    assert result.criterion_value == pytest.approx(
        (result.targets["X"].after / 0.0196) ** 2, rel=0.01
    )


def test_runs_keep_clear_of_a_threshold_in_every_scenario():
    model = doe.ExplicitModel(
        lambda x, p: {"y": ca.fmin(p["k"] * x["x"], 10)},
        [doe.Input("x", 0, 10)],
        [doe.Parameter("k", 2)],
        [doe.Output("y", 0.1)],
    )
    result = doe.optimize(doe.Problem(model, scenarios=[{"k": 2}, {"k": 2.2}]), runs=3)
    assert 4.4 < result.design.points.max() < 10 / 2.2 / 1.02


@pytest.mark.parametrize("budget", [68, 70, 72])
def test_protecting_a_black_boxs_runs_keeps_to_the_budget(budget):
    result = doe.optimize(doe.Problem(reactor(doe.BlackBoxModel), "Ds:E"), runs=6, budget=budget)
    assert result.evaluations <= budget
