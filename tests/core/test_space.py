import casadi as ca
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.stats import qmc

import procdoe as doe
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace
from procdoe.core.transform import Transform


def test_the_plain_sobol_sequence_is_scipys_and_continues():
    sequence = SobolSequence(25, None)
    ours = np.vstack([sequence.take(100), sequence.take(412)])
    np.testing.assert_array_equal(ours, qmc.Sobol(25, scramble=False).random(512))


@pytest.mark.parametrize("seed", range(3))
def test_scrambling_keeps_one_point_in_each_cell(seed):
    cells = (SobolSequence(2, seed).take(64) * 8).astype(int)
    assert len(np.unique(cells, axis=0)) == 64


@pytest.mark.parametrize("seed", range(10))
def test_samples_satisfy_random_linear_constraints(seed):
    rng = np.random.default_rng(seed)
    inputs = [doe.Input(f"x{i}", 0, 10.0**i) for i in range(4)]
    rows = rng.normal(size=(3, 4)) / 10.0 ** np.arange(4)
    limits = rows @ (rng.uniform(0.2, 0.8, 4) * 10.0 ** np.arange(4))

    def combination(row):
        return lambda x: sum(float(c) * x[f"x{i}"] for i, c in enumerate(row))

    constraints = [doe.Constraint(combination(rows[0]), equals=limits[0])]
    constraints += [doe.Constraint(combination(rows[i]), upper=limits[i] + 0.01) for i in (1, 2)]
    points = DesignSpace(inputs, constraints).sample(50, SobolSequence(4, seed))
    assert len(points) == 50
    np.testing.assert_allclose(points @ rows[0], limits[0], atol=1e-9)
    assert (points @ rows[1:].T <= limits[1:] + 0.01 + 1e-9).all()


def test_a_resolution_gives_round_multiples_within_the_bounds():
    space = DesignSpace([doe.Input("x", 0.05, 0.75, resolution=0.1)])
    assert space.snap(np.array([[0.0], [0.31], [0.9]])).ravel().tolist() == [0.1, 0.3, 0.7]
    assert space.count() == 7


def test_a_comparison_is_not_taken_for_a_quantity():
    with pytest.raises(doe.InputError, match="comparison"):
        DesignSpace([doe.Input("x", 0, 1)], [doe.Constraint(lambda x: x["x"] <= 0.5, upper=1)])


@pytest.mark.filterwarnings("error")
def test_a_seed_gives_scipys_points_for_any_counts_without_a_warning():
    sequence = SobolSequence(2, 7)
    ours = np.vstack([sequence.take(count) for count in (0, 6, 0, 1, 9)])
    np.testing.assert_array_equal(ours, qmc.Sobol(2, rng=7).random(16))


@pytest.mark.parametrize("seed", range(5))
def test_a_transform_has_an_inverse_and_its_derivative(seed):
    rng = np.random.default_rng(seed)
    offsets = np.where(rng.random((2, 6)) < 0.5, 10 ** rng.uniform(-6, 0, (2, 6)), np.inf)
    transform = Transform(-rng.random(6), 10 * rng.random(6), offsets)
    unit = rng.uniform(0.01, 0.99, (20, 6))
    values = transform.from_unit(unit)
    np.testing.assert_allclose(transform.to_unit(values), unit, atol=1e-9)
    slopes = (transform.from_unit(unit + 1e-5) - transform.from_unit(unit - 1e-5)) / 2e-5
    np.testing.assert_allclose(transform.compute_derivative(values), slopes, rtol=1e-4)
    assert (
        transform.from_unit(np.array([[0.0] * 6, [1.0] * 6])) == [transform.lower, transform.upper]
    ).all()


def test_a_range_of_two_decades_is_logarithmic_on_either_side_of_zero():
    transform = Transform.for_bounds([0.1, -1e4, 1, -1, 1], [10, -1, 9, 1e3, 9], [0, 0, 0, 1, 1])
    np.testing.assert_allclose(transform.from_unit(np.full(5, 0.5)), [1, -100, 5, 499.5, 3])


def test_a_projection_onto_linear_constraints_is_isotonic_regression():
    inputs = [doe.Input(f"t{i}", 0, 1) for i in range(12)]
    rising = doe.Constraint(lambda x: list(np.diff(list(x.values()))), lower=0)
    slacks = DesignSpace(inputs, [rising]).slacks
    points = np.random.default_rng(0).random((20, 12))
    assert slacks.is_linear
    expected = [isotonic_regression(point).x for point in points]
    np.testing.assert_allclose(slacks.project(points, np.ones(12, bool)), expected, atol=1e-12)


def test_a_step_function_is_not_taken_for_a_linear_constraint():
    stepped = doe.Constraint(lambda x: x["x"] + ca.floor(x["x"]), upper=2.5)
    space = DesignSpace([doe.Input("x", 0, 3)], [stepped])
    assert space.contains(np.array([[1.4], [1.6]])).tolist() == [True, False]
