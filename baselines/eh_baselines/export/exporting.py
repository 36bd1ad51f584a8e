"""Chooses a family's tables and a format's writer, and puts the file in place whole or not at all."""

import contextlib
import numbers
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from eh_baselines.core.family import FAMILIES
from eh_baselines.errors import NotApplicableError
from eh_baselines.export import dpomdp, npz, pomdp
from eh_envs import make_model

DEFAULT_POMDP_DISCOUNT = 0.95

_WRITERS = {"npz": npz.write, "pomdp": pomdp.write, "dpomdp": dpomdp.write}
FORMATS = tuple(_WRITERS)


@dataclass(frozen=True)
class Summary:
    """What was written. `notes` say how to read it."""

    path: str
    format: str
    states: int
    actions: tuple[int, ...]  # of each agent
    observations: tuple[int, ...]
    transition_entries: int
    discount: float  # of a step, as in the file
    file_bytes: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        actions, observations = (" x ".join(map("{:,}".format, sizes)) for sizes in (self.actions, self.observations))
        sizes = f"{self.states:,} states, {actions} actions, {observations} observations"
        headline = f"Wrote {self.path} ({self.file_bytes / 1000:,.0f} kB): {sizes}, discount {self.discount:.6g}."
        return "\n".join([headline, *self.notes])


def formats(env: Any) -> tuple[str, ...]:
    """The formats that fit this task's family, the default first."""
    return FAMILIES[make_model(env).family].formats


def default_format(env: Any) -> str:
    """The format that suits this task's family best. A format's name is also its suffix."""
    return formats(env)[0]


def export(
    env: Any,
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    discount: float | None = None,
    overwrite: bool = False,
) -> Summary:
    """Write the model of a task id, a model or a view, in the format that `format` or else the suffix names.

    `discount` is a slot's. It is 1 by default, or `DEFAULT_POMDP_DISCOUNT` for .pomdp, whose solvers need less.
    The file's value at its start is the task's discounted value from slot 0.
    """
    model, path = make_model(env), Path(path)
    format = _checked_format(path, format)
    fitting = formats(model)
    if format not in fitting:
        raise NotApplicableError(f"{model.family} cannot be written as {format}; use {' or '.join(fitting)}")
    if model.replays_trace:
        raise NotApplicableError(
            "a replayed trace is not a Markov model; export the chain fitted to it, eh_envs.make_model(env).fitted()"
        )
    discount = _checked_discount(discount, format)
    with _whole_file(path, overwrite) as file:
        tabular = FAMILIES[model.family].tabulate(model, discount)
        _WRITERS[format](file, tabular, model)
    return Summary(
        path=str(path),
        format=format,
        states=len(tabular.states),
        actions=tuple(map(len, tabular.actions)),
        observations=tuple(map(len, tabular.observations)),
        transition_entries=int(tabular.transitions.nnz),
        discount=tabular.discount,
        file_bytes=path.stat().st_size,
        notes=tabular.notes,
    )


def _checked_format(path: Path, format: str | None) -> str:
    suffix = path.suffix.lower().removeprefix(".")
    if format is None and suffix not in FORMATS:
        raise ValueError(f"the suffix of {path.name!r} names no format; give one of {', '.join(FORMATS)}")
    if format is None:
        return suffix
    if format not in FORMATS:
        raise ValueError(f"format={format!r}: choose from {', '.join(FORMATS)}")
    if suffix in FORMATS and suffix != format:
        raise ValueError(f"format={format!r} contradicts the suffix of {path.name!r}")
    return format


def _checked_discount(discount: Any, format: str) -> float:
    if discount is None:
        return DEFAULT_POMDP_DISCOUNT if format == "pomdp" else 1.0
    if isinstance(discount, bool) or not isinstance(discount, numbers.Real) or not 1e-6 <= float(discount) <= 1:
        raise ValueError(f"discount={discount!r}: must be a number from 1e-6 to 1")
    if discount == 1 and format == "pomdp":
        raise ValueError("discount=1: solvers of .pomdp files need less than 1")
    return float(discount)


@contextlib.contextmanager
def _whole_file(path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    def refuse_to_overwrite() -> None:
        if not overwrite and os.path.lexists(path):
            raise FileExistsError(f"{path} exists, and overwrite is off")

    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    refuse_to_overwrite()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
        # Again, since another program may have made the file during a long write.
        refuse_to_overwrite()
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
