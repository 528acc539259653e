"""A table may hold the fraction that takes the rest, in place of another."""

import numpy as np
import pytest

import procdoe as doe

MODEL = doe.ExplicitModel(
    lambda x, p: {"ya": p["a"] * x["xa"], "yb": p["b"] * x["xb"]},
    [doe.Input(name, 0, 1, "mol/mol", remainder="xc") for name in ("xa", "xb")],
    [doe.Parameter("a", 1), doe.Parameter("b", 1)],
    [doe.Output(name, 0.01, "mol/mol", remainder="yc") for name in ("ya", "yb")],
)
CLEAN = "xa,xb,ya,yb\n0.2,0.3,0.25,0.2\n0.5,0.1,0.6,0.08\n"


def fit(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return doe.fit(MODEL, path, noise="stated")


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("xc,xb,ya,yc\n0.5,0.3,0.25,0.55\n0.4,0.1,0.6,0.32\n", CLEAN),
        ("xa;XC [%];yc [mol%];yb\n0,2;50;55;0,2\n0,5;40;32;0,08\n", CLEAN),
        ("xa,xb,xc,ya,yb,yc\n0.2,0.3,0.5,0.25,0.2,0.55\n,0.1,0.4,0.6,,0.32\n", CLEAN),
        ("xa,xb,actual xb,actual xc,ya,yb\n0.1,0.3,0.3,0.5,0.25,0.2\n0.5,0.1,,,0.6,0.08\n", CLEAN),
        (
            "xa,xb,ya,yc,yc sigma\n0.2,0.3,0.25,0.55,0.02\n0.5,0.1,0.6,>0.35,0.02\n",
            "xa,xb,ya,yb,yb sigma\n0.2,0.3,0.25,0.2,0.02\n0.5,0.1,0.6,<0.05,0.02\n",
        ),
    ],
)
def test_the_same_readings_give_the_same_fit(tmp_path, text, same):
    found, expected = fit(tmp_path, text), fit(tmp_path, same)
    assert found.values == pytest.approx(expected.values)
    np.testing.assert_allclose(found.covariance, expected.covariance)
    assert found.settings["xa"].tolist() == [0.2, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("xa,xb,yc\n0.2,0.3,0.55\n", "all but one of ya, yb"),
        ("xa,xc,ya\n0.2,50,0.2\n", "percentages"),
        ("xa,xb,xc,ya\n0.2,0.3,0.1,0.2\n", "add up to 0.6"),
        ("xa,xb,ya\n0.2,0.3,25\n", "25 is no fraction"),
        ("xa,x_rest,ya\n0.2,0.3,0.25\n", "NAME may be xb or xc"),
    ],
)
def test_fractions_that_do_not_close_are_refused(tmp_path, text, message):
    with pytest.raises(doe.InputError, match=message):
        fit(tmp_path, text)
