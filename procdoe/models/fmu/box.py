"""An FMU as a black box, which runs in a child process."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from procdoe.core.aliases import Array
from procdoe.models.blackbox.backend import Answer, BlackBox, Values
from procdoe.models.blackbox.fingerprint import digest
from procdoe.models.blackbox.isolation import IsolatedFunction
from procdoe.models.fmu.archive import Archive
from procdoe.models.fmu.co_simulation import Stepping, step_through
from procdoe.models.fmu.description import Description
from procdoe.models.fmu.instance import instantiate
from procdoe.models.fmu.model_exchange import integrate
from procdoe.models.imported.variables import Selection
from procdoe.models.timed.course import Course, Profile


@dataclass(frozen=True)
class Simulation:
    """Simulates one experiment in a new instance of the FMU, in the file's names and units."""

    description: Description
    outputs: list[str]
    tolerance: float
    stepping: Stepping | None  # Model exchange has none.

    def __call__(self, folder: Path, values: Values, course: Course) -> Array:
        """Return the outputs (outputs, times) for these start values and inputs."""
        xml = self.description.xml
        abilities = xml.coSimulation if self.stepping else xml.modelExchange
        if not abilities.canBeInstantiatedOnlyOncePerProcess:
            return self._run(folder, values, course)
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(self._run, folder, values, course).result()

    def _run(self, folder: Path, values: Values, course: Course) -> Array:
        with instantiate(folder, self.description) as instance:
            firsts = {name: control.values[0] for name, control in course.controls.items()}
            instance.initialize(values | firsts, self.tolerance)
            if self.stepping:
                return np.transpose(step_through(instance, course, self.outputs, self.stepping))
            return np.transpose(integrate(instance, course, self.outputs, self.tolerance))


class FmuBox(BlackBox):
    """Translates each call into the file's names and units, and has a child process simulate it.

    One unit of the model's time is `time_factor` of the FMU's.
    """

    def __init__(
        self,
        archive: Archive,
        simulation: Simulation,
        selection: Selection,
        time_factor: float,
        timeout: float | None,
    ) -> None:
        self.timeout = timeout
        self._archive = archive
        self._written = selection.written
        self._read = selection.read
        self._time_factor = time_factor
        self._start_time = simulation.description.start_time
        self._settings = (simulation.tolerance, simulation.stepping, time_factor)
        self._simulate = IsolatedFunction(simulation, timeout, ())

    def call(self, x: Values, p: Values, wants_jacobian: bool, course: Course | None) -> Answer:
        assert course is not None
        values = {
            link.variable.name: link.to_file(value)
            for name, value in (x | p).items()
            if (link := self._written.get(name))
        }
        table = self._simulate(self._archive.find_folder(), values, self._translate(course))
        pairs = zip(self._read.items(), table, strict=True)
        return {name: link.from_file(row) for (name, link), row in pairs}, None, []

    def fingerprint(self) -> str:
        links = [*self._written.items(), *self._read.items()]
        units = [(name, link.conversion.factor, link.conversion.offset) for name, link in links]
        return digest(self._archive.digest, self._settings, units)

    def release(self) -> None:
        self._simulate.close()

    def _translate(self, course: Course) -> Course:
        def convert(time: float) -> float:
            return self._start_time + self._time_factor * time

        controls = {
            link.variable.name: Profile(
                item.shape, list(map(convert, item.times)), list(map(link.to_file, item.values))
            )
            for name, item in course.controls.items()
            if (link := self._written.get(name))
        }
        doses = [replace(dose, time=convert(dose.time)) for dose in course.doses]
        return Course(list(map(convert, course.times)), controls, doses, convert(course.start))
