"""A local operating optimum by Newton's method, and its derivatives by the parameters.

With the Lagrangian L = f − λᵀc of the active slacks c, an optimum satisfies the Karush–Kuhn–Tucker
(KKT) conditions ∇L = 0, c = 0 and λ ≥ 0. With A = ∇c and H = ∇²L, their linearisation is

    H δu − Aᵀ δλ = −a,    A δu = −b.

It is solved by the null-space method (Nocedal and Wright 2006, section 16.2). Newton's step has
a = ∇f and b = c. The derivative du/dθ has a = ∂∇L/∂θ and b = ∂c/∂θ (Fiacco 1976). The multipliers
come from non-negative least squares, which also releases the constraints that no longer bind.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import nnls
from scipy.special import ndtri

from procdoe.core.aliases import Array
from procdoe.core.errors import ModelError, join_names
from procdoe.core.variables import describe_point, get_names
from procdoe.solvers.operating.plant import Plant

_MOST_STEPS = 25
# In the inputs' sizes: the longest step, and the distance at which a point lies on a limit.
_LONGEST_STEP = 0.2
_ON_LIMIT = 1e-6
_NEGLIGIBLE = 1e-10  # A multiplier or a curvature, relative to the largest, that counts as 0.
# An optimum is regular if doubling the differences' step changes its curvature by less than this.
_CURVATURE_ERROR = 0.3


class NoOptimumError(ModelError):
    """The plant has no regular optimum at these parameter values."""


@dataclass(frozen=True, eq=False)
class LossTerms:
    """An expected loss as Σ quadratic · v + linear · √v, with v = diag(G C Gᵀ).

    G is `gradients` (inputs, parameters), and C is the covariance of the parameters.
    """

    gradients: Array
    quadratic: Array
    linear: Array


class KktPoint:
    """The KKT conditions, linearised at a `point` (inputs,) for the parameter values `theta`.

    Slacks in the mask `held` are active in any case. Those in `candidates` are active if they bind,
    and so are those that the point lies on. Slacks count as distances, in the inputs' sizes.
    """

    def __init__(
        self,
        plant: Plant,
        point: Array,
        theta: Array,
        candidates: Array | bool = False,
        held: Array | bool = False,
    ) -> None:
        self.plant = plant
        self.point = point
        self.theta = theta
        self.sizes = plant.compute_sizes(point)
        self.quantities = self._require_finite(plant.evaluate(point[None], theta)[0])
        self._gradients = self._require_finite(self._compute_gradients(point[None])[0])
        terms = plant.select_terms(self.quantities)
        gradients = plant.select_terms(self._gradients, are_derivatives=True)
        self.objective = float(terms[0])
        self._slope = gradients[0]
        self._lengths = np.linalg.norm(gradients[1:], axis=1) + 1e-150
        self._normals = gradients[1:] / self._lengths[:, None]
        self._distances = terms[1:] / self._lengths

        # An equality's multiplier may have either sign, so it enters twice.
        equalities = plant.equalities
        is_near = candidates | held | (self._distances < _ON_LIMIT)
        near = np.union1d(np.flatnonzero(is_near), equalities)
        self._multipliers = np.zeros(len(self._distances))
        if len(near) and len(self.sizes):
            found = nnls(
                np.vstack([self._normals[near], -self._normals[equalities]]).T, self._slope
            )
            self._multipliers[near] = found[0][: len(near)]
            self._multipliers[equalities] -= found[0][len(near) :]
        self._hessian = self._compute_hessian(1)
        size = np.linalg.norm(self._hessian) + np.linalg.norm(self._slope)
        self._negligible = _NEGLIGIBLE * size + 1e-150
        binds = self._multipliers > self._negligible
        binds[equalities] = True
        self.active = binds | held | (self._distances < -_ON_LIMIT)
        self.is_consistent = bool((self.active == binds).all())

        normals = self._normals[self.active]
        self._inverse = np.linalg.pinv(normals, _NEGLIGIBLE)
        null_space = scipy.linalg.null_space(normals, _NEGLIGIBLE)
        self._curvatures, axes = np.linalg.eigh(null_space.T @ self._hessian @ null_space)
        self._axes = null_space @ axes
        # Its product with its transpose inverts the reduced Hessian, made positive if it is not.
        self._root = self._axes / np.sqrt(np.abs(self._curvatures).clip(self._negligible))

    def take_step(self) -> tuple[Array, float, Array]:
        """Return the next point, the length of the full Newton step, and a mask of what blocks it."""
        space = self.plant.space
        step = self._solve(self._slope, self._distances[self.active])
        length = float(np.abs(step).max(initial=0))
        step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
        rates = self._normals @ step
        crossed = ~self.active & (self._distances + rates < -_ON_LIMIT)
        shares = np.ones(len(rates))
        shares[crossed] = self._distances[crossed].clip(0) / -rates[crossed]
        share = shares.min(initial=1)
        point = self.point.copy()
        point[space.sliding] += share * step * self.sizes
        # A step that was meant to end on a bound should do so exactly.
        is_reached = self.active[: 2 * len(step)] & (self._distances[: 2 * len(step)] < _ON_LIMIT)
        for bound, is_on in zip((space.lower, space.upper), np.split(is_reached, 2), strict=True):
            point[space.sliding] = np.where(is_on, bound[space.sliding], point[space.sliding])
        return point.clip(space.lower, space.upper), length, crossed & (shares == share)

    def require_minimum(self) -> None:
        """Raise NoOptimumError unless the objective rises in each direction that the limits leave."""
        is_flat = self._curvatures <= self._negligible
        if is_flat.any():
            raise self._explain_flatness(self._axes[:, is_flat])

    def require_regular(self) -> None:
        """Raise NoOptimumError if the curvature depends on the step, as that of noise or a kink does."""
        changes, axes = np.linalg.eigh(self._root.T @ self._compute_hessian(2) @ self._root)
        is_erratic = np.abs(changes - 1) > _CURVATURE_ERROR
        if is_erratic.any():
            raise self._explain_flatness(self._root @ axes[:, is_erratic])

    @functools.cached_property
    def sensitivities(self) -> Array:
        """The total derivatives (quantities, parameters), with the optimum moving along."""
        partial, by_lagrangian, by_slacks = self._by_parameters
        moves = self._solve(by_lagrangian, by_slacks)
        # What is lost in the differences' error is 0, as for an output that stays on its limit.
        error = self.plant.step**2
        moves *= np.abs(moves) * self.plant.compute_parameter_sizes(self.theta) > error / 100
        total = partial + self._gradients @ moves
        return total * (np.abs(total) > error * (np.abs(self._gradients) @ np.abs(moves)))

    def expand_loss(self) -> LossTerms:
        """Return the mean loss from running at the optimum for estimates, to second order.

        Along the active limits, an error δu loses ½ δuᵀ H δu (Halvorsen and others 2003). A limit
        whose prediction has the standard deviation σ is backed off by z σ. So its true slack s has
        the mean z σ and the variance σ², and loses λ s + ½ κ s², where κ is the curvature of the
        optimal value in that limit.
        """
        _, by_lagrangian, by_slacks = self._by_parameters
        count = len(by_slacks)
        moves = self._solve(np.zeros((len(self.sizes), count)), np.eye(count))
        curvatures = np.diag(moves.T @ self._hessian @ moves).clip(0)
        is_uncertain = by_slacks.any(axis=1)
        probabilities = self.plant.list_probabilities(self.point, self.theta)
        reaches = ndtri(probabilities[self.active][is_uncertain])
        is_free = np.ones(self._root.shape[1])
        return LossTerms(
            np.vstack([self._root.T @ by_lagrangian, by_slacks[is_uncertain]]),
            np.append(is_free, (1 + reaches**2) * curvatures[is_uncertain]) / 2,
            np.append(0 * is_free, reaches * self._multipliers[self.active][is_uncertain]),
        )

    def describe(self) -> str:
        """Describe the point for a message."""
        return describe_point(self.plant.model.inputs, self.point)

    @functools.cached_property
    def _by_parameters(self) -> tuple[Array, Array, Array]:
        """The partial derivatives by θ: of the quantities, of ∇L, and of the active slacks."""
        table = self.plant.differentiate_by_parameters(self.point, self.theta, self.sizes)
        terms = self.plant.select_terms(self._require_finite(table), are_derivatives=True)
        by_slacks = (terms[1:, 0] / self._lengths[:, None])[self.active]
        return table[:, 0], self._combine(terms[:, 1:]), by_slacks

    def _solve(self, gradients: Array, slacks: Array) -> Array:
        """Return δu from the linearised KKT conditions, for a = `gradients` and b = `slacks`."""
        onto_limits = -self._inverse @ slacks
        return onto_limits - self._root @ (self._root.T @ (gradients + self._hessian @ onto_limits))

    def _combine(self, terms: Array) -> Array:
        """Return a derivative of L from the same derivative (terms, ...) of the terms."""
        return terms[0] - np.tensordot(self._multipliers / self._lengths, terms[1:], 1)

    def _compute_gradients(self, points: Array) -> Array:
        return self.plant.compute_gradients(points, self.theta, self.sizes)

    def _compute_hessian(self, stretch: float) -> Array:
        """Return H, from differences whose steps are `stretch` times the usual ones."""
        plant = self.plant
        sizes = stretch * self.sizes
        gradients = functools.partial(plant.compute_gradients, theta=self.theta, sizes=sizes)
        table = self._require_finite(plant.differentiate(gradients, self.point[None], sizes)[0])
        hessian = self._combine(plant.select_terms(table, are_derivatives=True)) / stretch**2
        return (hessian + hessian.T) / 2

    def _require_finite(self, values: Array) -> Array:
        if np.isfinite(values).all():
            return values
        raise NoOptimumError(
            f"The plant has no optimum: {self.plant.optimum.objective} improves up to where the "
            f"model fails, near {self.describe()}. Keep the inputs away from there, by their bounds "
            "or by a constraint."
        )

    def _explain_flatness(self, directions: Array) -> NoOptimumError:
        """Return the error for `directions` (sliding inputs, any) without a clear curvature."""
        parts = np.abs(directions / np.abs(directions).max(axis=0)).max(axis=1)
        names = np.array(get_names(self.plant.model.inputs))[self.plant.space.sliding]
        return NoOptimumError(
            f"The plant has no unique, smooth optimum: near {self.describe()}, "
            f"{self.plant.optimum.objective} is flat along {join_names(names[parts > 0.01])}, or has "
            "a kink or a pole there. Hold an input that does not matter by equal bounds, and write a "
            "kink as a constraint."
        )


def solve_kkt(plant: Plant, point: Array, theta: Array, active: Array | bool = False) -> KktPoint:
    """Return the local optimum next to `point`, where the slacks in the mask `active` may bind.

    Raises NoOptimumError if Newton's method does not end at a strict minimum.
    """
    blocking: Array | bool = False
    previous = np.inf
    for _ in range(_MOST_STEPS):
        current = KktPoint(plant, point, theta, active, blocking)
        point, length, blocking = current.take_step()
        # Steps within those of the differences stop shrinking when they reach the model's noise.
        is_settled = length < plant.step**2 / 100 or previous / 2 < length < plant.step
        if is_settled and current.is_consistent:
            current.require_minimum()
            return current
        active = current.active
        previous = length
    current.require_minimum()
    raise explain_roughness(plant, current.point)


def explain_roughness(plant: Plant, point: Array) -> NoOptimumError:
    """Return the error for a `point` near which Newton's method finds no optimum."""
    return NoOptimumError(
        f"The plant has no smooth optimum near {describe_point(plant.model.inputs, point)}. Look for "
        f"a pole, a kink or a jump of {plant.optimum.objective} there, and keep the inputs away from "
        "it by their bounds or by a constraint."
    )
