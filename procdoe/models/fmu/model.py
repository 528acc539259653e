"""The public class for FMUs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError
from procdoe.core.units import Conversion, find_conversion
from procdoe.core.variables import Input, Output, Parameter, Times, get_names
from procdoe.models.blackbox.model import SimulatorModel
from procdoe.models.fmu.archive import Archive
from procdoe.models.fmu.box import FmuBox, Simulation
from procdoe.models.fmu.co_simulation import Stepping, choose_stepping
from procdoe.models.fmu.description import Description, read_description
from procdoe.models.imported.variables import Selection, select_variables
from procdoe.models.timed.model import check_horizon, list_series
from procdoe.models.timed.variables import Control, Dose, compute_control_edges, is_changing

_SINGLE_PRECISION = 1e-7


class FmuModel(SimulatorModel):
    """A model that is a Functional Mock-up Unit of FMI 2 or 3, as Modelica tools and Simulink export.

    An FMU is a program, and runs with your rights. It runs in a child process, so that a crash or a
    hang costs only one point. It needs the extra `fmu`.

    Parameters
    ----------
    path : path
        The .fmu file.
    inputs : sequence of str, Input or Control
        The settings of an experiment: inputs, parameters or start values of the FMU, by their names
        in the file. The file supplies the unit and the bounds where they are left out. A unit that
        differs from the file's is converted.
    parameters : sequence of str or Parameter
        The quantities to be estimated, in the same way. The file also supplies their values.
    outputs : sequence of str or Output
        The measured signals, which may be any numbers that the FMU has.
    times, horizon, covariance : optional
        As for a `DynamicModel`. Time 0 is the start time of the file's default experiment.
    time_unit : str, optional
        The unit of all times here. By default it is the FMU's, which is seconds unless it says
        otherwise.
    doses : sequence of Dose, optional
        Amounts that are added to continuous states, in the file's units. They need model exchange.
    interface : {"auto", "model_exchange", "co_simulation"}, default "auto"
        "auto" takes model exchange if the FMU offers it.
    tolerance : float, default 1e-9
        The relative tolerance of the solver. The steps of the differences follow from it.
    step : float, optional
        For co-simulation: a fixed communication step. Samples between two steps are interpolated.
    timeout : float or None, default 600
        The time limit of one simulation, in seconds.

    Examples
    --------
    `pythonfmu build -f examples/fmu/fed_reactor.py` makes this FMU.

    >>> import procdoe as doe
    >>> model = doe.FmuModel("Reactor.fmu", [doe.Input("T", 330, 370)], ["k"], ["A"], times=[1, 2])
    >>> model.parameters[0].value
    0.5
    >>> model.simulate([350]).round(4)
    array([[0.6065, 0.3679]])
    """

    def __init__(
        self,
        path: FilePath,
        inputs: Sequence[str | Input],
        parameters: Sequence[str | Parameter],
        outputs: Sequence[str | Output],
        times: Times | None = None,
        *,
        horizon: float | None = None,
        time_unit: str = "",
        doses: Sequence[Dose] = (),
        interface: str = "auto",
        tolerance: float = 1e-9,
        step: float | None = None,
        timeout: float | None = 600.0,
        covariance: ArrayLike | None = None,
    ) -> None:
        if not 1e-13 <= checks.require_number(tolerance, "`tolerance`") <= 1e-2:
            raise InputError(f"`tolerance` must lie between 1e-13 and 0.01, but is {tolerance:g}.")
        if timeout is not None:
            timeout = checks.require_positive(timeout, "`timeout`")
        doses = checks.require_items(doses, Dose, "doses", empty=True)
        archive = Archive(Path(path))
        description = read_description(archive, interface)
        _refuse_other_types(description, inputs, parameters, outputs)
        selection = select_variables(description.variables, inputs, parameters, outputs, doses)
        time_unit = time_unit or description.time_unit
        if (clock := find_conversion(time_unit, description.time_unit)) is None:
            raise InputError(
                f"`time_unit` {time_unit!r} cannot be converted to the FMU's {description.time_unit!r}."
            )
        signals = checks.require_items(selection.outputs, Output, "outputs")
        horizon = check_horizon(list_series(signals, times), horizon)
        stepping = None
        if step is not None:
            step = clock.factor * checks.require_positive(step, "`step`")
        if not description.is_model_exchange:
            stepping = choose_stepping(description, clock.factor * horizon, step)
        elif step:
            raise InputError("`step` is only for co-simulation. Add interface='co_simulation'.")
        _check_controls(selection, description, stepping, horizon, clock.factor)
        units = {item.name: item.unit for item in description.variables}
        for dose in doses:
            _check_dose(dose, selection, description, units.get(dose.state, ""), time_unit)

        links = [*selection.written.values(), *selection.read.values()]
        types = {description.declared[link.variable.name].type for link in links}
        simulation = Simulation(description, list(selection.read), tolerance, stepping)
        self._declare_simulator(
            FmuBox(archive, simulation, selection, clock.factor, timeout),
            selection.inputs,
            selection.parameters,
            signals,
            noise=max(tolerance, _SINGLE_PRECISION) if "Float32" in types else tolerance,
            covariance=covariance,
            times=times,
            horizon=horizon,
            time_unit=time_unit,
            doses=doses,
            state_units=units,
        )
        self._aliases = selection.aliases


def _refuse_other_types(description: Description, *groups: Any) -> None:
    """Refuse the names of variables that the FMU has, but that are no scalar numbers."""
    names = {getattr(item, "name", str(item)) for group in groups for item in np.ravel(group)}
    for item in description.xml.modelVariables:
        if item.name in names and item.name not in description.declared:
            kind = "an array" if item.shape else f"of the type {item.type}"
            raise InputError(
                f"The variable {item.name!r} is {kind}. Only single numbers can be used."
            )


def _check_controls(
    selection: Selection,
    description: Description,
    stepping: Stepping | None,
    horizon: float,
    time_factor: float,
) -> None:
    """Refuse a control that changes in a way that the FMU does not allow."""
    for item in selection.inputs:
        if not (isinstance(item, Control) and is_changing(item) and item.name in selection.written):
            continue
        variable = description.declared[selection.written[item.name].variable.name]
        if variable.causality != "input" and variable.variability != "tunable":
            raise InputError(
                f"The FMU does not let {item.name!r} change after the start. Make it an Input, or "
                "export it as an input or a tunable parameter."
            )
        if item.shape == "linear" and variable.variability != "continuous":
            raise InputError(f"The FMU lets {item.name!r} change only in steps, not in ramps.")
        for edge in compute_control_edges(item, horizon)[1:-1]:
            if stepping and not stepping.can_stop_after(time_factor * edge):
                raise InputError(
                    f"The control {item.name!r} changes at {edge:g}, but the FMU stops only at "
                    f"multiples of {(stepping.quantum or 0) / time_factor:g}. Choose other `pieces`."
                )


def _check_dose(
    dose: Dose, selection: Selection, description: Description, unit: str, time_unit: str
) -> None:
    """Refuse a dose that the standard does not allow, or whose variables are in other units."""
    if not description.is_model_exchange:
        raise InputError(
            "In co-simulation the FMU keeps its states to itself, so it cannot take a dose. Export "
            "it for model exchange, or feed it through an input with a Control."
        )
    checks.require_choice(dose.state, "state for a dose", description.states)
    items: list[Input | Parameter] = [*selection.inputs, *selection.parameters]
    stated = dict(zip(get_names(items), (item.unit for item in items), strict=True))
    for value, expected in ((dose.amount, unit), (dose.time, time_unit)):
        own = stated.get(value) if isinstance(value, str) else None
        if own and expected and find_conversion("Δ" + own, expected) != Conversion():
            raise InputError(
                f"{value!r} is in {own!r}, but the dose of {dose.state!r} needs {expected!r}. "
                "Use that unit, or convert it in a function (x, p)."
            )
