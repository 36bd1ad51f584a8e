"""How tasks and users' names are written in reports."""

import json
import zlib
from collections.abc import Iterable
from typing import Any

from eh_envs.model import Model


def printable(text: str) -> str:
    """Control characters are spelled out, so that they cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def task_label(task: str, kwargs: dict[str, Any]) -> str:
    return " ".join([task, *(f"{name}={value_text(value)}" for name, value in kwargs.items())])


def value_unit(model: Model) -> str:
    return f"{model.reward_unit} {'an episode' if model.terminates else 'a slot'}"


def shown_kwargs(model: Model, names: Iterable[str]) -> dict[str, Any]:
    """These parameters as JSON holds them. A trace's values would swamp a report, so a checksum stands for them."""
    whole = model.to_dict()
    if model.replays_trace and isinstance(trace := whole.get("trace"), dict):
        whole["trace"] = f"{len(trace['values'])} slots ({zlib.crc32(json.dumps(trace).encode()):08x})"
    return {name: whole[name] for name in names}
