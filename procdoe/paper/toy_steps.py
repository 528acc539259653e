"""ADA-GPR's first steps on quadratic regression, recorded for a figure.

The model is y = a + bx + cx² on [−1, 1]. In each step, ADA-GPR fits a Gaussian process to the
D-criterion's directional derivative φ at the points that it knows, and chooses the next point by
that. A design is optimal once φ is nowhere below 0.
"""

from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import Input, Output, Parameter
from procdoe.evaluation.evaluator import Evaluator
from procdoe.evaluation.runner import Runner
from procdoe.methods.ada_gpr import AdaGprOptions, ada_gpr
from procdoe.methods.loop.task import Task
from procdoe.models.explicit import ExplicitModel
from procdoe.planning.effort import choose_effort
from procdoe.problem.problem import get_study
from procdoe.solvers.phi_regression import PhiRegression


@dataclass(frozen=True)
class ToyStep:
    """What ADA-GPR knows and believes of φ when it chooses one more point."""

    x: Array  # A fine grid.
    phi: Array  # The true φ on that grid.
    mean: Array  # The Gaussian process's mean and variance on that grid.
    variance: Array
    known_x: Array  # The points evaluated so far, and φ at them.
    known_phi: Array
    chosen_x: float


def record_toy_steps() -> list[ToyStep]:
    """Run ADA-GPR from five points, and return its first four steps."""
    model = ExplicitModel(
        lambda x, p: {"y": p["a"] + p["b"] * x["x"] + p["c"] * x["x"] ** 2},
        [Input("x", -1, 1)],
        [Parameter(name, 1.0) for name in "abc"],
        [Output("y", 1.0)],
    )
    study = get_study(model)
    evaluator = Evaluator(study, Runner(study.model), np.ones((1, 3)), per_cost=False)
    effort = choose_effort(evaluator)
    task = Task(
        study, evaluator, np.zeros((1, 0, 3)), np.ones(1), 0, 1e-3, effort, np.zeros((0, 1))
    )
    line = evaluator.pool(np.linspace(-1, 1, 201)[:, None])
    settings = AdaGprOptions(initial_points=5)
    regression = PhiRegression(settings.target_scale, settings.variance_weight)
    iterations = ada_gpr(task, settings, regression)
    steps = []
    before = next(iterations)
    for _ in range(4):
        # On the way to the next design, the regression is fitted to this one and picks a point.
        after = next(iterations)
        # φ = p (1 − d), for the p = 3 parameters and the variance function d.
        phi, known = (
            3 * (1 - before.certificate.variance(p.sensitivities)) for p in (line, before.explored)
        )
        mean, variance = regression.predict(task.space.to_unit(line.points))
        chosen = after.explored.points[-1, 0]
        steps.append(
            ToyStep(
                line.points[:, 0], phi, mean, variance, before.explored.points[:, 0], known, chosen
            )
        )
        before = after
    return steps
