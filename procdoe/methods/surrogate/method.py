"""A design from few evaluations of an expensive model, by Bayesian optimisation.

The variance function d changes with every design, but the sensitivities S(x) never do. So a Gaussian
process learns S, every Jacobian stays useful in full, and the belief about d follows from that about
S. Each iteration evaluates the model where an upper confidence bound on d is highest (GP-UCB;
Srinivas et al., 2010), and solves for the weights of all evaluated points.

There is one stopping rule: the latest evaluations have gained nothing worth having. It looks back
over `patience` of them, or over a few if the confidence bound promised no gain from those either.
"""

import itertools
import math
from dataclasses import dataclass

from procdoe.methods.loop import options
from procdoe.methods.loop.candidates import list_allowed_candidates
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task
from procdoe.methods.surrogate.acquisition import Kernels
from procdoe.methods.surrogate.proposal import Proposer
from procdoe.methods.surrogate.start import evaluate_first_points
from procdoe.methods.surrogate.training import WEIGHT_TOLERANCE
from procdoe.solvers.weights.thinning import thin_design

_CONFIDENT_PATIENCE = 3  # One search of the acquisition function may miss a peak by chance.
_LEAST_GAIN = 0.05  # Of the tolerance.
_REFIT_GROWTH = 1.05  # The kernels hardly change with fewer new points.


@dataclass(frozen=True)
class SurrogateOptions(options.WeightSolverOptions):
    """The options of `surrogate`, which docs/methods.md explains."""

    initial_points: int | None = options.count(None)
    batch: int | None = options.count(None)  # By default, one point for each worker.
    optimism: tuple[float, ...] = options.amounts((0.4,))  # The values of β, taken in turn.
    stopping_optimism: float = options.amount(2.0)
    patience: int = options.count(50)
    thinning_loss: float = options.amount(1e-3)


def surrogate(task: Task, settings: SurrogateOptions) -> Iterations:
    """Yield the best design on the evaluated points after each batch, and return why it stopped."""
    evaluator = task.evaluator
    candidates = None
    # Constraints can leave so few points of a lattice that no ascent gets from one to the next.
    if task.study.candidates is not None or (task.study.is_enumerated and task.space.constrained):
        candidates = list_allowed_candidates(task)
    batch_size = settings.batch or evaluator.runner.worker_count
    optimisms = itertools.cycle(settings.optimism)

    # 1. Evaluate the first points.
    data = evaluate_first_points(task, settings.initial_points, candidates)
    found = None
    best_value = -math.inf
    # The number of points that had been tried at the latest gain, promise of a gain, and fit.
    gained_at = 0
    promised_at = 0
    fitted_at = 0
    status: Status = "iterations"
    for iteration in range(1, settings.max_iterations + 1):
        # 2. Solve for the weights of the evaluated points.
        pool = data.usable
        found = task.solve_weights(pool, WEIGHT_TOLERANCE, found, settings.weight_solver)
        yield Iterate.of(pool, found)

        # 3. Stop if the latest evaluations have gained nothing.
        count = len(data.tried)
        if found.value > best_value + _LEAST_GAIN * task.tolerance:
            best_value = found.value
            gained_at = count
        is_confident = count >= promised_at + _CONFIDENT_PATIENCE
        patience = min(settings.patience, _CONFIDENT_PATIENCE if is_confident else math.inf)
        if count >= gained_at + patience:
            status = "settled"
        elif evaluator.affordable() < 1:
            status = "budget"
        if status != "iterations" or iteration == settings.max_iterations:
            break

        # 4. Learn the kernels again, once the data have grown.
        if count > _REFIT_GROWTH * fitted_at:
            with task.time_section("surrogate"):
                kernels = Kernels.fit(task, data, found.certificate)
            fitted_at = count

        # 5. Propose a batch, and evaluate the model there.
        proposer = Proposer(task, kernels, candidates, settings.stopping_optimism)
        betas = itertools.islice(optimisms, int(min(batch_size, evaluator.affordable())))
        batch, is_promising = proposer.propose_batch(data, found, betas)
        if not len(batch):
            status = "settled"
            break
        data = data.evaluate(batch)
        if is_promising:
            promised_at = len(data.tried)

    # 6. Keep few points.
    assert found is not None
    with task.time_section("weights"):
        found = thin_design(
            task.objective, pool.sensitivities, found, settings.thinning_loss, keep_bound=False
        )
    yield Iterate.of(pool, found)
    return status
