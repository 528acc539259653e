"""Reactors where a reactant runs out, a tank has several states, or a constant nears 0."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import procdoe as doe
from tests.flowsheets.test_reactors import TIMES, close, reactor


@pytest.mark.parametrize(("order", "size"), [(0, 1e4), (0.05, 1e-9), (0.3, 1), (0.8, 1e-9)])
def test_an_estimated_order_has_its_derivatives_beyond_the_end(order, size):
    def left(k, n):
        return np.maximum(size ** (1 - n) - (1 - n) * k * TIMES, 0) ** (1 / (1 - n)) / size

    k = 1.3 * size ** (1 - order)
    model = reactor(["A -> B"], ["A0"], {"k1": k, "n": order}, "A", orders={1: {"A": "n"}})
    close(model.simulate([[size], [0]]) / size, [left(k, order), np.zeros(3)])
    slopes = [
        (left(k * (1 + 1e-6), order) - left(k * (1 - 1e-6), order)) / 2e-6,
        (left(k, order + 1e-6) - left(k, order - 1e-6)) / 2e-6,
    ]
    np.testing.assert_allclose(
        model.jacobian([[size]])[0] * [k, 1] / size, np.transpose(slopes), rtol=1e-4, atol=1e-5
    )


def test_a_low_order_is_fitted_from_samples_after_the_end():
    t = np.arange(1.0, 9.0)
    left = np.array([0.803, 0.608, 0.428, 0.244, 0.072, 0.004, 0.013, 0.009])
    expected = least_squares(
        lambda q: np.maximum(1 - (1 - q[1]) * q[0] * t, 0) ** (1 / (1 - q[1])) - left, [0.2, 0.5]
    ).x
    model = reactor(["A -> B"], ["A0"], {"k1": 0.2, "n": 1}, "A", orders={1: {"A": "n"}})
    fit = doe.fit(model, {"A0": np.ones(8), "t": t, "A": left})
    np.testing.assert_allclose(list(fit.values.values()), expected, atol=5e-4)


@pytest.mark.parametrize(("start", "k", "size"), [(1, 1, 1), (1e4, 1e-13, 1e-9)])
def test_steps_of_order_zero_share_an_intermediate_by_their_constants(start, k, size):
    times = np.array([1, 3, 8])
    values = {"k1": 0.05 * size, "k2": 0.15 * size, "k3": k}
    orders = {1: {"B": 0}, 2: {"B": 0}}
    model = reactor(
        ["B -> C", "B -> D", "A -> B"], ["A0"], values, "BCD", orders=orders, times=times
    )
    made = -start * np.expm1(-k * times) / size
    left = np.maximum(made - 0.2 * times, 0)
    close(model.simulate([[start]]) / size, [left, (made - left) / 4, (made - left) * 3 / 4])


def test_two_reactants_of_order_zero_run_out_together():
    model = reactor(["A + B -> C"], ["A0", "B0"], {"k1": 1}, "C", orders={1: {"A": 0, "B": 0}})
    close(model.simulate([[0.7, 0.7], [2, 0.7], [0, 0]]), np.minimum(TIMES, [[0.7], [0.7], [0]]))


def test_a_fed_reactant_of_order_zero_reacts_as_it_comes():
    feed = doe.Control("F", 0, 1, pieces=[1])
    values = {"k1": 1, "V0": 1, "A_feed": 3}
    model = reactor(["A -> B"], [feed], values, "B", "fed-batch", orders={1: {"A": 0}})
    fed = 0.2 * np.minimum(TIMES, 1)
    close(model.simulate([[0.2, 0]]), 3 * fed / (1 + fed))


def test_a_reversible_step_of_order_zero_finds_its_equilibrium_from_both_sides():
    model = reactor(
        ["A <=> B"], ["A0", "B0"], {"k1": 1, "K1": 49}, "A", orders={1: {"A": 0}}, times=[30]
    )
    close(model.simulate([[1, 0], [0, 1]]), [0.02, 0.02])


def test_a_tank_of_order_zero_runs_dry():
    model = reactor(["A -> B"], ["A0", "tau"], {"k1": 0.1}, "AB", "cstr", orders={1: {"A": 0}})
    points = [[2, 5], [1, 15], [1e-9, 1], [0, 1]]
    np.testing.assert_allclose(
        model.simulate(points), [[1.5, 0.5], [0, 1], [0, 1e-9], [0, 0]], atol=1e-8
    )
    close(model.jacobian(points), [-5, 5, 0, 0, 0, 0, 0, 0])


def test_a_chemostat_lives_wherever_it_can():
    growth = {1: lambda c, x, p: p["k1"] * c["S"] / (p["Ks"] + c["S"]) * c["X"]}
    model = reactor(["2 S -> X"], ["S0", "tau"], {"k1": 0.5, "Ks": 0.2}, "SX", "cstr", rates=growth)
    # At 20 g/l, the culture washes out below 2.02 h.
    feed, tau = np.meshgrid([1e-9, 20, 30, 50, 1e4], [1, 2.0199, 2.0201, 3, 5, 10, 15, 20, 1e3])
    left = np.where(tau > 2, np.minimum(0.2 / (0.5 * tau - 1), feed), feed)
    found = model.simulate(np.column_stack([feed.flat, tau.flat]))
    close(found.T / feed.flat, [left / feed, (1 - left / feed) / 2])


def test_a_tank_is_solved_on_both_sides_of_washout_and_at_it():
    model = reactor(["A + B -> 2 B"], ["A0", "tau"], {"k1": 0.5}, "B", "cstr")
    found = model.simulate([[1, 1.9999], [1, 2], [1, 2.0001]]).ravel()
    np.testing.assert_allclose(found, [0, 0, 1 - 2 / 2.0001], rtol=1e-6, atol=1e-12)


def start_up(balances, start):
    """Return the state after 300 residence times, and whether it has come to rest."""
    run = solve_ivp(
        lambda _, y: balances(*y),
        (0, 300),
        start,
        "LSODA",
        np.arange(280, 301),
        rtol=1e-9,
        atol=1e-14,
    )
    return run.y[:, -1], np.ptp(run.y, axis=1).max() < 1e-5


@pytest.mark.parametrize("seed", range(2))
def test_an_inhibited_culture_ends_where_its_start_up_does(seed):
    rng = np.random.default_rng(seed)
    half, inhibition, death = rng.uniform([0.1, 2, 0], [1, 10, 0.05])

    def grow(s, x):
        return s * x / (half + s + s**2 / inhibition)

    rates = {1: lambda c, x, p: p["k1"] * grow(c["S"], c["X"])}
    inputs = ["S0", "X0", "tau"]
    model = reactor(
        ["2 S -> X", "X -> 0"], inputs, {"k1": 1, "k2": death}, "SX", "cstr", rates=rates
    )
    points = rng.uniform([1, -0.5, 1], [40, 0.5, 10], (12, 3)).clip(0)
    for (feed, cells, tau), found in zip(points, model.simulate(points), strict=True):
        expected, is_at_rest = start_up(
            lambda s, x: [
                feed - s - 2 * tau * grow(s, x),  # noqa: B023
                cells - x + tau * (grow(s, x) - death * x),  # noqa: B023
            ],
            [feed, cells + 1e-6 * feed],
        )
        if is_at_rest:
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def cooled_tank(rise, cooling, **settings):
    values = {"k1": 1, "E1": doe.Parameter("E1", 8000, unit="K"), "dH1": -rise, "rho_cp": 1}
    values |= {"A0": 1, "UA": cooling, "Tj": 300, "T0": 300}
    return reactor(["A -> B"], ["tau"], values, "AT", "cstr", reference_temperature=300, **settings)


def cooled_start_up(rise, cooling, tau):
    def balances(a, kelvins):
        rate = tau * np.exp(-8000 * (1 / kelvins - 1 / 300)) * a
        return [1 - a - rate, (300 - kelvins) * (1 + tau * cooling) + rise * rate]

    return start_up(balances, [1, 300])


@pytest.mark.filterwarnings("ignore:.*start-up")
@pytest.mark.parametrize(("rise", "cooling", "oscillates"), [(120, 2, False), (200, 20, True)])
def test_a_cooled_tank_ignites_or_oscillates_as_its_start_up_does(rise, cooling, oscillates):
    taus = np.geomspace(0.02, 0.4, 10)
    found = cooled_tank(rise, cooling).simulate(taus[:, None])
    expected = [cooled_start_up(rise, cooling, tau) for tau in taus]
    close(found, [state if is_at_rest else [np.nan] * 2 for state, is_at_rest in expected])
    assert np.isnan(found).any() == oscillates
    assert found[0, 0] > 0.9 > 0.2 > np.nanmin(found[:, 0])


def test_unknowns_choose_the_ignited_state_of_a_tank():
    cold = cooled_tank(120, 2).simulate([[0.02]])[0]
    a, kelvins = cooled_tank(120, 2, unknowns=[doe.Unknown("T", 420, 390, 500)]).simulate([[0.02]])[
        0
    ]
    assert cold[1] < 310 < 390 < kelvins
    close(
        [1 - a, 1.04 * (kelvins - 300)],
        np.array([1, 120]) * 0.02 * a * np.exp(8000 / 300 - 8000 / kelvins),
    )


def test_an_oscillating_tank_says_so():
    """The Brusselator's only steady state lies inside a limit cycle."""
    steps = ["0 -> X", "2 X + Y -> 3 X", "X -> Y", "X -> 0"]
    model = reactor(steps, ["tau"], {"k1": 1, "k2": 1, "k3": 3, "k4": 1}, "X", "cstr")
    with pytest.raises(doe.ModelError, match="oscillate"):
        model.simulate([[100]])


def test_constants_keep_above_zero():
    model = reactor(["A -> B", "A -> C"], ["A0"], {"k1": 0.1, "k2": 0.002}, "AB", times=[20])
    data = {"A0": [1] * 3, "t": [5, 10, 20], "A": [0.62, 0.38, 0.15], "B": [0.41, 0.64, 0.88]}
    fit = doe.fit(model, data)
    assert fit.values["k2"] == pytest.approx(0, abs=1e-8)
    assert fit.confidence_intervals["k2"][0] >= 0
    values = {
        "k1": doe.Parameter("k1", 1, lower=0.5, upper=2),
        "K1": doe.Parameter("K1", 1, lower=-1),
    }
    found = reactor(["A <=> B"], ["A0"], values, "A").parameters
    assert [(item.lower, item.upper) for item in found] == [(0.5, 2), (0, np.inf)]
    with pytest.raises(doe.InputError, match="'k1' cannot be negative"):
        reactor(["A -> B"], [doe.Input("k1", -1, 1)], {"A0": 1}, "A")
