import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import procdoe as doe
from tests.studies import assert_close_jacobians, differenced_jacobian, series, series_solution


def single_state(function, inputs, initial=0.0, times=(1, 2), k=1.0, **more):
    return doe.DynamicModel(
        lambda s, x, p: {"c": function(s, x, p)},
        inputs,
        [doe.Parameter("k", k)],
        [doe.Output("c", 0.1)],
        states=[doe.State("c", initial)],
        times=times,
        **more,
    )


def equilibrium_dae(times=(0, 1, 3)):
    """A total that reacts through its free part, with total = free + K·free²."""
    return doe.DynamicModel(
        lambda s, x, p: {
            "total": x["feed"] - p["k"] * s["free"],
            "free": s["free"] + p["K"] * s["free"] ** 2 - s["total"],
        },
        [doe.Input("start", 1, 3), doe.Control("feed", 0, 1, pieces=2)],
        [doe.Parameter("k", 0.8), doe.Parameter("K", 2.0)],
        [doe.Output("free", 0.01)],
        states=[doe.State("total", "start")],
        algebraic=[doe.Unknown("free", 0.5, lower=0)],
        times=times,
    )


def exact_series_jacobian(a0, times, k1, k2):
    steps = ([1e-30j, 0], [0, 1e-30j])
    return np.array(
        [np.concatenate(series_solution(a0, times, k1 + a, k2 + b)).imag / 1e-30 for a, b in steps]
    ).T


@pytest.mark.parametrize("integrator", ["auto", "rk4", "sundials"])
def test_a_series_reaction_matches_its_closed_form(integrator):
    model, times = series(integrator=integrator), [0.5, 1, 2, 4]
    assert [item.name for item in model.outputs][3:5] == ["A@4", "B@0.5"]
    np.testing.assert_allclose(
        model.simulate([2])[0], np.concatenate(series_solution(2, times)), rtol=1e-6
    )
    assert_close_jacobians(model.jacobian([2]), exact_series_jacobian(2, times, 1, 0.3)[None], 1e-6)


@pytest.mark.parametrize("k2", [1e2, 1e4, 1e8])
def test_the_default_is_right_on_a_stiff_model(k2):
    model, times = series(k2=k2), [0.5, 1, 2, 4]
    # Entry by entry, so that the tiny intermediate counts as much as the reactant.
    np.testing.assert_allclose(
        model.simulate([1])[0], np.concatenate(series_solution(1, times, k2=k2)), rtol=1e-4
    )
    scales = [1, k2]
    expected = exact_series_jacobian(1, times, 1, k2) * scales
    assert_close_jacobians(model.jacobian([1]) * scales, expected[None], 1e-6)


def test_rk4_refuses_a_stiff_model_instead_of_being_wrong():
    with pytest.raises(doe.ModelError, match="integrator='auto'"):
        series(k2=1e8, integrator="rk4").jacobian([1])


@pytest.mark.parametrize("size", [1e-12, 1e9])
@pytest.mark.parametrize("integrator", ["rk4", "sundials"])
def test_accuracy_does_not_depend_on_units(size, integrator):
    model = single_state(
        lambda s, x, p: -p["k"] * s["c"] ** 2 / size,
        [doe.Input("c0", 0, size)],
        "c0",
        integrator=integrator,
    )
    np.testing.assert_allclose(model.simulate([size])[0] / size, [1 / 2, 1 / 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("control", "values", "integrals"),
    [
        (doe.Control("u", 0, 9), [3], [3, 6]),
        (doe.Control("u", 0, 9, pieces=4), [1, 2, 3, 4], [1.5, 5]),
        (doe.Control("u", 0, 9, pieces=[0.25]), [8, 0], [2, 2]),
        (doe.Control("u", 0, 9, shape="linear"), [0, 4], [1, 4]),
        (doe.Control("u", 0, 9, pieces=[1.5], shape="linear"), [0, 3, 1], [1, 3.25]),
    ],
)
def test_controls_are_integrated_exactly(control, values, integrals):
    model = single_state(lambda s, x, p: p["k"] * x["u"], [control])
    np.testing.assert_allclose(model.simulate([values])[0], integrals)


def test_an_initial_state_may_be_a_parameter_and_rates_may_use_the_time():
    model = single_state(
        lambda s, x, p: x["a"] * s["t"] * s["c"], [doe.Input("a", 0, 1)], "k", (0, 2), k=3.0
    )
    np.testing.assert_allclose(model.jacobian([1]).ravel(), [1, np.exp(2)], rtol=1e-6)


def test_a_dae_matches_its_reduced_ode():
    def free(total):
        return (np.sqrt(1 + 8 * total) - 1) / 4

    def advance(total, feed, span):
        return solve_ivp(
            lambda t, y: feed - 0.8 * free(y), span, [total], rtol=1e-11, atol=1e-12
        ).y[0, -1]

    totals = [2, advance(2, 0.2, (0, 1)), advance(advance(2, 0.2, (0, 1.5)), 0.9, (1.5, 3))]
    model, point = equilibrium_dae(), [[2, 0.2, 0.9]]
    np.testing.assert_allclose(model.simulate(point)[0], free(np.array(totals)), rtol=1e-6)
    assert_close_jacobians(model.jacobian(point), differenced_jacobian(model, point, 1e-3), 1e-4)


def test_a_dae_can_be_designed():
    result = doe.optimize(
        equilibrium_dae(), options={"screening_points": 32, "starts": 3, "final_search_factor": 1}
    )
    assert result.converged
    assert (
        result.log10_det
        >= doe.optimize(doe.Problem(equilibrium_dae(), grid=3), "ybt").log10_det - 1e-5
    )


def test_a_blow_up_fails_only_its_own_points_and_prints_nothing(capfd):
    model = single_state(lambda s, x, p: p["k"] * s["c"] ** 2, [doe.Input("c0", 0, 2)], "c0")
    with pytest.warns(RuntimeWarning, match="2 of 3 points"):
        outputs = model.simulate([0.25, 1, 2])
    np.testing.assert_allclose(outputs[0], [1 / 3, 1 / 2], rtol=1e-6)
    assert np.isnan(outputs[1:]).all()
    assert capfd.readouterr() == ("", "")


def test_a_fast_forcing_is_not_stepped_over():
    def pulsed(s, x, p):
        # Even steps would all land on zeros of this forcing, whose mean is one half.
        return p["k"] * (x["a"] + ca.sin(np.pi * 64 * s["t"]) ** 2)

    model = single_state(pulsed, [doe.Input("a", 1, 2)])
    result = doe.optimize(model, "ybt", candidates=[1, 2])
    assert result.log10_det == pytest.approx(np.log10((2.5**2 + 5**2) / 0.1**2), abs=1e-5)


def test_chosen_sampling_times_match_the_closed_form():
    model = series(doe.SamplingTimes(3, 0, 10, spacing=0.5))
    assert [item.name for item in model.inputs] == ["A0", "t_0", "t_1", "t_2"]
    times = [0.0, 2.2, 7.1]
    np.testing.assert_allclose(
        model.simulate([[2, *times]])[0], np.concatenate(series_solution(2, times)), rtol=1e-5
    )


def test_the_best_samples_of_a_decay_straddle_its_time_constant():
    def best_times(count, spacing):
        times = doe.SamplingTimes(count, 0, 10, spacing=spacing)
        return doe.optimize(
            single_state(lambda s, x, p: -p["k"] * s["c"], [], 1.0, times, k=0.5)
        ).design.points[0]

    np.testing.assert_allclose(best_times(1, 0), [2], rtol=1e-3)
    first = np.linspace(0, 4, 40001)
    expected = first[np.argmax(sum((first + gap) ** 2 * np.exp(-(first + gap)) for gap in (0, 1)))]
    found = best_times(2, 1)
    np.testing.assert_allclose(found, [expected, expected + 1], atol=2e-3)
    assert found[1] - found[0] >= 1 - 1e-9


def test_trajectories_hold_states_between_the_samples():
    curves = series().trajectories([1], [0, 0.3])
    np.testing.assert_allclose(curves["B"][0], series_solution(1, [0, 0.3])[1], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [2, 1]}, "rising"),
        ({"horizon": 1}, "ends before"),
        ({"initial": "c00"}, "Did you mean 'c0'"),
        ({"integrator": "rk45"}, "Did you mean 'rk4'"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(doe.InputError, match=message):
        single_state(lambda s, x, p: -s["c"], [doe.Input("c0", 0, 1)], **changes)


def test_an_unknown_order_works_from_an_empty_reactor():
    model = single_state(
        lambda s, x, p: x["feed"] - s["c"] ** p["k"], [doe.Input("feed", 0, 2)], k=2.0
    )
    np.testing.assert_allclose(model.simulate([1])[0], np.tanh([1, 2]), rtol=1e-5)
    assert_close_jacobians(model.jacobian([1]), differenced_jacobian(model, [1], 1e-3), 1e-4)


@pytest.mark.parametrize("integrator", ["auto", "sundials"])
def test_a_constant_zero_may_be_raised_to_a_parameter(integrator):
    model = doe.DynamicModel(
        lambda s, x, p: {"c": -p["k"] * s["c"] / (1 + ca.SX(0) ** p["k"])},
        [doe.Input("c0", 1, 2)],
        [doe.Parameter("k", 0.7)],
        [doe.Output("c", 0.01)],
        states=[doe.State("c", "c0")],
        times=[2],
        integrator=integrator,
    )
    assert model.jacobian([1.5]).item() == pytest.approx(-3 * np.exp(-1.4), rel=1e-5)
