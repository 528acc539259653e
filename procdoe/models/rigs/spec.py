"""The models of several rigs as one `ModelSpec`.

Its inputs are the rig, and then each rig's own inputs and switches. Its outputs are those of one rig
after another. They go by names such as "still.T". The parameters are shared, and keep their names.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from procdoe.core.aliases import Array
from procdoe.core.variables import RIG, Input, Output, Parameter, get_names, qualify_variable
from procdoe.models.rigs.backend import JointBackend
from procdoe.models.rigs.member import RigModel
from procdoe.models.spec import ModelSpec
from procdoe.noise.estimate import NoiseEstimate


@dataclass(frozen=True, eq=False)
class JointSpec(ModelSpec):
    """Several rigs as one model. It may have parameters that no rig has, such as a plant's."""

    whole: JointBackend
    rigs: tuple[RigModel, ...]
    unread: str = ""  # A signal that no run reads.

    @functools.cached_property
    def backend(self) -> JointBackend:
        return self.whole

    @property
    def open_rigs(self) -> list[RigModel]:
        """The rigs that take new runs. Only they have inputs and outputs here."""
        return [rig for rig in self.rigs if rig.rest is not None]

    @property
    def rest(self) -> Array:
        """A point at which every rig's inputs are at rest."""
        point = np.zeros(len(self.inputs))
        for rig in self.open_rigs:
            point[rig.columns] = rig.rest
        return point

    @functools.cached_property
    def signals(self) -> list[str]:
        return [rig.qualify(name) for rig in self.open_rigs for name in rig.model.signals]

    @property
    def control_columns(self) -> list[slice]:
        """The switches of a rig count as a control, so that a search turns stretches of them."""
        switches = [slice(rig.inputs.stop, rig.columns.stop) for rig in self.open_rigs]
        controls = self._shift_columns(lambda model: model.control_columns)
        return controls + [columns for columns in switches if columns.stop > columns.start + 1]

    @property
    def time_columns(self) -> list[slice]:
        return self._shift_columns(lambda model: model.time_columns)

    @property
    def may_skip_readings(self) -> bool:
        return any(rig.switched for rig in self.rigs)

    def find_read(self, points: Array) -> Array:
        is_read = np.zeros((len(points), len(self.outputs)), dtype=bool)
        for rig in self.open_rigs:
            rows = rig.find_rows(points)
            is_read[rows, rig.outputs] = rig.find_read(points[rows])
        return is_read & np.not_equal(self.signals, self.unread)

    def find_users(self, name: str, points: Array) -> Array:
        rig = next(rig for rig in self.open_rigs if name.startswith(rig.qualify("")))
        return np.isin(np.arange(len(points)), rig.find_rows(points))

    def switch_off_unread(self, points: Array) -> Array:
        """Return the points with no switch on for the `unread` signal."""
        points = points.copy()
        for rig in self.open_rigs:
            for column, output in enumerate(rig.switched, start=rig.inputs.stop):
                if self.signals[rig.first_output + output] == self.unread:
                    points[rig.find_rows(points), column] = 0
        return points

    def compute_times(self, points: Array) -> Array:
        return np.hstack([rig.model.compute_times(points[:, rig.inputs]) for rig in self.open_rigs])

    def embed(self, rig: RigModel, settings: Array) -> Array:
        """Return the points of one rig's `settings` (n, inputs). Switches that they lack are on."""
        points = np.tile(self.rest, (len(settings), 1))
        points[:, 0] = rig.number  # Without a name, the rig's own first input takes this column.
        points[:, rig.columns] = 1
        points[:, rig.first_input : rig.first_input + settings.shape[1]] = settings
        return points

    def with_parameters(self, parameters: Sequence[Parameter]) -> Self:
        return self._rejoin([rig.model for rig in self.rigs], parameters)

    def with_noise(self, estimate: NoiseEstimate) -> Self:
        models = [rig.model.with_noise(estimate.select_rig(rig.name)) for rig in self.rigs]
        return self._rejoin(models, tuple(map(estimate.apply_to_parameter, self.declared)))

    def without_effects(self) -> Self:
        declared = [dataclasses.replace(item, between={}) for item in self.declared]
        return self._rejoin([rig.model.without_effects() for rig in self.rigs], declared)

    def refine(self, is_black_box: bool | None = None) -> Self | None:
        finer = [rig.model.refine(is_black_box) for rig in self.rigs]
        models = [new or rig.model for new, rig in zip(finer, self.rigs, strict=True)]
        return self._rejoin(models, self.declared) if any(finer) else None

    def _rejoin(self, models: Sequence[ModelSpec], declared: Sequence[Parameter]) -> Self:
        """Return the same rigs with other models and parameters."""
        pairs = zip(self.rigs, models, strict=True)
        rigs = [dataclasses.replace(rig, model=model) for rig, model in pairs]
        return join_rigs(rigs, declared)  # type: ignore[return-value]

    def _shift_columns(self, select: Callable[[ModelSpec], list[slice]]) -> list[slice]:
        """Return the columns that `select` gives for each rig's model, as those of a whole point."""
        return [
            slice(rig.first_input + columns.start, rig.first_input + columns.stop)
            for rig in self.open_rigs
            for columns in select(rig.model)
        ]


def join_rigs(rigs: Sequence[RigModel], declared: Sequence[Parameter]) -> JointSpec:
    """Return the rigs as one model. Each rig's parameters become as they are in `declared`."""
    shared = {item.name: item for item in declared}
    names = [rig.name for rig in rigs if rig.rest is not None]
    inputs: list[Input] = []
    if any(names):
        inputs.append(Input(RIG, levels={name: k for k, name in enumerate(names)}))
    outputs: list[Output] = []
    aliases: dict[str, str] = {}
    placed = []
    for rig in rigs:
        own = tuple(shared[name] for name in get_names(rig.model.declared))
        model = rig.model
        if own != model.declared:
            model = dataclasses.replace(model, declared=own)
        if rig.rest is None:
            placed.append(dataclasses.replace(rig, model=model))
            continue
        placed.append(
            dataclasses.replace(
                rig,
                model=model,
                number=names.index(rig.name),
                first_input=len(inputs),
                first_output=len(outputs),
            )
        )
        for item in (*model.inputs, *rig.switches):
            inputs.append(dataclasses.replace(item, name=rig.qualify(item.name)))
            aliases.setdefault(item.name, inputs[-1].name)
        outputs += [qualify_variable(rig.name, item) for item in model.outputs]
    open_rigs = [rig for rig in placed if rig.rest is not None]
    covariance = join_covariances(
        [(rig.model.covariance, len(rig.model.outputs)) for rig in open_rigs]
    )
    backend = JointBackend(open_rigs, inputs, declared)
    return JointSpec(
        tuple(inputs),
        tuple(declared),
        tuple(outputs),
        covariance,
        backend,
        (),
        aliases,
        tuple(placed),
    )


def join_covariances(blocks: Sequence[tuple[Array | None, int]]) -> Array | None:
    """Join the rigs' noise covariances, each given with its size. A rig without one gets zeros."""
    if all(block is None for block, _ in blocks):
        return None
    return block_diag(
        *(np.zeros((size, size)) if block is None else block for block, size in blocks)
    )


def list_rigs(model: ModelSpec) -> Sequence[RigModel]:
    """Return the rigs of a joint model. Any other model is one rig without a name."""
    return model.rigs if isinstance(model, JointSpec) else [RigModel("", model, rest=np.zeros(0))]
