"""The criterion "discriminate", against Buzzi-Ferraris's formula written out for linear models."""

import itertools

import numpy as np
import pytest

import procdoe as doe
from procdoe.core.blas import single_threaded
from procdoe.evaluation.contrasts import BuzziFerrarisBackend, TCriterionBackend
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.model_set import ModelSet
from procdoe.planning.rivals.rival_planner import pose_contrast
from procdoe.problem.problem import get_study

BASES = {"square": lambda x: x**2, "cube": lambda x: x**3, "growth": lambda x: np.exp(x)}
SIGMA, GRID = 0.05, np.linspace(0, 2, 2001)
X = np.array([0.1, 0.3, 0.5, 0.6, 0.8, 0.9])
DATA = {"x": X, "y": 1 + X**2 + np.random.default_rng(1).normal(0, SIGMA, len(X))}


def problem(kind=doe.ExplicitModel, resolution=None, **settings):
    models = {
        name: kind(
            lambda x, p, basis=basis: {"y": p["a"] + p["b"] * basis(x["x"])},
            [doe.Input("x", 0, 2, resolution=resolution)],
            [doe.Parameter("a", 1), doe.Parameter("b", 1)],
            [doe.Output("y", SIGMA)],
        )
        for name, basis in BASES.items()
    }
    return doe.Problem(models["square"], "discriminate", rivals=models, **settings)


def by_formula(runs, grid=GRID, cost=1):
    def rows(name, x):
        return np.column_stack([np.ones(len(x)), BASES[name](x)])

    fits = {name: np.linalg.lstsq(rows(name, X), DATA["y"])[:2] for name in BASES}
    chances = {name: np.exp(-squares[0] / SIGMA**2 / 2) for name, (_, squares) in fits.items()}
    pairs, done, total = list(itertools.combinations(BASES, 2)), X, 0
    for _ in range(runs):
        spread = {
            n: SIGMA**2
            * (rows(n, grid) @ np.linalg.inv(rows(n, done).T @ rows(n, done)) * rows(n, grid)).sum(
                axis=1
            )
            for n in BASES
        }
        values = sum(
            chances[i]
            * chances[j]
            * (rows(i, grid) @ fits[i][0] - rows(j, grid) @ fits[j][0]) ** 2
            / (2 * SIGMA**2 + spread[i] + spread[j])
            for i, j in pairs
        ) / sum(chances[i] * chances[j] for i, j in pairs)
        best = (values / cost).argmax()
        done, total = np.append(done, grid[best]), total + values[best]
    return np.sort(done[len(X) :]), total


def planned(result):
    return np.repeat(result.design.points[:, 0], result.design.runs)


@pytest.mark.parametrize("runs", [1, 3])
def test_each_run_counts_before_the_next(runs):
    result, (points, value) = doe.optimize(problem(), data=DATA, runs=runs), by_formula(runs)
    np.testing.assert_allclose(planned(result), points, atol=0.02)
    assert result.criterion_value == pytest.approx(value, rel=5e-3)
    assert (result.efficiency_bound is None) == (runs > 1)
    assert result.comparison.chi_square == doe.compare(problem(), DATA).chi_square


def test_levels_and_black_boxes():
    points, value = by_formula(3, np.linspace(0, 2, 9))
    result = doe.optimize(problem(resolution=0.25), data=DATA, runs=3)
    assert (planned(result).tolist(), result.criterion_value) == (
        points.tolist(),
        pytest.approx(value, rel=1e-3),
    )
    boxed = doe.optimize(problem(doe.BlackBoxModel), data=DATA, runs=3)
    assert boxed.criterion_value == pytest.approx(by_formula(3)[1], rel=0.02)


def test_a_limit_holds_for_every_plausible_model():
    limit = doe.Constraint("y", upper=4, probability=0.5)
    result = doe.optimize(problem(constraints=[limit]), data=DATA, runs=1)
    highest = [
        problem().rivals[name].with_values(fit.values).simulate(result.design.points)[0, 0]
        for name, fit in result.comparison.fits.items()
    ]
    assert max(highest) == pytest.approx(4, abs=0.02) and max(highest) <= 4 and highest[0] < 3.8


def test_a_limit_allows_for_each_plausible_models_uncertainty():
    result = doe.optimize(problem(constraints=[doe.Constraint("y", upper=4)]), data=DATA, runs=1)
    quantiles = [
        doe.predict(problem().rivals[name], fit, result.design.points, confidence=0.9).intervals[
            "y"
        ]
        for name, fit in result.comparison.fits.items()
    ]
    assert np.max(quantiles) == pytest.approx(4, abs=0.03)


def test_a_total_cost():
    result = doe.optimize(problem(cost=lambda x: 1 + x["x"] ** 4), data=DATA, total_cost=20)
    assert 19 < result.total_cost <= 20
    assert np.abs(planned(result) - by_formula(1, cost=1 + GRID**4)[0]).min() < 0.02


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"runs": 2}, "earlier results"),
        ({"data": DATA}, "number of new runs"),
        ({"data": DATA, "runs": 101}, "100 at most"),
    ],
)
def test_what_is_missing(settings, message):
    with pytest.raises(doe.InputError, match=message):
        doe.optimize(problem(), **settings)


@pytest.mark.parametrize("noise", ["relative", "correlated"])
@pytest.mark.parametrize("criterion", ["T", "discriminate"])
def test_gradients_in_the_inputs_match_differences(criterion, noise):
    def model(power, order):
        outputs = [
            doe.Output(name, 0.1, relative_sigma=0.2) if noise == "relative" else doe.Output(name)
            for name in order
        ]
        return doe.ExplicitModel(
            lambda x, p: {
                "y": p["a"] * x["u"] ** power * np.exp(p["b"] * x["v"]),
                "z": p["b"] * x["v"] / (power + x["u"]),
            },
            [doe.Input(name, 0.5, 2) for name in ("uv" if power == 1 else "vu")],
            [doe.Parameter("a", 1.3), doe.Parameter("b", 0.4 * power)],
            outputs,
            covariance=None if noise == "relative" else [[0.04, 0.01], [0.01, 0.09]],
        )

    study, rng = (
        get_study(doe.Problem(model(1, "yz"), criterion, rivals=[model(2, "zy"), model(3, "yz")])),
        np.random.default_rng(0),
    )
    with (
        single_threaded(),
        ModelSet(study.rival_models, None, None, lambda: None, np.inf) as model_set,
    ):
        if criterion == "T":
            backend, thetas = (
                TCriterionBackend(model_set),
                np.array([[1, 0.8, 0.3], [2, 1.1, 0.5], [1, 2, 0.1]]),
            )
        else:
            roots = dict(enumerate(rng.normal(0, 5, (3, 4, 2))))
            backend, thetas = (
                BuzziFerrarisBackend(model_set, roots, {0: -1, 1: -0.5, 2: -2}, (), ()),
                np.ones((1, 1)),
            )
        model_set.set_backend(backend, lambda _: 1)
        evaluator, points = (
            Evaluator(pose_contrast(study, backend), model_set, thetas, False),
            rng.uniform(0.6, 1.9, (4, 2)),
        )
        seeds = rng.normal(size=(sample := evaluator.sample(points)).sensitivities.shape)
        sums = [
            [
                (evaluator.sample(points + s * step).sensitivities * seeds).sum(axis=(0, 2, 3))
                for s in (1, -1)
            ]
            for step in 1e-6 * np.eye(2)
        ]
        np.testing.assert_allclose(
            evaluator.gradient(sample, np.arange(4), seeds),
            np.array([(a - b) / 2e-6 * 1.5 for a, b in sums]).T,
            rtol=1e-6,
        )
