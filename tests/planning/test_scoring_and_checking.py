import re

import numpy as np
import pytest

import procdoe as doe
from tests.criteria.test_known_optima import confounded
from tests.studies import enzyme, linear, polynomial, rate, series


@pytest.mark.parametrize(
    "plan",
    [
        {"x": [-0.5, 0.5, 0.5, -0.5]},
        {"x": [-0.5, 0.5, 1], "runs": [2, 2, 0]},
        {"x": [-0.5, 0.5], "weight": [50, 50]},
        doe.Design([doe.Input("x", -1, 1)], [-0.5, 0.5], [1, 1]),
    ],
)
def test_half_the_range_needs_twice_the_runs(plan):
    score = doe.evaluate(polynomial(1), plan)
    assert (score.efficiency, score.run_factor) == pytest.approx((0.5, 2))
    assert "2.00 times as many runs" in repr(score)


def test_scores_under_other_criteria_costs_and_priors():
    plan = {"x": [-1, 0, 1]}
    assert doe.evaluate(doe.Problem(polynomial(2), "A"), plan).efficiency == pytest.approx(8 / 9)
    costly = doe.Problem(polynomial(1), cost=lambda x: 2 + x["x"])
    assert doe.evaluate(costly, {"x": [-1, 1]}).efficiency == pytest.approx(np.sqrt(3) / 2)
    # The prior is worth one run's slope: det = 2 · (0 + 1) against 2 · (2 + 1).
    known = doe.Problem(polynomial(1), prior={"b1": 1})
    assert doe.evaluate(known, {"x": [0, 0]}).efficiency == pytest.approx(3**-0.5)


def test_a_singular_plan_scores_zero_and_says_why():
    score = doe.evaluate(enzyme(), {"s": [5, 5]})
    assert (score.efficiency, score.run_factor) == (0, np.inf)
    assert "vmax, km act only in combination" in score.notes[0]


def test_plans_that_break_the_rules():
    with pytest.raises(doe.InputError, match="row 2, column 's': 500 lies outside"):
        doe.evaluate(enzyme(), {"s": [1, 500]})
    limited = doe.Problem(enzyme(), constraints=[doe.Constraint("rate", upper=1.5)])
    assert "break a constraint" in doe.evaluate(limited, {"s": [1, 10]}).notes[0]


@pytest.mark.parametrize(
    "model", [enzyme(), series(), series(k2=1e5), enzyme(rate, doe.BlackBoxModel)]
)
def test_check_passes_sound_models(model):
    diagnosis = doe.check(model, points=16)
    assert diagnosis.ok
    assert diagnosis.derivative_error < 1e-4


def test_check_ranks_the_parameters():
    diagnosis = doe.check(polynomial(2), points=2048)
    assert list(diagnosis.errors) == ["b0", "b1", "b2"]
    assert list(diagnosis.errors.values()) == pytest.approx(np.sqrt([9 / 4, 3, 45 / 4]), rel=0.01)


def test_check_finds_a_wrong_jacobian_and_confounded_parameters():
    wrong = enzyme(
        rate, doe.BlackBoxModel, jacobian=lambda x, p: enzyme().jacobian([x["s"]])[0] * [1, -1]
    )
    assert "derivatives are doubtful" in doe.check(wrong).problems[0]
    diagnosis = doe.check(confounded())
    assert len(diagnosis.problems) == 2
    assert [name for name, error in diagnosis.errors.items() if np.isfinite(error)] == ["k"]


def sines(count, kind=doe.ExplicitModel):
    inputs = [doe.Input(f"x{i}", 0, 1) for i in range(count)]
    return linear(lambda x: [1, *(np.sin(3 * value) for value in x.values())], inputs, kind)


@pytest.mark.parametrize("build", [enzyme, series, lambda: sines(5, doe.BlackBoxModel)])
def test_verify_costs_about_what_was_stated_and_no_more(build):
    result = doe.optimize(model := build(), "surrogate", budget=20)
    stated = int(re.search(r"up to about ([\d,]+)", " ".join(result.notes))[1].replace(",", ""))
    assert stated / 10 < doe.verify(model, result).evaluations - result.evaluations <= stated
