"""Log-normal noise, sigmas that follow formulas, priors with a mean, and fits without a descent."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import procdoe as doe
from procdoe.evaluation.run_noise import RunNoise
from procdoe.models.model import build_spec

T = np.linspace(0.2, 5, 16)
ERRORS = np.random.default_rng(3).standard_normal(len(T))
DATA = {"t": T, "y": 2 * np.exp(-0.5 * T + 0.1 * ERRORS)}
S = doe.Parameter("s", 0.3, log=True)


def decay(*further, k=0.4, **noise):
    return doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * ca.exp(-p["k"] * x["t"])},
        inputs=[doe.Input("t", 0, 5)],
        parameters=[doe.Parameter("a", 1.5), doe.Parameter("k", k), *further],
        outputs=[doe.Output("y", **noise)],
    )


def line(*further, **noise):
    return doe.ExplicitModel(
        lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
        inputs=[doe.Input("t", 0, 5)],
        parameters=[doe.Parameter("a", 1), doe.Parameter("b", -0.1), *further],
        outputs=[doe.Output("y", **noise)],
    )


def assert_maximises(fit, log_density, log_prior=lambda *_: 0):
    """Compare a fit of `decay` with SciPy's maximum of a likelihood that is written out."""

    def log_likelihood(theta):
        return log_density(theta[0] * np.exp(-theta[1] * T), *theta).sum()

    values = np.array(list(fit.values.values()))
    best = minimize(
        lambda theta: -log_likelihood(theta) - log_prior(*theta),
        1.1 * values,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10},
    )
    assert fit.converged
    assert values == pytest.approx(best.x, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood(values), abs=1e-8)


@pytest.mark.parametrize(
    ("outputs", "data", "chi_square", "log_likelihood"),
    [
        (  # These are the cases 0007, 0016, 0014 and 0015 of the PEtab test suite.
            [doe.Output("A", 0.5), doe.Output("B", log_sigma=0.6 * np.log(10))],
            {"t": [10], "A": [0.2], "B": [0.8]},
            0.2682957616817,
            -1.378941036858,
        ),
        (
            [doe.Output("A", 0.5), doe.Output("B", log_sigma=0.7)],
            {"t": [10], "A": [0.2], "B": [0.8]},
            0.4400296965992,
            -0.78492623889606,
        ),
        (
            [doe.Output("A", lambda y, x, p: 0.5 + 2)],
            {"t": [0, 10], "A": [0.7, 0.1]},
            0.03167351934739,
            -3.68629528983135,
        ),
        (
            [doe.Output("A", "noise")],
            {"t": [0, 10], "A": [0.7, 0.1]},
            0.00791837983685,
            -5.06071208119597,
        ),
    ],
)
def test_no_starts_give_the_published_likelihoods(outputs, data, chi_square, log_likelihood):
    def rates(s, x, p):
        rate = p["k1"] * s["A"] - p["k2"] * s["B"]
        return {"A": -rate, "B": rate}

    values = {"a0": 1, "b0": 0, "k1": 0.8, "k2": 0.6, "noise": 5}
    model = doe.DynamicModel(
        rates,
        inputs=[],
        states=[doe.State("A", lambda x, p: p["a0"]), doe.State("B", lambda x, p: p["b0"])],
        parameters=[doe.Parameter(*pair, lower=0, upper=10) for pair in values.items()],
        outputs=outputs,
        times=[10],
    )
    fit = doe.fit(model, data, noise="stated", starts=0)
    assert fit.values == values
    assert np.nansum(fit.weighted_residuals**2) == pytest.approx(chi_square, abs=1e-5)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)


def test_no_starts_take_an_open_sigma_from_the_residuals():
    fit = doe.fit(decay(), DATA, starts=0)
    residuals = DATA["y"] - 1.5 * np.exp(-0.4 * T)
    assert fit.estimated_sigmas["y"] == pytest.approx(np.sqrt(np.mean(residuals**2)))


def test_log_normal_decay_is_a_straight_line_through_the_logarithms():
    fit = doe.fit(decay(log_sigma=0.1), DATA, noise="stated")
    (slope, offset), covariance = np.polyfit(T, np.log(DATA["y"]), 1, cov="unscaled")
    predicted = np.exp(offset + slope * T)
    assert fit.standard_errors["k"] == pytest.approx(0.1 * covariance[0, 0] ** 0.5)
    assert fit.predicted[:, 0] == pytest.approx(predicted)
    assert fit.measured[:, 0] == pytest.approx(DATA["y"])
    assert fit.weighted_residuals[:, 0] == pytest.approx(np.log(DATA["y"] / predicted) / 0.1)
    assert_maximises(fit, lambda y, *_: stats.lognorm.logpdf(DATA["y"], 0.1, scale=y))


@pytest.mark.parametrize(
    ("noise", "sigma"),
    [
        ({"sigma": "s"}, lambda y, a, k, s: s),
        ({"sigma": lambda y, x, p: p["s"] * y**0.7}, lambda y, a, k, s: s * y**0.7),
        (
            {"sigma": lambda y, x, p: p["s"] + 0.1 * p["k"] / (1 + x["t"])},
            lambda y, a, k, s: s + 0.1 * k / (1 + T),
        ),
        ({"sigma": "s", "relative_sigma": 0.02}, lambda y, a, k, s: np.hypot(s, 0.02 * y)),
    ],
)
def test_a_fit_maximises_the_likelihood_of_a_formula(noise, sigma):
    fit = doe.fit(decay(S, **noise), DATA)
    assert_maximises(fit, lambda y, *p: stats.norm.logpdf(DATA["y"], y, sigma(y, *p)))


def test_a_log_sigma_may_follow_a_formula_and_readings_may_be_censored():
    model = decay(S, log_sigma=lambda y, x, p: p["s"] / y**0.2, detection_limit=0.3)
    is_below = DATA["y"] < 0.3
    fit = doe.fit(model, {"t": T, "y": np.where(is_below, "<LOD", DATA["y"]).tolist()})

    def log_density(y, a, k, s):
        law = stats.lognorm(s / y**0.2, scale=y)
        return np.where(is_below, law.logcdf(0.3), law.logpdf(DATA["y"]))

    assert is_below.any()
    assert_maximises(fit, log_density)


@pytest.mark.parametrize("intervals", ["linear", "profile"])
def test_a_noise_parameter_gives_students_intervals(intervals):
    data = {"t": T[:6], "y": DATA["y"][:6]}
    fit = doe.fit(line(S, sigma="s"), data, intervals=intervals)
    exact = stats.linregress(data["t"], data["y"])
    ends = exact.slope + stats.t.ppf([0.025, 0.975], 4) * exact.stderr
    assert fit.confidence_intervals["b"] == pytest.approx(ends, rel=1e-3)
    assert fit.standard_errors["s"] == pytest.approx(fit.values["s"] / np.sqrt(2 * 6))
    assert fit.degrees_of_freedom == 4
    assert fit.lack_of_fit is None  # χ² is the number of readings, whatever the model.


def test_a_sigma_without_freedom_is_no_converged_fit():
    fit = doe.fit(decay(S, sigma="s"), {"t": T[:2], "y": DATA["y"][:2]})
    assert not fit.converged
    assert any("whose sigma uses s" in note for note in fit.notes)


def test_a_design_takes_the_factor_by_which_a_formula_is_too_small():
    model = decay(log_sigma=lambda y, x, p: 0.01 + 0 * x["t"])
    result = doe.optimize(model, data=DATA, runs=2)
    scatter = np.polyfit(T, np.log(DATA["y"]), 1, full=True)[1][0] / (len(T) - 2)
    times = np.append(T, [0, 5])
    expected = np.sqrt(scatter / (len(times) * times.var()))
    assert result.standard_errors["k"] == pytest.approx(expected, rel=1e-2)


def test_the_worst_case_leaves_a_noise_parameter_alone():
    model = decay(S, log_sigma="s")
    scenarios = doe.Scenarios.from_ranges(model, 0.3, count=4)
    result = doe.optimize(doe.Problem(model, scenarios=scenarios, robust="worst-case"))
    assert sorted(result.design.points[:, 0]) == pytest.approx([0, 5])


def test_rigs_share_a_sigma_and_keep_their_own_inputs():
    rigs = [
        doe.Rig("one", decay(S, sigma="s")),
        doe.Rig("two", decay(S, sigma=lambda y, x, p: p["s"] * (1 + x["t"]))),
    ]
    fit = doe.fit(rigs, {"one": DATA, "two": DATA})
    sigmas = np.array([np.ones(len(T)), 1 + T])
    assert_maximises(fit, lambda y, a, k, s: stats.norm.logpdf(DATA["y"], y, s * sigmas))
    plan = doe.optimize(rigs, data={"one": DATA, "two": DATA}, runs=2)
    assert plan.standard_errors["s"] == 0 < plan.standard_errors["k"] < fit.standard_errors["k"]


def test_a_column_holds_log_sigmas_in_any_unit_of_the_readings():
    data = {"t": T, "y [mg/l]": 1000 * DATA["y"], "y_sigma": np.linspace(0.05, 0.2, len(T))}
    fit = doe.fit(decay(log_sigma=5, unit="g/l"), data, noise="stated")
    assert_maximises(fit, lambda y, *_: stats.lognorm.logpdf(DATA["y"], data["y_sigma"], scale=y))


def test_only_measured_cells_need_a_positive_prediction():
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * x["t"], "z": p["a"] + 0 * x["t"]},
        inputs=[doe.Input("t", -1, 2)],
        parameters=[doe.Parameter("a", 1)],
        outputs=[doe.Output("y", log_sigma=0.1), doe.Output("z", log_sigma=0.1)],
    )
    data = {"t": [-1, 0, 1], "y": [None, "<0.1", 2], "z": [4, None, None]}
    assert doe.fit(model, data, noise="stated").values["a"] == pytest.approx(8**0.5)
    with pytest.raises(doe.ModelError, match="prediction of 'y' is not above 0"):
        doe.fit(model, {"t": [-1, 1], "y": [1, 2]})
    with pytest.raises(doe.InputError, match="a reading must be above 0"):
        doe.fit(model, {"t": [1, 2], "y": [1, 0]})


@pytest.mark.parametrize(
    "noise",
    [{"log_sigma": 0.3}, {"log_sigma": "s"}, {"sigma": lambda y, x, p: p["s"] * y}],
)
def test_a_design_for_log_normal_decay_is_that_of_a_straight_line(noise):
    further = [] if noise == {"log_sigma": 0.3} else [S]
    result = doe.optimize(decay(*further, **noise), runs=2)
    assert sorted(result.design.points[:, 0]) == pytest.approx([0, 5])
    assert result.standard_errors["k"] == pytest.approx(0.3 * 2**0.5 / 5)


def test_a_design_follows_a_sigma_that_depends_on_an_input_and_a_shared_parameter():
    # The weighted slope is t exp(-2kt) times the intercept's column, so the best time is 1/(2k).
    result = doe.optimize(decay(sigma=lambda y, x, p: ca.exp(p["k"] * x["t"])))
    assert sorted(result.design.points[:, 0]) == pytest.approx([0, 1 / 0.8], abs=5e-3)
    assert not any(item.fixed for item in result.parameters)


def test_the_gradient_of_the_whitening_follows_a_formula():
    spec = build_spec(decay(S, log_sigma=lambda y, x, p: p["s"] + y, detection_limit=0.5))
    points, thetas = T[:, None], np.tile([1.5, 0.4, 0.3], (len(T), 1))
    response = spec.backend.compute_response(points, thetas)
    noise = RunNoise(spec)
    found = noise.compute_vjp(points, thetas, response, np.ones(response.jacobians.shape))[1]
    before = noise.whiten(points, response).sum(axis=2)
    response.outputs[:] += 1e-7
    change = noise.whiten(points, response).sum(axis=2) - before
    assert found == pytest.approx(change / 1e-7, rel=1e-4, abs=1e-6)


def test_a_design_adds_to_data_at_the_fitted_sigma(tmp_path):
    problem = doe.Problem(decay(S, log_sigma=lambda y, x, p: 2 * p["s"]), prior={"s": (0.1, 1)})
    result = doe.optimize(problem, data=DATA, runs=2)
    times = np.append(T, [0, 5])
    expected = 2 * result.fit.values["s"] / np.sqrt(len(times) * times.var())
    assert result.standard_errors["k"] == pytest.approx(expected, rel=1e-5)
    doe.save(result, tmp_path / "plan", problem=problem)
    loaded = doe.load_result(tmp_path / "plan" / "result.json")
    assert loaded.fit.values == result.fit.values
    assert loaded.outputs[0].log_sigma == result.outputs[0].log_sigma
    assert pickle.loads(pickle.dumps(result)).outputs[0].formula.parameters == ["s"]


def test_a_comparison_counts_the_noise_parameter():
    models = {"decay": decay(S, log_sigma="s"), "line": line(S, log_sigma="s")}
    comparison = doe.compare(models, DATA)
    fits = comparison.fits
    gap = 2 * (fits["decay"].log_likelihood - fits["line"].log_likelihood)
    assert comparison.aicc["line"] - comparison.aicc["decay"] == pytest.approx(gap)


def test_priors_have_means_and_may_be_on_logarithms():
    prior = {"a": (2.5, 0.1), "k": (np.log(0.3), 0.05, "log")}
    fit = doe.fit(doe.Problem(decay(S, sigma="s"), prior=prior), DATA)
    assert_maximises(
        fit,
        lambda y, a, k, s: stats.norm.logpdf(DATA["y"], y, s),
        lambda a, k, s: stats.norm.logpdf([a, np.log(k)], [2.5, np.log(0.3)], [0.1, 0.05]).sum(),
    )


def test_a_design_takes_a_log_prior_at_the_present_value():
    logarithmic, plain = (
        doe.optimize(doe.Problem(decay(sigma=0.1), prior={"k": entry}), runs=2).standard_errors
        for entry in [(3, 0.05, "log"), 0.05 * 0.4]
    )
    assert logarithmic == pytest.approx(plain)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: decay(sigma=0.1, log_sigma=0.1), "either log_sigma"),
        (lambda: decay(S, sigma="sd"), "Unknown parameter in the sigma of 'y'.*'sd'"),
        (lambda: decay(sigma=lambda y, x, p: x["T"]), "Unknown input in the sigma of 'y'"),
        (lambda: decay(sigma=lambda y, x, p: max(y, 1)), "casadi.fmax"),
        (lambda: doe.Problem(decay(), prior={"k": (1, 2, "ln")}), r"\(mean, sd, 'log'\)"),
        (lambda: doe.Problem(decay(k=0), prior={"k": (1, 2, "log")}), "a value above 0"),
        (lambda: doe.fit(decay(sigma=lambda y, x, p: x["t"] - 1), DATA), "sigma of 'y' is not"),
        (
            lambda: doe.Problem(decay(log_sigma=1), "T", rivals=[line(log_sigma=1)]),
            "takes no log_sigma",
        ),
        (
            lambda: doe.fit(decay(S, doe.Parameter("c", 1, between={"run": 1}), sigma="s"), DATA),
            "cannot combine",
        ),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(doe.ProcdoeError, match=message):
        attempt()
