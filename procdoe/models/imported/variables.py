"""The variables of a model file, and how a user's names and objects are completed from them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from procdoe.core import checks
from procdoe.core.errors import InputError, make_unknown_name_error
from procdoe.core.units import Conversion, find_conversion
from procdoe.core.variables import Input, Output, Parameter, Variable, get_levels
from procdoe.models.timed.doses import trace_doses
from procdoe.models.timed.variables import Dose

_START = ".start"  # The suffix that tells the start value of a state from the state itself.


@dataclass(frozen=True)
class FileVariable:
    """A variable as a model file declares it.

    An "input", a "parameter" or a "constant" can be set, and so can the start value of a "state".
    An "output" is meant to be read. Any variable can be read, "internal" ones too.
    """

    name: str
    role: Literal["input", "parameter", "constant", "state", "output", "internal"]
    unit: str = ""
    value: float = math.nan
    lower: float = -math.inf
    upper: float = math.inf
    description: str = ""
    is_integer: bool = False  # Booleans and enumerations are integers too.
    is_difference: bool = False  # Whether 1 K of it is 1 °C.


@dataclass(frozen=True)
class Link:
    """The file's variable behind one of the model's, and the map from the model's unit to the file's."""

    variable: FileVariable
    conversion: Conversion

    def to_file(self, value: Any) -> Any:
        return self.conversion.factor * value + self.conversion.offset

    def from_file(self, value: Any) -> Any:
        return (value - self.conversion.offset) / self.conversion.factor


@dataclass(frozen=True)
class Selection:
    """The complete variables of an imported model, with their links by the model's names."""

    inputs: list[Input]
    parameters: list[Parameter]
    outputs: list[Output]
    written: dict[str, Link]  # Of the inputs and the parameters, except those only for doses.
    read: dict[str, Link]  # Of the outputs.
    aliases: dict[str, str]  # The inputs that were renamed, by the names that the user gave.


def select_variables(
    variables: Sequence[FileVariable],
    inputs: Sequence[str | Input],
    parameters: Sequence[str | Parameter],
    outputs: Sequence[str | Output],
    doses: Sequence[Dose] = (),
) -> Selection:
    """Complete the user's names and objects with the units, bounds and values of a file's `variables`.

    The start value of a state `x` is also called `x.start`. An input gets that name if `x` is an
    output too, since a table needs a column for each. An input or a parameter that `doses` or a
    sigma depend on need not be in the file.
    """
    known = {item.name + _START: item for item in variables if item.role == "state"}
    known |= {item.name: item for item in variables}
    settings = _require_entries(inputs, Input, "inputs")
    estimated = _require_entries(parameters, Parameter, "parameters")
    signals = _require_entries(outputs, Output, "outputs")
    readable = {item.name: item for item in variables}
    read = {item.name: _link(item, "output", readable) for item in signals}
    sigmas = (sigma for item in signals for sigma in (item.sigma, item.log_sigma))
    own = {name for sigma in sigmas for name in getattr(sigma, "parameters", ())}
    own = (own | _find_dose_arguments(doses, settings, estimated)).difference(known)
    written = {}

    def complete(item: Any, kind: str) -> Any:
        if item.name in own:
            return item
        link = _link(item, kind, known)
        if link.variable.role in ("output", "internal"):
            raise InputError(
                f"The model computes {item.name!r} or keeps it constant, so it cannot be among the "
                f"{kind}s. `procdoe check` lists the variables that can be set."
            )
        if kind == "input" and item.name in read and link.variable.role == "state":
            item = replace(item, name=item.name + _START)
        written[item.name] = link
        return (_complete_input if kind == "input" else _complete_parameter)(item, link)

    completed = [complete(item, "input") for item in settings]
    estimated = [complete(item, "parameter") for item in estimated]
    targets = [link.variable.name for link in written.values()]
    checks.require_distinct(targets, "inputs and parameters")
    signals = [replace(item, unit=item.unit or read[item.name].variable.unit) for item in signals]
    pairs = zip(settings, completed, strict=True)
    aliases = {old.name: new.name for old, new in pairs if old.name != new.name}
    return Selection(completed, estimated, signals, written, read, aliases)


def _require_entries(entries: Iterable[Any], kind: Any, what: str) -> list[Any]:
    """Return a list of objects of the class `kind`, into which plain names are turned."""
    if isinstance(entries, Iterable) and not isinstance(entries, str):
        entries = [kind(item) if isinstance(item, str) else item for item in entries]
    return list(checks.require_items(entries, kind, what, empty=True))


def _find_dose_arguments(
    doses: Sequence[Dose], inputs: Sequence[Variable], parameters: Sequence[Variable]
) -> set[str]:
    """Return the names of the inputs and the parameters that any dose depends on."""
    function = trace_doses(doses, inputs, parameters)
    return {
        item.name
        for argument, items in enumerate((inputs, parameters))
        for index, item in enumerate(items)
        if any(index in function.jac_sparsity(part, argument).get_col() for part in (0, 1))
    }


def _link(item: Input | Parameter | Output, kind: str, known: Mapping[str, FileVariable]) -> Link:
    """Find the file's variable of the same name. A unit that only one side states holds for both."""
    if item.name not in known:
        raise make_unknown_name_error(kind, item.name, known)
    variable = known[item.name]
    if not item.unit or not variable.unit:
        return Link(variable, Conversion())
    prefix = "Δ" if variable.is_difference else ""
    conversion = find_conversion(item.unit, prefix + variable.unit)
    if conversion is None or (variable.is_integer and conversion != Conversion()):
        raise InputError(
            f"The {kind} {item.name!r} is in {item.unit!r}, which cannot be converted to the file's "
            f"unit {variable.unit!r}. Correct the unit, or leave it out."
        )
    return Link(variable, conversion)


def _convert_bounds(link: Link) -> list[float]:
    """Return the file's bounds in the model's unit, rounded so that 330 K is 56.85 °C."""
    bounds = [link.variable.lower, link.variable.upper]
    if link.conversion == Conversion():
        return bounds
    return [float(f"{link.from_file(bound):.12g}") for bound in bounds]


def _complete_input(item: Input, link: Link) -> Input:
    least, most = _convert_bounds(link)
    lower = least if math.isnan(item.lower) else item.lower
    upper = most if math.isnan(item.upper) else item.upper
    if math.isinf(upper - lower):
        raise InputError(
            f"The file gives no finite bounds for the input {item.name!r}. State them, as in "
            f"procdoe.{type(item).__name__}({item.name!r}, lower, upper)."
        )
    if lower < least or upper > most:
        raise InputError(
            f"The bounds [{lower:g}, {upper:g}] of the input {item.name!r} pass those of the file, "
            f"which are [{least:g}, {most:g}]. Narrow them."
        )
    item = replace(item, lower=lower, upper=upper, unit=item.unit or link.variable.unit)
    if not link.variable.is_integer:
        return item
    if any(value % 1 for value in (*get_levels(item), item.resolution or 0)):
        raise InputError(f"The input {item.name!r} is an integer, so give it whole numbers.")
    if item.levels:
        return item
    return replace(item, resolution=item.resolution or 1)


def _complete_parameter(item: Parameter, link: Link) -> Parameter:
    least, most = _convert_bounds(link)
    value = link.from_file(link.variable.value) if math.isnan(item.value) else item.value
    if link.variable.is_integer and (not item.fixed or value % 1):
        raise InputError(
            f"The parameter {item.name!r} is an integer, so it cannot be estimated. Give it a "
            "whole number and fixed=True, or make it an input."
        )
    return replace(
        item,
        value=value,
        lower=max(item.lower, least),
        upper=min(item.upper, most),
        unit=item.unit or link.variable.unit,
    )
