"""The constraints on the inputs as slacks c(x) ≥ 0 or c(x) = 0, and the projection onto them.

Linear constraints are kept as a matrix. Others are evaluated by CasADi, with their gradients. All
lengths are shares of the inputs' ranges, so that units do not matter.
"""

import math
from collections.abc import Mapping, Sequence

import casadi as ca
import daqp
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.transform import Transform

# A point meets a constraint if changing its inputs by this share of their own sizes would do so.
FEASIBILITY = 1e-10
_PROJECTED = 1e-3 * FEASIBILITY  # A projection aims well within that.
_LEAST_SIZE = 1e-5  # An input at 0 counts as having this share of its range as its size.
_MOST_PROJECTION_STEPS = 60
_LINEAR_OPERATIONS = {
    ca.OP_INPUT,
    ca.OP_OUTPUT,
    ca.OP_CONST,
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_MUL,
    ca.OP_DIV,
    ca.OP_NEG,
    ca.OP_TWICE,
}


class Slacks:
    """The slacks of `constraints` on the inputs in `box`, which go by `names` and by `aliases`.

    Each entry of a constraint's quantity gives one slack for each of its finite limits. The slack is
    divided by the entry's interquartile range over the box, so that all are of a like size.
    `is_equality` marks the slacks that must be 0, and not just 0 or more.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        box: Transform,
        names: Sequence[str],
        aliases: Mapping[str, str],
    ) -> None:
        self._box = box
        x = ca.SX.sym("x", len(names))
        named = tracing.NamedValues("input", names, x)
        named |= {alias: named[name] for alias, name in aliases.items() if name in named}
        probe = box.from_unit(np.random.default_rng(0).random((64, len(names))))
        slacks = ca.SX(0, 1)
        is_equality = []
        for position, constraint in enumerate(constraints, start=1):
            what = f"Constraint {position} on the inputs"
            assert callable(constraint.quantity)
            quantity = tracing.stack_column(tracing.trace(constraint.quantity, what, named), what)
            target = constraint.lower if constraint.lower == constraint.upper else constraint.equals
            limits = {1: constraint.lower, -1: constraint.upper} if target is None else {1: target}
            for entry in ca.vertsplit(quantity):
                if entry.op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
                    raise InputError(
                        f"{what} returns a comparison. Return the quantity itself, and give its "
                        "limit as `lower`, `upper` or `equals`."
                    )
                values = _evaluate(tracing.build_function("probe", [x], [ca.densify(entry)]), probe)
                values = values[np.isfinite(values)]
                spread = np.ptp(np.percentile(values, [25, 75])) if len(values) else 0
                for sign, limit in limits.items():
                    if math.isfinite(limit):
                        slacks = ca.vertcat(slacks, sign * (entry - limit) / (spread or 1.0))
                        is_equality.append(target is not None)
        self.is_equality = np.array(is_equality, dtype=bool)
        table = ca.horzcat(slacks, ca.jacobian(slacks, x) @ ca.diag(box.width))
        self._function = tracing.build_function("slacks", [x], [ca.densify(table.T)])
        operations = map(self._function.instruction_id, range(self._function.n_instructions()))
        # A step function has a constant gradient too, so the operations must confirm it.
        self.is_linear = (
            not ca.depends_on(table[:, 1:], x) and set(operations) <= _LINEAR_OPERATIONS
        )
        self._at_origin = _evaluate(self._function, np.zeros((1, len(names))))[0]

    def linearise(self, points: Array) -> tuple[Array, Array]:
        """Return the slacks (n, slacks), and their gradients (n, slacks, inputs) by the shares."""
        if not self.is_linear:
            table = _evaluate(self._function, points)
            return table[:, :, 0], table[:, :, 1:]
        matrix = self._at_origin[:, 1:]
        values = self._at_origin[:, 0] + points @ (matrix / self._box.width).T
        return values, np.broadcast_to(matrix, (len(points), *matrix.shape))

    def are_met(
        self, points: Array, values: Array, gradients: Array, tolerance: float = FEASIBILITY
    ) -> Array:
        """Return a mask of the points that satisfy every constraint, given what `linearise` returns."""
        violations = np.where(self.is_equality, np.abs(values), -values)
        return np.asarray(
            (violations <= tolerance * self._measure_sizes(points, gradients)).all(axis=1)
        )

    def _measure_sizes(self, points: Array, gradients: Array) -> Array:
        """Return how far each slack (n, slacks) would move if each input changed by its own size.

        This is local, since a product or an exponential can be vastly larger elsewhere in the box.
        """
        sizes = np.abs(points) / self._box.width + _LEAST_SIZE
        if self.is_linear:
            return sizes @ np.abs(self._at_origin[:, 1:]).T
        return np.vecdot(np.nan_to_num(np.abs(gradients), posinf=0), sizes[:, None])

    def project(self, points: Array, movable: Array) -> Array:
        """Move points onto the constraints that they violate, by the inputs in the mask `movable`.

        Each step is the shortest one within the box that satisfies the linearised constraints. That
        is a quadratic programme, and one step is exact if the constraints are linear. Where the
        linearised constraints have no solution, the point stops.
        """
        box = self._box
        points = points.clip(box.lower, box.upper)
        movable = np.broadcast_to(movable, points.shape)
        rows = np.flatnonzero(movable.any(axis=1))
        identity = np.eye(points.shape[1])
        no_cost = np.zeros(points.shape[1])
        for _ in range(_MOST_PROJECTION_STEPS):
            values, gradients = self.linearise(points[rows])
            pending = ~self.are_met(points[rows], values, gradients, _PROJECTED) & np.isfinite(
                gradients
            ).all(axis=(1, 2))
            rows = rows[pending]
            if not len(rows):
                break
            shares = box.to_unit(points[rows])
            sizes = self._measure_sizes(points[rows], gradients[pending]) + 1e-300
            needed = -values[pending] / sizes
            # DAQP takes the bounds of the variables first, and then those of the constraints.
            lower = np.hstack([-shares * movable[rows], needed])
            upper = np.hstack(
                [(1 - shares) * movable[rows], np.where(self.is_equality, needed, np.inf)]
            )
            steps = np.zeros(shares.shape)
            for index, normals in enumerate(gradients[pending] / sizes[:, :, None]):
                step, _, exit_flag, _ = daqp.solve(
                    identity, no_cost, normals, upper[index], lower[index], primal_tol=_PROJECTED
                )
                if exit_flag > 0:
                    steps[index] = step
            moved = points[rows] + steps * movable[rows] * box.width
            # A step that was meant to end on a bound should do so exactly.
            moved = np.where(shares + steps < _PROJECTED * shares, box.lower, moved)
            moved = np.where(shares + steps > 1 - _PROJECTED, box.upper, moved)
            has_moved = (moved != points[rows]).any(axis=1)
            points[rows] = moved
            rows = rows[has_moved]
        return points


def _evaluate(function: ca.Function, points: Array) -> Array:
    """Return a dense function's transposed matrix at each of `points`, with shape (n, columns, rows).

    The result is written in place, since CasADi's conversion to an array would swallow a Ctrl-C.
    """
    points = np.ascontiguousarray(points, dtype=float)
    results = np.empty((len(points), *function.size_out(0)[::-1]))
    if results.size:
        buffer, evaluate = function.map(len(points)).buffer()
        buffer.set_arg(0, points.data)
        buffer.set_res(0, results.data)
        evaluate()
    return results
