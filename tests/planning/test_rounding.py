"""A plan's settings can be dialled, keep the constraints, and are what its figures are for."""

import numpy as np
import pytest

import procdoe as doe
from tests.methods.random_curves import Curve
from tests.studies import enzyme, linear, log10_det, rate


def has_digits(design, most):
    return all(float(f"{value:.{most}g}") == value for value in design.points.ravel())


@pytest.mark.parametrize(
    ("kind", "method"),
    [(doe.ExplicitModel, "refine"), (doe.ExplicitModel, "ybt"), (doe.BlackBoxModel, "surrogate")],
)
def test_the_figures_are_for_the_rounded_settings(kind, method):
    result = doe.optimize(
        enzyme(rate, kind, top=7), method, runs=4, budget=20 if method == "surrogate" else None
    )
    assert has_digits(result.design, 3)
    assert result.log10_det == pytest.approx(log10_det(enzyme(top=7), result.design), abs=1e-7)
    assert result.evaluations <= (result.options["budget"] or np.inf)


def test_rounding_stays_inside_a_limit_and_a_total_cost():
    problem = doe.Problem(
        enzyme(), constraints=[doe.Constraint("rate", upper=1.51)], cost=lambda x: x["s"] + 1
    )
    result = doe.optimize(problem, total_cost=21.37)
    assert has_digits(result.design, 4)
    assert enzyme().simulate(result.design.points).max() <= 1.51
    assert result.total_cost <= 21.37


def test_a_mixture_still_adds_up():
    model = linear(
        lambda x: [*x.values(), x["a"] * x["b"] * x["c"]], [doe.Input(name, 0, 1) for name in "abc"]
    )
    problem = doe.Problem(model, constraints=[doe.Constraint(lambda x: sum(x.values()), equals=1)])
    design = doe.optimize(problem, runs=4).design
    assert has_digits(design, 3)
    np.testing.assert_allclose(design.points.sum(axis=1), 1, atol=1e-12)


@pytest.mark.slow
def test_a_sample_right_after_a_dose_stays_after_it():
    model = doe.DynamicModel(
        lambda s, x, p: {"c": -s["c"]},
        [],
        [doe.Parameter("amount", 1)],
        [doe.Output("c", 0.1)],
        states=[doe.State("c", 0)],
        times=doe.SamplingTimes(1, 0, 5),
        doses=[doe.Dose("c", "amount", 2)],
    )
    design = doe.optimize(model, runs=1).design
    assert has_digits(design, 5)
    assert 2 < design.points[0, 0] <= 2.001


@pytest.mark.parametrize("seed", range(6))
def test_ranges_of_many_decades_lose_next_to_nothing(seed):
    case = Curve(seed)
    case.criterion = "D"
    result = doe.optimize(case.problem(), runs=600)
    assert has_digits(result.design, 6)
    assert case.efficiency(result.design) > 0.995


def test_named_levels_are_shown_and_read_back(tmp_path):
    catalyst = doe.Input("catalyst", levels={"=Ni": 0.5, "2": 1.0})
    model = linear(lambda x: [1, x["catalyst"]], [catalyst])
    result = doe.optimize(model, runs=2)
    assert result.design.to_frame()["catalyst"].tolist() == ["=Ni", "2"]
    assert model.simulate(result.design.to_frame()).ravel().tolist() == [1.5, 2]
    _, text, book, _ = doe.save(result, tmp_path)
    assert ",'=Ni," in text.read_text(encoding="utf-8")
    for plan in (text, book, tmp_path / "result.json", [["2"], ["=Ni"]]):
        assert doe.evaluate(model, plan).efficiency == pytest.approx(1)
    assert "=Ni" in doe.load_result(tmp_path).design._repr_html_()
