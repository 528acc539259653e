"""ADA-GPR: adaptive design by Gaussian process regression (Seufert, Schwientek and Bortz, 2021).

A design is optimal if the criterion's directional derivative φ is nowhere negative, but each value
of φ costs a Jacobian of the model. So a Gaussian process learns φ from the points evaluated so far,
and the next point minimises the acquisition function τ · mean − variance. With τ = 1 that seeks a
low φ, and with τ = 0 it explores. After each new point the weights are optimised again. The method
gives no bound on the efficiency.

For every criterion, φ is p · (1 − d), with p parameters and the variance function d. The steps are
the paper's, but for the rule on known points in `_choose_next_point` (see docs/paper.md).
Improvements belong in the method `surrogate`.
"""

import math
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, join_names
from procdoe.core.sampling import SobolSequence
from procdoe.core.space import DesignSpace
from procdoe.core.variables import get_names
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop import options
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task
from procdoe.solvers.clustering import find_clusters, merge_cluster
from procdoe.solvers.phi_regression import PhiRegression
from procdoe.solvers.weights.solver import WeightSolution

_WEIGHT_TOLERANCE = 1e-6
_MIN_PREDICTED_GAIN = 1e-3  # The least −φ for which a point next to a known one is worth a call.
# An input gets a warning if its bounds have this ratio, or if d halves within this distance from a
# support point, in the unit cube.
_WIDE_RATIO = 1000
_CLIFF_DISTANCE = 0.025
# The stopping rule waits so many iterations for two inputs, and so many more for each further one.
_MIN_PATIENCE = 50
_PATIENCE_PER_INPUT = 35
_MAX_MERGING_LOSS = 0.05  # If merging costs more log efficiency, the points were no neighbours.


@dataclass(frozen=True)
class AdaGprOptions(options.WeightSolverOptions):
    """The options of `ada-gpr`."""

    initial_points: int | None = options.count(None)
    scramble: bool = options.flag(True)  # False takes the plain Sobol sequence.
    # The factor on φ before the fit, and the regularisers α to choose from. The paper leaves both
    # open, and they decide its success: docs/paper.md has the study.
    target_scale: float = options.amount(0.05)
    alphas: tuple[float, ...] = options.amounts((10 ** np.arange(-10, -6.75, 0.5)).tolist())
    variance_weight: float = options.amount(1.0)  # The factor on the variance in the acquisition.
    # α is chosen by cross-validation in so many folds: in the first iterations, then at intervals.
    folds: int = options.count(5, least=2)
    alpha_first_iterations: int = options.count(10, least=0)
    alpha_interval: int = options.count(10)
    starts: int = options.count(10)  # For each minimisation of the acquisition.
    # After `min_iterations`, stop if log₁₀ det M has gained less than `least_progress` over the last
    # `progress_share` of the iterations, or over the last `progress_window` if those are fewer.
    min_iterations: int | None = options.count(None, least=0)
    progress_share: float = options.amount(0.4)
    progress_window: int | None = options.count(None)
    least_progress: float = options.amount(1e-3)
    # Points this close in the unit cube count as one. Lighter clusters are not listed.
    cluster_distance: float = options.amount(0.01)
    smallest_weight: float = options.amount(1e-3)


def ada_gpr(
    task: Task, settings: AdaGprOptions, regression: PhiRegression | None = None
) -> Iterations:
    """Yield the design after each new point, and last the design with its clusters merged.

    A caller that wants to look at the Gaussian process between iterations passes its `regression`.
    """
    space = task.space
    evaluator = task.evaluator
    sobol = SobolSequence(space.dimension, task.seed if settings.scramble else None)

    # 1. Start from the first Sobol points.
    count = settings.initial_points or _count_initial_points(task)
    sample = evaluator.sample(space.sample(count, sobol))
    pool = sample.pool
    unusable = sample.points[~sample.usable]
    try:
        size = task.set_up_objective(pool).size
    except IdentifiabilityError as error:
        raise IdentifiabilityError(
            f"{error} If an input acts over decades, ada-gpr's evenly spread points may have missed "
            "the effect: use method='surrogate'."
        ) from None
    regression = regression or PhiRegression(settings.target_scale, settings.variance_weight)
    tau = 1.0
    start = None
    objectives = []
    status: Status = "iterations"
    is_wide = (space.lower > 0) & (space.upper >= _WIDE_RATIO * space.lower) & ~space.has_levels
    _warn_of_decades(task, is_wide)

    for iteration in range(1, settings.max_iterations + 1):
        # 2. Solve for the weights, and compute φ at every evaluated point.
        found = task.solve_weights(pool, _WEIGHT_TOLERANCE, start, settings.weight_solver)
        start = found
        phi = size * (1 - found.certificate.variance(pool.sensitivities))
        yield Iterate.of(pool, found)

        # 3. Stop when the objective, in the units of log₁₀ det M, has stopped rising. Stop too if
        # the rest of the budget is needed to evaluate the means of the clusters in step 7.
        objectives.append(size * found.value / math.log(10))
        if _has_stagnated(objectives, settings, space.dimension):
            status = "settled"
            break
        groups = find_clusters(space, pool.points[found.rows], settings.cluster_distance)
        if evaluator.affordable() <= sum(len(members) > 1 for members in groups):
            status = "budget"
            break

        # 4. Fit the Gaussian process. A point that cannot be used has no information, so φ = p.
        with task.time_section("surrogate"):
            known = space.to_unit(np.vstack([pool.points, unusable]))
            targets = np.append(phi, np.full(len(unusable), size))
            chooses_alpha = (
                iteration <= max(settings.alpha_first_iterations, 1)
                or iteration % settings.alpha_interval == 0
            )
            regression.fit(
                known, targets, settings.alphas if chooses_alpha else None, settings.folds
            )

        # 5. Minimise τ · mean − variance from the next Sobol points.
        point = _choose_next_point(task, regression, tau, sobol.take(settings.starts), settings)

        # 6. Evaluate there. Explore next, unless this point helps or was itself an exploration.
        sample = evaluator.sample(point)
        pool += sample.pool
        unusable = np.vstack([unusable, point[~sample.usable]])
        # At a support point φ is 0, give or take the weights' tolerance, which must not count.
        variance = found.certificate.variance(sample.pool.sensitivities)
        helps = (variance > 1 + 10 * _WEIGHT_TOLERANCE).any()
        tau = 1.0 if helps else 1.0 - tau

    # 7. Merge neighbouring support points.
    merged = _merge_clusters(task, pool, found, settings)
    _warn_of_decades(task, _has_cliff(space, merged, settings.cluster_distance) & ~is_wide)
    yield merged
    return status


def _count_initial_points(task: Task) -> int:
    """Return the default number of first points, which take two thirds of the budget at most.

    The rule gives 50 points for two inputs and 200 for eleven, as in the paper's two cases.
    """
    count = np.clip(20 * task.space.dimension, 50, 200)
    return int(min(count, max(task.evaluator.affordable() * 2 // 3, 1)))


def _has_stagnated(objectives: list[float], settings: AdaGprOptions, inputs: int) -> bool:
    """Return whether the stopping rule holds, given the objective of each iteration so far.

    With more inputs, more iterations pass between two gains, so the defaults wait longer.
    """
    iteration = len(objectives)
    patience = _MIN_PATIENCE + _PATIENCE_PER_INPUT * max(inputs - 2, 0)
    min_iterations = patience if settings.min_iterations is None else settings.min_iterations
    share_start = int((1 - settings.progress_share) * iteration)
    since = max(share_start, iteration - (settings.progress_window or patience), 1)
    gain = objectives[-1] - objectives[since - 1]
    return iteration > min_iterations and gain < settings.least_progress


def _choose_next_point(
    task: Task, regression: PhiRegression, tau: float, starts: Array, settings: AdaGprOptions
) -> Array:
    """Return the allowed point (1, inputs) with the lowest acquisition that can teach something.

    The choice is among the local minima that are reached from `starts`, in the unit cube.
    """
    space = task.space
    minima = [_minimise_acquisition(space, regression, tau, start) for start in starts]
    points = space.repair(space.from_unit(np.array(minima)))
    if space.constrained or space.stepped.any():  # Repair may move every minimum to a known point.
        points = np.vstack([points, space.place(starts)])
    points = points[space.contains(points)]
    if not len(points):
        return space.sample(1, task.sobol)
    unit = space.to_unit(points)
    values = np.array([regression.compute_acquisition(row, tau)[0] for row in unit])
    # Support points are minima too. Taken again and again, they would keep the others untried. So
    # a known point comes last, unless it promises a gain.
    is_known = regression.measure_distance_to_data(unit) < settings.cluster_distance
    comes_last = is_known & (regression.predict_mean(unit) > -_MIN_PREDICTED_GAIN)
    return points[np.lexsort((values, comes_last))[:1]]


def _minimise_acquisition(
    space: DesignSpace, regression: PhiRegression, tau: float, start: Array
) -> Array:
    """Return a local minimum in the unit cube: by L-BFGS-B, or by SLSQP under constraints."""
    bounds = [(0, float(can_vary)) for can_vary in space.upper > space.lower]
    descend = partial(
        minimize, regression.compute_acquisition, start, (tau,), jac=True, bounds=bounds
    )
    if not space.constrained:
        return descend(method="L-BFGS-B").x

    # Where no point is allowed the variance never falls, so a free search would always end there.
    def compute_slacks(derivative: int, rows: Array, unit: Array) -> Array:
        return space.slacks.linearise(space.from_unit(unit[None]))[derivative][0, rows]

    constraints = [
        {
            "type": kind,
            "fun": partial(compute_slacks, 0, rows),
            "jac": partial(compute_slacks, 1, rows),
        }
        for kind, rows in (("eq", space.slacks.is_equality), ("ineq", ~space.slacks.is_equality))
        if rows.any()
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        end = descend(method="SLSQP", constraints=constraints, options={"ftol": 1e-10}).x
    return end if np.isfinite(end).all() else start


def _has_cliff(space: DesignSpace, design: Iterate, cluster_distance: float) -> Array:
    """Return a mask of the inputs along which the information changes abruptly at the support.

    Either the variance function halves next to a support point, or two of them could not be merged.
    """
    support = space.to_unit(design.support.points)
    variances = design.certificate.variance(design.explored.sensitivities)
    low_points = space.to_unit(design.explored.points[variances < 0.5])
    is_suspect = np.zeros(space.dimension, dtype=bool)
    for others, distance in ((low_points, _CLIFF_DISTANCE), (support, cluster_distance)):
        offsets = np.abs(support[:, None] - others).reshape(-1, space.dimension)
        lengths = offsets.max(axis=1)
        # Of each close pair, the input in which the two points differ most is held responsible.
        is_suspect[offsets[(lengths > 0) & (lengths < distance)].argmax(axis=1)] = True
    return is_suspect


def _warn_of_decades(task: Task, is_suspect: Array) -> None:
    """Add a note on the inputs in the mask, which may act on a scale too fine for the process."""
    if is_suspect.any():
        suspects = np.array(get_names(task.space.inputs))[is_suspect]
        task.notes.append(
            f"{join_names(suspects)} may act over decades, which ada-gpr's linear scale cannot resolve. "
            "The design may be far from optimal: check it with `verify`, or use method='surrogate'."
        )


def _merge_clusters(
    task: Task, pool: Pool, found: WeightSolution, settings: AdaGprOptions
) -> Iterate:
    """Return the design with each cluster replaced by its mean, and without the light clusters.

    A cluster's weight is the sum of its members'. If that design is much worse, the points are
    listed as they are, with a note.
    """
    support = pool[found.rows]
    means = support[:0]
    weights = []
    for members in find_clusters(task.space, support.points, settings.cluster_distance):
        member_weights = found.weights[members]
        if member_weights.sum() > min(settings.smallest_weight, found.weights.max() / 2):
            means += merge_cluster(
                task.evaluator, support[members], np.ones(len(members)), member_weights.argmax()
            )
            weights.append(member_weights.sum())
    shares = np.array(weights) / sum(weights)
    value = task.objective.value(means.sensitivities, shares)
    if value < found.value - _MAX_MERGING_LOSS:
        task.notes.append(
            "Joining neighbouring points would lose over 5 %, so they are listed apart."
        )
        # A point that was proposed twice is in the pool twice.
        _, first, which = np.unique(support.points, axis=0, return_index=True, return_inverse=True)
        shares = np.bincount(which.ravel(), found.weights)
        return Iterate(support[first], shares, found.value, found.certificate, pool)
    certificate = task.objective.certificate(means.sensitivities, shares)
    return Iterate(means, shares, value, certificate, pool + means)
