import itertools

import numpy as np
import pytest

import procdoe as doe
from procdoe.solvers.exchange import round_efficiently
from tests.studies import enzyme, linear, log10_det, polynomial, sensitivities

MEASURES = {
    "D": lambda m: np.linalg.det(m),
    "A": lambda m: -np.trace(np.linalg.inv(m)),
    "E": lambda m: np.linalg.eigvalsh(m)[0],
}


def surface():
    return linear(
        lambda x: [1, x["a"], x["b"], x["a"] * x["b"] ** 2],
        [doe.Input("a", -1, 1), doe.Input("b", -1, 1)],
    )


def measured(model, points, criterion):
    rows = sensitivities(model, points)[:, 0]
    return MEASURES[criterion](rows.T @ rows)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("runs", [4, 5, 6])
@pytest.mark.parametrize("criterion", MEASURES)
def test_exact_designs_match_brute_force(criterion, runs, seed):
    model, points = surface(), np.random.default_rng(seed).uniform(-1, 1, (9, 2))
    rows = sensitivities(model, points)[:, 0]
    matrices = (
        rows[list(c)].T @ rows[list(c)]
        for c in itertools.combinations_with_replacement(range(9), runs)
    )
    best = max(MEASURES[criterion](m) for m in matrices if np.linalg.det(m) > 1e-12)
    design = doe.optimize(doe.Problem(model, criterion), candidates=points, runs=runs).design
    assert measured(
        model, np.repeat(design.points, design.runs, axis=0), criterion
    ) == pytest.approx(best)


@pytest.mark.parametrize("total", [9, 13.5, 20])
def test_a_plan_within_a_total_cost_matches_brute_force(total):
    points = np.linspace(-1, 1, 5)
    costs, rows = 2 + points, np.vander(points, 3)
    plans = [
        n
        for n in itertools.product(*(range(int(total / c) + 1) for c in costs))
        if costs @ n <= total
    ]
    best = max(np.linalg.det(rows.T * n @ rows) for n in plans)
    design = doe.optimize(
        doe.Problem(polynomial(2), cost=lambda x: 2 + x["x"]), candidates=points, total_cost=total
    ).design
    assert measured(
        polynomial(2), np.repeat(design.points, design.runs, axis=0), "D"
    ) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(20))
def test_efficient_rounding_is_the_fairest_apportionment(seed):
    rng = np.random.default_rng(seed)
    weights, runs = rng.dirichlet(np.ones(3)), int(rng.integers(3, 15))
    counts = round_efficiently(weights, runs)
    others = [n for n in itertools.product(range(runs + 1), repeat=3) if sum(n) == runs]
    assert counts.sum() == runs
    assert (counts / weights).min() == pytest.approx(max((n / weights).min() for n in others))


@pytest.mark.slow
def test_six_runs_for_a_quadratic_surface_leave_the_lattice():
    # Fewer runs than the nine support points. Box and Draper's optimum has det(XᵀX) = 267.7.
    inputs = [doe.Input("a", -1, 1), doe.Input("b", -1, 1)]
    model = linear(lambda x: [1, x["a"], x["b"], x["a"] * x["b"], x["a"] ** 2, x["b"] ** 2], inputs)
    result = doe.optimize(model, runs=6)
    assert 6**6 * 10**result.log10_det == pytest.approx(267.7, abs=0.1)


@pytest.mark.slow
def test_twelve_runs_on_the_flash(case):
    problem = case("flash-methanol-water")
    result = doe.optimize(problem, runs=12)
    efficiency = 10 ** ((log10_det(problem.model, result.design) - 7.94659) / 4)
    assert efficiency >= 0.99
    assert result.rounding_efficiency == pytest.approx(efficiency, abs=1e-4)
    rows = problem.model.jacobian(np.repeat(result.design.points, result.design.runs, axis=0)) / [
        [0.01],
        [10],
    ]
    expected = np.sqrt(np.linalg.inv(np.einsum("nmi,nmj->ij", rows, rows)).diagonal())
    np.testing.assert_allclose(list(result.standard_errors.values()), expected, rtol=1e-5)


def test_too_few_runs_are_refused():
    with pytest.raises(doe.InputError, match="Allow more runs"):
        doe.optimize(enzyme(), runs=1)
