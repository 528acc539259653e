"""One instance of an FMU, with the same methods for FMI 2 and 3. All values are in the file's units."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from procdoe.models.blackbox.failures import CallError
from procdoe.models.fmu.description import Description

_KEPT_MESSAGES = 3  # An error quotes so many of the last that the FMU has logged.


class Instance:
    """Reads and writes the variables of FMPy's instance `fmu` by name."""

    def __init__(self, fmu: Any, description: Description) -> None:
        self.fmu = fmu
        self.description = description
        self.is_fmi2 = description.xml.fmiVersion == "2.0"

    def initialize(self, values: Mapping[str, float], tolerance: float) -> None:
        """Set the start values and the inputs, and let the FMU compute its initial state."""
        declared = self.description.declared
        inputs = {name: values[name] for name in values if declared[name].causality == "input"}
        self.write({name: values[name] for name in values if name not in inputs})
        settings = {"tolerance": tolerance, "startTime": self.description.start_time}
        if self.is_fmi2:
            self.fmu.setupExperiment(**settings)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(**settings)
        self.write(inputs)
        self.fmu.exitInitializationMode()

    def write(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            variable = self.description.declared[name]
            is_real = variable.type.startswith(("Real", "Float"))
            if not is_real and value % 1:
                raise CallError(f"{name!r} is an integer, and cannot be {value:g}")
            setter = getattr(self.fmu, "set" + self._get_type(variable))
            setter([variable.valueReference], [value if is_real else int(value)])

    def read(self, names: Sequence[str]) -> list[float]:
        variables = [self.description.declared[name] for name in names]
        return [
            float(getattr(self.fmu, "get" + self._get_type(item))([item.valueReference])[0])
            for item in variables
        ]

    def _get_type(self, variable: Any) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self.is_fmi2 else "Int64"
        return variable.type


@contextlib.contextmanager
def instantiate(folder: Path, description: Description) -> Iterator[Instance]:
    """Load the FMU, and unload it when the block ends. Any error becomes a CallError with its log."""
    import fmpy

    messages = []

    def log(*arguments: Any) -> None:
        *_, status, _, message = arguments
        if status:
            messages.append((message or b"").decode(errors="replace"))

    kind = "ModelExchange" if description.is_model_exchange else "CoSimulation"
    try:
        fmu = fmpy.instantiate_fmu(
            str(folder), description.xml, kind, logger=log, require_functions=False
        )
        try:
            yield Instance(fmu, description)
            fmu.terminate()
        finally:
            fmu.freeInstance()
    except Exception as error:  # FMPy raises plain Exceptions.
        logged = " ".join(messages[-_KEPT_MESSAGES:])
        raise CallError(f"{error} The FMU logged: {logged}" if logged else str(error)) from None
