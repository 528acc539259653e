"""A plant at its operating points or at its optimum, as a function of its parameters."""

import contextlib

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import ModelError
from procdoe.core.variables import describe_point
from procdoe.evaluation.final_check import run_final_check
from procdoe.evaluation.runner import Runner
from procdoe.models.backend import broadcast_theta
from procdoe.models.spec import ModelSpec
from procdoe.problem.goals import OperatingOptimum
from procdoe.solvers.operating.kkt import KktPoint, NoOptimumError
from procdoe.solvers.operating.plant import Plant
from procdoe.solvers.operating.solver import OptimumSolver

_EVALUATIONS_PER_INPUT = 25  # For following an optimum to other parameter values.


class Operation:
    """A plant's quantities `at` its points or its optimum, as a function of its free parameters.

    The quantities are those of `list_quantities`. The constructor solves the plant for `theta`, and
    runs the final check there. `work` counts the instructions for one point and one θ.
    """

    def __init__(self, model: ModelSpec, at: OperatingOptimum | Array, theta: Array) -> None:
        self.model = model
        self.work = model.backend.work
        self._at = at
        self._runner = Runner(model)
        limits = []
        with self._runner:
            if isinstance(at, OperatingOptimum):
                self._solver = OptimumSolver(Plant(model, self._runner, at), theta)
                self.work *= _EVALUATIONS_PER_INPUT * len(model.inputs)
                points = self._solver.solve(theta).point[None]
                limits = [item for item in at.constraints if isinstance(item.quantity, str)]
            else:
                points = at
            self.linearise(theta)
            findings = run_final_check(model, self._runner, points, theta[None], limits)
        self.notes = [*findings.raise_on_fault().notes, *self._runner.cautions()]

    def close(self) -> None:
        """End any process that the model keeps between calls. It can still be used afterwards."""
        self.model.backend.release()

    def find_optimum(self, theta: Array) -> KktPoint:
        """Return the optimum for `theta`."""
        return self._solver.solve(theta)

    def linearise(self, theta: Array) -> Array:
        """Return [gradient, value] as (points, quantities, parameters + 1). A failure raises."""
        if isinstance(self._at, OperatingOptimum):
            return self._tabulate(self.find_optimum(theta), has_gradients=True)[None]
        response = self._runner.run(self._at, broadcast_theta(self._at, theta))
        failures = response.failures | self.model.backend.describe_broken_bounds(response)
        for row, cause in failures.items():
            where = describe_point(
                [*self.model.inputs, *self.model.parameters], [*self._at[row], *theta]
            )
            raise ModelError(f"The plant has no solution at {where}: {cause}.")
        return np.dstack([response.jacobians, response.outputs])

    def evaluate(self, thetas: Array, points: Array, *, has_gradients: bool = False) -> Array:
        """Return [gradient, value] as (n, quantities, parameters + 1), with NaN where the plant fails.

        Each of `thetas` goes with the number of one of the `points`. Gradients are left out, or are
        0, unless it `has_gradients`.
        """
        if not isinstance(self._at, OperatingOptimum):
            backend = self.model.backend
            compute = backend.compute_response if has_gradients else backend.simulate
            response = compute(self._at[points], thetas)
            return np.dstack([response.jacobians, response.outputs])
        count = len(self.model.outputs) + len(self.model.inputs)
        table = np.full((len(thetas), count, thetas.shape[1] + 1), np.nan)
        for row, theta in enumerate(thetas):
            with contextlib.suppress(NoOptimumError):
                if optimum := self._solver.follow(theta):
                    table[row] = self._tabulate(optimum, has_gradients)
        return table

    def _tabulate(self, optimum: KktPoint, has_gradients: bool) -> Array:
        table = np.zeros((len(optimum.quantities), len(optimum.theta) + 1))
        table[:, -1] = optimum.quantities
        if has_gradients:
            table[:, :-1] = optimum.sensitivities
        inputs = len(optimum.point)
        return np.vstack([table[inputs : inputs + len(self.model.outputs)], table[:inputs]])
