"""Each against a closed form, or against a cvxpy problem written out here."""

import cvxpy as cp
import numpy as np
import pytest

import procdoe as doe
from tests.studies import (
    decay,
    enzyme,
    enzyme_optimum,
    information,
    polynomial,
    rate,
    simulated_results,
)

POINTS = np.linspace(0.25, 10, 40)
SCENARIOS = [{"km": 0.3}, {"km": 1.5}, {"km": 8.0}]


def log_det(weights, km=1.5, known=0):
    rows = enzyme(km=km).jacobian(POINTS)[:, 0] * [2, 1.5] / 0.1
    return cp.log_det(rows.T @ cp.diag(weights) @ rows + known)


def best(goal):
    weights = cp.Variable(len(POINTS), nonneg=True)
    return cp.Problem(cp.Maximize(goal(weights)), [cp.sum(weights) == 1]).solve(cp.CLARABEL)


def test_a_prior_covariance():
    covariance = np.array([[0.0004, 0.0001], [0.0001, 0.5]])
    result = doe.optimize(doe.Problem(enzyme(), prior=covariance), candidates=POINTS, runs=50)
    known = np.linalg.inv(covariance) * np.outer([2, 1.5], [2, 1.5]) / 50
    expected = best(lambda w: log_det(w, known=known)) / np.log(10)
    assert result.history[-1].criterion_value == pytest.approx(expected, abs=1e-5)
    assert result.efficiency_bound == pytest.approx(
        10 ** ((result.log10_det - expected) / 2), abs=1e-4
    )
    total = 50 * (information(enzyme(), result.design.points, result.design.weights) + known)
    np.testing.assert_allclose(
        result.covariance, np.linalg.inv(total) * np.outer([2, 1.5], [2, 1.5])
    )


@pytest.mark.parametrize("method", ["ybt", "refine", "surrogate"])
def test_new_runs_fill_the_gap_that_earlier_data_left(method):
    earlier = simulated_results(polynomial(2), [[-1]] * 4 + [[1]] * 4 + [[0]])
    result = doe.optimize(doe.Problem(polynomial(2), grid=21), method, data=earlier, runs=3)
    np.testing.assert_allclose(result.design.points, [[0]], atol=0.06)
    assert result.fit.values == pytest.approx({"b0": 1, "b1": 1, "b2": 1})


def test_the_design_follows_the_fitted_values_and_noise():
    truth = enzyme(km=4, sigma=0.002)
    earlier = simulated_results(
        truth, np.repeat([[0.5], [2], [5], [10]], 5, axis=0), np.random.default_rng(0)
    )
    result = doe.optimize(enzyme(sigma=None), data=earlier, runs=4000)
    np.testing.assert_allclose(result.design.points, enzyme_optimum(km=4), rtol=0.02)
    assert result.outputs[0].sigma == pytest.approx(0.002, rel=0.4)


def test_data_that_leave_parameters_open_still_count():
    result = doe.optimize(enzyme(), data={"s": [10], "rate": [1.7]}, runs=1)
    assert result.fit.undetermined == ("vmax", "km")
    assert result.parameters == result.fit.parameters
    assert result.fit.predicted.item() == pytest.approx(1.7)
    optimum = enzyme_optimum(km=result.fit.values["km"])[:1]
    np.testing.assert_allclose(result.design.points, optimum, atol=0.005)
    assert "cannot determine all parameters" in result.notes[0]


def test_data_too_few_for_a_sigma_still_update_the_values():
    # These two readings give vmax = 5 and km = 0.3, far from the model's 2 and 1.5.
    data = {"s": [0.3, 9.7], "rate": [2.5, 4.85]}
    result = doe.optimize(enzyme(sigma=None), data=data, runs=2)
    assert [item.value for item in result.parameters] == pytest.approx([5, 0.3], rel=1e-4)
    np.testing.assert_allclose(result.design.points, enzyme_optimum(km=0.3), atol=0.03)
    assert "too few to estimate a sigma" in result.notes[0]


def test_earlier_knowledge_needs_the_number_of_runs():
    with pytest.raises(doe.InputError, match="runs=N"):
        doe.optimize(doe.Problem(enzyme(), prior={"km": 0.1}))


def test_with_costs_a_saturated_design_spends_equally_on_its_points():
    result = doe.optimize(doe.Problem(polynomial(1), cost=lambda x: 2 + x["x"]), total_cost=60)
    assert result.design.points.ravel().tolist() == [-1, 1]
    assert result.design.runs.tolist() == [30, 10]
    assert result.total_cost == 60


@pytest.mark.slow
def test_costs_against_cvxpy():
    problem = doe.Problem(enzyme(), cost=lambda x: 1 + x["s"])
    expected = best(lambda w: log_det(cp.multiply(w, 1 / (1 + POINTS)))) / np.log(10)
    assert doe.optimize(problem, candidates=POINTS).criterion_value == pytest.approx(
        expected, abs=1e-5
    )
    plan = doe.optimize(problem, total_cost=37.3)
    assert 37 < plan.design.runs @ (1 + plan.design.points[:, 0]) <= 37.3
    assert plan.rounding_efficiency > 0.98


@pytest.mark.parametrize(
    ("cost", "total", "message"),
    [
        (lambda x: x["s"], 10, "more than 0"),
        (lambda x: 5 + x["s"], 4, "single run"),
        (lambda x: 5, 6, "Allow more runs"),
    ],
)
def test_impossible_costs_are_refused(cost, total, message):
    with pytest.raises(doe.InputError, match=message):
        doe.optimize(doe.Problem(enzyme(), cost=cost), total_cost=total)


def test_the_average_over_scenarios_against_cvxpy():
    shares = [0.5, 0.2, 0.3]
    result = doe.optimize(
        doe.Problem(enzyme(), scenarios=doe.Scenarios(SCENARIOS, shares)), candidates=POINTS
    )
    expected = best(
        lambda w: sum(share * log_det(w, **s) for share, s in zip(shares, SCENARIOS, strict=True))
    )
    assert result.log10_det == pytest.approx(expected / np.log(10), abs=1e-5)
    assert result.evaluations == 2 * 3 * len(POINTS)


def test_the_worst_case_against_cvxpy():
    optima = [best(lambda w, s=s: log_det(w, **s)) for s in SCENARIOS]
    expected = np.exp(
        best(
            lambda w: cp.minimum(
                *(log_det(w, **s) - o for s, o in zip(SCENARIOS, optima, strict=True))
            )
        )
        / 2
    )
    result = doe.optimize(
        doe.Problem(enzyme(), scenarios=SCENARIOS, robust="worst-case"), candidates=POINTS
    )
    assert result.criterion_value == pytest.approx(expected, abs=1e-5)
    assert min(score.efficiency for score in result.scenarios) == pytest.approx(expected, abs=1e-5)
    assert result.converged


@pytest.mark.parametrize("method", ["vdm", "ybt", "refine", "surrogate", "ada-gpr"])
def test_the_maximin_time_of_a_decay(method):
    # For k in {a, b}, the efficiencies (k t e^(1 − k t))² are equal at t = ln(b/a)/(b − a).
    problem = doe.Problem(
        decay(top=3), scenarios=[{"k": 1}, {"k": 2}], robust="worst-case", grid=301
    )
    quick = {"ada-gpr": {"options": {"min_iterations": 10}}, "vdm": {"tolerance": 1e-2}}
    result = doe.optimize(problem, method, **quick.get(method, {}))
    expected = (np.log(2) * np.e / 2) ** 2
    assert result.criterion_value == pytest.approx(
        expected, abs=1e-4 if method == "refine" else 0.015
    )


@pytest.mark.parametrize("robust", ["average", "worst-case"])
@pytest.mark.parametrize("criterion", ["A", "E", "I", "Ds:km", "c:vmax/km"])
@pytest.mark.slow
def test_every_criterion_with_scenarios_a_prior_and_a_limit(criterion, robust):
    limit = doe.Constraint("rate", upper=1.8)
    problem = doe.Problem(
        enzyme(),
        criterion,
        scenarios=SCENARIOS[:2],
        robust=robust,
        prior={"vmax": 1},
        constraints=[limit],
    )
    result = doe.optimize(problem, runs=40)
    assert result.converged
    assert result.efficiency_bound > 0.99
    assert enzyme(km=0.3).simulate(result.design.points).max() <= 1.8


def test_scenarios_from_ranges_and_from_a_fit():
    drawn = np.array(
        [list(s.values()) for s in doe.Scenarios.from_ranges(enzyme(), 0.5, count=64).values]
    )
    np.testing.assert_allclose(
        [drawn.min(axis=0), drawn.max(axis=0)], [[1, 0.75], [3, 2.25]], atol=0.04
    )
    corners = doe.Scenarios.from_ranges(enzyme(), {"km": (1, 2)}, corners=True)
    assert corners.values == ({"km": 1}, {"km": 2})

    earlier = simulated_results(enzyme(), [[1], [1], [10], [10]])
    fit = doe.fit(enzyme(), earlier)
    drawn = np.array([list(s.values()) for s in doe.Scenarios.from_fit(fit, count=512).values])
    np.testing.assert_allclose(np.cov(drawn.T), fit.covariance, rtol=0.05)
    result = doe.optimize(
        doe.Problem(enzyme(), robust="average"), candidates=POINTS, data=earlier, runs=4
    )
    assert len(result.scenarios) == 16


@pytest.mark.slow
def test_robustness_works_for_a_black_box_within_its_budget():
    result = doe.optimize(
        doe.Problem(enzyme(rate, doe.BlackBoxModel), scenarios=SCENARIOS), budget=120
    )
    assert result.evaluations <= 120
    assert result.log10_det == pytest.approx(
        doe.optimize(doe.Problem(enzyme(), scenarios=SCENARIOS)).log10_det, abs=0.01
    )


def test_bad_scenarios_are_refused():
    with pytest.raises(doe.InputError, match="Did you mean 'km'"):
        doe.Problem(enzyme(), scenarios=[{"kn": 1}])
    with pytest.raises(doe.InputError, match="needs scenarios"):
        doe.optimize(doe.Problem(enzyme(), robust="worst-case"))


def test_a_uniform_prior_informs_a_design_and_not_a_fit():
    """Only a·b can be measured. The bounds say how well the ratio is known."""
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * p["b"] * x["u"]},
        [doe.Input("u", 0, 1)],
        [
            doe.Parameter("a", 2, lower=0.1, upper=10, log=True),
            doe.Parameter("b", 3, lower=1, upper=7),
        ],
        [doe.Output("y", 0.1)],
    )
    problem = doe.Problem(model, prior={"a": "uniform", "b": "uniform"})
    gradient = np.array([3, 2]) / 0.1
    information = 4 * np.outer(gradient, gradient) + np.diag(12 / np.square([2 * np.log(100), 6]))
    result = doe.optimize(problem, runs=4)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(information), rtol=1e-3)
    data = {"u": [0.5, 1, 1], "y": [4, 8, 8]}
    values = doe.fit(problem, data).values
    assert values["a"] * values["b"] == pytest.approx(8)
    with pytest.raises(doe.InputError, match="both bounds"):
        doe.Problem(enzyme(), prior={"km": "uniform"})
