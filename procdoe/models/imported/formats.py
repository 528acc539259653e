"""The kinds of model file whose variables can be listed."""

from collections.abc import Callable
from pathlib import Path

from procdoe.models.fmu.description import list_fmu
from procdoe.models.imported.study_file import Contents

READERS: dict[str, Callable[[Path], Contents]] = {".fmu": list_fmu}  # By the file's suffix.
