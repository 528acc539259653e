"""The models of the cases in which two rigs feed a plant.

The recycle plant's reference figures come from a separate implementation in NumPy.
"""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import procdoe as doe
from flowsheets import recycle_plant
from tests.flowsheets.test_idaes_cases import needs_idaes
from tests.studies import assert_close_jacobians, differenced_jacobian, random_points

# A model's builder, a point, the outputs there, and their derivatives by the parameters' logarithms.
REFERENCES = {
    "reactor": (
        recycle_plant.build_batch_reactor,
        [355, 0.75],
        [0.370083736, 0.617245163],
        [[-0.3678729, -0.1036262, 0, 0], [0.3587641, 0.1010603, -0.01251267, -0.005538808]],
    ),
    "still": (
        recycle_plant.build_still,
        [0.16, 0.5],
        [0.421320123, 334.953909152],
        [[0.06526657, 0.03975722], [-3.058184, -1.925171]],
    ),
    "plant": (
        recycle_plant.build_plant,
        [345, 330],
        [602.74207798, 0.921542987, 3.3],
        [
            [-2464.593, 714.3749, 132.4455, -60.32716, 35.72570, 30.07345],
            [0.4107656, -0.1190625, -0.02207426, 0.01005453, -0.005954284, -0.005012242],
            [0, 0, 0, 0, 0, 0],
        ],
    ),
}


@pytest.fixture(scope="module")
def plant():
    return recycle_plant.build_plant()


@pytest.fixture(scope="module")
def two_rigs():
    """The module of the IDAES case, which only tests with the extra can import."""
    from flowsheets.idaes_cases import two_rigs

    return two_rigs


def find_least_cost(plant):
    """Return the plant's inputs at its least cost, by SciPy."""
    scale = np.array([1, 10])
    bounds = np.array([(item.lower, item.upper) for item in plant.inputs]) / scale[:, None]
    found = minimize(lambda u: plant.simulate([u * scale])[0, 0], bounds.mean(1), bounds=bounds)
    return found.x * scale


@pytest.mark.parametrize("name", REFERENCES)
def test_each_model_agrees_with_the_reference(name):
    build, point, outputs, slopes = REFERENCES[name]
    model = build()
    values = [item.value for item in model.parameters]
    np.testing.assert_allclose(model.simulate([point])[0], outputs, rtol=1e-8)
    np.testing.assert_allclose(model.jacobian([point])[0] * values, slopes, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("gap", [0, 1e-12, -1e-7, 0.9e-3, 1.1e-3])
def test_the_batch_reactor_is_smooth_where_its_rate_constants_are_equal(gap):
    reactor = recycle_plant.build_batch_reactor().with_values({"k2": 1 + gap})
    point = [[350, 1]]
    # The Taylor series of B and of ∂B/∂k₂ at k₁ = t = 1.
    amount = (1 - gap / 2 + gap**2 / 6) / np.e
    slope = (-1 / 2 + gap / 3 - gap**2 / 8) / np.e
    assert reactor.simulate(point)[0, 1] == pytest.approx(amount, rel=1e-9)
    assert reactor.jacobian(point)[0, 1, 2] == pytest.approx(slope, rel=1e-8)


def test_the_plant_has_the_reference_optimum(plant):
    best = find_least_cost(plant)
    _, purity, duty = plant.simulate([best])[0]
    assert purity == pytest.approx(0.95752, abs=1e-5)
    assert duty == pytest.approx(3.4197, abs=2e-4)
    assert best[0] == pytest.approx(347.893, abs=2e-3)


@pytest.mark.slow
def test_the_plant_solves_and_has_its_optimum_inside_with_parameters_30_percent_off(plant):
    ranges = [(item.lower, item.upper) for item in plant.inputs]
    lower, upper = np.transpose(ranges)
    points = [*itertools.product(*ranges), *random_points(plant, 20)]
    for factors in itertools.product([0.7, 1.3], repeat=len(plant.parameters)):
        pairs = zip(plant.parameters, factors, strict=True)
        changed = plant.with_values({item.name: item.value * factor for item, factor in pairs})
        assert np.isfinite(changed.simulate(points)).all()
        position = (find_least_cost(changed) - lower) / (upper - lower)
        assert np.abs(position - 0.5).max() < 0.4


@needs_idaes
def test_the_batch_reactor_has_the_kinetics_of_idaes(two_rigs):
    # Without heat, the tube is a batch reactor that starts from the mixture of feed and recycle.
    plant = two_rigs.build_plant().with_values({"dH": 0})
    points = random_points(plant, 5)
    flow, temperature = points.T
    left = plant.simulate(points)[:, 0]
    batches = {"T": temperature, "t": 0.05 / (2 * flow), "c0": (1000 + left) / 2}
    found = two_rigs.build_batch_reactor().simulate(batches)[:, 0]
    np.testing.assert_allclose(found, left, rtol=1e-4)


@needs_idaes
def test_the_calorimeter_has_the_energy_balance_of_idaes(two_rigs):
    plant = two_rigs.build_plant()
    points = random_points(plant, 5)
    left, temperature = plant.simulate(points).T
    rise = two_rigs.build_calorimeter().simulate({"c0": 1000 - left})[:, 0]
    np.testing.assert_allclose(rise, temperature - points[:, 1], rtol=1e-8)


@needs_idaes
def test_the_idaes_plant_agrees_with_an_integration_and_with_differences(two_rigs):
    plant = two_rigs.build_plant()
    points = np.array([[1e-3, 299], [2e-3, 309]])
    # From SciPy's solve_ivp along the tube, with a root finder for the recycle.
    np.testing.assert_allclose(plant.simulate(points)[:, 0], [182.3613, 207.0064], rtol=1e-4)
    values = [item.value for item in plant.parameters]
    slopes = plant.jacobian(points) * values
    assert_close_jacobians(slopes, differenced_jacobian(plant, points) * values, 1e-6)
    assert np.abs(slopes[:, 0]).min() > 50, "every parameter must matter to the NaOH"


@needs_idaes
def test_the_plan_for_the_idaes_plant_meets_its_tolerances_by_differences(two_rigs):
    problem = two_rigs.build_problem()
    result = doe.optimize(dataclasses.replace(problem, scenarios=[{}]), total_cost=2800)
    information = np.zeros((3, 3))
    for rig, columns in zip(problem.model, ([0, 1], [2]), strict=True):
        design = result.designs[rig.name]
        rows = differenced_jacobian(rig.model, design.points)[:, 0] / rig.model.outputs[0].sigma
        information[np.ix_(columns, columns)] = rows.T * design.runs @ rows
    goal = problem.criterion
    slopes = differenced_jacobian(goal.plant, goal.at).transpose(1, 0, 2).reshape(4, 3)
    widths = 1.96 * np.sqrt((slopes @ np.linalg.solve(information, slopes.T)).diagonal())
    np.testing.assert_allclose([item.after for item in result.targets.values()], widths, rtol=1e-3)
    assert (widths < [3, 3, 0.11, 0.11]).all()
