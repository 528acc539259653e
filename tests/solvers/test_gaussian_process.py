import numpy as np
from scipy.optimize import approx_fprime

from procdoe.solvers import gaussian_process as gp


def test_the_gaussian_process_learns_which_control_lingers():
    unit = np.random.default_rng(0).random((60, 10))
    lagged = unit[:, :5] @ 0.85 ** np.arange(4, -1, -1)
    targets = np.sin(2 * lagged)[:, None] + np.cos(3 * unit[:, [7]])
    shape = gp.fit_shape(unit, targets, None, controls=[slice(0, 5), slice(5, 10)])
    assert shape.shears[0] > 0.7 > 0.2 > shape.shears[1]

    shape = gp.Shape.usual(10, shape.controls)
    expected = approx_fprime(
        shape.pack() + 0.1,
        lambda v: gp._negative_log_likelihood(shape.unpacked(v), unit, targets)[0],
        1e-6,
    )
    found = gp._negative_log_likelihood(shape.unpacked(shape.pack() + 0.1), unit, targets)[1]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_gaussian_process_interpolates_and_has_the_right_gradients():
    rng = np.random.default_rng(0)
    unit = rng.random((30, 2))
    targets = np.column_stack([np.log(0.01 + unit[:, 0]), np.sin(3 * unit.sum(axis=1))])
    shape = gp.fit_shape(unit, targets[:, :1], None)
    assert shape.bends[0] > 1, "the steep end should be stretched"
    assert shape.log_lengths[1] > shape.log_lengths[0] + 1, "the second input does not matter"

    shape = gp.Shape(np.array([-1, -0.5]), np.array([2.0, -1.0]), -10.0, np.array([0.4]))
    expected = approx_fprime(
        shape.pack(),
        lambda v: gp._negative_log_likelihood(shape.unpacked(v), unit, targets)[0],
        1e-6,
    )
    np.testing.assert_allclose(
        gp._negative_log_likelihood(shape, unit, targets)[1], expected, atol=1e-3
    )

    process = gp.GaussianProcess(shape, unit, targets)
    np.testing.assert_allclose(process.predict(unit).means, targets, atol=0.02)

    def mixed(u):
        prediction = process.predict(u[None])
        return prediction.means[0] @ [1, 2] + 3 * prediction.doubt[0]

    where = np.array([0.3, 0.6])
    found = process.predict(where[None]).gradient(np.arange(1), np.array([[1, 2]]), np.array([3.0]))
    np.testing.assert_allclose(found[0], approx_fprime(where, mixed, 1e-7), atol=1e-4)
