"""Black boxes over time, against the same tank as a DynamicModel."""

import functools
import json
import sys

import numpy as np
import pandas as pd
import pytest

import procdoe as doe
from procdoe.models.model import build_spec
from procdoe.models.timed.protocol import build_protocol
from tests.studies import ROOT

close = functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9)
USUAL = {
    "inputs": [doe.Input("bolus", 0, 2), doe.Control("feed", 0, 1, pieces=2)],
    "parameters": [doe.Parameter("k", 0.5)],
    "outputs": [doe.Output("c", sigma=0.01)],
    "times": [0, 1, 3],
    "doses": [doe.Dose("c", "bolus", 1)],
}


def solve_tank(x, p, course):
    """The closed form of dc/dt = feed − k c, as a sum over the feed's steps and the doses."""
    t = np.array(course.times)
    feed = course.controls["feed"]
    c = 0
    for time, step in zip(feed.times, np.diff([0, *feed.values]), strict=False):
        c += step / p["k"] * -np.expm1(-p["k"] * (t - time).clip(0))
    for dose in course.doses:
        c += dose.amount * (t > dose.time) * np.exp(-p["k"] * (t - dose.time))
    return {"c": c, "outflow": p["k"] * c}


def box(function=solve_tank, **changes):
    return doe.BlackBoxModel(function, **USUAL | changes)


def equations(**changes):
    return doe.DynamicModel(
        lambda s, x, p: {"c": x["feed"] - p["k"] * s["c"]},
        states=[doe.State("c", 0)],
        measure=lambda s, x, p: {"outflow": p["k"] * s["c"]},
        tolerance=1e-10,
        **USUAL | changes,
    )


def test_a_black_box_agrees_with_the_equations():
    changes = {
        "parameters": [doe.Parameter("k", 0.5), doe.Parameter("lag", 0.7)],
        "outputs": [doe.Output("c"), doe.Output("outflow", times=doe.SamplingTimes(2, 0, 4))],
        "doses": [doe.Dose("c", "bolus", "lag"), doe.Dose("c", lambda x, p: x["feed"] / 2, 2)],
    }
    model = box(**changes)
    twin = equations(**changes)
    points = np.array([[2, 1, 0.25, 2, 3.5], [1, 0, 1, 3, 3]])
    assert (model.inputs, model.outputs) == (twin.inputs, twin.outputs)
    close(model.simulate(points), twin.simulate(points))
    close(model.jacobian(points), twin.jacobian(points))
    close(*(item.trajectories(points, [4, 0.5])["c"] for item in (model, twin)))
    ours, theirs = (build_protocol(build_spec(item), points) for item in (model, twin))
    assert ours.events == theirs.events


def test_a_plan_has_a_timetable_and_its_results_go_by_time(tmp_path):
    model = box()
    doe.save(doe.optimize(model, runs=1, budget=12), tmp_path, problem=model)
    assert "dose: raise c by 2" in (tmp_path / "runs.csv").read_text(encoding="utf-8")
    data = pd.DataFrame({"bolus": [2, 2, 1], "feed_0": 1, "feed_1": 0, "t": [0.4, 5, 2]})
    ends = 1 / 0.8 * (np.exp(-0.8 * (data["t"] - 1.5).clip(0)) - np.exp(-0.8 * data["t"]))
    data["c"] = ends + data["bolus"] * (data["t"] > 1) * np.exp(-0.8 * (data["t"] - 1))
    close(doe.fit(model, data).parameters[0].value, 0.8, rtol=1e-4)


def test_the_fingerprint_knows_the_timetable():
    inputs = [doe.Input("bolus", 0, 2), doe.Control("feed", 0, 1, pieces=[1])]
    changes = [{}, {}, {"times": [0, 2, 3]}, {"doses": [doe.Dose("c", "bolus", 2)]}]
    models = [box(**item) for item in [*changes, {"inputs": inputs}]]
    first, *others = [build_spec(model).backend.fingerprint() for model in models]
    assert [first == other for other in others] == [True, False, False, False]


def test_a_command_over_time_exchanges_format_2(tmp_path):
    fixtures = ROOT / "tests" / "fixtures"
    program = "import shutil, sys; shutil.copy(sys.argv[1], 'output.json')"
    command = [sys.executable, "-c", program, fixtures / "command" / "output-2.json"]
    model = doe.CommandModel(command, **USUAL, directory=tmp_path)
    assert model.simulate([2, 1, 0.25]).tolist() == [[0, 0.8, 1.5]]
    assert model.jacobian([2, 1, 0.25]).ravel().tolist() == [0, -0.4, -2.5]
    written = json.loads(next(tmp_path.glob("*/input.json")).read_bytes())
    assert written == json.loads((fixtures / "command" / "input-2.json").read_bytes())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: box(times=None, doses=()), "no sampling times for 'c'"),
        (lambda: box(inputs=[doe.Input("t", 0, 1)], doses=()), "'t' is repeated"),
        (lambda: box(doses=[doe.Dose("c", 1, "feed")]), "cannot depend on 'feed'"),
        (lambda: box(lambda *_: {"c": 1}).simulate([1, 1, 1]), "3 real numbers, one for each time"),
        (lambda: box(inputs=[doe.Control("feed", pieces=2)]), "Give input 'feed_0' a lower bound"),
        (lambda: box(parameters=[doe.Parameter("k")]), "Give parameter 'k' a value"),
    ],
)
def test_mistakes_are_named(act, message):
    with pytest.raises(doe.ProcdoeError, match=message):
        act()


def test_a_sample_at_0_does_not_spoil_the_derivatives_of_a_model_that_fails_far_away():
    def simulate(x, p, course):
        if p["k"] > 1.3 and p["ratio"] > 1.3:
            raise ArithmeticError("unstable")
        t = np.array(course.times)
        return {"c": np.sin(p["k"] * t) * np.exp(-p["ratio"] * t)}

    t = np.array([0, 1, 3, 9])
    parameters = [doe.Parameter("k", 1), doe.Parameter("ratio", 1)]
    model = box(simulate, parameters=parameters, times=t, noise=1e-9)
    expected = t * np.exp(-t) * np.array([np.cos(t), -np.sin(t)])
    response = build_spec(model).backend.compute_response(np.ones((1, 3)), np.ones(2))
    close(response.jacobians[0].T, expected, rtol=1e-4)
    assert response.calls < 10
