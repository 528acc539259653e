"""The backend of several rigs: each point goes to the model of its own rig.

A response has the outputs of all rigs, and Jacobians by all parameters. The outputs of other rigs
have a Jacobian of 0, so they add no information. Their values are placeholders that meet all limits.
A row of the solver state holds the rig's number, and then the solver state of its model.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.variables import Input, Parameter, get_names, get_values
from procdoe.models.backend import Backend, Response, broadcast_theta
from procdoe.models.rigs.member import RigModel

# Gives one rig's response, from its points, its parameter values and any warm start.
Respond = Callable[[Array, Array, Array | None], Response]


@dataclass(frozen=True, eq=False)
class _Places:
    """Where the numbers of one rig's response go in that of all rigs."""

    parameters: Array
    effects: Array
    slacks: Array
    state: slice


class JointBackend(Backend):
    """Joins the backends of the `rigs` that take new runs. `inputs` and `declared` are those of all."""

    def __init__(
        self, rigs: Sequence[RigModel], inputs: Sequence[Input], declared: Sequence[Parameter]
    ) -> None:
        self._rigs = rigs
        self._backends = [rig.model.backend for rig in rigs]
        self._parameters = [item for item in declared if not item.fixed]
        # The sources of the columns of `Response.effects`.
        self._effects = [item.name for item in inputs if item.sigma]
        self._effects += [item.name for item in declared if item.between]
        self._placeholders = [
            _choose_placeholder(rig, name) for rig in rigs for name in get_names(rig.model.outputs)
        ]
        self.is_black_box = any(backend.is_black_box for backend in self._backends)
        self.inequality_names = [
            rig.qualify(name) for rig in rigs for name in rig.model.backend.inequality_names
        ]
        self.precision = max((backend.precision for backend in self._backends), default=0)
        self.accuracy = max((backend.accuracy for backend in self._backends), default=0)
        # For each bound of a state: its rig's number, and its index in that rig.
        self._bounds = [
            (rig.number, index)
            for rig in rigs
            for index in range(len(rig.model.backend.bound_families))
        ]
        self.bound_families = np.array(
            [self._backends[k].bound_families[i] * len(rigs) + k for k, i in self._bounds], int
        )

    @property
    def work(self) -> float:
        return float(np.mean([backend.work for backend in self._backends]))

    def fingerprint(self) -> str:
        return "".join(backend.fingerprint() for backend in self._backends)

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        responders = [backend.compute_response for backend in self._backends]
        return self.gather(responders, points, theta, warm_start)

    def simulate(self, points: Array, theta: Array) -> Response:
        def bind(backend: Backend) -> Respond:
            return lambda settings, values, _: backend.simulate(settings, values)

        return self.gather(list(map(bind, self._backends)), points, theta, None)

    def gather(
        self, responders: Sequence[Respond], points: Array, theta: Array, warm_start: Array | None
    ) -> Response:
        """Ask each rig's responder for its own points, and return the answers as one response."""
        count = len(points)
        outputs = np.tile(self._placeholders, (count, 1))
        joint = Response(
            outputs,
            np.zeros((*outputs.shape, len(self._parameters))),
            np.ones((count, sum(len(places.slacks) for places in self._places))),
            np.zeros((count, max(places.state.stop for places in self._places))),
            effects=np.zeros((*outputs.shape, len(self._effects))),
        )
        assert joint.effects is not None
        for rig, places, rows, thetas in self._split(points, theta):
            own_start = None if warm_start is None else warm_start[rows, places.state]
            answer = responders[rig.number](points[rows, rig.inputs], thetas, own_start)
            cells = (rows[:, None, None], np.r_[rig.outputs][:, None])
            joint.outputs[rows, rig.outputs] = answer.outputs
            joint.jacobians[*cells, places.parameters] = answer.jacobians
            if answer.effects is not None:
                joint.effects[*cells, places.effects] = answer.effects
            joint.solver_state[rows, 0] = rig.number
            # If all its points have failed, an answer may lack its slacks and its solver state.
            is_whole = answer.solved.any()
            joint.slacks[rows[:, None], places.slacks] = answer.slacks if is_whole else np.nan
            joint.solver_state[rows, places.state] = answer.solver_state if is_whole else np.nan
            joint.failures |= {int(rows[row]): cause for row, cause in answer.failures.items()}
            joint.calls += answer.calls
        return joint

    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        """Return the vector–Jacobian product. Cotangents of the effects may follow the Jacobians'."""
        gradient = np.zeros(points.shape)
        for rig, places, rows, thetas in self._split(points, theta):
            columns = np.append(places.parameters, len(self._parameters) + places.effects)
            columns = columns[columns < jacobian_cotangents.shape[2]]
            gradient[rows, rig.inputs] = rig.model.backend.compute_vjp(
                points[rows, rig.inputs],
                thetas,
                solver_state[rows, places.state],
                output_cotangents[rows, rig.outputs],
                jacobian_cotangents[rows, rig.outputs][:, :, columns],
            )
        return gradient

    def state_range(self, name: str, solver_state: Array) -> tuple[Array, Array]:
        rig, own_name = next(
            (rig, str(limit.quantity))
            for rig in self._rigs
            for limit in rig.limits
            if rig.qualify(str(limit.quantity)) == name
        )
        own_state = solver_state[:, self._places[rig.number].state]
        ends = rig.model.backend.state_range(own_name, own_state)
        is_own = solver_state[:, :1] == rig.number
        low, high = np.where(is_own, ends, _choose_placeholder(rig, own_name))
        return low, high

    def describe_active_bound(self, index: int) -> str:
        number, own_index = self._bounds[index]
        return self._rigs[number].model.whole.describe_active_bound(own_index)

    def _split(
        self, points: Array, theta: Array
    ) -> Iterator[tuple[RigModel, _Places, Array, Array]]:
        """Yield each rig that has points, with its places, its rows and its parameter values there."""
        thetas = broadcast_theta(points, theta)
        for rig, places in zip(self._rigs, self._places, strict=True):
            rows = rig.find_rows(points)
            if len(rows):
                yield rig, places, rows, thetas[rows[:, None], places.parameters]

    @functools.cached_property
    def _places(self) -> list[_Places]:
        """The slacks of all rigs' own inequalities come first, and those of all their bounds last."""
        widths = list(map(_measure_widths, self._rigs))
        bound_owners = [number for number, _ in self._bounds]
        other_owners = [
            number
            for number, (slacks, _) in enumerate(widths)
            for _ in range(slacks - bound_owners.count(number))
        ]
        places = []
        for rig, (_, state) in zip(self._rigs, widths, strict=True):
            effects = [rig.qualify(item.name) for item in rig.model.inputs if item.sigma]
            effects += [item.name for item in rig.model.declared if item.between]
            places.append(
                _Places(
                    np.array(rig.find_parameters(self._parameters), dtype=int),
                    np.array(list(map(self._effects.index, effects)), dtype=int),
                    np.flatnonzero(np.equal(other_owners + bound_owners, rig.number)),
                    slice(1, 1 + state),
                )
            )
        return places


def _measure_widths(rig: RigModel) -> tuple[int, int]:
    """Return the numbers of a rig's slacks and of the columns of its solver state."""
    model = rig.model
    if model.backend.is_black_box:
        return 0, 0
    assert rig.rest is not None
    answer = model.backend.simulate(
        rig.rest[None, : len(model.inputs)], get_values(model.parameters)
    )
    return answer.slacks.shape[1], answer.solver_state.shape[1]


def _choose_placeholder(rig: RigModel, name: str) -> float:
    """Return a value that lies well within the rig's limits on the quantity `name`."""
    limits = [limit for limit in rig.limits if limit.quantity == name]
    lower = max((limit.lower for limit in limits), default=-math.inf)
    upper = min((limit.upper for limit in limits), default=math.inf)
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    if math.isfinite(upper):
        return upper - 2 * abs(upper) - 1
    return 2 * abs(lower) + 1 if limits else 1.0
