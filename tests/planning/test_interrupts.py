"""Ctrl-C at any moment of a design over scenarios or against rivals."""

import itertools

import numpy as np
import pytest

import procdoe as doe
from tests.planning.test_rivals_t import BOX, EXACT, dette
from tests.studies import enzyme, rate


def robust(kind, how):
    model = enzyme(rate, kind)
    scenarios = doe.Scenarios.from_ranges(model, {"km": (0.5, 3)}, count=2)
    return doe.Problem(model, scenarios=scenarios, robust=how)


PROBLEMS = {
    "average": lambda: robust(EXACT, "average"),
    "worst case": lambda: robust(EXACT, "worst-case"),
    "average of a black box": lambda: robust(BOX, "average"),
    "worst case of a black box": lambda: robust(BOX, "worst-case"),
    "T": dette,
    "T of a black box": lambda: dette((BOX, EXACT)),
    "T against a black box": lambda: dette((BOX, BOX)),
}


@pytest.mark.parametrize("runs", [None, 8])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_ctrl_c_gives_a_design(name, runs):
    def optimize(moment):
        def progress(_):
            if next(reports) == moment:
                raise KeyboardInterrupt

        return doe.optimize(PROBLEMS[name](), runs=runs, progress=progress)

    reports = itertools.count()
    optimize(None)
    total = next(reports)
    for share in np.linspace(0.45, 0.9, 4) if "against" in name else (0.3, 0.45, 0.6, 0.8):
        reports = itertools.count()
        result = optimize(int(share * total))
        assert result.status == "interrupted" or "cut short" in " ".join(result.notes)
        assert np.isfinite(result.criterion_value)
        assert all(0 < score.efficiency <= 1 for score in result.scenarios)


@pytest.mark.parametrize("budget", [8, 12])
def test_a_small_budget_does_not_end_in_the_search_for_the_scales(budget):
    result = doe.optimize(enzyme(rate, BOX), budget=budget)
    assert result.evaluations <= budget
