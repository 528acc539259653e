"""A reactor gives the same answer in any units, and refuses those that are wrong or unclear."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import procdoe as doe
from tests.flowsheets.test_reactor_heat import stated
from tests.flowsheets.test_reactors import TIMES, close, reactor

# Each spelling with its size in mol, l, s and J.
CONCENTRATIONS = {"M": 1, "mol/L": 1, "mM": 1e-3, "µM": 1e-6, "nM": 1e-9, "mol m-3": 1e-3}
DURATIONS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hours": 3600, "d": 86400}
VOLUMES = {"l": 1, "mL": 1e-3, "cm³": 1e-3, "m3": 1e3}
ENERGIES = {"J": 1, "kJ": 1e3, "kcal": 4184}


@pytest.mark.parametrize("seed", range(8))
def test_random_units_give_the_same_fed_batch(seed):
    rng = np.random.default_rng(seed)

    def draw(value, pattern, *parts):
        """Return a value in mol, l, s and J in a random unit, which has the (table, power) `parts`."""
        words = [str(rng.choice(list(table))) for table, _ in parts]
        sizes = [table[word] ** power for word, (table, power) in zip(words, parts, strict=True)]
        return value / np.prod(sizes), pattern.format(*words)

    concentration, time = (CONCENTRATIONS, 1), (DURATIONS, -1)
    values = stated(
        k1=draw(0.7, "1/(({}) {})", (CONCENTRATIONS, -1), time),
        K1=draw(4, "1/({})", (CONCENTRATIONS, -1)),
        k2=draw(0.2, "({})^0.5/{}", (CONCENTRATIONS, 0.5), time),
        A0=draw(2, "{}", concentration),
        B_feed=draw(3, "{}", concentration),
        V0=draw(1.5, "{}", (VOLUMES, 1)),
        F=draw(0.4, "{}/{}", (VOLUMES, 1), time),
        dH2=draw(-9e4, "{}/mol", (ENERGIES, 1)),
        rho_cp=draw(4e3, "{}/({} K)", (ENERGIES, 1), (VOLUMES, -1)),
        UA=draw(900, "{}/({} °C)", (ENERGIES, 1), time),
        T0=(77, "°F"),
        Tj=(290, "K"),
    )
    per_second, time_unit = draw(1, "{}", (DURATIONS, 1))
    per_molar, unit = draw(1, "{}", concentration)
    model = reactor(
        ["A + B <=> C", "C -> D"],
        ["x"],
        values,
        [doe.Output("C", 1, unit), doe.Output("T", 1, "°C"), doe.Output("Q", 1, "kW")],
        "fed-batch",
        orders={2: {"C": 0.5}},
        times=TIMES * per_second,
        time_unit=time_unit,
    )

    def rates(t, y):
        a, b, c, celsius = y
        first, second, volume = 0.7 * (a * b - c / 4), 0.2 * max(c, 0) ** 0.5, 1.5 + 0.4 * t
        heating = (9e4 * second - 900 * (celsius - 16.85) / volume) / 4e3
        return [-first, -first, first - second, heating] + 0.4 * ([0, 3, 0, 25] - y) / volume

    *_, c, celsius = solve_ivp(
        rates, (0, 3), [2, 0, 0, 25], "LSODA", TIMES, rtol=1e-10, atol=1e-14
    ).y
    close(model.simulate([[0]]), [c * per_molar, celsius, 18 * c**0.5 * (1.5 + 0.4 * TIMES)])


@pytest.mark.parametrize(
    ("constant", "amount", "time", "left"),
    [
        ("1/(µM s)", "nM", "s", 1 / 1.002),
        ("1/(µM s)", "nM", "", 1 / 1.002),
        ("1/(M min)", "M", "hours", 1 / 121),
        ("1/(M min)", "", "h", 1 / 121),
        ("l/(g h)", "mg/ml", "", 1 / 3),
        ("", "nM", "h", 1 / 3),
    ],
)
def test_a_second_order_step_in_mixed_and_unstated_units(constant, amount, time, left):
    inputs = [doe.Input("A0", 0, 2, amount)]
    model = reactor(["2 A -> B"], inputs, stated(k1=(1, constant)), "A", times=[1], time_unit=time)
    close(model.simulate([[1]]), left)


def test_a_tank_converts_and_a_catalyst_may_be_weighed():
    values = stated(k1=(2, "l/(g h)"), Cat0=(500, "mg/l"), A0=(1, "M"), tau=(30, "min"))
    model = reactor(["A + Cat -> B + Cat"], ["x"], values, [doe.Output("B", 1, "mM")], "cstr")
    close(model.simulate([[0]]), 1000 / 3)


@pytest.mark.parametrize("unit", ["1/min", "mmol/(l min)", "mM^0.3/min"])
def test_with_an_estimated_order_only_the_time_is_converted(unit):
    values = stated(k1=(0.01, unit), A0=(4, "mM"), n=(0.5, ""))
    model = reactor(["A -> B"], ["x"], values, "A", orders={1: {"A": "n"}}, time_unit="h")
    close(model.simulate([[0]]), (2 - 0.3 * TIMES) ** 2)


@pytest.mark.parametrize(
    ("units", "settings", "message"),
    [
        ({"k1": "l/(mol s)", "A0": "M"}, {}, "dimension of 'k1' must be time"),
        ({"A0": "g/l", "B0": "mol/l"}, {}, "dimensions do not fit"),
        ({}, {"time_unit": "kg"}, "dimensions do not fit"),
        ({"k1": "per blink"}, {}, "not understood.*'k1'"),
        ({"k1": "1/min", "k2": "1/h"}, {}, "unit of `time_unit` is unclear"),
        ({"k1": "1/min"}, {"time_unit": "h"}, "unit of 'k2' is unclear"),
        ({"A0": "M", "B0": "mM"}, {}, "unit of the output C is unclear"),
        ({"A0": "M", "dH1": "kJ/mol", "rho_cp": "", "T0": "K"}, {}, "unit of 'rho_cp'"),
        ({"dH1": "kJ/mol", "rho_cp": "J/(l K)", "T0": "K"}, {}, "units of the concentrations"),
        ({"A0": "g/l", "dH1": "kJ/mol", "rho_cp": "J/(l K)", "T0": "K"}, {}, "wrong dimension"),
        ({"rho_cp": "", "T0": "°C", "UA": "", "Tj": ""}, {}, "unit of 'Tj'"),
        ({"rho_cp": "", "T0": "bar"}, {}, "as a temperature"),
        ({"E1": "kJ", "T": "K"}, {"reference_temperature": 200}, "molar energy"),
        ({"A0": "mM", "k1": "M/s", "n": ""}, {"orders": {1: {"A": "n"}}}, "unclear"),
    ],
)
def test_wrong_and_unclear_units_are_refused(units, settings, message):
    units = {"k1": "", "k2": "", "A0": ""} | units
    values = stated(**{name: (200, unit) for name, unit in units.items()})
    with pytest.raises(doe.InputError, match=message):
        reactor(["A -> B", "B -> C"], ["x"], values, "C", **settings)
