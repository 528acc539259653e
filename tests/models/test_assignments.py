"""Events that assign states, and steady states, against closed forms."""

import casadi as ca
import numpy as np
import pytest

import procdoe as doe
from procdoe.models.model import build_spec
from tests.models.test_switches import TIMES, assert_follows, tank


def event(when, assign):
    return doe.Event(
        lambda s, x, p: when(s["c"], s["t"], x["u"], *p.values()),
        lambda s, x, p: {"c": assign(s["c"], s["t"], x["u"], *p.values())},
    )


def assert_gradients(model, point):
    """The adjoint's gradient of the outputs and their Jacobian by the inputs, against differences."""
    backend, point = build_spec(model).backend, np.array([point], dtype=float)
    theta = np.array([item.value for item in model.parameters])
    response = backend.compute_response(point, theta)
    rng = np.random.default_rng(0)
    by_outputs, by_jacobians = (
        rng.normal(size=a.shape) for a in (response.outputs, response.jacobians)
    )
    found = backend.compute_vjp(point, theta, response.solver_state, by_outputs, by_jacobians)

    def total(x):
        return (model.simulate(x) * by_outputs).sum() + (model.jacobian(x) * by_jacobians).sum()

    expected = [(total(point + d) - total(point - d)) / 2e-3 for d in 1e-3 * np.eye(point.size)]
    np.testing.assert_allclose(found[0], expected, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("integrator", ["auto", "sundials"])
def test_a_culture_is_diluted_whenever_it_reaches_a_level(integrator):
    split = event(lambda c, t, u, k, f: c >= 1 + u, lambda c, t, u, k, f: f * c)
    model = tank(
        lambda c, t, u, k, f: k * c, {"k": 0.6, "f": 0.4}, 1, events=[split], integrator=integrator
    )

    def exact(u, k, f):
        count = np.maximum(np.ceil((k * TIMES - np.log(1 + u)) / -np.log(f)), 0)
        return np.exp(k * TIMES) * f**count

    assert_follows(model, exact, tolerance=3e-5)
    assert_gradients(model, [1.3])


def test_a_bouncing_ball():
    model = doe.DynamicModel(
        lambda s, x, p: {"h": s["v"], "v": -p["g"]},
        [doe.Input("u", 1, 2)],
        [doe.Parameter("g", 9.81), doe.Parameter("e", 0.8)],
        [doe.Output("h", 0.01)],
        states=[doe.State("h", "u"), doe.State("v", 0)],
        times=[0.3, 0.9, 1.5],
        events=[doe.Event(lambda s, x, p: s["h"] <= 0, lambda s, x, p: {"v": -p["e"] * s["v"]})],
    )

    def exact(u, g, e):
        heights = []
        for t in (0.3, 0.9, 1.5):
            speed = np.sqrt(2 * g * u)
            t += speed / g
            while t > 2 * speed / g:
                t, speed = t - 2 * speed / g, e * speed
            heights.append(speed * t - g * t**2 / 2)
        return np.array(heights)

    assert_follows(model, exact)
    assert_gradients(model, [1.3])


@pytest.mark.parametrize("moment", [lambda u, lag: 2.5, lambda u, lag: u + lag])
def test_an_event_at_a_time_sets_off_another(moment):
    """The first triples the state. That takes it over 1.2, whereupon the second adds the time."""
    events = [
        event(lambda c, t, u, k, lag: c > 1.2, lambda c, t, u, k, lag: c + t),
        event(lambda c, t, u, k, lag: t >= moment(u, lag), lambda c, t, u, k, lag: 3 * c),
    ]
    model = tank(lambda c, t, u, k, lag: -k * c * lag, {"k": 0.1, "lag": 0.9}, 1, events=events)

    def exact(u, k, lag):
        t = moment(u, lag)
        return np.exp(-k * lag * TIMES) * np.where(t < TIMES, 3 + t * np.exp(k * lag * t), 1)

    assert_follows(model, exact)
    assert_gradients(model, [1.2])


def test_doses_controls_and_periods_set_off_events():
    periodic = event(lambda c, t, u, k: ca.fmod(t, 3) < 1, lambda c, t, u, k: u)
    model = tank(lambda c, t, u, k: -k * c, {"k": 0.3}, 0.5, events=[periodic])
    assert_follows(model, lambda u, k: np.where(TIMES < 3, 0.5, u) * np.exp(-k * (TIMES % 3)))
    overflow = event(lambda c, t, u, k: c > 2, lambda c, t, u, k: c / 4)
    model = tank(
        lambda c, t, u, k: -k * c,
        {"k": 0.3},
        events=[overflow],
        doses=[doe.Dose("c", lambda x, p: 5 * x["u"], 2)],
    )
    assert_follows(model, lambda u, k: (TIMES > 2) * 1.25 * u * np.exp(-k * (TIMES - 2)))
    assert_gradients(model, [1.3])
    reset = event(lambda c, t, u, k: u > 1, lambda c, t, u, k: k)
    stepped = [doe.Control("u", 0.5, 2, pieces=[3])]
    model = tank(lambda c, t, u, k: 1, {"k": 0.3}, inputs=stepped, events=[reset])
    np.testing.assert_allclose(model.simulate([[0.5, 2], [2, 0.5]]), [[1, 2.5, 1.3, 4.3], TIMES])


def test_events_that_set_each_other_off_for_ever_fail():
    events = [event(lambda c, *_: c > 1, lambda *_: -2), event(lambda c, *_: c < -1, lambda *_: 2)]
    with pytest.raises(doe.ModelError, match="set each other off"):
        tank(lambda c, t, u, k: k, {"k": 1}, events=events).simulate([1])


def exchange(times=(0, 1, 3), **more):
    """A ⇌ B keeps A + B, so its Jacobian is singular. The forward rate steps from 1 to u at t = 0."""

    def rates(s, x, p):
        net = ca.if_else(s["t"] < 0, 1, x["u"]) * p["f"] * s["A"] - p["b"] * s["B"]
        return {"A": -net, "B": net}

    return doe.DynamicModel(
        rates,
        [doe.Input("u", 0.5, 3)],
        [doe.Parameter("f", 0.8), doe.Parameter("b", 0.003)],
        [doe.Output("A", 0.01)],
        states=[doe.State("A", "u"), doe.State("B", 0)],
        times=times,
        **more,
    )


def relax(first, total, forward, b, times=(0, 1, 3)):
    last = total * b / (forward + b)
    return last + (first - last) * np.exp(-(forward + b) * np.array(times))


def test_a_start_from_steady_state_keeps_a_total():
    model = exchange(steady_start=True)
    assert_follows(model, lambda u, f, b: relax(u * b / (f + b), u, u * f, b))
    assert_gradients(model, [1.3])


def test_an_event_at_the_start_resets_a_steady_state():
    reset = doe.Event(lambda s, x, p: s["t"] >= 0, lambda s, x, p: {"A": 1 + s["A"]})
    model = exchange(steady_start=True, events=[reset])
    assert_follows(model, lambda u, f, b: relax(1 + u * b / (f + b), 1 + u, u * f, b))
    assert doe.optimize(model).converged


def test_sensitivities_settle_even_if_the_state_starts_steady():
    model = tank(lambda c, t, u, k: 1e-4 * (k - c), {"k": 2.0}, 2, steady_start=True)
    np.testing.assert_allclose(model.jacobian([1]), 1, rtol=1e-4)


def test_a_state_that_drifts_has_no_steady_start():
    with pytest.raises(doe.ModelError, match="no steady state"):
        tank(lambda c, t, u, k: k, {"k": 1e-3}, steady_start=True).simulate([1])


def test_a_reading_at_steady_state():
    model = exchange(times=[1, np.inf])
    assert_follows(model, lambda u, f, b: relax(u, u, u * f, b, [1, np.inf]))
    assert_gradients(model, [1.3])
    with pytest.raises(doe.ModelError, match="no steady state"):
        tank(lambda c, t, u, k: ca.cos(k * t), {"k": 1}, times=[np.inf]).simulate([1])


@pytest.mark.parametrize("sheet", ["runs.csv", "runs.xlsx"])
def test_a_campaign_with_a_reading_at_steady_state(tmp_path, sheet):
    model = exchange(times=[1, np.inf])
    problem = doe.Problem(model)
    doe.save(doe.optimize(problem, runs=2), tmp_path, problem)
    assert doe.evaluate(problem, tmp_path / sheet).efficiency > 0.99
    times = [1, 2, "inf", 1, "steady state"]
    inputs = np.array([1, 1, 1, 2, 2])
    exact = relax(inputs, inputs, 0.5 * inputs, 0.1, [1, 2, np.inf, 1, np.inf])
    result = doe.optimize(problem, data={"u": inputs, "t": times, "A": exact}, runs=2)
    assert result.fit.values == pytest.approx({"f": 0.5, "b": 0.1}, rel=1e-4)
    doe.save(result, tmp_path, problem)
    assert np.isinf(doe.load_result(tmp_path).fit.details.times).sum() == 2


def test_a_black_box_has_no_reading_at_steady_state():
    with pytest.raises(doe.InputError, match="steady state"):
        doe.BlackBoxModel(print, [], [doe.Parameter("k", 1)], [doe.Output("y")], times=[np.inf])
