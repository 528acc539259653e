"""Outputs and derivatives of F(z, x, θ) = 0, y = g(z, x, θ), by the implicit function theorem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.checks import Array
from procdoe.core.errors import InputError, listing
from procdoe.models.implicit.solver import SquareSolver
from procdoe.models.kernel import Kernel, Response, for_each_point
from procdoe.models.symbolic.batch import Accelerated

_ENTRIES_PER_CHUNK = 2_000_000


@dataclass(frozen=True)
class Equations:
    """Symbolic columns in the unknowns `z`, the inputs `x` and the parameters `theta`."""

    z: ca.SX
    x: ca.SX
    theta: ca.SX
    residuals: ca.SX
    outputs: ca.SX
    slacks: ca.SX  # Inequalities of the model itself, ≥ 0 where they hold.
    guess: ca.SX  # In x and theta only.
    names: Sequence[str]  # Of the unknowns, like the bounds.
    lower: Array
    upper: Array


class ImplicitKernel(Kernel):
    """`references` (n, inputs + parameters) are tried in turn as the start of continuation."""

    def __init__(self, equations: Equations, references: Array) -> None:
        z, q = equations.z, ca.vertcat(equations.x, equations.theta)
        _require_square(equations)
        self._names = list(equations.names)
        self._references = references
        self._input_count = equations.x.numel()
        self._source = tracing.function(
            "equations", [z, q], [equations.residuals, equations.outputs, equations.slacks]
        )
        guess = tracing.function("guess", [q], [equations.guess])
        self._solver = SquareSolver(
            tracing.function("residual", [z, q], [equations.residuals]),
            guess,
            equations.lower,
            equations.upper,
        )
        self._start = f"{guess.serialize()} {equations.lower.tolist()} {equations.upper.tolist()}"
        self._forcing = Accelerated(
            tracing.function(
                "forcing", [z, q], [ca.jacobian(equations.residuals, equations.theta).T]
            )
        )
        tangent = ca.SX.sym("tangent", equations.theta.numel(), z.numel())
        total = total_derivative(equations.outputs, z, equations.theta, tangent.T)
        self._measure = Accelerated(
            tracing.function(
                "measure", [z, q, tangent], [equations.outputs, total.T, equations.slacks]
            )
        )
        size = z.numel()
        self._chunk = max(1, _ENTRIES_PER_CHUNK // (size * min(size, 100)))

    def respond(self, points: Array, theta: Array, nearby: Array | None = None) -> Response:
        return self._response(points, theta, nearby, differentiate=True)

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._response(points, theta, None, differentiate=False)

    def _response(
        self, points: Array, theta: Array, nearby: Array | None, *, differentiate: bool
    ) -> Response:
        q = _joined(points, theta)
        parts = []
        with np.errstate(all="ignore"):
            for start in range(0, max(len(q), 1), self._chunk):
                rows = slice(start, start + self._chunk)
                z = self._solver.solve(
                    q[rows], self._anchor, None if nearby is None else nearby[rows]
                )
                tangent = np.zeros((*z.shape, theta.shape[-1]))
                if differentiate:
                    forcing = self._forcing(z, q[rows])[0].reshape(tangent.shape)
                    tangent = -self._solver.matrices(z, q[rows]).solve(forcing)
                parts.append([*self._measure(z, q[rows], tangent), z])
        outputs, jacobians, slacks, roots = map(np.concatenate, zip(*parts, strict=True))
        jacobians = jacobians.reshape(*outputs.shape, theta.shape[-1])
        if not differentiate:
            jacobians = np.zeros_like(jacobians)
        response = Response(outputs, jacobians, slacks, roots)
        response.fail(
            np.isnan(roots).any(axis=1),
            "the equations have no regular solution within the unknowns' bounds that Newton's "
            "method, continuation or IPOPT could find; check the guesses and the inputs' bounds",
        )
        return response.screened()

    def pull_back(
        self, points: Array, theta: Array, memory: Array, output_seeds: Array, jacobian_seeds: Array
    ) -> Array:
        """Two adjoint solves: one removes the change of dz/dθ, the other that of z."""
        z, q = memory, _joined(points, theta)
        shape = (*z.shape, theta.shape[-1])
        tangent_seeds, lagrangian, carry = self._adjoints
        with np.errstate(all="ignore"):
            matrices = self._solver.matrices(z, q)
            tangent = -matrices.solve(self._forcing(z, q)[0].reshape(shape))
            seeds = tangent_seeds(z, q, jacobian_seeds)[0].reshape(shape)
            multipliers = -matrices.solve(seeds, transposed=True)
            by_z, by_x = lagrangian(z, q, tangent, multipliers, output_seeds, jacobian_seeds)
            return by_x - carry(z, q, matrices.solve(by_z[:, :, None], transposed=True))[0]

    def state_names(self) -> list[str]:
        return self._names

    def state_range(
        self, name: str, points: Array, theta: Array, memory: Array
    ) -> tuple[Array, Array]:
        values = memory[:, [self._names.index(name)]]
        return values, values

    def fingerprint(self) -> str:
        return self._source.serialize() + self._start

    @cached_property
    def _anchor(self) -> tuple[Array, Array] | None:
        """One solved point. It is fixed, so that no answer depends on what was asked before."""
        for q in self._references:
            root = self._solver.solve(q[None], None, None)[0]
            if not np.isnan(root).any():
                return root, q
        return None

    @cached_property
    def _adjoints(self) -> tuple[Accelerated, Accelerated, Accelerated]:
        z, q = self._source.sx_in()
        x, theta = q[: self._input_count], q[self._input_count :]
        residuals, outputs, _ = self._source(z, q)
        # NumPy's row-major (n, rows, parameters) arrays arrive transposed.
        tangent, multipliers = (ca.SX.sym(name, theta.numel(), z.numel()) for name in "tm")
        output_seeds = ca.SX.sym("output_seeds", outputs.numel())
        jacobian_seeds = ca.SX.sym("jacobian_seeds", theta.numel(), outputs.numel())
        adjoint = ca.SX.sym("adjoint", z.numel())
        total = (
            ca.dot(output_seeds, outputs)
            + ca.dot(jacobian_seeds.T, total_derivative(outputs, z, theta, tangent.T))
            + ca.dot(multipliers.T, total_derivative(residuals, z, theta, tangent.T))
        )
        gradient = ca.gradient(total, ca.vertcat(z, x))
        tangent_seeds = tracing.function(
            "tangent_seeds", [z, q, jacobian_seeds], [jacobian_seeds @ ca.jacobian(outputs, z)]
        )
        lagrangian = tracing.function(
            "lagrangian",
            [z, q, tangent, multipliers, output_seeds, jacobian_seeds],
            [gradient[: z.numel()], gradient[z.numel() :]],
        )
        carry = tracing.function("carry", [z, q, adjoint], [ca.jacobian(residuals, x).T @ adjoint])
        return Accelerated(tangent_seeds), Accelerated(lagrangian), Accelerated(carry)


def total_derivative(expression: ca.SX, z: ca.SX, theta: ca.SX, tangent: ca.SX) -> ca.SX:
    """d expression / dθ, given `tangent` = dz/dθ."""
    return ca.densify(ca.jacobian(expression, z) @ tangent + ca.jacobian(expression, theta))


def _joined(points: Array, theta: Array) -> Array:
    return np.hstack([points, for_each_point(points, theta)])


def _require_square(equations: Equations) -> None:
    unknowns, count = equations.z.numel(), equations.residuals.numel()
    if unknowns != count:
        raise InputError(
            f"The model is not square: it has {count} equation(s) for {unknowns} unknown(s). "
            f"{'Add equations or fix unknowns' if unknowns > count else 'Remove equations'} "
            "until the numbers match."
        )
    sparsity = ca.jacobian_sparsity(equations.residuals, equations.z)
    if ca.sprank(sparsity) < unknowns:
        from scipy.sparse.csgraph import maximum_bipartite_matching

        partners = maximum_bipartite_matching(ca.DM(sparsity, 1).sparse().tocsr(), "row")
        loose = [equations.names[index] for index in np.flatnonzero(partners < 0).tolist()]
        raise InputError(
            f"The equations do not determine {listing(loose)}, though their number is right. "
            "Look for a repeated equation, or one that holds no unknown."
        )
