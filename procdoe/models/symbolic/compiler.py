"""Compiling CasADi functions to C, with a cache. Any failure means: keep interpreting."""

import hashlib
import logging
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import casadi as ca
import platformdirs

log = logging.getLogger(__name__)

# Without fused multiply-adds the compiled code gives the interpreter's results bit for bit,
# so a result never depends on whether, or when, a function was compiled.
_FLAGS = ("-O1", "-ffp-contract=off", "-shared", "-fPIC")


def find_compiler() -> str | None:
    if os.environ.get("PROCDOE_COMPILE") == "0":
        return None
    return next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)


def load_compiled(functions: Sequence[ca.Function], *, build: bool) -> ca.Function | None:
    """The first function from a library that holds all; built now only if `build`."""
    compiler = find_compiler()
    if compiler is None:
        return None
    identity = [ca.__version__, platform.machine(), *_FLAGS, *(f.serialize() for f in functions)]
    digest = hashlib.sha256("\n".join(identity).encode()).hexdigest()[:32]
    folder = Path(os.environ.get("PROCDOE_CACHE") or platformdirs.user_cache_dir("procdoe"))
    library = folder / f"{digest}{'.dll' if os.name == 'nt' else '.so'}"
    try:
        if build and not _is_intact(library):
            _build(functions, compiler, library)
        if _is_intact(library):
            return ca.external(functions[0].name(), str(library))
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        log.debug("Interpreting %s, since compiling failed: %s", functions[0].name(), error)
    return None


def _checksum(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _is_intact(library: Path) -> bool:
    """Loading a truncated library would crash the process, so each has a checksum."""
    record = library.with_suffix(".sha256")
    return library.exists() and record.exists() and record.read_bytes() == _checksum(library).encode()


def _build(functions: Sequence[ca.Function], compiler: str, library: Path) -> None:
    library.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    generator = ca.CodeGenerator("model.c")
    for function in functions:
        generator.add(function)
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        source, built = Path(scratch, "model.c"), Path(scratch, library.name)
        source.write_text(generator.dump(), encoding="utf-8")
        command = [compiler, *_FLAGS, str(source), "-o", str(built), "-lm"]
        subprocess.run(command, check=True, capture_output=True, timeout=120)
        library.with_suffix(".sha256").write_text(_checksum(built), encoding="ascii")
        os.replace(built, library)
