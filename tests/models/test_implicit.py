import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from tests.studies import assert_close_jacobians, differenced_jacobian, random_points


def one_equation(function, unknown, lower=0.0, upper=1.0):
    return doe.ImplicitModel(
        lambda z, x, p: [function(z["z"], x["x"], p["k"])],
        [doe.Input("x", lower, upper)],
        [doe.Parameter("k", 1.0)],
        [doe.Output("z")],
        unknowns=[unknown],
    )


def chain(stages):
    """Tanks in series with a second-order reaction."""

    def balances(z, x, p):
        levels = [x["feed"], *z.values()]
        return [
            levels[i] - levels[i + 1] - x["tau"] * p["k"] * levels[i + 1] ** p["n"]
            for i in range(stages)
        ]

    return doe.ImplicitModel(
        balances,
        [doe.Input("feed", 1, 3), doe.Input("tau", 0.01, 0.5)],
        [doe.Parameter("k", 0.7), doe.Parameter("n", 1.8)],
        [doe.Output("c2", 0.01), doe.Output("conversion", 0.01)],
        unknowns=[doe.Unknown(f"c{i}", 1.0, lower=0) for i in range(stages)],
        measure=lambda z, x, p: {"conversion": 1 - z[f"c{stages - 1}"] / x["feed"]},
    )


def test_the_equation_on_which_casadis_newton_reports_a_false_success():
    model = one_equation(lambda z, x, k: ca.log(z) + 5 * k + x, doe.Unknown("z", 3.0))
    np.testing.assert_allclose(model.simulate([0]), np.exp(-5))
    np.testing.assert_allclose(model.jacobian([0]), -5 * np.exp(-5))


@pytest.mark.parametrize("stages", [4, 120], ids=["dense", "sparse"])
def test_jacobians_match_differences(stages):
    model = chain(stages)
    points = random_points(model, 5)
    assert_close_jacobians(model.jacobian(points), differenced_jacobian(model, points), 1e-7)


def test_bounds_choose_the_physical_root():
    model = one_equation(lambda z, x, k: z**2 - k * x, doe.Unknown("z", 1.0, upper=0), 1, 4)
    np.testing.assert_allclose(model.simulate([1, 4]).ravel(), [-1, -2])


def test_continuation_reaches_what_newton_cannot_from_the_guess():
    model = one_equation(lambda z, x, k: ca.tanh(z - k * x), doe.Unknown("z", 0.0), -40, 40)
    np.testing.assert_allclose(model.simulate([-40, 35]).ravel(), [-40, 35])


def test_ipopt_takes_over_where_newton_starts_on_a_singular_matrix():
    model = one_equation(lambda z, x, k: z**2 - k * x, doe.Unknown("z", 0.0, lower=0), 1, 4)
    np.testing.assert_allclose(model.simulate([4]), 2)


def test_points_without_a_solution_are_counted_and_left_out():
    model = one_equation(
        lambda z, x, k: z**2 + 0.1 * z - k * x, doe.Unknown("z", 1.0, lower=0), -1, 1
    )
    result = doe.optimize(model, "ybt", candidates=np.linspace(-0.95, 1, 14))
    assert result.failures == 7
    assert result.design.points.tolist() == [[1.0]]
    assert "failed at 7 of 14" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z, x, p: [z["a"] - p["k"]], "1 equation.* 2 unknown"),
        (lambda z, x, p: [z["a"] - p["k"], z["a"] - x["x"]], "do not determine b"),
    ],
)
def test_equations_must_be_square(function, message):
    with pytest.raises(doe.InputError, match=message):
        doe.ImplicitModel(
            function,
            [doe.Input("x", 0, 1)],
            [doe.Parameter("k", 1)],
            [doe.Output("a")],
            unknowns=[doe.Unknown("a"), doe.Unknown("b")],
        )
