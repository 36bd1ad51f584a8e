"""What a policy holds, as far as Python can see: its random generators, and a digest of all the rest.

Neither decides that a policy has memory; its answers do. They say how long to watch it, and they let a coin be
tossed the same way twice, which tells a coin from a counter.
"""

import contextlib
import gc
import itertools
import random
import sys
import types
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_MOST_OBJECTS = 50_000
_MOST_ENTRIES = 1 << 16
_PLAIN = (int, float, complex, str, bytes, type(None), np.number, np.bool_, itertools.count)
# hash(-1) is hash(-2), and a NaN's or a counter's hash is its address.
_BY_TEXT = (int, float, itertools.count)
_OPAQUE = ("logging", "numba", "pydantic", "sb3_contrib", "stable_baselines3", "tensordict", "torchrl")
_LIBRARIES = {
    "builtins",
    "eh_envs",
    "gymnasium",
    "logging",
    "numba",
    "numpy",
    "pydantic",
    "scipy",
    "stable_baselines3",
    "torch",
}


def _is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", None) or ""
    return name.partition(".")[0] in _LIBRARIES or name.partition(".")[0] in sys.stdlib_module_names - {"__main__"}


def names_in(code: types.CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in names_in(part))
    return [*code.co_names, *inner]


def _parts(thing: Any) -> list[Any]:
    kind = type(thing)
    if kind is types.FunctionType:
        own = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing)]
        names = [] if _is_library(thing) else names_in(thing.__code__)
        used = [thing.__globals__[name] for name in names if name in thing.__globals__]
        modules = [one for one in used if type(one) is types.ModuleType and not _is_library(one)]
        return own + used + [vars(module).get(name) for module in modules for name in names]
    if issubclass(kind, type):
        if _is_library(thing) or thing.__module__.startswith("eh_"):
            return []
        return [*(value for name, value in vars(thing).items() if not name.startswith("__pydantic")), *thing.__bases__]
    if issubclass(kind, types.ModuleType | types.CodeType) or kind.__module__.startswith(_OPAQUE):
        return []
    # Asking for the dictionary first makes it exist, so that its later creation does not look like a change.
    with contextlib.suppress(AttributeError):
        object.__getattribute__(thing, "__dict__")
    return gc.get_referents(thing)


class Footprint:
    """`digest` is None if there is too much to look at. Looking runs none of the objects' own code, and stops at
    those set `apart`.
    """

    def __init__(self, *roots: Any, apart: Sequence[Any] = ()) -> None:
        self._roots, self._apart = roots, apart
        self._torch: Any = sys.modules.get("torch")
        self._generators: dict[int, Any] = {}
        self.digest, self._size, self.objects = self._walk()

    def _walk(self) -> tuple[int | None, int, dict[int, Any]]:
        kinds = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
        generator_types = (*kinds, self._torch.Generator) if self._torch else kinds
        digest, size, waiting, seen = 0, 0, list(self._roots), {id(one): one for one in self._apart}
        while waiting:
            thing, size = waiting.pop(), size + 1
            kind = type(thing)
            if len(seen) > _MOST_OBJECTS or size > 10 * _MOST_OBJECTS:
                return None, size, seen
            if issubclass(kind, _PLAIN):
                digest = zlib.crc32(
                    b"%d" % hash(repr(thing) if kind in _BY_TEXT and not (kind is int and thing > 0) else thing), digest
                )
                continue
            if id(thing) in seen:
                continue
            seen[id(thing)] = thing
            try:
                if issubclass(kind, generator_types):
                    if not issubclass(kind, random.SystemRandom):
                        self._generators.setdefault(id(thing), getattr(thing, "bit_generator", thing))
                elif issubclass(kind, np.ndarray):
                    digest = zlib.crc32(thing.flat[:: thing.size // _MOST_ENTRIES + 1].tobytes(), digest)
                elif self._torch and issubclass(kind, self._torch.Tensor):
                    waiting += [thing.data_ptr(), 0 if thing.is_inference() else thing._version]
                else:
                    waiting += _parts(thing)
            except Exception:  # such as a sparse tensor; its answers will tell
                continue
        return digest, size, seen

    @property
    def counts(self) -> bool:
        """Whether something has changed in place, as a counter does. A log or a cache grows instead."""
        digest, size, _ = self._walk()
        return size == self._size and digest != self.digest

    def of_type(self, kind: Any) -> list[Any]:
        return [thing for thing in self.objects.values() if issubclass(type(thing), kind)]

    @property
    def changed(self) -> bool:
        return self.digest is None or self._walk()[0] != self.digest

    def _coins(self) -> Iterator[Any]:
        yield from (np.random.mtrand._rand, random, *self._generators.values())
        if self._torch:
            yield self._torch.default_generator

    def coin_states(self) -> list[tuple[Any, Any]]:
        """Of its own generators and of the libraries' global ones."""
        return [(coin, _state_of(coin)) for coin in self._coins()]

    @contextlib.contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Makes a score repeatable, and leaves every generator as it was."""
        states = self.coin_states()
        np.random.seed(seed)  # noqa: NPY002 (policies use it)
        random.seed(seed)
        if self._torch:
            self._torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            restore(states)


def _state_of(coin: Any) -> Any:
    if isinstance(coin, np.random.BitGenerator):
        return coin.state
    return coin.get_state() if hasattr(coin, "get_state") else coin.getstate()


def restore(states: list[tuple[Any, Any]]) -> None:
    for coin, state in states:
        if isinstance(coin, np.random.BitGenerator):
            coin.state = state
        else:
            (coin.set_state if hasattr(coin, "set_state") else coin.setstate)(state)


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return all(_equal(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and len(one) < 10:
        return all(map(_equal, one, other))
    return np.array_equal(one, other)


def tossed_since(states: list[tuple[Any, Any]]) -> bool:
    return not all(_equal(state, _state_of(coin)) for coin, state in states)
