"""The loop that every method shares: history, progress, budget and Ctrl-C."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from procdoe.core.errors import InputError, ProcdoeError
from procdoe.evaluation.runner import BudgetSpent
from procdoe.methods.loop.task import Iterate, Iterations, Status, Task

_SALVAGE_PRECISION = 1e-6  # Of the weights. Few points are known, so it costs nothing.


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate
    status: Status


def drive(task: Task, iterations: Iterations, observe: Callable[[Iterate], None]) -> Outcome:
    """Run a method to its end. If it is cut short, the best design so far is its outcome."""
    last = best = None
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
        if (best := best or _salvaged(task)) is None:
            raise
        return Outcome(best, "interrupted")
    finally:
        iterations.close()


def _salvaged(task: Task) -> Iterate | None:
    """A design from what was evaluated before a method had its first one, if that is enough."""
    evaluator = task.evaluator
    points = evaluator.runner.finished_points(evaluator.thetas)
    points = points[task.space.contains(points)]
    with contextlib.suppress(ProcdoeError, BudgetSpent), evaluator.runner.allowance(0):
        if len(pool := evaluator.pool(points)):
            task.begin(pool)
            return Iterate.of(pool, task.weigh(pool, _SALVAGE_PRECISION))
    return None
