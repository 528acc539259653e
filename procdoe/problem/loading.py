"""Finding a problem by the name of a built-in case, or in a user's study file."""

import dataclasses
import hashlib
import os
import sys
import traceback
import types
from collections.abc import Sequence
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from procdoe.core import checks
from procdoe.core.aliases import Table
from procdoe.core.errors import InputError, ProcdoeError, join_names, make_unknown_name_error
from procdoe.models.imported.formats import READERS
from procdoe.problem.petab.loading import load_petab
from procdoe.problem.problem import Problem

_PETAB = (".yaml", ".yml")


def find_registered_cases() -> dict[str, EntryPoint]:
    """Return the installed cases by name. Each entry point loads a function that returns a Problem."""
    return {point.name: point for point in entry_points(group="procdoe.cases")}


def load_study(study: str, paths: Sequence[Path] | None) -> tuple[Problem, list[Table]]:
    """Return a study's problem and its results: those of a PEtab problem, and the files at `paths`."""
    if study.endswith(_PETAB):
        problem, data = load_petab(study)
        return problem, [data, *(paths or ())]
    return load_problem(study), [*(paths or ())]


def load_problem(study: str | os.PathLike[str]) -> Problem:
    """Load a built-in case by its name, or the Problem that a study file defines.

    Parameters
    ----------
    study : str or path
        The name of a case, a PEtab problem's YAML file, "file.py", or "file.py:name". That file is
        run as Python. `name` is a Problem in it, or a function without arguments that returns one.
        Without a name, the file's `problem` is taken, or else its only Problem.

    Returns
    -------
    Problem
        If it has no name of its own, it gets that of the case or the file.

    Examples
    --------
    >>> import procdoe as doe
    >>> problem = doe.load_problem("flash-methanol-water")
    >>> [parameter.name for parameter in problem.model.parameters]
    ['a12', 'a21', 'b12', 'b21']
    """
    text = os.fspath(study)
    if text.endswith(_PETAB):
        return load_petab(text)[0]
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):  # There is no colon, or it belongs to the path, as in C:\study.py.
        file = text
        name = ""
    if file.endswith(".py"):
        problem = _load_from_file(Path(file), name)
        default_name = Path(file).stem
    elif Path(text).suffix.lower() in READERS:
        raise InputError(
            f"{text} holds a model, but no study. `procdoe check` prints a study file for it."
        )
    else:
        cases = find_registered_cases()
        if text not in cases:
            raise InputError(
                f"{make_unknown_name_error('case', text, cases)} Or give a study file (*.py)."
            )
        problem = cases[text].load()()
        default_name = text
    return problem if problem.name else dataclasses.replace(problem, name=default_name)


def _load_from_file(path: Path, name: str) -> Problem:
    """Run a study file and return its Problem. A failure becomes an InputError that names the line."""
    if not path.is_file():
        raise InputError(f"The study file {str(path)!r} does not exist.")
    try:
        defined = vars(_run_as_module(path.resolve()))
        found = _choose_problem(defined, name, path)
        problem = found() if callable(found) else found
    except ProcdoeError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{where} failed with {type(error).__name__}: {error}") from error
    if not isinstance(problem, Problem):
        raise InputError(f"{name or 'problem'!r} in {path} is no procdoe.Problem.")
    return problem


def _choose_problem(defined: dict[str, object], name: str, path: Path) -> object:
    """Return what a study file has `defined` as `name`, or else its `problem`, or else its only Problem."""
    public = {key: value for key, value in defined.items() if not key.startswith("__")}
    if name:
        return public[checks.require_choice(name, f"name in {path}:", public)]
    problems = [key for key, value in public.items() if isinstance(value, Problem)]
    if "problem" in public or len(problems) == 1:
        return public.get("problem") or public[problems[0]]
    if problems:
        raise InputError(
            f"{path} defines several problems ({join_names(problems)}). Choose one: {path}:{problems[0]}"
        )
    raise InputError(f"{path} defines no Problem. Add `problem = procdoe.Problem(model)`.")


def _run_as_module(path: Path) -> types.ModuleType:
    """Run a file as a module that can import its neighbours, but shadows no installed module.

    For that, its name comes from a hash of its path, and its folder goes last on `sys.path`.
    """
    module = types.ModuleType("procdoe_study_" + hashlib.sha256(bytes(path)).hexdigest()[:12])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    return module
