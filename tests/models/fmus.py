"""Building the FMUs that tests use."""

import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.studies import ROOT, shared

# With a `fault`, it crashes (1), hangs (2), fails (3), or works only once in a process (4).
FAULTY = """
import os, time
from pythonfmu import Integer

class Faulty(Reactor):
    def __init__(self, **options):
        super().__init__(**options)
        self.fault = 0
        self.register_variable(
            Integer("fault", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
        )

    def do_step(self, current_time, step_size):
        if self.fault == 1:
            os._exit(3)
        if self.fault == 2:
            time.sleep(600)
        if self.fault == 4 and current_time == 0:
            assert "REACTOR_HAS_RUN" not in os.environ
            os.environ["REACTOR_HAS_RUN"] = "1"
        return super().do_step(current_time, step_size) and self.fault != 3
"""


def build_reactor(folder, addition=""):
    script = folder / "fed_reactor.py"
    source = (ROOT / "examples" / "fmu" / script.name).read_text(encoding="utf-8")
    script.write_text(source + addition, encoding="utf-8")
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", script, "-d", folder]
    subprocess.run(command, check=True, capture_output=True)
    return next(folder.glob("*.fmu"))


def build_reference(name, version, folder):
    """Compile one of the Modelica Association's Reference FMUs."""
    fmpy = pytest.importorskip("fmpy")
    sources = shared("fmus")
    if not shutil.which("gcc"):
        pytest.skip("the Reference FMUs need gcc")
    library = folder / f"{name}{version}.bin"
    flags = ["-shared", "-fPIC", f"-DFMI_VERSION={version}", "-DDISABLE_PREFIX", "-Iinclude"]
    files = [f"{name}/model.c", f"src/fmi{version}Functions.c", "src/cosimulation.c"]
    command = ["gcc", *flags, f"-I{name}", *files, "-o", library, "-lm"]
    subprocess.run(command, check=True, cwd=sources)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path := library.with_suffix(".fmu"), "w") as archive:
        archive.write(library, f"binaries/{platform}/{name}{fmpy.sharedLibraryExtension}")
        archive.write(sources / name / f"FMI{version}.xml", "modelDescription.xml")
    return path


def edit(source, target, *replacements):
    """Copy an FMU, with (old, new) replacements in its description and in the names of its files."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for before, after in replacements:
                if name == "modelDescription.xml":
                    content = content.replace(before.encode(), after.encode())
                name = name.replace(before, after)
            new.writestr(name, content)
    return target
