"""Each layout gives the readings of a clean table, and a changed table gives those or an error."""

import datetime

import numpy as np
import openpyxl
import pytest

import procdoe as doe
from procdoe.models.model import build_spec
from tests.files.lab_tables import KINDS, read_measurements, write_table

MODEL = doe.DynamicModel(
    lambda s, x, p: {"A": -p["k"] * x["P"] * s["A"], "B": p["k"] * x["P"] * s["A"]},
    [doe.Input("T", 300, 400, "K"), doe.Input("P", 1, 1, "bar")],
    [doe.Parameter("k", 1)],
    [doe.Output("A", 0.01, "mol/l"), doe.Output("B", 0.01, "mol/l")],
    states=[doe.State("A", 1), doe.State("B", 0)],
    times=[2],
    time_unit="h",
)
# run, T, P, t, A, B
CLEAN = [
    [1, 320, 2, 0.5, 0.61, 0.38],
    [1, 320, 2, 1.5, 0.22, 0.79],
    [2, 370, 3, 0.5, 0.41, 0.57],
    [2, 370, 3, 2.5, 0.02, 0.97],
]
HEADER = ["run", "T [K]", "P [bar]", "time [h]", "A [mol/l]", "B [mol/l]"]
START = datetime.datetime(2026, 5, 31, 23, 0)


def list_readings(data, columns=None):
    """Return (run, T, P, t, output, value) for each reading."""
    found, layout = read_measurements(data, build_spec(MODEL).data_layouts(), columns=columns)
    assert len(layout.inputs) == 3, "The times were lost."
    return sorted(
        (found.groups["run"][row], *found.points[row].round(9), column, found.measured[row, column])
        for row, column in np.argwhere(~np.isnan(found.measured))
    )


EXPECTED = sorted(
    (run - 1, *settings, output, value)
    for run, *settings, a, b in CLEAN
    for output, value in enumerate([a, b])
)


def after(hours, start=START):
    return start + datetime.timedelta(hours=hours)


LAYOUTS = {
    "clean": [HEADER, *CLEAN],
    "long": [
        ["Run", "T [K]", "P/kPa", "Analyte", "time (min)", "Value", "Unit"],
        *([n, T, 100 * P, "A", 60 * t, 1000 * a, "mM"] for n, T, P, t, a, _ in CLEAN),
        *([n, T, 100 * P, "B", 60 * t, b, "mol/L"] for n, T, P, t, _, b in CLEAN),
    ],
    "named times": [
        ["run", "T", "P", "t_A [h]", "A", "t_B [min]", "B"],
        *([n, T, P, t, a, 60 * t, b] for n, T, P, t, a, b in CLEAN),
    ],
    "repeated times": [
        ["run", "T", "P", "time", "A", "time", "B"],
        *([*CLEAN[i][:5], CLEAN[i ^ 1][3], CLEAN[i ^ 1][5]] for i in range(4)),
    ],
    "plus or minus": [
        HEADER,
        *([*row[:4], f"{row[4]} ± 0.02", f"{row[5]}+/-0.01"] for row in CLEAN),
    ],
    "date stamps": [
        ["run", "T", "P", "start", "time", "A", "B"],
        *([n, T, P, str(START), str(after(t)), a, b] for n, T, P, t, a, b in CLEAN),
    ],
    "German stamps": [
        ["run", "T", "P", "Start", "Time", "A", "B"],
        *(
            [n, T, P, f"{START:%d.%m.%Y %H:%M}", f"{after(t):%d.%m.%Y %H:%M}", a, b]
            for n, T, P, t, a, b in CLEAN
        ),
    ],
    "times of day": [
        ["run", "T", "P", "start", "time", "A", "B"],
        *([n, T, P, "11:00", f"{after(t + 12):%I:%M %p}", a, b] for n, T, P, t, a, b in CLEAN),
    ],
    "settings above": [
        ["T = 46.85 °C, P = 2 bar"],
        ["time [h]", "A", "B"],
        *(row[3:] for row in CLEAN[:2]),
        [],
        ["T = 370 K, P = 300 kPa"],
        *(row[3:] for row in CLEAN[2:]),
    ],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_readings(layout, kind, tmp_path):
    assert list_readings(write_table(tmp_path / f"lab.{kind}", LAYOUTS[layout])) == EXPECTED


def test_a_sheet_for_each_run(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Campaign of May"])
    for number in (1, 2):
        sheet = book.create_sheet(f"Run {number}")
        own = [row for row in CLEAN if row[0] == number]
        sheet.append(["T", own[0][1], "K"])
        sheet.append(["P [bar]", own[0][2]])
        sheet.append(["Start:", START])
        sheet.append([])
        sheet.append(["Time", "A", "B"])
        for *_, t, a, b in own:
            sheet.append([after(t), a, b])
    book.save(tmp_path / "lab.xlsx")
    assert list_readings(tmp_path / "lab.xlsx") == EXPECTED


def test_a_sigma_after_a_reading_is_converted_with_it():
    table = {"T": [320], "t": [1], "A": ["510 ± 20 mM"]}
    found, _ = read_measurements(table, build_spec(MODEL).data_layouts())
    assert found.measured[0, 0] == pytest.approx(0.51)
    assert found.annotations["sigma"][0, 0] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("start", "stamp", "message"),
    [
        ("01/02/2026 09:00", "02/02/2026 10:00", "day or the month"),
        ("23:00", "01:00", "no time after the run's start"),
    ],
)
def test_stamps_that_could_mean_two_durations_are_refused(start, stamp, message):
    with pytest.raises(doe.InputError, match=message):
        list_readings({"T": [320], "start": [start], "time": [stamp], "A": [0.5]})


@pytest.mark.parametrize(
    ("column", "title", "name"),
    [(3, "Reaction time (h)", "t"), (2, "Druck/bar", "P"), (5, "Product", "B")],
)
def test_no_default_is_taken_beside_unexplained_numbers(column, title, name, tmp_path):
    header = [title if index == column else own for index, own in enumerate(HEADER)]
    path = write_table(tmp_path / "lab.csv", [header, *CLEAN])
    with pytest.raises(doe.InputError, match="--column") as error:
        list_readings(path)
    assert title in str(error.value)
    assert list_readings(path, {title: name}) == EXPECTED


def test_an_empty_table_says_what_it_found(tmp_path):
    path = write_table(tmp_path / "lab.csv", [HEADER, *(row[:4] for row in CLEAN)])
    with pytest.raises(doe.InputError, match="Expected numbers under A, B"):
        list_readings(path)


def change_at_random(rng):
    """Return the clean table after up to three changes that keep what its readings mean."""

    def any_of(options):
        return options[rng.integers(len(options))]

    header = list(HEADER)
    rows = [list(row) for row in CLEAN]
    above = []
    below = []
    units = {
        1: [("°C", 1, -273.15), ("degF", 1.8, -459.67), ("mK", 1000, 0)],
        2: [("mmHg", 750.061575845656, 0), ("kPa", 100, 0), ("barg", 1, -1.01325), ("atü", 1, -1)],
        3: [("min", 60, 0), ("s", 3600, 0), ("d", 1 / 24, 0)],
        4: [("mM", 1000, 0), ("mol/m3", 1000, 0), ("g/l", 46, 0)],
        5: [("µmol/ml", 1000, 0), ("10^-3 mol/l", 1000, 0), ("%", 100, 0)],
    }
    forms = ["{} [{}]", "{} ({})", "{}/{}", "{} in {}", "{}_{}", "{}, {}", "{} {}"]
    columns = list(rng.permutation([1, 2, 3, 4, 5]))
    for change in sorted(rng.choice([0, 0, 1, 2, 2, 3, 4, 5], rng.integers(1, 4), replace=False)):
        column = columns.pop()
        name, unit = header[column].removesuffix("]").split(" [")
        if change == 0:  # Another unit, in the title or in the cells.
            unit, factor, offset = any_of(units[column])
            is_in_cells = rng.random() < 0.3
            header[column] = name if is_in_cells else any_of(forms).format(name, unit)
            for row in rows:
                value = float(f"{row[column] * factor + offset:.14g}")
                row[column] = f"{value} {unit}" if is_in_cells else value
        elif change == 1:  # Another title.
            other = any_of(["{} reactor", "Measured {}", "{}_1", "{}2", "{} (GC)", "Col 7", "{}*"])
            header[column] = f"{other.format(name)} [{unit}]"
        elif change == 2:  # A further column.
            other = any_of(["{} SD", "{}_set", "{} err", "pH", "{} old", "d{}", "{} (2)", "{} max"])
            header.append(other.format(name))
            for row in rows:
                row.append(round(rng.uniform(0.1, 0.9), 2))
        elif change == 3:
            above = [[any_of(["Batch tests", "Operator: AB", "May 2026", "Table 3"])], []]
        elif change == 4:  # A block of other numbers.
            title = any_of(["Standard deviations", "SD", "Errors", "Blank", "Calibration"])
            block = [[*row[:4], 0.03, 0.04] for row in rows]
            below = [[], [title], *any_of([[], [header]]), *block]
        else:  # A further group of the same titles, under a title of its own.
            above = [[*[None] * len(header), any_of(["SD", "Std. error", "Blank", "Model"])]]
            header += header[4:6]
            for row in rows:
                row += [0.03, 0.04]
    return [*above, header, *rows, *below]


def test_a_changed_table_gives_the_same_readings_or_an_error(tmp_path):
    read_count = 0
    for seed in range(400):
        rows = change_at_random(np.random.default_rng(seed))
        path = write_table(tmp_path / f"lab.{'csv' if seed % 8 else 'xlsx'}", rows)
        try:
            found = list_readings(path)
        except doe.InputError:
            continue
        finally:
            path.unlink()
        assert np.shape(found) == np.shape(EXPECTED), rows
        np.testing.assert_allclose(found, EXPECTED, rtol=1e-6, err_msg=str(rows))
        read_count += 1
    assert read_count > 80


def with_column(title, cells):
    return [[*HEADER, title], *([*row, cell] for row, cell in zip(CLEAN, cells, strict=True))]


BARE = ["run", "T", "P", "time", "A", "B"]
SAME = {
    "a comment states the next block's settings": [
        ["# T = 320 K, P = 2 bar"],
        ["time [h]", "A", "B"],
        *(row[3:] for row in CLEAN[:2]),
        ["# T = 370 K, P = 3 bar"],
        *(row[3:] for row in CLEAN[2:]),
    ],
    "cells state the next block's settings": [
        ["T", 320, "K"],
        ["P", 2, "bar"],
        ["time [h]", "A", "B"],
        *(row[3:] for row in CLEAN[:2]),
        [],
        ["T", 370, "K"],
        ["P", 3, "bar"],
        *(row[3:] for row in CLEAN[2:]),
    ],
    "ditto marks": [
        HEADER,
        *([label, *row[1:]] for label, row in zip([1, "ditto", 2, "''"], CLEAN, strict=True)),
    ],
}
DOUBTFUL = {
    "gauge caption": ([["All pressures in barg"], [], HEADER, *CLEAN], "may be about 'P'"),
    "units in a caption": ([["Units:", "mM"], [], BARE, *CLEAN], "may be about 'A'"),
    "unit column without a name": (
        [[*BARE, "U"], *([*row, "mM"] for row in CLEAN)],
        "may be about 'A'",
    ),
    "unit in the first cell only": (
        [BARE, [*CLEAN[0][:4], "610 mM", 0.38], *CLEAN[1:]],
        "has no unit, but other cells are in mM",
    ),
    "column of signs": (with_column("flag", [None, None, None, "<"]), "no plain reading"),
    "rows of errors": (with_column("kind", ["value", "error"] * 2), "no plain reading"),
    "days in another column": (
        [
            ["run", "T", "P", "start", "time", "A", "B", "Day no"],
            *([n, T, P, "09:00", "10:30", a, b, int(t) + 1] for n, T, P, t, a, b in CLEAN),
        ],
        "may hold the days",
    ),
    "deviation for an actual value": (
        with_column("actual T", ["+5 K", None, None, None]),
        "may be a deviation",
    ),
}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("case", SAME)
def test_text_beside_the_numbers_counts(case, kind, tmp_path):
    assert list_readings(write_table(tmp_path / f"lab.{kind}", SAME[case])) == EXPECTED


@pytest.mark.parametrize("case", DOUBTFUL)
def test_text_that_may_change_the_numbers_is_refused(case, tmp_path):
    rows, message = DOUBTFUL[case]
    with pytest.raises(doe.InputError, match=message):
        list_readings(write_table(tmp_path / "lab.csv", rows))


def test_no_start_is_subtracted_from_an_elapsed_time(tmp_path):
    header = ["run", "T", "P", "start", "elapsed time [hh:mm]", "A", "B"]
    rows = [[n, T, P, "00:15", f"{int(t)}:30", a, b] for n, T, P, t, a, b in CLEAN]
    path = write_table(tmp_path / "lab.csv", [header, *rows])
    assert list_readings(path, {"elapsed time": "t"}) == EXPECTED


def test_a_unit_in_the_place_of_a_currency_is_converted(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(BARE)
    for number, (run, temperature, pressure, *rest) in enumerate(CLEAN, 2):
        book.active.append([run, temperature, 100 * pressure, *rest])
        book.active.cell(number, 3).number_format = "0.0 [$kPa]"
    book.save(tmp_path / "lab.xlsx")
    assert list_readings(tmp_path / "lab.xlsx") == EXPECTED
