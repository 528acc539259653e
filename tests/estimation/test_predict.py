"""Predictions from fits and plans, against closed forms and simulated coverage."""

import copy
import dataclasses
import gc
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import procdoe as doe
from procdoe.estimation import kept_likelihoods
from procdoe.estimation.prediction import tabulate_prediction
from procdoe.estimation.targets import Uncertainty

Z = stats.norm.ppf(0.975)
LINE = {"t": [0, 1, 2, 3, 4], "y": [1.1, 2.9, 5.2, 6.8, 9.1]}


def make(function, values, sigma=0.1, kind=doe.ExplicitModel, **options):
    """Return a model y(t, p)."""
    parameters = [doe.Parameter(name, value, **options) for name, value in values.items()]
    return kind(
        lambda x, p: {"y": function(x["t"], p)},
        [doe.Input("t", 0, 10)],
        parameters,
        [doe.Output("y", sigma, "g")],
    )


def make_line(**options):
    return make(lambda t, p: p["a"] + p["b"] * t, {"a": 1, "b": 2}, **options)


@pytest.mark.parametrize("confidence", [None, 0.8])
@pytest.mark.parametrize("sigma", [0.2, None])
def test_a_line_gets_the_textbook_interval(sigma, confidence):
    line = make_line(sigma=sigma)
    fit = doe.fit(line, LINE)
    found = doe.predict(line, fit, {"t": [2, 10]}, confidence=confidence)
    errors = (sigma or fit.estimated_sigmas["y"]) * np.sqrt([0.2, 0.2 + 6.4])
    critical = (stats.norm if sigma else stats.t(3)).ppf(0.9 if confidence else 0.975)
    assert found.values["y"] == pytest.approx([5.02, 20.94])
    assert found.standard_errors["y"] == pytest.approx(errors, rel=1e-4)
    assert found.intervals["y"][:, 1] - found.values["y"] == pytest.approx(critical * errors, 1e-3)
    assert not found.notes


def test_a_plan_predicts_the_errors_after_its_runs():
    line = make_line()
    assert doe.predict(line, doe.optimize(line, runs=4), [5]).standard_errors["y"] == pytest.approx(
        0.05
    )
    found = doe.predict(line, doe.optimize(line), [5])
    assert found.standard_errors["y"] == pytest.approx(0.1, rel=1e-3)
    assert "for one run" in found.notes[0]


def test_a_prediction_is_shown_as_a_table():
    line = make_line()
    found = doe.predict(line, doe.fit(line, LINE), [2, 3])
    assert found.to_frame().loc["y", 0]["value"] == pytest.approx(5.02)
    assert tabulate_prediction(found)[1][1][:3] == ["y [g]", "t = 3", "7.01"]
    assert "95 % interval" in found._repr_html_()
    assert repr(found) == "<Prediction of y at 2 points>"


@pytest.mark.parametrize("rate", [-30, 30])
def test_a_monotone_function_of_one_parameter_maps_its_interval(rate, tmp_path):
    fit = doe.fit(make_line(), LINE, noise="stated")
    plant = make(lambda t, p: ca.exp(rate * t * (p["b"] - 2)), {"b": 5})
    exact = np.sort(np.exp(2 * rate * (np.array(fit.confidence_intervals["b"]) - 2)))
    found = doe.predict(plant, fit, [2])
    assert found.intervals["y"][0] == pytest.approx(exact, rel=0.02)
    assert "profile" in found.notes[0]
    doe.save(fit, tmp_path)
    for stored in (doe.load_fit(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert stored.details.root == pytest.approx(fit.details.root)
        found = doe.predict(plant, stored, [2])
        assert found.intervals["y"][0] == pytest.approx(exact, rel=0.05)
        assert "draws" in found.notes[0]


def test_an_interval_ends_at_the_extreme_of_its_prediction():
    fit = doe.fit(make_line(), LINE, noise="stated")
    plant = make(lambda t, p: (p["b"] - 2) ** 2, {"b": 5})
    highest = (fit.confidence_intervals["b"][0] - 2) ** 2
    found = doe.predict(plant, fit, [1]).intervals["y"][0]
    assert found == pytest.approx([0, highest], abs=highest / 50)


def make_arrhenius(**options):
    return doe.ExplicitModel(
        lambda x, p: {"k": p["k0"] * ca.exp(-p["E"] / x["T"])},
        [doe.Input("T", 340, 360)],
        [doe.Parameter("k0", np.exp(25), **options), doe.Parameter("E", 8750)],
        [doe.Output("k", 0.04)],
    )


@pytest.mark.parametrize("log", [False, True])
def test_a_curved_valley_does_not_spoil_a_good_linear_interval(log):
    model = make_arrhenius(log=log)
    points = [340, 350, 360]
    fit = doe.fit(model, {"T": points, "k": model.simulate(points)[:, 0]}, noise="stated")
    assert fit.standard_errors["k0"] > fit.values["k0"]
    for source in (fit, copy.deepcopy(fit)):
        found = doe.predict(model, source, [352, 358])
        widths = np.ptp(found.intervals["k"], axis=1)
        assert widths == pytest.approx(2 * Z * found.standard_errors["k"])


@pytest.mark.parametrize(
    ("model", "points", "at"),
    [
        (make_arrhenius(), [340, 350, 360], 280),
        (
            make(lambda t, p: p["a"] * ca.exp(-p["k"] * t), {"a": 1, "k": 1}, 0.08),
            [0, 0.5, 1, 1],
            9,
        ),
    ],
)
def test_the_intervals_of_far_extrapolations_cover_the_truth(model, points, at):
    rng = np.random.default_rng(0)
    (item,) = model.inputs
    (output,) = model.outputs
    truth = model.simulate([at]).item()
    misses = 0
    for _ in range(40):
        readings = rng.normal(model.simulate(points)[:, 0], output.sigma)
        data = {item.name: points, output.name: readings}
        fit = doe.fit(model, data, noise="stated", intervals="linear")
        lower, upper = doe.predict(model, fit, [at]).intervals[output.name][0]
        assert lower > 0
        misses += not lower < truth < upper
    assert misses <= 5


def test_an_input_may_leave_its_bound_within_the_interval():
    fit = doe.fit(make_line(), LINE, noise="stated")
    plant = make(lambda t, p: (t - 10 * (p["b"] - 2)) ** 2, {"b": 5})
    highest = 10 * (fit.confidence_intervals["b"][1] - 2)
    for source in (fit, copy.deepcopy(fit)):
        found = doe.predict(plant, source, doe.OperatingOptimum(plant, minimize="y"))
        assert found.standard_errors["t"] == 0
        assert found.intervals["t"][0] == pytest.approx([0, highest], rel=0.1)


def test_the_interval_spans_other_minima():
    model = make(lambda t, p: p["a"] ** 2 * t, {"a": 1}, lower=-3, upper=3)
    fit = doe.fit(model, {"t": [1, 2], "y": [1, 2]}, starts=8)
    plant = make(lambda t, p: p["a"] * t, {"a": 1})
    for source in (fit, copy.deepcopy(fit)):
        found = doe.predict(plant, source, [1])
        assert found.intervals["y"][0] == pytest.approx([-1.043, 1.043], abs=0.003)


def test_only_what_the_data_leave_open_is_undetermined():
    line = make_line()
    fit = doe.fit(line, {"t": [2, 2], "y": [4.95, 5.05]})
    found = doe.predict(line, fit, [2, 3])
    assert found.standard_errors["y"] == pytest.approx([0.1 / 2**0.5, np.inf])
    assert found.intervals["y"][1].tolist() == [-np.inf, np.inf]
    assert found.notes == (found.notes[0],)
    assert "not determined" in found.notes[0]
    without_root = Uncertainty.of(fit.parameters, fit.covariance, None)
    assert without_root.compute_errors(np.array([[1.0, 2], [0, 0]])).tolist() == [np.inf, 0]


def test_parameters_are_matched_by_name():
    fit = doe.fit(make_line(unit="g/l"), LINE, noise="stated")
    for options in ({"unit": "kg/m3"}, {"between": {"run": 1}}):
        found = doe.predict(make(lambda t, p: p["b"] * t, {"b": 7}, **options), fit, [1])
        assert found.values["y"] == pytest.approx(1.99)
        assert found.standard_errors["y"] == pytest.approx(fit.standard_errors["b"])
    with pytest.raises(doe.InputError, match="'b' is fixed at 7 in the plant"):
        doe.predict(make(lambda t, p: p["b"] * t, {"b": 7}, fixed=True), fit, [1])
    with pytest.raises(doe.InputError, match="'b' has two units: mg/l in the plant, and g/l"):
        doe.predict(make(lambda t, p: p["b"], {"b": 7}, unit="mg/l"), fit, [1])
    plant = make(lambda t, p: p["b"] + p["A"] * t, {"b": 7, "A": 1})
    assert doe.predict(plant, fit, [0]).values["y"] == pytest.approx(1.99)
    with pytest.raises(doe.InputError, match=r"y depends on 'A'.*Did you mean 'a'.*fixed=True"):
        doe.predict(plant, fit, [1])
    constant = make(lambda t, p: p["c"], {"c": 7}, fixed=True)
    assert doe.predict(constant, fit, [1]).intervals["y"].tolist() == [[7, 7]]


def test_a_black_box_is_called_for_one_jacobian():
    calls = []

    def function(t, p):
        calls.append(t)
        return p["a"] + p["b"] * t

    box = make(function, {"a": 1, "b": 2}, kind=doe.BlackBoxModel)
    found = doe.predict(box, doe.fit(make_line(), LINE, noise="stated"), [2])
    assert found.standard_errors["y"] == pytest.approx(0.1 / 5**0.5)
    assert len(calls) <= 8


def test_a_plant_without_inputs_needs_no_point():
    plant = doe.DynamicModel(
        lambda s, x, p: {"c": p["b"]},
        states=[doe.State("c", initial=0)],
        inputs=[],
        parameters=[doe.Parameter("b", 1)],
        outputs=[doe.Output("c")],
        times=[2],
    )
    assert doe.predict(plant, doe.fit(make_line(), LINE)).values["c@2"] == pytest.approx(3.98)


def test_bad_arguments_and_failures_are_explained():
    line = make_line()
    fit = doe.fit(line, LINE)
    with pytest.raises(doe.InputError, match="Expected a Fit or a Result, but got dict"):
        doe.predict(line, fit.values, [1])
    with pytest.raises(doe.InputError, match="between 0 and 1"):
        doe.predict(line, fit, [1], confidence=95)
    with pytest.raises(doe.ModelError, match="no solution at t = 1,"):
        doe.predict(make(lambda t, p: ca.log(t - p["b"]), {"b": 0}), fit, [5, 1])
    assert doe.predict(line, dataclasses.replace(fit, details=None), [2]).values["y"].size


def test_a_likelihood_is_dropped_with_its_fit():
    gc.collect()
    before = len(kept_likelihoods._KEPT)
    doe.fit(make_line(), LINE)
    gc.collect()
    assert len(kept_likelihoods._KEPT) == before


@pytest.mark.parametrize("floor", [1.9, 1.95, 1.98])
def test_an_interval_ends_where_its_prediction_becomes_flat(floor):
    fit = doe.fit(make_line(), LINE, noise="stated")
    low, high = fit.confidence_intervals["b"]
    found = doe.predict(make(lambda t, p: np.fmax(p["b"], floor), {"b": 2}), fit, [1])
    np.testing.assert_allclose(found.intervals["y"][0], [max(low, floor), high], rtol=2e-3)


@pytest.mark.parametrize("confidence", [0.9, 0.99, 0.999])
def test_draws_reach_as_far_as_students_t(confidence, tmp_path):
    model = make(lambda t, p: p["b"] * t, {"b": 2}, sigma=None)
    doe.save(doe.fit(model, {"t": [1, 1, 1], "y": [1.9, 2, 2.1]}), tmp_path)
    plant = make(lambda t, p: np.exp(3 * p["b"]), {"b": 2})
    found = doe.predict(plant, doe.load_fit(tmp_path), [1], confidence=confidence)
    ends = stats.t.interval(confidence, 2, 2, 0.1 / np.sqrt(3))
    np.testing.assert_allclose(np.log(found.intervals["y"][0]) / 3, ends, rtol=0.02, atol=0.02)
