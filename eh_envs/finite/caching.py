"""Tables kept in memory, and on disk if they were slow to make. The cache is disposable.

The key covers the model's parameters, its code and all that the code reads. Where that cannot be told, nothing is
kept. A sample of what is found is checked against the model besides.
"""

import contextlib
import functools
import time
from pathlib import Path
from typing import Any

from eh_envs.files import cache_folder, replacing
from eh_envs.finite.questions import Questions
from eh_envs.finite.tables import Tables
from eh_envs.finite.tabulating import first_difference, tabulate
from eh_envs.inspection.fingerprint import fingerprint

_WORTH_KEEPING_SECONDS = 0.5
_KEPT_IN_MEMORY, _SAMPLE = 4, 200
_RECENT: dict[str, Tables] = {}


@functools.cache
def _own_code() -> list[bytes]:
    return [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]


def tables_of(model: Any, parameters: dict[str, Any], base: type, whole: bool) -> Tables:
    questions = Questions(model)
    key = fingerprint(type(model), parameters, model.__pydantic_private__, _own_code(), known=(base,))
    if key is None:
        return tabulate(questions, whole)
    path, tables = cache_folder() / f"tables-{key}.npz", _RECENT.pop(key, None)
    if tables is None:
        with contextlib.suppress(OSError, ValueError):
            tables = Tables.from_bytes(path.read_bytes())
    if tables is None or first_difference(questions, tables, _SAMPLE, whole):
        started, tables = time.process_time(), tabulate(questions, whole)
        if time.process_time() - started > _WORTH_KEEPING_SECONDS:
            with contextlib.suppress(OSError), replacing(path) as temporary:
                temporary.write_bytes(tables.to_bytes(compressed=False))
    _RECENT[key] = tables
    while len(_RECENT) > _KEPT_IN_MEMORY:
        del _RECENT[next(iter(_RECENT))]
    return tables
