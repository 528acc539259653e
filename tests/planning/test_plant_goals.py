"""Designs for a plant, against closed forms, enumeration, and a separate implementation in NumPy."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import procdoe as doe
from tests.rigs import A, B, C, build_decay, build_rigs, compute_information, compute_rows

Z = 1.959964
PLANT = doe.ExplicitModel(
    lambda x, p: {"u": p["b"] * x["x"], "v": p["c"] / p["b"]},
    [doe.Input("x", 0, 4)],
    [C, B],
    [doe.Output("u"), doe.Output("v")],
)
GRADIENTS = np.array([[0, 2, 0], [0, -6, 2]])  # Of u at x = 2 and of v, by a, b and c.


def build_problem(rigs, u=0.02, v=0.2, **options):
    return doe.Problem(rigs, doe.Predictions(PLANT, at=[2], tolerances={"u": u, "v": v}), **options)


def compute_widths(information):
    covariance = np.linalg.inv(information + 1e-9 * np.eye(3))
    return Z * np.sqrt((GRADIENTS @ covariance @ GRADIENTS.T).diagonal())


def test_the_recycle_plant_reaches_the_reference_design(case):
    problem = case("plant-two-rigs")
    assert 0.31 < doe.optimize(problem).criterion_value / 6000 <= 0.3123
    result = doe.optimize(problem, total_cost=6000)
    assert result.total_cost <= 6000 and 0.31 < result.criterion_value <= 0.3175
    goal = problem.criterion
    errors = doe.predict(goal.plant, result, at=goal.at).standard_errors
    total = sum((errors[name][0] / width) ** 2 for name, width in goal.tolerances.items())
    assert total == pytest.approx(result.criterion_value, rel=1e-6)


def test_the_recycle_plants_joint_fit_matches_the_reference(case):
    problem = case("plant-two-rigs")
    reactor = {
        "T": [320, 355, 355, 355, 380],
        "t": [6.75, 0.75, 8, 8, 3],
        "A": [0.364, 0.378, -0.005, 0.012, -0.007],
        "B": [0.627, 0.620, 0.713, 0.718, 0.362],
    }
    still = {"x": [0.16, 0.22, 0.36], "P": [0.5, 1, 1], "y": [0.429, 0.478, 0.619]}
    still["T"] = [335.03, 352.17, 348.21]
    fit = doe.fit(problem.model, {"reactor": reactor, "still": still})
    values = [0.98954, 7077.0542, 0.02958, 11133.58747, 154.72561, 75.64307]
    errors = [0.0169, 88.85813, 0.00108, 217.00868, 46.2852, 41.22217]
    np.testing.assert_allclose(list(fit.values.values()), values, rtol=2e-4)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=5e-3)
    assert fit.lack_of_fit.statistic == pytest.approx(8.264, abs=2e-3)
    found = doe.predict(problem.criterion.plant, fit, at=problem.criterion.at)
    plan = doe.optimize(problem, data=[reactor, still], runs=4)
    for name, width in {"purity": 0.00277, "duty": 0.04486, "Tr": 0.49289}.items():
        assert np.ptp(found.intervals[name]) / 2 == pytest.approx(width, rel=0.02)
        assert plan.targets[name].now == pytest.approx(width, rel=0.02)


def test_targets_have_their_intervals_shares_and_curves(tmp_path):
    prior = {"a": 1.0, "b": 0.1, "c": 0.4}
    known = np.diag(np.array(list(prior.values())) ** -2)
    problem = build_problem(build_rigs(), prior=prior)
    result = doe.optimize(problem, total_cost=400)
    u, v = result.targets.values()
    assert (u.value, v.value) == (1, 3)
    np.testing.assert_allclose([u.now, v.now], compute_widths(known), rtol=1e-5)
    after = compute_widths(known + compute_information(result))
    np.testing.assert_allclose([u.after, v.after], after, rtol=1e-5)
    assert u.shares == {"b": pytest.approx(1), "a": 0, "c": 0}
    assert v.shares["b"] + v.shares["c"] == pytest.approx(1)
    for index in (0, -1):
        other = doe.optimize(problem, total_cost=result.budgets[index])
        value = ((u.curve[index] / 0.02) ** 2 + (v.curve[index] / 0.2) ** 2) / Z**2
        assert value == pytest.approx(other.criterion_value * other.rounding_efficiency, rel=0.01)
    doe.save(result, tmp_path, problem)
    loaded = doe.load_result(tmp_path)
    assert loaded.targets == result.targets and loaded.shares == result.shares


def test_a_singular_plan_still_predicts_what_it_determines():
    model = build_decay()
    result = doe.optimize(
        doe.Problem(model, doe.Predictions(model, at=[1], tolerances={"y": 1})), runs=4
    )
    assert result.design.points.tolist() == [[1]] and np.isinf(result.standard_errors["b"])
    errors = doe.predict(model, result, at=[1, 3]).standard_errors["y"]
    assert errors.tolist() == [pytest.approx(0.05), np.inf]


@pytest.mark.parametrize("cap", [None, 2])
@pytest.mark.parametrize("costs", [(10, 25), (None, None)])
@pytest.mark.parametrize("prior", [None, {"b": 0.03}])
def test_enough_is_the_cheapest_plan_that_enumeration_finds(prior, costs, cap):
    times = np.array([0, 2.0])
    levels = np.array([1.0, 8])
    rigs = build_rigs({"candidates": times}, {"candidates": levels, "most_runs": cap}, costs)
    tolerances = [0.06, 0.6]
    result = doe.optimize(build_problem(rigs, *tolerances, prior=prior), runs="enough")
    known = np.diag([0, 0.03**-2 if prior else 0, 0])
    rows = np.vstack([compute_rows("decay", times), compute_rows("saturation", levels)])
    prices = np.repeat([cost or 1 for cost in costs], 2)
    cheapest = min(
        prices @ runs
        for runs in itertools.product(range(7), range(9), range(4), range(4))
        if sum(runs[2:]) <= (cap or 99)
        and (compute_widths(known + rows.T * runs @ rows) <= tolerances).all()
    )
    assert (result.total_cost or result.design.runs.sum()) == cheapest
    assert (compute_widths(known + compute_information(result)) <= tolerances).all()


def test_enough_meets_each_tolerance_and_not_only_their_sum():
    result = doe.optimize(build_problem(build_rigs(), u=0.004, v=0.2), runs="enough")
    widths = compute_widths(compute_information(result)) / [0.004, 0.2]
    assert 0.99 < widths.max() <= 1 and result.efficiency_bound > 0.99


def test_enough_meets_the_tolerances_in_every_scenario():
    values = [{"c": 1.0}, {"c": 2.5}]
    result = doe.optimize(build_problem(build_rigs(), u=1, scenarios=values), runs="enough")
    ratios = []
    for c in (1.0, 2.5):
        gradient = np.array([0, -4 * c, 2])
        covariance = np.linalg.pinv(compute_information(result, c=c))
        ratios.append(Z * np.sqrt(gradient @ covariance @ gradient) / 0.2)
    assert 0.93 < max(ratios) <= 1


def test_enough_plans_no_run_if_none_is_needed(tmp_path):
    problem = build_problem(build_rigs(), prior={"b": 1e-3, "c": 1e-3})
    result = doe.optimize(problem, runs="enough")
    assert result.design.runs.sum() == result.total_cost == 0 and "No more runs" in repr(result)
    assert [path.name for path in doe.save(result, tmp_path, problem)] == [
        "result.json",
        "report.html",
    ]


def test_enough_says_why_no_plan_will_do():
    with pytest.raises(
        doe.InfeasibleError, match=r"of v, 0\.02.*due to c.*saturation may do only 3 runs"
    ):
        doe.optimize(build_problem(build_rigs(second={"most_runs": 3}), v=0.02), runs="enough")
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * x["x"]},
        [doe.Input("x", 0, 1)],
        [dataclasses.replace(A, between={"lot": 0.1})],
        [doe.Output("y", 0.1)],
    )
    goal = doe.Predictions(model, at=[1], tolerances={"y": 0.1})
    with pytest.raises(doe.InfeasibleError, match=r"± 0\.196.*lot"):
        doe.optimize(doe.Problem(model, goal), runs="enough")
    with pytest.raises(doe.InputError, match="needs tolerances"):
        doe.optimize(model, runs="enough")


def test_a_parameter_of_the_plant_alone_needs_a_prior():
    with pytest.raises(
        doe.IdentifiabilityError, match=r"for v,.*no prior covers.* c has no effect"
    ):
        doe.optimize(build_problem(build_decay()))
    problem = build_problem(build_decay(), prior={"c": 0.05})
    data = {"t": [0, 0, 2, 2], "y": [2.01, 1.99, 0.74, 0.73]}
    result = doe.optimize(problem, runs=50, data=data)
    assert result.standard_errors["c"] == pytest.approx(0.05) == result.fit.standard_errors["c"]
    assert result.targets["v"].after > Z * 2 * 0.05


@pytest.mark.parametrize("limit", [None, 0.6])
def test_the_least_expected_loss_is_found(limit):
    """The cost is (x − c)² + (w − a)². The limit b x ≤ 0.6 holds x at 1.2, with the multiplier 1.2."""
    plant = doe.ExplicitModel(
        lambda x, p: {
            "cost": (x["x"] - p["c"]) ** 2 + (x["w"] - p["a"]) ** 2,
            "load": p["b"] * x["x"],
        },
        [doe.Input("x", 0, 4), doe.Input("w", 0, 4)],
        [A, B, C],
        [doe.Output("cost"), doe.Output("load")],
    )
    constraints = [doe.Constraint("load", upper=limit)] if limit else []
    goal = doe.ExpectedLoss(doe.OperatingOptimum(plant, minimize="cost", constraints=constraints))

    def compute_loss(information):
        variances = np.linalg.inv(information + 1e-9 * np.eye(3)).diagonal()
        if not limit:
            return variances[0] + variances[2]
        error = 1.2 * np.sqrt(variances[1])
        return variances[0] + 1.2 * 1.644854 * error + (1 + 1.644854**2) * (error / 0.5) ** 2

    def compute_relaxed_loss(z):
        rows = np.vstack([compute_rows("decay", z[:2]), compute_rows("saturation", z[2:4])])
        runs = z[4:] / z[4:].sum() * 2000 / [10, 10, 25, 25]
        return 1e3 * compute_loss(rows.T * runs @ rows)

    bounds = [(0, 10)] * 2 + [(0.1, 8)] * 2 + [(1e-9, 1)] * 4
    least = minimize(compute_relaxed_loss, [0, 2, 1, 8, *[0.25] * 4], bounds=bounds).fun / 1e3
    result = doe.optimize(doe.Problem(build_rigs(), goal), total_cost=2000)
    assert result.criterion_value == pytest.approx(
        compute_loss(compute_information(result)), rel=1e-4
    )
    assert result.criterion_value == pytest.approx(least, rel=0.01)
    assert result.targets["expected loss"].after == result.criterion_value


def build_line(sigma):
    return doe.ExplicitModel(
        lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
        [doe.Input("x", -1, 1)],
        [doe.Parameter("a", 1), doe.Parameter("b", 2)],
        [doe.Output("y", sigma=sigma)],
    )


def aim_at_the_middle(tolerance):
    return doe.Predictions(build_line(None), at=[0], tolerances={"y": tolerance})


def test_one_dear_run_may_be_enough():
    problem = doe.Problem(build_line(0.02), aim_at_the_middle(0.05), cost=1000)
    assert doe.optimize(problem, runs="enough").total_cost == 1000


@pytest.mark.parametrize("price", [7, 0.5])
def test_what_a_dear_run_leaves_goes_to_many_cheap_ones(price):
    sigma = 0.3 * np.sqrt(7 / price)
    rigs = [
        doe.Rig("dear", build_line(0.02), cost=1000),
        doe.Rig("cheap", build_line(sigma), cost=price),
    ]
    result = doe.optimize(doe.Problem(rigs, aim_at_the_middle(0.03)), total_cost=1700)
    information = 0.02**-2 + 700 / price / sigma**2
    assert result.targets["y"].after == pytest.approx(1.96 / np.sqrt(information), rel=1e-3)


def test_enough_allows_for_an_estimated_sigma():
    data = {"x": [-1, -1, 1, 1], "y": [-1.1, -0.9, 3.05, 2.9]}
    problem = doe.Problem(build_line(None), aim_at_the_middle(0.11))
    result = doe.optimize(problem, data=data, runs="enough")
    counts = np.arange(5, 20)
    widths = stats.t.ppf(0.975, counts - 2) * result.fit.estimated_sigmas["y"] / np.sqrt(counts)
    assert 4 + result.design.runs.sum() == counts[widths <= 0.11][0]
    assert result.targets["y"].after == pytest.approx(widths[widths <= 0.11][0], rel=1e-3)


def test_a_scored_plan_is_told_of_a_cap_that_it_breaks():
    rigs = [doe.Rig("few", build_line(0.02), most_runs=2), doe.Rig("many", build_line(0.3))]
    score = doe.evaluate(rigs, {"few": {"x": [-1, -1, 1]}, "many": {"x": [1]}})
    assert any("3 runs on few" in note for note in score.notes)


@pytest.mark.parametrize("probability", [0.8, 0.999])
def test_the_back_off_of_a_plant_follows_the_limits_probability(probability):
    # The profit is x, and b x ≤ 1 holds it at 1/2. An error of b moves that limit by a quarter of it.
    plant = doe.ExplicitModel(
        lambda x, p: {"profit": x["x"], "load": p["b"] * x["x"]},
        [doe.Input("x", 0, 4)],
        [doe.Parameter("b", 2)],
        [doe.Output("profit"), doe.Output("load")],
    )
    limit = doe.Constraint("load", upper=1, probability=probability)
    goal = doe.ExpectedLoss(doe.OperatingOptimum(plant, maximize="profit", constraints=[limit]))
    result = doe.optimize(doe.Problem(build_line(0.02), goal), runs=4)
    expected = stats.norm.ppf(probability) * 0.01 / 4
    assert result.targets["expected loss"].after == pytest.approx(expected, rel=1e-3)
