"""The timetable of experiments over time: when to change a control, to dose and to sample."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.protocol import Event, Protocol
from procdoe.core.variables import Input, Variable, format_setting, get_names, get_values
from procdoe.models.spec import ControlProfile
from procdoe.models.timed.course import round_time

if TYPE_CHECKING:
    from procdoe.models.timed.spec import TimedSpec


def build_protocol(model: "TimedSpec", points: Array, is_read: Array | None = None) -> Protocol:
    """Return the steps of the experiments at `points` (n, inputs).

    `is_read` is a mask (n, outputs) of the readings that are taken. By default, all are.
    """
    if is_read is None:
        is_read = np.ones((len(points), len(model.outputs)), dtype=bool)
    timetable = model.timetable
    time = timetable.time
    if "time" not in get_names([*timetable.declared, *timetable.signals]):
        time = replace(time, name="time")  # On paper, t is too like T.
    inputs = tuple(
        Input(item.name, item.lower, item.upper, item.unit, levels=item.levels)
        for item in timetable.declared
    )
    events = tuple(_list_events(model, *pair) for pair in zip(points, is_read, strict=True))
    return Protocol(time, inputs, timetable.signals, events)


def list_steps(model: "TimedSpec", point: Array) -> list[Event]:
    """Return one experiment's doses and changes of controls. `point` may lack the sampling times."""
    clock = model.clock
    plain = _get_plain_settings(model, point)
    changing = [profile for profile in clock.controls if len(profile.columns) > 1]
    doses = [Event(time, action, plain) for time, action in _list_doses(model, point)]
    actions = defaultdict(list)
    settings: dict[float, dict[str, float]] = defaultdict(plain.copy)
    for profile in changing:
        for time, action, value in _list_changes(profile, point, clock.time):
            actions[time].append(action)
            settings[time][profile.control.name] = value
    changes = [Event(time, "; ".join(own), settings[time]) for time, own in sorted(actions.items())]
    # The controls are set before anything else happens.
    return [*changes[:1], *doses, *changes[1:]]


def _list_events(model: "TimedSpec", point: Array, is_read: Array) -> tuple[Event, ...]:
    """Return one experiment's events in order. A sample comes before a dose at the same time."""
    samples = _list_samples(model, point, is_read)
    steps = list_steps(model, point)
    first = int(any(len(profile.columns) > 1 for profile in model.clock.controls))
    events = [*steps[:first], *samples, *steps[first:]]
    return tuple(sorted(events, key=lambda event: round_time(event.time)))


def _list_samples(model: "TimedSpec", point: Array, is_read: Array) -> list[Event]:
    """Return one experiment's samples. The signals that are read at the same time share one.

    A signal that is read twice at one time needs a second sample.
    """
    (exact,) = model.clock.compute_times(model.inputs, point[None])
    times = [round_time(time) for time in exact]
    repeats = Counter[tuple[str, float]]()
    signals = defaultdict(list)
    for signal, time in itertools.compress(zip(model.signals, times, strict=True), is_read):
        repeats[signal, time] += 1
        signals[time, repeats[signal, time]].append(signal)
    plain = _get_plain_settings(model, point)
    count = len(model.timetable.signals)
    return [
        Event(time, "sample", plain, tuple(names) if len(names) < count else ())
        for (time, _), names in signals.items()
    ]


def _get_plain_settings(model: "TimedSpec", point: Array) -> dict[str, float]:
    """Return the settings that stay the same throughout an experiment."""
    values = dict(zip(get_names(model.inputs), point.tolist(), strict=False))
    return {name: values[name] for name in get_names(model.timetable.declared) if name in values}


def _list_changes(
    profile: ControlProfile, point: Array, time: Input
) -> Iterator[tuple[float, str, float]]:
    """Yield the time, the instruction and the value for each value of a control."""
    control = profile.control
    values = point[profile.columns].tolist()
    edges = [round_time(edge) for edge in profile.edges]
    for index, value in enumerate(values):
        action = f"set {control.name} to {_describe(control, value)}"
        if not profile.stepped and index + 1 < len(values):
            action = (
                f"ramp {control.name} from {format_setting(control, value)} to "
                f"{_describe(control, values[index + 1])} at {_describe(time, edges[index + 1])}"
            )
        yield edges[index], action, value


def _list_doses(model: "TimedSpec", point: Array) -> Iterator[tuple[float, str]]:
    """Yield the time and the instruction for each dose within the horizon."""
    timetable = model.timetable
    free = [index for index, item in enumerate(model.declared) if not item.fixed]
    measured = {item.name: item for item in timetable.signals}
    for index, dose in enumerate(timetable.compute_doses(point, get_values(model.declared))):
        state = timetable.dosed[index]
        with_unit = state if state.unit else measured.get(state.name, state)
        action = f"dose: raise {state.name} by {_describe(with_unit, dose.amount)}"
        patterns = [timetable.doses.jac_sparsity(part, 1) for part in (0, 1)]
        if any(pattern.has_nz(index, k) for pattern in patterns for k in free):
            action += " (by the model's parameters)"
        if dose.time <= timetable.time.upper and not state.name.startswith("_"):
            yield dose.time, action


def _describe(item: Variable, value: float) -> str:
    return f"{format_setting(item, value)} {item.unit}".rstrip()
