"""Designs for several rigs, against conic programmes and enumeration on closed-form sensitivities."""

import dataclasses
import itertools

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest

import procdoe as doe
from tests.rigs import (
    A,
    B,
    C,
    build_decay,
    build_grid,
    build_rigs,
    build_saturation,
    compute_information,
    compute_rows,
    decay,
    saturation,
)

SCALES = np.array([2.0, 0.5, 1.5])
CRITERIA = {
    "D": lambda information: np.linalg.det(information) ** (1 / 3),
    "A": lambda information: 1 / np.trace(np.linalg.inv(information)),
    "E": lambda information: np.linalg.eigvalsh(information)[0],
    "Ds:c": lambda information: 1 / np.linalg.pinv(information, 1e-13)[2, 2],
}


def solve_on_grid(criterion, total, costs=(10, 25), caps=(1e9, 1e9), prior=0):
    """Return the best value for fractional runs, by a conic programme."""
    rows, is_second = build_grid()
    rows = rows * SCALES / 20
    shares = cp.Variable(len(rows), nonneg=True)
    size = 20**2 * total / 10  # The solver needs numbers near 1.
    runs = shares * total / 10
    information = rows.T @ cp.diag(shares) @ rows + prior * np.eye(3) / size
    loss = {
        "D": -cp.log_det(information),
        "A": cp.tr_inv(information),
        "E": -cp.lambda_min(information),
        "Ds:c": cp.matrix_frac(np.eye(3)[2], information),
    }[criterion]
    limits = [np.where(is_second, *costs[::-1]) @ runs <= total]
    limits += [
        mask @ runs <= min(cap, total)
        for mask, cap in zip((~is_second, is_second), caps, strict=True)
    ]
    cp.Problem(cp.Minimize(loss), limits).solve("CLARABEL")
    return CRITERIA[criterion](information.value * size)


def score(criterion, result, prior=0):
    information = compute_information(result) * np.outer(SCALES, SCALES)
    return CRITERIA[criterion](information + prior * np.eye(3))


@pytest.mark.parametrize("method", ["refine", "ybt"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_weights_share_the_money_as_a_conic_programme_does(criterion, method):
    result = doe.optimize(doe.Problem(build_rigs(), criterion), method)
    cost = 10 * result.shares["decay"] + 25 * result.shares["saturation"]
    assert score(criterion, result) * 100 / cost == pytest.approx(
        solve_on_grid(criterion, 100), 2e-3
    )
    assert result.efficiency_bound > 0.999


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("caps", [(6, 1e9), (1e9, 5), (8, 9)])
def test_caps_hold_and_the_bound_allows_for_them(criterion, caps):
    limits = [{"most_runs": cap} if cap < 1e9 else {} for cap in caps]
    problem = doe.Problem(build_rigs(*limits), criterion, prior={"a": 0.4, "b": 0.1, "c": 0.3})
    result = doe.optimize(problem, total_cost=600)
    runs = [design.runs.sum() for design in result.designs.values()]
    assert np.less_equal(runs, caps).all() and result.total_cost == np.dot(runs, (10, 25)) <= 600
    efficiency = score(criterion, result, 25) / solve_on_grid(criterion, 600, caps=caps, prior=25)
    assert efficiency > 0.96
    assert efficiency - 0.005 < result.efficiency_bound < efficiency + 1e-3
    assert doe.verify(problem, result).efficiency_bound == pytest.approx(efficiency, abs=0.005)
    best = solve_on_grid(criterion, result.total_cost, caps=caps, prior=25)
    scored = doe.evaluate(problem, result.design)
    assert scored.efficiency == pytest.approx(score(criterion, result, 25) / best, abs=0.005)


@pytest.mark.parametrize("runs", [7, 500])
def test_a_capped_rig_is_used_up_before_a_worse_one_that_says_the_same(runs):
    def build(sigma):
        return doe.ExplicitModel(
            lambda x, p: {"y": p["a"] * x["x"]},
            [doe.Input("x", 0, 1)],
            [A],
            [doe.Output("y", sigma)],
        )

    rigs = [doe.Rig("good", build(0.1), most_runs=3), doe.Rig("poor", build(0.3))]
    result = doe.optimize(rigs, runs=runs)
    assert [design.runs.sum() for design in result.designs.values()] == [3, runs - 3]
    assert result.efficiency_bound > 0.995 and result.total_cost is None


def test_whole_runs_on_candidates_match_enumeration():
    times = [0, 2, 6]
    levels = [0.5, 1.5, 8]
    rigs = build_rigs({"candidates": times, "most_runs": 3}, {"candidates": levels})
    result = doe.optimize(doe.Problem(rigs, "A"), total_cost=140)
    rows = np.vstack(
        [compute_rows("decay", np.array(times)), compute_rows("saturation", np.array(levels))]
    )
    best = max(
        CRITERIA["A"](rows.T * runs @ rows * np.outer(SCALES, SCALES) + 1e-9 * np.eye(3))
        for runs in itertools.product(range(5), repeat=6)
        if sum(runs[:3]) <= 3 and 10 * sum(runs[:3]) + 25 * sum(runs[3:]) <= 140
    )
    assert score("A", result) == pytest.approx(best) and result.bound_basis == "grid"


def test_one_rig_may_have_candidates_and_another_constraints():
    constraints = [doe.Constraint(lambda x: x["s"] ** 2, lower=4), doe.Constraint("y", upper=0.4)]
    result = doe.optimize(build_rigs({"candidates": [1, 3, 7]}, {"constraints": constraints}))
    assert set(result.designs["decay"].points.ravel()) <= {1, 3, 7}
    np.testing.assert_allclose(result.designs["saturation"].points.ravel(), [2, 6], rtol=1e-5)
    assert result.efficiency_bound > 0.999


def test_the_order_of_the_rigs_changes_nothing():
    forward, backward = (doe.optimize(build_rigs()[::step], total_cost=300) for step in (1, -1))
    assert forward.standard_errors == pytest.approx(backward.standard_errors, rel=5e-3)


def build_noisy_reactor():
    return doe.DynamicModel(
        lambda s, x, p: {"y": x["feed"] - p["b"] * s["y"], "z": p["b"] * s["y"]},
        [doe.Control("feed", 0, 1, pieces=2, sigma=0.02)],
        [A, dataclasses.replace(B, between={"run": 0.01})],
        [doe.Output("y", 0.05, relative_sigma=0.02, correlation_time=2)],
        states=[doe.State("y", "a"), doe.State("z", 0)],
        times=doe.SamplingTimes(2, 0.5, 6, spacing=0.5),
    )


def test_each_rig_keeps_its_own_noise_and_limits():
    """The rigs share no parameter, so the joint optimum is made of the two single ones."""
    correlated = doe.ExplicitModel(
        lambda x, p: {"y": p["c"] * x["t"] ** 2, "z": ca.sin(p["c"] * x["t"])},
        [doe.Input("t", 0, 1)],
        [C],
        [doe.Output("y"), doe.Output("z")],
        covariance=[[0.04, 0.015], [0.015, 0.01]],
    )
    limits = [doe.Constraint("z", upper=2.5, probability=0.5)]
    alone = [
        doe.optimize(doe.Problem(build_noisy_reactor(), constraints=limits)),
        doe.optimize(correlated),
    ]
    rigs = [
        doe.Rig("reactor", build_noisy_reactor(), constraints=limits),
        doe.Rig("other", correlated),
    ]
    joint = doe.optimize(rigs)
    expected = alone[0].log10_det + alone[1].log10_det + np.log10((2 / 3) ** 2 / 3)
    assert joint.log10_det == pytest.approx(expected, abs=1e-3)
    ends = build_noisy_reactor().trajectories(joint.designs["reactor"].points, [6])["z"]
    assert ends.max() == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("robust", ["average", "worst-case"])
def test_scenarios_count_in_all_rigs(robust):
    values = [{"b": 0.2, "c": 0.5}, {"b": 1.2, "c": 4.0}]
    problem = doe.Problem(build_rigs(costs=(None, None)), scenarios=values, robust=robust)
    result = doe.optimize(problem)
    for scenario, found in zip(values, result.scenarios, strict=True):
        own = doe.optimize(doe.Problem(build_rigs(costs=(None, None)), scenarios=[scenario]))
        ratio = np.linalg.det(compute_information(result, **scenario)) / np.linalg.det(
            compute_information(own, **scenario)
        )
        assert found.efficiency == pytest.approx(ratio ** (1 / 3), abs=5e-3)
    assert len(doe.Scenarios.from_ranges(problem.model, 0.3).values[0]) == 3


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_black_box_rig_has_its_own_journal_and_alone_uses_the_budget(workers, tmp_path):
    slow = {"model": build_saturation(doe.BlackBoxModel)}
    options = {"journal": tmp_path / "journal.sqlite", "workers": workers, "budget": 30}
    result = doe.optimize(build_rigs(second=slow), **options)
    cost = 10 * result.shares["decay"] + 25 * result.shares["saturation"]
    assert score("D", result) * 100 / cost > 0.99 * solve_on_grid("D", 100)
    assert result.evaluations <= 30
    assert [path.name for path in tmp_path.glob("*.sqlite")] == ["journal.saturation.sqlite"]
    again = doe.optimize(build_rigs({"model": build_decay(sigma=0.2)}, slow), **options)
    assert any(note.startswith("saturation: ") and "journal" in note for note in again.notes)


def test_t_puts_its_runs_on_the_rig_that_tells_a_rival_apart():
    linear = build_saturation(function=lambda x, p: {"y": p["c"] * x["s"] + 0 * p["b"]})
    alone = doe.optimize(doe.Problem(build_saturation(), "T", rivals=[linear]))
    rivals = {"linear": [doe.Rig("saturation", linear)]}
    joint = doe.optimize(doe.Problem(build_rigs(costs=(None, None)), "T", rivals=rivals))
    assert joint.criterion_value == pytest.approx(alone.criterion_value, rel=1e-3)
    assert joint.shares["saturation"] > 0.999 and not len(joint.designs["decay"].points)


def test_rivals_are_compared_and_told_apart_on_all_rigs(tmp_path):
    hyperbola = build_decay(function=lambda x, p: {"y": p["a"] / (1 + p["b"] * x["t"])})
    rigs = build_rigs({"most_runs": 2})
    problem = doe.Problem(rigs, "discriminate", rivals={"hyperbola": doe.Rig("decay", hyperbola)})
    truth = {"a": 2, "b": 0.5, "c": 1.5}
    times = np.array([0, 0.5, 1])
    levels = np.array([1, 3, 8])
    data = {
        "decay": {"t": times, **decay({"t": times}, truth)},
        "saturation": {"s": levels, **saturation({"s": levels}, truth)},
    }
    comparison = doe.compare(problem, data)
    assert comparison.chi_square["model"] < 1e-6 < comparison.chi_square["hyperbola"]
    result = doe.optimize(problem, data=data, runs=3)
    assert [design.runs.sum() for design in result.designs.values()] == [2, 1]
    assert result.designs["decay"].points.min() > 3
    assert "saturation.runs.csv" in [path.name for path in doe.save(result, tmp_path, problem)]


def test_a_plan_for_each_rig_is_scored():
    scored = doe.evaluate(build_rigs(), {"decay": [0, 2, 2], "saturation": {"s": [1, 8]}})
    rows = np.vstack(
        [compute_rows("decay", np.array([0, 2, 2])), compute_rows("saturation", np.array([1, 8]))]
    )
    value = CRITERIA["D"](rows.T @ rows * np.outer(SCALES, SCALES))
    assert scored.efficiency == pytest.approx(value / solve_on_grid("D", 80), rel=2e-3)
    assert doe.check(build_rigs()).ok


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"value": 0.6}, "has the value 0.5 in the rig 'decay', but has the value 0.6"),
        ({"unit": "1/min"}, "has the unit 1/h in the rig 'decay', but has the unit 1/min"),
        ({"fixed": True}, "is free in the rig 'decay', but is fixed"),
    ],
)
def test_a_parameter_must_be_the_same_everywhere(changed, message):
    def build(parameter):
        return doe.ExplicitModel(decay, [doe.Input("t", 0, 10)], [A, parameter], [doe.Output("y")])

    hourly = dataclasses.replace(B, unit="1/h")
    rigs = [
        doe.Rig("decay", build(hourly)),
        doe.Rig("other", build(dataclasses.replace(hourly, **changed))),
    ]
    for use in (doe.Problem, lambda rigs: doe.fit(rigs, {"decay": {"t": [0], "y": [1]}})):
        with pytest.raises(doe.InputError, match=message):
            use(rigs)
    doe.Problem([rigs[0], doe.Rig("other", build(dataclasses.replace(B, unit="h^-1")))])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: doe.Rig("../up", build_decay()), "file names"),
        (lambda: doe.Problem([doe.Rig(name, build_decay()) for name in ("a", "A")]), "repeated"),
        (lambda: doe.Problem(build_rigs(costs=(10, None))), "saturation has none"),
        (lambda: doe.Problem(build_rigs(), cost=3), "Give them to the Rig"),
        (lambda: doe.Problem(build_rigs({"most_runs": 0}, {"most_runs": 0})), "No rig takes"),
        (lambda: doe.optimize(build_rigs({"most_runs": 2}, {"most_runs": 2}), runs=5), "only 4"),
        (
            lambda: doe.Problem(build_rigs(), "T", rivals=[doe.Rig("decai", build_decay())]),
            "'decay'",
        ),
    ],
)
def test_bad_rigs_are_explained(build, message):
    with pytest.raises(doe.InputError, match=message):
        build()


def test_the_frame_of_all_rigs_leaves_the_other_rigs_inputs_empty():
    frame = doe.optimize(build_rigs()).design.to_frame()
    assert frame["decay.t"].isna().tolist() == (frame["rig"] == "saturation").tolist()
    assert frame["saturation.s"].isna().tolist() == (frame["rig"] == "decay").tolist()


@pytest.mark.parametrize("total_cost", [500, 1300, 2000])
def test_runs_that_use_up_a_continuous_cost_do_not_differ_in_their_last_digits(total_cost):
    rigs = build_rigs(costs=(lambda x: 30 + 7 * x["t"], lambda x: 40 + x["s"]))
    for design in doe.optimize(rigs, total_cost=total_cost).designs.values():
        assert (np.diff(design.points[:, 0]) > 0.05).all()
