"""The design methods by name, and the rule by which the method "auto" chooses among them.

If the allowed experiments are finitely many and all can be evaluated, "ybt" finds the optimum among
them. Otherwise "surrogate" is chosen where evaluations are limited or slow, and "refine" where the
model is fast and has derivatives in its inputs.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from procdoe.core.aliases import Array
from procdoe.evaluation.evaluator import Evaluator
from procdoe.methods.ada_gpr import AdaGprOptions, ada_gpr
from procdoe.methods.loop.options import Options
from procdoe.methods.loop.task import Iterations, Task
from procdoe.methods.refine import RefineOptions, refine
from procdoe.methods.surrogate.method import SurrogateOptions, surrogate
from procdoe.methods.vdm import VdmOptions, vdm
from procdoe.methods.ybt import YbtOptions, ybt
from procdoe.planning.effort import choose_effort
from procdoe.problem.study import Study
from procdoe.solvers.search.scales import find_transform

# `refine` takes some thousand evaluations, which would be hours at this many instructions for each.
_SLOW_WORK = 1e10
# With scenarios, a budget pays for two rounds: each scenario's own optimum, then the design.
SCENARIO_ROUNDS = 2


@dataclass(frozen=True)
class Method:
    """A design method: its iteration, the class of its options, and what it can do."""

    run: Callable[[Task, Any], Iterations]
    options: type[Options]
    tolerance: Callable[[int], float]  # The default, from the number of parameters.
    is_expensive: bool = False  # Treats the model as expensive, and so saves evaluations.
    takes_candidates: bool = True  # Can keep to a list of candidates.
    moves_points: bool = False  # Whole runs may then be moved off the evaluated points.
    searches: bool = False  # Searches the space, and so needs its transform.


METHODS = {
    "vdm": Method(vdm, VdmOptions, lambda size: 1e-3 / size),  # The paper's ε.
    "ybt": Method(ybt, YbtOptions, lambda _: 1e-6),
    "ada-gpr": Method(
        ada_gpr, AdaGprOptions, lambda _: 1e-3, is_expensive=True, takes_candidates=False
    ),
    "refine": Method(
        refine,
        RefineOptions,
        lambda _: 1e-4,
        takes_candidates=False,
        moves_points=True,
        searches=True,
    ),
    "surrogate": Method(
        surrogate, SurrogateOptions, lambda _: 1e-2, is_expensive=True, searches=True
    ),
}


def choose_transform(study: Study, evaluator: Evaluator) -> tuple[Study, Array]:
    """Return `study` with the transform that its model needs, and the points that showed it."""
    space = study.space.narrow()
    transform, points = find_transform(space, evaluator, choose_effort(evaluator))
    return dataclasses.replace(study, space=space.with_transform(transform)), points


def compute_default_budget(evaluator: Evaluator) -> int:
    """Return how many points `surrogate` may evaluate if the user sets no budget.

    The rule of thumb grows with the number of inputs, with the least number of experiments that can
    determine the parameters, and with the number of inputs that are searched on a log scale.
    """
    _, outputs, parameters = evaluator.shape
    space = evaluator.space
    log_scaled = int(space.transform.is_log.sum())
    return 60 + 10 * space.dimension + 6 * math.ceil(parameters / outputs) + 30 * min(log_scaled, 4)


def choose_method(study: Study, evaluator: Evaluator) -> tuple[str, str]:
    """Return the name of the method for "auto", and the reason as the end of a sentence."""
    is_black_box = study.model.backend.is_black_box
    count = study.space.count() if study.candidates is None else len(study.candidates)
    affordable = evaluator.affordable() / (SCENARIO_ROUNDS if len(evaluator.thetas) > 1 else 1)
    has_budget = math.isfinite(affordable)
    if not has_budget and is_black_box:
        affordable = compute_default_budget(evaluator)
    if count > affordable and study.is_enumerated and study.space.constrained:
        count = study.space.contains(study.space.grid(None)).sum()
    if count <= affordable and (study.candidates is not None or study.is_enumerated):
        number = "" if study.space.constrained else f"{count:,} "
        return "ybt", f"all {number}allowed experiments can be evaluated"
    if has_budget:
        return "surrogate", "the number of evaluations is limited"
    if is_black_box:
        return "surrogate", "a black box has no derivatives in its inputs and may be slow"
    if study.model.backend.work > _SLOW_WORK:
        return "surrogate", "the model is so large that one evaluation takes a second or more"
    return "refine", "the model is fast and has exact derivatives in its inputs"
