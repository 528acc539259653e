"""SBML models, against closed forms."""

import pickle
import sys

import numpy as np
import pytest

import procdoe as doe
from tests.models.test_switches import TIMES, assert_follows

libsbml = pytest.importorskip("libsbml")
from tests.models.sbml_files import write_sbml  # noqa: E402

pytestmark = pytest.mark.slow
U = [doe.Input("u", 0.5, 2)]
DECAY = {
    "species": {"A": ("cell", 2)},
    "parameters": {"u": 1, "k": 0.3},
    "reactions": {"r": ({"A": -1}, "cell * k * u * A")},
}


@pytest.fixture
def build(tmp_path):
    def build(output, uncertain=("k",), inputs=U, times=TIMES, **parts):
        path = write_sbml(tmp_path / "model.xml", **DECAY | parts)
        return doe.SbmlModel(path, inputs, uncertain, [doe.Output(output, 0.01)], times=times)

    return build


def test_compartments_amounts_and_local_parameters(build):
    """Two A leave a volume of 2 for one B in a volume of 5. C is counted as an amount."""
    parts = {
        "compartments": {"cell": 2, "out": 5},
        "species": {
            "A": ("cell", 1),
            "B": ("out", 0),
            "C": ("out", 0.2, "amount"),
            "E": ("out", 3, "boundary"),
        },
        "reactions": {"r": ({"A": -2, "E": -1, "B": 1, "C": 1}, "law(k, A) * E", ("k", 0.1))},
        "functions": {"law": "lambda(A, k, A * k)"},
        "initial": {"A": "2 * u * k"},
    }

    def made(u, k, local):
        return 2 * u * k * (1 - np.exp(-3 * local * TIMES))

    assert_follows(build("B", ["k", "r.k"], **parts), lambda *values: made(*values) / 5)
    assert_follows(build("C", ["k", "r.k"], **parts), lambda *values: 1 + made(*values))
    assert_follows(
        build("r", ["k", "r.k"], **parts), lambda u, k, r: 3 * r * (2 * u * k - made(u, k, r))
    )


@pytest.mark.parametrize("rule", ["cell' = u", "cell = 1 + u * time"])
def test_a_growing_compartment_dilutes(build, rule):
    model = build("A", rules=[rule], reactions={"r": ({"A": -1}, "cell * k * A")})
    assert_follows(model, lambda u, k: 2 * np.exp(-k * TIMES) / (1 + u * TIMES))


def test_rules_of_all_kinds(build):
    rules = ["y = 2 * z + piecewise(1, time > 3, 0)", "0 = z + z^3 - A - A^3", "t' = y"]
    model = build("y", parameters={"u": 1, "k": 0.3, "y": 0, "z": 1, "t": 0}, rules=rules)
    assert_follows(model, lambda u, k: 4 * np.exp(-k * u * TIMES) + (TIMES > 3))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log(2, 8) + log10(100) + ln(exponentiale) + root(3, 27) + sqrt(4)", 11),
        ("-2^2 + abs(-3) + ceil(0.2) + floor(1.7) + 1/4", 1.25),
        ("piecewise(1, 1 < 2 && 3 < 2, 2, xor(true, false), 3) + arctan(1) / pi + 1e-1", 2.35),
        ("piecewise(5, !(1 == 1) || 2 != 2, 7) + avogadro / 6.02214179e23", 8),
    ],
)
def test_formulas(build, formula, value):
    model = build("A", initial={"A": formula}, times=[0, 1])
    assert model.simulate([1])[0, 0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("trigger", "flags", "moment"),
    [
        ("time >= 4", [], 3.999999999),
        ("time == 4", [], 3.999999999),
        ("time > 4", [], 4),
        ("time > 0", [], 0),
        ("time >= 0", [], 99),
        ("A > 1", ["at start"], -1e-9),
        ("A > 1", [], 99),
    ],
)
def test_when_an_event_fires(build, trigger, flags, moment):
    times = np.array([0, 1, 4, 7])
    model = build("A", events=[(trigger, {"A": "A + u"}, *flags)], times=times)
    assert_follows(
        model,
        lambda u, k: (
            2 * np.exp(-k * u * times) + u * (times > moment) * np.exp(-k * u * (times - moment))
        ),
    )


def test_events_change_parameters_and_compartments(build):
    model = build("A", events=[("A < 1", {"k": "k / 2", "cell": "4"})])

    def exact(u, k):
        moment = np.log(2) / (k * u)
        return np.where(
            moment > TIMES, 2 * np.exp(-k * u * TIMES), np.exp(-k * u * (TIMES - moment) / 2) / 4
        )

    assert_follows(model, exact)


def test_controls_initial_values_tables_and_pickling(build):
    model = build("A", inputs=[doe.Control("u", 0, 2, pieces=[2]), doe.Input("A", 1, 3)])
    assert [item.name for item in model.inputs] == ["u_0", "u_1", "A.start"]
    exact = 3 * np.exp(-0.5 * 2 * np.maximum(TIMES - 2, 0))
    fit = doe.fit(
        pickle.loads(pickle.dumps(model)),
        {"u_0": [0] * 4, "u_1": [2] * 4, "A.start": [3] * 4, "t": TIMES, "A": exact},
    )
    assert fit.values["k"] == pytest.approx(0.5, rel=1e-4)


def test_the_printed_study_runs(cli, tmp_path):
    printed = cli("check", str(write_sbml(tmp_path / "model.xml", **DECAY)))
    assert printed.code == 0
    (tmp_path / "study.py").write_text(printed.out)
    model = doe.load_problem(tmp_path / "study.py").model
    assert model.simulate([[0.5, 1]])[0] == pytest.approx(2 * np.exp([-0.15, -0.3]), rel=1e-5)


def test_a_measure_and_a_sigma_with_parameters_of_their_own(tmp_path):
    model = doe.SbmlModel(
        write_sbml(tmp_path / "model.xml", **DECAY),
        U,
        ["k", doe.Parameter("gain", 3), doe.Parameter("sd", 0.1)],
        [doe.Output("signal", sigma="sd")],
        measure=lambda s, x, p: {"signal": p["gain"] * s["r"]},
        times=[1],
    )
    assert model.simulate([1]).item() == pytest.approx(1.8 * np.exp(-0.3), rel=1e-5)


def add_delay(model):
    model.getEvent(0).createDelay().setMath(libsbml.parseL3Formula("2"))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"uncertain": ["kk"]}, "Did you mean 'k'"),
        ({"output": "AA"}, "Did you mean 'A'"),
        ({"rules": ["k = 2"]}, "computes 'k'"),
        ({"inputs": [doe.Control("A", 0, 1, pieces=2)]}, "cannot be a Control"),
        ({"reactions": {"r": ({"A": -1}, "k * delay(A, 1)")}}, r"delay\(A, 1\) is not supported"),
        ({"events": [("time > 1", {"A": "1"})], "edit": add_delay}, "a delay of the event"),
        ({"edit": lambda model: model.getReaction(0).setFast(True)}, "the fast reaction r"),
        ({"reactions": {"r": ({"A": -1}, "k * missing")}}, "not valid SBML"),
        ({"initial": {"u": "k", "k": "u"}}, "not valid SBML"),
    ],
)
def test_what_is_refused(build, parts, message):
    with pytest.raises(doe.InputError, match=message):
        build(**{"output": "A"} | parts)


def test_a_missing_extra_gets_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(doe.InputError, match=r"pip install '\.\[sbml\]'"):
        doe.SbmlModel("model.xml", U, ["k"], ["A"], times=[1])


def load(tmp_path, inputs=U, times=(0, 1, 3), settings=None, **parts):
    path = write_sbml(tmp_path / "model.xml", **DECAY | parts)
    return doe.SbmlModel(
        path, inputs, ["k"], [doe.Output("A", 0.01)], times=times, **settings or {}
    )


@pytest.mark.parametrize(
    ("trigger", "flags"), [("A > 3", ()), ("A > 3", ["at start"]), ("A > 1", ["at start"])]
)
def test_events_happen_while_the_model_settles(tmp_path, trigger, flags):
    model = load(
        tmp_path,
        parameters={"u": 1, "k": 0.3, "g": 1},
        reactions={"r": ({"A": 1}, "u * g - k * A")},
        events=[(trigger, {"g": "g + 1"}, *flags)],
        settings={"steady_start": True},
    )
    np.testing.assert_allclose(model.simulate([1]), 2 / 0.3, rtol=1e-5)


def test_species_keep_their_amounts_in_a_controlled_compartment(tmp_path):
    model = load(tmp_path, [doe.Control("cell", 1, 5, pieces=2)])
    expected = 2 * 2 * np.exp(-0.3 * np.array([0, 1, 3])) / [2, 2, 4]
    np.testing.assert_allclose(model.simulate([[2, 4]])[0], expected, rtol=1e-5)


def test_an_event_assigns_a_concentration_for_the_old_size(tmp_path):
    model = load(tmp_path, times=[3], events=[("time > 2", {"cell": "2.5", "A": "5"})])
    assert model.simulate([1]).item() == pytest.approx(5 / 2.5 * np.exp(-0.3), rel=1e-5)


def test_a_dose_of_a_species_that_no_reaction_changes(tmp_path):
    model = load(
        tmp_path,
        times=[3],
        species={"A": ("cell", 2), "E": ("cell", 0, "boundary")},
        reactions={"r": ({"A": -1, "E": -1}, "k * E * A")},
        settings={"doses": [doe.Dose("E", amount=0.5, time=1)]},
    )
    assert model.simulate([1]).item() == pytest.approx(2 * np.exp(-0.3 * 0.5 * 2), rel=1e-5)


def test_a_constant_that_is_computed_from_a_control_is_refused(tmp_path):
    with pytest.raises(doe.InputError, match="computes 'k2' once from 'u'"):
        load(
            tmp_path,
            [doe.Control("u", 1, 5, pieces=2)],
            parameters={"u": 1, "k": 0.3, "k2": 0},
            initial={"k2": "k * u"},
            reactions={"r": ({"A": -1}, "k2 * A")},
        )


@pytest.mark.parametrize(
    ("attribute", "edit"),
    [
        (
            "useValuesFromTriggerTime",
            lambda model: model.getEvent(1).setUseValuesFromTriggerTime(False),
        ),
        ("persistent", lambda model: model.getEvent(1).getTrigger().setPersistent(False)),
    ],
)
def test_events_whose_order_matters_are_refused(tmp_path, attribute, edit):
    doubling = ("time > 2 && A > 0", {"A": "2 * A"})
    with pytest.raises(doe.InputError, match=attribute):
        load(tmp_path, events=[("time > 2", {"A": "0"}), doubling], edit=edit)
    model = load(tmp_path, times=[3], events=[("time > 2", {"k": "k"}), doubling], edit=edit)
    assert model.simulate([1]).item() == pytest.approx(4 * np.exp(-0.9), rel=1e-5)


@pytest.mark.parametrize(("flags", "added"), [((), 0), (["at start"], 1)])
def test_an_event_at_the_start_follows_the_settling(tmp_path, flags, added):
    model = load(
        tmp_path,
        times=[0, 1],
        reactions={"r": ({"A": 1}, "u - k * A")},
        events=[("time >= 0", {"A": "A + 1"}, *flags)],
        settings={"steady_start": True},
    )
    np.testing.assert_allclose(
        model.simulate([1])[0], 1 / 0.3 + added * np.exp([0, -0.3]), rtol=1e-5
    )
