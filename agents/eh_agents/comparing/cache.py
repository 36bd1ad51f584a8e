"""Solutions kept on disk, keyed by the model, the options and the solver's version.

The cache is disposable: an entry that cannot be read is computed again, and one that cannot be written is not kept.
"""

import contextlib
import functools
import hashlib
import json
import os
import pickle
from pathlib import Path
from typing import Any

import eh_baselines
import eh_envs
from eh_baselines.core.entries import Entry
from eh_envs.files import cache_folder, replacing
from eh_envs.inspection.fingerprint import fingerprint
from eh_envs.model import Model

FORMAT = 1


@functools.cache
def _source_digest(own_file: str) -> str:
    """The code itself, since an editable install changes without a new version number."""
    files = [path for package in (eh_envs, eh_baselines) for path in sorted(Path(package.__path__[0]).rglob("*.py"))]
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in (*files, Path(own_file)) if path.is_file())
    ).hexdigest()


def _path(entry: Entry, model: Model, options: dict[str, Any]) -> Path | None:
    """None for a solver from a notebook or a prompt whose code cannot be told from its next version."""
    own_file = getattr(getattr(entry.function, "__code__", None), "co_filename", "")
    source = _source_digest(own_file)
    if not (getattr(entry.function, "__module__", None) or "").startswith("eh_baselines."):
        if (own := fingerprint(entry.function)) is None and not Path(own_file).is_file():
            return None
        source += own or ""
    key = [FORMAT, eh_envs.__version__, source, entry.role, entry.name, model.family, model.stored(), options]
    return (
        cache_folder() / f"{hashlib.sha256(json.dumps(key, sort_keys=True, default=repr).encode()).hexdigest()}.pickle"
    )


def is_cached(entry: Entry, model: Model) -> bool:
    return os.path.isfile(_path(entry, model, {}) or "")  # noqa: PTH113 (Path.is_file raises without permission)


def computed(entry: Entry, model: Model, options: dict[str, Any], cache: bool) -> Any:
    """A baseline's `Solution`, or a bound's value."""
    path = _path(entry, model, options) if cache else None
    if path is not None:
        with contextlib.suppress(Exception):
            return pickle.loads(path.read_bytes())
    result = (eh_baselines.solve if entry.role == "baseline" else eh_baselines.bound)(entry.name, model, **options)
    if path is not None:
        with (
            contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError),
            replacing(path) as temporary,
        ):
            temporary.write_bytes(pickle.dumps(result))
    return result
