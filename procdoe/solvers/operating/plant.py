"""A plant's objective and constraints, with their derivatives.

The problem is to minimise f(u, θ) over the inputs u, subject to slacks c(u, θ) ≥ 0 or c(u, θ) = 0.

The plant's *quantities* are its inputs, its outputs, the slacks of the constraints on its inputs,
and the slacks of its own inequalities and of the limits on its states. The problem's *terms* are f,
the slacks of the lower and the upper bounds, and all other slacks. Each term is one quantity, with a
sign and an offset.

First derivatives are the model's own where it has exact ones, and otherwise finite differences.
Second derivatives are differences of the first. The differences are of order 4, or of order 2 for a
black box, with the weights of polynomial interpolation (Fornberg 1988).
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.blas import restore_user_threads
from procdoe.core.constraints import DEFAULT_PROBABILITY
from procdoe.core.space import DesignSpace
from procdoe.core.transform import Transform
from procdoe.core.variables import (
    compute_magnitudes,
    describe_point,
    get_bounds,
    get_names,
)
from procdoe.evaluation.back_off import list_sides
from procdoe.evaluation.runner import Runner
from procdoe.models.backend import Response, broadcast_theta
from procdoe.models.spec import ModelSpec
from procdoe.problem.goals import OperatingOptimum

_EXACT_STEP = 1e-4  # Of a difference of exact derivatives, as a share of the variable's size.
_FAR = 1e100  # Stands for an infinite slack.


class Plant:
    """Evaluates the problem that `optimum` states, with `model` as its plant.

    Derivatives by the inputs are by the sliding ones, each in units of its `size`.

    Attributes
    ----------
    step : float
        The step of a difference, as a share of the variable's size.
    first_limit : int
        The number of the first term that limits a prediction. All later ones do so too.
    equalities : array of int
        The numbers of the slacks that must be 0.
    """

    def __init__(self, model: ModelSpec, runner: Runner, optimum: OperatingOptimum) -> None:
        self.model = model
        self.runner = runner
        self.optimum = optimum
        self._backend = model.backend
        self._is_exact = not (self._backend.is_black_box or self._backend.accuracy)
        self.step = _EXACT_STEP if self._is_exact else self._backend.output_noise**0.25
        self._reach = 1 if self._backend.is_black_box else 2
        self._known: dict[bytes, Array] = {}  # The quantities by point, for the latest θ.
        self._known_theta = b""

        on_inputs = [item for item in optimum.constraints if callable(item.quantity)]
        space = DesignSpace(
            [dataclasses.replace(item, resolution=None) for item in model.inputs],
            [*model.constraints, *on_inputs],
            model.aliases,
            model.control_columns,
            model.time_columns,
        ).narrow()
        self.space = space.with_transform(Transform.for_bounds(space.lower, space.upper))

        names = get_names([*model.inputs, *model.outputs])
        sliding = np.flatnonzero(space.sliding).tolist()
        is_equality = space.slacks.is_equality
        self._first_state = len(names) + len(is_equality)
        self.equalities = 2 * len(sliding) + np.flatnonzero(is_equality)
        # For each term but those of the states: its quantity, its sign and its offset.
        terms = [(names.index(optimum.objective), 1 if optimum.minimize else -1, 0.0)]
        terms += [(column, 1, space.lower[column]) for column in sliding]
        terms += [(column, -1, space.upper[column]) for column in sliding]
        terms += [(column, 1, 0.0) for column in range(len(names), self._first_state)]
        self.first_limit = len(terms)
        predicted = [item for item in optimum.constraints if isinstance(item.quantity, str)]
        self._sides = list_sides(predicted)
        limits = [(str(item.quantity), -side, bound) for item, bound, side in self._sides]
        terms += [(names.index(name), sign, bound) for name, sign, bound in limits if name in names]
        self._state_limits = [limit for limit in limits if limit[0] not in names]
        self._columns, self._signs, self._offsets = map(np.array, zip(*terms, strict=True))

    def select_terms(self, quantities: Array, *, are_derivatives: bool = False) -> Array:
        """Turn an array (quantities, ...) into one of the terms (terms, ...)."""
        offsets = 0 if are_derivatives else self._offsets
        signed = (quantities[self._columns].T - offsets) * self._signs
        return np.concatenate([signed.T, quantities[self._first_state :]])

    def list_probabilities(self, point: Array, theta: Array) -> Array:
        """Return for each slack the probability with which it should hold."""
        response = self._simulate(point[None], theta)
        outputs = get_names(self.model.outputs)
        on_outputs = []
        on_states = []
        for limit, _, _ in self._sides:
            if limit.quantity in outputs:
                on_outputs.append(limit.probability)
            else:
                low, _ = self._backend.state_range(str(limit.quantity), response.solver_state)
                on_states += [limit.probability] * low.shape[1]
        before = [DEFAULT_PROBABILITY] * (self.first_limit - 1)
        own = [DEFAULT_PROBABILITY] * response.slacks.shape[1]
        return np.array([*before, *on_outputs, *own, *on_states])

    def compute_sizes(self, points: Array) -> Array:
        """Return the lengths (..., sliding inputs) over which the plant may change much.

        That is an input's range, or less where the input is close to 0 and keeps its sign.
        """
        space = self.space
        signs = np.sign(space.lower) * np.sign(space.upper)
        least = space.width * np.select([signs < 0, signs == 0], [1, 0.01])
        return np.minimum(10 * np.abs(points) + least, space.width)[..., space.sliding]

    def compute_parameter_sizes(self, theta: Array) -> Array:
        """Return each parameter's magnitude, or its scale where it is 0."""
        return compute_magnitudes(theta, self.model.parameters)

    def evaluate(self, points: Array, theta: Array) -> Array:
        """Return the quantities (n, quantities) at points (n, inputs), with NaN where the model fails."""
        if self._is_exact:
            return self._tabulate(points, self._simulate(points, theta))
        # Nested differences ask for many points more than once.
        if theta.tobytes() != self._known_theta:
            self._known = {}
            self._known_theta = theta.tobytes()
        keys = [point.tobytes() for point in points]
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            fresh = points[list(new.values())]
            table = self._tabulate(fresh, self._simulate(fresh, theta))
            self._known.update(zip(new, table, strict=True))
        return np.array([self._known[key] for key in keys])

    def compute_gradients(self, points: Array, theta: Array, sizes: Array, reach: int = 0) -> Array:
        """Return the derivatives (n, quantities, sliding inputs) by the inputs.

        If differences are needed, they take `reach` points on each side, or else the usual number.
        """
        if self._is_exact:
            gradients = self._compute_exact_gradients(points, theta)
            if np.isfinite(gradients).all():
                return gradients[:, :, self.space.sliding] * sizes[..., None, :]
        evaluate = functools.partial(self.evaluate, theta=theta)
        return self.differentiate(evaluate, points, sizes, reach)

    def differentiate(
        self, function: Callable[[Array], Array], points: Array, sizes: Array, reach: int = 0
    ) -> Array:
        """Return the derivatives (n, ..., sliding inputs) of a function of the points, by differences."""
        space = self.space
        steps = np.zeros(points.shape)
        steps[:, space.sliding] = self.step * sizes
        bounds = space.lower, space.upper
        return _take_differences(function, points, steps, bounds, reach or self._reach) / self.step

    def differentiate_by_parameters(self, point: Array, theta: Array, sizes: Array) -> Array:
        """Return ∂/∂θ of the quantities and their gradients, as (quantities, 1 + sliding, parameters)."""

        def compute_jacobians(points: Array) -> Array:
            return self.runner.run(points, broadcast_theta(points, theta)).jacobians

        def linearise(thetas: Array) -> Array:
            rows = [
                np.dstack([self.evaluate(at, own), self.compute_gradients(at, own, sizes)])[0]
                for own in thetas
            ]
            return np.array(rows)[:, self._first_state :]

        at = point[None]
        count = self.evaluate(at, theta).shape[1]
        table = np.zeros((count, 1 + len(sizes), len(theta)))
        outputs = slice(len(point), len(point) + len(self.model.outputs))
        table[outputs, 0] = compute_jacobians(at)[0]
        table[outputs, 1:] = self.differentiate(compute_jacobians, at, sizes)[0].mT
        if count > self._first_state:  # No backend has the derivatives of its states by θ.
            steps = self.step * self.compute_parameter_sizes(theta)
            lower, upper = get_bounds(self.model.parameters)
            steps = np.minimum(steps, (upper - lower) / 4)
            changes = _take_differences(linearise, theta[None], steps[None], (lower, upper), 2)
            table[self._first_state :] = changes[0] / steps
        return table

    def describe_failure(self, points: Array, theta: Array) -> str:
        """Say where and why the model first fails among `points`, or return "" if it does not."""
        for row, cause in self._simulate(points, theta).failures.items():
            return f"At {describe_point(self.model.inputs, points[row])}: {cause}."
        return ""

    def _simulate(self, points: Array, theta: Array) -> Response:
        if not self._backend.is_black_box:
            return self._backend.simulate(points, theta)
        with restore_user_threads():
            return self._backend.simulate(points, theta)

    def _tabulate(self, points: Array, response: Response) -> Array:
        states = [
            sign * (self._backend.state_range(name, response.solver_state)[sign < 0] - bound)
            for name, sign, bound in self._state_limits
        ]
        on_inputs = self.space.slacks.linearise(points)[0]
        table = np.hstack([points, response.outputs, on_inputs, response.slacks, *states])
        table[~response.solved] = np.nan
        return table.clip(-_FAR, _FAR)

    def _compute_exact_gradients(self, points: Array, theta: Array) -> Array:
        """Return the derivatives (n, quantities, inputs) in the inputs' own units."""
        count = len(self.model.outputs)
        wanted = [*range(count), *(name for name, _, _ in self._state_limits)]
        state = self._simulate(points, theta).solver_state
        found = self._backend.compute_limit_gradients(points, theta, state, wanted)
        if found is None:
            return np.array(np.nan)
        inputs = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        outputs = [low for low, _ in found.ranges[:count]]
        on_inputs = self.space.slacks.linearise(points)[1] / self.space.width
        states = [
            sign * extremes[sign < 0]
            for (_, sign, _), extremes in zip(self._state_limits, found.ranges[count:], strict=True)
        ]
        return np.hstack([inputs, *outputs, on_inputs, found.slacks, *states])


def _take_differences(
    function: Callable[[Array], Array],
    points: Array,
    steps: Array,
    bounds: tuple[Array, Array],
    reach: int,
) -> Array:
    """Return a function's change (n, ..., variables) over one step of each variable that has one.

    `points` and `steps` are (n, variables). The nodes lie `reach` steps to each side of a point, and
    move inward next to the `bounds`.
    """
    lower, upper = bounds
    varied = np.flatnonzero(steps[0])
    if not len(varied):
        return function(points)[..., None][..., :0]
    nodes = np.arange(-reach, reach + 1.0)
    steps_taken = np.minimum(steps, (upper - lower) / (2 * reach))
    centres = points.clip(lower + reach * steps_taken, upper - reach * steps_taken)
    places = (centres[:, None] + nodes[:, None] * steps_taken[:, None]).clip(lower, upper)
    is_moved = np.eye(points.shape[1], dtype=bool)[varied, None]
    moved = np.where(is_moved, places[:, None], points[:, None, None])
    values = function(moved.reshape(-1, points.shape[1]))
    values = values.reshape(*moved.shape[:3], *values.shape[1:])
    # The weights give the slope of the interpolating polynomial at the point itself.
    positions = (points - centres)[:, varied, None] / steps_taken[:, varied, None]
    powers = np.arange(1, len(nodes))
    weights = powers * positions ** (powers - 1) @ np.linalg.inv(np.vander(nodes, None, True))[1:]
    weights *= steps[:, varied, None] / steps_taken[:, varied, None]
    return np.einsum("nvk,nvk...->n...v", weights, values - values[:, :, [reach]])
