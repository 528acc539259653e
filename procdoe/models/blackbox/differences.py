"""Central differences by the parameters, with steps that suit each one and an error estimate."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.core.errors import listing
from procdoe.core.variables import Parameter, bounds_of, names

_DOUBTFUL = 0.02


class CallError(Exception):
    """One call of a black box failed. The study goes on without that point."""


@dataclass(frozen=True)
class Differences:
    """`noise` is the relative error of the model's outputs, such as a simulator's tolerance."""

    parameters: Sequence[Parameter]
    noise: float

    def steps(self, theta: Array) -> Array:
        """noise^(1/3) of each parameter's size, which balances noise against curvature."""
        stated = np.array([item.scale or 0.0 for item in self.parameters])
        sizes = np.maximum(np.abs(theta), stated)
        lower, upper = bounds_of(self.parameters)
        steps = np.cbrt(self.noise) * np.where(sizes > 0, sizes, np.minimum(upper - lower, 1.0))
        return np.minimum(steps, (upper - lower) / 4)

    def jacobian(
        self, outputs_at: Callable[[Array], Array], theta: Array, centre: Array
    ) -> tuple[Array, str | None]:
        """The Jacobian from two calls for each parameter, and a doubt about it, if any."""
        lower, upper = bounds_of(self.parameters)
        columns, errors = [], []
        for index, step in enumerate(self.steps(theta)):
            axis = np.eye(len(theta))[index]
            if lower[index] <= theta[index] - step and theta[index] + step <= upper[index]:
                left, middle = outputs_at(theta - step * axis), centre
                right = outputs_at(theta + step * axis)
                column = (right - left) / (2 * step)
            else:  # Next to a bound, both steps go inward. The error stays of second order.
                step = step if theta[index] + 2 * step <= upper[index] else -step
                left, middle = centre, outputs_at(theta + step * axis)
                right = outputs_at(theta + 2 * step * axis)
                column = (4 * middle - 3 * left - right) / (2 * step)
            columns.append(column)
            errors.append(np.abs(left - 2 * middle + right) / abs(step))
        jacobian = np.column_stack(columns)
        doubtful = self._rough(jacobian, np.column_stack(errors), centre, self.steps(theta))
        for index in np.flatnonzero(~jacobian.any(axis=0) & centre.any()).tolist():
            # No change at all may mean that the outputs are rounded. A longer step tells.
            reach = min(
                300 * self.steps(theta)[index], self.steps(theta)[index] / np.cbrt(self.noise) / 10
            )
            moved = theta.copy()
            moved[index] = min(theta[index] + reach, upper[index])
            with contextlib.suppress(CallError):
                doubtful[index] = (outputs_at(moved) != centre).any()
        if not doubtful.any():
            return jacobian, None
        return jacobian, (
            f"The derivatives by {listing(np.array(names(self.parameters))[doubtful])} are unreliable: "
            f"nearby slopes disagree. The model may be noisier than its stated `noise` of {self.noise:g}, "
            "or have a kink. Raise `noise`, give the parameter a `scale`, or supply the Jacobian."
        )

    def _rough(self, jacobian: Array, bends: Array, centre: Array, steps: Array) -> Array:
        """A smooth function has nearly equal slopes on both sides; noise or a kink does not."""
        changes = np.abs(jacobian) * steps
        # Each output counts relative to its own largest change, so that units do not matter.
        largest = changes.max(axis=1, keepdims=True)
        telling = largest[:, 0] > 100 * self.noise * np.abs(centre)
        slopes = (changes[telling] / largest[telling]).max(axis=0, initial=0)
        mismatches = ((bends * steps)[telling] / largest[telling]).max(axis=0, initial=0)
        # Curvature alone makes the slopes differ by a few times the relative step.
        allowed = min(_DOUBTFUL + 10 * np.cbrt(self.noise), 0.5)
        return mismatches > allowed * np.maximum(slopes, 1e-3)
