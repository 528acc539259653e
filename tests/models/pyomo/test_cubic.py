"""Roots of cubics against cubics that are built from their roots."""

import numpy as np
import pyomo.environ as pyo
import pytest

import procdoe as doe


def both_roots(coefficients):
    doe.register_ipopt()
    functions = [pyo.ExternalFunction(library=None, function=f"cubic_root_{end}") for end in "lh"]
    return [function.evaluate_fgh(list(map(float, coefficients))) for function in functions]


def assert_is_root(found, root, coefficients, tolerance=1e-9):
    """The derivatives follow from the implicit function theorem."""
    b, c, _ = coefficients
    slope, powers = 3 * root**2 + 2 * b * root + c, np.array([root**2, root, 1])
    gradient = -powers / slope
    mixed = np.outer([2 * root, 1, 0], gradient)
    hessian = -(mixed + mixed.T + (6 * root + 2 * b) * np.outer(gradient, gradient)) / slope
    assert found[0] == pytest.approx(root, rel=tolerance)
    np.testing.assert_allclose(found[1], gradient, rtol=100 * tolerance)
    triangle = hessian[np.tril_indices(3)]
    np.testing.assert_allclose(found[2], triangle, atol=1000 * tolerance * np.abs(triangle).max())


def test_random_roots_of_any_size():
    rng = np.random.default_rng(0)
    for _ in range(300):
        roots = 10 ** rng.uniform(-9, 0.5, 3) * rng.choice([1, 1, -1], 3)
        if has_pair := rng.random() < 0.4:
            roots = np.array(
                [roots[0], *(roots[1] * (1 + rng.uniform(0.1, 3) * np.array([1j, -1j])))]
            )
        coefficients = np.poly(roots).real[1:]
        ends = [roots[0].real] * 2 if has_pair else [roots.min(), roots.max()]
        for found, root in zip(both_roots(coefficients), ends, strict=True):
            assert_is_root(found, root, coefficients)


@pytest.mark.parametrize("gap", [1e-4, 1e-9, 0, 1e-9j, 1e-4j])
def test_a_root_is_not_upset_where_the_other_two_merge(gap):
    for apart, end in ((0.9, 1), (0.01, 0)):
        coefficients = np.poly([apart, 0.25 - gap, 0.25 + gap]).real[1:]
        found = both_roots(coefficients)
        assert_is_root(found[end], apart, coefficients)
        if abs(gap) == 1e-4:
            other = apart if np.iscomplex(gap) else 0.25 + gap * (1 - 2 * end)
            assert_is_root(found[1 - end], other, coefficients, 1e-8)


@pytest.mark.parametrize("spread", [1e-2, 1e-3, 0])
def test_near_the_critical_point_all_three_merge(spread):
    low, high = both_roots(np.poly(0.3074 + spread * np.array([-1, 0.2, 1]))[1:])
    error = 1e-9 if spread else 2e-5  # The cube root of rounding.
    assert (low[0], high[0]) == pytest.approx((0.3074 - spread, 0.3074 + spread), abs=error)
    assert np.isfinite([*low[1], *high[1]]).all()


def test_a_function_with_a_library_is_left_to_it(tmp_path):
    doe.register_ipopt()
    assert pyo.ExternalFunction(library=None, function="cbrt").evaluate([-8]) == pytest.approx(-2)
    with pytest.raises(OSError, match="absent"):
        pyo.ExternalFunction(library=str(tmp_path / "absent.so"), function="cbrt").evaluate([8])
