import os
import re
import shutil
import subprocess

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
            ["curves", "parity", "residuals", "ellipses"],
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
    assert document.count("<img ") == 9
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert (tmp_path / "report.pdf").read_bytes().count(b"/Subtype /Image") >= 9
