"""A kernel in which some parameters keep their values, so that the layers above never see them."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from procdoe.core.checks import Array
from procdoe.models.kernel import Kernel, LimitGradients, Opinion, Response


class HeldKernel(Kernel):
    """`values` are those of all parameters, and `free` marks the ones that a θ holds."""

    def __init__(self, whole: Kernel, values: Array, free: Array) -> None:
        self._whole, self._values, self._free = whole.differentiating(free), values, free
        self.is_black_box, self.precision = whole.is_black_box, whole.precision
        self.accuracy, self.output_noise = whole.accuracy, whole.output_noise
        self.bound_families = whole.bound_families

    @property
    def work(self) -> float:
        return self._whole.work

    def respond(self, points: Array, theta: Array, nearby: Array | None = None) -> Response:
        return self._narrowed(self._whole.respond(points, self._all(theta), nearby))

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._narrowed(self._whole.simulate(points, self._all(theta)))

    def fingerprint(self) -> str:
        return self._whole.fingerprint() + repr(self._values[~self._free].tolist())

    def pull_back(
        self, points: Array, theta: Array, memory: Array, output_seeds: Array, jacobian_seeds: Array
    ) -> Array:
        seeds = self._widened(jacobian_seeds, 0.0)
        return self._whole.pull_back(points, self._all(theta), memory, output_seeds, seeds)

    def limit_gradients(
        self, points: Array, theta: Array, memory: Array, quantities: Sequence[int | str]
    ) -> LimitGradients | None:
        return self._whole.limit_gradients(points, self._all(theta), memory, quantities)

    def source_files(self) -> Sequence[Path]:
        return self._whole.source_files()

    def would_fail_again(self, cause: str) -> bool:
        return self._whole.would_fail_again(cause)

    def release(self) -> None:
        self._whole.release()

    def state_names(self) -> list[str]:
        return self._whole.state_names()

    def state_range(self, name: str, memory: Array) -> tuple[Array, Array]:
        return self._whole.state_range(name, memory)

    def simulate_closely(self, points: Array, theta: Array, nearby: Array) -> Array:
        return self._whole.simulate_closely(points, self._all(theta), nearby)

    def second_opinion(self, points: Array, theta: Array, response: Response) -> Opinion:
        whole = dataclasses.replace(response, jacobians=self._widened(response.jacobians, 0.0))
        return self._whole.second_opinion(points, self._all(theta), whole)

    def _all(self, theta: Array) -> Array:
        return self._widened(theta, self._values)

    def _widened(self, array: Array, filling: Any) -> Array:
        wide = np.full((*array.shape[:-1], len(self._free)), filling)
        wide[..., self._free] = array
        return wide

    def _narrowed(self, response: Response) -> Response:
        return dataclasses.replace(response, jacobians=response.jacobians[:, :, self._free])
