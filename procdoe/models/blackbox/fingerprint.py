"""A digest of what a black box computes, so that a journal never serves a changed model.

It covers a function's code, its defaults, its closure and the globals that it names, and follows
them through the user's own code. Installed packages count by name and version. When in doubt it
differs, which costs evaluations but never gives a wrong answer.
"""

import dis
import functools
import hashlib
import os
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from procdoe.core.errors import InputError

_PLAIN = (type(None), bool, int, float, complex, str, bytes, os.PathLike, range, type(...))
# Caches and labels that Python puts on classes and modules.
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "_abc_impl"}
_BOOKKEEPING |= {"__slotnames__", "__dataclass_fields__", "__dataclass_params__", "__annotations__"}


def digest(*things: Any) -> str:
    hasher = hashlib.sha256()
    try:
        for piece in _Walk().pieces(things):
            hasher.update(piece if isinstance(piece, bytes) else piece.encode(errors="replace"))
            hasher.update(b"\0")
    except RecursionError:  # Too tangled to follow, so it can never count as the same.
        return uuid.uuid4().hex
    return hasher.hexdigest()


def existing_files(files: Iterable[str | os.PathLike[str]]) -> list[Path]:
    if isinstance(files, str | os.PathLike):
        files = [files]
    paths = [Path(file).absolute() for file in files]
    for path in paths:
        if not path.exists():
            raise InputError(f"`files` names {str(path)!r}, which does not exist.")
    return paths


def file_digests(paths: Iterable[Path]) -> list[str]:
    """Of each file, and of every file within each folder."""
    digests = []
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file():
                with file.open("rb") as stream:
                    digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return digests


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[2])]
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)


def is_users_own(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return isinstance(file, str) and not os.path.realpath(file).startswith(_installed_folders())


def _release(module_name: str) -> str:
    package = sys.modules.get(module_name.partition(".")[0])
    return f"{module_name} {vars(package).get('__version__', '') if package else ''}"


class _Walk:
    def __init__(self) -> None:
        # Each object with its number. Holding it keeps its id from being reused.
        self._seen: dict[int, tuple[int, Any]] = {}

    def pieces(self, thing: Any) -> Iterator[str | bytes]:
        yield type(thing).__name__
        if isinstance(thing, _PLAIN):
            yield repr(thing)
        elif isinstance(thing, np.ndarray | np.generic) and thing.dtype != object:
            yield from (f"{thing.dtype} {thing.shape}", thing.tobytes())
        elif id(thing) in self._seen and not isinstance(thing, tuple | frozenset):
            yield str(self._seen[id(thing)][0])
        else:
            if not isinstance(thing, tuple | frozenset):
                self._seen[id(thing)] = len(self._seen), thing
            for part in self._parts(thing):
                yield from self.pieces(part)
            yield "end"

    def _parts(self, thing: Any) -> Iterable[Any]:
        if isinstance(thing, Mapping):
            return [(key, value) for key, value in thing.items()]
        if isinstance(thing, list | tuple):
            return thing
        if isinstance(thing, set | frozenset):
            return sorted(map(digest, thing))
        if isinstance(thing, types.CodeType):
            return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
        if isinstance(thing, types.ModuleType):
            return self._module_parts(thing)
        if isinstance(thing, types.FunctionType):
            return self._function_parts(thing)
        if isinstance(thing, types.MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, type):
            if not is_users_own(thing.__module__):
                return _release(thing.__module__), thing.__qualname__
            return thing.__bases__, {k: v for k, v in vars(thing).items() if k not in _BOOKKEEPING}
        if isinstance(thing, property):
            return (thing.fget,)
        if isinstance(thing, functools.cached_property):
            return (thing.func,)
        if hasattr(thing, "__wrapped__"):  # Such as lru_cache and staticmethod.
            return (thing.__wrapped__,)
        return self._object_parts(thing)

    def _module_parts(self, module: types.ModuleType) -> Iterable[Any]:
        if not is_users_own(module.__name__):
            return (_release(module.__name__),)
        return ({name: value for name, value in vars(module).items() if not name.startswith("__")},)

    def _function_parts(self, function: types.FunctionType) -> Iterable[Any]:
        cells = [_content(cell) for cell in function.__closure__ or ()]
        if not is_users_own(function.__globals__.get("__name__")):
            return _release(function.__module__ or ""), function.__qualname__, cells
        used = [name for code in _nested(function.__code__) for name in code.co_names]
        found = {name: function.__globals__[name] for name in used if name in function.__globals__}
        # A module imported inside the function is no global, so its source file stands for it.
        home = Path(function.__code__.co_filename).parent
        imported = [
            path
            for name in _imports_in(function.__code__)
            for path in (home / f"{name}.py", *sorted((home / name).glob("**/*.py")))
        ]
        defaults = (function.__defaults__, function.__kwdefaults__, vars(function))
        return function.__code__, defaults, cells, found, file_digests(imported)

    def _object_parts(self, thing: Any) -> Iterable[Any]:
        try:
            recipe = thing.__reduce_ex__(4)
        except Exception:
            # Locks, open files and the like hold no model. Anything else is a blind spot.
            harmless = type(thing).__module__ in ("_thread", "_io", "builtins", "threading")
            return (type(thing),) if harmless else (uuid.uuid4().hex,)
        if isinstance(recipe, str):
            return type(thing), recipe
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _imports_in(code: types.CodeType) -> list[str]:
    steps = [step for part in _nested(code) for step in dis.get_instructions(part)]
    return [step.argval.partition(".")[0] for step in steps if step.opname == "IMPORT_NAME"]


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The enclosing function has not set it yet.
        return None
