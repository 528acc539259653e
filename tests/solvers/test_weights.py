import math

import numpy as np
import pytest

from procdoe.criteria.registry import as_criterion
from procdoe.criteria.whitening import build_objective
from procdoe.solvers.weights.conic import solve_conic
from procdoe.solvers.weights.newton import solve_interior_point
from procdoe.solvers.weights.solver import optimise_weights
from procdoe.solvers.weights.thinning import drop_redundant_points


def random_problem(order, count, outputs, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(1, count, outputs, 4)) @ (rng.normal(size=(4, 4)) * [1, 0.1, 10, 1])
    criterion = as_criterion({0: "D", 1: "A", math.inf: "E"}[order])
    return build_objective(
        rows, np.eye(4)[None], np.zeros((1, 0, 4)), criterion, np.ones(1), 1e-10, "abcd", np.ones(4)
    ), rows


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [0, 1, math.inf], ids="DAE")
def test_the_two_solvers_agree(order, seed):
    objective, rows = random_problem(order, 25, 1 + seed % 2, seed)
    answers = solve_interior_point(objective, rows, 1e-7), solve_conic(objective, rows)
    ours, theirs = (objective.value(rows, weights) for weights, _ in answers)
    assert ours == pytest.approx(theirs, abs=1e-6)
    for _, certificate in answers:
        assert 0 <= certificate.upper_bound(certificate.variance(rows).max()) - ours + 1e-9 < 1e-3


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("power", [1, 2], ids="DA")
def test_the_equivalence_theorem_holds_on_many_points(power, seed):
    objective, rows = random_problem(power - 1, 3000, 2, seed)
    found = optimise_weights(objective, rows, 1e-8)
    chosen = rows[0, found.rows]
    inverse = np.linalg.inv(np.einsum("n,nmi,nmj->ij", found.weights, chosen, chosen))
    variance = np.einsum("nmi,ij,nmj->n", rows[0], np.linalg.matrix_power(inverse, power), rows[0])
    assert variance.max() == pytest.approx(
        np.trace(np.linalg.matrix_power(inverse, power - 1)), rel=1e-6
    )
    assert len(found.rows) <= 10


def test_repeated_points_are_reduced_to_one_of_each():
    objective, rows = random_problem(0, 8, 1, 0)
    repeated = np.tile(rows, (1, 5, 1, 1))
    found = drop_redundant_points(objective, repeated, optimise_weights(objective, repeated, 1e-8))
    alone = optimise_weights(objective, rows, 1e-8)
    assert sorted(found.rows % 8) == alone.rows.tolist()
    assert found.value == pytest.approx(alone.value)
