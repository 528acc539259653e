import numpy as np
import pytest

import procdoe as doe
from tests.studies import enzyme, linear, polynomial, rate, series, series_solution

METHODS = {
    "vdm": {"tolerance": 1e-2},
    "ybt": {},
    "refine": {},
    "surrogate": {},
    "ada-gpr": {"options": {"initial_points": 30, "min_iterations": 5}},
}


def scheffe(**more):
    def terms(x):
        a, b, c = x.values()
        return [a, b, c, a * b, a * c, b * c]

    model = linear(terms, [doe.Input(name, 0, 1, **more) for name in "abc"])
    return doe.Problem(
        model, constraints=[doe.Constraint(lambda x: sum(x.values()), equals=1)], grid=11
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_mixture_sums_to_one_with_every_method(method):
    result = doe.optimize(scheffe(), method, runs=8, **METHODS[method])
    np.testing.assert_allclose(result.design.points.sum(axis=1), 1, atol=1e-9)
    assert result.design.points.min() >= 0
    assert result.design.runs.sum() == 8


@pytest.mark.parametrize("more", [{}, {"resolution": 0.01}])
@pytest.mark.slow
def test_the_best_mixture_design_is_the_simplex_lattice(more):
    design = doe.optimize(scheffe(**more)).design
    expected = [[0, 0, 2], [0, 1, 1], [0, 2, 0], [1, 0, 1], [1, 1, 0], [2, 0, 0]]
    np.testing.assert_allclose(2 * design.points, expected, atol=1e-3)


def test_a_plane_on_a_disc():
    model = linear(lambda x: [1, x["a"], x["b"]], [doe.Input("a", -1, 1), doe.Input("b", -1, 1)])
    result = doe.optimize(
        doe.Problem(
            model, constraints=[doe.Constraint(lambda x: x["a"] ** 2 + x["b"] ** 2, upper=1)]
        )
    )
    assert result.log10_det == pytest.approx(np.log10(1 / 4), abs=1e-4)
    assert (result.design.points**2).sum(axis=1).max() <= 1 + 1e-9


@pytest.mark.parametrize("kind", [doe.ExplicitModel, doe.BlackBoxModel])
@pytest.mark.parametrize("method", METHODS)
def test_a_limit_on_a_predicted_output(method, kind):
    problem = doe.Problem(
        enzyme(rate, kind), constraints=[doe.Constraint("rate", upper=1.5)], grid=101
    )
    points = doe.optimize(problem, method, runs=4, **METHODS[method]).design.points
    assert 4.0 < points.max() <= 4.5
    if method == "refine":
        np.testing.assert_allclose(points.ravel(), [0.9, 4.5], rtol=1e-3)


def test_a_narrow_band_that_no_first_point_hits_is_found():
    problem = doe.Problem(enzyme(), constraints=[doe.Constraint("rate", lower=1.5, upper=1.5005)])
    assert (
        np.abs(enzyme().simulate(doe.optimize(problem).design.points) - 1.50025) <= 0.00025
    ).all()


@pytest.mark.slow
def test_a_limit_on_a_state_holds_between_the_samples():
    problem = doe.Problem(series(times=[0.5, 6]), constraints=[doe.Constraint("B", upper=0.9)])
    (start,) = doe.optimize(problem).design.points.ravel()
    peak = series_solution(start, np.log(1 / 0.3) / 0.7)[1]
    assert 0.9 - 1e-3 < peak <= 0.9 + 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "x", [doe.Input("x", -1, 1, resolution=0.3), doe.Input("x", levels=[-0.9, -0.5, 0, 0.1, 0.9])]
)
def test_levels_and_resolutions_hold_with_every_method(x, method):
    design = doe.optimize(polynomial(2, x), method, runs=6, **METHODS[method]).design
    assert design.points.ravel().tolist() == [-0.9, 0, 0.9]


@pytest.mark.parametrize("method", ["refine", "surrogate"])
@pytest.mark.slow
def test_a_model_is_never_evaluated_between_levels(method):
    def terms(x):
        assert x["catalyst"] in (0, 0.5, 1, 3)
        return [1, x["catalyst"], x["x"], x["x"] ** 2]

    model = linear(
        terms, [doe.Input("catalyst", levels=[0, 1, 3]), doe.Input("x", -1, 1)], doe.BlackBoxModel
    )
    result = doe.optimize(model, method)
    assert result.failures == 0
    assert result.log10_det == pytest.approx(np.log10(1.5**2 * 4 / 27), abs=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "constraint", [doe.Constraint(lambda x: x["s"], lower=11), doe.Constraint("rate", lower=5)]
)
@pytest.mark.slow
def test_an_empty_feasible_region_is_a_clear_error(constraint, method):
    with pytest.raises(doe.InfeasibleError):
        doe.optimize(doe.Problem(enzyme(), constraints=[constraint], grid=11), method)


def test_a_misspelt_limit_is_refused():
    with pytest.raises(doe.InputError, match="Did you mean 'rate'"):
        doe.Problem(enzyme(), constraints=[doe.Constraint("rat", upper=1)])


def conversion(kind=doe.ExplicitModel, hottest=450):
    return kind(
        lambda x, p: {"X": 1 - np.exp(-p["k"] * np.exp(-p["E"] * (1 / x["T"] - 1 / 350)) * x["t"])},
        [doe.Input("T", 300, hottest), doe.Input("t", 1, 1000)],
        [doe.Parameter("k", 0.03), doe.Parameter("E", 6000)],
        [doe.Output("X", 0.01)],
    )


@pytest.mark.parametrize("runs", [None, 4])
def test_a_constraint_holds_however_large_it_gets_elsewhere(runs):
    def damage(x):
        return np.exp(-20000 * (1 / x["T"] - 1 / 350)) * x["t"]

    wide, narrow = (
        doe.optimize(
            doe.Problem(conversion(hottest=top), constraints=[doe.Constraint(damage, upper=20)]),
            runs=runs,
        )
        for top in (700, 400)
    )
    assert damage(dict(zip("Tt", wide.design.points.T, strict=True))).max() < 20 + 1e-6
    assert wide.log10_det == pytest.approx(narrow.log10_det, abs=1e-3)


@pytest.mark.parametrize(
    ("count", "least"), [(3, 0.3), (6, 0.13), pytest.param(12, 0, marks=pytest.mark.slow)]
)
def test_the_i_criterion_averages_over_a_small_simplex(count, least):
    """Equal weights on the vertices are optimal, and the mean of Σ xᵢ² over a simplex is 2/(q + 1)."""
    model = linear(lambda x: list(x.values()), [doe.Input(f"x{i}", least, 1) for i in range(count)])
    whole = doe.Constraint(lambda x: sum(x.values()), equals=1)
    result = doe.optimize(doe.Problem(model, "I", constraints=[whole]))
    assert result.criterion_value == pytest.approx(2 * count / (count + 1), rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_black_box_is_designed_within_a_narrow_window(seed):
    window = [doe.Constraint("X", lower=0.5, upper=0.55)]
    found, best = (
        doe.optimize(doe.Problem(conversion(kind), constraints=window), seed=seed).log10_det
        for kind in (doe.BlackBoxModel, doe.ExplicitModel)
    )
    assert found > best + 2 * np.log10(0.98)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("power", [1, 2])
def test_a_black_box_is_designed_in_a_corner_of_its_box(power, seed):
    def adsorption(x, p):
        a, b = p["Ka"] * x["a"], p["Kb"] * x["b"]
        return {"r": p["k"] * a * b / (1 + a + b) ** 2}

    variables = (
        [doe.Input(name, 0, 100) for name in "ab"],
        list(map(doe.Parameter, ("k", "Ka", "Kb"), (5, 2, 0.4))),
        [doe.Output("r", 0.01)],
    )
    corner = [doe.Constraint(lambda x: x["a"] ** power + x["b"] ** power, upper=3**power)]
    found, best = (
        doe.optimize(
            doe.Problem(kind(adsorption, *variables), constraints=corner), seed=seed
        ).log10_det
        for kind in (doe.BlackBoxModel, doe.ExplicitModel)
    )
    assert found > best + 3 * np.log10(0.98)
