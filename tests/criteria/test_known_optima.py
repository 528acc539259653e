"""Each criterion against a closed form."""

import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from tests.studies import enzyme, enzyme_optimum, linear, polynomial

QUADRATIC = {
    "D": ([1 / 3, 1 / 3, 1 / 3], np.log10(4 / 27)),
    "A": ([1 / 4, 1 / 2, 1 / 4], 8),
    "E": ([1 / 5, 3 / 5, 1 / 5], 1 / 5),
    "Ds:b2": ([1 / 4, 1 / 2, 1 / 4], np.log10(1 / 4)),
    "c:b0 + 2*b1 + 4*b2": (
        [1 / 7, 3 / 7, 3 / 7],
        49,
    ),  # Extrapolation to x = 2, by Hoel and Levine.
}


@pytest.mark.parametrize("method", ["ybt", "refine"])
@pytest.mark.parametrize("criterion", QUADRATIC)
def test_quadratic_regression(criterion, method):
    weights, value = QUADRATIC[criterion]
    result = doe.optimize(doe.Problem(polynomial(2), criterion, grid=41), method)
    np.testing.assert_allclose(result.design.points.ravel(), [-1, 0, 1], atol=2e-3)
    np.testing.assert_allclose(result.design.weights, weights, atol=1e-3)
    assert result.criterion_value == pytest.approx(value, rel=1e-4)
    assert result.converged


@pytest.mark.parametrize("method", ["ybt", "refine"])
def test_the_i_optimal_quadratic(method):
    result = doe.optimize(doe.Problem(polynomial(2), "I", grid=41), method)
    np.testing.assert_allclose(result.design.weights, [1 / 4, 1 / 2, 1 / 4], atol=1e-3)
    assert result.criterion_value == pytest.approx(32 / 15, rel=1e-3)


@pytest.mark.parametrize("method", ["ybt", "refine"])
@pytest.mark.parametrize(
    ("criterion", "points"),
    [
        ("Ds:b1", [-1, 1]),
        (doe.CCriterion(lambda p: p["b1"]), [-1, 1]),
        (doe.ICriterion([[0.5]]), [0.5]),
    ],
    ids=["Ds", "c", "I"],
)
def test_singular_optima(criterion, points, method):
    result = doe.optimize(doe.Problem(polynomial(2), criterion, grid=41), method)
    np.testing.assert_allclose(result.design.points.ravel(), points, atol=1e-3)
    assert result.efficiency_bound > 0.999
    assert result.log10_det == -np.inf
    assert result.standard_errors["b2"] == np.inf


@pytest.mark.parametrize("method", ["vdm", "ybt", "refine"])
def test_e_with_a_repeated_smallest_eigenvalue(method):
    # The optimum has M = I, so every direction is an eigenvector.
    model = linear(lambda x: [1, x["a"], x["b"]], [doe.Input("a", -1, 1), doe.Input("b", -1, 1)])
    result = doe.optimize(
        doe.Problem(model, "E", grid=5), method, tolerance=1e-2 if method == "vdm" else None
    )
    assert result.converged
    assert result.efficiency_bound <= result.criterion_value + 1e-7 <= 1 + 2e-7


@pytest.mark.parametrize(("top", "km"), [(10, 1.5), (1e4, 0.01), (1, 50)])
def test_michaelis_menten(top, km):
    design = doe.optimize(enzyme(top=top, km=km)).design
    np.testing.assert_allclose(design.points, enzyme_optimum(top, km), rtol=2e-3)
    np.testing.assert_allclose(design.weights, 0.5, atol=1e-5)


@pytest.mark.parametrize("scale", [None, 1.0])
def test_a_parameters_unit_does_not_change_the_d_optimum(scale):
    model = doe.ExplicitModel(
        lambda x, p: {"rate": p["vmax"] * x["s"] / (1e9 * p["km"] + x["s"])},
        [doe.Input("s", 0, 10)],
        [doe.Parameter("vmax", 2.0, scale), doe.Parameter("km", 1.5e-9, scale)],
        [doe.Output("rate")],
    )
    np.testing.assert_allclose(doe.optimize(model).design.points, enzyme_optimum(), rtol=1e-4)


def confounded():
    return doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * p["b"] * ca.exp(-p["k"] * x["t"])},
        [doe.Input("t", 0, 5)],
        [doe.Parameter(name, value) for name, value in {"a": 2, "b": 5, "k": 1, "idle": 1}.items()],
        [doe.Output("y", 1)],
    )


@pytest.mark.parametrize("method", ["vdm", "ybt", "refine", "surrogate", "ada-gpr"])
def test_parameters_that_cannot_be_identified_are_named(method):
    with pytest.raises(doe.IdentifiabilityError) as caught:
        doe.optimize(confounded(), method)
    assert "a by +2, b by -5" in str(caught.value)
    assert "idle has no effect" in str(caught.value)


def test_a_quantity_can_be_designed_for_though_its_factors_cannot():
    result = doe.optimize(doe.Problem(confounded(), "c:a*b"))
    np.testing.assert_allclose(result.design.points, [[0]], atol=1e-6)
    assert result.criterion_value == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        ("G", "Unknown criterion"),
        ("Ds", "at least one parameter"),
        ("Ds:kn", "Did you mean 'km'"),
        ("c", "needs a formula"),
        ("c:__import__('os')", "Cannot read the formula"),
        ("c:3", "not zero"),
    ],
)
def test_bad_criteria_are_refused(criterion, message):
    with pytest.raises(doe.InputError, match=message):
        doe.Problem(enzyme(), criterion)


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_singular_optimum_is_one_point_from_any_seed(seed):
    result = doe.optimize(doe.Problem(polynomial(2), doe.ICriterion([[0.5]])), seed=seed)
    np.testing.assert_allclose(result.design.points, [[0.5]], atol=1e-6)
