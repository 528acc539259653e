"""What each measured quantity is worth: the budget that it would take to do without it.

The design is made again with no reading of that quantity. Its effort is then raised until it gives
the information that the best design with all quantities gives.
"""

import dataclasses
import math

from procdoe.core.errors import IdentifiabilityError
from procdoe.evaluation.evaluator import Evaluator
from procdoe.methods.loop.task import Iterate
from procdoe.models.rigs.spec import JointSpec
from procdoe.planning.allocation import Allocator, select_points
from procdoe.planning.planner import Planner

_TOLERANCE = 5e-3  # Of the designs. Their values err by far less.


def compute_worth(planner: Planner, weighted: Iterate) -> dict[str, float]:
    """Return each signal's worth beside the `weighted` optimum. Empty unless readings have a cost.

    For a design without whole runs, it is a multiple of the budget.
    """
    model = planner.task.study.model
    if not (isinstance(model, JointSpec) and model.may_skip_readings):
        return {}
    return {
        signal: _find_budget(planner, weighted, dataclasses.replace(model, unread=signal))
        for signal in dict.fromkeys(model.signals)
    }


def _find_budget(planner: Planner, weighted: Iterate, model: JointSpec) -> float:
    """Return the budget with which `model` matches the `weighted` design, or infinity if none does."""
    study = dataclasses.replace(planner.task.study, model=model)
    points = model.switch_off_unread(select_points(weighted).points)
    task = dataclasses.replace(
        planner.task,
        study=study,
        evaluator=Evaluator(study, planner.runner, planner.evaluator.thetas, per_cost=True),
        tolerance=max(planner.tolerance, _TOLERANCE),
        hints=points[: len(weighted.support)],
        notes=[],
        is_reference=True,
    )
    try:
        without = planner.solve_again(task, points).iterate
    except IdentifiabilityError:
        return math.inf
    effort = planner.request.effort
    if effort is None:
        return max(math.exp(weighted.value - without.value), 1)
    information = Allocator(planner.task, weighted, effort).spend(effort).information
    return max(Allocator(task, without, effort).find_effort(information), effort)
