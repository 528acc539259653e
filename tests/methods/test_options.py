"""The options of the methods have the effects that docs/methods.md states."""

import numpy as np
import pytest

import procdoe as doe
from procdoe.methods import refine
from procdoe.solvers import phi_regression
from tests.studies import enzyme, linear, polynomial


def record_calls(monkeypatch, owner, name):
    """Return a list that gets the positional arguments of each call of `owner.name`."""
    calls = []
    original = getattr(owner, name)

    def record(*arguments):
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(owner, name, record)
    return calls


def run_ada_gpr(model, **options):
    return doe.optimize(model, "ada-gpr", options={"initial_points": 8, "starts": 2, **options})


@pytest.mark.parametrize(
    ("first", "interval", "expected"), [(3, 5, [1, 2, 3, 5]), (0, 3, [1, 3, 6])]
)
def test_alpha_is_chosen_in_the_first_iterations_and_at_intervals(
    monkeypatch, first, interval, expected
):
    calls = record_calls(monkeypatch, phi_regression, "_cross_validate")
    run_ada_gpr(enzyme(), max_iterations=7, alpha_first_iterations=first, alpha_interval=interval)
    # Iteration 1 fits the 8 first points, and each later one fits one more.
    assert [len(unit) - 7 for unit, *_ in calls] == expected


def test_folds_are_those_of_the_cross_validation(monkeypatch):
    calls = record_calls(monkeypatch, phi_regression, "_cross_validate")
    run_ada_gpr(enzyme(), max_iterations=1, folds=3)
    assert [folds for *_, folds in calls] == [3]


@pytest.mark.parametrize(
    ("share", "window", "least"),
    [(0.4, 50, 1e-3), (0.8, 50, 1e-3), (0.8, 1, 1e-3), (0.8, 50, 10), (0.4, 50, 0)],
)
def test_ada_gpr_stops_at_the_first_iteration_with_too_little_progress(share, window, least):
    result = run_ada_gpr(
        polynomial(3),
        min_iterations=2,
        max_iterations=25,
        progress_share=share,
        progress_window=window,
        least_progress=least,
    )
    # The last entry of the history is the design with its clusters merged.
    values = [step.criterion_value for step in result.history[:-1]]
    stops = [
        n
        for n in range(3, len(values) + 1)
        if values[n - 1] - values[max(int((1 - share) * n), n - window, 1) - 1] < least
    ]
    assert stops == ([len(values)] if result.status == "settled" else [])
    assert result.status == "settled" or len(values) == 25


def design_on_lattice(**options):
    """Return ada-gpr's design for a quadratic on its first points, which are 0, 1/32, ..., 31/32.

    The middle point of the optimum lies halfway between two of them, and they share its weight.
    """
    model = polynomial(2, doe.Input("x", 0, 1))
    return run_ada_gpr(model, initial_points=32, scramble=False, max_iterations=1, **options).design


def test_cluster_distance_merges_close_support_points():
    apart = design_on_lattice(cluster_distance=0.03)
    merged = design_on_lattice(cluster_distance=0.04)
    assert 32 * apart.points.ravel() == pytest.approx([0, 15, 16, 31])
    assert 32 * merged.points.ravel() == pytest.approx([0, 15.5, 31])
    assert merged.weights[1] == pytest.approx(apart.weights[1:3].sum())


def test_ada_gpr_lists_no_point_below_the_smallest_weight():
    model = linear(
        lambda x: [1, x["x"], x["z"], x["x"] ** 2, x["z"] ** 2, x["x"] * x["z"]],
        [doe.Input(name, 0, 1) for name in "xz"],
    )
    options = {"initial_points": 64, "scramble": False, "max_iterations": 1}
    weights = run_ada_gpr(model, smallest_weight=0, **options).design.weights
    listed = run_ada_gpr(model, smallest_weight=1.01 * weights.min(), **options).design
    assert len(listed.points) == (weights > 1.01 * weights.min()).sum() < len(weights)


def test_vdm_lists_no_point_below_the_smallest_weight():
    problem = doe.Problem(polynomial(2), grid=21)
    every, listed = (
        doe.optimize(problem, "vdm", tolerance=5e-3, options={"smallest_weight": weight}).design
        for weight in (0, 0.05)
    )
    assert every.weights.min() < 0.05 < listed.weights.min()


def test_search_steps_limit_each_start_of_refine(monkeypatch):
    calls = record_calls(monkeypatch, refine, "find_peaks")
    doe.optimize(enzyme(), "refine", options={"search_steps": 30})
    # The usual searches get about a third of the steps of the last, wide one.
    assert (calls[0][4].steps, calls[-1][4].steps) == (11, 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"least_progress": -1}, "least_progress must be greater than 0"),
        ({"alphas": []}, "alphas must be one or more numbers"),
        ({"scramble": 1}, "scramble must be true or false"),
        ({"weight_solver": "newtn"}, "Did you mean 'newton'"),
    ],
)
def test_a_bad_value_is_refused_by_the_options_name(options, message):
    with pytest.raises(doe.InputError, match=message):
        run_ada_gpr(enzyme(), **options)


def test_numpy_numbers_are_taken():
    result = run_ada_gpr(enzyme(), max_iterations=np.int64(1), alphas=np.logspace(-9, -7, 3))
    assert result.status == "iterations"
