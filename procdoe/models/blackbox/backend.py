"""The backend of all black boxes, which turns single calls into outputs and Jacobians.

It checks each answer. Where the black box gives no Jacobian, it takes finite differences.
"""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.variables import get_names
from procdoe.models.backend import Backend, Response, broadcast_theta
from procdoe.models.blackbox.failures import CallError
from procdoe.models.differences import Differences
from procdoe.models.model import Model
from procdoe.models.timed.course import Course

Values = dict[str, float]  # The inputs or the parameters, by name.
# The outputs, and the Jacobian if it is wanted and known, both as the user's code has given them.
# Then the files that the call was seen to open.
Answer = tuple[Any, Any, list[str]]


class BlackBox(ABC):
    """A function or a program that can be called at one point."""

    source_files: Sequence[Path] = ()  # The user's files that define it.
    timeout: float | None  # The time limit of one call, in seconds.

    @abstractmethod
    def call(self, x: Values, p: Values, wants_jacobian: bool, course: Course | None) -> Answer:
        """Call it once, with a `course` if it runs over time. Raises CallError on a failure."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Return a digest of the code and the files that its answers depend on."""

    def release(self) -> None:
        """End any process that it keeps between calls."""
        return


class BlackBoxBackend(Backend):
    """Calls `box` point by point, for the variables of `model`.

    `noise` is the relative error that the outputs are said to have.
    """

    is_black_box = True

    def __init__(self, box: BlackBox, model: Model, noise: float) -> None:
        if checks.require_positive(noise, "`noise`") >= 0.1:
            raise InputError(f"`noise` is the outputs' relative error; {noise:g} is far too large.")
        self._box = box
        self._inputs = get_names(model.inputs)
        self._outputs = get_names(model.outputs)
        self._parameters = get_names(model.parameters)
        self._differenced = model.parameters  # Those that `_wanted` marks.
        self._sigmas = np.array(
            [item.sigma if isinstance(item.sigma, float) else np.nan for item in model.outputs]
        )
        self._wanted = np.ones(len(self._parameters), dtype=bool)  # The columns to difference.
        self.output_noise = noise
        # Central differences with a step of noise^(1/3) have an error of noise^(2/3).
        self.precision = min(noise ** (2 / 3), 1e-5)

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        return self._evaluate_points(points, theta, differentiate=True)

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._evaluate_points(points, theta, differentiate=False)

    def refine(self) -> Self | None:
        """Return a copy that expects more noise, and so takes longer steps."""
        backend = copy.copy(self)
        backend.output_noise = max(100 * self.output_noise, 1e-6)
        return backend if backend.output_noise < 1e-3 else None

    def fix_parameters(self, constants: Sequence[float | None]) -> Self:
        return self.restrict_derivatives(np.array([value is None for value in constants]))

    def restrict_derivatives(self, wanted: Array) -> Self:
        """Return a copy that spends no calls on the parameters outside the mask `wanted`."""
        backend = copy.copy(self)
        differenced = tuple(itertools.compress(self._differenced, wanted))
        vars(backend).update(_wanted=wanted, _differenced=differenced)
        return backend

    def fingerprint(self) -> str:
        # The noise, the scales and the bounds decide the difference steps.
        sizes = [(p.scale, p.lower, p.upper) for p in self._differenced]
        return repr((self._box.fingerprint(), self.output_noise, sizes))

    def source_files(self) -> Sequence[Path]:
        return self._box.source_files

    def would_fail_again(self, cause: str) -> bool:
        """Return False only if a time limit was the cause, and has been raised since."""
        limit = getattr(cause, "time_limit", None)
        # Journals of formats 1 and 2 hold the limit to six digits.
        return limit is None or (self._box.timeout or math.inf) <= limit * (1 + 1e-5)

    def release(self) -> None:
        self._box.release()

    def _call(
        self, point: Array, theta: Array, wants_jacobian: bool, response: Response
    ) -> tuple[Array, Array | None]:
        """Return the outputs of one call, and its Jacobian if it gives one."""
        x = dict(zip(self._inputs, point.tolist(), strict=True))
        return self._ask_box(x, theta, wants_jacobian, None, response)

    def _ask_box(
        self,
        x: Values,
        theta: Array,
        wants_jacobian: bool,
        course: Course | None,
        response: Response,
    ) -> tuple[Array, Array | None]:
        """Call the box, note in `response` the files that it opens, and check its answer.

        Returns the outputs and any Jacobian. With a `course`, each has a last axis for its times.
        """
        p = dict(zip(self._parameters, theta.tolist(), strict=True))
        outputs, jacobian, files = self._box.call(x, p, wants_jacobian, course)
        response.files |= dict.fromkeys(files, "")
        if not isinstance(outputs, Mapping):
            raise CallError(
                f"the model must return its outputs as a dict by name, not {outputs!r:.80}"
            )
        shape = (len(course.times),) if course else ()
        values = _read_numbers(outputs, self._outputs, "outputs", shape)
        if jacobian is None or not np.isfinite(values).any():
            return values, None
        rows = _read_entries(jacobian, self._outputs, "Jacobian's rows")
        return values, np.array(
            [_read_numbers(row, self._parameters, "Jacobian's columns", shape) for row in rows]
        )

    def _evaluate_points(self, points: Array, theta: Array, *, differentiate: bool) -> Response:
        response = make_zero_response(points, theta, len(self._sigmas))
        for row, values in enumerate(broadcast_theta(points, theta)):
            try:
                self._fill_row(response, row, points[row], values, differentiate)
            except CallError as error:
                response.fail(np.arange(len(points)) == row, error.cause)
        return response.fail_non_finite()

    def _fill_row(
        self, response: Response, row: int, point: Array, theta: Array, differentiate: bool
    ) -> None:
        """Evaluate one point into a row of `response`, and count the calls there."""

        def call(values: Array, wants_jacobian: bool = False) -> tuple[Array, Array | None]:
            response.calls += 1
            return self._call(point, values, wants_jacobian, response)

        def simulate_at(wanted_values: Array) -> Array:
            values = theta.copy()
            values[self._wanted] = wanted_values
            return np.where(gaps, 0, call(values)[0])

        response.outputs[row], jacobian = call(theta, differentiate)
        gaps = ~np.isfinite(response.outputs[row])
        if gaps.all():  # Otherwise the other outputs may still serve a fit.
            return
        if jacobian is not None:
            response.jacobians[row] = jacobian
        elif differentiate and self._wanted.any():
            differences = Differences(
                simulate_at,
                self._differenced,
                theta[self._wanted],
                np.where(gaps, 0, response.outputs[row]),
                self.output_noise,
                self._sigmas,
            )
            table = np.zeros((2, *response.jacobians[row].shape))
            table[:, :, self._wanted] = differences.compute_jacobian()
            response.jacobians[row] = table[0]
            response.errors[row] = np.column_stack([differences.noise, table[1]])


def make_zero_response(points: Array, theta: Array, outputs: int) -> Response:
    """Return a response of zeros for `points`, for a model with so many `outputs`."""
    shape = (len(points), outputs)
    return Response.of(np.zeros(shape), np.zeros((*shape, theta.shape[-1])))


def _read_entries(values: Any, wanted: Sequence[str], what: str) -> list[Any]:
    """Return an entry for each `wanted` name, from a dict by name or from a list in that order.

    `what` names the values in an error.
    """
    if isinstance(values, Mapping):
        if missing := [name for name in wanted if name not in values]:
            raise CallError(f"the {what} lack {missing[0]!r}; they hold {list(values)!r:.200}")
        return [values[name] for name in wanted]
    if not isinstance(values, Sequence | np.ndarray) or np.ndim(values[:1]) == 0:
        raise CallError(f"the {what} must be a dict by name or a list, not {values!r:.80}")
    if len(values) != len(wanted):
        raise CallError(f"the {what} have the wrong shape: {len(values)} instead of {len(wanted)}")
    return list(values)


def _read_numbers(values: Any, wanted: Sequence[str], what: str, shape: tuple[int, ...]) -> Array:
    """Return the entries of `_read_entries` as an array, if each holds real numbers of this `shape`."""
    try:
        entries = [np.reshape(entry, shape) for entry in _read_entries(values, wanted, what)]
        numbers = [float(number) for entry in entries for number in entry.ravel().tolist()]
        return np.reshape(numbers, (len(wanted), *shape))
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        expected = f"{shape[0]} real numbers, one for each time" if shape else "one real number"
        raise CallError(
            f"the {what} have the wrong shape or type: each must be {expected}, "
            f"but they are {values!r:.200}"
        ) from error
