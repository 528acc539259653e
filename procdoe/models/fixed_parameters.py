"""Hiding a model's fixed parameters from the layers above."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core.aliases import Array
from procdoe.models.backend import Backend, CrossCheck, LimitGradients, Response

# These attributes and methods have nothing to do with θ, so they are those of the wrapped backend.
_FORWARDED = (
    "is_black_box",
    "precision",
    "accuracy",
    "output_noise",
    "inequality_names",
    "bound_families",
    "source_files",
    "would_fail_again",
    "release",
    "state_names",
    "state_range",
    "describe_broken_bounds",
)


class FixedParameterBackend(Backend):
    """Wraps the backend `whole`, so that θ and the Jacobians hold only the free parameters.

    `values` are those of all parameters, and `free` is a mask of the free ones. `wanted` is a
    mask of those whose derivatives are needed, which are the free ones by default.
    """

    def __init__(
        self, whole: Backend, values: Array, free: Array, wanted: Array | None = None
    ) -> None:
        wanted = free if wanted is None else wanted
        constants = tuple(np.where(wanted, None, values).tolist())  # type: ignore[call-overload]
        has_constants = not wanted.all() and (wanted.any() or not whole.drops_constants)
        self._whole = whole.fix_parameters(constants) if has_constants else whole
        # Journals know equations as they were written, and a black box with its difference steps.
        self._identified = self._whole if whole.is_black_box else whole
        self._fixed_values = values[~free].tolist()
        self._kept = wanted if has_constants and whole.drops_constants else np.ones_like(free)
        self._values = values[self._kept]
        self._free = free[self._kept]
        for name in _FORWARDED:
            setattr(self, name, getattr(self._whole, name))

    @property
    def work(self) -> float:
        return self._whole.work

    def fingerprint(self) -> str:
        return self._identified.fingerprint() + repr(self._fixed_values)

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        response = self._whole.compute_response(points, self._complete_theta(theta), warm_start)
        return self._drop_fixed(response)

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._drop_fixed(self._whole.simulate(points, self._complete_theta(theta)))

    def simulate_precisely(self, points: Array, theta: Array, warm_start: Array) -> Array:
        return self._whole.simulate_precisely(points, self._complete_theta(theta), warm_start)

    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        return self._whole.compute_vjp(
            points,
            self._complete_theta(theta),
            solver_state,
            output_cotangents,
            self._insert_fixed(jacobian_cotangents),
        )

    def compute_limit_gradients(
        self, points: Array, theta: Array, solver_state: Array, quantities: Sequence[int | str]
    ) -> LimitGradients | None:
        return self._whole.compute_limit_gradients(
            points, self._complete_theta(theta), solver_state, quantities
        )

    def cross_check(self, points: Array, theta: Array, response: Response) -> CrossCheck:
        response = dataclasses.replace(response, jacobians=self._insert_fixed(response.jacobians))
        return self._whole.cross_check(points, self._complete_theta(theta), response)

    def trajectories(self, points: Array, theta: Array, times: Array) -> dict[str, Array]:
        return self._whole.trajectories(points, self._complete_theta(theta), times)

    def _complete_theta(self, theta: Array) -> Array:
        return self._insert_fixed(theta, self._values)

    def _insert_fixed(self, array: Array, filling: ArrayLike = 0.0) -> Array:
        """Widen the last axis from the free parameters to all, with `filling` for the fixed ones."""
        wide = np.full((*array.shape[:-1], len(self._free)), filling)
        wide[..., self._free] = array
        return wide

    def _drop_fixed(self, response: Response) -> Response:
        kept = np.append(True, self._free)
        errors = {row: table[:, kept] for row, table in response.errors.items()}
        jacobians = response.jacobians[:, :, self._free]
        return dataclasses.replace(response, jacobians=jacobians, errors=errors)
