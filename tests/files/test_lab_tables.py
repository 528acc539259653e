"""Tables as labs keep them."""

import datetime
import re

import numpy as np
import openpyxl
import pytest

import procdoe as doe
from procdoe.core.units import find_conversion
from procdoe.files.parameter_tables import read_prior, read_scenarios
from procdoe.models.model import build_spec
from tests.files.lab_tables import KINDS, Shown, Struck, read_measurements, write_table
from tests.studies import enzyme, series, series_solution

CATALYSTS = {"Ni": 0.5, "Pd/C": 1.0, "none": 0.0}
REACTOR = doe.DynamicModel(
    lambda s, x, p: {"X": p["k"] * x["catalyst"] * x["T"] * (1 - s["X"])},
    [
        doe.Input("T", 300, 400, "K"),
        doe.Input("catalyst", levels=CATALYSTS),
        doe.Input("P", 1, 1, "bar"),
    ],
    [doe.Parameter("k", 1e-4)],
    [doe.Output("X", 0.01, "mol/mol")],
    states=[doe.State("X", 0)],
    times=[2000],
    time_unit="min",
)
LINE = doe.ExplicitModel(
    lambda x, p: {"y": p["a"] + p["b"] * x["x"]},
    [doe.Input("x", 0, 10)],
    [doe.Parameter("a", 1), doe.Parameter("b", 1)],
    [doe.Output("y")],
)
ROWS = [[1, 1, 2.2], [2, 2, 2.9], [3, 4, 5.3], [4, 9, 9.8]]


def read(model, data):
    return read_measurements(data, build_spec(model).data_layouts())[0]


def said(found, pattern):
    return any(re.search(pattern, note) for note in found.notes)


def random_table(seed, folder):
    """A file, and the rows (T, catalyst, P, t, X) that it stands for."""
    rng = np.random.default_rng(seed)
    kind, repeats = KINDS[seed % 4], int(rng.integers(1, 4))

    def any_of(*options):
        return options[rng.integers(len(options))]

    temperature = any_of(
        ("T", float),
        ("T [°C]", lambda v: round(v - 273.15, 2)),
        ("T (degF)", lambda v: round(v * 1.8 - 459.67, 2)),
    )
    pressure = any_of(
        ("P / bar", float), ("P [kPa]", lambda v: 100 * v), ("P in MPa", lambda v: v / 10)
    )
    time = any_of(
        ("time (minutes)", float),
        ("t [h]", lambda v: v / 60),
        ("Time [s]", lambda v: 60 * v),
        ("t [hh:mm:ss]", lambda v: datetime.timedelta(minutes=v)),
    )
    unit, reading = any_of(
        ("", float), (" [%]", lambda v: round(100 * v, 6)), (" [mol%]", Shown), ("", Shown)
    )
    naming = any_of(
        "X rep {}", "X_r{}", "X (replicate {})", "X", None if kind != "csv" else "X #{}"
    )
    titles = [
        (naming or "X").format(k + 1) + unit if repeats > 1 else "X" + unit for k in range(repeats)
    ]
    rows = [["Reactor study"], []] * int(rng.integers(2))
    merged = [(len(rows), 5, len(rows), 4 + repeats)] * (naming is None and repeats > 1)
    rows.append(
        [
            "run",
            temperature[0],
            "catalyst",
            pressure[0],
            time[0],
            titles[0],
            *([None] * (repeats - 1) if naming is None else titles[1:]),
            "remark",
        ]
    )
    style, truth, hidden = any_of("every row", "first row", "merged"), [], []
    for run in range(1, rng.integers(3, 6)):
        kelvin, name, bar = (
            float(rng.integers(300, 400)),
            any_of(*CATALYSTS),
            int(rng.integers(2, 9)) / 4,
        )
        first = len(rows)
        for minutes in (
            15.0 * np.sort(rng.choice(130, rng.integers(2, 5), replace=False) + 1)
        ).tolist():
            values = (rng.uniform(0.2, 0.9) + rng.normal(0, 0.01, repeats)).round(4).tolist()
            settings = [run, temperature[1](kelvin), name, pressure[1](bar)]
            shown = settings if style == "every row" or len(rows) == first else [None] * 4
            rows.append([*shown, time[1](minutes), *map(reading, values), any_of(None, "fine")])
            truth += [[kelvin, CATALYSTS[name], bar, minutes, value] for value in values]
        merged += [(first, c, len(rows) - 1, c) for c in range(4)] * (style == "merged")
        if kind != "csv" and rng.random() < 0.3:
            hidden.append(len(rows))
            rows.append([99, *settings[1:], time[1](15.0), reading(0.5)])
    rows += [["Mean", temperature[1](350.0), None, None, time[1](30.0), reading(0.5)]] * int(
        rng.integers(2)
    )
    return write_table(folder / f"table.{kind}", rows, hidden, merged), np.array(truth)


@pytest.mark.parametrize("seed", range(80))
def test_a_random_table_reads_back(seed, tmp_path):
    path, truth = random_table(seed, tmp_path)
    found = read(REACTOR, path)
    np.testing.assert_allclose(np.hstack([found.points, found.measured]), truth, rtol=1e-11)
    assert said(found, f"used: {len(truth)} from table")


@pytest.mark.parametrize("seed", range(24))
def test_a_damaged_table_is_read_or_refused_by_name(seed, tmp_path):
    path, _ = random_table(seed, tmp_path)
    whole, rng, refusals = path.read_bytes(), np.random.default_rng(seed), 0
    for attempt in range(12):
        content = np.frombuffer(whole, np.uint8).copy()
        content[rng.integers(len(content), size=1 + attempt)] = rng.integers(256, size=1 + attempt)
        path.write_bytes(content[: None if attempt % 3 else rng.integers(len(content))].tobytes())
        try:
            read(REACTOR, path)
        except doe.InputError as error:
            assert path.name in str(error)
            refusals += 1
    assert refusals


@pytest.mark.parametrize(
    ("value", "stated", "expected", "result"),
    [
        (25, "°C", "K", 298.15),
        (212, "F", "degC", 100),
        (1, "atm", "kPa", 101.325),
        (1, "MBAR", "Pa", 100),
        (1, "mPa", "MPa", 1e-9),
        (90, "Minutes", "hours", 1.5),
        (1, "mM", "mol/m3", 1),
        (1, "g L-1", "kg/m**3", 1),
        (1, "µmol·l⁻¹", "mmol/L", 1e-3),
        (1, "kJ/mol K", "J/(mol*K)", 1000),
        (6, "°C/min", "K/s", 0.1),
        (1, "Nl/h", "Nml/min", 1000 / 60),
        (120, "rpm", "1/s", 2),
        (5, "wt%", "g/kg", 50),
        (5, "%", "-", 0.05),
        (500, "ppm", "mol%", 0.05),
        *(
            (1, *pair, None)
            for pair in [
                ("wt%", "mol%"),
                ("g/g", "mol/mol"),
                ("g/l", "mol/l"),
                ("psig", "bar"),
                ("Nm3/h", "m3/h"),
            ]
        ),
    ],
)
def test_units(value, stated, expected, result):
    change = find_conversion(stated, expected)
    assert (change and change(value)) == (result and pytest.approx(result, rel=1e-12))


@pytest.mark.parametrize("kind", KINDS[1:])
def test_what_is_hidden_or_struck_through_is_left_out_and_named(kind, tmp_path):
    rows = [["run", "x", "y"], *ROWS, [5, 3, 99], [6, 3, Struck(98)], [7, Struck(3), 97]]
    found = read(LINE, write_table(tmp_path / f"r.{kind}", rows, hidden=[5]))
    assert found.measured.ravel().tolist() == [row[2] for row in ROWS]
    assert all(
        said(found, text)
        for text in ("row 6: hidden", "row 7: column 'y' is struck", "row 8: struck")
    )


@pytest.mark.parametrize(
    "last",
    [
        ["Mean", 4, 5.05],
        [None, "Average:", 5],
        ["SD", 3.6, 3.4],
        [9, 4, "=AVERAGE(C2:C5)"],
    ],
)
def test_a_summary_is_no_run(last, tmp_path):
    found = read(LINE, write_table(tmp_path / "r.xlsx", [["run", "x", "y"], *ROWS, last]))
    assert len(found.measured) == 4
    assert said(found, "row 6: left out")


@pytest.mark.parametrize("last", [[None, 4, 5.05], [None, None, 5.05]])
def test_a_mean_without_a_label_is_refused(last, tmp_path):
    with pytest.raises(doe.InputError, match="row 6"):
        read(LINE, write_table(tmp_path / "r.xlsx", [["run", "x", "y"], *ROWS, last]))


@pytest.mark.parametrize(
    "block",
    [
        [["SD", 1, 0.1], [None, 2, 0.1]],
        [[None, "SD", "SD"], [None, 1, 0.1]],
        [["Standard deviations"], [1, 1, 0.1]],
        [[], ["Blanks"], [5, 1, 0.1]],
    ],
)
def test_a_block_below_the_results_is_not_fitted(block, tmp_path):
    with pytest.raises(doe.InputError, match="title is not understood"):
        read(LINE, write_table(tmp_path / "r.csv", [["run", "x", "y"], *ROWS, *block]))


def test_runs_may_be_called_min_and_max(tmp_path):
    rows = [["run", "x", "y"], ["min", 0, 1], ["centre", 5, 6.5], ["max", 10, 11]]
    assert len(read(LINE, write_table(tmp_path / "r.csv", rows)).measured) == 3


def test_one_reading_that_is_merged_over_two_rows_counts_once(tmp_path):
    rows = [["x", "y"], [1, 2], [2, None], [3, 4]]
    assert (
        len(read(LINE, write_table(tmp_path / "r.xlsx", rows, merged=[(1, 1, 2, 1)])).measured) == 2
    )


def test_replicates_that_are_numbered_in_a_second_row(tmp_path):
    rows = [["x", "y", None], [None, "rep 1", "rep 2"], [1, 2.1, 2.2], [3, 4.1, 3.9]]
    path = write_table(tmp_path / "r.xlsx", rows, merged=[(0, 0, 1, 0), (0, 1, 0, 2)])
    assert read(LINE, path).measured.ravel().tolist() == [2.1, 2.2, 4.1, 3.9]


@pytest.mark.parametrize("other", ["y_10", "y_sd", "yield"])
def test_other_numbers_are_named_and_not_fitted(other):
    found = read(LINE, {"x": [1, 2, 3], "y": [2, 3, 4], other: [0.1, 0.2, 0.1], "who": list("abc")})
    assert found.measured.ravel().tolist() == [2, 3, 4]
    assert said(found, f"column '{other}' were not used")


@pytest.mark.parametrize("title", ["y_2", "y (2)", "y 2"])
def test_a_numbered_column_is_a_replicate_only_if_the_user_says_so(title):
    table = {"x": [1, 2, 3], "y": [2, 3, 4], title: [2.1, 3.1, 4.1]}
    with pytest.raises(doe.InputError, match=r"may be a replicate of 'y'.*--column"):
        read(LINE, table)
    assert doe.fit(LINE, table, columns={title: "y"}).values["a"] == pytest.approx(1.05)
    table["y"][0] = 2.3
    assert len(doe.fit(LINE, table, columns={title: None}).measured) == 3


@pytest.mark.parametrize(("factor", "slope"), [(1, 0.05), (100, 5)])
def test_percentages_follow_a_model_without_a_unit(factor, slope):
    model = LINE.with_values({"a": 0.1 * factor, "b": 0.03 * factor})
    fit = doe.fit(model, {"x": [0, 4, 10], "y [%]": [10, 30, 60]})
    assert fit.values["b"] == pytest.approx(slope)
    assert said(fit, "readings in %")


def test_a_sigma_for_each_reading_in_the_readings_unit():
    s, rate, sigma = (
        [1, 2, 4, 9],
        np.array([0.8, 1.2, 1.4, 1.9]),
        np.array([0.02, 0.1, np.nan, 0.3]),
    )
    model = enzyme(lambda x, p: {"rate": p["vmax"] + p["km"] * x["s"]})
    table = {"s": s, "rate [mM/min]": 60 * rate, "rate_sigma": 60 * sigma}
    fit = doe.fit(model, table, noise="stated")
    line, covariance = np.polyfit(s, rate, 1, w=1 / np.nan_to_num(sigma, nan=0.1), cov="unscaled")
    np.testing.assert_allclose(list(fit.values.values()), line[::-1])
    np.testing.assert_allclose(fit.covariance, covariance[::-1, ::-1])


def test_new_runs_get_the_noise_of_the_earlier_readings():
    result = doe.optimize(LINE, data={"x": [0, 5], "y": [1, 6], "y_sigma": [0.01, 0.01]}, runs=1)
    assert result.outputs[0].sigma == 0.01


def test_samples_at_other_times_are_fitted_too():
    a, b = series_solution(np.array([[1], [2]]), [0.5, 0.75, 1.0], 0.7, 0.2)
    data = {"A0": [1, 2], "A@0.500001": a[:, 0], "A@45 min": a[:, 1], "B @ 1.0": b[:, 2]}
    fit = doe.fit(series(), data)
    assert np.isfinite(fit.measured).sum() == 6
    assert fit.values == pytest.approx({"k1": 0.7, "k2": 0.2}, rel=1e-5)


def test_one_sample_time_needs_no_time_in_the_header():
    a, b = series_solution(np.array([1, 2]), 2, 0.7, 0.2)
    fit = doe.fit(series([2]), {"A0": [1, 2], "A": a, "B [mmol/l]": 1000 * b})
    assert fit.values == pytest.approx({"k1": 0.7, "k2": 0.2}, rel=1e-5)
    with pytest.raises(doe.InputError, match="no column for 't'"):
        doe.fit(series(), {"A0": [1, 2], "A": a})


def test_time_that_starts_again_needs_its_inputs():
    with pytest.raises(doe.InputError, match="row 3, column 'A0': the cell is empty"):
        doe.fit(series(), {"A0": [1, None, None], "t": [1, 2, 1], "A": [0.4, 0.1, 0.7]})


def test_a_misspelt_level_gets_the_nearest():
    with pytest.raises(doe.InputError, match=r"row 1, column 'catalyst'.*Did you mean 'Pd/C'"):
        read(REACTOR, {"T": [300], "catalyst": ["PdC"], "X": [0.5]})


PARAMETERS = [
    doe.Parameter("k", 4),
    doe.Parameter("E", 5e4, unit="J/mol"),
    doe.Parameter("T0", 300, unit="K"),
]


@pytest.mark.parametrize(
    "text",
    [
        "T0 [°C],k,E [kJ/mol]\n3,1,2",
        ",T0,k,E [kJ/mol]\nvariance,9,1,4",
        "parameter,variance\nE [kJ/mol],4\nT0,9\nk,1",
        "parameter,sd\nE,2000\nT0,3\nk,25%",
        "name;unit;sigma\nk;-;1\nE;kJ/mol;2\nT0;°C;3",
    ],
)
def test_prior_deviations(text, tmp_path):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    assert read_prior(tmp_path / "p.csv", PARAMETERS, []) == pytest.approx(
        {"k": 1, "E": 2000, "T0": 3}
    )


def test_a_prior_covariance_with_rows_in_another_order(tmp_path):
    (tmp_path / "p.csv").write_text(",k,E [kJ/mol],T0\nT0,0.1,0.2,9\nk,1,0.5,0.1\nE,0.5,4,0.2")
    expected = [[1, 500, 0.1], [500, 4e6, 200], [0.1, 200, 9]]
    np.testing.assert_allclose(read_prior(tmp_path / "p.csv", PARAMETERS, []), expected)


@pytest.mark.parametrize("reader", [read_prior, read_scenarios])
def test_a_misspelt_parameter_is_an_error(reader, tmp_path):
    (tmp_path / "p.csv").write_text("k,T_0\n1,2")
    with pytest.raises(doe.InputError, match=r"column 'T_0'.*no column for 'E', 'T0'"):
        reader(tmp_path / "p.csv", PARAMETERS, [])


@pytest.mark.parametrize(
    "rows",
    [
        [[None, "min", None], ["A0", "t", "A"], [1, 30, 0.6]],
        [["A0", "t", "A"], [None, "min", None], [1, 30, 0.6]],
        [["A0", "t", "A", "time unit"], [1, 30, 0.6, "min"]],
        [["A0", "t", "unit", "[A] / mM"], [1, "30", "min", 600]],
        [["A0", "t", "A"], [1, "30 min", 0.6]],
    ],
)
def test_units_that_stand_outside_the_header(rows, tmp_path):
    rows = [["time" if cell == "t" else cell for cell in row] for row in rows]
    found = read(series(), write_table(tmp_path / "r.xlsx", rows))
    assert [*found.points[0], found.measured[0, 0]] == [1, 0.5, 0.6]


def test_a_unit_in_a_number_format(tmp_path):
    book = openpyxl.load_workbook(
        path := write_table(tmp_path / "r.xlsx", [["A0", "t", "A"], [1, 30, 0.6]])
    )
    book.active["B2"].number_format = '0" min"'
    book.create_sheet("week 2").append([1, 2, 3])
    book.save(path)
    found = read(series(), path)
    assert [*found.points[0], found.measured[0, 0]] == [1, 0.5, 0.6]
    assert said(found, "week 2 were not read")


def test_a_second_block_in_other_units_is_refused(tmp_path):
    rows = [["A0", "t", "A"], ["M", "min", "M"], [1, 30, 0.6]]
    assert len(read(series(), write_table(tmp_path / "r.csv", rows * 2)).measured) == 2
    with pytest.raises(doe.InputError, match="row 5"):
        read(
            series(),
            write_table(tmp_path / "r.csv", [*rows, rows[0], ["M", "min", "mM"], [1, 30, 600]]),
        )


@pytest.mark.parametrize(
    ("titles", "expected"), [(["rep 1", "rep 2", "mean"], [2, 2.2]), (["mean", "SD", "n"], [2])]
)
def test_statistics_under_a_merged_header(titles, expected, tmp_path):
    rows = [["s", "rate", None, None], [None, *titles], [1, 2, 2.2, 2.1]]
    found = read(enzyme(), write_table(tmp_path / "r.xlsx", rows, merged=[(0, 1, 0, 3)]))
    assert found.measured.ravel().tolist() == expected


def test_a_mean_that_is_labelled_on_the_right(tmp_path):
    rows = [
        [1, 2, "mean of 2 injections"],
        [None, 2.2],
        [None, 2.1, "mean"],
        [3, 4],
        [None, 4.2],
        [None, 4.1, "mean"],
    ]
    found = read(LINE, write_table(tmp_path / "r.csv", [["x", "y", "note"], *rows]))
    assert found.measured.ravel().tolist() == [2, 2.2, 4, 4.2]


def test_a_decimal_time_is_no_replicate():
    found = read(
        series([0.5, 1.1, 1.2]),
        {"A0": [1], "A@0.5 [mol/l]": [3], "A@1.10 (mM)": [2], "A@1.2 [M]": [1]},
    )
    assert found.measured[0, :3].tolist() == [3, 0.002, 1]


@pytest.mark.parametrize("cell", ["about 1", "#DIV/0!"])
def test_text_in_the_first_row_of_a_prior_is_no_unit(cell, tmp_path):
    (tmp_path / "p.csv").write_text(f"parameter,sd\nk,{cell}\nE,2000")
    with pytest.raises(doe.InputError, match="row 2"):
        read_prior(tmp_path / "p.csv", PARAMETERS, [])
