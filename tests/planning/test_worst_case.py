"""Worst cases over ranges of the parameters, against closed forms."""

import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from tests.methods.test_bounds import curve
from tests.planning.random_ranges import random_case
from tests.studies import decay


@pytest.mark.parametrize("corners", [False, True])
@pytest.mark.slow
def test_the_worst_case_over_a_range_means_the_range(corners):
    model = decay(3, 5)
    scenarios = doe.Scenarios.from_ranges(model, {"k": (1, 100)}, count=6, corners=corners)
    result = doe.optimize(doe.Problem(model, scenarios=scenarios, robust="worst-case"))
    kt = np.geomspace(1, 100, 500)[:, None] * result.design.points.T
    worst = ((kt * np.exp(1 - kt)) ** 2 @ result.design.weights).min()
    assert worst == pytest.approx(result.criterion_value, rel=0.01)
    assert worst > 0.293


@pytest.mark.parametrize(
    ("rate", "ends"),
    [
        (lambda k: k, (0, 10)),
        (lambda k: 1 - k, (0.5, 0.9999)),
        (lambda k: (k - 0.37) ** 2 + 1e-3, (-1, 2)),
    ],
    ids=["next to 0", "next to the upper end", "in mid-range"],
)
@pytest.mark.endurance
def test_a_worst_case_finds_the_decades_wherever_they_are(rate, ends):
    model = curve(lambda t, k: ca.exp(-rate(k) * t), 0, 300, {"k": ends[1]})
    scenarios = doe.Scenarios.from_ranges(model, {"k": ends}, count=4)
    problem = doe.Problem(model, scenarios=scenarios, robust="worst-case")
    result = doe.verify(problem, doe.optimize(problem))
    rates, t = rate(np.linspace(*ends, 200_001)[1:, None]), result.design.points.T
    best = np.minimum(1 / rates, 300)
    worst = ((t / best * np.exp(rates * (best - t))) ** 2 @ result.design.weights).min()
    assert worst == pytest.approx(result.criterion_value, rel=0.006)
    # No design does better over the range than the best one over some of its values.
    assert 0.99 < result.efficiency_bound <= worst / result.criterion_value + 1e-3


@pytest.mark.slow
def test_verify_gives_no_bound_where_the_search_of_the_ranges_did_not_settle(monkeypatch):
    monkeypatch.setattr("procdoe.planning.planner._MOST_ROUNDS", 1)
    scenarios = doe.Scenarios.from_ranges(model := decay(3, 5), {"k": (1, 100)}, corners=True)
    problem = doe.Problem(model, scenarios=scenarios, robust="worst-case")
    result = doe.verify(problem, doe.optimize(problem))
    assert result.efficiency_bound is None and "did not settle" in " ".join(result.notes)


def test_a_range_of_decades_is_drawn_on_a_log_scale():
    drawn = [entry["k"] for entry in doe.Scenarios.from_ranges(decay(), {"k": (1, 1e4)}).values]
    assert np.histogram(np.log10(drawn), range(5))[0].tolist() == [4] * 4


@pytest.mark.slow
@pytest.mark.lowest
def test_a_limit_holds_throughout_the_ranges_of_a_worst_case():
    model = curve(lambda t, a, k: a * (1 - ca.exp(-k * t)), 0, 3, {"a": 1, "k": 1})
    scenarios = doe.Scenarios.from_ranges(model, {"a": (0.8, 1.2), "k": (1.5, 2)}, count=2)
    limit = doe.Constraint("y", upper=0.7)
    result = doe.optimize(
        doe.Problem(model, scenarios=scenarios, robust="worst-case", constraints=[limit])
    )
    assert result.design.points.max() == pytest.approx(-np.log(1 - 0.7 / 1.2) / 2, rel=1e-3)


@pytest.mark.endurance
def test_the_worst_case_of_whole_runs_is_that_of_the_plan():
    model = decay(3, 5)
    scenarios = doe.Scenarios.from_ranges(model, {"k": (1, 100)}, count=4)
    result = doe.optimize(doe.Problem(model, scenarios=scenarios, robust="worst-case"), runs=3)
    kt = np.geomspace(1, 100, 500)[:, None] * result.design.points.T
    worst = ((kt * np.exp(1 - kt)) ** 2 @ result.design.weights).min()
    assert worst == pytest.approx(result.criterion_value, rel=0.01)


@pytest.mark.endurance
def test_random_worst_cases_by_brute_force():
    ratios = []
    for seed in range(20):
        case = random_case(seed)
        result = doe.optimize(case.problem, seed=seed)
        ratios.append(case.compute_worst(result.design) / result.criterion_value)
    assert np.mean(np.abs(np.log(ratios)) < 0.006) >= 0.9


def test_a_plan_is_scored_in_the_scenarios_that_the_ranges_add():
    scenarios = doe.Scenarios.from_ranges(model := decay(3, 5), {"k": (1, 2)}, count=2)
    problem = doe.Problem(model, scenarios=scenarios, robust="worst-case")
    score = doe.evaluate(problem, [[1.0]])
    assert score.criterion_value == pytest.approx((2 / np.e) ** 2, rel=1e-3)


@pytest.mark.slow
def test_the_efficiencies_of_many_scenarios_are_right():
    scenarios = doe.Scenarios.from_ranges(model := decay(3, 5), {"k": (0.5, 30)}, count=80)
    result = doe.optimize(doe.Problem(model, scenarios=scenarios))
    kt = np.array([[score.values["k"]] for score in result.scenarios]) * result.design.points.T
    expected = (kt * np.exp(1 - kt)) ** 2 @ result.design.weights
    np.testing.assert_allclose(
        [score.efficiency for score in result.scenarios], expected, rtol=5e-3
    )


@pytest.mark.parametrize("method", ["refine", "ybt"])
@pytest.mark.parametrize("ends", [(1, 1), (1, 2)])
@pytest.mark.slow
def test_a_range_may_be_a_single_value(ends, method):
    model = curve(lambda t, a, k: a * ca.exp(-k * t), 0, 3, {"a": 1, "k": 1})
    scenarios = doe.Scenarios.from_ranges(model, {"a": (2, 2), "k": ends}, count=2)
    result = doe.optimize(doe.Problem(model, scenarios=scenarios, robust="worst-case"), method)
    expected = 1 if ends[1] == 1 else np.log(2) * np.e / 2
    assert result.criterion_value == pytest.approx(expected, rel=5e-3)
