"""What one run of an experiment costs, and what else it uses up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array, SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.variables import Input, describe_point, get_names
from procdoe.engine.symbolic.batch import BatchFunction

AFFORDABLE = 1 + 1e-12  # The most that the shares of a plan's runs in a resource may add up to.


class Cost:
    """A user's cost function of the inputs, traced so that it has a gradient and takes batches."""

    def __init__(self, function: SymbolicFunction, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        x = ca.SX.sym("x", len(inputs))
        named = tracing.NamedValues("input", get_names(inputs), x)
        cost = tracing.stack_column(tracing.trace(function, "`cost`", named), "`cost`")
        if cost.numel() != 1:
            raise InputError("`cost` must return one number for an experiment.")
        self._function = BatchFunction(
            tracing.build_function("cost", [x], [cost, ca.gradient(cost, x)])
        )

    def __call__(self, points: Array) -> Array:
        """Return the costs (n,) of points (n, inputs), which must all be finite and above 0."""
        costs = self._function(points)[0][:, 0]
        is_valid = np.isfinite(costs) & (costs > 0)
        if not is_valid.all():
            row = is_valid.argmin()
            raise InputError(
                f"Every experiment must cost more than 0, but the cost is {costs[row]:g} at "
                f"{describe_point(self._inputs, points[row])}. Add a fixed cost for each run."
            )
        return costs

    def gradient(self, points: Array) -> Array:
        """Return the cost's gradients (n, inputs), in the inputs' own units."""
        return self._function(points)[1]


@dataclass(frozen=True, eq=False)
class Resources:
    """What runs use up: the effort, which is money or a number of runs, and the rigs' `caps`.

    A run's *priced* cost is the sum of what it uses, times the `prices`. A plan that keeps within each
    resource also keeps within their priced sum. So the best design for that one limit bounds all
    plans, whatever the prices are (surrogate duality; Greenberg and Pierskalla, 1970).
    """

    cost: Cost | None  # Without one, each run takes an effort of 1.
    caps: Mapping[int, int]  # By the rig's number.
    prices: Array  # Of a unit of effort, and then of a run on each rig that has a cap.

    def measure(self, points: Array) -> Array:
        """Return how much (n, resources) one run at each point uses."""
        efforts = np.ones(len(points)) if self.cost is None else self.cost(points)
        return np.column_stack([efforts, *(points[:, 0] == number for number in self.caps)])

    def list_limits(self, total: float) -> Array:
        """Return how much there is of each resource, if the effort is `total`."""
        return np.array([total, *self.caps.values()])

    def compute_shares(self, points: Array, total: float) -> Array:
        """Return the share (n, resources) of each resource that one run at each point uses."""
        return self.measure(points) / self.list_limits(total)

    def compute_effort_gradient(self, points: Array) -> Array:
        """Return the gradients (n, inputs) of a run's effort, in the inputs' own units."""
        return np.zeros(points.shape) if self.cost is None else self.cost.gradient(points)

    def __call__(self, points: Array) -> Array:
        """Return the priced costs (n,)."""
        return self.measure(points) @ self.prices

    def gradient(self, points: Array) -> Array:
        """Return the priced costs' gradients (n, inputs)."""
        return self.prices[0] * self.compute_effort_gradient(points)
