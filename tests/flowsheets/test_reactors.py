"""Reactors against closed forms, and the parser against schemes that were written from known steps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import procdoe as doe
from flowsheets import reactor_model
from flowsheets.reactors.scheme import Step, parse_scheme
from tests.studies import shared

TIMES = np.array([0.5, 1, 3])


def reactor(steps, inputs, values, outputs, kind="batch", **settings):
    if kind in ("batch", "fed-batch"):
        settings.setdefault("times", TIMES)
    return reactor_model(
        steps,
        [doe.Input(item, 0, 10) if isinstance(item, str) else item for item in inputs],
        [
            value if isinstance(value, doe.Parameter) else doe.Parameter(name, value)
            for name, value in values.items()
        ],
        [doe.Output(item, 0.01) if isinstance(item, str) else item for item in outputs],
        kind,
        **settings,
    )


def close(found, expected):
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=2e-5, atol=1e-7)


def test_a_batch_of_second_order_and_a_reversible_step():
    close(
        reactor(["2 A -> B"], ["A0"], {"k1": 0.3}, "A").simulate([[2]]),
        1 / (1 / 2 + 2 * 0.3 * TIMES),
    )
    found = reactor(["A <=> B"], ["A0"], {"k1": 0.7, "K1": 3}, "B").simulate([[2]])
    close(found, 2 * 3 / 4 * (1 - np.exp(-0.7 * (1 + 1 / 3) * TIMES)))


@pytest.mark.parametrize("order", [0, 0.5, 1.5, "n"])
def test_orders_and_a_reactant_that_runs_out(order):
    model = reactor(
        ["A -> B"],
        ["A0"],
        {"k1": 1.2} | ({"n": 0.5} if order == "n" else {}),
        "A",
        orders={1: {"A": order}},
    )
    n = 0.5 if order == "n" else order
    close(
        model.simulate([[2]]), np.maximum(2 ** (1 - n) - (1 - n) * 1.2 * TIMES, 0) ** (1 / (1 - n))
    )
    assert np.isfinite(model.jacobian([[2]])).all()


def test_other_orders_leave_the_equilibrium_where_it_is():
    model = reactor(
        ["A + B <=> 2 C"],
        ["A0", "B0"],
        {"k1": 2, "K1": 5},
        "ABC",
        orders={1: {"A": 1.5}},
        times=[60],
    )
    a, b, c = model.simulate([[1, 2]])[0]
    assert c**2 / (a * b) == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize(
    ("unit", "energy"), [("K", 6000), ("kJ/mol", 49.8867757), ("", 49886.7757)]
)
@pytest.mark.parametrize("celsius", [0, 273.15])
def test_arrhenius_and_van_t_hoff_in_any_units(unit, energy, celsius):
    temperature = doe.Input("T", 330 - celsius, 370 - celsius, "°C" if celsius else "K")
    values = {
        "k1": 0.4,
        "K1": 2,
        "E1": doe.Parameter("E1", energy, unit=unit),
        "dH1": doe.Parameter("dH1", -energy / 2, unit=unit),
    }
    k, big = np.array([0.4, 2]) * np.exp(-np.array([6000, -3000]) * (1 / 365 - 1 / 350))
    for settings, expected in (
        ({"reference_temperature": 350 - celsius}, k / (1 + k + k / big)),
        ({"reference_temperature": 365 - celsius}, 0.4 / 1.6),
    ):
        close(
            reactor(
                ["A <=> B"], ["A0", "tau", temperature], values, "B", "cstr", **settings
            ).simulate([[1, 1, 365 - celsius]]),
            expected,
        )


def test_a_rate_of_ones_own_gets_its_constant_at_the_temperature():
    rates = {1: lambda c, x, p: p["k1"] * c["S"] / (p["Km"] + c["S"])}
    model = reactor(
        ["S -> P"],
        ["S0", doe.Input("T", 300, 320)],
        {"k1": 1, "E1": 4e4, "Km": 0.5},
        "S",
        rates=rates,
        reference_temperature=310,
    )
    s = model.simulate([[3, 315]])[0]
    close(0.5 * np.log(3 / s) + 3 - s, np.exp(-4e4 / 8.314462618 * (1 / 315 - 1 / 310)) * TIMES)


def test_a_fed_batch_dilutes_and_reacts():
    model = reactor(["A -> B"], ["A0", "F"], {"k1": 0.6, "V0": 2, "A_feed": 5}, "AV", "fed-batch")
    moles = 2 * np.exp(-0.6 * TIMES) + 0.4 * 5 / 0.6 * (1 - np.exp(-0.6 * TIMES))
    close(model.simulate([[1, 0.4]]), [moles / (2 + 0.4 * TIMES), 2 + 0.4 * TIMES])


def test_a_tank_and_a_tube():
    tank = reactor(["2 A -> B"], ["A0", "tau"], {"k1": 0.3}, "A", "cstr")
    close(
        tank.simulate([[2, 5], [0, 5], [2, 0]]),
        [(np.sqrt(1 + 8 * 0.3 * 5 * 2) - 1) / (4 * 0.3 * 5), 0, 2],
    )
    steps, values = ["A -> B", "B -> C"], {"k1": 0.9, "k2": 0.2}
    expected = 2 * 0.9 / (0.2 - 0.9) * (np.exp(-0.9 * TIMES) - np.exp(-0.2 * TIMES))
    close(
        reactor(steps, ["A0", "tau"], values, "B", "pfr").simulate([[2, t] for t in TIMES]),
        expected,
    )
    close(reactor(steps, ["A0"], values, "B", "pfr", times=TIMES).simulate([[2]]), expected)


@pytest.mark.parametrize("kind", ["batch", "fed-batch", "cstr", "pfr"])
@pytest.mark.parametrize("seed", range(2))
def test_random_networks_conserve_mass(kind, seed):
    rng, masses = np.random.default_rng(seed), dict(zip("ABCDE", (1, 2, 3, 4, 5), strict=True))
    possible = [
        "2 A {} B",
        "A + B {} C",
        "2 B {} D",
        "A + D {} E",
        "B + C {} E",
        "A + E {} 2 C",
        "1/2 D {} B",
    ]
    steps = [step.format(rng.choice(["->", "<=>"])) for step in rng.permutation(possible)[:5]] + [
        "A + 2 B -> E",
        "C + D <=> B + E",
    ]
    values = {
        f"{k}{i}": rng.uniform(0.2, 3)
        for i, step in enumerate(steps, 1)
        for k in "kK"[: 1 + ("<" in step)]
    }
    more = {"fed-batch": {"V0": 2, "F": 0.5, "B_feed": 3}, "batch": {}}.get(kind, {"tau": 2})
    start = rng.uniform(0.1, 2, 5)
    found = (
        reactor(steps, [f"{name}0" for name in masses], values | more, masses, kind)
        .simulate([start])
        .reshape(5, -1)
    )
    total = start @ list(masses.values())
    expected = (
        (2 * total + 0.5 * TIMES * 3 * 2) / (2 + 0.5 * TIMES) if kind == "fed-batch" else total
    )
    np.testing.assert_allclose(list(masses.values()) @ found, expected, rtol=1e-5)
    assert found.min() > 0


def test_a_tank_is_not_left_washed_out():
    model = reactor(["A + B -> 2 B"], ["A0", "tau"], {"k1": 0.5}, "AB", "cstr")
    close(model.simulate([[1, 10], [5, 1], [1, 1]]), [[0.2, 0.8], [2, 3], [1, 0]])
    growth = {1: lambda c, x, p: p["mu"] * c["S"] * c["X"] / (p["Ks"] + c["S"])}
    chemostat = reactor(
        ["2 S -> X"], ["S0", "tau"], {"mu": 0.5, "Ks": 1}, "SX", "cstr", rates=growth
    )
    close(chemostat.simulate([[5, 10], [9, 3], [5, 1]]), [[0.25, 2.375], [2, 3.5], [5, 0]])


def test_an_unstable_tank_is_noted():
    """A + 2 B -> 3 B has B = 0, and 1/2 ± √(1/4 − 1/kτ). The lower of those two is unstable."""
    for bounds, root in (((0.01, 0.5), 0.2), ((0.5, 1), 0.8)):
        unknowns = [doe.Unknown("B", sum(bounds) / 2, *bounds)]
        model = reactor(
            ["A + 2 B -> 3 B"], ["A0", "tau"], {"k1": 1}, "B", "cstr", unknowns=unknowns
        )
        fit = doe.fit(model, {"A0": [1, 1], "tau": [6.25, 6.25], "B": [root, root]})
        assert (fit.values["k1"], any("unstable" in note for note in fit.notes)) == (
            pytest.approx(1),
            root < 0.5,
        )


def test_units_of_one_system_pass():
    inputs = [
        doe.Input("A0", 0, 1, "M"),
        doe.Input("F", 0, 1, "mL/min"),
        doe.Input("V0", 1, 2, "cm³"),
        doe.Input("B_feed", 0, 1, "mol/L"),
    ]
    values = {"k1": doe.Parameter("k1", 1, unit="dm^3/(mol min)")}
    assert (
        len(reactor(["A + B -> C"], inputs, values, "C", "fed-batch", time_unit="min").outputs) == 3
    )


def test_a_catalyst_a_source_and_a_sink():
    model = reactor("0 -> A\n\nA + Cat -> Cat  # lost", ["Cat0"], {"k1": 0.5, "k2": 0.3}, "A")
    close(
        model.simulate([[2]]),
        solve_ivp(lambda _, a: 0.5 - 0.6 * a, (0, 3), [0], t_eval=TIMES, rtol=1e-9, atol=1e-12).y,
    )


def test_the_isomerisation_of_pinene_in_five_lines():
    scheme = """
        y1 -> y2
        y1 -> y3
        y3 -> y4
        y3 -> y5
        y5 -> y3
    """
    parameters = [
        doe.Parameter("y10", 100, fixed=True),
        *(doe.Parameter(f"k{i}", 1e-4, log=True) for i in range(1, 6)),
    ]
    model = reactor_model(
        scheme, [], parameters, [doe.Output(f"y{i}", 1) for i in range(1, 6)], times=[40_000]
    )
    fit = doe.fit(model, shared("data", "pinene.csv"), noise="stated")
    assert fit.lack_of_fit.statistic == pytest.approx(19.872, abs=1e-3)
    np.testing.assert_allclose(
        list(fit.values.values())[1:],
        np.array([5.926, 2.963, 2.047, 27.45, 3.998]) * 1e-5,
        rtol=3e-4,
    )


@pytest.mark.slow
def test_the_best_residence_time():
    result = doe.optimize(
        reactor(
            ["A -> B"], ["tau"], {"k1": 0.4, "A0": doe.Parameter("A0", 1, fixed=True)}, "A", "pfr"
        )
    )
    assert result.design.points.item() == pytest.approx(1 / 0.4, rel=1e-3)


@pytest.mark.parametrize(
    ("inputs", "values", "settings", "message"),
    [
        (["a0"], {}, {}, "Is it 'a0'"),
        (["A0", "B_0"], {}, {"measure": lambda s, x, p: {"A": s["A"]}}, "Is it 'B0'"),
        (["A0"], {"Ea1": 5e4}, {}, "Is it 'E1'"),
        (["A0", doe.Input("T", 300, 400)], {"E1": 5e4}, {}, "give `reference_temperature`"),
        (["A0", doe.Input("T", 300, 400)], {}, {}, "'T' has no part"),
        (["A0"], {"k1": -1}, {}, "'k1' cannot be negative"),
        (["A0", "Tj"], {}, {}, "'Tj' has no part"),
        (["A0"], {"rho_cp": 1}, {}, "needs 'T0'"),
        (["A0"], {"rho_cp": 1, "T0": 300, "UA": 1}, {}, "temperature 'Tj'"),
        (["A0"], {}, {"doses": [doe.Dose("V", 1, 1)]}, "first volume 'V0'"),
        (["A0", "V0"], {}, {"doses": [doe.Dose("V", 1, 1), doe.Dose("A", 1, 2)]}, "A_dose1"),
        (
            ["A0", doe.Input("T", 40, 80, "°C")],
            {"E1": 5e4},
            {"reference_temperature": 333},
            "Give it in °C",
        ),
        (
            ["A0", doe.Input("T", 300, 400)],
            {"E1": 5e4},
            {"rates": {1: lambda c, x, p: p["k1"] * p["E1"]}, "reference_temperature": 350},
            "already",
        ),
        ([], {}, {}, "nothing supplies it"),
        (["A0"], {"k2": 1}, {}, "'k2' has no part"),
        (["A0"], {"K1": 1}, {}, "'K1' has no part"),
        (["A0"], {"E1": 5e4}, {}, "needs the input 'T'"),
        (["A0", "T"], {"E1": 5e4}, {}, "unit of 'T'"),
        (["A0", doe.Input("T", 300, 400)], {"E1": 50}, {}, "unit of 'E1'"),
        (["A0"], {}, {"kind": "cstr"}, "'tau'"),
        (["A0", "tau"], {}, {"kind": "cstr", "times": [1]}, "steady state"),
        (["A0"], {}, {"kind": "fed-batch"}, "'V0'"),
        (["A0"], {}, {"kind": "pfr"}, "`times`"),
        (["A0"], {}, {"kind": "tank"}, "Choose from"),
        (["A0"], {}, {"orders": {0: {"A": 1}}}, "from 1 to 1"),
        (["A0"], {}, {"orders": {1: {"X": 1}}}, "no species"),
        (["A0"], {}, {"orders": {1: {"A": "n"}}}, "parameter 'n'"),
    ],
)
def test_mistakes_in_the_names(inputs, values, settings, message):
    with pytest.raises(doe.InputError, match=message):
        reactor(["A -> B"], inputs, {"k1": 1} | values, "A", **settings)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("A + -> B", 5),
        ("A = B", 3),
        ("A -> B -> C", 8),
        ("A -> 0 B", 6),
        ("A B -> C", 3),
        ("A ->", 5),
        ("A -> A", 6),
        ("1/0 A -> B", 1),
        ("Ca(OH -> B", 1),
        ("A -> __import__('os'); B", 22),
    ],
)
def test_a_mistake_is_shown_with_its_place(text, column):
    with pytest.raises(doe.InputError, match=f"Step 2, column {column}:") as error:
        parse_scheme(["X -> Y", text])
    assert str(error.value).splitlines()[1:] == [f"  {text}", " " * (1 + column) + "^"]


NAMES = [
    "A",
    "b2",
    "H2O",
    "n-butane",
    "α",
    "Ca(OH)2",
    "CO*",
    "*",
    "E1",
    "e5",
    "R'",
    "H+",
    "SO4--",
    "x_1",
]
COEFFICIENTS = {"": 1, "2": 2, "3 ": 3, "0.5 ": 0.5, "3/2 ": 1.5, "12  ": 12}


def random_step(rng):
    def side():
        terms, counts = [], {}
        for name in rng.choice(NAMES, rng.integers(1, 4)).tolist():
            terms.append(
                (written := str(rng.choice(list(COEFFICIENTS))))
                + name
                + " " * (name[-1] in "+-" or rng.integers(2))
            )
            counts[name] = counts.get(name, 0) + COEFFICIENTS[written]
        return str(rng.choice(["+", "+ "])).join(terms), counts

    (left, reactants), (right, products), arrow = (
        side(),
        side(),
        str(rng.choice(["->", "-->", "→", "<=>", "<->", "⇌"])),
    )
    return f"{left}{arrow}{' ' * rng.integers(3)}{right}", Step(
        reactants, products, arrow[0] in "<⇌"
    )


def test_random_steps_are_read_as_written():
    rng = np.random.default_rng(0)
    for text, step in (random_step(rng) for _ in range(2000)):
        assert step.reactants == step.products or parse_scheme([text]) == [step], text


@pytest.mark.slow
def test_damaged_steps_are_read_or_refused_with_their_place():
    rng, refused = np.random.default_rng(1), 0
    for _ in range(3000):
        letters = list(random_step(rng)[0])
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(letters))
            letters[at : at + rng.integers(2)] = rng.choice(
                list("+-><=0/.* \t\n\0;²٣()"), rng.integers(2)
            ).tolist()
        try:
            (step,) = parse_scheme(["".join(letters)])
        except doe.InputError as error:
            refused += 1
            assert str(error).startswith("Step 1, column")
        else:
            assert all(
                0 < count < 1e4 for count in [*step.reactants.values(), *step.products.values()]
            )
    assert 500 < refused < 2500
