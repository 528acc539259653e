"""FMUs against closed forms, and against the same equations as a DynamicModel."""

import functools
import json
import pickle
import sys
import zipfile

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import procdoe as doe
from procdoe.models.fmu import archive
from procdoe.models.fmu.box import FmuBox
from procdoe.models.model import build_spec
from tests.models.fmus import FAULTY, build_reactor, build_reference, edit

pytest.importorskip("fmpy")
pytestmark = pytest.mark.slow
close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-8)
BOTH_VERSIONS = pytest.mark.parametrize("version", [2, 3])


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    return functools.cache(lambda name, version=2: build_reference(name, version, folder))


@pytest.fixture(scope="module")
def reactor(tmp_path_factory):
    return build_reactor(tmp_path_factory.mktemp("reactor"), FAULTY)


def twin(inputs, times, initial=1):
    """The reactor's equations."""

    def rates(s, x, p):
        rate = p["k"] * ca.exp(-p["E"] * (1 / x["T"] - 1 / 350)) * s["A"]
        return {"A": x.get("feed", 0) - rate, "B": rate}

    return doe.DynamicModel(
        rates,
        inputs,
        [doe.Parameter("k", 0.5), doe.Parameter("E", 5000)],
        [doe.Output("B", 0.01)],
        states=[doe.State("A", initial), doe.State("B", 0)],
        times=times,
        time_unit="s",
        tolerance=1e-9,
    )


@BOTH_VERSIONS
def test_decay_with_a_start_value_and_a_dose(reference, version):
    t = np.array([0, 1, 2.5])
    model = doe.FmuModel(
        reference("Dahlquist", version),
        [doe.Input("x", 0, 5), doe.Input("bolus", 0, 5)],
        ["k", doe.Parameter("lag", 1.5)],
        ["x", "der(x)"],
        times=t,
        doses=[doe.Dose("x", "bolus", "lag"), doe.Dose("x", 1, 0)],
    )
    assert [item.name for item in model.inputs] == ["x.start", "bolus"]
    first = (3 + (t > 0)) * np.exp(-t)
    second = 2 * (t > 1.5) * np.exp(1.5 - t)
    x = first + second
    by_k = -t * first - (t - 1.5) * second
    close(model.simulate({"x": [3], "bolus": [2]})[0], np.r_[x, -x])
    close(model.jacobian([3, 2])[0].T, [np.r_[by_k, -x - by_k], np.r_[second, -second]])


@BOTH_VERSIONS
def test_a_ball_bounces_in_other_units(reference, version):
    model = doe.FmuModel(
        reference("BouncingBall", version),
        [doe.Input("h.start", 50, 200, "cm")],
        [doe.Parameter("g", unit="cm/s2"), "e"],
        [doe.Output("h", unit="mm"), "v"],
        times=[300, 900, 1200],
        time_unit="ms",
    )
    assert model.parameters == (
        doe.Parameter("g", -981, unit="cm/s2"),
        doe.Parameter("e", 0.7, lower=0.5, upper=1),
    )
    assert model.outputs[-1].unit == "m/s"
    g, e = ca.SX.sym("g"), ca.SX.sym("e")
    a = -g / 100
    speed = ca.sqrt(2 * a)
    flights = [(0, 1, 0), (speed / a, 0, e * speed), ((1 + 2 * e) * speed / a, 0, e**2 * speed)]
    pairs = list(zip([0.3, 0.9, 1.2], flights, strict=True))
    y = ca.vertcat(
        *(1000 * (h + v * (t - t0) - a * (t - t0) ** 2 / 2) for t, (t0, h, v) in pairs),
        *(v - a * (t - t0) for t, (t0, _, v) in pairs),
    )
    values, slopes = ca.Function("f", [g, e], [y, ca.jacobian(y, ca.vertcat(g, e))])(-981, 0.7)
    close(model.simulate([100])[0], values.elements())
    close(model.jacobian([100])[0], slopes, rtol=1e-4)


@pytest.mark.parametrize(("version", "step"), [(2, 0.1), (3, None)])
def test_a_fixed_internal_step_is_interpolated(reference, version, step):
    path = reference("Dahlquist", version)
    times = [0, 0.3, 0.35, 2]
    model = doe.FmuModel(path, [], ["k"], ["x"], times, interface="co_simulation", step=step)
    # The FMU takes Euler steps of 0.1, so x = (1 − k / 10)ⁿ.
    n = np.arange(21)
    close(model.jacobian([[]]).ravel(), np.interp(times, n / 10, -n / 10 * 0.9 ** (n - 1.0)))


@pytest.mark.parametrize(("version", "interface"), [(2, "auto"), (3, "auto"), (2, "co_simulation")])
def test_ramps_steps_integers_and_booleans_pass_through(reference, version, interface):
    kinds = ["Float64_continuous", "Float64_discrete", "Int32", "Boolean", "Enumeration"]
    model = doe.FmuModel(
        reference("Feedthrough", version),
        [
            doe.Control("Float64_continuous_input", 0, 9, shape="linear", pieces=2),
            doe.Control("Float64_discrete_input", 0, 9, pieces=2),
            doe.Input("Int32_input", -3, 3),
            doe.Control("Boolean_input", pieces=2),
            "Enumeration_input",
        ],
        ["Float64_fixed_parameter"],
        [*(f"{kind}_output" for kind in kinds), "Float64_fixed_parameter"],
        times=[0, 1, 1.5, 2],
        interface=interface,
    )
    found = [(item.lower, item.upper, item.resolution) for item in model.inputs[-4:]]
    assert found == [(-3, 3, 1), (0, 1, 1), (0, 1, 1), (1, 2, 1)]
    point = [1, 3, 9, 4, 5, -2, 1, 0, 2]
    expected = [[1, 3, 6, 9], [4, 4, 5, 5], [-2] * 4, [1, 1, 0, 0], [2] * 4, [0] * 4]
    close(model.simulate(point).reshape(6, 4), expected)
    close(model.jacobian(point).ravel(), [0] * 20 + [1] * 4)


def test_the_reactor_follows_steps_and_ramps_at_chosen_times(reactor):
    inputs = [doe.Control("T", 330, 370, shape="linear"), doe.Control("feed", 0, 1, pieces=3)]
    times = doe.SamplingTimes(3, 0, 4)
    model = doe.FmuModel(reactor, inputs, ["k", "E"], [doe.Output("B", 0.01)], times)
    points = [[330, 370, 1, 0, 0.5, 0, 1.234, 4], [365, 355, 0, 1, 1, 2, 2, 3.1]]
    found = model.jacobian(points)
    close(found, twin(inputs, times).jacobian(points), rtol=1e-3, atol=0)
    assert (model.jacobian(points[::-1]) == found[::-1]).all()


def test_the_reactors_design_is_efficient_and_its_journal_knows_the_file(
    reactor, tmp_path, monkeypatch
):
    inputs = [doe.Input("T", 320, 380)]
    times = doe.SamplingTimes(1, 0, 10)
    path = edit(reactor, tmp_path / "copy.fmu")

    def load():
        return doe.FmuModel(path, inputs, ["k", "E"], [doe.Output("B", 0.01)], times)

    model = load()
    first = doe.optimize(model, journal=tmp_path / "journal.sqlite", workers=2)
    # The sensitivities are k t exp(−k t) (1, −Δ(1/T)), so the best runs have k t = 1 at each bound.
    best = [[T, 2 * np.exp(5000 * (1 / T - 1 / 350))] for T in (320, 380)]

    def determinant(points, weights):
        slopes = twin(inputs, times).jacobian(points)[:, 0]
        return np.linalg.det(slopes.T * weights @ slopes)

    ratio = determinant(first.design.points, first.design.weights) / determinant(best, 0.5)
    assert ratio**0.5 > 0.99
    calls = []
    call = FmuBox.call
    monkeypatch.setattr(FmuBox, "call", lambda *given: calls.append(given) or call(*given))
    again = doe.optimize(load(), journal=tmp_path / "journal.sqlite")
    assert determinant(again.design.points, again.design.weights) / determinant(best, 0.5) > 0.99
    assert 0 < len(calls) < first.model_calls / 4
    fingerprint = build_spec(model).backend.fingerprint()
    assert build_spec(load()).backend.fingerprint() == fingerprint
    edit(reactor, path, ("PythonFMU", "Another tool"))
    assert build_spec(load()).backend.fingerprint() != fingerprint


def test_a_fit_takes_data_at_other_times(reactor):
    model = doe.FmuModel(
        reactor, [doe.Input("T", 320, 380)], ["k", "E"], [doe.Output("B", 0.01)], times=[1, 2]
    )
    data = pd.DataFrame({"T": [330] * 3 + [370] * 2, "t [min]": [0, 0.02, 0.05, 0.01, 0.03]})
    rate = 0.6 * np.exp(-4500 * (1 / data["T"] - 1 / 350))
    data["B"] = 1 - np.exp(-rate * 60 * data["t [min]"])
    fit = doe.fit(model, data)
    close([item.value for item in fit.parameters], [0.6, 4500], rtol=1e-3)


def test_a_crash_a_hang_and_an_error_each_cost_one_point(reactor):
    model = doe.FmuModel(reactor, [doe.Input("fault", 0, 3)], ["k"], ["B"], [2], timeout=2)
    response = build_spec(model).backend.simulate(np.array([[1.0], [2], [3], [0]]), np.array([0.5]))
    assert list(response.failures) == [0, 1, 2]
    for row, cause in enumerate(["crashed", "time limit of 2 s", "fmi2DoStep failed"]):
        assert cause in response.failures[row]
    close(response.outputs[3], 1 - np.exp(-1))


def test_an_fmu_for_one_instance_gets_a_process_for_each_call(reactor, tmp_path):
    flag = "canBeInstantiatedOnlyOncePerProcess="
    path = edit(reactor, tmp_path / "once.fmu", (flag + '"false"', flag + '"true"'))
    model = doe.FmuModel(path, [doe.Input("fault", 0, 4)], ["k"], ["B"], [2])
    close(model.simulate([[4], [4]]), 1 - np.exp(-1))


def test_a_copy_without_the_folder_unpacks_the_same_file(reference, tmp_path):
    path = edit(reference("Dahlquist"), tmp_path / "copy.fmu")
    original = archive.Archive(path)
    folder = original.find_folder()
    stored = pickle.dumps(original)
    del original
    assert not folder.exists()
    copy = pickle.loads(stored)
    assert (copy.find_folder() / "modelDescription.xml").is_file()
    edit(reference("Dahlquist"), path, ('start="1"', 'start="2"'))
    with pytest.raises(doe.InputError, match="needs the same FMU"):
        pickle.loads(stored).find_folder()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": ["der(H)"]}, r"Unknown output 'der\(H\)'. Did you mean 'der\(h\)'"),
        ({"inputs": [doe.Input("hh", 0, 1)]}, "Unknown input 'hh'. Did you mean 'h'"),
        ({"inputs": ["h"]}, "no finite bounds"),
        ({"inputs": [doe.Input("e", 0, 1)]}, r"pass those of the file, which are \[0.5, 1\]"),
        ({"inputs": [doe.Input("v", 0, 1), doe.Input("v.start", 0, 1)]}, "'v' is repeated"),
        ({"inputs": [doe.Control("h", 1, 2, pieces=2)]}, "change after the start"),
        ({"inputs": [doe.Control("e", shape="linear")]}, "only in steps"),
        ({"parameters": ["v_min"]}, "keeps it constant"),
        ({"parameters": "g"}, "must be a list"),
        ({"outputs": [doe.Output("h", unit="kg")]}, "cannot be converted to the file's unit 'm'"),
        ({"time_unit": "m"}, "cannot be converted"),
        ({"times": None}, "no sampling times"),
        ({"step": 0.1}, "only for co-simulation"),
        ({"doses": [doe.Dose("g", 1, 0.5)]}, "Unknown state for a dose 'g'"),
        ({"doses": [doe.Dose("v", 1, 0.5)], "interface": "co_simulation"}, "cannot take a dose"),
        (
            {"inputs": [doe.Input("lift", 0, 1, "cm")], "doses": [doe.Dose("h", "lift", 0.5)]},
            "'lift' is in 'cm', but the dose of 'h' needs 'm'",
        ),
        (
            {"inputs": [doe.Control("e", pieces=3)], "interface": "co_simulation", "step": 0.1},
            "stops only at multiples of 0.1",
        ),
    ],
)
def test_bad_arguments_are_refused(reference, arguments, message):
    usual = {"inputs": [], "parameters": ["g"], "outputs": ["h"], "times": [1]}
    with pytest.raises(doe.InputError, match=message):
        doe.FmuModel(reference("BouncingBall"), **usual | arguments)


def test_variables_that_are_no_real_numbers_are_refused(reference):
    load = functools.partial(doe.FmuModel, reference("Feedthrough", 3), [], times=[1])
    with pytest.raises(doe.InputError, match="is an integer, so it cannot be estimated"):
        load(["Int32_input"], ["Int32_output"])
    with pytest.raises(doe.InputError, match="of the type String"):
        load(["Float64_fixed_parameter"], ["String_output"])


def test_bad_files_are_refused(reactor, tmp_path, monkeypatch):
    def refuse(path, message):
        with pytest.raises(doe.InputError, match=message):
            doe.FmuModel(path, [], ["k"], ["B"], [1])

    path = tmp_path / "bad.fmu"
    refuse(path, "does not exist")
    path.write_text("text")
    refuse(path, "cannot be unpacked")
    refuse(edit(reactor, path, ("<ModelVariables>", "<")), "no valid modelDescription.xml")
    refuse(edit(reactor, path, ("binaries/", "binaries/old-")), "no binary for this platform.*old-")
    for name in ("../outside", "..\\outside", str(tmp_path / "outside")):
        with zipfile.ZipFile(edit(reactor, path), "a") as opened:
            opened.writestr(name, "")
        refuse(path, "outside its own folder")
    monkeypatch.setitem(sys.modules, "fmpy", None)
    refuse(reactor, r"pip install '.\[fmu\]'")
    monkeypatch.setattr(archive, "_MOST_BYTES", 1000)
    refuse(reactor, "The limits are 1,000 bytes")


def test_check_prints_a_study_in_which_the_files_text_stays_text(reference, cli, study, tmp_path):
    name = "ball.e[1]'); raise SystemExit('"
    path = edit(
        reference("BouncingBall"),
        tmp_path / "it's.fmu",
        ('name="e"', f'name="{name}"'),
        ("Position of the ball", "Height&#10;raise SystemExit&#13;raise SystemExit"),
    )
    printed = cli("check", path)
    assert printed.code == 0
    assert ["#", "g", "parameter", "m/s2", "-9.81"] in [
        line.split()[:5] for line in printed.out.splitlines()
    ]
    model = doe.load_problem(study(printed.out)).model
    assert [item.name for item in model.parameters] == ["g", name]
    close(model.simulate([0, 0.2]), [[1, 1 - 9.81 * 0.02, 0, -9.81 * 0.2]])
    record = json.loads(cli("check", path, "--json").out)
    assert record["study"] == printed.out
    assert record["variables"][1]["unit"] == "m"
    assert "prints a study file" in cli("design", path).err
