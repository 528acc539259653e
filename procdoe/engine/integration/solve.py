"""One solve of a batch of initial value problems with events, by one stepper.

The time-stepping program runs each point until it is done, fails, or needs to be reinitialised. The
`EventHandler` then reinitialises all points that wait, and the program goes on. Every point has its
own steps and events, so its result does not depend on the others.

The gradient by the control coefficients takes the same way backward: the adjoint pass over the
steps alternates with the adjoints of the reinitialisations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from procdoe.core import tracing
from procdoe.core.aliases import Array
from procdoe.engine.integration import adjoint_pass, error_control, time_stepping
from procdoe.engine.integration.equations import DaeEquations
from procdoe.engine.integration.event_handling import EventHandler, EventState, Jump
from procdoe.engine.integration.pointwise import PointwiseFunction
from procdoe.engine.integration.rows import RowArrays
from procdoe.engine.integration.schedule import Schedule
from procdoe.engine.integration.status import MAX_EVENTS, MAX_STATE_EVENTS, Status
from procdoe.engine.integration.steppers.stepper import Stepper
from procdoe.engine.integration.system import OdeSystem
from procdoe.engine.integration.timed_doses import TimedDoses
from procdoe.engine.symbolic.batch import BatchFunction, Executable, build_executable
from procdoe.engine.symbolic.graph import stack_column
from procdoe.engine.symbolic.program import RECORD
from procdoe.engine.symbolic.threads import locked_cached_property

# Events within this fraction of the horizon of each other are at the same time. A point chatters
# if it has more of those in a row than two for each switch, and these spare ones.
_SAME_EVENT_TIME = 1e-9
_SPARE_EVENTS = 10


@dataclass(frozen=True, eq=False)
class Batch(RowArrays):
    """The initial value problems of n points."""

    coefficients: Array  # (n, pieces, control coefficients)
    theta: Array  # (n, parameters)
    scales: Array  # (n, parameters): the factors on the sensitivities.
    schedule: Schedule

    def __len__(self) -> int:
        return len(self.theta)


@dataclass(frozen=True)
class SolveSettings:
    """The settings of one solve. Each is copied into the record's field of the same name."""

    tolerance: float  # The relative error allowed in one step.
    decay_ratio: float  # See `error_control`.
    max_steps_ahead: float  # With more explicit steps to go, a stiff point gives up.
    tape_length: int  # The most steps that are kept for the adjoint pass. With 0, there is none.


@dataclass(frozen=True, eq=False)
class Event:
    """A reinitialisation of some points, as it is kept for the adjoint pass."""

    rows: Array
    steps: Array  # (rows, 1): the number of steps before it.
    stop: Array  # (rows, 1): the number of stops before it.
    jump: Jump


class HybridSystem(OdeSystem):
    """A system with what a solve evaluates outside the loop, which all steppers share."""

    def __init__(self, equations: DaeEquations, watched: Sequence[str]) -> None:
        super().__init__(equations, watched)
        self.event_handler = EventHandler(self)
        inputs = equations.express_inputs(self.coefficients, ca.SX(0))
        start = self.w if equations.starts_steady else equations.start(inputs, self.theta)
        self.initial_state = PointwiseFunction(
            self, equations.apply_first_events(start, inputs, self.theta)
        )
        peak, startup_size = ca.SX.sym("size", self.variable_count, 1, 2)
        settings = ca.SX.sym("setting", 2).nonzeros()
        new_peak, new_startup_size = error_control.adopt_state(self.augmented, peak, startup_size)
        _, errors, _, sizes = error_control.compute_scales(
            self.w, new_peak, new_startup_size, *settings
        )
        # (augmented state, peak, start-up size, decay ratio, tolerance) -> the new peak, the allowed
        # errors, the typical sizes and the new start-up sizes.
        arguments = [self.augmented, peak, startup_size, *settings]
        self.sizing = BatchFunction(
            tracing.build_function("sizing", arguments, [new_peak, errors, sizes, new_startup_size])
        )

    def make_schedule(self, times: Array, *, watching: bool) -> Schedule:
        """Return the stops for these sampling times (n, samples)."""
        equations = self.equations
        switches = self.time_events.list_times(np.nanmax(times, initial=equations.horizon))
        doses = np.array([dose.time for dose in self.timed_doses])
        return Schedule.of(equations.edges, times, switches, doses, watching)

    @locked_cached_property
    def dose_amounts(self) -> PointwiseFunction:
        return PointwiseFunction(self, stack_column(dose.amount for dose in self.timed_doses))

    @locked_cached_property
    def slope(self) -> BatchFunction:
        return BatchFunction(self.time_derivative)


class StepperPrograms:
    """The forward and the adjoint program of one stepper. Each is compiled when it is first run."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self.loop = time_stepping.TimeSteppingLoop(stepper).program

    @locked_cached_property
    def forward(self) -> Executable:
        return build_executable(self.loop)

    @locked_cached_property
    def backward(self) -> Executable:
        return build_executable(adjoint_pass.build_program(self.stepper))


class ForwardSolve:
    """Solves a batch when it is made, and keeps the results.

    `startup_sizes` (n, variables) stand in for the sizes of variables that start from 0. `steady` holds
    the augmented states before a start from steady state. Afterwards,
    `now` holds each point's record at its end, and `tables` the results at the stops. Both are
    described in `time_stepping`. With a tape, `events` lists the reinitialisations, from t = 0 on.
    """

    def __init__(
        self,
        system: HybridSystem,
        programs: StepperPrograms,
        batch: Batch,
        startup_sizes: Array,
        settings: SolveSettings,
        steady: Array | float = 0.0,
    ) -> None:
        self.system = system
        self._programs = programs
        self._batch = batch
        self._tape_length = settings.tape_length
        self._doses = TimedDoses(system, batch)
        count = len(batch)
        self.now, record = _make_record(time_stepping.define_fields(system), count)
        self.status = self.now["status"][:, 0]
        self.tables = {RECORD: record, **self._make_tables()}
        self.events: list[Event] = []
        self._modes = np.zeros((count, system.switch_count))
        # Each point's events: all, those of switches on states, and those since the time last moved.
        self.event_counts = np.zeros((count, 3))
        self._last_event_time = np.full(count, -np.inf)
        self.now["augmented"] = steady
        self._initialise(startup_sizes, settings)
        while len(rows := self._find_rows(Status.RUNNING)):
            programs.forward.run(self.tables, rows)
            if len(rows := self._find_rows(Status.AT_EDGE)):
                self._restart(rows)
            if len(rows := self._find_rows(Status.AT_SWITCH)):
                self._handle_events(rows)

    def compute_vjp(self, cotangents: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the gradient of Σ cotangents · (augmented state at the stops) by the coefficients.

        `cotangents` is (n, stops, augmented state), and the gradient is (n, pieces, coefficients).
        It is NaN for a point that is not in the mask `wanted`, that failed, or whose steps did not
        fit on the tape. The second result is the gradient by the `steady` states.
        """
        system = self.system
        batch = self._batch
        now = self.now
        back, record = _make_record(adjoint_pass.define_fields(system), len(batch))
        back["steps"] = now["steps"]
        back["stop"] = now["stop"]
        back["sizes"] = self._compute_sizes(slice(None))[2]
        adjoint = back["adjoint"]
        gradient = np.zeros(batch.coefficients.shape)
        tables = self.tables | {RECORD: record, "cotangents": cotangents, "gradient": gradient}
        tables["by_doses"] = np.zeros(self.tables["doses"].shape)
        usable = wanted & (self.status == Status.DONE) & (now["steps"][:, 0] <= self._tape_length)
        for event in reversed(self.events):
            rows = event.rows
            back["first_step"][rows] = event.steps
            back["first_stop"][rows] = event.stop
            back["constants"][rows] = event.jump.projection_arguments[2]
            self._programs.backward.run(tables, rows[usable[rows]])
            adjoint[rows], by_jump = system.event_handler.compute_vjp(event.jump, adjoint[rows])
            pieces = batch.schedule.stops[rows, event.stop[:, 0].astype(int), 1].astype(int)
            gradient[rows, pieces] += by_jump
        by_steady, _, by_first_piece = system.initial_state.vjp(adjoint, *self._initial_arguments)
        gradient[:, 0] += by_first_piece
        if system.timed_doses:
            gradient += self._doses.compute_vjp(tables["by_doses"])
        gradient[~usable] = np.nan
        return gradient, by_steady

    def _find_rows(self, status: Status) -> Array:
        return (self.status == status.value).nonzero()[0]

    def _make_tables(self) -> dict[str, Array]:
        system = self.system
        stops = self._batch.schedule.stops
        time_modes = system.time_events.values
        count, stop_count, _ = stops.shape
        width = self.now["augmented"].shape[1]
        return {
            "stops": stops,
            "coefficients": self._batch.coefficients,
            "time_modes": np.broadcast_to(time_modes, (count, *time_modes.shape)),
            "doses": self._doses.tabulate() if system.timed_doses else np.empty(0),
            "augmented": np.full((count, stop_count, width), np.nan),
            "extremes": np.full((count, stop_count, 4 * len(system.watched)), np.nan),
            "slopes": np.empty((count, stop_count if self._tape_length else 1, width)),
            "tape": np.empty((count, max(self._tape_length, 1), time_stepping.TAPE_HEAD + width)),
        }

    def _initialise(self, startup_sizes: Array, settings: SolveSettings) -> None:
        """Fill in the record at t = 0, with consistent modes and algebraic unknowns."""
        system = self.system
        now = self.now
        batch = self._batch
        for name, value in vars(settings).items():
            now[name] = value
        now["h"] = self._programs.stepper.first_step * system.equations.horizon
        now["last_stop"] = batch.schedule.last_stop[:, None]
        now["startup_size"] = startup_sizes
        now["extremes"] = [np.inf, 0] * 2 * len(system.watched)
        parts = [batch.coefficients[:, 0], batch.theta, batch.scales]
        self._fixed_constants = now["constants"][:, : system.fixed.numel()]
        self._fixed_constants[:] = self._get_fixed(np.arange(len(batch)), 0)
        self._initial_arguments = [now["augmented"].copy(), now["t"].copy(), *parts]
        now["augmented"] = np.hstack(system.initial_state.evaluate(*self._initial_arguments))
        self.status[~np.isfinite(now["augmented"]).all(axis=1)] = Status.NO_START
        rows = self._find_rows(Status.RUNNING)
        if system.switches:
            self._modes[rows] = system.event_handler.find_initial_modes(self._get_state(rows))
        state = self._get_state(rows)
        self._resume(rows, system.event_handler.restart(state, state))

    def _get_fixed(self, rows: Array, stops: Array | int) -> Array:
        """Return the constants other than the modes, as they are on the way to these stops."""
        batch = self._batch
        pieces, switches = batch.schedule.stops[rows, stops, 1:3].T.astype(int)
        time_modes = self.system.time_events.values[switches]
        parts = [
            batch.coefficients[rows, pieces],
            time_modes,
            batch.theta[rows],
            batch.scales[rows],
        ]
        return np.hstack(parts)

    def _compute_sizes(self, rows: Array | slice) -> list[Array]:
        """Return the variables' peaks, allowed errors, typical sizes and start-up sizes."""
        names = ("augmented", "peak", "startup_size", "decay_ratio", "tolerance")
        return self.system.sizing(*(self.now[name][rows] for name in names))

    def _get_state(self, rows: Array) -> EventState:
        now = self.now
        # Only switches use the errors. Without any, an array of the same shape saves the time.
        errors = self._compute_sizes(rows)[1] if self.system.switches else now["peak"][rows]
        fixed = self._fixed_constants[rows]
        return EventState(now["augmented"][rows], now["t"][rows], fixed, self._modes[rows], errors)

    def _restart(self, rows: Array) -> None:
        """Reinitialise these points after the change at the stop that they have just passed."""
        state = self._get_state(rows)
        stops = self.now["stop"][rows, 0].astype(int) - 1
        augmented = self.tables["augmented"][rows, stops]
        before = replace(state, augmented=augmented, fixed=self._get_fixed(rows, stops))
        self._resume(rows, self.system.event_handler.restart(before, state))

    def _handle_events(self, rows: Array) -> None:
        """Count the events of these points, fail those with too many, and reinitialise the others."""
        system = self.system
        leaving = self.now["leaving"]
        t = self.now["t"][rows, 0]
        has_moved = t - self._last_event_time[rows] > _SAME_EVENT_TIME * system.equations.horizon
        self._last_event_time[rows] = t
        total, on_states, in_a_row = self.event_counts.T
        total[rows] += 1
        on_states[rows] += system.intervals.depends_on_state[np.argmax(leaving[rows] != 0, axis=1)]
        in_a_row[rows] = np.where(has_moved, 0, in_a_row[rows] + 1)
        knots = system.intervals.knot_count
        too_many = (total > MAX_EVENTS + knots) | (on_states > MAX_STATE_EVENTS + knots)
        self.status[too_many] = Status.MAX_EVENTS_REACHED
        self.status[in_a_row > 2 * system.switch_count + _SPARE_EVENTS] = Status.CHATTERING
        if len(rows := self._find_rows(Status.AT_SWITCH)):
            jump = system.event_handler.handle_event(self._get_state(rows), leaving[rows])
            self._resume(rows, jump)

    def _resume(self, rows: Array, jump: Jump) -> None:
        """Write a reinitialised state into the record, so that the time stepping can go on."""
        system = self.system
        now = self.now
        _, t, constants = jump.projection_arguments
        solved = np.isfinite(jump.augmented).all(axis=1)
        self.status[rows] = np.where(solved, Status.RUNNING, Status.INCONSISTENT)
        now["augmented"][rows[solved]] = jump.augmented[solved]
        now["constants"][rows] = constants
        if system.switches:
            self._modes[rows] = jump.modes
            now["lower"][rows], now["upper"][rows] = system.intervals.get_bounds(jump.modes)
        now["tiny_steps"][rows] = 0
        now["peak"][rows], *_, now["startup_size"][rows] = self._compute_sizes(rows)
        if self._tape_length:
            now["slope"][rows] = system.slope(jump.augmented, t, constants)[0]
            self.events.append(Event(rows, now["steps"][rows], now["stop"][rows], jump))


def _make_record(sizes: Mapping[str, int], count: int) -> tuple[Array, Array]:
    """Return zeroed records of `count` points, as two views of the same memory.

    The first is a structured array, whose fields are (n, size). The second is the program's table.
    """
    fields = np.zeros(count, [(name, float, (size,)) for name, size in sizes.items()])
    return fields, fields[:, None, None].view(float)
