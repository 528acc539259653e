"""Substances and mixtures, against the `thermo` package, closed forms and measurements."""

import dataclasses
import sys

import numpy as np
import pytest
from scipy.optimize import brentq

import flowsheets
import procdoe as doe
from flowsheets import component, mixture_model
from tests.studies import shared

ACTIVITIES = ["nrtl", "wilson", "uniquac"]
TERNARY = ["acetone", "methanol", "water"]
PAIR = [dataclasses.replace(item, cas="") for item in (flowsheets.METHANOL, flowsheets.WATER)]


def with_tables(test):
    return pytest.mark.slow(pytest.mark.usefixtures("thermo")(test))


@pytest.fixture
def thermo():
    return pytest.importorskip("thermo")


def theirs(thermo, activity, x, t, a, b, alpha, sizes):
    settings = {"T": t, "xs": list(x)}
    if activity == "nrtl":
        return thermo.NRTL(
            **settings, tau_as=a.tolist(), tau_bs=b.tolist(), alpha_cs=alpha.tolist()
        ).gammas()
    if activity == "wilson":
        return thermo.Wilson(**settings, lambda_as=a.tolist(), lambda_bs=b.tolist()).gammas()
    return thermo.UNIQUAC(
        **settings, rs=list(sizes[0]), qs=list(sizes[1]), tau_as=a.tolist(), tau_bs=b.tolist()
    ).gammas()


@with_tables
@pytest.mark.parametrize("activity", ACTIVITIES)
def test_activities_agree_with_thermo(activity, thermo):
    rng = np.random.default_rng(0)
    for _ in range(200):
        x, t, sizes = rng.dirichlet(np.ones(3)), rng.uniform(280, 420), rng.uniform(1, 5, (2, 3))
        a, b, alpha = (
            rng.uniform(-1, 1, (3, 3, 3)) * np.array([1, 400, 0.1])[:, None, None] * (1 - np.eye(3))
        )
        alpha, sums = 0.3 + alpha + alpha.T, a + b / t
        ours = {
            "nrtl": flowsheets.nrtl(x, sums, alpha),
            "wilson": flowsheets.wilson(x, np.exp(sums)),
            "uniquac": flowsheets.uniquac(x, np.exp(sums), *sizes),
        }
        np.testing.assert_allclose(
            ours[activity], theirs(thermo, activity, x, t, a, b, alpha, sizes), rtol=1e-10
        )


@with_tables
@pytest.mark.parametrize("activity", ACTIVITIES)
def test_a_ternary_with_tabulated_values_against_thermo(activity, thermo):
    from thermo.interaction_parameters import IPDB

    parts, x = list(map(component, TERNARY)), np.array([0.2, 0.3, 0.5])
    table = f"ChemSep {activity.title() if activity == 'wilson' else activity.upper()}"

    def matrix(key, is_there=True):
        return (
            np.array(IPDB.get_ip_asymmetric_matrix(table, [p.cas for p in parts], key))
            if is_there
            else np.zeros((3, 3))
        )

    def partial(t):
        constants = (
            matrix("aij", activity == "wilson"),
            matrix("bij"),
            matrix("alphaij", activity == "nrtl"),
        )
        gammas = theirs(
            thermo, activity, x, t, *constants, np.array([p.uniquac_size for p in parts]).T
        )
        return x * gammas * [p.vapour_pressure(t) / 1e5 for p in parts]

    t = brentq(lambda t: partial(t).sum() - 1.5, 300, 400, xtol=1e-12)
    isobaric, isothermal = (
        mixture_model(parts, activity=activity, vapour="ideal", **set_)
        for set_ in ({"pressures": (1, 2)}, {"temperatures": (20, 90)})
    )
    np.testing.assert_allclose(
        isobaric.simulate([[0.2, 0.3, 1.5]])[0], [*partial(t)[:2] / 1.5, t - 273.15], rtol=1e-9
    )
    np.testing.assert_allclose(
        isothermal.simulate([[0.2, 0.3, t - 273.15]])[0], [*partial(t)[:2] / 1.5, 1.5], rtol=1e-9
    )
    result = doe.optimize(isobaric)
    assert (
        result.converged
        and not result.failures
        and result.design.points[:, :2].sum(axis=1).max() <= 1 + 1e-9
    )
    assert any("ChemSep" in note for note in result.notes)


@with_tables
def test_ethanol_and_water_from_their_names(tmp_path):
    lines = shared("data", "ethanol-water.tsv").read_text().splitlines()
    (path := tmp_path / "vle.tsv").write_text(
        "\n".join(["P/kPa\tT/K\tx_ethanol\ty_ethanol", *lines[1:]])
    )
    models = {
        activity: mixture_model(["ethanol", "water"], activity=activity, vapour="ideal")
        for activity in ACTIVITIES
    }
    plan = doe.optimize(models["nrtl"], data=path, runs=4, noise="stated")
    errors = np.sqrt(((plan.fit.measured - plan.fit.predicted) ** 2).mean(axis=0))
    assert (
        (errors < [0.005, 0.12]).all()
        and plan.design.runs.sum() == 4
        and plan.efficiency_bound > 0.9
    )
    assert not any("split" in note or "outside" in note for note in plan.notes)
    reference = doe.fit(
        mixture_model(["ethanol", "water"], values={"alpha12": 0.3}, vapour="ideal"),
        path,
        noise="stated",
    )
    assert list(reference.values.values()) == pytest.approx([-59, 699], abs=1)
    assert not doe.compare(models, path).failures


@with_tables
def test_substances():
    assert component("64-17-5") == component(" Ethanol ".lower())
    assert [component(name).cas for name in ("MEK", "thf", "H2O", "CH3OH")] == [
        "78-93-3",
        "109-99-9",
        "7732-18-5",
        "67-56-1",
    ]
    assert "is taken to be 2,2,4-trimethylpentane" in " ".join(
        doe.check(mixture_model(["isooctane", "toluene"])).notes
    )
    for name, boiling, capacity in (
        ("ethanol", 351.44, 112),
        ("water", 373.12, 75.3),
        ("n-heptane", 371.55, 225),
    ):
        assert component(name).vapour_pressure(boiling) == pytest.approx(101_325, rel=0.01)
        assert component(name).liquid_heat_capacity == pytest.approx(capacity, rel=0.02)
    faults = {
        "ethanl": "nearest names are ethanol",
        "caffeine": "not in Perry's",
        "C2H6O": "could be",
        "CH3CH2OH": "could be",
        "(CH3)2CHOH": "could be",
        "CH3COCH3": "acetone",
        "xylene": "o-xylene",
        "dimethylcyclohexane": "could be",
        "": "needs a name",
        "1": "unknown",
    }
    for name, message in faults.items():
        with pytest.raises(doe.InputError, match=message):
            component(name)


@with_tables
@pytest.mark.parametrize("activity", ACTIVITIES)
def test_values_that_are_handed_back_change_nothing(activity):
    names, points = ["ethanol", "water"], [[0.05, 1], [0.3, 1]]
    table, expected = (
        flowsheets.tabulated_binaries(names, activity),
        mixture_model(names, activity=activity).simulate(points),
    )
    for given in (["b12"], ["b12", "b21"], table):
        found = mixture_model(
            names, activity=activity, values={name: table[name] for name in given}
        )
        np.testing.assert_allclose(found.simulate(points), expected)
    with pytest.raises(doe.InputError, match="Give them too"):
        mixture_model(names, activity=activity, values={"a12": 1, "a21": 0.5})


@with_tables
def test_every_substance_of_the_table():
    from chemicals.vapor_pressure import Psat_data_Perrys2_8

    for item in map(component, Psat_data_Perrys2_8.index.drop("132259-10-0")):
        assert 5 < item.liquid_heat_capacity < 1000 and component(item.name).cas == item.cas
        assert bool(item.dimerisation) == item.name.endswith(" acid")


@with_tables
@pytest.mark.parametrize(
    "pair", [("methane", "nitrogen"), ("hexadecane", "dodecane"), ("pentane", "decane")]
)
def test_cold_hot_and_wide_boiling_mixtures(pair):
    diagnosis = doe.check(mixture_model(pair, pressures=(0.5, 5), vapour_fraction=0.3))
    assert diagnosis.ok and not diagnosis.failures


def test_a_missing_extra_gets_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "chemicals.vapor_pressure", None)
    with pytest.raises(doe.InputError, match=r"pip install '\.\[properties\]'"):
        component("ethanol")


@pytest.mark.parametrize("share", [0.01, 0.4, 0.99])
def test_the_binary_flash_is_a_special_case(share):
    values, points = (
        {"a12": -3.8, "a21": 6.6, "b12": 1337.558, "b21": -1900.0},
        [[0, 1], [0.3, 0.5], [0.8, 5], [1, 2]],
    )
    ours = mixture_model(
        PAIR, values=values, estimate=["a", "b"], vapour_fraction=share, vapour="ideal"
    )
    binary = flowsheets.flash_model(*PAIR, vapour_fraction=share, **values)
    np.testing.assert_allclose(ours.simulate(points), binary.simulate(points), atol=1e-8)
    np.testing.assert_allclose(ours.jacobian(points), binary.jacobian(points), atol=1e-8)


@pytest.mark.parametrize(
    ("strength", "x", "splits"),
    [(1.99, 0.5, False), (2.05, 0.5, True), (3, 0.065, False), (3, 0.075, True), (3, 0, False)],
)
def test_the_liquid_splits_from_the_binodal_on(strength, x, splits):
    """With α = 0, G = A x₁x₂. That splits from A = 2 on, and for A = 3 at x = 0.0707, before the
    spinodal."""
    model = mixture_model(
        PAIR,
        values={"a12": strength, "alpha12": 0},
        estimate=["a12"],
        temperatures=50,
        vapour="ideal",
    )
    notes = doe.evaluate(doe.Problem(model, candidates=[[1e-3, 50]]), [[x, 50], [1e-3, 50]]).notes
    assert any("break a constraint" in note for note in notes) == splits
    # In the gap, the pressure is that of its edges, at which ln(x / (1 − x)) = A (2x − 1).
    edge = (
        brentq(lambda w: np.log(w / (1 - w)) - strength * (2 * w - 1), 1e-3, 0.49) if splits else x
    )
    activities = np.array([edge, 1 - edge]) * np.exp(strength * np.array([1 - edge, edge]) ** 2)
    pressure = activities @ [item.vapour_pressure(323.15) / 1e5 for item in PAIR]
    assert model.simulate([[x, 50]])[0, 1] == pytest.approx(pressure, rel=1e-10)
    paper = flowsheets.flash_model(*PAIR, a12=strength, a21=0, b12=0, b21=0, alpha=0)
    others = [[0.01, 1], [0.99, 1], [0.01, 3], [0.99, 3]]
    score = doe.evaluate(doe.Problem(paper, candidates=others, prior=np.eye(4)), [[x, 1], *others])
    assert any("would split" in note for note in score.notes) == splits


@pytest.mark.slow
def test_leaving_a_correlations_range_is_noted():
    narrow = dataclasses.replace(
        PAIR[0],
        vapour_pressure=dataclasses.replace(PAIR[0].vapour_pressure, temperatures=(280, 360)),
    )
    for pressure, is_noted in ((0.5, False), (4, True)):
        model = flowsheets.flash_model(
            narrow, PAIR[1], a12=0.2, a21=0.5, b12=0, b21=0, pressures=(pressure / 2, pressure)
        )
        result = doe.optimize(model, "ybt")
        x, p = result.design.points.T
        y, t = model.simulate(result.design.points).T
        for found in (result, doe.fit(model, {"x_1": x, "P": p, "y_1": y, "T": t})):
            assert any("holds from 280 K to 360 K" in note for note in found.notes) == is_noted


@pytest.mark.slow
def test_five_components_of_ones_own_stay_on_the_simplex():
    parts = [
        flowsheets.Component(f"c{k}", flowsheets.VapourPressure(23, -3700 - 150 * k), 100)
        for k in range(5)
    ]
    result = doe.optimize(mixture_model(parts, estimate=["b15", "b51", "b23"], sigma_y=None))
    assert result.converged and result.design.points[:, :4].sum(axis=1).max() <= 1 + 1e-9
    assert sum("No table has" in note for note in result.notes) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"activity": "unifac"}, "Choose from"),
        ({"estimate": ["b13"]}, "no binary parameter 'b13'"),
        ({"activity": "wilson", "estimate": ["alpha12"]}, "no binary parameter"),
        ({"pressures": 1, "temperatures": 50}, "The other is measured"),
        ({"pressures": (0, 1)}, "above 0"),
        ({"vapour_fraction": 2}, "between 0 and 1"),
    ],
)
def test_bad_mixtures(settings, message):
    with pytest.raises(doe.InputError, match=message):
        mixture_model(PAIR, values={"b12": 100}, **settings)


@with_tables
def test_cuts_and_blends_are_refused_and_systematic_names_are_not():
    blends = "petroleum ether|benzine|natural gas|hexanes|fusel oil|formalin|vinegar|air|cresols"
    for name in [*blends.split("|"), "denatured alcohol", "hydrochloric acid", "Methylated Spirit"]:
        with pytest.raises(doe.InputError, match="pure substance"):
            component(name)
    names = "isopropyl alcohol|methylene chloride|tert-butanol|n-hexane|iso-octane|DMF|EtOAc|glycol"
    for name in [*names.split("|"), "methyl ethyl ketone", "N,N-dimethylformamide", "2-butanone"]:
        assert component(name).cas


@with_tables
@pytest.mark.parametrize("activity", ACTIVITIES)
def test_first_values_follow_unifac_where_no_table_is_sound(activity, thermo):
    from thermo import unifac

    cases = {("2-pentanone", "octane"): 370, ("acetaldehyde", "water"): 294}
    for names, t in cases.items():
        if flowsheets.tabulated_binaries(names, activity):
            continue
        groups = [
            unifac.UNIFAC_group_assignment_DDBST(component(n).cas, "MODIFIED_UNIFAC") for n in names
        ]
        theirs = unifac.UNIFAC.from_subgroups(t, [0.5, 0.5], groups, version=1)
        expected = np.dot(theirs.gammas(), [component(n).vapour_pressure(t) for n in names]) / 2e5
        for order in (names, names[::-1]):
            model = mixture_model(order, activity=activity, temperatures=20, vapour="ideal")
            assert model.simulate([[0.5, t - 273.15]])[0, 1] == pytest.approx(expected, rel=0.06)
    notes = " ".join(flowsheets.Mixture(names, activity=activity).notes)
    assert ("passed over" in notes) == (activity == "uniquac")
    assert bool(flowsheets.tabulated_binaries(names, activity)) == (activity == "wilson")


@with_tables
def test_a_nearly_ideal_pair_from_unifac_can_be_planned():
    assert doe.optimize(mixture_model(["nonane", "decane"]), runs=4).converged


@with_tables
def test_pentane_and_heptane_at_nine_bar_are_nearly_ideal():
    """The readings are those of Peng and Robinson's equation for both phases."""
    data = {
        "x_pentane": [0.1, 0.5, 0.9],
        "y_pentane": [0.303, 0.786, 0.968],
        "P": [2.893, 5.960, 9.444],
    }
    fit = doe.fit(mixture_model(["pentane", "heptane"], temperatures=126.85), data)
    assert np.abs(fit.predicted - fit.measured)[:, 0].max() < 0.005


def test_a_pressure_beyond_the_method_is_refused():
    values = {"b12": 100, "b21": 100}
    for settings in ({"pressures": (1, 45)}, {"temperatures": 300}):
        with pytest.raises(doe.InputError, match="only up to 40"):
            mixture_model(PAIR, values=values, **settings)
    with pytest.raises(doe.ModelError, match="holds up to 40"):
        mixture_model(PAIR, values=values).simulate([[0.5, 45]])
    unknown = [dataclasses.replace(PAIR[0], critical_point=None), PAIR[1]]
    with pytest.raises(doe.InputError, match="lack of the critical point of methanol"):
        mixture_model(unknown, values=values, pressures=8)
    assert (
        mixture_model(unknown, values=values, pressures=8, vapour="ideal").simulate([[1, 8]]).all()
    )


def margules(strength):
    return flowsheets.Mixture(PAIR, values={"b12": 350 * strength, "alpha12": 0}, estimate=["b12"])


def test_a_design_keeps_out_of_the_gap_unless_asked():
    """The heat of mixing R b x (1 − x) says most in the middle, which is in the gap from x = 0.0707."""
    settings = {"temperatures": 76.85}
    calorimeter = flowsheets.excess_enthalpy_model(margules(3), **settings)
    weights, runs = (doe.optimize(calorimeter, runs=n).design.points[:, 0] for n in (None, 2))
    assert np.abs(weights - 0.5) == pytest.approx(0.42928, abs=1e-5)
    assert np.abs(runs - 0.5).min() >= 0.42928 and np.abs(runs - 0.5).max() < 0.44
    free = mixture_model(margules(3), two_liquids=True, **settings)
    assert doe.optimize(doe.Problem(free, candidates=[[0.5, 76.85]])).design.points[0, 0] == 0.5
    with pytest.raises(doe.InfeasibleError):
        doe.optimize(doe.Problem(mixture_model(margules(3), **settings), candidates=[[0.5, 76.85]]))


def test_tie_lines_up_to_the_critical_point():
    cell = flowsheets.tie_line_model(margules(2), temperatures=(0, 100))  # It is at 350 K.
    kelvins = np.array([200, 300, 345, 349, 350.1, 400])
    ends = cell.simulate(kelvins[:, None] - 273.15)
    edges = [
        brentq(lambda w, t=t: np.log(w / (1 - w)) - 700 / t * (2 * w - 1), 1e-6, 0.499)
        for t in kelvins[:4]
    ]
    np.testing.assert_allclose(ends.T, [[*edges, 0.5, 0.5]] * 2, rtol=1e-7)
    hottest = doe.optimize(cell).design.points.max()
    assert cell.simulate([[hottest]])[0, 0] == pytest.approx(0.375, abs=1e-4)


def test_three_liquids_fail_a_point():
    parts = [*PAIR, dataclasses.replace(flowsheets.ACETONE, cas="")]
    values = {f"a{pair}": 4 for pair in (12, 13, 23)} | {f"alpha{pair}": 0 for pair in (12, 13, 23)}
    with pytest.raises(doe.ModelError, match="stability"):
        flowsheets.tie_line_model(flowsheets.Mixture(parts, values=values)).simulate(
            [[0.3, 0.3, 25]]
        )


def test_errors_of_the_settings_widen_the_intervals():
    """For one reading, the variance is that of P plus those of x and T, each times its squared slope."""
    settings = {"temperatures": 50, "sigma_y": None}
    exact = mixture_model(margules(1), **settings)
    noisy = mixture_model(margules(1), sigma_x=0.003, sigma_temperature=0.1, **settings)
    point = np.array([0.2, 50])
    steps = np.diag([0.003, 0.1]) / 100
    shifts = (exact.simulate(point + steps) - exact.simulate(point - steps)) * 50
    errors = [
        doe.optimize(doe.Problem(model, candidates=[point]), runs=1).standard_errors["b12"]
        for model in (exact, noisy)
    ]
    assert errors[1] / errors[0] == pytest.approx(
        np.linalg.norm([0.002, *shifts[:, 0]]) / 0.002, rel=1e-3
    )


def test_the_table_of_parameters_gives_the_same_liquid():
    sizes = [(1.43, 1.43), (0.92, 1.4)]
    parts = [
        dataclasses.replace(item, uniquac_size=size) for item, size in zip(PAIR, sizes, strict=True)
    ]
    mixture = flowsheets.Mixture(
        parts, activity="uniquac", values={"a12": 0.3, "b12": 50, "b21": -160}
    )
    rig = flowsheets.infinite_dilution_model(mixture)
    fit = doe.fit(
        rig, {"T": [60], "gamma_methanol_in_water": [2.2], "gamma_water_in_methanol": [1.6]}
    )
    row = flowsheets.parameter_table(mixture, fit, unit="cal/mol").iloc[0]
    tau = [
        np.exp(-(row[f"A{ends} [cal/mol]"] / 333.15 + row[f"B{ends} [cal/mol/K]"]) / 1.9872)
        for ends in ("ij", "ji")
    ]
    gammas = flowsheets.uniquac(
        [0, 1], [[1, tau[0]], [tau[1], 1]], row[["ri", "rj"]], row[["qi", "qj"]]
    )
    assert gammas[0] == pytest.approx(2.2, rel=1e-4)
    with pytest.raises(doe.InputError, match="Pass the Mixture"):
        flowsheets.parameter_table(margules(1), fit)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: flowsheets.flash_plant(m, [0.5, 0.6], temperatures=80), "add up to 1"),
        (lambda m: flowsheets.flash_plant(m, {"ethanol": 0.5}, temperatures=80), "methanol, water"),
        (lambda m: flowsheets.flash_plant(m, [0.5, 0.5]), "either"),
        (
            lambda m: flowsheets.flash_plant(m, [1, 0], temperatures=80, feed_temperature=298),
            "liquid at",
        ),
        (lambda m: flowsheets.flash_plant(m, [0.5, 0.5], vapour_fraction=30), "below 1"),
        (
            lambda m: flowsheets.column_plant(
                m, [1, 0], stages=5, feed_stage=6, reflux=1, distillate=0.5
            ),
            "feed_stage",
        ),
        (lambda m: flowsheets.infinite_dilution_model(m, pairs=[("water", "water")]), "solvents"),
        (lambda m: flowsheets.tie_line_model(m, sigma={"oil": 0.1}), "among methanol"),
        (
            lambda m: flowsheets.tie_line_model(flowsheets.Mixture(PAIR, activity="wilson")),
            "Wilson",
        ),
        (lambda m: mixture_model(m, activity="wilson"), "to the Mixture"),
    ],
)
def test_bad_rigs_and_plants(build, message):
    with pytest.raises(doe.InputError, match=message):
        build(margules(1))
