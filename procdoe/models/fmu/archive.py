"""The zip archive of an FMU: checking it, and unpacking it into a temporary folder."""

import shutil
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path, PureWindowsPath
from typing import Any

from procdoe.core.errors import InputError
from procdoe.models.blackbox.fingerprint import digest_file

_MOST_BYTES = 2_000_000_000  # When it is unpacked.
_MOST_FILES = 100_000


class Archive:
    """An FMU as it was when this object was made. Later changes to the file have no effect.

    A copy in another process shares the folder if it can see it, and otherwise unpacks its own.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        if not self.path.is_file():
            raise InputError(f"The FMU {str(path)!r} does not exist, or is no file.")
        self.digest = digest_file(self.path)
        self._unpack()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the owner of the folder, which removes it when it is collected."""
        return vars(self) | {"_owner": None}

    def find_folder(self) -> Path:
        """Return the folder that holds the unpacked files."""
        if not self._folder.is_dir():
            if not self.path.is_file() or digest_file(self.path) != self.digest:
                raise InputError(f"Each worker needs the same FMU at the path {str(self.path)!r}.")
            self._unpack()
        return self._folder

    def _unpack(self) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                self._check_members(archive.infolist())
                folder = Path(tempfile.mkdtemp(prefix="procdoe-fmu-"))
                self._owner = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
                archive.extractall(folder)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError) as error:
            raise InputError(f"The FMU {self.path.name!r} cannot be unpacked: {error}") from error
        self._folder = folder

    def _check_members(self, members: list[zipfile.ZipInfo]) -> None:
        """Refuse a large archive, and names that lead outside. zipfile keeps to the stated sizes."""
        size = sum(member.file_size for member in members)
        if size > _MOST_BYTES or len(members) > _MOST_FILES:
            raise InputError(
                f"The FMU {self.path.name!r} unpacks to {size:,} bytes in {len(members):,} files. "
                f"The limits are {_MOST_BYTES:,} bytes and {_MOST_FILES:,} files."
            )
        for member in members:
            name = PureWindowsPath(member.filename)  # It knows both kinds of slash.
            if name.anchor or ".." in name.parts:
                raise InputError(
                    f"The FMU {self.path.name!r} holds {member.filename!r}, which would lie outside "
                    "its own folder."
                )
