"""A model as the layers above see it. Users hold a `Model`, whose workings are private."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array
from procdoe.core.constraints import Constraint
from procdoe.core.protocol import Event
from procdoe.core.space import group_rows
from procdoe.core.tracing import NamedValues
from procdoe.core.variables import Input, Output, Parameter, get_free_mask, get_names, get_values
from procdoe.models.backend import Backend
from procdoe.models.effects import EffectsBackend
from procdoe.models.fixed_parameters import FixedParameterBackend
from procdoe.noise.estimate import NoiseEstimate
from procdoe.noise.planned import Noise


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where the predictions for a table come from.

    Cell (row, k) of the table is output `cells[row, k]` of `model` at `points[point_of[row]]`.
    """

    model: "ModelSpec"
    points: Array
    cells: Array
    covariance: Array | None  # Of one row's readings, if it is stated.
    point_of: Array


@dataclass(frozen=True, eq=False)
class DataLayout:
    """One way in which a table of results maps onto a model."""

    inputs: Sequence[Input]  # The columns that it needs,
    outputs: Sequence[Output]  # and those that it may fill.
    signals: Sequence[str]  # For each output, the measured quantity that it is a sample of.
    # From the rows' inputs, and a function that says where a row's cell is, for messages.
    arrange: Callable[[Array, Callable[[int, str], str]], Arrangement]
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)
    clock: "Clock | None" = None
    # If each row is one sample, the last input holds its time. With rigs, there may be one for each.
    time_names: Sequence[str] = ()

    @property
    def is_by_time(self) -> bool:
        return bool(self.time_names)

    @property
    def setting_count(self) -> int:
        """The number of inputs that come before any sampling times which a design chooses."""
        return len(self.inputs) - len(self.clock.chosen if self.clock else ())


@dataclass(frozen=True, eq=False)
class Clock:
    """Says which signal each output of a dynamic model is a sample of, and at what time."""

    time: Input
    signals: Sequence[Output]
    # For each output, its signal's name, and its time or the name of the input that holds it.
    samples: Mapping[str, tuple[str, float | str]]
    controls: Sequence["ControlProfile"]
    is_correlated: bool  # Whether a covariance links the samples of different times.
    list_steps: Callable[[Array], Sequence[Event]]  # The doses and changes at some settings.

    @functools.cached_property
    def times(self) -> list[float | str]:
        """The sampling times, or the names of the inputs that hold them."""
        return list(dict.fromkeys(time for _, time in self.samples.values()))

    @functools.cached_property
    def chosen(self) -> list[str]:
        """The names of the inputs that hold sampling times. They are the model's last inputs."""
        return [time for time in self.times if isinstance(time, str)]

    @functools.cached_property
    def series(self) -> dict[str, dict[float | str, int]]:
        """For each signal, its own `times` in order, each with the number of its output."""
        series: dict[str, dict[float | str, int]] = {item.name: {} for item in self.signals}
        for output, (signal, time) in enumerate(self.samples.values()):
            series[signal][time] = output
        return series

    def compute_times(self, inputs: Sequence[Input], points: Array) -> Array:
        """Return the times (n, outputs) of the samples at `points` (n, inputs)."""
        columns = dict(zip(get_names(inputs), points.T, strict=True))
        times = np.empty((len(points), len(self.samples)))
        for output, (_, time) in enumerate(self.samples.values()):
            times[:, output] = columns[time] if isinstance(time, str) else time
        return times


@dataclass(frozen=True, eq=False)
class ControlProfile:
    """An input that changes over time."""

    control: Input
    edges: Array
    columns: Sequence[int]  # Of a point, with the value on each piece or at each edge.
    stepped: bool


@dataclass(frozen=True, eq=False)
class Timeline:
    """What can be drawn of an experiment over time."""

    time: Input
    profiles: Sequence[ControlProfile]
    signals: Sequence[Output]
    sample_times: Callable[[Array], Sequence[Array]]  # Those of each signal, at one point.
    # From points and times to (points, times) arrays by name. A black box has none.
    curves: Callable[[Array, Array], Mapping[str, Array]] | None


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model's variables, its noise, and the backend that computes its numbers.

    Fixed parameters are part of `declared` and `whole`, but not of `parameters` and `backend`.
    """

    inputs: tuple[Input, ...]
    declared: tuple[Parameter, ...]
    outputs: tuple[Output, ...]
    covariance: Array | None  # Of the outputs' noise, in place of their sigmas.
    whole: Backend
    # On the inputs, and part of the model, such as the order of sampling times.
    constraints: tuple[Constraint, ...]
    # The names of inputs and outputs, by other names that tables, points and constraints may use.
    aliases: Mapping[str, str]
    # The model's own constraints on its predictions.
    limits: tuple[Constraint, ...] = dataclasses.field(default=(), kw_only=True)

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(item for item in self.declared if not item.fixed)

    @functools.cached_property
    def backend(self) -> Backend:
        if self.effect_count:
            return EffectsBackend(self.whole, self.inputs, self.declared)
        free = get_free_mask(self.declared)
        return (
            self.whole
            if free.all()
            else FixedParameterBackend(self.whole, get_values(self.declared), free)
        )

    @property
    def constants(self) -> dict[str, float]:
        return {item.name: item.value for item in self.declared if item.fixed}

    @property
    def signals(self) -> list[str]:
        """For each output, the name of the measured quantity that it is a sample of."""
        return get_names(self.outputs)

    @property
    def clock(self) -> Clock | None:
        """The times of the outputs, or None for a static model."""
        return None

    @property
    def control_columns(self) -> list[slice]:
        """For each control, the inputs that are its pieces."""
        return []

    @property
    def time_columns(self) -> list[slice]:
        """For each series of sampling times that the design chooses, its inputs."""
        return []

    @functools.cached_property
    def effect_count(self) -> int:
        """The number of inputs that have a sigma, and of parameters that vary."""
        sources = [item.sigma for item in self.inputs] + [item.between for item in self.declared]
        return sum(map(bool, sources))

    @functools.cached_property
    def noise(self) -> Noise:
        return Noise(self.outputs, self.covariance, self.signals)

    def noise_at(self, points: Array, thetas: Array | None = None) -> Noise:
        """Return the noise of runs at `points`. `thetas` (n, parameters) replace the present values."""
        if not self.noise.formulas:
            return self.noise
        p: dict[str, Any] = {item.name: item.value for item in self.declared}
        if thetas is not None:
            p |= zip(get_names(self.parameters), thetas.T[:, :, None], strict=True)
        return self.noise.bind(
            NamedValues("input", get_names(self.inputs), points.T[:, :, None]), p
        )

    @property
    def may_skip_readings(self) -> bool:
        """Whether a run may leave out some of its model's readings."""
        return False

    def find_read(self, points: Array) -> Array:
        """Return a mask (n, outputs) of the readings that runs at `points` take."""
        return np.ones((len(points), len(self.outputs)), dtype=bool)

    def find_users(self, name: str, points: Array) -> Array:
        """Return a mask (n,) of the points whose rig has the output or the state `name`."""
        return np.ones(len(points), dtype=bool)

    def compute_times(self, points: Array) -> Array:
        """Return the times (n, outputs) of the readings at `points`. A static model's are NaN."""
        if self.clock is None:
            return np.full((len(points), len(self.outputs)), np.nan)
        return self.clock.compute_times(self.inputs, points)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Return a copy with these values of parameters, by name."""
        return self.with_parameters(revalued(self.declared, values))

    def with_parameters(self, parameters: Sequence[Parameter]) -> Self:
        """Return a copy whose parameters are declared like those of the same names in `parameters`."""
        named = {item.name: item for item in parameters}
        return dataclasses.replace(self, declared=tuple(named[item.name] for item in self.declared))

    def with_noise(self, estimate: NoiseEstimate) -> Self:
        """Return a copy that declares the noise which a fit has found."""
        named = {*estimate.factors, *estimate.relative_sigmas, *estimate.correlation_times}
        keys = [
            item.name if item.name in named else signal
            for item, signal in zip(self.outputs, self.signals, strict=True)
        ]
        outputs = tuple(map(estimate.apply_to_output, self.outputs, keys))
        covariance = self.covariance
        if covariance is not None:
            factors = [estimate.factors.get(key, 1.0) for key in keys]
            covariance = covariance * np.outer(factors, factors)
            outputs = tuple(
                dataclasses.replace(item, sigma=None, relative_sigma=None) for item in outputs
            )
        return dataclasses.replace(
            self,
            inputs=tuple(map(estimate.apply_to_input, self.inputs)),
            declared=tuple(map(estimate.apply_to_parameter, self.declared)),
            outputs=outputs,
            covariance=covariance,
        )

    def refine(self, is_black_box: bool | None = None) -> Self | None:
        """Return the model with a smaller numerical error, or None if it cannot be refined.

        With `is_black_box`, only a model of that kind is refined.
        """
        finer = self.whole.refine() if is_black_box in (None, self.whole.is_black_box) else None
        return None if finer is None else dataclasses.replace(self, whole=finer)

    def without_effects(self) -> Self:
        """Return the same model with exact inputs, and with parameters that do not vary."""
        if not self.effect_count:
            return self
        return dataclasses.replace(
            self,
            inputs=tuple(dataclasses.replace(item, sigma=None) for item in self.inputs),
            declared=tuple(dataclasses.replace(item, between={}) for item in self.declared),
        )

    def watching(self, limited: Sequence[str]) -> Self:
        """Return a copy that is ready for limits on these outputs and states."""
        states = [name for name in dict.fromkeys(limited) if name not in get_names(self.outputs)]
        return dataclasses.replace(self, whole=self.whole.watching(states))

    def data_layouts(self) -> list[DataLayout]:
        """Return the forms that a table of results may take. The first has one row for each run."""
        return [
            DataLayout(
                self.inputs,
                self.outputs,
                get_names(self.outputs),
                self._row_for_each_run,
                self.aliases,
            )
        ]

    def timeline(self) -> Timeline | None:
        """Return what can be drawn over time, or None for a static model."""
        return None

    def _row_for_each_run(self, points: Array, _: Callable[[int, str], str]) -> Arrangement:
        cells = np.broadcast_to(np.arange(len(self.outputs)), (len(points), len(self.outputs)))
        distinct, point_of = group_rows(points)
        return Arrangement(self, distinct, cells, self.covariance, point_of)


def revalued(parameters: Sequence[Parameter], values: Mapping[str, float]) -> tuple[Parameter, ...]:
    """Return the parameters with new `values`, by name. An unknown name raises an InputError."""
    for name in values:
        checks.require_choice(name, "parameter", get_names(parameters))
    return tuple(
        dataclasses.replace(item, value=values.get(item.name, item.value)) for item in parameters
    )
