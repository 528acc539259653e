"""Reading an FMU's modelDescription.xml. None of the FMU's code runs for that."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from procdoe.core import checks
from procdoe.core.errors import InputError, join_names, require_extra
from procdoe.models.fmu.archive import Archive
from procdoe.models.imported.study_file import Contents
from procdoe.models.imported.variables import FileVariable

_UNBOUNDED = 1e30  # Modelica tools write bounds beyond this for "none".


@dataclass(frozen=True)
class Description:
    """What an FMU declares, for the interface through which it will run."""

    xml: Any  # FMPy's ModelDescription.
    is_model_exchange: bool
    declared: dict[str, Any]  # FMPy's records of the scalar numbers, by name.
    variables: list[FileVariable]  # The same, as all importers describe them.
    states: dict[str, int]  # The place of each continuous state in the vector of them.
    time_unit: str
    start_time: float
    stop_time: float | None
    step: float | None  # The communication step that the file suggests.


def read_description(archive: Archive, interface: str = "auto") -> Description:
    """Read the description, and check that the `interface` has a binary for this platform."""
    fmpy = require_extra("fmpy", "fmu", "An FMU")
    checks.require_choice(interface, "interface", ("auto", "model_exchange", "co_simulation"))
    folder = archive.find_folder()
    what = f"The FMU {archive.path.name!r}"
    try:
        # Many exporters break a rule of the schema that does not matter here.
        xml = fmpy.read_model_description(folder, validate=False)
        declared = {item.name: item for item in xml.modelVariables if _is_number(item)}
        variables = list(map(_describe_variable, declared.values()))
        states = _locate_states(xml, declared)
        start, stop, step = (
            _read_number(getattr(xml.defaultExperiment, name, None), None)
            for name in ("startTime", "stopTime", "stepSize")
        )
    except Exception as error:  # FMPy raises plain Exceptions.
        raise InputError(f"{what} has no valid modelDescription.xml: {error}") from error
    if xml.fmiVersion == "1.0":
        raise InputError(f"{what} is of FMI 1. Export it for FMI 2 or 3.")
    offered = {"model_exchange": xml.modelExchange, "co_simulation": xml.coSimulation}
    wanted = [name for name in offered if interface in (name, "auto")]
    if not any(offered[name] for name in wanted):
        raise InputError(f"{what} does not offer the interface {' or '.join(wanted)}.")
    platform = fmpy.platform if xml.fmiVersion == "2.0" else fmpy.platform_tuple
    binaries = [path.name for path in folder.glob(f"binaries/{platform}/*")]
    usable = [
        name
        for name in wanted
        if offered[name]
        and f"{offered[name].modelIdentifier}{fmpy.sharedLibraryExtension}" in binaries
    ]
    if not usable:
        others = sorted({path.parent.name for path in folder.glob("binaries/*/*")} - {platform})
        raise InputError(
            f"{what} has no binary for this platform, {platform}. It has binaries for: "
            f"{join_names(others) or 'none'}. Export it for {platform}, or compile its sources "
            "with `fmpy compile`."
        )
    units = [item.unit for item in variables if declared[item.name].causality == "independent"]
    time_unit = "".join(units[:1]) or "s"
    is_model_exchange = usable[0] == "model_exchange"
    return Description(
        xml, is_model_exchange, declared, variables, states, time_unit, start or 0.0, stop, step
    )


def list_fmu(path: Path) -> Contents:
    """Return the variables of the FMU at `path`, and the duration of its default experiment."""
    found = read_description(Archive(path))
    horizon = max(found.stop_time - found.start_time, 0) if found.stop_time else None
    return Contents(path.absolute(), "FmuModel", found.variables, horizon)


def _is_number(variable: Any) -> bool:
    return not variable.shape and variable.type not in ("String", "Binary", "Clock")


def _describe_variable(variable: Any) -> FileVariable:
    """Translate one of FMPy's variables. Its declared type supplies what it leaves out."""

    def get(name: str) -> Any:
        own = getattr(variable, name)
        return getattr(variable.declaredType, name, None) if own is None else own

    role = variable.causality
    if role not in ("input", "parameter"):
        has_start = variable.initial == "exact" and variable.variability != "constant"
        if has_start and role in ("output", "local"):
            role = "state"
        elif role != "output":
            role = "internal"
    levels = [int(item.value) for item in getattr(variable.declaredType, "items", ())]
    if variable.type == "Boolean":
        levels = [0, 1]
    return FileVariable(
        variable.name,
        role,
        get("unit") or "",
        _read_number(variable.start, math.nan),
        _read_number(get("min"), min(levels, default=-math.inf)),
        _read_number(get("max"), max(levels, default=math.inf)),
        variable.description or "",
        is_integer=not variable.type.startswith(("Real", "Float")),
        is_difference=bool(variable.relativeQuantity)
        or getattr(variable.declaredType, "relativeQuantity", None) in (True, "true", "1"),
    )


def _read_number(text: str | None, default: Any) -> Any:
    """Return the number or the truth value in an attribute, or `default` if there is none."""
    if text is None:
        return default
    number = float({"true": "1", "false": "0"}.get(str(text).lower(), text))
    return number if abs(number) < _UNBOUNDED else default


def _locate_states(xml: Any, declared: dict[str, Any]) -> dict[str, int]:
    """Return the place of each scalar state in the vector of states, under all its names."""
    places = {}
    count = 0
    for unknown in xml.derivatives:
        if state := unknown.variable.derivative:
            places[state.type, state.valueReference] = count
        count += math.prod(unknown.variable.shape or ())
    keys = {name: (item.type, item.valueReference) for name, item in declared.items()}
    return {name: places[key] for name, key in keys.items() if key in places}
