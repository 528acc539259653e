"""Writing files so that they are either complete or not changed at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path

from procdoe.core.errors import InputError


def write_atomically(path: Path, content: bytes) -> Path:
    write_together({path: content})
    return path


def write_together(contents: Mapping[Path, bytes | None]) -> None:
    """All files change, or none does. None removes a file."""
    stamp = uuid.uuid4().hex[:8]
    new, old = (
        {p: p.with_name(f".{p.name}.{stamp}.{end}") for p in contents} for end in ("tmp", "old")
    )
    changed: list[Path] = []
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if len(contents) > 1 and path.is_file():
                shutil.copy2(path, old[path])
            if content is not None:
                with new[path].open("xb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
        for path, content in contents.items():
            path.unlink(missing_ok=True) if content is None else os.replace(new[path], path)
            changed.append(path)
    except BaseException as error:
        for done in changed if len(contents) > 1 else ():
            with contextlib.suppress(OSError):
                os.replace(old[done], done) if old[done].exists() else done.unlink()
        if isinstance(error, OSError):
            raise _unwritable(path, error) from error
        raise
    finally:
        for temporary in (*new.values(), *old.values()):
            with contextlib.suppress(OSError):
                temporary.unlink()


def require_writable(folder: Path) -> None:
    """Find out before a long run, not after it. Nothing is created."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write into {str(folder)!r}: {existing} is no writable folder.")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {str(path)!r}: {error.strerror}. Nothing was changed. Close it if it is "
        "open, or choose another folder."
    )
