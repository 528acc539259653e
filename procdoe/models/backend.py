"""The interface through which every kind of model gives its numbers to the rest of procdoe."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from procdoe.core.aliases import Array
from procdoe.engine.symbolic.graph import Constants

_ARRAYS = ("outputs", "jacobians", "slacks", "solver_state")  # The first fields of a Response.


@dataclass
class Response:
    """A model's outputs and Jacobians at n points. The rows listed in `failures` hold NaN.

    Such a row may keep some outputs with their derivatives. A fit uses them, but a design does not.
    """

    outputs: Array  # (n, outputs)
    jacobians: Array  # (n, outputs, parameters), unscaled.
    slacks: Array  # (n, limits): the model's own inequalities, which are ≥ 0 where they hold.
    # (n, any): what the backend needs to come back to these points, such as the solved unknowns.
    solver_state: Array
    failures: dict[int, str] = field(default_factory=dict)  # By row, the cause of each failure.
    calls: int = 0  # How often a black box was called.
    effects: Array | None = None  # (n, outputs, any): the derivatives by random effects, if any.
    # By row, where a Jacobian comes from differences: an array (outputs, 1 + parameters), with the
    # numerical noise of each output, and then the errors of its derivatives.
    errors: dict[int, Array] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)  # What a black box read, with any digests.

    @classmethod
    def of(cls, outputs: Array, jacobians: Array, solver_state: Array | None = None) -> Self:
        """Return a response without slacks, and by default without a solver state."""
        nothing = np.empty((len(outputs), 0))
        return cls(outputs, jacobians, nothing, nothing if solver_state is None else solver_state)

    @classmethod
    def concatenate(cls, parts: Sequence["Response"]) -> Self:
        """Return one response with the rows of all parts, in order.

        A part whose rows all failed need not have slacks, a solver state or effects.
        """
        arrays: list[Any] = [
            _concatenate_rows([getattr(part, name) for part in parts]) for name in _ARRAYS
        ]
        whole = cls(*arrays)
        if found := [part.effects.shape[1:] for part in parts if part.effects is not None]:
            whole.effects = np.concatenate(
                [
                    np.zeros((len(part.outputs), *found[0]))
                    if part.effects is None
                    else part.effects
                    for part in parts
                ]
            )
        start = 0
        for part in parts:
            whole.failures |= {start + row: text for row, text in part.failures.items()}
            whole.errors |= {start + row: table for row, table in part.errors.items()}
            whole.calls += part.calls
            start += len(part.outputs)
        return whole

    def take(self, rows: Array) -> "Response":
        """Return the numbers of some `rows`, without any failures, errors or calls."""
        arrays = {name: getattr(self, name)[rows] for name in _ARRAYS}
        return Response(**arrays, effects=None if self.effects is None else self.effects[rows])

    @property
    def solved(self) -> Array:
        """A mask (n,) of the rows that did not fail."""
        mask = np.ones(len(self.outputs), dtype=bool)
        mask[list(self.failures)] = False
        return mask

    def fail(self, rows: Array, cause: str) -> None:
        """Mark the rows of a mask as failed. A row keeps the first cause that it is given."""
        if rows.any():
            for row in np.flatnonzero(rows).tolist():
                self.failures.setdefault(row, cause)
            for array in (self.outputs, self.jacobians, self.slacks):
                array[rows] = np.nan

    def fail_non_finite(self) -> Self:
        """Mark each row with NaN or infinity as failed, but keep its sound outputs. Return self."""
        # Testing the whole arrays first is far quicker than testing each row.
        if not (np.isfinite(self.outputs).all() and np.isfinite(self.jacobians).all()):
            is_finite = np.isfinite(self.outputs)
            gaps = ~(is_finite & np.isfinite(self.jacobians).all(axis=2))
            for rows, cause in (
                (~is_finite.all(axis=1), "an output is NaN or infinite"),
                (
                    gaps.any(axis=1),
                    "a derivative is NaN or infinite (a root of a parameter that is 0 has none)",
                ),
            ):
                for row in np.flatnonzero(rows).tolist():
                    self.failures.setdefault(row, cause)
            self.outputs[gaps] = np.nan
            self.jacobians[gaps] = np.nan
            self.slacks[gaps.any(axis=1)] = np.nan
        return self


@dataclass(frozen=True, eq=False)
class CrossCheck:
    """What a backend finds when it checks a response by independent means."""

    objections: dict[int, str] = field(default_factory=dict)  # By row, why its numbers are wrong.
    # By row, what users should know about numbers that are right, such as a second root.
    remarks: dict[int, str] = field(default_factory=dict)
    # The rows next to a turning point, where the solution ends and its sensitivities are infinite.
    turning_points: list[int] = field(default_factory=list)
    # The lowest and the highest value (n,) of each watched state, with NaN where it is unknown.
    ranges: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    notes: Sequence[str] = ()  # The sentences that the model's own `review` returned.


@dataclass(frozen=True, eq=False)
class LimitGradients:
    """The gradients of limited quantities by the inputs. Each array is (n, any, inputs)."""

    slacks: Array  # The gradients of the model's own inequalities.
    # For each quantity, the gradients of its lowest and of its highest values.
    ranges: list[tuple[Array, Array]]


class Backend(ABC):
    """The numerical part of a model.

    A subclass must supply `compute_response` and `fingerprint`. The other methods have defaults
    that suit a model without gradients, states or processes.

    In all methods, `points` is (n, inputs). `theta` is (parameters,), or (n, parameters) with a row
    for each point. `solver_state` comes from the response at those very points.
    """

    # Black boxes are evaluated point by point, are journalled, and have no input gradients.
    is_black_box = False
    drops_constants = False  # See `fix_parameters`.
    # Sensitivities smaller than this, relative to the largest, are numerical noise.
    precision = 1e-10
    accuracy = 0.0  # The relative error that the Jacobians may have.
    output_noise = 1e-15  # The relative error that the outputs of `simulate_precisely` may have.
    inequality_names: Sequence[str] = ()  # Of the first slacks, which are the model's own limits.
    # The last slacks may belong to bounds of states. This holds the number of each one's family.
    bound_families: Array = np.zeros(0, dtype=int)

    @property
    def work(self) -> float:
        """About how many instructions one Jacobian takes. A core does some 1e10 in a second."""
        return math.inf

    @abstractmethod
    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        """Return the outputs and their Jacobians by the parameters.

        `warm_start` is the solver state of a response at points close by, with a row for each.
        """

    @abstractmethod
    def fingerprint(self) -> str:
        """Return a text that changes whenever the answers of `compute_response` could."""

    def simulate(self, points: Array, theta: Array) -> Response:
        """Return the outputs, in a response whose Jacobians may be left as zeros."""
        return self.compute_response(points, theta)

    def simulate_precisely(self, points: Array, theta: Array, warm_start: Array) -> Array:
        """Return outputs (n, outputs) that are precise enough for finite differences.

        They lie on the same branch of solutions as the solver state `warm_start`.
        """
        return self.simulate(points, theta).outputs

    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        """Return the vector–Jacobian product (n, inputs), with NaN where there is none.

        At each point, this is the gradient by the inputs of Σ output_cotangents · outputs +
        Σ jacobian_cotangents · jacobians. The cotangents have the shapes of what they multiply.
        """
        return np.full(points.shape, np.nan)

    def compute_output_gradients(
        self, points: Array, theta: Array, solver_state: Array, output: int, outputs: int
    ) -> Array:
        """Return the gradient (n, 1, inputs) of the output numbered `output`, out of `outputs`."""
        cotangents = np.zeros((len(points), outputs))
        cotangents[:, output] = 1
        return self.compute_vjp(
            points, theta, solver_state, cotangents, np.zeros((*cotangents.shape, theta.shape[-1]))
        )[:, None]

    def compute_limit_gradients(
        self, points: Array, theta: Array, solver_state: Array, quantities: Sequence[int | str]
    ) -> LimitGradients | None:
        """Return the gradients of the model's slacks and of `quantities` by the inputs.

        A quantity is an output's number or a state's name. None tells the caller to use finite
        differences.
        """
        return None

    def fix_parameters(self, constants: Constants) -> "Backend":
        """Return a backend that takes these values as constants, and does not differentiate by them.

        Their columns of the Jacobians are 0. If `drops_constants`, they are not part of θ at all.
        """
        return self

    def refine(self) -> Self | None:
        """Return a backend with a smaller numerical error, or None if there is none."""
        return None

    def cross_check(self, points: Array, theta: Array, response: Response) -> CrossCheck:
        """Check a response without failures by independent means."""
        return CrossCheck()

    def trajectories(self, points: Array, theta: Array, times: Array) -> dict[str, Array]:
        """Return each variable and each signal of a dynamic model, as (n, times) arrays."""
        return {}

    def state_names(self) -> list[str]:
        """Return the names of the states and unknowns that constraints may limit."""
        return []

    def watching(self, names: Sequence[str]) -> Self:
        """Return a backend whose `state_range` knows these states."""
        return self

    def state_range(self, name: str, solver_state: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest values (n, any) that a state takes at each point."""
        raise KeyError(name)

    def describe_broken_bounds(self, response: Response) -> dict[int, str]:
        """Return a message for each row at which the solution is beyond a bound of a state."""
        return {}

    def describe_active_bound(self, index: int) -> str:
        """Return the note that a bound of a state limits the design.

        `index` is that bound's position in `bound_families`.
        """
        raise IndexError(index)

    def source_files(self) -> Sequence[Path]:
        """Return the user's files whose imports another process may need."""
        return ()

    def would_fail_again(self, cause: str) -> bool:
        """Return whether a failure that a journal holds, with this cause, still counts."""
        return True

    def release(self) -> None:
        """End any process that the backend keeps between calls."""
        return


def broadcast_theta(points: Array, theta: Array) -> Array:
    """Return `theta` with shape (n, parameters), so with a row for each point. Do not write to it."""
    shape = (len(points), theta.shape[-1])
    return theta if theta.shape == shape else np.broadcast_to(theta, shape)


def describe_other_roots(names: Sequence[str], roots: Array, others: Array) -> dict[int, str]:
    """Return a remark for each row at which the equations have a second root.

    `roots` and `others` are (n, unknowns), and `others` is NaN where no second root is known. A
    remark names the unknown with the largest relative difference.
    """
    remarks = {}
    for row, (root, other) in enumerate(zip(roots, others, strict=True)):
        if not np.isnan(other).any():
            sizes = np.abs(root) + np.abs(other)
            index = (np.abs(root - other) / (sizes + 1e-9 * sizes.max())).argmax()
            remarks[row] = (
                f"the equations have several solutions: {names[index]} = {root[index]:.6g} was used, "
                f"and {other[index]:.6g} is another. Choose one by the unknowns' bounds"
            )
    return remarks


def _concatenate_rows(arrays: list[Array]) -> Array:
    """Concatenate the arrays, with NaN in place of each one that is narrower than the widest."""
    width = max(array.shape[1] for array in arrays)
    return np.concatenate(
        [a if a.shape[1] == width else np.full((len(a), width), np.nan) for a in arrays]
    )
