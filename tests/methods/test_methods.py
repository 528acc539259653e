"""Every method on shared problems, checked by the optimality conditions."""

import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from benchmarks.models import full_quadratic, stirred_tank, surface_rate
from tests.studies import d_bound, enzyme, grid, information, linear, log10_det, polynomial, rate

METHODS = ["vdm", "ybt", "ada-gpr", "refine", "surrogate"]
QUICK = {
    "ada-gpr": {"options": {"initial_points": 12, "min_iterations": 10}},
    "vdm": {"tolerance": 5e-3},
}


def solve(problem, method, **more):
    return doe.optimize(problem, method, **QUICK.get(method, {}), **more)


@pytest.mark.parametrize("criterion", "DAE")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_every_criterion(method, criterion):
    problem = doe.Problem(enzyme(), criterion, grid=201)
    result, best = solve(problem, method), doe.optimize(problem, "refine")

    def measure(design):
        spectrum = np.linalg.eigvalsh(information(problem.model, design.points, design.weights))
        return {"D": np.sqrt(spectrum.prod()), "A": 1 / (1 / spectrum).sum(), "E": spectrum[0]}[
            criterion
        ]

    efficiency = measure(result.design) / measure(best.design)
    assert 0.98 < efficiency < 1 + 1e-6
    assert result.log10_det == pytest.approx(log10_det(problem.model, result.design))
    assert result.bound_basis == {"vdm": "grid", "ybt": "grid", "refine": "search"}.get(method)
    assert (result.efficiency_bound is None) == (result.bound_basis is None)
    assert result.converged == (result.bound_basis is not None)
    assert sum(result.seconds.values()) == pytest.approx(2 * result.seconds["total"])
    assert result.iterations == len(result.history)


@pytest.mark.parametrize("method", METHODS)
def test_the_same_seed_gives_the_same_result(method):
    problem = doe.Problem(polynomial(3), grid=51)
    first, second = solve(problem, method, seed=3), solve(problem, method, seed=3)
    np.testing.assert_array_equal(first.design.points, second.design.points)
    np.testing.assert_array_equal(first.design.weights, second.design.weights)
    assert first.history == second.history


@pytest.mark.parametrize("method", METHODS)
def test_a_region_where_the_model_fails_is_left_out(method):
    model = enzyme(
        lambda x, p: {
            "rate": rate(x, p)["rate"]
            + 0 * ca.if_else(x["s"] > 6, 1, 0)
            + 1e-9 * ca.sqrt(6 - x["s"])
        }
    )
    result = solve(doe.Problem(model, grid=101), method)
    assert result.failures > 0
    assert 5 < result.design.points.max() <= 6
    assert "left out" in " ".join(result.notes)


@pytest.mark.parametrize("method", ["vdm", "ybt"])
def test_a_grid_bound_is_that_of_the_listed_design(method):
    problem = surface_rate()
    points = grid(problem.model, 7)
    result = doe.optimize(problem, method, candidates=points, tolerance=1e-2)
    assert result.evaluations == len(points)
    assert result.efficiency_bound == pytest.approx(d_bound(problem.model, result.design, points))


@pytest.mark.parametrize("make", [surface_rate, stirred_tank])
def test_refines_bound_holds_on_a_fine_grid(make):
    problem = make()
    result = doe.optimize(problem, "refine")
    assert (
        0.9999
        <= result.efficiency_bound
        <= d_bound(problem.model, result.design, grid(problem.model, 25)) + 1e-6
    )


def test_refine_finds_the_zeros_of_the_legendre_derivative():
    inner = np.polynomial.legendre.Legendre.basis(7).deriv().roots()
    np.testing.assert_allclose(
        doe.optimize(polynomial(7)).design.points.ravel(), [-1, *inner, 1], atol=1e-4
    )


@pytest.mark.parametrize(
    ("factors", "levels", "expected"), [(3, 41, -3.237837), (5, 7, -6.197375), (7, 3, -9.498482)]
)
def test_the_grid_solver_on_full_quadratic_models(factors, levels, expected):
    problem = full_quadratic(factors, levels)
    result = doe.optimize(problem, "ybt", tolerance=1e-6)
    assert result.log10_det == pytest.approx(expected, abs=2e-5)
    assert d_bound(problem.model, result.design, grid(problem.model, levels)) >= 1 - 1e-6


@pytest.mark.parametrize("method", ["vdm", "ybt"])
def test_a_parameter_that_only_one_candidate_shows_does_not_hang_the_start(method):
    model = linear(lambda x: [1, x["x"], x["x"] >= 1], [doe.Input("x", 0, 1)])
    result = doe.optimize(
        doe.Problem(model, grid=20_001), method, tolerance=1e-2, options={"initial_points": 4}
    )
    assert result.converged
    assert result.design.points.max() == 1


def test_a_huge_grid_is_refused_before_it_is_built():
    model = linear(lambda x: list(x.values()), [doe.Input(f"x{i}", 0, 1) for i in range(30)])
    with pytest.raises(doe.InputError, match=r"memory.*refine"):
        doe.optimize(doe.Problem(model, grid=10), "ybt")


@pytest.mark.parametrize("method", ["surrogate", "ada-gpr"])
def test_the_budget_holds_and_counts_every_jacobian(method):
    seen = []

    def jacobian(x, p):
        seen.append(x["s"])
        return enzyme().jacobian([x["s"]])[0]

    result = doe.optimize(enzyme(rate, doe.BlackBoxModel, jacobian=jacobian), method, budget=12)
    assert result.evaluations == len(seen) <= 12
    assert set(result.design.points.ravel()) <= set(seen)


@pytest.mark.slow
@pytest.mark.lowest
def test_surrogate_in_batches_and_among_candidates():
    problem = stirred_tank()
    best = doe.optimize(problem).log10_det
    batched = doe.optimize(problem, "surrogate", budget=50, options={"batch": 4})
    assert batched.iterations < 15
    assert batched.log10_det > best + 4 * np.log10(0.98)
    points = grid(problem.model, 9)
    among = doe.optimize(problem, budget=50, candidates=points)
    assert among.method == "surrogate"
    assert all((points == point).all(axis=1).any() for point in among.design.points)
    assert among.log10_det > doe.optimize(problem, candidates=points).log10_det + 4 * np.log10(0.98)


def test_verify_gives_a_true_bound_at_no_more_than_the_stated_cost():
    model = enzyme(rate, doe.BlackBoxModel)
    result = doe.optimize(model, budget=8)
    stated = int(result.notes[-1].split("about ")[1].split()[0].replace(",", ""))
    checked = doe.verify(model, result)
    assert checked.bound_basis == "search"
    assert 0 < checked.evaluations - result.evaluations <= stated
    assert checked.efficiency_bound == pytest.approx(
        d_bound(enzyme(), result.design, grid(model, 20001)), abs=1e-4
    )
    with pytest.raises(doe.InputError, match="no longer"):
        doe.verify(enzyme(lambda x, p: {"rate": 2 * rate(x, p)["rate"]}), result)


@pytest.mark.parametrize(
    ("model", "arguments", "expected"),
    [
        (enzyme(), {}, "refine"),
        (enzyme(), {"budget": 20}, "surrogate"),
        (enzyme(), {"candidates": [1, 5, 10]}, "ybt"),
        (enzyme(rate, doe.BlackBoxModel), {}, "surrogate"),
        (polynomial(2, doe.Input("x", levels=[-1, 0, 0.5, 1])), {}, "ybt"),
    ],
)
def test_auto_says_what_it_picked(model, arguments, expected):
    result = doe.optimize(model, **arguments)
    assert result.method == expected
    assert f"{expected} was chosen because" in result.notes[0]


def test_a_run_that_did_not_converge_says_so():
    result = doe.optimize(doe.Problem(polynomial(3), grid=51), "vdm", options={"max_iterations": 5})
    assert (result.status, result.converged) == ("iterations", False)
    assert "did NOT converge" in repr(result)


@pytest.mark.parametrize("calls_allowed", [18, 45], ids=["during the first points", "later"])
def test_ctrl_c_gives_the_best_design_so_far(calls_allowed):
    calls = []

    def interrupted(x, p):
        calls.append(x)
        if len(calls) > calls_allowed:
            raise KeyboardInterrupt
        return rate(x, p)

    result = doe.optimize(enzyme(interrupted, doe.BlackBoxModel), runs=4)
    assert (result.status, result.efficiency_bound) == ("interrupted", None)
    assert result.log10_det == pytest.approx(log10_det(enzyme(), result.design))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "refnie"}, "Did you mean 'refine'"),
        ({"method": "ybt", "options": {"max_iteration": 1}}, "Did you mean 'max_iterations'"),
        ({"method": "ybt", "options": {"max_iterations": 0.5}}, "whole number"),
        ({"method": "ybt", "budget": 5}, "budget"),
        ({"method": "refine", "candidates": [1, 2]}, "cannot keep to a list"),
        ({"candidates": [11, 12]}, "None of the 2 candidates"),
        ({"candidates": [1, np.nan]}, "NaN"),
        ({"tolerance": 2}, "below 1"),
        ({"seed": -1}, "whole number"),
        ({"runs": 10**9}, "limit"),
        ({"total_cost": 5}, "cost of an experiment"),
        ({"runs": 3, "total_cost": 5}, "either"),
        ({"workers": 0}, "at least 1"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(doe.InputError, match=message):
        doe.optimize(enzyme(), **arguments)


def test_refine_finds_an_optimum_of_many_points():
    result = doe.optimize(full_quadratic(5, 3).model, "refine")
    assert result.converged
    assert result.log10_det == pytest.approx(-6.197375, abs=1e-3)
