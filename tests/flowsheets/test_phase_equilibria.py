"""The rigs and plants of mixtures, against the `thermo` package, closed forms and balances."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares

import flowsheets
import procdoe as doe
from flowsheets import Mixture, mixture_model
from tests.studies import shared

thermo = pytest.importorskip("thermo")
from tests.flowsheets.thermo_oracle import Oracle, R  # noqa: E402

pytestmark = pytest.mark.slow
CASES = [(2, "nrtl"), (2, "uniquac"), (3, "nrtl"), (3, "uniquac")]


def name_outputs(model, point):
    return dict(zip([item.name for item in model.outputs], model.simulate([point])[0], strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_bubble_and_dew_points_with_a_real_vapour(seed):
    count = 2 + seed % 3
    oracle = Oracle.generate(seed, count, ["nrtl", "wilson", "uniquac"][seed // 2], 0.8)
    mixture, rng = oracle.build_mixture(), np.random.default_rng(seed)
    bubble, dew = (mixture_model(mixture, vapour_fraction=share) for share in (0, 1))
    isothermal = mixture_model(mixture, temperatures=50)
    for pressure in (0.2, 2, 10):
        x = rng.dirichlet(np.ones(count))
        *y, t = bubble.simulate([[*x[:-1], pressure]])[0]
        expected, kelvins = oracle.bubble_point(x, pressure * 1e5, t + 273.15)
        np.testing.assert_allclose([*y, t + 273.15], [*expected[:-1], kelvins], rtol=1e-6)
        assert dew.simulate([[*y, pressure]])[0, -1] == pytest.approx(t, abs=1e-6)
        assert isothermal.simulate([[*x[:-1], t]])[0] == pytest.approx([*y, pressure], rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_tie_lines_heats_of_mixing_and_three_phases(seed):
    count, activity = CASES[seed % 4]
    oracle = Oracle.generate(seed, count, activity, 3.5)
    mixture, rng = oracle.build_mixture(), np.random.default_rng(seed)
    still, calorimeter = mixture_model(mixture), flowsheets.excess_enthalpy_model(mixture)
    cell = flowsheets.tie_line_model(mixture)
    for z in rng.dirichlet(np.full(count, 2), 3):
        *y, t = still.simulate([[*z[:-1], 1]])[0]
        phases, shares = oracle.split(z, t + 273.15)
        np.testing.assert_allclose(
            oracle.boil(phases[0], t + 273.15, 1e5), [*y, 1 - sum(y)], atol=1e-7
        )
        heat = np.dot(shares, [oracle.liquid(x, t + 273.15).HE() for x in phases])
        assert calorimeter.simulate([[*z[:-1], t]]).item() == pytest.approx(heat, rel=1e-6)
        if len(phases) == 2 or count > 2:
            rich, poor = max(phases, key=lambda x: x[0]), min(phases, key=lambda x: x[0])
            found = cell.simulate([[*z[:-1], t] if count > 2 else [t]])[0]
            np.testing.assert_allclose(found, [*rich[1:], *np.delete(poor, 1)], atol=1e-7)


def test_against_the_whole_flash_of_thermo():
    """Its saturated vapours are at the cubic's own vapour pressure, which makes the difference."""
    oracle = Oracle(
        list(map(flowsheets.component, ["water", "1-butanol"])),
        "nrtl",
        np.zeros((2, 2)),
        np.array([[0, 1300.0], [250, 0]]),
    )
    constants, properties = thermo.ChemicalConstantsPackage.from_IDs(["water", "1-butanol"])
    for curve in properties.VaporPressures:
        curve.method = "DIPPR_PERRY_8E"
    critical = dict(
        zip(["Tcs", "Pcs", "omegas"], np.transpose(oracle.constants()).tolist(), strict=True)
    )
    gas = thermo.CEOSGas(thermo.PRMIX, critical, properties.HeatCapacityGases)
    liquid = thermo.GibbsExcessLiquid(
        properties.VaporPressures,
        properties.VolumeLiquids,
        HeatCapacityGases=properties.HeatCapacityGases,
        GibbsExcessModel=oracle.liquid([0.5, 0.5], 300),
        eos_pure_instances=[thermo.PR(*row, T=300, P=1e5) for row in oracle.constants()],
        equilibrium_basis="Poynting&PhiSat",
    )
    flasher = thermo.FlashVLN(constants, properties, [liquid, liquid], gas)
    drum = flowsheets.flash_plant(oracle.build_mixture(), [0.5, 0.5], temperatures=(20, 200))
    theirs, ours = flasher.flash(T=410, P=4e5, zs=[0.5, 0.5]), name_outputs(drum, [136.85, 4])
    assert 0.1 < theirs.VF < 0.9 and ours["vapour_fraction"] == pytest.approx(theirs.VF, abs=0.01)
    assert ours["top_water"] == pytest.approx(theirs.gas.zs[0], abs=0.002)
    poor, rich = sorted(phase.zs[0] for phase in flasher.flash(T=330, P=1e5, zs=[0.8, 0.2]).phases)
    found = flowsheets.tie_line_model(oracle.build_mixture()).simulate([[56.85]])[0]
    np.testing.assert_allclose(found, [1 - rich, poor], atol=1e-5)


def test_infinite_dilution():
    oracle = Oracle.generate(0, 3, "uniquac", 2)
    found = flowsheets.infinite_dilution_model(oracle.build_mixture()).simulate([[40]])[0]
    solvents = np.eye(3) + 1e-13
    expected = np.transpose([oracle.liquid(x, 313.15).gammas() for x in solvents])
    np.testing.assert_allclose(found, expected[~np.eye(3, dtype=bool)], rtol=1e-9)


@pytest.mark.parametrize("names", [["water", "acetic acid"], ["formic acid", "propionic acid"]])
def test_dimers_against_a_list_of_all_species(names):
    parts = [dataclasses.replace(flowsheets.component(n), critical_point=None) for n in names]
    model = mixture_model(parts, values={"b12": 0, "b21": 0, "alpha12": 0.3}, temperatures=105)
    t, x = 378.15, np.array([0.3, 0.7])
    k = [
        np.exp(np.dot(item.dimerisation, [1, 1 / t])) if item.dimerisation else 0 for item in parts
    ]
    pure = [
        brentq(lambda p, k=own, item=item: p + k * p**2 - item.vapour_pressure(t), 0, 1e6)
        for own, item in zip(k, parts, strict=True)
    ]
    monomers = x * pure
    dimers, mixed = k * monomers**2, 2 * np.sqrt(np.prod(k)) * monomers.prod()
    amounts = monomers + 2 * dimers + mixed
    expected = [amounts[0] / amounts.sum(), (monomers.sum() + dimers.sum() + mixed) / 1e5]
    np.testing.assert_allclose(model.simulate([[0.3, 105]])[0], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "pressure", "heat", "tolerance"),
    [  # The heats of vaporisation in kJ/mol are those of the CRC handbook, and of the steam tables.
        ("acetic acid", 1.01325, 23.7, 0.06),
        ("formic acid", 1.01325, 22.7, 0.06),
        ("ethanol", 1.01325, 38.56, 0.025),
        ("hexane", 1.01325, 28.85, 0.02),
        ("water", 10, 36.29, 0.02),
    ],
)
def test_a_flash_takes_the_measured_heat_of_vaporisation(name, pressure, heat, tolerance):
    drum = flowsheets.flash_plant([name, "toluene"], [1, 0], vapour_fraction=0.5, feed_flow=3.6)
    assert name_outputs(drum, [0.5, pressure])["duty"] * 2 == pytest.approx(heat, rel=tolerance)


def test_a_flash_outside_the_two_phase_region():
    drum = flowsheets.flash_plant(
        ["benzene", "toluene"], {"benzene": 0.4}, temperatures=(40, 130), feed_temperature=40
    )
    cold, hot = (name_outputs(drum, [t, 1]) for t in (40, 130))
    assert [cold[key] for key in ("vapour_fraction", "bottom_benzene", "duty")] == pytest.approx(
        [0, 0.4, 0]
    )
    assert [hot["vapour_fraction"], hot["top_benzene"]] == pytest.approx([1, 0.4])


def test_a_column_against_stepping_off_stages():
    """With parallel vapour pressures and no heat capacity, McCabe and Thiele's method is exact."""
    parts = [
        flowsheets.Component(name, flowsheets.VapourPressure(23 + np.log(factor), -4000), 1e-9)
        for name, factor in (("light", 2.5), ("heavy", 1))
    ]
    mixture = Mixture(parts, values={"b12": 0, "b21": 0}, vapour="ideal")
    column = flowsheets.column_plant(
        mixture, [0.4, 0.6], stages=9, feed_stage=4, reflux=(1, 4), distillate=0.35, feed_flow=36
    )

    def miss(top):
        bottom, y = (0.4 - 0.35 * top) / 0.65, top
        for stage in range(1, 10):
            x = max(y, 0) / (2.5 - 1.5 * min(y, 1))
            y = (0.7 * x + 0.35 * top if stage < 4 else 1.7 * x - 0.65 * bottom) / 1.05
        return x - bottom

    found = name_outputs(column, [2, 0.35, 1])
    assert found["top_light"] == pytest.approx(brentq(miss, 0.6, 1), rel=1e-8)
    assert [found["duty"], found["condenser_duty"]] == pytest.approx([10.5 * R * 4] * 2, rel=1e-8)


@pytest.mark.parametrize(
    ("names", "feed", "stages"),
    [(["water", "ethylene glycol"], 0.7, 10), (["water", "1-butanol"], 0.3, 6)],
)
def test_sharp_and_heterogeneous_columns_are_solved(names, feed, stages):
    column = flowsheets.column_plant(
        names, [feed, 1 - feed], stages=stages, feed_stage=3, reflux=(0.5, 6), distillate=(0.2, 0.8)
    )
    points = np.random.default_rng(0).uniform([0.5, 0.2, 1], [6, 0.8, 1], (12, 3))
    found = column.simulate(points)
    np.testing.assert_allclose(points[:, 1] * found[:, 0] + (1 - points[:, 1]) * found[:, 2], feed)
    tops = mixture_model(names).simulate(np.column_stack([found[:, 0], np.ones(12)]))
    np.testing.assert_allclose(found[:, 4], tops[:, 1], atol=1e-6)


def fit_with_scipy(oracle, residuals, start):
    def evaluate(b):
        oracle.b = np.array([[0, b[0]], [b[1], 0]])
        return np.ravel(residuals())

    return least_squares(evaluate, start, x_scale=100)


def test_ethanol_and_water_fit_as_well_as_by_scipy():
    path = shared("data", "ethanol-water.tsv")
    rows = np.loadtxt(path, skiprows=1)
    oracle = Oracle(
        list(map(flowsheets.component, ["ethanol", "water"])), "nrtl", *np.zeros((2, 2, 2))
    )

    def residuals():
        for p, t, x, y in rows:
            vapour, boiling = oracle.bubble_point([x, 1 - x], p * 1e3, t)
            yield (vapour[0] - y) / 0.005, (boiling - t) / 0.1

    theirs = fit_with_scipy(oracle, lambda: list(residuals()), [-50, 660])
    model = mixture_model(["ethanol", "water"], values={"alpha12": 0.3})
    fit = doe.fit(model, path, columns={"x1": "x_ethanol", "y1": "y_ethanol"}, noise="stated")
    assert (fit.weighted_residuals**2).sum() <= 2 * theirs.cost * (1 + 1e-6)
    assert list(fit.values.values()) == pytest.approx(theirs.x, abs=0.05)


def test_propanol_and_isooctane_fit_as_well_as_by_scipy():
    path = shared("data", "propanol-isooctane.tsv")
    rows = np.loadtxt(path, skiprows=1, usecols=range(4))
    names = ["2-propanol", "isooctane"]
    oracle = Oracle(list(map(flowsheets.component, names)), "nrtl", *np.zeros((2, 2, 2)))

    def residuals():
        for p, x, y, t in rows:
            pressure = p * 1e5
            for _ in range(5):
                vapour = oracle.boil([x, 1 - x], t, pressure)
                pressure *= vapour.sum()
            yield (vapour[0] - y) / 0.005, (pressure / 1e5 - p) / 0.002

    theirs = fit_with_scipy(oracle, lambda: list(residuals()), [300, 400])
    mixture = Mixture(names)
    columns = {"x1": "x_2-propanol", "y1": "y_2-propanol", "t": "T [K]"}
    fit = doe.fit(mixture_model(mixture, temperatures=45), path, columns=columns, noise="stated")
    assert (fit.weighted_residuals**2).sum() <= 2 * theirs.cost * (1 + 1e-5)
    axes = flowsheets.phase_diagram(mixture, fit).axes[0]
    markers = [line for line in axes.lines if line.get_linestyle() == "None"]
    assert axes.get_ylabel() == "P [bar]" and [len(m.get_xdata()) for m in markers[::2]] == [
        20,
        16,
        15,
    ]


@pytest.mark.parametrize(
    ("names", "feed", "pressure"),
    [(["propane", "pentane"], 0.7, 15), (["pentane", "heptane"], 0.4, 3)],
)
def test_duties_against_an_equation_of_state(names, feed, pressure):
    """The drum goes from liquid to superheated vapour, and propane passes its critical temperature."""
    constants, properties = thermo.ChemicalConstantsPackage.from_IDs(names)
    critical = {"Tcs": constants.Tcs, "Pcs": constants.Pcs, "omegas": constants.omegas}
    gas, liquid = (
        kind(thermo.PRMIX, critical, properties.HeatCapacityGases)
        for kind in (thermo.CEOSGas, thermo.CEOSLiquid)
    )
    flasher = thermo.FlashVL(constants, properties, liquid=liquid, gas=gas)
    celsius = np.array([20, 45, 78.15, 78.25, 135, 180])
    theirs = np.array(
        [flasher.flash(T=t + 273.15, P=pressure * 1e5, zs=[feed, 1 - feed]).H() for t in celsius]
    )
    mixture = Mixture(names, values={"b12": 0, "b21": 0})
    drum = flowsheets.flash_plant(
        mixture, [feed, 1 - feed], temperatures=(20, 180), feed_temperature=20, feed_flow=3600
    )
    ours = drum.simulate(np.column_stack([celsius, np.full(6, pressure)]))[:, -1]
    np.testing.assert_allclose(ours, theirs - theirs[0], rtol=0.08, atol=1e-6)
    assert np.diff(ours)[[2, 4]] == pytest.approx(np.diff(theirs)[[2, 4]], rel=0.15)


def test_two_liquids_just_below_their_boiling_point_stay_liquid():
    names = ["toluene", "water"]
    boiling = mixture_model(names).simulate([[0.7, 1]])[0, 1]
    drum = flowsheets.flash_plant(names, [0.7, 0.3], temperatures=(60, 100))
    shares = drum.simulate([[boiling + offset, 1] for offset in (-5, -2, -0.05, 0.05)])[:, -2]
    assert shares[:3] == pytest.approx(0, abs=1e-12) and shares[3] > 0.3


@pytest.mark.parametrize("names", [["formic acid", "benzene"], ["acetic acid", "heptane"]])
def test_dew_points_of_an_acid_with_a_hydrocarbon(names):
    points = np.column_stack([np.linspace(0, 1, 51), np.ones(51)])
    bubble, dew = (mixture_model(names, vapour_fraction=v).simulate(points)[:, 1] for v in (0, 1))
    assert (dew >= bubble - 1e-9).all()


@pytest.mark.parametrize(
    ("names", "ends"),
    [(["methanol", "hexane"], [0.8, 0.24]), (["ethyl acetate", "water"], [0.86, 0.016])],
)
def test_one_tie_line_is_matched(names, ends):
    data = {"T": [25], f"xI_{names[0]}": ends[:1], f"xII_{names[0]}": ends[1:]}
    fit = doe.fit(flowsheets.tie_line_model(names), data)
    assert fit.converged and np.abs(fit.weighted_residuals).max() < 1e-3
    with pytest.raises(doe.InputError, match="alpha12"):
        flowsheets.tie_line_model(Mixture(names))


def test_a_fit_is_refused_for_another_mixture():
    names = ["ethanol", "water"]
    data = {"x_ethanol": [0.1, 0.4], "y_ethanol": [0.44, 0.62], "T": [86.5, 80.5]}
    fit = doe.fit(mixture_model(names), data)
    others = [
        Mixture(names[::-1]),
        Mixture(["methanol", "water"]),
        Mixture(names, activity="uniquac"),
        Mixture(names, values={"alpha12": 0.47}),
    ]
    for other in others:
        with pytest.raises(doe.InputError, match="for ethanol–water"):
            doe.predict(mixture_model(other), fit, [[0.1, 1]])
        with pytest.raises(doe.InputError, match="Pass the Mixture"):
            flowsheets.parameter_table(other, fit)
    assert doe.predict(mixture_model(["EtOH", "Water"]), fit, [[0.1, 1.01325]]).values[
        "T"
    ] == pytest.approx(86.5, abs=0.3)
