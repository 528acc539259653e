"""What a table says besides its numbers: limits, the sigmas of inputs, runs and lots."""

import re

import numpy as np
import openpyxl
import pytest

import procdoe as doe
from procdoe.models.model import build_spec
from tests.files.lab_tables import KINDS, read_measurements, write_table


def static(between=None, **output):
    return doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * x["x"]},
        [doe.Input("x", 0, 400, "K")],
        [doe.Parameter("a", 1, between=between or {})],
        [doe.Output("y", 0.1, **output)],
    )


STATIC = static(unit="g/l", detection_limit=0.02)
DYNAMIC = doe.DynamicModel(
    lambda s, x, p: {"y": -p["k"] * x["x"] * s["y"]},
    [doe.Input("x", 0, 9)],
    [doe.Parameter("k", 1)],
    [doe.Output("y", 0.1, detection_limit=0.02)],
    states=[doe.State("y", 1)],
    times=[1, 2],
)


def read(model, data, *groupings):
    return read_measurements(data, build_spec(model).data_layouts(), groupings)[0]


def csv(folder, text, name="table.csv"):
    (folder / name).write_text(text.replace("|", "\n"), encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("cell", "value", "side", "text"),
    [
        ("<0.003", 3e-6, -1, "<0.003 mg/l"),
        ("< 0,003", 3e-6, -1, "< 0,003 mg/l"),
        ("≤3e-3", 3e-6, -1, "≤3e-3 mg/l"),
        (">=2", 0.002, 1, ">=2 mg/l"),
        ("<3 g/l", 3, -1, "<3 g/l"),
        (0.003, 3e-6, 0, "0.003 mg/l"),
        *[
            (word, 0.02, -1, word)
            for word in ("<LOD", "< LOQ", "<DL", "n.d.", "ND", "not detected", "BDL")
        ],
    ],
)
def test_a_limit_is_a_censored_reading(tmp_path, kind, cell, value, side, text):
    path = tmp_path / f"table.{kind}"
    write_table(path, [["x", "y [mg/l]"], [1, cell], [2, 7], [3, cell]])
    found = read(STATIC, path)
    assert found.measured[:, 0] == pytest.approx([value, 0.007, value])
    assert found.annotations["censoring"][:, 0].tolist() == [side, 0, side]
    assert found.annotations["text"][0, 0] == text


def test_limits_in_percent_under_a_column_of_units_and_in_a_number_format(tmp_path):
    found = read(static(), {"x": [1], "y": ["<0.3 %"]})
    assert found.measured[0, 0] == pytest.approx(0.003)
    assert found.annotations[0, 0].tolist()[1:] == (True, -1, "<0.3 %", 1)
    found = read(STATIC, {"x": [1], "y": ["<3"], "y unit": ["mg/l"]})
    assert found.measured[0, 0] == pytest.approx(0.003)
    book = openpyxl.Workbook()
    book.active.append(["x", "y"])
    book.active.append([1, 0.003])
    book.active["B2"].number_format = '"<"0.000'
    book.save(tmp_path / "table.xlsx")
    assert read(STATIC, tmp_path / "table.xlsx").annotations["censoring"][0, 0] == -1


def test_limits_survive_replicates_and_further_samples():
    found = read(STATIC, {"x": [1, 2], "y rep 1": ["n.d.", 5], "y rep 2": [0.9, ">4"]})
    assert found.annotations["censoring"][:, 0].tolist() == [-1, 0, 0, 1]
    found = read(DYNAMIC, {"x": [1], "x_sigma": [0.2], "y@1": [0.4], "y@7": ["ND"]})
    assert found.measured[:, 0].tolist() == [0.4, 0.02]
    assert found.annotations["text"][:, 0].tolist() == ["0.4", "ND"]
    assert found.input_sigmas[:, 0].tolist() == [0.2, 0.2]
    assert found.groups["run"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("x;y|1;n.d.|2;3", "row 2, column 'y': 'n.d.' needs a limit.*`detection_limit`"),
        ("x;y|<1;2", "row 2, column 'x'.*Only an output's reading"),
        ("x;y;y_sigma|1;2;<1", "column 'y_sigma'.*Only an output's reading"),
        ("x;y|1;<1,234", "could be 1234 or 1.234"),
        ("x;y|1;2|2;<", "'<' is not a number"),
        ("x_sigma;y|1;2", "no column for 'x'"),
        ("x;x_sigma [%];y|1;1;2", "relative or absolute"),
    ],
)
def test_refusals(tmp_path, table, message):
    with pytest.raises(doe.InputError, match=message):
        read(static(), csv(tmp_path, table))


def test_a_limit_is_no_copy_of_its_number(tmp_path):
    assert len(read(STATIC, csv(tmp_path, "run,x,y|1,1,<3|2,2,5|1,1,3")).points) == 3
    first = csv(tmp_path, "run,x,y|1,1,<3|2,2,5")
    assert len(read(STATIC, [first, csv(tmp_path, "run,x,y|1,1,<3|2,2,5", "b.csv")]).points) == 2
    with pytest.raises(doe.InputError, match=r"for y: .* has <3 at x = 1.* has 3 at x = 1"):
        read(STATIC, [first, csv(tmp_path, "run,x,y|1,1,3|2,2,5", "b.csv")])


def test_rounds_that_agree_only_in_limits_are_no_copies(tmp_path):
    csv(tmp_path, "run,x,y|1,1,ND|2,2,ND|3,3,ND|4,9,0.5", "runs.csv")
    csv(tmp_path, "run,x,y|1,1,ND|2,2,ND|3,3,ND|4,9,0.6", "runs-2.csv")
    assert read(STATIC, tmp_path).groups["run"].tolist() == list(range(8))


@pytest.mark.parametrize(
    ("title", "sigma"), [("x_sigma", 2), ("σ(x)", 2), ("X (sigma)", 2), ("sigma_x [mK]", 0.002)]
)
def test_the_sigma_of_an_input(title, sigma):
    found = read(STATIC, {title: [2, None], "x [°C]": [10, 20], "y": [1, 2]})
    assert found.points[:, 0] == pytest.approx([283.15, 293.15])
    assert found.input_sigmas[:, 0] == pytest.approx([sigma, np.nan], nan_ok=True)


def test_a_sigma_follows_its_setting_and_the_time_has_none(tmp_path):
    found = read(DYNAMIC, csv(tmp_path, "x,x_sigma,t,t_sigma,y|1,0.2,1,3,0.4|,,2,3,0.1"))
    assert np.array_equal(found.input_sigmas, [[0.2, np.nan]] * 2, equal_nan=True)
    assert any(re.search("'t_sigma' were not used", note) for note in found.notes)


@pytest.mark.parametrize(
    ("model", "table", "runs"),
    [
        (STATIC, "x,y|1,1|1,2", [0, 1]),
        (STATIC, "x,y,y|1,1,2|1,2,3", [0, 0, 1, 1]),
        (STATIC, "run,x,y|b,1,1|a,1,2|b,2,3|,2,4|,2,5", [0, 1, 0, 2, 3]),
        (DYNAMIC, "run,x,t,y|1,1,2,1|1,1,1,2|1,2,1,3|2,2,2,4", [0, 0, 1, 2]),
        (DYNAMIC, "x,t,y|1,1,1|1,1,2|1,2,3|1,1,4|1,2,5|2,3,6", [0, 0, 0, 1, 1, 2]),
        (DYNAMIC, "x,t,y|1,1,1|2,1,2|1,2,3|2,2,4", [0, 1, 0, 1]),
        (DYNAMIC, "x,y@1,y@2|1,1,2|1,3,4", [0, 1]),
    ],
)
def test_which_rows_are_one_run(tmp_path, model, table, runs):
    assert read(model, csv(tmp_path, table)).groups["run"].tolist() == runs


def test_lots_hold_across_files_and_for_the_further_rows_of_a_run(tmp_path):
    csv(tmp_path, "Lot,x,t,y|7,1,1,1|,,2,2|B,1,3,3", "a.csv")
    csv(tmp_path, "run,x,lot,y@1|1,2,B,4|2,1,07,5|3,1,,", "b.csv")
    found = read(DYNAMIC, tmp_path, "run", "lot", "x")
    assert {name: groups.tolist() for name, groups in found.groups.items()} == {
        "run": [0, 0, 1, 2, 3],
        "lot": [0, 0, 1, 1, 0],
        "x": [0, 0, 0, 1, 0],
    }
    assert not any("not used" in note for note in found.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [("x,y|1,1", "has no column 'lot'"), ("x,lot,y|1,A,1|2,,2", "row 3, column 'lot'.* empty")],
)
def test_every_run_needs_its_lot(tmp_path, table, message):
    with pytest.raises(doe.InputError, match=message):
        read(STATIC, csv(tmp_path, table), "lot")


def test_the_run_sheet_asks_for_the_lot(tmp_path):
    result = doe.optimize(static({"run": 0.1, "lot": 0.1}), runs=2)
    doe.save(result, tmp_path)
    doe.save(result, tmp_path)
    assert not (tmp_path / "runs-2.csv").exists()
    header = (tmp_path / "runs.csv").read_text("utf-8-sig").splitlines()[0]
    assert header == "run,x [K],actual x [K],lot,remarks (sheet format 2),y"
