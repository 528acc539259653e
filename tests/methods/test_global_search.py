"""The global search on generated problems, and the limits on its size. Larger counts are benchmarks."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad

import procdoe as doe
from procdoe.evaluation.runner import Runner
from procdoe.problem.problem import get_study
from tests.methods.random_features import Feature, random_controls
from tests.studies import d_bound, enzyme, series


@pytest.mark.parametrize("seed", range(9))
def test_a_feature_of_a_thousandth_of_a_range_is_found(seed):
    case = Feature(seed)
    result = doe.optimize(case.problem(), seed=seed)
    assert 0.9999 <= result.efficiency_bound <= case.true_bound(result.design) + 2e-5


@pytest.mark.parametrize("seed", [1, 3])
def test_no_control_with_three_switches_beats_the_bound(seed):
    model = random_controls(seed)
    result = doe.optimize(model)
    pieces = np.arange(len(model.inputs))
    switches = np.array(list(itertools.combinations_with_replacement(range(len(pieces) + 1), 3)))
    rivals = (pieces >= switches[:, :, None]).sum(axis=1) % 2
    assert result.efficiency_bound <= d_bound(model, result.design, [*rivals, *(1 - rivals)]) + 1e-5


def test_controls_and_sampling_times_tell_the_search_their_columns():
    model = doe.DynamicModel(
        lambda s, x, p: {"c": x["u"] - p["k"] * s["c"]},
        [*(doe.Input(f"x{i}", 0, 1) for i in range(3)), doe.Control("u", 0, 1, pieces=4)],
        [doe.Parameter("k", 1)],
        [doe.Output("c", 1)],
        states=[doe.State("c", 0)],
        times=doe.SamplingTimes(2, 0, 5),
    )
    space = get_study(model).space
    assert (space.controls, space.ordered) == ([slice(3, 7)], [slice(7, 9)])


@pytest.mark.parametrize("rate", [0.05, 600, 3e6])
@pytest.mark.parametrize("at_top", [False, True])
def test_the_i_criterion_is_the_mean_over_the_range_however_fast_the_model(rate, at_top):
    model = doe.ExplicitModel(
        lambda x, p: {"y": p["a"] * np.exp(-p["k"] * (100 - x["t"] if at_top else x["t"]))},
        [doe.Input("t", 0, 100)],
        [doe.Parameter("a", 1), doe.Parameter("k", rate)],
        [doe.Output("y", 1)],
    )
    result = doe.optimize(doe.Problem(model, "I"))
    t = result.design.points[:, 0]
    s = rate * (100 - t if at_top else t)
    rows = np.exp(-s) * [s**0, s]
    moments = [
        quad(lambda s, n=n: s**n * np.exp(-2 * s), 0, min(100 * rate, 50))[0] for n in range(3)
    ]
    mean = np.array([moments[:2], moments[1:]]) / (100 * rate)
    expected = np.trace(np.linalg.solve(rows * result.design.weights @ rows.T, mean))
    assert result.criterion_value == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_ctrl_c_at_any_evaluation_after_the_first_design_returns_a_design(monkeypatch):
    model = series(doe.SamplingTimes(3, 0, 10, spacing=0.5))
    steps = []
    batches = []
    stop_at = None
    run = Runner.run

    def interrupting(*arguments):
        batches.append(bool(steps and steps[-1].criterion_value))
        if len(batches) == stop_at:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(Runner, "run", interrupting)
    doe.optimize(model, runs=2, progress=steps.append)
    for stop_at in np.linspace(batches.index(True) + 1, len(batches), 25).astype(int):  # noqa: B007
        batches.clear()
        assert doe.optimize(model, runs=2).design.runs.sum() == 2


def test_ctrl_c_in_the_final_check_returns_the_design_without_a_bound(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("procdoe.planning.designing.run_final_check", interrupt)
    result = doe.optimize(enzyme())
    assert (result.status, result.efficiency_bound) == ("interrupted", None)
    assert len(result.design.points) == 2


def test_many_outputs_take_no_more_memory_than_their_information():
    shares = np.linspace(1, 2, 500)
    model = doe.ExplicitModel(
        lambda x, p: {
            f"y{i}": p["a"] * x["t"] / (p["k"] * w + x["t"]) for i, w in enumerate(shares)
        },
        [doe.Input("t", 0, 10)],
        [doe.Parameter("a", 1), doe.Parameter("k", 1)],
        [doe.Output(f"y{i}", 1) for i in range(len(shares))],
    )
    points = np.linspace(0, 10, 20_000)
    tracemalloc.start()
    result = doe.optimize(model, candidates=points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(points) * len(shares) * 2 / 4
    assert result.efficiency_bound == pytest.approx(
        d_bound(model, result.design, points[::10]), 1e-5
    )


@pytest.mark.parametrize("name", ["screening_points", "starts", "final_search_factor"])
def test_an_option_that_would_exhaust_memory_is_refused(name):
    with pytest.raises(doe.InputError, match="limit"):
        doe.optimize(enzyme(), "refine", options={name: 10**9})
