"""Outputs and derivatives of F(z, x, θ) = 0, y = g(z, x, θ), by the implicit function theorem."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.checks import Array
from procdoe.models.implicit.atlas import Atlas
from procdoe.models.implicit.bounds import SoftBound, SoftBounds
from procdoe.models.implicit.folds import next_to_fold
from procdoe.models.implicit.limits import LimitSlopes
from procdoe.models.implicit.solver import SquareSolver
from procdoe.models.implicit.structure import require_square
from procdoe.models.kernel import (
    Kernel,
    LimitGradients,
    Opinion,
    Response,
    for_each_point,
    several_solutions,
)
from procdoe.models.symbolic.batch import Accelerated
from procdoe.models.symbolic.graph import instruction_work
from procdoe.models.symbolic.mapped import Mapped
from procdoe.models.symbolic.threads import Rebuilding, built_once, construction_lock
from procdoe.models.symbolic.zeros import LESS_TINY, TINY, Derived, Jacobian, Signature, limit_of

_ENTRIES_PER_CHUNK = 1_500_000
_SOLVED_AT_ONCE = 8  # Chunks. Newton's method makes its own parts of them.
# The audit evaluates the residuals by another route. They may be this share of their terms.
_AUDITED_RESIDUAL = 1e-6
_SAME_OUTPUT = 1e-6
_USUAL_ITERATIONS, _PER_ITERATION, _PER_NONZERO = 8, 8000, 600  # The last two in instructions.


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
    equation_names: Sequence[str]
    soft_bounds: Sequence[SoftBound] = ()


class ImplicitKernel(Rebuilding, Kernel):
    """`references` (n, inputs + parameters) are tried in turn as the start of continuation."""

    output_noise = 1e-12
    # From the unknowns, the points and the parameters, what the model has to say of them.
    review: Callable[[Array, Array, Array], Sequence[str]] | None = None

    def __init__(self, equations: Equations, references: Array) -> None:
        z, q = equations.z, ca.vertcat(equations.x, equations.theta)
        require_square(
            ca.jacobian_sparsity(equations.residuals, z), equations.names, equations.equation_names
        )
        self._bounds = SoftBounds(equations.soft_bounds, equations.names)
        self.bound_families = self._bounds.families
        self._names, self._equation_names = list(equations.names), equations.equation_names
        self._references = references
        self._limited: dict[tuple[int | str, ...], LimitSlopes] = {}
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
            equations.names,
            equations.equation_names,
            soft=bool(self._bounds),
        )
        self._start = f"{guess.serialize()} {equations.lower.tolist()} {equations.upper.tolist()}"
        arguments = [z, equations.x, equations.theta]
        self._forcing = Derived(
            tracing.function("residuals", arguments, [equations.residuals]), _by_parameters
        )
        self._measure = Derived(
            tracing.function("outputs", arguments, [equations.outputs, equations.slacks]),
            _in_total,
            exact=2,
        )
        size, nonzeros = z.numel(), len(self._solver.method.pattern.rows)
        self._chunk = max(8, _ENTRIES_PER_CHUNK // (min(size**2, 3 * nonzeros) + 10 * size))

    @built_once
    def work(self) -> float:
        method = self._solver.method
        each = instruction_work(method.linearised.plain.source) + _PER_NONZERO * len(
            method.pattern.rows
        )
        return _USUAL_ITERATIONS * (each + _PER_ITERATION)

    def respond(self, points: Array, theta: Array, nearby: Array | None = None) -> Response:
        return self._response(points, theta, nearby, differentiate=True)

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._response(points, theta, None, differentiate=False)

    def simulate_closely(self, points: Array, theta: Array, nearby: Array) -> Array:
        return self._response(points, theta, nearby, differentiate=False).outputs

    def _response(
        self, points: Array, theta: Array, nearby: Array | None, *, differentiate: bool
    ) -> Response:
        q = _joined(points, theta)
        roots, parts = np.empty((len(q), len(self._names))), []
        with np.errstate(all="ignore"):
            # Many at once, so that the few hard points share their further tries.
            for rows in _slices(len(q), _SOLVED_AT_ONCE * self._chunk):
                roots[rows] = self._solved(q[rows], None if nearby is None else nearby[rows])
            for rows in _slices(len(q), self._chunk):
                z = roots[rows]
                tangent = (
                    self._tangent(z, q[rows])
                    if differentiate
                    else np.zeros((*z.shape, theta.shape[-1]))
                )
                parts.append(self._measure(z, q[rows], tangent))
        outputs, slacks, jacobians = map(np.concatenate, zip(*parts, strict=True))
        jacobians = jacobians.reshape(*outputs.shape, theta.shape[-1])
        if not differentiate:
            jacobians = np.zeros_like(jacobians)
        response = Response(outputs, jacobians, slacks, np.hstack([roots, q]))
        if (unsolved := np.asarray(np.isnan(roots).any(axis=1))).any():
            # Finding a cause is slow, and only the first is ever shown.
            first = int(unsolved.argmax())
            response.failures[first] = self._solver.explain(q[first])
            response.fail(unsolved, "the equations have no regular solution that could be found")
        return response.screened()

    def _roots(self, memory: Array) -> Array:
        """The memory holds each root, and then the inputs and parameters that it belongs to."""
        return np.ascontiguousarray(memory[:, : len(self._names)])

    def _tangent(self, z: Array, q: Array) -> Array:
        """dz/dθ. Where unknowns are exactly 0, its limit may have to stand in."""

        def at(z: Array, q: Array) -> Array:
            forcing = self._forcing(z, q)[0].reshape(*z.shape, q.shape[1] - self._input_count)
            return -self._solver.matrices(z, q).solve(forcing)

        tangent = at(z, q)
        if len(
            rows := np.flatnonzero(~np.isfinite(tangent).all(axis=(1, 2)) & (z == 0).any(axis=1))
        ):
            beside = (self._solver.method.beside_zero(z[rows], tiny) for tiny in (TINY, LESS_TINY))
            tangent[rows] = limit_of(*(at(nudged, q[rows]) for nudged in beside))
        return tangent

    def _solved(self, q: Array, nearby: Array | None) -> Array:
        anchor, size, z = (
            self._anchor,
            len(self._names),
            np.full((len(q), len(self._names)), np.nan),
        )
        known = np.zeros(len(q), dtype=bool) if nearby is None else np.isfinite(nearby).all(axis=1)
        atlas, untried = self._atlas, np.ones(len(q), dtype=bool)
        if nearby is not None and known.any():
            roots, origins = nearby[:, :size].copy(), nearby[:, size:].copy()
            if atlas is not None and (nearer := atlas.is_nearer(q, origins)).any():
                (roots[nearer], origins[nearer]), untried = atlas.nearest(q[nearer]), ~nearer
            z[known] = self._solver.follow(roots[known], origins[known], q[known])
        if atlas is not None and len(rows := np.flatnonzero(np.isnan(z[:, 0]) & untried)):
            z[rows] = self._solver.follow(*atlas.nearest(q[rows]), q[rows])
        # A step of a search that fails is just shortened, which is cheaper than a rescue.
        for rescue in (False, True):
            if len(rows := np.flatnonzero(np.isnan(z[:, 0]) & (known != rescue))):
                z[rows] = self._solver.solve(q[rows], anchor, None, rescue=rescue)
        return z

    @cached_property
    def _atlas(self) -> Atlas | None:
        return Atlas.if_needed(self._solver, self._anchor, self._references, self._input_count)

    def second_opinion(self, points: Array, theta: Array, response: Response) -> Opinion:
        z, q, method = self._roots(response.memory), _joined(points, theta), self._solver.method
        with np.errstate(all="ignore"):
            residuals = Mapped(self._source, self._source.n_instructions())(z, q)[0]
            # What the equations change by if everything in them changes a little.
            terms = method.pattern.sums(
                method.linearised(z, q)[1], np.abs(z) + 1e-9 * np.abs(z).max(axis=1, keepdims=True)
            )
            terms += np.abs(method.residual(z, q * (1 + 1e-3))[0]) * 1e3
            others, tangent = self._solver.other_roots(z, q), self._tangent(z, q)
            changes = np.abs(self._measure(others, q, tangent)[0] - response.outputs)
            others[(changes <= _SAME_OUTPUT * np.abs(response.outputs)).all(axis=1)] = np.nan
            folds = next_to_fold(self._solver, z, q, tangent)
        objections = {
            row: f"the solution leaves a residual of {residuals[row, index]:.3g} in equation "
            f"{self._equation_names[index]}"
            for row, index in np.argwhere(
                np.abs(residuals) > _AUDITED_RESIDUAL * terms + 1e-14
            ).tolist()
        }
        remarks = several_solutions(self._names, z, others)
        return Opinion(
            objections,
            self._bounds.forgiven(z) | self.broken_bounds(response) | remarks,
            np.flatnonzero(folds).tolist(),
            notes=self.review(z, points, q[:, points.shape[1] :]) if self.review else (),
        )

    def pull_back(
        self, points: Array, theta: Array, memory: Array, output_seeds: Array, jacobian_seeds: Array
    ) -> Array:
        """Two adjoint solves: one removes the change of dz/dθ, the other that of z."""
        z, q = self._roots(memory), _joined(points, theta)
        shape = (*z.shape, theta.shape[-1])
        tangent_seeds, lagrangian, carry = self._adjoints
        with np.errstate(all="ignore"):
            matrices = self._solver.matrices(z, q)
            tangent = -matrices.solve(self._forcing(z, q)[0].reshape(shape))
            seeds = tangent_seeds(z, q, jacobian_seeds)[0].reshape(shape)
            multipliers = -matrices.solve(seeds, transposed=True)
            by_z, by_x = lagrangian(z, q, tangent, multipliers, output_seeds, jacobian_seeds)
            return by_x - carry(z, q, matrices.solve(by_z[:, :, None], transposed=True))[0]

    def limit_gradients(
        self, points: Array, theta: Array, memory: Array, quantities: Sequence[int | str]
    ) -> LimitGradients:
        with construction_lock:
            if (key := tuple(quantities)) not in self._limited:
                self._limited[key] = LimitSlopes(self._source, self._input_count, self._names, key)
        found = self._limited[key](self._solver, self._roots(memory), _joined(points, theta))
        slacks, rest = np.split(found, [self._source.numel_out(2)], axis=1)
        return LimitGradients(slacks, [(rest[:, [k]],) * 2 for k in range(len(quantities))])

    def broken_bounds(self, response: Response) -> dict[int, str]:
        return self._bounds.broken(response.memory, response.slacks)

    def bound_as_limit(self, index: int) -> str:
        return self._bounds.as_limit(index)

    def state_names(self) -> list[str]:
        return self._names

    def state_range(self, name: str, memory: Array) -> tuple[Array, Array]:
        values = memory[:, [self._names.index(name)]]
        return values, values

    def fingerprint(self) -> str:
        return self._source.serialize() + self._start

    @cached_property
    def _anchor(self) -> tuple[Array, Array] | None:
        """One solved point. It is fixed, so that no answer depends on what was asked before."""
        ways = [lambda q: self._solver.solve(q, None, None)]
        ways += [lambda q: self._solver.from_guess(q, free=True)] * bool(self._bounds)
        for way, q in itertools.product(ways, self._references):
            root = way(q[None])[0]
            if not np.isnan(root).any():
                self._solver.matrices(root[None], q[None]).set_pivot_order()
                return root, q
        return None

    @built_once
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


def total_derivative(
    expression: ca.SX, z: ca.SX, theta: ca.SX, tangent: ca.SX, jacobian: Jacobian = ca.jacobian
) -> ca.SX:
    """d expression / dθ, given `tangent` = dz/dθ."""
    return ca.densify(jacobian(expression, z) @ tangent + jacobian(expression, theta))


def _by_parameters(arguments: list[ca.SX], results: list[ca.SX], jacobian: Jacobian) -> Signature:
    z, x, theta = arguments
    return [z, ca.vertcat(x, theta)], [jacobian(results[0], theta).T]


def _in_total(arguments: list[ca.SX], results: list[ca.SX], jacobian: Jacobian) -> Signature:
    z, x, theta = arguments
    tangent = ca.SX.sym("tangent", theta.numel(), z.numel())
    total = total_derivative(results[0], z, theta, tangent.T, jacobian)
    return [z, ca.vertcat(x, theta), tangent], [*results, total.T]


def _slices(count: int, size: int) -> list[slice]:
    """At least one, so that an empty batch keeps its shapes."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def _joined(points: Array, theta: Array) -> Array:
    return np.hstack([points, for_each_point(points, theta)])
