"""Writing a file so that it is either complete or not changed at all."""

import contextlib
import os
import uuid
from pathlib import Path

from procdoe.core.errors import InputError


def write_atomically(path: Path, content: bytes) -> Path:
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    return path


def require_writable(folder: Path) -> None:
    """Find out before a long run, not after it. Nothing is created."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write into {str(folder)!r}: {existing} is no writable folder.")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {str(path)!r}: {error.strerror}. Close it if it is open, or choose another folder."
    )
