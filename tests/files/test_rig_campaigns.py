"""One folder for several rigs: their run sheets, whose tables are whose, and the joint fit."""

import dataclasses
import json

import numpy as np
import openpyxl
import pytest
from scipy.optimize import least_squares

import procdoe as doe
from tests.rigs import (
    A,
    B,
    build_decay,
    build_rigs,
    build_saturation,
    decay,
    fill_sheet,
    saturation,
)

DECAY = {"t": [0, 1, 2, 4], "y": [2.31, 1.22, 0.74, 0.17]}
SATURATION = {"s": [0.5, 2, 8, 8], "y": [0.165, 0.379, 0.512, 0.531]}


def write(path, table):
    path.parent.mkdir(exist_ok=True)
    rows = [table, *zip(*table.values(), strict=True)]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))


def compute_residuals(theta):
    p = dict(zip("abc", theta, strict=True))
    first = decay({"t": np.array(DECAY["t"])}, p)["y"] - DECAY["y"]
    second = saturation({"s": np.array(SATURATION["s"])}, p)["y"] - SATURATION["y"]
    return np.append(first / 0.1, second / 0.01)


@pytest.mark.parametrize(
    "names",
    [
        ("Decay 2026-05.csv", "saturation_2.txt"),
        ("decay/first.csv", "saturation/first.csv"),
        ("monday.csv", "tuesday.csv"),
    ],
    ids=["names", "folders", "columns"],
)
def test_a_folder_is_fitted_as_scipy_fits_it(names, tmp_path):
    write(tmp_path / names[0], DECAY)
    write(tmp_path / names[1], SATURATION)
    (tmp_path / "prices.csv").write_text("item,price\nvial,3\n")
    fit = doe.fit(build_rigs(), tmp_path)
    reference = least_squares(compute_residuals, [2, 0.5, 1.5], xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(list(fit.values.values()), reference.x, rtol=1e-6)
    np.testing.assert_allclose(
        fit.covariance, np.linalg.inv(reference.jac.T @ reference.jac), rtol=1e-4
    )
    assert not any("NOT" in note for note in fit.notes)


def test_a_workbook_may_have_a_sheet_for_each_rig(tmp_path):
    rigs = [*build_rigs(), doe.Rig("literature", build_decay(), most_runs=0)]
    book = openpyxl.Workbook()
    for title, table in {"Literature": DECAY, "Sheet 2": SATURATION}.items():
        sheet = book.create_sheet(title)
        for row in [list(table), *zip(*table.values(), strict=True)]:
            sheet.append(row)
    book.save(tmp_path / "all.xlsx")
    fit = doe.fit(rigs, tmp_path / "all.xlsx")
    assert fit.values == pytest.approx(
        doe.fit(rigs, {"decay": DECAY, "saturation": SATURATION}).values
    )
    assert [item.name for item in fit.outputs] == ["saturation.y", "literature.y"]


def test_a_table_must_fit_exactly_one_rig(tmp_path):
    rigs = [*build_rigs(), doe.Rig("literature", build_decay(), most_runs=0)]
    write(tmp_path / "results.csv", DECAY)
    with pytest.raises(doe.InputError, match=r"results\.csv fits several rigs: decay, literature"):
        doe.fit(rigs, tmp_path)
    with pytest.raises(doe.InputError, match="fits no rig"):
        doe.fit(rigs, {"q": [1], "y": [2]})
    with pytest.raises(doe.InputError, match="Did you mean 'decay'"):
        doe.fit(rigs, {"decai": DECAY})


def test_a_rig_without_data_leaves_its_parameters_as_they_are():
    fit = doe.fit(build_rigs(), {"decay": DECAY})
    assert fit.undetermined == ("c",) and fit.values["c"] == 1.5 and fit.converged
    assert fit.values["b"] == pytest.approx(doe.fit(build_decay(), DECAY).values["b"])


def test_literature_data_count_and_get_no_runs():
    rigs = [doe.Rig("paper", build_decay(), most_runs=0), doe.Rig("saturation", build_saturation())]
    result = doe.optimize(rigs, data={"paper": DECAY}, runs=4)
    assert list(result.designs) == ["saturation"] and np.isfinite(result.covariance).all()


def test_each_rig_gets_its_own_estimate_of_the_noise():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 6, 60)
    sigmas = {"fine": 0.01, "rough": 0.2}
    rigs = [doe.Rig(name, build_decay(unit="")) for name in sigmas]
    exact = 2 * np.exp(-0.5 * times)
    data = {name: {"t": times, "y": rng.normal(exact, sigma)} for name, sigma in sigmas.items()}
    result = doe.optimize(rigs, data=data, runs=4)
    assert result.fit.estimated_sigmas == pytest.approx({"fine.y": 0.01, "rough.y": 0.2}, rel=0.25)
    assert result.shares == {"fine": 1, "rough": 0}


def test_a_lot_is_the_same_lot_in_all_rigs():
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * x["x"]},
        [doe.Input("x", 0, 1)],
        [dataclasses.replace(A, between={"lot": 0.3})],
        [doe.Output("y", 1e-3)],
    )
    rigs = [doe.Rig(name, model) for name in ("one", "two")]
    first = {"x": [1, 1], "y": [1.8, 2.2], "lot": ["K", "L"]}
    for second, lots in (({"y": [2.2], "lot": ["L"]}, 2), ({"y": [2.0], "lot": ["M"]}, 3)):
        fit = doe.fit(rigs, {"one": first, "two": {"x": [1], **second}}, noise="stated")
        assert fit.standard_errors["a"] == pytest.approx(0.3 / lots**0.5, rel=1e-3)


def test_a_dynamic_rigs_table_by_time_joins_a_static_ones():
    dynamic = doe.DynamicModel(
        lambda s, x, p: {"y": -p["b"] * s["y"]},
        [],
        [A, B],
        [doe.Output("y", 0.1)],
        states=[doe.State("y", "a")],
        times=[1, 4],
    )
    data = {"decay": DECAY, "saturation": SATURATION}
    fit = doe.fit(build_rigs({"model": dynamic}), data)
    assert fit.values == pytest.approx(doe.fit(build_rigs(), data).values, rel=1e-5)


STUDY = """
import procdoe as doe
from tests.planning.test_plant_goals import build_problem
from tests.rigs import build_rigs

problem = build_problem(build_rigs(), u=0.03, v=0.1)
"""


@pytest.mark.slow
def test_a_campaign_runs_from_the_command_line(cli, study, tmp_path):
    path = study(STUDY)
    folder = tmp_path / "plan"
    truth = {
        "decay": build_decay().with_values({"b": 0.6}),
        "saturation": build_saturation().with_values({"b": 0.6}),
    }
    rng = np.random.default_rng(1)
    design = ("design", path, "--data", folder, "--out", folder, "--json")
    assert cli(*design, "--total-cost", 100, "--criterion", "D").code == 0
    for name, model in truth.items():
        fill_sheet(folder / f"{name}.runs.csv", model, rng)
    done = json.loads((folder / "result.json").read_text())["issued"]["last_run"]
    second = json.loads(cli(*design, "--runs", "enough").out)
    assert second["issued"]["first_run"] == done + 1 and len(second["fit"]["measured"]) == done
    assert not any("NOT" in note for note in second["notes"])
    assert json.loads(cli(*design, "--runs", "enough").out)["issued"] == second["issued"]
    for sheet in folder.glob("*.runs-2.csv"):
        fill_sheet(sheet, truth[sheet.name.partition(".")[0]], rng)
    found = json.loads(cli("predict", path, folder, "--json").out)
    ((low, high),) = found["intervals"]["v"]
    assert low < 1.5 / 0.6 < high and (high - low) / 2 == pytest.approx(0.1, rel=0.25)
    write(tmp_path / "points.csv", {"x": [1, 3]})
    assert cli("fit", path, folder, "--out", folder).code == 0
    shown = cli("predict", path, folder / "fit.json", "--at", tmp_path / "points.csv")
    assert shown.code == 0 and shown.out.count(" to ") == 4
    assert cli("design", path, "--runs", "plenty").code == 2


def test_only_the_untouched_sheets_of_a_plan_are_superseded(tmp_path):
    doe.save(doe.optimize(build_rigs(), runs=6), tmp_path)
    fill_sheet(tmp_path / "decay.runs.csv", build_decay())
    doe.save(doe.optimize(build_rigs(), runs=5, data=tmp_path), tmp_path)
    assert (
        sorted(path.stem for path in (tmp_path / "superseded").iterdir()) == ["saturation.runs"] * 2
    )
    assert (tmp_path / "decay.runs.xlsx").exists() and (tmp_path / "saturation.runs-2.csv").exists()


def build_twins():
    """Two rigs with the same columns. The second reads twice as much."""
    doubled = build_decay(function=lambda x, p: {"y": 2 * decay(x, p)["y"]})
    return [doe.Rig("lab", build_decay()), doe.Rig("pilot", doubled)]


@pytest.mark.parametrize("name", ["results.xlsx", "lab book.xlsx", "pilot and lab.xlsx"])
def test_a_sheets_title_wins_over_the_name_of_its_file(name, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured in week 12"])
    for title, factor in (("Lab", 1), ("pilot 2", 2)):
        sheet = book.create_sheet(title)
        for row in (["t", "y"], [0, 3 * factor], [1, 3 * factor / np.e]):
            sheet.append(row)
    book.create_sheet("empty")
    book.save(tmp_path / name)
    for data in (tmp_path, tmp_path / name, dict.fromkeys(["lab", "pilot"], tmp_path)):
        fit = doe.fit(build_twins(), data)
        assert fit.values == pytest.approx({"a": 3, "b": 1})
        assert np.isfinite(fit.measured).sum() == 4


def test_a_table_that_names_two_rigs_is_not_given_to_the_first(tmp_path):
    (tmp_path / "lab and pilot.csv").write_text("t,y\n0,3\n1,1\n")
    (tmp_path / "lab 1.csv").write_text("Rig,t,y\nlab,0,3\npilot,1,1\n")
    (tmp_path / "lab 2.csv").write_text("Rig,t,y\npilot,0,6\npilot,1,2\n")
    with pytest.raises(doe.InputError, match="fits several rigs"):
        doe.fit(build_twins(), tmp_path / "lab and pilot.csv")
    with pytest.raises(doe.InputError, match="holds runs of several rigs"):
        doe.fit(build_twins(), tmp_path / "lab 1.csv")
    assert doe.fit(build_twins(), tmp_path / "lab 2.csv").values["a"] == pytest.approx(3)
