"""Energy balances, heat flows and doses of a volume, against closed forms and SciPy."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import procdoe as doe
from tests.flowsheets.test_reactors import TIMES, close, reactor
from tests.studies import ROOT

R = 8.314462618


def stated(**quantities):
    return {
        name: doe.Parameter(name, value, unit=unit) for name, (value, unit) in quantities.items()
    }


def integrate(rates, start, times):
    return solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-12).y


@pytest.mark.parametrize("kind", ["batch", "fed-batch", "cstr", "pfr"])
def test_the_adiabatic_rise_follows_the_conversion(kind):
    values = stated(
        k1=(0.3, "1/min"),
        E1=(60, "kJ/mol"),
        dH1=(-80, "kJ/mol"),
        k2=(0.2, "1/min"),
        dH2=(10, "kcal/mol"),
        rho_cp=(4000, "J/(l K)"),
        T0=(25, "°C"),
        A0=(2000, "mol/m3"),
    )
    values |= {
        "batch": {},
        "fed-batch": stated(V0=(1, "l"), F=(300, "ml/min"), A_feed=(2, "M")),
    }.get(kind, stated(tau=(90, "s")))
    settings = {"time_unit": "min"} if "batch" in kind else {}
    outputs = [doe.Output("A", 1, "M"), doe.Output("C", 1, "M"), doe.Output("T", 1, "K")]
    model = reactor(
        ["A -> B", "B -> C"], ["x"], values, outputs, kind, reference_temperature=25, **settings
    )
    a, c, kelvins = model.simulate([[0]]).reshape(3, -1)
    close(kelvins - 298.15, (80 * (2 - a) - 41.84 * c) / 4)
    assert kelvins[-1] > 310


@pytest.mark.parametrize("kind", ["batch", "pfr"])
@pytest.mark.parametrize(("jacket", "runs_away"), [(300, False), (320, True)])
def test_a_jacketed_reactor_runs_away_as_in_scipy(kind, jacket, runs_away):
    times = np.linspace(0.1, 4, 40)
    values = {"k1": 0.1, "E1": 9e4, "dH1": -150, "rho_cp": 2, "UA": 5, "A0": 2, "T0": 300}
    values |= {"tau": 4} if kind == "pfr" else {}
    model = reactor(
        ["A -> B"],
        [doe.Input("Tj", 280, 330)],
        values,
        ["T", "Q", "Q_jacket"],
        kind,
        times=times / values.get("tau", 1),
        reference_temperature=310,
    )

    def rate(a, kelvins):
        return 0.1 * np.exp(-9e4 / R * (1 / kelvins - 1 / 310)) * a

    a, kelvins = integrate(
        lambda _, y: [-rate(*y), (150 * rate(*y) - 5 * (y[1] - jacket)) / 2], [2, 300], times
    )
    expected = [kelvins, 150 * rate(a, kelvins), 5 * (kelvins - jacket)]
    np.testing.assert_allclose(model.simulate([[jacket]])[0], np.ravel(expected), 1e-4, 1e-3)
    assert (kelvins.max() > 400) == runs_away


def test_a_calorimeter_reads_the_heat_flow_at_its_own_times():
    values = stated(k1=(0.6, "1/min"), dH1=(-50, "kJ/mol"), V0=(200, "ml"), A0=(1.5, "M"))
    outputs = [doe.Output("Q", 0.1, "W", times=TIMES)]
    model = reactor(["A -> B"], ["x"], values, outputs, times=None, time_unit="min")
    close(model.simulate([[0]]), 50e3 * 0.2 * 1.5 * 0.01 * np.exp(-0.6 * TIMES))


@pytest.mark.parametrize("kind", ["batch", "fed-batch", "cstr", "pfr"])
@pytest.mark.parametrize(("name", "upper"), [("T", 310), ("Q", 5)])
def test_what_is_not_measured_can_be_limited(kind, name, upper):
    """With A0 = 1, the largest T and Q are the closed forms below. Both are linear in A0."""
    known = {"dH1": -100, "rho_cp": 2, "T0": 300}
    known |= {"batch": {}, "fed-batch": {"V0": 1, "F": 0}}.get(kind, {"tau": 3})
    values = {key: doe.Parameter(key, value, fixed=True) for key, value in known.items()}
    model = reactor(["A -> B"], ["A0"], values | {"k1": 0.5}, "A", kind)
    result = doe.optimize(doe.Problem(model, constraints=[doe.Constraint(name, upper=upper)]))
    rise, heat = (50 * 0.6, 50 * 0.4) if kind == "cstr" else (-50 * np.expm1(-1.5), 50)
    expected = 10 / rise if name == "T" else 5 / heat
    assert result.design.points.item() == pytest.approx(expected, rel=1e-4)


def test_doses_of_a_volume_dilute_and_cool():
    values = stated(
        k1=(0.4, "1/h"),
        dH1=(-20, "kJ/mol"),
        rho_cp=(4, "kJ/(l K)"),
        T0=(50, "°C"),
        V0=(2, "l"),
        F=(0.2, "l/h"),
        A0=(1, "M"),
        A_dose1=(3000, "mM"),
        T_dose=(283.15, "K"),
        when=(90, "min"),
    )
    doses = [doe.Dose("V", "shot", 0.75), doe.Dose("V", 1, "when")]
    inputs = [doe.Input("shot", 0, 800, "ml")]
    model = reactor(["A -> B"], inputs, values, "ATV", "fed-batch", doses=doses, time_unit="h")
    is_first, is_second = TIMES > 0.75, TIMES > 1.5
    volume = 2 + 0.2 * TIMES + 0.5 * is_first + is_second
    left = 2 * np.exp(-0.4 * TIMES) + 1.5 * is_first * np.exp(-0.4 * (TIMES - 0.75))
    heat = 5 * (2 + 1.5 * is_first - left) - 40 * (0.5 * is_first + is_second)
    close(model.simulate([[500]]), [left / volume, 50 + heat / volume, volume])
    close(model.trajectories([[500]], TIMES)["B"], (2 + 1.5 * is_first - left) / volume)


def test_the_run_sheet_lists_a_dose_of_a_volume_once(tmp_path):
    values = {name: doe.Parameter(name, 2, fixed=True) for name in ("V0", "A_dose")} | {"k1": 0.4}
    model = reactor(["A -> B"], ["A0"], values, "A", doses=[doe.Dose("V", 0.5, 0.75)])
    doe.save(doe.optimize(model, runs=1), tmp_path)
    sheet = next(tmp_path.glob("*runs.csv")).read_text(encoding="utf-8-sig")
    assert (sheet.count("dose:"), sheet.count("raise V by 0.5")) == (1, 1)


def test_a_dose_of_a_species_dilutes_nothing():
    inputs = [doe.Input("A0", 0, 1, "M"), doe.Input("bolus", 0, 900, "mM")]
    model = reactor(["A -> B"], inputs, {"k1": 0.4}, "A", doses=[doe.Dose("A", "bolus", 0.75)])
    dosed = 0.5 * (TIMES > 0.75) * np.exp(-0.4 * (TIMES - 0.75))
    close(model.simulate([[1, 500]]), np.exp(-0.4 * TIMES) + dosed)


def test_species_may_be_called_like_the_heat_flow_the_temperature_and_the_volume():
    values = {"k1": 0.5, "K1": 1e12, "dH1": -1e4, "k2": 0.5, "V0": 1}
    inputs = ["T0", doe.Input("T", 300, 320)]
    model = reactor(["T <=> Q", "V -> Q"], inputs, values, "Q", reference_temperature=300)
    close(model.simulate([[2, 300]]), -3 * np.expm1(-0.5 * TIMES))


def test_an_output_that_the_reactor_lacks_is_refused():
    with pytest.raises(doe.InputError, match=r"'Q' is none of A, B.*'Q' needs 'dH1'"):
        reactor(["A -> B"], ["A0", "tau"], {"k1": 1}, "Q", "cstr")


@pytest.mark.slow
def test_the_semi_batch_example_keeps_its_limit():
    example = runpy.run_path(str(ROOT / "examples" / "exothermic_semi_batch.py"))
    result = doe.optimize(example["problem"], runs=2)

    def find_peak(jacket, *flows):
        def rates(_, y, flow):
            a, b, volume, kelvins = y  # In mol, l, K and min.
            rate = 0.05 * np.exp(-60e3 / R * (1 / kelvins - 1 / 313.15)) * a * b / volume
            heat = 90e3 * rate - 60 * 4 * (kelvins - 273.15 - jacket)
            return [
                -rate,
                6 * flow - rate,
                flow,
                (heat / 3500 + flow * (298.15 - kelvins)) / volume,
            ]

        state, peak = [2, 0, 1, 303.15], 0
        for flow in flows:
            run = integrate(
                lambda t, y, flow=flow: rates(t, y, flow / 1000), state, np.linspace(0, 20, 2001)
            )
            state, peak = run[:, -1], max(peak, run[3].max() - 273.15)
        return peak

    peak = max(find_peak(*point) for point in result.design.points)
    assert peak == pytest.approx(result.limits[0].predicted, abs=0.01)
    assert 55 < peak < 60
