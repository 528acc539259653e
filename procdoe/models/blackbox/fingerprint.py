"""A digest of the files behind a black box, and of the versions of the packages that they import.

It cannot see everything, so a journal also checks its entries by calling the model.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.metadata
import os
import sys
import types
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from procdoe.core.errors import InputError
from procdoe.models.blackbox.sources import files_in, parsed, sources_of

_distributions = functools.cache(importlib.metadata.packages_distributions)
_STUDIES = {"optimize", "verify", "fit", "evaluate", "check"}
# What a study writes. A folder that holds them would never be the same again.
_OUR_FILES = (
    "journal.sqlite",
    "result.json",
    "fit.json",
    "report.html",
    "fit-report.html",
    "runs.",
    "runs-",
)


def digest(*things: object) -> str:
    return hashlib.sha256(repr(things).encode(errors="replace")).hexdigest()


def existing_files(files: Iterable[str | os.PathLike[str]]) -> list[Path]:
    if isinstance(files, str | os.PathLike):
        files = [files]
    paths = [Path(file).absolute() for file in files]
    for path in paths:
        if not path.exists():
            raise InputError(f"`files` names {str(path)!r}, which does not exist.")
    return paths


def of_files(paths: Iterable[Path], without: Path | None = None) -> list[tuple[str, str]]:
    """Of each file, and of every file within each folder, by names that survive a move."""
    found = []
    for path in paths:
        for file in files_in(path) if path.is_dir() else [path]:
            is_ours = file.name.startswith(_OUR_FILES) and (file.parent / _OUR_FILES[0]).exists()
            is_ours |= without is not None and file.is_relative_to(without)
            if file.is_file() and (file == path or not is_ours):
                found.append((file.relative_to(path).as_posix(), _content(file)))
    return found


def of_code(roots: Sequence[Path], *, in_this_python: bool = True) -> str:
    sources = sources_of(roots, in_this_python=in_this_python)
    contents = sorted(map(_content, {*roots, *sources.files.values()}))
    packages = sources.packages - sys.stdlib_module_names - {"procdoe"}
    return digest(contents, [_version(name) for name in sorted(packages) if in_this_python])


def of_cells(function: Any) -> str:
    """For code without a file, as in a notebook: its own, and that of the functions that it names."""
    codes, pending, seen = list[object](), [function], set[types.CodeType]()
    while pending:
        code = getattr(function := pending.pop(), "__code__", None)
        if code is None or code in seen or os.path.isfile(code.co_filename):
            continue
        seen.add(code)
        for part in _nested(code):
            plain = [c for c in part.co_consts if not isinstance(c, types.CodeType | frozenset)]
            codes.append((part.co_code, part.co_names, plain))
            named = map(function.__globals__.get, part.co_names)
            pending += [item for item in named if isinstance(item, types.FunctionType)]
    return digest(codes)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _content(file: Path) -> str:
    if file.suffix == ".py":
        return _meaning(file.read_bytes())
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@functools.lru_cache(1024)
def _meaning(text: bytes) -> str:
    """Without comments and layout."""
    if (tree := parsed(text)) is not None:
        with contextlib.suppress(RecursionError):
            return digest(ast.dump(_without_settings(tree) if b"procdoe" in text else tree))
    return digest(text)


def _without_settings(tree: ast.Module) -> ast.Module:
    """A script may change its seed, budget or timeout, since they change no evaluation."""
    ours = dict[str, str]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for prefix in (
                alias.asname or alias.name for alias in node.names if alias.name == "procdoe"
            ):
                ours |= {f"{prefix}.{name}": name for name in (*_STUDIES, "BlackBoxModel")}
        elif isinstance(node, ast.ImportFrom) and node.module == "procdoe":
            ours |= {alias.asname or alias.name: alias.name for alias in node.names}
    for node in ast.walk(tree) if ours else ():
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
            if (name := ours.get(ast.unparse(node.func))) in _STUDIES:
                node.args, node.keywords = node.args[:1], []
            elif name == "BlackBoxModel":
                node.keywords = [keyword for keyword in node.keywords if keyword.arg != "timeout"]
    return tree


@functools.cache
def _version(package: str) -> str:
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    owners = _distributions().get(package, [])
    return " ".join(sorted(map(importlib.metadata.version, owners)))
