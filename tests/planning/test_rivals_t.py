"""The criterion T, against published designs, closed forms and brute force."""

import dataclasses
import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.stats import chi2, ncx2

import procdoe as doe
from tests.planning.rival_pairs import best_on_grid, closest, random_pair

BOX, EXACT = doe.BlackBoxModel, doe.ExplicitModel


def curve(law, values, ends=(-1, 1), kind=EXACT, sigma=1, **settings):
    parameters = [
        value if isinstance(value, doe.Parameter) else doe.Parameter(name, value)
        for name, value in zip("abcd", values, strict=False)
    ]
    return kind(
        lambda x, p: {"y": law(x["x"], *(p[item.name] for item in parameters))},
        [doe.Input("x", *ends, **settings)],
        parameters,
        [doe.Output("y", sigma)],
    )


def atkinson(kinds=(EXACT, EXACT)):
    truth = curve(
        lambda x, a, b, c: a + b * np.exp(x) + c * np.exp(-x), (4.5, -1.5, -2), kind=kinds[0]
    )
    return doe.Problem(
        truth,
        "T",
        rivals=[curve(lambda x, a, b, c: a + b * x + c * x**2, (1, 1, 1), kind=kinds[1])],
    )


def dette(kinds=(EXACT, EXACT)):
    truth = curve(lambda x, a, b, c: a - b * np.exp(-c * x**1.5), (2, 1, 0.8), (0, 10), kinds[0])
    return doe.Problem(
        truth,
        "T",
        rivals=[curve(lambda x, a, b, c: a - b * np.exp(-c * x), (1, 1, 1), (0, 10), kinds[1])],
    )


def parabola(rival=(1, 1), sigma=1, constraints=(), cost=None, **settings):
    """The best line misses x² by ± 1/2, so T is 1/4."""
    line = curve(lambda x, a, b: a + b * x, rival, sigma=sigma)
    return doe.Problem(
        curve(lambda x, a: a * x**2, (1,), sigma=sigma, **settings),
        "T",
        rivals={"line": line},
        constraints=constraints,
        cost=cost,
    )


PUBLISHED = {
    atkinson: ([-1, -0.6693, 0.1438, 0.9570], [0.2527, 0.4277, 0.2473, 0.0723], 1.08672e-3),
    dette: ([0, 0.4411, 1.9517, 10], [0.2094, 0.3847, 0.2906, 0.1153], 3.86259e-3),
}


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 10))]
)
@pytest.mark.parametrize("make", PUBLISHED)
@pytest.mark.slow
def test_published_designs(make, seed):
    result, (points, weights, value) = doe.optimize(make(), seed=seed), PUBLISHED[make]
    assert result.criterion_value == pytest.approx(value, rel=1e-4)
    assert result.converged and result.efficiency_bound >= 0.999
    np.testing.assert_allclose(result.design.points[:, 0], points, atol=3e-3)
    np.testing.assert_allclose(result.design.weights, weights, atol=3e-3)


@pytest.mark.parametrize("kinds", [(BOX, EXACT), (EXACT, BOX), (BOX, BOX)])
def test_black_boxes_get_a_bound_only_by_verifying(kinds):
    result = doe.optimize(problem := dette(kinds))
    efficiency = result.criterion_value / PUBLISHED[dette][2]
    assert (result.efficiency_bound, 0.99 < efficiency < 1.0001) == (None, True)
    assert result.evaluations < (100 if kinds[1] is EXACT else 1500)
    assert 0.97 < doe.verify(problem, result).efficiency_bound <= efficiency + 1e-4


@pytest.mark.parametrize(
    ("kinds", "budget", "runs"),
    [
        ((BOX, BOX), 300, None),
        ((BOX, BOX), 400, 8),
        ((EXACT, EXACT), 900, None),
        ((BOX, EXACT), 25, 6),
    ],
)
@pytest.mark.slow
def test_a_budget_covers_all_models(kinds, budget, runs):
    result = doe.optimize(dette(kinds), budget=budget, runs=runs)
    assert result.evaluations <= budget
    assert result.criterion_value == pytest.approx(
        doe.evaluate(dette(), result.design).criterion_value, rel=0.02
    )


@pytest.mark.slow
def test_a_journal_keeps_the_models_apart(tmp_path):
    first, second = (
        doe.optimize(atkinson((BOX, BOX)), journal=tmp_path / "j.sqlite") for _ in range(2)
    )
    assert (
        second.criterion_value
        == first.criterion_value
        == pytest.approx(PUBLISHED[atkinson][2], rel=0.01)
    )
    assert sum("came from the journal" in note for note in second.notes) == 2


@pytest.mark.parametrize(
    "seed", [1, 2, 12, 24, *(pytest.param(s, marks=pytest.mark.slow) for s in (4, 5, 7, 9, 11, 21))]
)
@pytest.mark.slow
def test_random_rivals_by_brute_force(seed):
    result = doe.optimize((pair := random_pair(seed)).problem, seed=seed)
    assert result.converged
    assert result.criterion_value == pytest.approx(
        closest(pair, result.design.points[:, 0], result.design.weights)[0], rel=1e-4
    )
    if seed in (2, 12):
        assert (
            0.99 < best_on_grid(pair) * result.efficiency_bound / result.criterion_value <= 1 + 1e-6
        )


@pytest.mark.slow
def test_a_far_minimum_of_the_rival_is_found():
    """From its own values the rival reaches only a slow wave, which would overstate T a hundredfold."""
    truth = curve(lambda x, a: np.sin(a * x) + 0.05 * x, (9,), (0, 2))
    rival = curve(
        lambda x, a, b: a * np.sin(b * x), (1, doe.Parameter("b", 1, lower=0, upper=12)), (0, 2)
    )
    result = doe.optimize(doe.Problem(truth, "T", rivals=[rival]), "ybt", tolerance=0.02)
    x, weights = result.design.points[:, 0], result.design.weights
    shapes, y = np.sin(np.linspace(1e-3, 12, 200_000)[:, None] * x), truth.simulate(x)[:, 0]
    least = (weights @ y**2 - (shapes @ (weights * y)) ** 2 / (shapes**2 @ weights)).min()
    assert result.criterion_value == pytest.approx(least, rel=1e-3) and least < 0.01


def fixed(name, value):
    return doe.Parameter(name, value, fixed=True)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (lambda: parabola(sigma=0.1), 25),
        (lambda: parabola((doe.Parameter("a", 0, upper=0.2), 1)), 0.64),
        (lambda: parabola((fixed("a", 0.1), fixed("b", 0.5))), 1.4**2),
        (lambda: parabola(levels=[-1, -0.5, 0.5, 1]), (0.75 / 2) ** 2),
        (lambda: parabola(constraints=[doe.Constraint("y", upper=0.25)]), 1 / 64),
        (lambda: parabola(constraints=[doe.Constraint(lambda x: x["x"], lower=0)]), 1 / 64),
        (lambda: dataclasses.replace(parabola(), candidates=[-1, 0.5, 1]), (0.75 / 2) ** 2),
        (
            lambda: dataclasses.replace(
                parabola(), model=curve(lambda x, a: a * x**2, [fixed("a", 2)])
            ),
            1,
        ),
        # The line misses by ± h·√cost: a = h at 0, and 1 − a = 2h at the ends.
        (lambda: parabola(cost=lambda x: 1 + 3 * x["x"] ** 2), 1 / 9),
    ],
    ids=[
        "sigma",
        "bound",
        "fixed rival",
        "levels",
        "limit",
        "constraint",
        "candidates",
        "fixed truth",
        "cost",
    ],
)
@pytest.mark.slow
def test_closed_forms(problem, value, tmp_path):
    result = doe.optimize(problem := problem())
    assert result.criterion_value == pytest.approx(value, rel=2e-4)
    assert result.efficiency_bound > 0.999
    doe.save(result, tmp_path, problem)
    assert doe.verify(problem, doe.load_result(tmp_path)).efficiency_bound == pytest.approx(
        result.efficiency_bound, abs=1e-3
    )


def test_the_smallest_t_of_several_rivals_is_maximised():
    """One rival is off only at the lower end, by 1, and the other only at the upper, by 2."""
    truth = curve(lambda x, a: a * x, (1,), (0, 1))
    rivals = [
        curve(lambda x, a, f=f: x + a * f(x), [fixed("a", 1)], (0, 1))
        for f in (lambda x: (1 - x) ** 2, lambda x: 2 * x**2)
    ]
    result = doe.optimize(doe.Problem(truth, "T", rivals=rivals))
    assert [score.misfit for score in result.rivals.values()] == pytest.approx([0.8, 0.8], rel=2e-4)
    np.testing.assert_allclose(result.design.weights, [0.8, 0.2], atol=1e-3)


@pytest.mark.slow
def test_whole_runs_and_scores():
    result = doe.optimize(parabola(), runs=5)
    grid = np.linspace(-1, 1, 9)
    plans = np.array(list(itertools.combinations_with_replacement(grid, 5)))
    best = max(
        np.var(x**2) - np.cov(x, x**2, ddof=0)[0, 1] ** 2 / np.var(x) for x in plans if np.ptp(x)
    )
    assert (result.criterion_value, result.design.runs.sum()) == pytest.approx((best, 5), rel=1e-3)
    assert result.efficiency_bound == pytest.approx(4 * result.criterion_value, abs=1e-3)
    assert doe.evaluate(parabola(), [-1, 0, 1]).efficiency == pytest.approx(8 / 9, rel=1e-3)
    assert doe.evaluate(parabola(), [-1, 1]).efficiency == 0
    with pytest.raises(doe.InputError, match="Allow more"):
        doe.optimize(parabola(), runs=2)


@pytest.mark.slow
def test_earlier_runs_count_against_the_rival():
    """After runs at both ends, all new ones belong in the middle: χ² is 1/(1/4 + 1/4)."""
    data = {"x": [-1, -1, 1, 1], "y": [1.1, 0.9, 1.2, 0.8]}
    result = doe.optimize(parabola(), data=data, runs=4)
    assert (result.design.points.tolist(), 4 * result.criterion_value) == (
        [[0]],
        pytest.approx(2, rel=1e-4),
    )
    assert result.efficiency_bound > 0.999


@pytest.mark.slow
def test_the_runs_needed_give_the_power_that_compare_has():
    problem = parabola(sigma=0.5)
    needed = doe.optimize(problem).rivals["line"].runs_needed
    assert (
        needed == np.ceil(brentq(lambda n: ncx2.sf(chi2.isf(0.01, 1), 1, n) - 0.95, 1, 100)) == 18
    )
    x, rng = np.repeat([-1, 0, 1], [5, 9, 4]), np.random.default_rng(0)
    rejected = [
        "line"
        in doe.compare(problem, {"x": x, "y": rng.normal(x**2, 0.5)}, noise="stated").rejected
        for _ in range(40)
    ]
    assert np.mean(rejected) >= 0.87


@pytest.mark.parametrize(
    "rival",
    [
        lambda: curve(lambda x, a, b, c: a + b * x + c * x**2, (1, 1, 3)),
        lambda: curve(lambda x, a, b: a * (np.cosh(b * x) - 1) / b**2, (1, 1)),
        lambda: curve(lambda x, a: a * x**2, (5,), kind=BOX),
    ],
    ids=["nested", "in the limit", "black box"],
)
def test_a_rival_that_can_match_the_truth_is_an_error(rival):
    with pytest.raises(doe.InputError, match="can match the true model exactly"):
        doe.optimize(dataclasses.replace(parabola(), rivals=[rival()]))


@pytest.mark.slow
def test_a_difference_between_the_first_points_is_no_match():
    truth = curve(lambda x, a: x + a * np.exp(-(((x - 0.3137) / 2e-4) ** 2)), (1,))
    result = doe.optimize(dataclasses.replace(parabola(), model=truth))
    assert result.criterion_value == pytest.approx(0.25, rel=1e-3)


def decay(order, times):
    return doe.DynamicModel(
        lambda s, x, p: {"c": -p["k"] * s["c"] ** order},
        [doe.Input("c0", 0.5, 2)],
        [doe.Parameter("k", 0.7, lower=0.01, upper=10)],
        [doe.Output("c", 0.02)],
        states=[doe.State("c", "c0")],
        times=times,
    )


@pytest.mark.slow
def test_two_ode_models_by_brute_force():
    """The dual, on a grid: the least over k of the highest misfit. That is T, since k is all there is."""
    starts, times = np.linspace(0.5, 2, 61), np.linspace(0, 6, 601)

    def solved(order, k, starts, times):
        return solve_ivp(
            lambda _, c: -k * c**order, (0, 6), starts, dense_output=True, rtol=1e-10, atol=1e-12
        ).sol(times)

    truth = solved(1, 0.7, starts, times)
    dual = minimize_scalar(
        lambda k: ((solved(2, k, starts, times) - truth) ** 2).max(),
        bounds=(0.1, 5),
        options={"xatol": 1e-8},
    )
    chosen = doe.SamplingTimes(1, 0, 6)
    result = doe.optimize(doe.Problem(decay(1, chosen), "T", rivals=[decay(2, chosen)]))
    assert result.criterion_value == pytest.approx(dual.fun / 0.02**2, rel=5e-4)
    c0, t = result.design.points.T

    def gaps(k):
        return (
            np.sqrt(result.design.weights)
            * (solved(2, k[0], c0, t) - solved(1, 0.7, c0, t)).diagonal()
            / 0.02
        )

    assert result.criterion_value == pytest.approx(
        2 * least_squares(gaps, [1.0], diff_step=1e-5).cost, rel=1e-4
    )
    assert result.efficiency_bound > 0.999


@pytest.mark.slow
def test_a_rival_may_be_of_another_kind_and_order():
    def closed(x, p):
        return {f"c@{t}": x["c0"] / (1 + p["k"] * x["c0"] * t) for t in (3, 1)}

    rival = EXACT(
        closed,
        [doe.Input("c0", 0.5, 2)],
        [doe.Parameter("k", 1, lower=0)],
        [doe.Output(f"c@{t}") for t in (3, 1)],
    )
    values = [
        doe.optimize(doe.Problem(decay(1, [1, 3]), "T", rivals=[other])).criterion_value
        for other in (rival, decay(2, [1, 3]))
    ]
    assert values[0] == pytest.approx(values[1], rel=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rivals": []}, "needs others"),
        ({"rivals": ["line"]}, "list of procdoe.Model"),
        ({"rivals": [decay(1, [1])]}, "needs c0"),
        ({"rivals": {"model": curve(lambda x, a: a, (1,))}}, "Rename"),
        ({"rivals": {3: curve(lambda x, a: a, (1,))}}, "line of text"),
        ({"scenarios": [{"a": 2}]}, "no scenarios"),
        (
            {
                "model": curve(lambda x, a: a, (1,), unit="K"),
                "rivals": [curve(lambda x, a: a, (1,), unit="°C")],
            },
            "another unit",
        ),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(doe.InputError, match=message):
        dataclasses.replace(parabola(), **changes)


@pytest.mark.parametrize("criterion", ["D", "T", "discriminate"])
@pytest.mark.parametrize("has_pole", [True, False])
def test_a_pole_at_the_end_of_a_range_leaves_no_bound(criterion, has_pole):
    rise = curve(lambda x, a, b: a * (1 - np.exp(-b * x)), (2, 0.4), (0, 10), sigma=0.05)
    other = curve(
        lambda x, a, b: a + b * np.log(x if has_pole else x + 0.1), (1, 0.4), (0, 10), sigma=0.05
    )
    problem = (
        doe.Problem(other)
        if criterion == "D"
        else doe.Problem(rise, criterion, rivals=[rise, other])
    )
    x = np.array([1.0, 2, 3, 4, 6, 8])
    more = (
        {"data": {"x": x, "y": rise.simulate(x)[:, 0]}, "runs": 1}
        if criterion == "discriminate"
        else {}
    )
    result = doe.optimize(problem, **more)
    assert (
        (result.efficiency_bound is None)
        == any("pole" in note for note in result.notes)
        == has_pole
    )


@pytest.mark.endurance
def test_a_rival_with_a_kink():
    truth = curve(lambda x, a, b: a * (1 - np.exp(-b * x)), (2, 0.4), (0, 10), sigma=0.05)
    rival = curve(
        lambda x, a, b: ca.fmin(a * x, b), [doe.Parameter(n, 1, lower=0) for n in "ab"], (0, 10)
    )
    result = doe.optimize(doe.Problem(truth, "T", rivals=[rival]))
    x, weights, corners = (
        result.design.points[:, 0],
        result.design.weights,
        np.linspace(0.01, 10, 20_000),
    )
    shapes, y = np.minimum(x, corners[:, None]), truth.simulate(x)[:, 0] / 0.05
    least = (weights @ y**2 - (shapes @ (weights * y)) ** 2 / (shapes**2 @ weights)).min()
    assert result.converged and result.criterion_value == pytest.approx(least, rel=1e-3)


@pytest.mark.endurance
def test_the_rate_of_success_over_random_rivals():
    successes = []
    for seed in range(100, 130):
        result = doe.optimize((pair := random_pair(seed)).problem, seed=seed)
        least = closest(pair, result.design.points[:, 0], result.design.weights)[0]
        successes.append(result.converged and result.criterion_value < 1.001 * least)
    assert np.mean(successes) >= 0.95
