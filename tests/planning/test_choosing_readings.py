"""Plans that leave out the readings which do not pay, and what each output is worth."""

import itertools

import numpy as np
import pytest

import procdoe as doe
from tests.rigs import A, B, fill_sheet


def build_model(**costs):
    """At x = 1, the outputs give the information 100, 400 and 25 on one parameter."""
    sigmas = {"u": 0.1, "v": 0.05, "w": 0.2}
    return doe.ExplicitModel(
        lambda x, p: dict.fromkeys(sigmas, p["a"] * x["x"]),
        [doe.Input("x", 0, 1)],
        [A],
        [doe.Output(name, sigma, cost=costs.get(name)) for name, sigma in sigmas.items()],
    )


@pytest.mark.parametrize("method", ["refine", "ybt"])
def test_only_readings_that_pay_are_taken_and_each_has_its_worth(method):
    # For each unit of cost: u alone 100/10, with v 500/20, with w too 525/40, u and w 125/30.
    result = doe.optimize(doe.Problem(build_model(v=10, w=20), cost=10), method, total_cost=200)
    assert result.design.to_frame().values.tolist() == [[1, "yes", "no", 1, 10]]
    assert result.standard_errors["a"] == pytest.approx(5000**-0.5)
    assert result.worth == pytest.approx({"u": 250, "v": 500, "w": 200}, rel=2e-3)


def test_a_number_of_runs_takes_and_pays_all_readings():
    result = doe.optimize(doe.Problem(build_model(v=10, w=20), cost=10), runs=3)
    assert result.design.points.tolist() == [[1]] and result.total_cost == 120


def test_readings_alone_can_make_the_cost():
    result = doe.optimize(build_model(u=1, v=5, w=1), total_cost=10)
    assert result.standard_errors["a"] == pytest.approx(1000**-0.5) and result.total_cost == 10


def test_an_output_that_nothing_can_replace_has_no_finite_worth(tmp_path):
    model = doe.ExplicitModel(
        lambda x, p: {"u": p["a"] * x["x"], "v": p["b"] * x["x"]},
        [doe.Input("x", 0, 1)],
        [A, B],
        [doe.Output("u", 0.1), doe.Output("v", 0.1, cost=80)],
    )
    problem = doe.Problem(model, cost=10)
    result = doe.optimize(problem, total_cost=360)
    assert result.worth == {"u": np.inf, "v": np.inf}
    doe.save(result, tmp_path, problem)
    assert doe.load_result(tmp_path).worth == result.worth
    fill_sheet(tmp_path / "runs.csv", model)
    assert doe.fit(problem, tmp_path).standard_errors == pytest.approx(result.standard_errors)
    assert doe.evaluate(problem, tmp_path / "result.json").efficiency == pytest.approx(
        result.rounding_efficiency, abs=1e-3
    )


def test_a_sample_that_is_left_out_breaks_no_correlation_and_no_run_effect():
    times = np.array([1.0, 2, 3, 5])
    model = doe.DynamicModel(
        lambda s, x, p: {"y": -p["b"] * s["y"]},
        [doe.Input("unused", 1, 1)],
        [doe.Parameter("a", 2, fixed=True, between={"run": 0.05}), B],
        [doe.Output("y", 0.05, correlation_time=2, cost=1)],
        states=[doe.State("y", "a")],
        times=times,
    )
    decay = np.exp(-0.5 * times)
    covariance = 0.05**2 * (np.exp(-np.abs(times[:, None] - times) / 2) + np.outer(decay, decay))

    def compute_information(chosen):
        slopes = (-2 * times * decay)[chosen]
        return (
            slopes @ np.linalg.solve(covariance[np.ix_(chosen, chosen)], slopes) / (6 + len(chosen))
        )

    choices = [list(c) for count in range(1, 5) for c in itertools.combinations(range(4), count)]
    best = max(choices, key=compute_information)
    result = doe.optimize(doe.Problem(model, cost=6))
    assert 1 < len(best) < 4 and np.flatnonzero(result.design.points[0, 1:]).tolist() == best
    assert 10**result.criterion_value == pytest.approx(compute_information(best) * 0.5**2, rel=1e-4)
