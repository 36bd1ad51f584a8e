"""A digest of some code and of all that it reads, which is the same in every process. Caches are keyed by it."""

import dataclasses
import enum
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from typing import Any

import numpy as np

from eh_envs.inspection.footprint import names_in

# Code that uses one of these names may read what no digest covers.
_OUTSIDE = {
    "environ",
    "getenv",
    "open",
    "load",
    "loadtxt",
    "genfromtxt",
    "fromfile",
    "import_module",
    "globals",
    "eval",
}
_MOST_OBJECTS = 200_000


class _UnknowableError(Exception):
    pass


@functools.cache
def _library_version(module: str) -> str | None:
    """None for the user's own code, which may be edited at any time."""
    top = sys.modules.get(module.partition(".")[0])
    if top is None or module == "__main__":
        return None
    folders = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
    path = getattr(top, "__file__", None) or ""
    standard = top.__name__ in sys.stdlib_module_names and (not path or path.startswith(folders))
    if standard or top.__name__ in ("numpy", "scipy", "pydantic"):
        return f"{sys.version} {getattr(top, '__version__', '')}"
    return None


class _Digest:
    def __init__(self, known: tuple[type, ...]) -> None:
        self.hash, self._known, self._seen = hashlib.sha256(), known, dict[int, tuple[int, Any]]()

    def add(self, *things: Any) -> None:
        for thing in things:
            if isinstance(thing, numbers.Number | str | bytes | range | enum.Enum | np.generic | None):
                self.hash.update(f"{type(thing).__name__} {thing!r},".encode())
            elif id(thing) in self._seen:
                self.add(self._seen[id(thing)][0])
            elif len(self._seen) > _MOST_OBJECTS:
                raise _UnknowableError
            else:
                self._seen[id(thing)] = len(self._seen), thing
                parts = self._parts(thing)
                self.add(type(thing).__name__, len(parts), *parts)

    def _parts(self, thing: Any) -> list[Any]:
        if isinstance(thing, tuple | list):
            return [*getattr(thing, "_fields", ()), *thing]
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if type(thing) is dict:
            return [part for pair in thing.items() for part in pair]
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).digest()]
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, functools.cached_property):
            return [thing.func]
        if isinstance(thing, staticmethod | classmethod) or type(thing).__name__ == "_lru_cache_wrapper":
            return [thing.__wrapped__]
        if isinstance(thing, types.ModuleType):
            return [thing.__name__, _library_version(thing.__name__)]
        named = isinstance(thing, type | types.FunctionType | np.ufunc) or isinstance(
            getattr(thing, "__self__", 0), types.ModuleType
        )
        if named and (version := _library_version(getattr(thing, "__module__", None) or "numpy")):
            return [thing.__name__, version]
        if isinstance(thing, types.FunctionType):
            return self._function_parts(thing)
        if isinstance(thing, type):
            return self._class_parts(thing)
        if dataclasses.is_dataclass(thing) or isinstance(thing, types.SimpleNamespace):
            return [type(thing), vars(thing)]
        raise _UnknowableError

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        names = names_in(function.__code__)
        if any(name in _OUTSIDE or name.startswith("read_") for name in names):
            raise _UnknowableError
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        used += [cell.cell_contents for cell in function.__closure__ or ()]
        used += [sys.modules[name] for name in names if name in sys.modules and name not in function.__globals__]
        modules = [one for one in used if isinstance(one, types.ModuleType)]
        for module in modules:  # the list grows by the submodules that it names
            if not _library_version(module.__name__):
                inner = [vars(module)[name] for name in names if name in vars(module)]
                modules += [one for one in inner if isinstance(one, types.ModuleType) and one not in modules]
                used += inner
        return [function.__code__, function.__defaults__, function.__kwdefaults__, *used]

    def _class_parts(self, kind: type) -> list[Any]:
        if kind in self._known:
            return [kind.__name__]
        own = {name: value for name, value in vars(kind).items() if not name.startswith(("__", "_abc", "model_"))}
        special = [value for name, value in vars(kind).items() if name in ("__call__", "__init__")]
        return [kind.__name__, own, *special, *kind.__bases__]


def fingerprint(*things: Any, known: tuple[type, ...] = ()) -> str | None:
    """None where they reach something that cannot be vouched for. `known` classes are not looked into."""
    digest = _Digest(known)
    try:
        digest.add(*things)
    except (_UnknowableError, RecursionError, TypeError, ValueError):
        return None
    return digest.hash.hexdigest()
