import csv
import dataclasses
import json
import os

import numpy as np
import openpyxl
import pytest

import procdoe as doe
from procdoe.files.atomic import write_atomically
from procdoe.files.records import build_record, to_json
from tests.rigs import build_decay, build_rigs
from tests.studies import FIXTURES, enzyme, polynomial, simulated_results

EARLIER = {"s": [1, 1, 4, 10, 10], "rate": [0.75, 0.86, np.nan, 1.7, 1.8]}
LOADERS = {"result": doe.load_result, "fit": doe.load_fit, "comparison": doe.load_comparison}


def lots_model():
    """The data cannot tell the sign of `root`, and `idle` has no effect."""
    return doe.ExplicitModel(
        lambda x, p: {"y": p["slope"] * x["x"] + p["root"] ** 2},
        [doe.Input("x", 0, 4, sigma=0.002)],
        [
            doe.Parameter("slope", 1, between={"lot": None}),
            doe.Parameter("root", 1, lower=-3, upper=3),
            doe.Parameter("idle", 1),
        ],
        [doe.Output("y", 0.01, detection_limit=1.2)],
    )


def fit_lots():
    x = np.tile([0, 1, 2, 3, 4], 4)
    y = np.repeat([0.9, 1.2, 1.0, 0.8], 5) * x + 1 + np.random.default_rng(0).normal(0, 0.05, 20)
    cells = [value if value > 1.2 else "n.d." for value in y.round(3).tolist()]
    return doe.fit(lots_model(), {"lot": np.repeat(list("ABCD"), 5), "x": x, "y": cells})


def plan_for_a_plant():
    first = {
        "model": build_decay(sigma=0.1, cost=2),
        "constraints": [doe.Constraint("y", upper=1.2)],
    }
    rigs = build_rigs(first, {"most_runs": 3})
    goal = doe.Predictions(build_decay(), at=[1, 4], tolerances={"y": 0.1})
    data = {
        "decay": {"t": [0, 2, 2], "y": [2.1, 0.7, 0.8]},
        "saturation": {"s": [1, 8], "y": [0.2, 0.42]},
    }
    return doe.optimize(doe.Problem(rigs, goal), data=data, total_cost=150)


# These made the fixtures of format 3.
RICH = {
    "fit": fit_lots,
    "result": lambda: doe.optimize(enzyme(sigma=0.01), data=EARLIER, runs=2),
    "comparison": lambda: doe.compare(
        {"enzyme": enzyme(), "line": enzyme(lambda x, p: {"rate": p["vmax"] * x["s"] / p["km"]})},
        EARLIER,
    ),
}


def assert_equal(first, second):
    assert type(first) is type(second) or isinstance(first, float | int)
    if dataclasses.is_dataclass(first):
        assert_equal(vars(first), vars(second))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        assert_equal(tuple(first.values()), tuple(second[key] for key in first))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(first, second)


def write_run_sheets(result, folder):
    return doe.save(result, folder)[1:3]


def assert_holds(whole, part):
    if isinstance(part, dict):
        if "sigmas" in part and "noise" in whole:  # Format 3 has moved them.
            whole = whole | {"sigmas": whole["noise"]["sigmas"]}
        # Saving writes new sheets, and a workbook's digest changes with its date.
        for key in (key for key in part if key != "format" and not key.endswith(".xlsx")):
            assert_holds(whole[key], part[key])
    elif isinstance(part, list):
        for pair in zip(whole, part, strict=True):
            assert_holds(*pair)
    else:
        assert whole == part


def sheet_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    "make",
    [
        lambda: doe.optimize(enzyme(), budget=10),
        lambda: doe.optimize(
            doe.Problem(polynomial(2, doe.Input("x", levels=[-1, 0, 1])), "Ds:b1")
        ),
        lambda: doe.optimize(
            doe.Problem(enzyme(), scenarios=[{"km": 1}, {"km": 2}], cost=lambda x: 2),
            data=EARLIER,
            total_cost=9,
        ),
    ],
    ids=["no bound", "singular", "everything"],
)
def test_a_saved_result_loads_whole(make, tmp_path):
    result = make()
    doe.save(result, tmp_path)
    assert_equal(result, doe.load_result(tmp_path))
    assert result.versions["procdoe"] == doe.__version__


def test_a_saved_fit_loads_whole(tmp_path):
    fit = doe.fit(enzyme(sigma=None), EARLIER)
    doe.save(fit, tmp_path)
    assert_equal(fit, doe.load_fit(tmp_path))
    with pytest.raises(doe.InputError, match="load_fit"):
        doe.load_result(tmp_path / "fit.json")


@pytest.mark.parametrize("kind", RICH)
def test_noise_limits_and_open_parameters_survive_saving(kind, tmp_path):
    saved = RICH[kind]()
    (tmp_path / f"{kind}.json").write_text(to_json(build_record(saved)))
    assert_equal(saved, LOADERS[kind](tmp_path))


def test_a_plan_for_rigs_and_a_plant_comes_back_usable(tmp_path):
    doe.save(saved := plan_for_a_plant(), tmp_path)
    assert_equal(saved, doe.load_result(tmp_path))
    stored = doe.load_result(FIXTURES / "result-3-rigs.json")
    assert stored.limits[0].back_off > 0 and stored.evidence.caution.sigma_points
    assert list(stored.designs) == ["decay", "saturation"]
    errors = doe.predict(build_decay(), stored, at=[1, 4]).standard_errors["y"]
    widths = [target.after for target in stored.targets.values()]
    np.testing.assert_allclose(1.96 * errors, widths, rtol=1e-4)


def test_a_format_3_fit_comes_back_usable():
    fit = doe.load_fit(FIXTURES / "fit-3.json")
    assert fit.undetermined == ("idle",)
    assert fit.confidence_intervals["idle"] == (-np.inf, np.inf)
    assert fit.alternatives[0]["root"] == pytest.approx(-fit.values["root"], rel=1e-3)
    assert 0.1 < fit.parameters[0].between["lot"] < 0.3
    assert fit.details.noise.factors["y"] > 2
    assert np.bincount(fit.details.runs).tolist() == [1] * 20
    assert fit.measured[fit.details.censoring < 0].tolist() == [1.2] * 4


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*-[0-9]*.json")), ids=lambda path: path.stem)
def test_every_format_opens_whole(path, tmp_path):
    kind, version, *_ = path.stem.split("-")
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert stored["format"] == int(version)
    written = doe.save(LOADERS[kind](path), tmp_path)[0]
    assert_holds(json.loads(written.read_text(encoding="utf-8")), stored)


def test_a_format_1_result_can_still_be_verified():
    problem = doe.Problem(enzyme(), cost=lambda x: 1 + x["s"])
    result = doe.load_result(FIXTURES / "result-1.json")
    assert doe.verify(problem, result).efficiency_bound == pytest.approx(
        result.efficiency_bound, abs=1e-4
    )


@pytest.mark.parametrize("name", ["runs-1.csv", "runs-1.xlsx"])
def test_the_first_releases_run_sheets_can_be_fitted(name):
    assert doe.fit(enzyme(), FIXTURES / name).values == pytest.approx(
        {"vmax": 2, "km": 1.5}, rel=1e-3
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 4}', "newer format"),
        ('{"format": 1, "ki', "not a complete"),
        ("[]", "not a complete"),
    ],
)
def test_files_that_cannot_be_loaded(text, message, tmp_path):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(doe.InputError, match=message):
        doe.load_result(tmp_path)


@pytest.mark.parametrize(
    ("key", "value"),
    [("seed", "one"), ("status", "done"), ("design", []), ("history", [{}]), ("covariance", 1)],
)
def test_a_field_of_the_wrong_kind_is_refused(key, value, tmp_path):
    record = json.loads((FIXTURES / "result-2.json").read_bytes())
    (tmp_path / "result.json").write_text(json.dumps(record | {key: value}))
    with pytest.raises(doe.InputError, match="not a complete"):
        doe.load_result(tmp_path)


def test_nan_and_infinity_come_back_from_null(tmp_path):
    fit = dataclasses.replace(
        doe.load_fit(FIXTURES / "fit-2.json"),
        confidence_intervals={"vmax": (-np.inf, 3.0), "km": (0.0, np.inf)},
        lack_of_fit=doe.LackOfFit("F", np.nan, np.nan),
    )
    (tmp_path / "fit.json").write_text(to_json(build_record(fit)))
    assert_equal(fit, doe.load_fit(tmp_path))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(doe.InputError, match="No space"):
        write_atomically(tmp_path / "a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_the_run_sheet_is_shuffled_by_the_seed_and_the_same_in_both_formats(tmp_path):
    result, orders = doe.optimize(enzyme(), candidates=[1, 10], runs=12), []
    for folder, seed in zip("abc", (0, 0, 1), strict=True):
        text, book = write_run_sheets(dataclasses.replace(result, seed=seed), tmp_path / folder)
        header, *rows = sheet_rows(text)
        orders.append([float(row[1]) for row in rows])
    records = ["actual s [mM]", "lot", "remarks (sheet format 2)"]
    assert header == ["run", "s [mM]", *records, "rate [mM/s]"]
    assert orders[0] == orders[1] != orders[2]
    assert sorted(orders[2]) == [1] * 6 + [10] * 6
    assert list(openpyxl.load_workbook(book).active.values) == [
        ("run", "s [mM]", "rate [mM/s]", *records),
        *((n + 1, s, None, None, None, None) for n, s in enumerate(orders[2])),
    ]


@pytest.mark.parametrize(
    "edit", ["result", "note", "workbook", "unreadable", "setting", "colour", "open"]
)
def test_a_sheet_that_someone_wrote_in_is_never_overwritten(edit, tmp_path):
    result = doe.optimize(enzyme(), candidates=[1, 10], runs=2)
    text, book = write_run_sheets(result, tmp_path)
    if edit in ("workbook", "setting", "colour"):
        filled = openpyxl.load_workbook(book)
        if edit == "colour":
            filled.active["A2"].font = openpyxl.styles.Font(color="FF0000")
        else:
            filled.active["C3" if edit == "workbook" else "B3"] = 0
        filled.save(book)
    elif edit == "open":
        (tmp_path / "~$runs.xlsx").touch()
    elif edit == "unreadable":
        book.write_bytes(b"PK\x03\x04")
    else:
        text.write_bytes(
            text.read_bytes().replace(
                b",\r\n", b",0.8\r\n" if edit == "result" else b",,leak\r\n", 1
            )
        )
    before = text.read_bytes(), book.read_bytes()
    assert [path.name for path in write_run_sheets(result, tmp_path)] == [
        "runs-2.csv",
        "runs-2.xlsx",
    ]
    assert (text.read_bytes(), book.read_bytes()) == before
    assert [row[0] for row in sheet_rows(tmp_path / "runs-2.csv")] == ["run", "3", "4"]


@pytest.mark.parametrize(
    "locked", ["result.json", "runs.csv", "runs.xlsx", "runs-2.csv", "runs-2.xlsx", "report.html"]
)
def test_a_locked_file_leaves_the_whole_old_plan(locked, tmp_path, monkeypatch):
    def on_windows(source, target, replace=os.replace):
        if target.name == locked:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    before = {
        path: path.read_bytes() for path in doe.save(doe.optimize(enzyme(), runs=2), tmp_path)
    }
    monkeypatch.setattr(os, "replace", on_windows)
    with pytest.raises(doe.InputError, match=f"{locked}.*Nothing was changed"):
        doe.save(doe.optimize(enzyme(), runs=4), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.slow
@pytest.mark.lowest
def test_an_untouched_sheet_is_put_aside_with_its_plan(tmp_path):
    before = {
        path.name: path.read_bytes()
        for path in write_run_sheets(doe.optimize(enzyme(), runs=2), tmp_path)
    }
    doe.save(doe.optimize(enzyme(km=3)), tmp_path)
    assert {path.name for path in tmp_path.glob("*.*")} == {"result.json", "report.html"}
    assert {path.name: path.read_bytes() for path in tmp_path.glob("superseded/*")} == before


def test_names_like_formulas_stay_text_and_read_back(tmp_path):
    model = doe.ExplicitModel(
        lambda x, p: {"@SUM(A1)": p["k"] * x["=1+1"]},
        [doe.Input("=1+1", 0, 1, "g")],
        [doe.Parameter("k", 1)],
        [doe.Output("@SUM(A1)", 1)],
    )
    text, book = write_run_sheets(doe.optimize(model, runs=1), tmp_path)
    run, setting, *_, output = sheet_rows(text)[0]
    assert [run, setting, output] == ["run", "'=1+1 [g]", "'@SUM(A1)"]
    assert {cell.data_type for cell in openpyxl.load_workbook(book).active[1]} == {"s"}
    text.write_bytes(text.read_bytes().replace(b",\r\n", b",3\r\n"))
    assert doe.fit(model, text).values["k"] == pytest.approx(3)
    assert doe.fit(model, simulated_results(model, [[1]])).values["k"] == pytest.approx(1)
