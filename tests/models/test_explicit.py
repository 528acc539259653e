import math

import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from tests.studies import enzyme, rate


def test_outputs_and_jacobians_match_the_closed_form():
    s = np.linspace(0, 10, 3000)
    model = enzyme()
    np.testing.assert_allclose(model.simulate(s)[:, 0], 2 * s / (1.5 + s))
    expected = np.column_stack([s / (1.5 + s), -2 * s / (1.5 + s) ** 2])
    np.testing.assert_allclose(model.jacobian(s)[:, 0], expected)


def test_with_values_leaves_the_original_alone():
    model = enzyme()
    assert model.with_values({"vmax": 4}).simulate([1.5]) == 2
    assert model.simulate([1.5]) == 1
    with pytest.raises(doe.InputError, match="Did you mean 'vmax'"):
        model.with_values({"vmx": 1})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, p: {"rate": p["vmax"] * math.exp(x["s"])}, "casadi.exp"),
        (lambda x, p: {"rate": p["vmax"] if x["s"] > 1 else 0}, "casadi.if_else"),
        (lambda x, p: {"rate": max(x["s"], p["km"])}, "casadi.fmax"),
        (lambda x, p: {"rate": p["Km"]}, "Did you mean 'km'"),
        (lambda x, p: {"rates": p["km"]}, "Did you mean 'rates'"),
        (lambda x, p: p["km"], "must return a dict"),
        (lambda x, p: {"rate": ca.SX.sym("stray")}, "stray"),
        (lambda x, p: {"rate": ca.vertcat(1, 2)}, "one scalar"),
    ],
)
def test_slips_in_the_model_function_are_explained(function, message):
    with pytest.raises(doe.InputError, match=message):
        enzyme(function)


def test_repeated_names_are_refused():
    with pytest.raises(doe.InputError, match="'s' is repeated"):
        doe.ExplicitModel(
            rate, [doe.Input("s", 0, 1)] * 2, [doe.Parameter("k", 1)], [doe.Output("y")]
        )


def test_failed_points_give_nan_and_a_warning():
    model = enzyme(lambda x, p: {"rate": p["vmax"] * np.log(x["s"] - p["km"])})
    with pytest.warns(RuntimeWarning, match="1 of 2 points"):
        assert np.isnan(model.simulate([1, 5])[:, 0]).tolist() == [True, False]
    with pytest.raises(doe.ModelError):
        model.jacobian([1])


def test_correlated_noise_enters_the_information():
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    model = doe.ExplicitModel(
        lambda x, p: {"u": p["a"] * x["x"], "v": p["a"] + p["b"] * x["x"] ** 2},
        [doe.Input("x", -1, 2)],
        [doe.Parameter("a", 1), doe.Parameter("b", 1)],
        [doe.Output("u"), doe.Output("v")],
        covariance=covariance,
    )
    result = doe.optimize(model)
    rows = model.jacobian(result.design.points)
    matrix = np.einsum(
        "n,nai,ab,nbj->ij", result.design.weights, rows, np.linalg.inv(covariance), rows
    )
    assert result.log10_det == pytest.approx(np.log10(np.linalg.det(matrix)))
    assert result.log10_det >= doe.optimize(model, "ybt").log10_det - 1e-6


def test_proportional_noise_moves_the_design_to_the_ends():
    # With σ ∝ y, the model a·exp(−k t) is a straight line in ln y.
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * ca.exp(-p["k"] * x["t"])},
        [doe.Input("t", 1, 7)],
        [doe.Parameter("a", 3), doe.Parameter("k", 1)],
        [doe.Output("y", relative_sigma=0.1)],
    )
    result = doe.optimize(model)
    np.testing.assert_allclose(result.design.points.ravel(), [1, 7])
    assert result.log10_det == pytest.approx(np.log10(9 / 0.1**4))


def test_a_power_with_an_unknown_exponent_has_its_derivative_at_zero():
    model = enzyme(lambda x, p: {"rate": p["vmax"] * ca.sin(x["s"]) ** p["km"] + 3})
    value = np.sin(2) ** 1.5
    np.testing.assert_allclose(model.simulate([0, 2])[:, 0], [3, 2 * value + 3])
    np.testing.assert_allclose(
        model.jacobian([0, 2])[:, 0], [[0, 0], [value, 2 * value * np.log(np.sin(2))]]
    )


@pytest.mark.parametrize(
    ("formula", "slopes"),
    [
        (lambda s, v, k: v * ca.sqrt(k * s) + v, [1, 0]),
        (lambda s, v, k: 10 / (1 + (k / s) ** v) + k, [0, 1]),
        (lambda s, v, k: v * ca.exp(-k / s) + v, [1, 0]),
        (lambda s, v, k: ca.erf(v / ca.sqrt(k * s)) * v, [1, 0]),
        (lambda s, v, k: ca.hypot(v * s, k * s) + k, [0, 1]),
        (lambda s, v, k: ca.interpolant("t", "linear", [[0, 9]], [3, 4])(s) * (s**k + v), [3, 0]),
    ],
)
def test_an_input_of_zero_is_an_ordinary_value(formula, slopes):
    model = enzyme(lambda x, p: {"rate": formula(x["s"], p["vmax"], p["km"])})
    np.testing.assert_allclose(model.jacobian([0])[0, 0], slopes, atol=1e-12)


def test_a_derivative_that_is_truly_infinite_is_a_failure():
    with pytest.raises(doe.ModelError, match="derivative"):
        enzyme(lambda x, p: {"rate": p["vmax"] * ca.sqrt(x["s"] - p["km"])}).jacobian([1.5])
