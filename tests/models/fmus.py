"""Building the FMUs that tests use."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.studies import shared


def build_reactor(folder):
    script = Path(__file__).with_name("reactor_slave.py")
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", script, "-d", folder]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "Reactor.fmu"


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
