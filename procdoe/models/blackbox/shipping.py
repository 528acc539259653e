"""The one way to send a model to another process, which may have none of the user's own modules."""

import contextlib
import functools
import importlib.abc
import importlib.machinery
import importlib.util
import io
import os
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from procdoe.core.errors import InputError
from procdoe.models.blackbox.sources import is_own, sources_of

_THIS_IMPORT = uuid.uuid4().hex
_CACHED = type(functools.cache(abs))
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_lock = threading.RLock()


class _Source(NamedTuple):
    """A module that the other side may have to import, as a function can do when it runs."""

    file: str
    text: bytes
    settings: Mapping[
        str, bytes
    ]  # Its globals as they are now, since a study may have changed them.


@dataclass(frozen=True)
class _Parcel:
    sender: tuple[str, int]
    paths: Sequence[str]
    sources: Mapping[str, _Source]
    pickled: bytes


def pack(thing: Any, roots: Sequence[Path]) -> bytes:
    """The user's modules go by value, with the globals that they have now. `roots` are its files."""
    with _lock:
        own = [
            module
            for name, module in list(sys.modules.items())
            if name != "__main__" and type(module) is types.ModuleType and module.__name__ == name
            if str(file := vars(module).get("__file__")).endswith(".py") and is_own(file)
        ]
        try:
            pickled = _pickled(thing, own)
        except Exception:
            # A module that holds a connection, say, is imported afresh on the other side.
            kept = [m for m in own if m.__spec__ is None or _can_go_by_value(m)]
            try:
                pickled = _pickled(thing, kept)
            except Exception as error:
                raise InputError(
                    f"The model cannot be sent to another process: {error}. Open files, connections "
                    "and the like inside the model's function, or run without workers and timeout."
                ) from error
        files = sources_of([root for root in roots if root.is_file()]).files
        unnamed = [module for module in own if module.__name__ not in files]
        sources = _finder.sources | {
            name: _Source(str(file), file.read_bytes(), _settings(sys.modules.get(name), unnamed))
            for name, file in files.items()
            if file.suffix == ".py"
        }
    paths = [os.path.abspath(path) for path in sys.path]
    return pickle.dumps(_Parcel((_THIS_IMPORT, os.getpid()), paths, sources, pickled))


def unpack(payload: bytes) -> Any:
    parcel = pickle.loads(payload)
    with _lock:
        if parcel.sender != (_THIS_IMPORT, os.getpid()):
            sys.path += [path for path in parcel.paths if path not in sys.path]
            _finder.take(parcel.sources)
        return pickle.loads(parcel.pickled)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if type(thing) in _LOCKS:
            return _new_lock, (type(thing) is _LOCKS[1],)
        # Such a function would go by its name, which the other side may not know.
        if isinstance(thing, _CACHED) and _is_by_value(thing.__module__):
            return _Deferred, (), (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


class _Deferred:
    """A cached function. It gets its function last, since that may refer back to it."""

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        self._cached = functools.lru_cache(**state[1])(state[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return _Deferred, (), (self._cached.__wrapped__, self._cached.cache_parameters())

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._cached(*arguments, **keywords)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("cache_"):
            return getattr(self._cached, name)
        raise AttributeError(name)


def _new_lock(is_reentrant: bool) -> Any:
    return threading.RLock() if is_reentrant else threading.Lock()


def _is_by_value(module: str) -> bool:
    return module == "__main__" or module in cloudpickle.list_registry_pickle_by_value()


def _pickled(thing: Any, modules: Iterable[types.ModuleType]) -> bytes:
    with _by_value(modules), io.BytesIO() as stream:
        _Pickler(stream).dump(thing)
        return stream.getvalue()


def _settings(
    module: types.ModuleType | None, by_value: Sequence[types.ModuleType]
) -> dict[str, bytes]:
    """Those of its globals that can be sent."""
    found = {}
    for name, value in {} if module is None else list(vars(module).items()):
        with contextlib.suppress(Exception):
            if not name.startswith("__") and not isinstance(value, types.ModuleType):
                found[name] = _pickled(value, by_value)
    return found


def _can_go_by_value(module: types.ModuleType) -> bool:
    try:
        _pickled(module, [module])
    except Exception:
        return False
    return True


@contextlib.contextmanager
def _by_value(modules: Iterable[types.ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports the sender's text of a module, whatever this machine has or had under that name."""

    def __init__(self) -> None:
        self.sources: dict[str, _Source] = {}

    def take(self, sources: Mapping[str, _Source]) -> None:
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        # A worker on a cluster outlives edits. A module may hold values from any that it imported.
        if any(self.sources.get(name) != source for name, source in sources.items()):
            for name in sources.keys() & (self.sources.keys() | self._unshipped(sources)):
                sys.modules.pop(name, None)
        self.sources |= sources

    def _unshipped(self, sources: Mapping[str, _Source]) -> set[str]:
        """Loaded here from a file that is missing or differs. Others keep what an initializer set."""
        found = set()
        for name, (_, text, _) in sources.items():
            if file := getattr(sys.modules.get(name), "__file__", None):
                path = Path(file)
                if (
                    not path.is_file()
                    or path.read_bytes() != text
                    or path.stat().st_mtime > _started()
                ):
                    found.add(name)
        return found

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self.sources:
            is_parent = any(other.startswith(f"{name}.") for other in self.sources)
            if is_parent and importlib.machinery.PathFinder.find_spec(name, path) is None:
                return importlib.machinery.ModuleSpec(name, None, is_package=True)
            return None
        file = Path(self.sources[name].file)
        folders = [str(file.parent)] if file.stem == "__init__" else None
        return importlib.util.spec_from_file_location(
            name, file, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: types.ModuleType) -> None:
        file, text, settings = self.sources[module.__name__]
        exec(compile(text, file, "exec"), vars(module))
        fresh = _settings(module, ())
        for name, pickled in settings.items():
            if fresh.get(name) != pickled:  # An equal one stays, since functions may hold it.
                vars(module)[name] = pickle.loads(pickled)


def _started() -> float:
    import psutil

    return psutil.Process().create_time()


_finder = _Finder()
