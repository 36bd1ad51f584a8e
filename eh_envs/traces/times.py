"""The time column as seconds: dates, clocks alone, Unix times, spreadsheet serials or elapsed time."""

import re

import numpy as np

from eh_envs.arrays import Array
from eh_envs.traces.cells import Cells
from eh_envs.traces.dates import read_stamps, stamp_kind
from eh_envs.traces.numerals import is_number, read_numbers
from eh_envs.traces.readings import Hints, warn
from eh_envs.traces.trace import DAY_SECONDS

# From 1973 on, in seconds. Finer Unix times are a thousand times larger at each step.
UNIX_TIMES = (1e8, 1e10)
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 to 2100
_COMPACT = re.compile(rb"\s*(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?\s*")
_UNITS = {
    "ns|nanoseconds?": 1e-9,
    "[uµμ]s|micros|microseconds?": 1e-6,
    "ms|msec|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": float(DAY_SECONDS),
}


def named_unit(label: str) -> float | None:
    """The seconds in the unit of time that a header names."""
    for word in reversed(re.findall(r"[^\W\d_]+", re.sub(r" of (the )?\w+", "", label.lower()))):
        for names, seconds in _UNITS.items():
            if re.fullmatch(names, word):
                return seconds
    return None


def read_times(cells: Cells, label: str, hints: Hints, delimiter: str) -> Array:
    """Seconds after some midnight, or NaN where a cell is no time."""
    numeric = np.zeros(len(cells), bool)
    for group in cells:
        numeric[group.rows] = is_number(group.shape)
    stamps = sum(len(group.rows) for group in cells if stamp_kind(group.shape) and not is_number(group.shape))
    if numeric.sum() > stamps:
        texts = cells.texts[numeric]
        if not all(map(_COMPACT.fullmatch, texts[:: len(texts) // 500 + 1])):
            seconds = np.full(len(cells), np.nan)
            # Times have no thousands separators, so their own mark is the decimal one.
            decimal = "," if np.any(np.strings.find(texts, b",") >= 0) else "."
            seconds[numeric] = _from_numbers(read_numbers(cells.select(numeric), decimal, delimiter).values, label)
            return seconds
    seconds, dated = read_stamps(cells, hints.date_order)
    if not dated:
        known = ~np.isnan(seconds)
        midnights = np.diff(seconds[known], prepend=0.0) < -DAY_SECONDS / 2
        seconds[known] += DAY_SECONDS * np.cumsum(midnights)
    return seconds


def _from_numbers(numbers: Array, label: str) -> Array:
    if unit := named_unit(label):
        return numbers * unit
    typical = float(np.median(numbers))
    for per_second in (1.0, 1e3, 1e6, 1e9):
        if UNIX_TIMES[0] <= typical / per_second < UNIX_TIMES[1]:
            return numbers / per_second
    if _SPREADSHEET_DAYS[0] <= numbers.min() <= numbers.max() < _SPREADSHEET_DAYS[1]:
        step = np.median(np.abs(np.diff(numbers)))
        if step < 1 or "dat" in label.lower():
            if "dat" not in label.lower():
                warn("read the times as a spreadsheet's days; if they are seconds, head the column 'time (s)'")
            # A spreadsheet saves about five decimals, which is a second at best.
            grain = 60 if step * DAY_SECONDS >= 59 else 1 if step * DAY_SECONDS >= 0.99 else 1e-3
            return np.rint(numbers * DAY_SECONDS / grain) * grain
    warn("read the times as seconds; for another unit, put it in the header, as in 'time (h)'")
    return numbers
