"""The outputs y = g(z, x, θ) of a system F(z, x, θ) = 0, and their derivatives.

The unknowns z are found by Newton's method and continuation (see `engine.roots`). With
J = ∂F/∂z, the implicit function theorem then gives the tangent T = dz/dθ and the Jacobian:

    J T = −∂F/∂θ,    dy/dθ = ∂g/∂z T + ∂g/∂θ.

Gradients by the inputs x come from the adjoint method, applied to both of these systems.

q stands for x followed by θ. A row of the solver state holds a root z, and then its q.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.engine.roots.linear import MatrixBatch
from procdoe.engine.roots.solver import SquareSolver
from procdoe.engine.roots.start_up import StartUpSolver
from procdoe.engine.roots.structure import require_square
from procdoe.engine.roots.turning_points import is_near_turning_point
from procdoe.engine.roots.warm_starts import WarmStartTable, needs_warm_starts
from procdoe.engine.symbolic.batch import BatchFunction
from procdoe.engine.symbolic.graph import Constants, estimate_instructions, fix_entries
from procdoe.engine.symbolic.interpreted_function import InterpretedFunction
from procdoe.engine.symbolic.regularisation import (
    LESS_TINY,
    TINY,
    DerivativeFunction,
    FunctionDefinition,
    JacobianMethod,
    estimate_limit,
)
from procdoe.engine.symbolic.threads import (
    TransientCacheMixin,
    construction_lock,
    locked_cached_property,
)
from procdoe.models.backend import (
    Backend,
    CrossCheck,
    LimitGradients,
    Response,
    broadcast_theta,
    describe_other_roots,
)
from procdoe.models.implicit.bounds import SoftBound, SoftBounds
from procdoe.models.implicit.limits import LimitDerivatives
from procdoe.models.implicit.restarts import Restart, apply_restarts

# Points are differentiated in chunks that hold about this many numbers, which limits the memory.
_ENTRIES_PER_CHUNK = 1_500_000
# This many chunks are solved at once, so that their few hard points share the further attempts.
# Newton's method divides them into parts of its own.
_CHUNKS_PER_SOLVE = 8
# The cross-check accepts a residual of up to this share of its equation's terms.
_CHECKED_RESIDUAL = 1e-6
_SAME_OUTPUT = 1e-6  # A second root does not matter if no output differs by more than this share.
# For the estimate of `work`: the usual number of Newton iterations, and the instructions that one
# takes beside the equations, as a fixed part and for each nonzero of J.
_USUAL_ITERATIONS = 8
_WORK_PER_ITERATION = 8000
_WORK_PER_NONZERO = 600


@dataclass(frozen=True)
class ImplicitEquations:
    """An implicit model as symbolic columns in the unknowns z, the inputs x and the parameters θ."""

    z: ca.SX
    x: ca.SX
    theta: ca.SX
    residuals: ca.SX  # F, which is 0 at a solution.
    outputs: ca.SX  # g.
    slacks: ca.SX  # The model's own inequalities, which are ≥ 0 where they hold.
    guess: ca.SX  # Starting values for z, in x and θ only.
    # The names and the bounds of the unknowns.
    names: Sequence[str]
    lower: Array
    upper: Array
    equation_names: Sequence[str]
    # Bounds that limit the design rather than the solver. If there are any, it may follow a branch
    # beyond `lower` and `upper`, and a negative slack then rules that point out.
    soft_bounds: Sequence[SoftBound] = ()
    inequality_names: Sequence[str] = ()  # Of the slacks that come before those of the bounds.
    # If it is given, F is dz/dt, and the root is the one that is reached from the guess.
    settling_time: float | None = None


class ImplicitBackend(TransientCacheMixin, Backend):
    """The backend of a square system of equations.

    `references` (n, inputs + parameters) are values of q that span the design space. The first
    that can be solved is the start of continuation.
    """

    output_noise = 1e-12
    # The user's own check of the solutions, which `cross_check` calls. It maps (z, x, θ), each with
    # a row for each point, to sentences for the result's notes.
    review: Callable[[Array, Array, Array], Sequence[str]] | None = None
    restart: Restart | None = None  # The user's own choice among the solutions.

    def __init__(self, equations: ImplicitEquations, references: Array) -> None:
        z = equations.z
        q = ca.vertcat(equations.x, equations.theta)
        residuals = equations.residuals
        self._names = list(equations.names)
        self._equation_names = equations.equation_names
        require_square(ca.jacobian_sparsity(residuals, z), self._names, self._equation_names)
        self._soft_bounds = equations.soft_bounds
        self._bounds = SoftBounds(equations.soft_bounds, self._names)
        self.bound_families = self._bounds.families
        self.inequality_names = equations.inequality_names
        self._references = references
        self._limit_derivatives: dict[tuple[int | str, ...], LimitDerivatives] = {}
        self._input_count = equations.x.numel()
        self._source = tracing.build_function(
            "equations", [z, q], [residuals, equations.outputs, equations.slacks]
        )
        self._settling_time = equations.settling_time
        build_solver: Callable[..., SquareSolver] = SquareSolver
        if self._settling_time:
            build_solver = functools.partial(StartUpSolver, settling_time=self._settling_time)
        self._solver = build_solver(
            tracing.build_function("residual", [z, q], [residuals]),
            tracing.build_function("guess", [q], [equations.guess]),
            equations.lower,
            equations.upper,
            self._names,
            self._equation_names,
            soft=bool(equations.soft_bounds),
        )
        self._newton = self._solver.newton
        arguments = [z, equations.x, equations.theta]
        self._forcing = DerivativeFunction(
            tracing.build_function("residuals", arguments, [residuals]), _derive_forcing
        )
        self._measure = DerivativeFunction(
            tracing.build_function("outputs", arguments, [equations.outputs, equations.slacks]),
            _derive_measurement,
            value_count=2,
        )
        size = z.numel()
        entries_per_point = min(size**2, 3 * self._newton.pattern.count) + 10 * size
        self._chunk_size = max(8, _ENTRIES_PER_CHUNK // entries_per_point)

    @locked_cached_property
    def work(self) -> float:
        equations = estimate_instructions(self._newton.linearisation.unregularised.source)
        elimination = _WORK_PER_NONZERO * self._newton.pattern.count
        return _USUAL_ITERATIONS * (equations + elimination + _WORK_PER_ITERATION)

    def fingerprint(self) -> str:
        # The guess and the bounds are part of it, since they choose among several roots.
        newton = self._newton
        start = f"{newton.guess.source.serialize()} {newton.lower.tolist()} {newton.upper.tolist()}"
        return self._source.serialize() + start + str(self._settling_time or "")

    def fix_parameters(self, constants: Constants) -> Backend:
        return self._build_fixed(constants)

    @locked_cached_property
    def _build_fixed(self) -> Callable[[Constants], Backend]:
        @functools.lru_cache(4)
        def build(constants: Constants) -> Backend:
            z, q = self._source.sx_in()
            newton = self._newton
            residuals, outputs, slacks = fix_entries(self._source, constants)(z, q)
            equations = ImplicitEquations(
                z,
                q[: self._input_count, 0],
                q[self._input_count :, 0],
                residuals,
                outputs,
                slacks,
                newton.guess.source(q),
                self._names,
                newton.lower,
                newton.upper,
                self._equation_names,
                self._soft_bounds,
                self.inequality_names,
                self._settling_time,
            )
            backend = ImplicitBackend(equations, self._references)
            backend.review = self.review
            backend.restart = self.restart
            return backend

        return build

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        return self._evaluate(points, theta, warm_start, differentiate=True)

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._evaluate(points, theta, None)

    def simulate_precisely(self, points: Array, theta: Array, warm_start: Array) -> Array:
        return self._evaluate(points, theta, warm_start).outputs

    @np.errstate(all="ignore")
    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        """Return the gradient by x of the scalar φ = ȳ · y + S̄ · dy/dθ, for the cotangents ȳ, S̄.

        φ depends on x through z and through T, so it takes two adjoint solves:

        1. Multipliers Λ from Jᵀ Λ = −∂φ/∂T make the Lagrangian L = φ + Λ · (J T + ∂F/∂θ)
           stationary in T.
        2. With λ from Jᵀ λ = ∂L/∂z, the gradient is ∂L/∂x − (∂F/∂x)ᵀ λ.
        """
        z = self._get_roots(solver_state)
        q = join_knowns(points, theta)
        tangent_gradient, lagrangian_gradient, input_vjp = self._adjoint_functions
        jacobians = self._newton.compute_jacobians(z, q)
        tangent = self._solve_tangent(jacobians, z, q)
        by_tangent = tangent_gradient(z, q, jacobian_cotangents)[0].reshape(tangent.shape)
        multipliers = -jacobians.solve(by_tangent, transposed=True)
        by_z, by_x = lagrangian_gradient(
            z, q, tangent, multipliers, output_cotangents, jacobian_cotangents
        )
        adjoint = jacobians.solve(by_z[:, :, None], transposed=True)
        return by_x - input_vjp(z, q, adjoint)[0]

    def compute_limit_gradients(
        self, points: Array, theta: Array, solver_state: Array, quantities: Sequence[int | str]
    ) -> LimitGradients:
        key = tuple(quantities)
        cache = self._limit_derivatives
        with construction_lock:
            if key not in cache:
                cache[key] = LimitDerivatives(self._source, self._input_count, self._names, key)
        found = cache[key](self._newton, self._get_roots(solver_state), join_knowns(points, theta))
        slacks, rest = np.split(found, [self._source.numel_out(2)], axis=1)
        # A quantity has one value at each point, which is both its lowest and its highest.
        return LimitGradients(slacks, [(rest[:, [k]],) * 2 for k in range(len(key))])

    def cross_check(self, points: Array, theta: Array, response: Response) -> CrossCheck:
        """Check the residuals in CasADi's interpreter, and look for other roots and turning points."""
        z = self._get_roots(response.solver_state)
        q = join_knowns(points, theta)
        newton = self._newton
        with np.errstate(all="ignore"):
            residuals = InterpretedFunction(self._source, self._source.n_instructions())(z, q)[0]
            # The size of an equation's terms is its response to a relative change of z and of q.
            sizes = np.abs(z) + 1e-9 * np.abs(z).max(axis=1, keepdims=True)
            terms = newton.pattern.sum_magnitudes(newton.linearisation(z, q)[1], sizes)
            terms += np.abs(newton.residual(z, q * (1 + 1e-3))[0]) * 1e3
            others = np.full(z.shape, np.nan)
            if not self.restart:
                others = self._solver.find_other_roots(z, q)
            tangent = self._compute_tangent(z, q)
            changes = np.abs(self._measure(others, q, tangent)[0] - response.outputs)
            others[(changes <= _SAME_OUTPUT * np.abs(response.outputs)).all(axis=1)] = np.nan
            turning = is_near_turning_point(self._solver.relaxed_newton, z, q, tangent)
        too_large = np.abs(residuals) > _CHECKED_RESIDUAL * terms + 1e-14
        return CrossCheck(
            {
                row: f"the solution leaves a residual of {residuals[row, index]:.3g} in equation "
                f"{self._equation_names[index]}"
                for row, index in np.argwhere(too_large).tolist()
            },
            self._bounds.describe_overshoots(z)
            | self.describe_broken_bounds(response)
            | describe_other_roots(self._names, z, others),
            np.flatnonzero(turning).tolist(),
            notes=self.review(z, points, q[:, self._input_count :]) if self.review else (),
        )

    def describe_broken_bounds(self, response: Response) -> dict[int, str]:
        return self._bounds.describe_violations(response.solver_state, response.slacks)

    def describe_active_bound(self, index: int) -> str:
        return self._bounds.describe_active(index)

    def state_names(self) -> list[str]:
        return self._names

    def state_range(self, name: str, solver_state: Array) -> tuple[Array, Array]:
        values = solver_state[:, [self._names.index(name)]]
        return values, values

    def _evaluate(
        self, points: Array, theta: Array, warm_start: Array | None, differentiate: bool = False
    ) -> Response:
        """Solve the equations and compute the outputs. Without `differentiate`, the Jacobians are 0."""
        q = join_knowns(points, theta)
        if warm_start is None:
            warm_start = np.full((len(q), 1), np.nan)  # NaN marks a point that has none.
        roots = np.empty((len(q), len(self._names)))
        parts = []
        with np.errstate(all="ignore"):
            for rows in _split_rows(len(q), _CHUNKS_PER_SOLVE * self._chunk_size):
                roots[rows] = self._find_roots(q[rows], warm_start[rows])
            for rows in _split_rows(len(q), self._chunk_size):
                z = roots[rows]
                if differentiate:
                    tangent = self._compute_tangent(z, q[rows])
                else:
                    tangent = np.zeros((*z.shape, theta.shape[-1]))
                parts.append(self._measure(z, q[rows], tangent))
        outputs, slacks, jacobians = map(np.concatenate, zip(*parts, strict=True))
        if not differentiate:
            jacobians[:] = 0
        jacobians = jacobians.reshape(*outputs.shape, theta.shape[-1])
        response = Response(outputs, jacobians, slacks, np.hstack([roots, q]))
        unsolved = np.any(np.isnan(roots), axis=1)
        if unsolved.any():
            # Finding a cause is slow, and only the first is ever shown.
            first = int(unsolved.argmax())
            response.failures[first] = self._explain_failure(q[first])
            response.fail(unsolved, "the equations have no regular solution that could be found")
        return response.fail_non_finite()

    def _explain_failure(self, q: Array) -> str:
        if self.restart and np.isfinite(self._solver.solve(q[None], rescue=False)).all():
            return (
                "no solution passes the model's own test. That of a mixture's stability fails "
                "where three liquids form"
            )
        return self._solver.explain_failure(q)

    def _find_roots(self, q: Array, warm_start: Array) -> Array:
        """Return the roots (n, unknowns), with NaN where none was found.

        Continuation starts from a point's `warm_start`, a row of solver state, or from the table
        of warm starts if that is nearer. The table is the second choice, and then the solver
        starts afresh.
        """
        size = len(self._names)
        if self.restart:
            warm_roots = np.broadcast_to(warm_start[:, :size], (len(q), size))
            return self._solve_with_restarts(self.restart, q, warm_roots)
        solver = self._solver
        table = self._warm_start_table
        z = np.full((len(q), size), np.nan)
        is_warm = np.isfinite(warm_start).all(axis=1)
        used_table = np.zeros(len(q), dtype=bool)
        if is_warm.any():
            roots, origins = np.hsplit(warm_start.copy(), [size])
            if table:
                used_table = table.is_nearer(q, origins)
                roots[used_table], origins[used_table] = table.find_nearest(q[used_table])
            z[is_warm] = solver.follow_branch(roots[is_warm], origins[is_warm], q[is_warm])
        if table and len(rows := np.flatnonzero(np.isnan(z[:, 0]) & ~used_table)):
            z[rows] = solver.follow_branch(*table.find_nearest(q[rows]), q[rows])
        # A point with a warm start is a step of a search. If it fails, the search just shortens
        # the step, which is cheaper than the solver's last resorts (`rescue`): multistart and IPOPT.
        for chosen, rescue in ((is_warm, False), (~is_warm, True)):
            if len(rows := np.flatnonzero(np.isnan(z[:, 0]) & chosen)):
                z[rows] = solver.solve(q[rows], self._reference, rescue=rescue)
        return z

    def _solve_with_restarts(self, restart: Restart, q: Array, warm_roots: Array) -> Array:
        """Return the roots that `restart` accepts. Its starts take the place of all further attempts."""
        roots = self._solver.solve(q, warm_start=warm_roots, rescue=False)
        return apply_restarts(self._newton, restart, roots, q, self._input_count)

    def _get_roots(self, solver_state: Array) -> Array:
        return np.ascontiguousarray(solver_state[:, : len(self._names)])

    def _solve_tangent(self, jacobians: MatrixBatch, z: Array, q: Array) -> Array:
        """Solve J T = −∂F/∂θ for T, of shape (n, unknowns, parameters)."""
        forcing = self._forcing(z, q)[0].reshape(*z.shape, q.shape[1] - self._input_count)
        return -jacobians.solve(forcing)

    def _compute_tangent(self, z: Array, q: Array) -> Array:
        """Return T = dz/dθ. Where it is undefined at unknowns of exactly 0, its limit stands in."""

        def solve_at(z: Array, q: Array) -> Array:
            return self._solve_tangent(self._newton.compute_jacobians(z, q), z, q)

        tangent = solve_at(z, q)
        rows = ~np.isfinite(tangent).all(axis=(1, 2)) & (z == 0).any(axis=1)
        if rows.any():
            nudged = (self._newton.nudge_zeros(z[rows], tiny) for tiny in (TINY, LESS_TINY))
            tangent[rows] = estimate_limit(*(solve_at(point, q[rows]) for point in nudged))
        return tangent

    @functools.cached_property
    def _reference(self) -> tuple[Array, Array] | None:
        """The first of the references that can be solved, as a pair (z, q).

        It is fixed, so that no answer depends on what was asked before. Its Jacobian also sets the
        pivot order. A root beyond the soft bounds is taken only if no reference has one within.
        """
        relaxed = self._solver.relaxed_newton
        methods: list[Callable[[Array], Array]] = [self._solver.solve]
        if relaxed is not self._newton:
            methods.append(lambda q: relaxed(relaxed.guess(q)[0], q))
        for solve in methods:
            for q in self._references[:, None]:
                z = solve(q)
                if not np.isnan(z).any():
                    self._newton.compute_jacobians(z, q).set_pivot_order()
                    return z[0], q[0]
        return None

    @functools.cached_property
    def _warm_start_table(self) -> WarmStartTable | None:
        """Solved points all over the design space, if the system needs them."""
        solver = self._solver
        if self._reference and self._input_count and needs_warm_starts(solver, self._references):
            return WarmStartTable(solver, self._reference, self._references, self._input_count)
        return None

    @locked_cached_property
    def _adjoint_functions(self) -> list[BatchFunction]:
        """The functions for ∂φ/∂T, for (∂L/∂z, ∂L/∂x) and for (∂F/∂x)ᵀ λ. See `compute_vjp`."""
        z, q = self._source.sx_in()
        x = q[: self._input_count]
        theta = q[self._input_count :]
        residuals, outputs, _ = self._source(z, q)
        # NumPy's row-major (n, rows, parameters) arrays arrive transposed.
        tangent, multipliers = (ca.SX.sym(name, theta.numel(), z.numel()) for name in "tm")
        output_cotangents = ca.SX.sym("output_cotangents", outputs.numel())
        jacobian_cotangents = ca.SX.sym("jacobian_cotangents", theta.numel(), outputs.numel())
        adjoint = ca.SX.sym("adjoint", z.numel())
        lagrangian = (
            ca.dot(output_cotangents, outputs)
            + ca.dot(jacobian_cotangents.T, _apply_chain_rule(outputs, z, theta, tangent.T))
            + ca.dot(multipliers.T, _apply_chain_rule(residuals, z, theta, tangent.T))
        )
        gradient = ca.gradient(lagrangian, ca.vertcat(z, x))
        signatures = [
            ([jacobian_cotangents], [jacobian_cotangents @ ca.jacobian(outputs, z)]),
            (
                [tangent, multipliers, output_cotangents, jacobian_cotangents],
                [gradient[: z.numel()], gradient[z.numel() :]],
            ),
            ([adjoint], [ca.jacobian(residuals, x).T @ adjoint]),
        ]
        return [
            BatchFunction(tracing.build_function("adjoint", [z, q, *arguments], results))
            for arguments, results in signatures
        ]


def _apply_chain_rule(
    expression: ca.SX,
    z: ca.SX,
    theta: ca.SX,
    tangent: ca.SX,
    jacobian: JacobianMethod = ca.jacobian,
) -> ca.SX:
    """Return the total derivative of `expression` by θ, given `tangent` = dz/dθ."""
    return ca.densify(jacobian(expression, z) @ tangent + jacobian(expression, theta))


def _derive_forcing(
    arguments: list[ca.SX], results: list[ca.SX], jacobian: JacobianMethod
) -> FunctionDefinition:
    """Turn (z, x, θ) → F into (z, q) → ∂F/∂θ, transposed for NumPy's row-major order."""
    z, x, theta = arguments
    return [z, ca.vertcat(x, theta)], [jacobian(results[0], theta).T]


def _derive_measurement(
    arguments: list[ca.SX], results: list[ca.SX], jacobian: JacobianMethod
) -> FunctionDefinition:
    """Turn (z, x, θ) → (y, slacks) into (z, q, T) → (y, slacks, dy/dθ), in row-major order."""
    z, x, theta = arguments
    tangent = ca.SX.sym("tangent", theta.numel(), z.numel())
    total = _apply_chain_rule(results[0], z, theta, tangent.T, jacobian)
    return [z, ca.vertcat(x, theta), tangent], [*results, total.T]


def _split_rows(count: int, size: int) -> list[slice]:
    """Return slices of `size` rows. There is at least one, so that an empty batch keeps its shapes."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def join_knowns(points: Array, theta: Array) -> Array:
    """Return q, of shape (n, inputs + parameters)."""
    return np.hstack([points, broadcast_theta(points, theta)])
