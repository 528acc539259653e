"""Compiling CasADi functions to C, with a cache. Any failure means: keep interpreting."""

import hashlib
import logging
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import casadi as ca
import platformdirs

from procdoe.core.versions import VERSION

log = logging.getLogger(__name__)

# Without fused multiply-adds the compiled code gives the interpreter's results bit for bit,
# so a result never depends on whether, or when, a function was compiled.
_FLAGS = ("-O1", "-ffp-contract=off", "-shared", "-fPIC")


def find_compiler() -> str | None:
    if os.environ.get("PROCDOE_COMPILE") == "0":
        return None
    return next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)


def find_library(
    identity: Callable[[], str], members: Callable[[], Mapping[str, ca.Function]] | None
) -> Path | None:
    """The cached library for `identity`. If there is none, it is built from `members`, if given."""
    compiler = find_compiler()
    if compiler is None:
        return None
    parts = [VERSION, ca.__version__, platform.machine(), *_FLAGS, identity()]
    digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]
    folder = Path(os.environ.get("PROCDOE_CACHE") or platformdirs.user_cache_dir("procdoe"))
    library = folder / f"{digest}{'.dll' if os.name == 'nt' else '.so'}"
    try:
        if members is not None and not _is_intact(library):
            _build(members(), compiler, library)
        return library if _is_intact(library) else None
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        log.debug("Interpreting, since compiling failed: %s", error)
        return None


def load_function(library: Path, name: str) -> ca.Function | None:
    try:
        return ca.external(name, str(library))
    except RuntimeError as error:  # Such as a cache on a disk that forbids running code.
        log.debug("Interpreting, since loading failed: %s", error)
        return None


def _checksum(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _is_intact(library: Path) -> bool:
    """Loading a truncated library would crash the process, so each has a checksum."""
    record = library.with_suffix(".sha256")
    return (
        library.exists() and record.exists() and record.read_bytes() == _checksum(library).encode()
    )


def _build(functions: Mapping[str, ca.Function], compiler: str, library: Path) -> None:
    library.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    generator = ca.CodeGenerator("model.c")
    for name, function in functions.items():
        arguments = function.mx_in()
        generator.add(ca.Function(name, arguments, function.call(arguments, False, True)))
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        source, built = Path(scratch, "model.c"), Path(scratch, library.name)
        source.write_text(generator.dump(), encoding="utf-8")
        command = [compiler, *_FLAGS, str(source), "-o", str(built), "-lm"]
        subprocess.run(command, check=True, capture_output=True, timeout=120)
        library.with_suffix(".sha256").write_text(_checksum(built), encoding="ascii")
        os.replace(built, library)
