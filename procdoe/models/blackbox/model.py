"""The base class of the black boxes, which may run over time or not."""

import dataclasses
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.variables import Input, Output, Parameter, Times, Unknown, get_names
from procdoe.models.blackbox.backend import BlackBox, BlackBoxBackend
from procdoe.models.blackbox.timed_backend import TimedBlackBoxBackend
from procdoe.models.timed.doses import trace_doses
from procdoe.models.timed.model import TimedModel
from procdoe.models.timed.variables import Dose, is_changing


class SimulatorModel(TimedModel):
    """A model that procdoe can only call."""

    def _declare_simulator(
        self,
        box: BlackBox,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        *,
        noise: float,
        covariance: ArrayLike | None,
        times: Times | None,
        horizon: float | None,
        time_unit: str,
        doses: Sequence[Dose],
        state_units: Mapping[str, str] = {},
    ) -> None:
        """Declare the variables, and make the backend. Any sign of time makes a model over time."""
        inputs = checks.require_items(inputs, Input, "inputs", empty=True)
        outputs = checks.require_items(outputs, Output, "outputs")
        doses = checks.require_items(doses, Dose, "doses", empty=True)
        signs = [horizon, time_unit, doses, *map(is_changing, inputs)]
        if times is None and not any(signs) and not any(item.times for item in outputs):
            self._declare(inputs, parameters, outputs, covariance)
            self._backend = BlackBoxBackend(box, self, noise)
            return
        timetable, samples = self._declare_over_time(
            inputs, parameters, outputs, covariance, times, horizon, time_unit
        )
        columns = get_names([*inputs, *outputs, timetable.time])
        checks.require_distinct(columns, "inputs, outputs and the time")
        checks.require_distinct(get_names([*inputs, *self.parameters]), "inputs and parameters")
        self._timetable = dataclasses.replace(
            timetable,
            dosed=tuple(Unknown(d.state, unit=state_units.get(d.state, "")) for d in doses),
            doses=trace_doses(doses, inputs, self.parameters),
        )
        self._backend = TimedBlackBoxBackend(box, self, noise, self._timetable, samples)
