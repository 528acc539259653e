"""The manual's code and the examples run, and the manual is complete."""

import dataclasses
import doctest
import importlib
import importlib.util
import inspect
import re
import shlex
import shutil

import pytest
import typer

import flowsheets
import procdoe as doe
from procdoe.cli.main import app
from procdoe.planning.choice import METHODS
from tests.models.fmus import build_reactor
from tests.studies import ROOT, shared

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem != "tank_simulator"
]
EXTRAS = {
    "idaes_flowsheet": "idaes",
    "cantera_mechanism": "cantera",
    "pcsaft_kij": "feos",
    "cluster": "distributed",
    "column_duty": "thermo",
    "flash_own_mixture": "thermo",
    "ternary_mixture": "thermo",
}


def text(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_python_runs(page, python, tmp_path):
    if page.name == "mixtures.md":
        pytest.importorskip("thermo")
    if page.name == "fmu.md":
        pytest.importorskip("fmpy")
        build_reactor(tmp_path)
    (tmp_path / "page.py").write_text(
        "\n".join([*blocks(page, "python"), "print('ran')"]), encoding="utf-8"
    )
    assert python("page.py", cwd=tmp_path) == "ran\n"


@pytest.mark.slow
def test_the_commands_run_on_the_readmes_study(cli, study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study(blocks(PAGES[0], "python")[0])
    study("T,time,conversion\n330,60,0.45\n330,60,0.47\n380,10,0.70\n380,10,0.68\n", "results.csv")
    for line in blocks(ROOT / "docs" / "cli.md", "sh")[0].splitlines():
        assert cli(*shlex.split(line)[1:]).code == 0, line


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(
            path, marks=pytest.mark.endurance if "campaign" in path.stem else pytest.mark.slow
        )
        for path in EXAMPLES
    ],
    ids=lambda path: path.stem,
)
def test_an_example_runs(example, python, tmp_path):
    if example.stem in EXTRAS and importlib.util.find_spec(EXTRAS[example.stem]) is None:
        pytest.skip(f"needs {EXTRAS[example.stem]}")
    if example.stem == "pcsaft_kij":
        shared("data", "propanol-isooctane.tsv")
    printed = python(example, cwd=tmp_path)
    assert printed
    assert "NOT" not in printed


@pytest.mark.slow
def test_the_tutorial_prints_what_it_says(cli, python, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "methane", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    page, printed = (
        ROOT / "docs" / "tutorial.md",
        (tmp_path / "study.py").read_text(encoding="utf-8"),
    )
    for program, *arguments in map(shlex.split, "".join(blocks(page, "sh")).splitlines()):
        printed += python(*arguments) if program == "python" else cli(*arguments).out
    # Another processor may round a setting the other way, which changes all later figures a little.
    words = [
        re.sub(r"[\d.e\s-]+", " ", part)
        for part in (printed, "".join(blocks(page, "text")).replace("\n", "|"))
    ]
    assert [line for line in words[1].split("|") if line.strip() not in words[0]] == []
    secret = {"a1": 5.775, "b1": 6.783, "a2": 5.856, "b2": 9.516, "a3": 10.191, "b3": 7.965}
    assert all(
        low < secret[name] < high
        for name, (low, high) in doe.load_fit("campaign").confidence_intervals.items()
    )


@pytest.mark.slow
def test_each_public_docstring_has_an_example_that_runs(tmp_path, monkeypatch):
    pytest.importorskip("thermo")
    pytest.importorskip("fmpy")
    build_reactor(tmp_path)
    monkeypatch.chdir(tmp_path)
    public = [getattr(package, name) for package in (doe, flowsheets) for name in package.__all__]
    documented = [item for item in public if inspect.isclass(item) or inspect.isfunction(item)]
    assert [item for item in documented if ">>>" not in item.__doc__] == []
    for name in {item.__module__ for item in documented}:
        assert not doctest.testmod(importlib.import_module(name)).failed


def test_every_public_name_field_option_and_flag_is_in_the_manual():
    records = (doe.Result, doe.Fit, doe.Score, doe.Diagnosis, doe.Step, doe.Design, doe.RivalScore)
    fields = [field.name for record in records for field in dataclasses.fields(record)]
    commands = typer.main.get_command(app).commands.values()
    expected = {
        "api.md": [
            *doe.__all__,
            *flowsheets.__all__,
            *(name for name in fields if name not in ("evidence", "details")),
        ],
        "methods.md": [
            field.name
            for method in METHODS.values()
            for field in dataclasses.fields(method.options)
        ],
        "cli.md": [
            flag
            for command in commands
            for item in command.params
            for flag in item.opts
            if flag[0] == "-"
        ],
    }
    for page, names in expected.items():
        assert [name for name in names if not re.search(rf"`{name}[`(]", text(page))] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(
        r"\]\(([^)]+)\)", re.sub("(?s)```.*?```", "", page.read_text(encoding="utf-8"))
    ):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, link
