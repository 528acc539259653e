"""The Gaussian process learns its coordinates, and its gradients match differences."""

import numpy as np
from scipy.optimize import approx_fprime

from procdoe.solvers.gaussian_process import GaussianProcess, Kernel, compute_loss, fit_kernel

# Log length scales, bends, a mixing matrix and the log nugget, for two inputs.
HYPERPARAMETERS = np.array([-1, -0.5, 2, -1, 1, 0.4, -0.2, 1, -10])
UNIT = np.random.default_rng(0).random((30, 2))
TARGETS = np.column_stack([np.log(0.01 + UNIT[:, 0]), np.sin(3 * UNIT.sum(axis=1))])


def test_it_learns_a_steep_end_and_an_input_without_effect():
    kernel = fit_kernel(UNIT, TARGETS[:, :1], ())
    assert kernel.bends[0] > 1
    effects = np.linalg.norm(kernel.mixing, axis=1)
    assert effects[0] > np.e * effects[1]


def test_it_learns_which_combinations_of_a_controls_pieces_matter():
    unit = np.random.default_rng(0).random((260, 10))
    fading = 0.85 ** np.arange(4, -1, -1)
    targets = np.column_stack([np.sin(2 * unit[:, :5] @ fading), np.cos(3 * unit[:, 7])])
    kernel = fit_kernel(unit[:60], targets[:60], [slice(0, 5), slice(5, 10)])
    means = GaussianProcess(kernel, unit[:60], targets[:60]).predict(unit[60:]).means
    assert ((means - targets[60:]).std(axis=0) < 0.15 * targets.std(axis=0)).all()


def test_reordering_the_inputs_changes_no_prediction():
    where = np.random.default_rng(1).random((20, 2))
    first, second = (
        GaussianProcess(fit_kernel(UNIT[:, order], TARGETS, ()), UNIT[:, order], TARGETS)
        .predict(where[:, order])
        .means
        for order in ([0, 1], [1, 0])
    )
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_the_gradient_of_the_likelihood_matches_differences():
    def evaluate(hyperparameters):
        return compute_loss(Kernel(hyperparameters, 2), UNIT, TARGETS)

    expected = approx_fprime(HYPERPARAMETERS, lambda vector: evaluate(vector)[0], 1e-6)
    np.testing.assert_allclose(evaluate(HYPERPARAMETERS)[1], expected, atol=1e-3)


def test_it_interpolates_and_its_gradients_match_differences():
    process = GaussianProcess(Kernel(HYPERPARAMETERS, 2), UNIT, TARGETS)
    np.testing.assert_allclose(process.predict(UNIT).means, TARGETS, atol=0.02)
    combinations = np.array([[1, 2], [0, -1]])

    def combine(unit):
        prediction = process.predict(unit[None])
        return combinations @ prediction.means[0] + 3 * prediction.deviations[0]

    where = np.array([0.3, 0.6])
    found = process.predict(where[None]).differentiate(np.arange(1), combinations, 3)
    np.testing.assert_allclose(found[0], approx_fprime(where, combine, 1e-7), atol=1e-4)


def test_it_is_surer_on_a_plateau_than_on_a_flank():
    unit = np.linspace(0, 1, 21)[:, None]
    targets = np.tanh(30 * (unit - 0.22))
    process = GaussianProcess(Kernel(np.array([-2, 0, 1, -12]), 1), unit, targets)
    flank, plateau = process.predict(np.array([[0.225], [0.775]])).deviations
    assert flank > 3 * plateau


def test_repeated_points_and_constant_targets_are_taken():
    unit = np.vstack([UNIT, UNIT])
    targets = np.full((60, 1), 2.0)
    prediction = GaussianProcess(fit_kernel(unit, targets, ()), unit, targets).predict(UNIT / 2)
    np.testing.assert_allclose(prediction.means, 2)
    assert np.isfinite(prediction.deviations).all()
