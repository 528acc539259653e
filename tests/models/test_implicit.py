import contextlib

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import procdoe as doe
from procdoe.engine.symbolic.threads import construction_lock
from tests.models.random_systems import Equilibrium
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


@pytest.mark.parametrize("seed", [*range(25), 183])
def test_random_equilibria_match_scipy_from_any_guess(seed):
    assert max(Equilibrium(seed).errors()) < 1e-7


@pytest.mark.parametrize("guess", [0, 1e-25, 1e-12, 1e-7, 1e-3, 1, 1e9])
def test_a_titration_has_its_root_whatever_the_guess(guess):
    def balance(h, base, k):
        return h + base - 1e-14 / h - 0.1 * k * 1.8e-5 / (1.8e-5 + h)

    bases = [0, 0.05, 0.0999, 0.1, 0.15]
    expected = [brentq(lambda ph, b=base: balance(10**-ph, b, 1), 0, 14) for base in bases]
    found = one_equation(balance, doe.Unknown("z", guess, lower=0), 0, 0.2).simulate(bases)
    np.testing.assert_allclose(-np.log10(found.ravel()), expected, atol=1e-8)


@pytest.mark.parametrize(
    "function",
    [lambda z, x, k: k / z + x, lambda z, x, k: ca.exp(-k * z), lambda z, x, k: z + 1e-13 * k],
)
def test_poles_asymptotes_and_near_misses_are_no_roots(function):
    with pytest.raises(doe.ModelError, match="no solution was found"):
        one_equation(function, doe.Unknown("z", 1.0, lower=0)).simulate([1])


@pytest.mark.parametrize(
    "function",
    [
        lambda z, x, k: z**2 - k * x,
        lambda z, x, k: z + k * ca.sqrt(z) - x,
        lambda z, x, k: z + z ** (1.5 * k) - x,
        lambda z, x, k: z - ca.sqrt(k * x),
    ],
)
def test_a_root_at_zero_is_an_ordinary_root(function):
    model = one_equation(function, doe.Unknown("z", 1.0, lower=0))
    assert (model.simulate([0]), model.jacobian([0])) == (0, 0)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_singular_system_is_refused_with_its_equations_and_unknowns(unit):
    def balances(z, x, p):
        first = p["k"] * x["u"] * z["A"] - 0.37 * z["B"]
        second = 0.3 * z["B"] - 0.7 * z["C"] / unit
        return {
            "heat": z["T"] - 300,
            "of A": -first,
            "of B": unit * (first - second),
            "of C": second,
        }

    model = doe.ImplicitModel(
        balances,
        [doe.Input("u", 0.5, 2)],
        [doe.Parameter("k", 2.1)],
        [doe.Output("B")],
        unknowns=[doe.Unknown(name, 1, lower=0) for name in "TABC"],
    )
    with pytest.raises(
        doe.ModelError, match=r"singular: of A, of B, of C depend .* leave A, B, C "
    ):
        doe.optimize(model, "ybt", candidates=[0.5, 1, 2])


def ignited(lower):
    """Its upper branch ends at x = 6.30962, and there are three solutions up to about 63."""
    return one_equation(
        lambda z, x, k: z - k * x / 1000 * (1 - z) * ca.exp(8 * z),
        doe.Unknown("z", 0.95, 0, 1),
        lower,
        100,
    )


@pytest.mark.slow
def test_next_to_a_turning_point_there_is_no_bound():
    result = doe.optimize(ignited(1))
    assert (result.efficiency_bound, result.bound_basis, result.converged) == (None, None, False)
    assert "next to a fold" in result.notes[0]
    assert doe.verify(ignited(1), result).efficiency_bound is None


def test_away_from_the_turning_point_there_is_a_bound_and_a_word_on_the_other_solutions():
    result = doe.optimize(ignited(6.5))
    assert result.efficiency_bound > 0.999
    assert "several solutions" in result.notes[0]
    assert not any("solutions" in note for note in doe.optimize(ignited(70)).notes)


def test_a_steep_curve_is_no_turning_point():
    model = one_equation(
        lambda z, x, k: z + x - 1e-14 / z - 0.1 * k, doe.Unknown("z", 1e-7, lower=0), 0, 0.2
    )
    assert doe.optimize(model, "ybt", candidates=[0.1]).efficiency_bound == pytest.approx(1)


def test_a_turning_point_is_found_though_a_bound_lies_on_it():
    model = one_equation(
        lambda z, x, k: z * ca.exp(-z) - k * x, doe.Unknown("z", 0.1, 0, 1), 0.1, 1
    )
    result = doe.optimize(model, "ybt", candidates=[0.2, np.exp(-1) - 1e-9])
    assert result.efficiency_bound is None


def test_a_large_system_starts_from_the_nearest_known_solution():
    # The logarithm fails from its guess where x is large. Each z has two roots, k·x ± 1.
    def function(z, x, p):
        shift = p["k"] * x["x"]
        return [ca.log(z["w"] - 5 * shift), *((z[f"z{i}"] - shift) ** 2 - 1 for i in range(60))]

    backend = doe.ImplicitModel(
        function,
        [doe.Input("x", 0, 1)],
        [doe.Parameter("k", 1.0)],
        [doe.Output("z0"), doe.Output("w")],
        unknowns=[doe.Unknown("w", 3.0), *(doe.Unknown(f"z{i}", 3.0) for i in range(60))],
    )._backend
    x = np.array([[0.3], [0.300001], [0.4]])
    k = np.ones(1)
    on_the_lower_root = np.tile([2.5, *[-0.7] * 60, 0.3, 1.0], (3, 1))
    found = backend.compute_response(x, k, on_the_lower_root).outputs
    assert found == pytest.approx(np.hstack([x + np.c_[[-1, -1, 1]], 5 * x + 1]))
    # The fixed points were solved for other parameters, so they are no nearer.
    assert backend.compute_response(x, 1.01 * k, on_the_lower_root).outputs[:, :1] == pytest.approx(
        1.01 * x - 1
    )


@pytest.mark.parametrize("locked", [False, True])
def test_a_batch_that_is_shared_among_threads_is_solved_like_its_rows(locked):
    """A dynamic model's calibration solves equations while it holds the construction lock."""
    model = chain(120)
    points = np.random.default_rng(0).uniform([1, 0.01], [3, 0.5], (801, 2))
    with construction_lock if locked else contextlib.nullcontext():
        found = model.simulate(points)
    for row in (0, 400, 401, 800):
        level, tau = points[row]
        for _ in range(120):
            level = brentq(lambda c, c0=level, t=tau: c0 - c - t * 0.7 * c**1.8, 0, level)
        assert found[row, 1] == pytest.approx(1 - level / points[row, 0], rel=1e-8)


def test_a_restart_chooses_among_the_roots():
    """z³ − z = u has three roots for a small u. The restart takes the lowest, or none if u > 0.2."""

    def restart(z, x, p):
        yield {"z": np.where((z["z"] > -0.5) | (x["u"] > 0.2), -2.0, np.nan)}

    model = doe.ImplicitModel(
        lambda z, x, p: [z["z"] ** 3 - z["z"] - p["a"] * x["u"]],
        [doe.Input("u", 0, 0.3)],
        [doe.Parameter("a", 1)],
        [doe.Output("z", 0.1)],
        unknowns=[doe.Unknown("z", 2)],
        constraints=[doe.Constraint("z", upper=-0.95)],
        restart=restart,
    )
    assert model.simulate([[0.1]]).item() == pytest.approx(np.roots([1, 0, -1, -0.1]).min())
    with pytest.raises(doe.ModelError, match="own test"):
        model.simulate([[0.25]])
    assert doe.optimize(model).design.points.item() == pytest.approx(0.95 - 0.95**3, rel=1e-4)
