"""What a file holds before it is resampled, and what its readers share."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eh_envs.arrays import Array
from eh_envs.traces.trace import TraceWarning


@dataclass(frozen=True)
class Hints:
    """The options of `read_trace` that settle what a file leaves open."""

    column: str | int | None = None
    time_column: str | int | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.date_order is not None and str(self.date_order).lower() not in ("dmy", "mdy", "ymd"):
            raise ValueError(f"{option('date_order')} must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class Readings:
    """One column of a file, in the file's order."""

    label: str
    times: Array  # seconds after some midnight
    values: Array  # NaN where missing


def option(name: str) -> str:
    """An option as both Python and the command spell it."""
    return f"{name} (--{name.replace('_', '-')})"


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def warn(message: str) -> None:
    warnings.warn(message, TraceWarning, stacklevel=2)


def listed(labels: Sequence[str], columns: Sequence[int]) -> str:
    shown = [repr(labels[column]) if labels[column] else str(column + 1) for column in columns[:12]]
    return ", ".join(shown) + (", ..." if len(columns) > len(shown) else "")


def find_column(labels: Sequence[str], wanted: str | int, name: str) -> int:
    """The column with this header, with or without its unit, or at this position from 1."""
    key = _folded(str(wanted))
    for spellings in (labels, [re.sub(r"\s*[(\[].*", "", label) for label in labels]):
        found = [column for column, label in enumerate(spellings) if key and _folded(label) == key]
        if len(found) == 1:
            return found[0]
        if found:
            positions = " or ".join(str(column + 1) for column in found)
            raise ValueError(f"{len(found)} columns are called {wanted!r}; set {option(name)} to {positions}")
    if key.isdecimal() and 1 <= int(key) <= len(labels):
        return int(key) - 1
    garbled = f"; if the letters are wrong, set {option('encoding')}" if not "".join(labels).isascii() else ""
    raise ValueError(
        f"there is no column {wanted!r}; set {option(name)} to one of {listed(labels, range(len(labels)))}, "
        f"or to a position from 1 to {len(labels)}{garbled}"
    )


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())
