"""Few evaluations of an expensive model, by learning its sensitivities.

φ changes with every design, but the sensitivities S(x) never do. So every Jacobian stays useful in
full, and the belief about φ follows from the belief about S.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from procdoe.evaluation.pool import Pool
from procdoe.methods.loop import options
from procdoe.methods.loop.candidates import list_allowed_candidates
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task
from procdoe.methods.surrogate.knowledge import Knowledge
from procdoe.methods.surrogate.scout import Scout, fit_shapes
from procdoe.methods.surrogate.start import first_points
from procdoe.solvers.weights.solver import WeightSolution
from procdoe.solvers.weights.thinning import thin_design

_PRECISION = 1e-6  # Of the weights.
_CONFIDENT_ROUNDS = 3  # One search of the surrogate may miss a peak by chance.
_REFIT_GROWTH = 1.05  # The kernel hardly changes with fewer new points.
_STAGNATION = 1 / 20  # Of the tolerance: the least gain over `patience` points.
# Times the tolerance. A new point's d that far above 1 shows the design to be unsound.
_SURPRISE = 5
_MANY_INPUTS = 12
_WARINESS = 3  # Over decades a model is flat in most places, which makes the surrogate too sure.


@dataclass(frozen=True)
class SurrogateOptions(options.WeightSolverOptions):
    initial_points: int | None = options.count(None)
    batch: int | None = options.count(None)  # By default, one point for each worker.
    optimism: tuple[float, ...] = options.amounts((0.5, 0.1, 0.35, 0.2))  # β, taken in turn
    stopping_optimism: float = options.amount(1.0)
    patience: int | None = options.count(None)
    thinning_loss: float = options.amount(1e-3)


def surrogate(task: Task, settings: SurrogateOptions) -> Iterations:
    evaluator = task.evaluator
    # Constraints can leave so few points of a lattice that no climb gets from one to the next.
    is_sparse = task.study.is_enumerated and task.space.constrained
    candidates = (
        list_allowed_candidates(task) if is_sparse or task.study.candidates is not None else None
    )
    batch = settings.batch or evaluator.runner.worker_count
    patience = settings.patience or max(20, 3 * task.space.dimension)

    # 1. Evaluate a small spread of points.
    known = first_points(task, settings.initial_points, candidates)
    shapes = None
    start = None
    fitted_at = 0
    history: list[tuple[int, float]] = []
    # With very many inputs every place is doubtful, and doubt alone would draw the proposals.
    share = min(math.sqrt(_MANY_INPUTS / task.space.dimension), 1)
    optimisms = itertools.cycle(share * beta for beta in settings.optimism)
    confident = 0
    status: Status = "iterations"
    for iteration in range(1, settings.max_iterations + 1):
        # 2. Solve for the weights of the evaluated points.
        pool = known.usable
        start = found = task.solve_weights(pool, _PRECISION, start, settings.weight_solver)
        yield Iterate.of(pool, found)

        # 3. Stop when neither the surrogate nor recent experience promises a gain, and no input
        # hides anything next to its lower bound.
        history.append((len(known.tried), found.value))
        wide = bool(task.space.transform.is_log.any())
        # At a kink, it may take several new points together before the value moves at all.
        waiting = patience * (1 + wide) * (1 + task.objective.has_kinks)
        calm = confident >= _CONFIDENT_ROUNDS or _has_stagnated(history, waiting, task.tolerance)
        if calm:
            status = "settled"
        elif evaluator.affordable() < 1:
            status = "budget"
        if status != "iterations" or iteration == settings.max_iterations:
            break

        # 4. Learn the kernel again, once the data have grown.
        if shapes is None or len(known.solved) > _REFIT_GROWTH * fitted_at:
            with task.time_section("surrogate"):
                shapes = fit_shapes(task, known, found, shapes)
                fitted_at = len(known.solved)

        # 5. Propose a batch.
        scout = Scout(task, known, found, shapes, candidates)
        hope = scout.highest_variance(settings.stopping_optimism * (_WARINESS if wide else 1))
        confident = confident + 1 if hope <= 1 + task.tolerance else 0
        proposals = scout.batch(
            itertools.islice(optimisms, int(min(batch, evaluator.affordable())))
        )
        if not proposals:
            status = "settled"
            break

        # 6. Evaluate the true model there.
        earlier = len(known.solved)
        known = known.extended(task, np.array(proposals))
        confident *= not _is_surprising(task, found, known, earlier)

    # 7. Keep few points.
    yield Iterate.of(pool, _few(task, settings, pool, found))
    return status


def _few(
    task: Task, settings: SurrogateOptions, pool: Pool, found: WeightSolution
) -> WeightSolution:
    with task.time_section("weights"):
        return thin_design(
            task.objective, pool.sensitivities, found, settings.thinning_loss, keep_bound=False
        )


def _is_surprising(task: Task, found: WeightSolution, known: Knowledge, earlier: int) -> bool:
    latest = known.solved[earlier:][(known.slacks[earlier:] >= 0).all(axis=1)]
    return bool(
        (found.certificate.variance(latest.sensitivities) > 1 + _SURPRISE * task.tolerance).any()
    )


def _has_stagnated(history: list[tuple[int, float]], patience: int, tolerance: float) -> bool:
    """`history` holds the number of points tried, and the value reached with them."""
    count, value = history[-1]
    earlier = [reached for tried, reached in history if tried <= count - patience]
    return bool(earlier) and value - earlier[-1] < _STAGNATION * tolerance
