"""The one way in which this project compiles a function."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _file_digest(path: str) -> bytes:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:
        return b""


def _helper_files(function: Callable[..., Any], found: set[str]) -> set[str]:
    for value in list(function.__globals__.values()):
        helper = getattr(value, "py_func", None) if numba.extending.is_jitted(value) else None
        if helper is not None and helper.__code__.co_filename not in found:
            found.add(helper.__code__.co_filename)
            _helper_files(helper, found)
    return found


def _compile(function: Function, **options: Any) -> Function:
    # numba's cache watches only the defining file. It names its files after __qualname__, so a
    # digest of the imported helpers' files there makes an edit to one of them compile afresh.
    own_file = function.__code__.co_filename
    helpers = sorted(_helper_files(function, {own_file}) - {own_file})
    function.__qualname__ += "_" + hashlib.sha256(b"".join(map(_file_digest, helpers))).hexdigest()[:8]
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder
        return cast(Function, numba.njit(**options)(function))


def jit(function: Function) -> Function:
    """Compile at the first call, and keep the result on disk where that is possible.

    Copy by loops: assigning an array to a slice adds seconds to the compiling, for the sake of an error's text.
    """
    return _compile(function)


def lean(function: Function) -> Function:
    """As `jit`, for a kernel that allocates nothing. Counting references would halve its speed."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """As `jit`, for a small helper of an inner loop."""
    return _compile(function, inline="always")


def vectorized(function: Function) -> Function:
    """As `jit`, but sums may be reordered. For solvers only: kernels must repeat bit for bit."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
