import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import procdoe as doe
from benchmarks.models import stiff_network, stirred_tank
from procdoe.criteria.objective import Objective
from procdoe.criteria.updates import Swaps, score_added_runs
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.problem.problem import get_study
from procdoe.solvers.search.ascent import EvaluatedBatch, ascend
from tests.models.test_dynamic import equilibrium_dae
from tests.models.test_implicit import chain
from tests.studies import enzyme, random_points


def driven(times):
    return doe.DynamicModel(
        lambda s, x, p: {"c": x["u"] - p["k"] * s["c"] ** 2 * ca.exp(x["T"])},
        [
            doe.Control("u", 0, 1, pieces=3, shape="linear"),
            doe.Control("T", 0, 1, pieces=2),
            doe.Input("c0", 1, 2),
        ],
        [doe.Parameter("k", 0.5), doe.Parameter("gain", 2)],
        [doe.Output("y", 0.1, relative_sigma=0.05)],
        states=[doe.State("c", lambda x, p: x["c0"] * p["gain"])],
        measure=lambda s, x, p: {"y": p["gain"] * s["c"] + x["u"] * s["t"] * p["k"]},
        times=times,
    )


PROBLEMS = {
    "explicit with cost": lambda: doe.Problem(enzyme(), cost=lambda x: 1 + x["s"] ** 2),
    "implicit": stirred_tank,
    "sparse": lambda: doe.Problem(chain(100)),
    "rk4": lambda: doe.Problem(driven([0, 1, 2.5])),
    "chosen times": lambda: doe.Problem(driven(doe.SamplingTimes(2, 0, 3))),
    "cvodes": stiff_network,
    "idas": lambda: doe.Problem(equilibrium_dae()),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_input_gradients_match_differences(name):
    problem = PROBLEMS[name]()
    theta = np.array([[item.value for item in problem.model.parameters]])
    study = get_study(problem)
    evaluator = Evaluator(study, Runner(study.model), theta * [[1], [1.2]], per_cost=True)
    points = random_points(problem.model, 2)
    sample = evaluator.sample(points)
    seeds = np.random.default_rng(0).normal(size=sample.sensitivities.shape)
    found = evaluator.gradient(sample, np.arange(2), seeds)
    assert evaluator.runner.evaluations == 4, "the gradient fell back on differences"

    def total(shift):
        return np.einsum("knmp,knmp->n", seeds, evaluator.sample(points + shift).sensitivities)

    expected = np.transpose(
        [(total(step) - total(-step)) / 2e-4 for step in np.diag(1e-4 * study.space.width)]
    )
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_ascent_agrees_with_slsqp_on_concave_problems(seed, constrained):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(6, 6)), rng.uniform(-0.5, 1.5, 6)

    def height(u):
        return -(((u - centre) @ root) ** 2).sum(axis=-1)

    def room(u):
        return (0.3 - ((u - 0.5) ** 2).sum(axis=-1, keepdims=True))[..., : int(constrained)]

    def landscape(u, _):
        def slopes(rows):
            return -2 * (u[rows] - centre) @ root @ root.T, -2 * (u[rows, None] - 0.5)[
                :, : int(constrained)
            ]

        return EvaluatedBatch(
            u,
            height(u),
            room(u),
            (room(u) >= 0).all(axis=1),
            slopes,
            np.full(int(constrained), 1e-8),
        )

    _, values = ascend(landscape, rng.random((8, 6)), np.ones(6, bool), 150, 1e-12)
    constraints = [{"type": "ineq", "fun": room}] * constrained
    best = minimize(
        lambda u: -height(u),
        np.full(6, 0.5),
        method="SLSQP",
        bounds=[(0, 1)] * 6,
        constraints=constraints,
        tol=1e-12,
    )
    np.testing.assert_allclose(values, -best.fun, atol=1e-5)


@pytest.mark.parametrize("kind", ["explicit", "implicit", "dynamic"])
def test_the_gradients_of_limits_match_differences(kind):
    heated = doe.DynamicModel(
        lambda s, x, p: {"T": x["u"] - p["k"] * s["T"] ** 2},
        [doe.Control("u", 0, 1, pieces=60, shape="linear")],
        [doe.Parameter("k", 2.0)],
        [doe.Output("T")],
        states=[doe.State("T", 0.3)],
        times=[6],
    )
    model, name = {
        "explicit": (enzyme(), "rate"),
        "implicit": (chain(20), "c7"),
        "dynamic": (heated, "T"),
    }[kind]
    study = get_study(doe.Problem(model, constraints=[doe.Constraint(name, lower=-1, upper=9)]))
    theta = np.array([[item.value for item in model.parameters]])
    evaluator, point = (
        Evaluator(study, Runner(study.model), theta * [[1], [1.2]], False),
        random_points(model, 1),
    )
    found = evaluator._compute_exact_slack_gradients(evaluator.sample(point), np.arange(1))[0]
    up, down = (
        evaluator.sample(point + step * np.eye(point.size)).slacks for step in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(found, (up - down).T / 2e-3, atol=0.01 * np.abs(found).max())


@pytest.mark.parametrize("outputs", [1, 2, 14])
@pytest.mark.parametrize(("order", "quantities"), [(0, 12), (0, 2), (1, 12), (1, 1), (np.inf, 12)])
def test_updates_give_the_value_of_the_whole_matrix(order, quantities, outputs):
    rng = np.random.default_rng(0)
    targets, rows = rng.normal(size=(2, 12, quantities)), rng.normal(size=(3, 2, 20, 12))
    objective = Objective(
        np.zeros((2, 12, 12)), targets, np.zeros((2, 12, 12)), order, np.array([0.3, 0.7])
    )
    information, added = rows.mT @ rows, rng.normal(size=(3, 2, 5, outputs, 12))
    expected = objective.values((information[:, :, None] + added.mT @ added).swapaxes(1, 2))
    np.testing.assert_allclose(score_added_runs(objective, information, added), expected, atol=1e-9)

    own = rng.normal(size=(3, 2, outputs, 12))
    swaps = Swaps.of(objective, information + own.mT @ own, outputs)
    for _ in range(2):
        now, after = swaps.values(own, added)
        np.testing.assert_allclose(now, objective.values(information + own.mT @ own), atol=1e-9)
        np.testing.assert_allclose(after, expected, atol=1e-9)
        swaps.swap(np.array([0, 2]), own[::2], added[::2, :, 3])
        own[::2] = added[::2, :, 3]
