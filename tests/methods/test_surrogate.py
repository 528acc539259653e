"""The method `surrogate`: its options, its use of the budget, and its invariances."""

import numpy as np
import pytest

import procdoe as doe
from benchmarks.models import wide_fed_batch
from procdoe.methods.surrogate.proposal import Proposer
from tests.studies import polynomial


def test_the_values_of_optimism_are_taken_in_turn(monkeypatch):
    betas = []
    propose = Proposer.propose_batch

    def record(proposer, data, found, optimisms):
        optimisms = list(optimisms)
        betas.extend(optimisms)
        return propose(proposer, data, found, optimisms)

    monkeypatch.setattr(Proposer, "propose_batch", record)
    options = {"optimism": [0.7, 2], "stopping_optimism": 1e6, "max_iterations": 6}
    doe.optimize(polynomial(2), "surrogate", options=options)
    assert betas[:3] == [0.7, 2, 0.7]


def test_more_stopping_optimism_stops_later():
    early, late = (
        doe.optimize(polynomial(2), "surrogate", options={"stopping_optimism": beta})
        for beta in (0, 1e6)
    )
    assert early.status == "settled"
    assert early.evaluations < late.evaluations


def test_thinning_loss_is_the_efficiency_given_up_for_fewer_points():
    options = {"initial_points": 30, "max_iterations": 1}
    full, thin = (
        doe.optimize(polynomial(4), "surrogate", options={**options, "thinning_loss": loss})
        for loss in (0, 0.05)
    )
    assert len(thin.design.points) < len(full.design.points)
    assert 0.95 <= 10 ** ((thin.log10_det - full.log10_det) / 5) < 1


def test_patience_is_the_number_of_evaluations_without_a_gain():
    short, long = (
        doe.optimize(
            polynomial(1), "surrogate", options={"patience": patience, "stopping_optimism": 1e6}
        )
        for patience in (4, 9)
    )
    assert (short.status, long.status) == ("settled", "settled")
    assert long.evaluations == short.evaluations + 5


def saturation(count, calls):
    """Return a black box with `count` inputs that start at 0. It lists its points in `calls`."""
    shares = np.linspace(1, 0.1, count)

    def jacobian(x, p):
        calls.append(tuple(x.values()))
        dose = shares @ calls[-1]
        return [[dose / (p["k"] + dose), -p["a"] * dose / (p["k"] + dose) ** 2]]

    def respond(x, p):
        dose = shares @ list(x.values())
        return {"y": p["a"] * dose / (p["k"] + dose)}

    return doe.BlackBoxModel(
        respond,
        [doe.Input(f"dose{index}", 0, 1) for index in range(count)],
        [doe.Parameter("a", 1), doe.Parameter("k", 2)],
        [doe.Output("y", 1)],
        jacobian=jacobian,
    )


@pytest.mark.parametrize("criterion", "DI")
@pytest.mark.parametrize(("inputs", "budget"), [(20, 30), (3, 12), (1, 4)])
def test_the_search_for_scales_leaves_most_of_a_small_budget(inputs, budget, criterion):
    calls = []
    result = doe.optimize(doe.Problem(saturation(inputs, calls), criterion), budget=budget)
    assert result.evaluations == len(calls) <= budget
    is_near_zero = (np.array(calls) > 0) & (np.array(calls) < 2e-3)
    assert is_near_zero.any(axis=1).sum() <= budget / 3


def test_a_study_with_a_larger_budget_pays_for_no_point_twice(tmp_path):
    calls = []
    model = saturation(3, calls)
    for budget in (15, 24, 24, 10):
        options = {"stopping_optimism": 1e6}
        result = doe.optimize(model, budget=budget, journal=tmp_path / "j", options=options)
        assert len(set(calls)) == result.evaluations
    assert result.evaluations == 24


def design_conversion(names, order, unit, seed):
    """Return log₁₀ det for a reaction whose three inputs have these names, this order and a unit."""

    def convert(x, p):
        temperature, time, catalyst = (x[name] for name in names)
        rate = p["k"] * catalyst * np.exp(-p["E"] * (1 / temperature - 1 / 400))
        return {"y": p["a"] * (1 - np.exp(-rate * time / unit))}

    bounds = [(370, 430), (unit, 8 * unit), (0.5, 2)]
    model = doe.ExplicitModel(
        convert,
        [doe.Input(names[index], *bounds[index]) for index in order],
        [doe.Parameter("a", 0.9), doe.Parameter("k", 0.3), doe.Parameter("E", 5000)],
        [doe.Output("y", 0.01)],
    )
    return doe.optimize(model, "surrogate", budget=50, seed=seed).log10_det


def test_names_order_and_units_leave_the_efficiency_as_it_is():
    plain = design_conversion(["T", "t", "c"], [0, 1, 2], 1, seed=0)
    assert design_conversion(["x0", "x1", "x2"], [0, 1, 2], 1, seed=0) == plain
    for order, unit in (([2, 0, 1], 1), ([0, 1, 2], 3600)):
        changed = design_conversion(["T", "t", "c"], order, unit, seed=0)
        assert 10 ** ((changed - plain) / 3) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_reactor_with_21_inputs_gets_a_good_design_from_150_evaluations():
    found = [doe.optimize(wide_fed_batch(), budget=150, seed=seed).log10_det for seed in range(3)]
    assert 10 ** ((np.median(found) - 12.14064) / 4) > 0.92
