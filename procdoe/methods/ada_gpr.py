"""ADA-GPR, after Seufert, Schwientek and Bortz (2021): learn φ, and evaluate where it looks lowest.

This file follows the paper. Improvements belong in `surrogate`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from procdoe.core.checks import Array
from procdoe.core.sampling import SobolSequence
from procdoe.evaluation.pool import Pool
from procdoe.methods.loop import options
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task
from procdoe.solvers.clustering import centre, clusters
from procdoe.solvers.phi_regression import PhiRegression
from procdoe.solvers.weights.solver import Weighting

_PRECISION = 1e-6
_LEAST_PROMISE = 1e-3  # Of −φ, for a point next to a known one.
# Iterations: for two inputs, and for each further one.
_LEAST_PATIENCE, _PATIENCE_PER_INPUT = 50, 35
_MOST_JOINING_LOSS = 0.05  # Of log efficiency. Beyond it, the points were no neighbours.


@dataclass(frozen=True)
class AdaGprOptions(options.WeighingOptions):
    initial_points: int | None = options.count(None)
    scramble: bool = options.flag(True)
    # The paper leaves both open, and they decide its success: docs/paper.md has the study.
    target_scale: float = options.amount(0.05)
    alphas: tuple[float, ...] = options.amounts((10 ** np.arange(-10, -6.75, 0.5)).tolist())
    variance_weight: float = options.amount(1.0)
    folds: int = options.count(5, least=2)
    alpha_first_iterations: int = options.count(10, least=0)
    alpha_interval: int = options.count(10)
    starts: int = options.count(10)
    min_iterations: int | None = options.count(None, least=0)
    progress_share: float = options.amount(0.4)
    progress_window: int | None = options.count(None)
    least_progress: float = options.amount(1e-3)
    cluster_distance: float = options.amount(0.01)
    smallest_weight: float = options.amount(1e-3)


def ada_gpr(
    task: Task, settings: AdaGprOptions, regression: PhiRegression | None = None
) -> Iterations:
    space, evaluator = task.space, task.evaluator
    sobol = SobolSequence(space.dimension, task.seed if settings.scramble else None)

    # 1. Start from the first Sobol points.
    sample = evaluator.sample(space.sample(settings.initial_points or _usual_start(task), sobol))
    pool, useless = sample.pool, sample.points[~sample.usable]
    size = task.begin(pool).size
    regression = regression or PhiRegression(settings.target_scale, settings.variance_weight)
    tau, start, objectives = 1.0, None, []
    status: Status = "iterations"

    for iteration in range(1, settings.max_iterations + 1):
        # 2. Solve for the weights, and compute φ at every candidate.
        found = task.weigh(pool, _PRECISION, start, settings.weight_solver)
        start = found
        phi = size * (1 - found.certificate.variance(pool.sensitivities))
        yield Iterate.of(pool, found)

        # 3. Stop when the objective, in the units of log₁₀ det M, has stopped rising.
        objectives.append(size * found.value / math.log(10))
        if _has_settled(objectives, settings, space.dimension):
            status = "settled"
            break
        if evaluator.affordable() <= _centres_to_evaluate(task, pool[found.rows], settings):
            status = "budget"
            break

        # 4. Fit the Gaussian process. A point that cannot be used has no information, so φ = p.
        with task.timed("surrogate"):
            known = space.to_unit(np.vstack([pool.points, useless]))
            targets = np.append(phi, np.full(len(useless), size))
            due = (
                iteration <= settings.alpha_first_iterations
                or iteration % settings.alpha_interval == 0
            )
            regression.fit(
                known, targets, settings.alphas if due or iteration == 1 else None, settings.folds
            )

        # 5. Minimise τ · mean − variance from the next Sobol points.
        point = _acquire(task, regression, tau, sobol.take(settings.starts), settings)

        # 6. Evaluate there. Explore next, unless this point helps or was itself an exploration.
        sample = evaluator.sample(point)
        pool, useless = pool + sample.pool, np.vstack([useless, point[~sample.usable]])
        # At a support point φ is 0, give or take the weights' tolerance, which must not count.
        helps = (found.certificate.variance(sample.pool.sensitivities) > 1 + 10 * _PRECISION).any()
        tau = 1.0 if helps else 1.0 - tau

    # 7. Join neighbouring support points.
    yield _clustered(task, pool, found, settings)
    return status


def _usual_start(task: Task) -> int:
    """The paper starts from 50 points for two inputs, and from 200 for eleven."""
    count = np.clip(20 * task.space.dimension, 50, 200)
    return int(min(count, max(task.evaluator.affordable() * 2 // 3, 1)))


def _has_settled(objectives: list[float], settings: AdaGprOptions, inputs: int) -> bool:
    """With more inputs, the lulls between two gains are longer."""
    iteration, usual = len(objectives), _LEAST_PATIENCE + _PATIENCE_PER_INPUT * max(inputs - 2, 0)
    least = usual if settings.min_iterations is None else settings.min_iterations
    recent = int((1 - settings.progress_share) * iteration)
    since = max(recent, iteration - (settings.progress_window or usual), 1)
    gain = objectives[-1] - objectives[since - 1]
    return iteration > least and gain < settings.least_progress


def _centres_to_evaluate(task: Task, support: Pool, settings: AdaGprOptions) -> int:
    groups = clusters(task.space, support.points, settings.cluster_distance)
    return sum(len(members) > 1 for members in groups)


def _acquire(
    task: Task, regression: PhiRegression, tau: float, starts: Array, settings: AdaGprOptions
) -> Array:
    """The best allowed point that can teach something, as a (1, inputs) array."""
    space = task.space
    bounds = [(0, float(high > low)) for low, high in zip(space.lower, space.upper, strict=True)]
    ends = [
        minimize(regression.acquisition, start, (tau,), "L-BFGS-B", jac=True, bounds=bounds).x
        for start in starts
    ]
    points = space.repair(space.from_unit(np.array(ends)))
    points = points[space.contains(points)]
    if not len(points):
        return space.sample(1, task.sobol)
    unit = space.to_unit(points)
    values = [regression.acquisition(row, tau)[0] for row in unit]
    # Support points are minima too. Taken again and again, they would keep the others untried.
    is_known = regression.distance_to_known(unit) < settings.cluster_distance
    is_spent = is_known & (regression.mean(unit) > -_LEAST_PROMISE)
    return points[np.lexsort((values, is_spent))[:1]]


def _clustered(task: Task, pool: Pool, found: Weighting, settings: AdaGprOptions) -> Iterate:
    support = pool[found.rows]
    centres, weights = support[:0], []
    for members in clusters(task.space, support.points, settings.cluster_distance):
        own = found.weights[members]
        if own.sum() > min(settings.smallest_weight, found.weights.max() / 2):
            centres += centre(task.evaluator, support[members], np.ones(len(members)), own.argmax())
            weights.append(own.sum())
    shares = np.array(weights) / sum(weights)
    value = task.objective.value(centres.sensitivities, shares)
    if value < found.value - _MOST_JOINING_LOSS:
        task.notes.append(
            "Joining neighbouring points would lose over 5 %, so they are listed apart."
        )
        return Iterate.of(pool, found)
    certificate = task.objective.certificate(centres.sensitivities, shares)
    return Iterate(centres, shares, value, certificate, pool + centres)
