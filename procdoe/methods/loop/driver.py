"""The loop that runs any method: it reports each iteration, and handles the budget and Ctrl-C."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from procdoe.core.errors import InputError, ProcdoeError
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task

# The tolerance of the weights after an early Ctrl-C. Few points are known, so it costs nothing.
_SALVAGE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Outcome:
    """The design that a method ended with, and the reason why it ended."""

    iterate: Iterate
    status: Status


def run_method(task: Task, iterations: Iterations, observe: Callable[[Iterate], None]) -> Outcome:
    """Run a method to its end, and call `observe` with the design of each iteration.

    The outcome is the method's last design. If the budget or Ctrl-C cuts the method short, it is
    the best design so far.
    """
    last = None
    best = None
    try:
        while True:
            last = next(iterations)
            if best is None or last.value >= best.value:
                best = last
            observe(last)
    except StopIteration as stop:
        assert last is not None
        return Outcome(last, stop.value)
    except BudgetSpent:
        if best is None:
            raise InputError(
                "The budget ran out before there was a first design. Raise it, or use "
                "method='surrogate', which needs the fewest evaluations."
            ) from None
        return Outcome(best, "budget")
    except KeyboardInterrupt:
        best = best or salvage_design(task)
        if best is None:
            raise
        return Outcome(best, "interrupted")
    finally:
        iterations.close()


def salvage_design(task: Task) -> Iterate | None:
    """Build a design from the points that were evaluated before a method had its first design.

    An expensive model is not called again. A cheap one has forgotten its answers, so the task's hints
    are evaluated instead. Returns None if the points are not enough.
    """
    evaluator = task.evaluator
    runner = evaluator.runner
    points = task.hints
    most = runner.remaining
    if runner.is_expensive:
        points = runner.list_finished_points(evaluator.thetas)
        most = 0
    points = points[task.space.contains(points)]
    with contextlib.suppress(ProcdoeError, BudgetSpent), runner.allowance(most):
        if pool := evaluator.pool(points):
            task.set_up_objective(pool)
            return Iterate.of(pool, task.solve_weights(pool, _SALVAGE_TOLERANCE))
    return None
