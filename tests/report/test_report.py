import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import procdoe as doe
from benchmarks.models import surface_rate
from tests.studies import decay, enzyme, simulated_results

HOSTILE = "<script>alert(1)</script>"


def hostile_result():
    model = doe.DynamicModel(
        lambda s, x, p: {"<b>$\\x$": x["$a_$"] - p[HOSTILE] * s["<b>$\\x$"]},
        [doe.Control("$a_$", 0, 1, "</td><img src=x>", pieces=2)],
        [doe.Parameter(HOSTILE, 1, unit='"><i>')],
        [doe.Output("<b>$\\x$", 0.1)],
        states=[doe.State("<b>$\\x$", 1)],
        times=[1, 2],
    )
    problem = doe.Problem(model, name=HOSTILE)
    return doe.optimize(problem, data=simulated_results(model, [[0, 1], [1, 0]]), runs=2), problem


def labelled_axes(figure):
    for axes in figure.axes:
        labels = [axes.get_ylabel()] * (not axes.images)
        labels += [axes.get_xlabel()] * (axes.get_label() != "<colorbar>")
        assert all(
            label and not re.search(r"\[(count|unit|number|–)\]", label) for label in labels
        ), labels


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: (doe.optimize(decay()),), ["design", "convergence", "ellipses"]),
        (lambda: (doe.optimize(surface_rate(), budget=15),), ["design", "convergence", "ellipses"]),
        (
            lambda: (doe.optimize(doe.load_problem("flash-methanol-water"), "ybt"),),
            ["design", "convergence", "ellipses"],
        ),
        (
            lambda: (doe.fit(enzyme(), simulated_results(enzyme(), [[1], [5], [9]])),),
            ["curves", "profiles", "parity", "residuals", "trends", "ellipses"],
        ),
        (
            hostile_result,
            [
                "design",
                "controls",
                "trajectories",
                "convergence",
                "ellipses",
                "curves",
                "rounds",
                "parity",
                "residuals",
                "trends",
            ],
        ),
    ],
    ids=["one of each", "many inputs", "two inputs", "fit", "dynamic"],
)
def test_every_axis_has_a_plain_label(make, expected):
    figures = doe.figures(*make())
    assert list(figures) == expected
    for figure in figures.values():
        labelled_axes(figure)


def test_residuals_are_drawn_against_run_time_and_input_with_limits_marked():
    model = doe.DynamicModel(
        lambda s, x, p: {"c": -p["k"] * x["u"] * s["c"]},
        [doe.Input("u", 1, 2), doe.Input("P", 1, 1)],
        [doe.Parameter("k", 1)],
        [doe.Output("c", 0.01)],
        states=[doe.State("c", 1)],
        times=[1, 2],
    )
    fit = doe.fit(model, {"u": [1, 2], "c@1": [0.37, 0.13], "c@2": [0.14, "<0.03"]})
    panels = doe.figures(fit)["trends"].axes
    assert [panel.get_xlabel() for panel in panels] == ["run", "time", "u"]
    for panel, ordinary in zip(panels, ([1, 1, 2], [1, 2, 1], [1, 1, 2]), strict=True):
        marks = {line.get_marker(): line for line in panel.lines}
        assert list(marks["o"].get_xdata()) == ordinary
        assert np.array_equal(marks["o"].get_ydata(), fit.weighted_residuals.flat[:3])
        assert list(marks["v"].get_xdata()) == [2]
    lines = doe.figures(fit, doe.Problem(model))["curves"].axes[0].lines
    limits = [line.get_xydata() for line in lines if line.get_fillstyle() == "none"]
    assert np.vstack(limits).tolist() == [[2, 0.03]]
    assert sum(len(line.get_xdata()) for line in lines if line.get_linestyle() == "None") == 4


@pytest.mark.filterwarnings("error")
def test_a_curve_has_bands_unless_an_undetermined_parameter_acts_on_it():
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["k"] * x["x"], "z": p["a"] * p["b"] * x["x"]},
        [doe.Input("x", 1, 2)],
        [doe.Parameter(name, 1) for name in "kab"],
        [doe.Output("y", 0.1), doe.Output("z", 0.1)],
    )
    fit = doe.fit(model, {"x": [1, 2], "y": [1.1, 2], "z": [2.1, 4]})
    panels = doe.figures(fit, doe.Problem(model))["curves"].axes
    assert [sum(len(band.get_paths()) for band in axes.collections) for axes in panels] == [2, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offset", [0, 1], ids=["all open", "some open"])
def test_the_page_of_a_fit_with_undetermined_parameters(tmp_path, offset):
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * p["b"] * x["x"] + p["c"]},
        [doe.Input("x", 0, 4)],
        [doe.Parameter("a", 1), doe.Parameter("b", 1), doe.Parameter("c", 0, fixed=not offset)],
        [doe.Output("y", 0.1)],
    )
    rounds = [{"x": [0, 1, 2], "y": [0, 2.1, 3.9]}, {"x": [3, 4], "y": [6.1, 7.9]}]
    fit = doe.fit(model, rounds)
    assert fit.undetermined == ("a", "b")
    assert ("rounds" in doe.figures(fit)) == bool(offset)
    doe.save(fit, tmp_path, doe.Problem(model))
    page = re.sub(r'src="[^"]*', "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "undetermined" in page
    assert not re.search(r"\bnan\b", page)


def test_the_page_is_self_contained_and_users_text_stays_text(tmp_path):
    result, problem = hostile_result()
    doe.save(result, tmp_path, problem)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    assert page.index("Do 2 runs") < page.index("<table") < page.index("<img")
    score, diagnosis = doe.evaluate(problem, result.design), doe.check(problem, points=8)
    for html in (
        page,
        *(shown._repr_html_() for shown in (result, result.design, result.fit, score, diagnosis)),
    ):
        assert not re.search("<script|<b>|<i>|<img src=x", html)
    assert "&lt;script&gt;alert(1)" in page


@pytest.mark.slow
def test_the_page_in_headless_chromium(tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        pytest.skip("no Chromium on the path")
    result, problem = hostile_result()
    doe.save(result, tmp_path, problem)
    flags = "--headless --disable-gpu --disable-quic --no-first-run "
    flags += "--disable-background-networking --disable-component-update --disable-sync"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def browse(action):
        address = (tmp_path / "report.html").as_uri()
        return subprocess.run(
            [*command, action, address], capture_output=True, timeout=120, check=True
        ).stdout.decode()

    document = browse("--dump-dom")
    assert "<script" not in document
    assert document.count("<img ") == 10
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert (tmp_path / "report.pdf").read_bytes().count(b"/Subtype /Image") >= 10


def test_figures_show_by_themselves_in_a_notebook():
    for figure in doe.figures(doe.optimize(enzyme(), runs=4)).values():
        assert figure._repr_png_().startswith(b"\x89PNG")
