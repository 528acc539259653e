"""The steady state that is reached from a start, on equations whose basins are known."""

import numpy as np
import pytest

import procdoe as doe


def model(rate, settling_time=10):
    return doe.ImplicitModel(
        lambda z, x, p: [rate(z["y"], p["a"])],
        [doe.Input("start", -3, 3)],
        [doe.Parameter("a", 4)],
        [doe.Output("y", 0.1)],
        unknowns=[doe.Unknown("y", lambda x, p: x["start"])],
        settling_time=settling_time,
    )


@pytest.mark.parametrize("settling_time", [1e-3, 10])
def test_each_start_ends_in_its_own_basin(settling_time):
    """dy/dt = a y − y³ leads from either side of the unstable 0 to ±√a."""
    wells = model(lambda y, a: a * y - y**3, settling_time)
    starts = np.array([[-3], [-1e-6], [1e-6], [1.15], [3]])
    np.testing.assert_allclose(wells.simulate(starts), 2 * np.sign(starts))
    np.testing.assert_allclose(wells.jacobian(starts)[:, 0], np.sign(starts) / 4)


@pytest.mark.parametrize("rate", [lambda y, a: y - a, lambda y, a: y**3 - a])
def test_an_unstable_state_is_not_returned(rate):
    with pytest.raises(doe.ModelError, match="no stable steady state"):
        model(rate).simulate([[2]])


def test_the_settling_time_must_be_positive():
    with pytest.raises(doe.InputError, match="settling time"):
        model(lambda y, a: a - y, 0)
