"""The time column as seconds: dates, clocks alone, Unix times, spreadsheet serials or elapsed time."""

import re

import numpy as np

from eh_envs.arrays import Array
from eh_envs.traces.formats.cells import Cells
from eh_envs.traces.formats.dates import Times, read_stamps, stamp_kind
from eh_envs.traces.formats.numerals import is_number, read_numbers
from eh_envs.traces.readings import Hints, duration, option, warn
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


def read_times(cells: Cells, label: str, hints: Hints) -> Times:
    """Seconds after some midnight, or NaN where a cell is no time."""
    numeric = np.zeros(len(cells), bool)
    for group in cells:
        numeric[group.rows] = is_number(group.shape)
    stamps = sum(len(group.rows) for group in cells if stamp_kind(group.shape) and not is_number(group.shape))
    if numeric.sum() > stamps:
        texts = cells.texts[numeric]
        if hints.time_unit or not all(map(_COMPACT.fullmatch, texts[:: len(texts) // 500 + 1])):
            seconds = np.full(len(cells), np.nan)
            # Times have no thousands separators, so their own mark is the decimal one.
            decimal = "," if np.any(np.strings.find(texts, b",") >= 0) else "."
            seconds[numeric] = _from_numbers(read_numbers(cells.select(numeric), decimal, ",").values, label, hints)
            return Times(seconds, False)
    seconds, dated = read_stamps(cells, hints.date_order)
    if not dated:
        known = ~np.isnan(seconds)
        midnights = np.diff(seconds[known], prepend=0.0) < -DAY_SECONDS / 2
        seconds[known] += DAY_SECONDS * np.cumsum(midnights)
    return Times(seconds, dated)


def _from_numbers(numbers: Array, label: str, hints: Hints) -> Array:
    if hints.time_unit is not None and not named_unit(str(hints.time_unit)):
        raise ValueError(f"{option('time_unit')} must be ns, us, ms, s, min, h or d, not {hints.time_unit!r}")
    if unit := named_unit(hints.time_unit or label):
        return numbers * unit
    typical = float(np.median(numbers))
    for per_second, name in ((1.0, "s"), (1e3, "ms"), (1e6, "us"), (1e9, "ns")):
        if UNIX_TIMES[0] <= typical / per_second < UNIX_TIMES[1]:
            if name != "ns" and not re.search("unix|epoch", label, re.IGNORECASE):
                _doubt_unix_time(numbers / per_second, label, name)
            return numbers / per_second
    if _SPREADSHEET_DAYS[0] <= numbers.min() <= numbers.max() < _SPREADSHEET_DAYS[1]:
        step = np.median(np.abs(np.diff(numbers)))
        if step < 1 or "dat" in label.lower():
            if "dat" not in label.lower():
                warn(f"read the times as a spreadsheet's days; if they are seconds, set {option('time_unit')} to s")
            # A spreadsheet saves about five decimals, which is a second at best.
            grain = 60 if step * DAY_SECONDS >= 59 else 1 if step * DAY_SECONDS >= 0.99 else 1e-3
            return np.rint(numbers * DAY_SECONDS / grain) * grain
    warn(f"read the times as seconds; for another unit, set {option('time_unit')}, such as ms or h")
    return numbers


def _doubt_unix_time(seconds: Array, label: str, unit: str) -> None:
    """A counter in a finer unit is as large as Unix time. Its steps then come out as round thousands, not hours."""
    intervals = np.abs(np.diff(seconds[:100_000]))
    if not len(intervals := intervals[intervals > 0]):
        return
    step = float(np.median(intervals))

    def is_multiple(length: float, of: float, tolerance: float) -> bool:
        return abs(length - max(round(length / of), 1) * of) <= tolerance * of

    daily = is_multiple(step, DAY_SECONDS, 0.01) and step < 32 * DAY_SECONDS
    hourly = is_multiple(step, 3600, 0.01) and step < DAY_SECONDS
    by_the_clock = daily or hourly or (is_multiple(step, 60, 0.05) and is_multiple(DAY_SECONDS, step, 0.05))
    regular = np.mean(np.abs(intervals - step) < 0.02 * step) > 0.5
    implausible = (regular and is_multiple(step, 500, max(step / 20_000, 0.01))) or step > 2 * DAY_SECONDS
    finer = {"s": "ms or us", "ms": "us or ns", "us": "ns"}[unit]
    doubt = (
        f"as Unix time, the rows are {duration(step)} apart and span {duration(np.ptp(seconds))}; set "
        f"{option('time_unit')} to {finer} if the times are a counter, or to {unit} if that is right"
    )
    if implausible and not by_the_clock:
        raise ValueError(doubt)
    odd = regular and not by_the_clock and (step > 1000 or is_multiple(step, 50, 0.01))
    if odd or re.search("uptime|tick|count|elapsed", label, re.IGNORECASE):
        warn(doubt)
