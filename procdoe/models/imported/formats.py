"""The kinds of model file whose variables can be listed."""

from collections.abc import Callable
from pathlib import Path

from procdoe.models.fmu.description import list_fmu
from procdoe.models.imported.study_file import Contents
from procdoe.models.sbml.model import list_sbml

# By the file's suffix.
READERS: dict[str, Callable[[Path], Contents]] = {
    ".fmu": list_fmu,
    ".xml": list_sbml,
    ".sbml": list_sbml,
}
