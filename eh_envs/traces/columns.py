"""Which columns hold the time and the readings."""

import re
from itertools import pairwise
from typing import NamedTuple

from eh_envs.traces.layout import TIME_KINDS, Layout
from eh_envs.traces.readings import find_column, listed, option
from eh_envs.traces.times import UNIX_TIMES, named_unit

_CALENDAR = ("year|yr", "month|mo", "day|dy", "hour|hr", "minute|min", "second|sec")
_TIME_WORDS = re.compile(r"time|date|epoch|unix|elapsed|zeit|datum|^ts?(?![a-z])", re.IGNORECASE)
_INDEX_WORDS = re.compile(r"|#|index|idx?|no\.?|nr\.?|row|record|sample|unnamed.*", re.IGNORECASE)
_CLOCK_SUFFIX = re.compile(r"[ap]\.?m\.?|[+-]\d\d:?\d\d|z|utc|gmt|[a-z]{1,2}[sde]t", re.IGNORECASE)


class TimeColumns(NamedTuple):
    """Columns whose cells, with these separators between them, spell a time."""

    columns: tuple[int, ...]
    separators: tuple[bytes, ...] = (b" ", b" ", b" ")


def time_columns(layout: Layout, wanted: str | int | None, value_column: int | None) -> TimeColumns:
    calendar = _calendar_columns(layout)
    if wanted is not None:
        column = find_column(layout.labels, wanted, "time_column")
        if layout.kinds[column] == "clock" and layout.kinds.count("date") == 1:
            column = layout.kinds.index("date")
        return calendar if calendar and column in calendar.columns else _with_clock(layout, column)
    candidates = [column for column, kind in enumerate(layout.kinds) if kind in ("stamp", "date")]
    if not candidates and calendar:
        return calendar
    numeric = [column for column, kind in enumerate(layout.kinds) if kind == "number" and column != value_column]
    candidates = (
        candidates
        or [column for column in numeric if _is_named_time(layout.labels[column])]
        or [column for column, kind in enumerate(layout.kinds) if kind == "clock"]
        or [column for column in numeric if _looks_like_unix_time(layout, column)]
        or [
            column for column in numeric[:1] if (len(numeric) <= 2 or not any(layout.labels)) and _rises(layout, column)
        ]
    )
    if len(candidates) > 1 and len({layout.kinds[column] for column in candidates}) > 1:
        candidates = [column for column in candidates if layout.kinds[column] == "stamp"]
    if len(candidates) == 1:
        return _with_clock(layout, candidates[0])
    cause = "several columns hold times" if candidates else "no column clearly holds the time"
    choices = listed(layout.labels, candidates or range(len(layout.labels)))
    raise ValueError(f"{cause}; set {option('time_column')} to one of {choices}")


def value_column(layout: Layout, times: TimeColumns) -> int:
    candidates = [
        column for column, kind in enumerate(layout.kinds) if kind == "number" and column not in times.columns
    ]
    if len(candidates) > 1:
        candidates = [column for column in candidates if not _is_row_number(layout, column)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    cause = "several columns hold numbers" if candidates else "no column beside the time holds numbers"
    choices = listed(layout.labels, candidates or range(len(layout.labels)))
    raise ValueError(f"{cause}; set {option('column')} to one of {choices}")


def _bare(label: str) -> str:
    return re.sub(r"\s*[(\[].*", "", label)


def _named(layout: Layout, names: str) -> int | None:
    return next((column for column, label in enumerate(layout.labels) if re.fullmatch(names, _bare(label), re.I)), None)


def _calendar_columns(layout: Layout) -> TimeColumns | None:
    """Year, month, day and so on, each in its own column."""
    columns = []
    for names in _CALENDAR:
        if (column := _named(layout, names)) is None:
            break
        columns.append(column)
    if len(columns) == 3 and "clock" in layout.kinds:
        columns.append(layout.kinds.index("clock"))
    return TimeColumns(tuple(columns), (b"-", b"-", b" ", b":", b":")) if len(columns) >= 3 else None


def _with_clock(layout: Layout, column: int) -> TimeColumns:
    columns = [column]
    if layout.kinds[column] in ("date", "number"):
        clocks = [other for other, kind in enumerate(layout.kinds) if kind == "clock"]
        whole_days = all(re.fullmatch(r"\d{8}|\d{5}([.,]0*)?", row[column]) for row in layout.rows)
        if clocks and (layout.kinds[column] == "date" or whole_days):
            columns.append(min(clocks, key=lambda other: (abs(other - column), -other)))
        elif layout.kinds[column] == "date" and (hour := _named(layout, _CALENDAR[3])) is not None:
            minute = _named(layout, _CALENDAR[4])
            return TimeColumns((column, hour) if minute is None else (column, hour, minute), (b" ", b":"))
    # AM, PM or a zone may have a column of its own.
    following = columns[-1] + 1
    if layout.kinds[columns[-1]] in TIME_KINDS and following < len(layout.kinds):
        cells = [row[following] for row in layout.rows]
        if all(map(_CLOCK_SUFFIX.fullmatch, cells)) and layout.kinds[following] != "number":
            columns.append(following)
    return TimeColumns(tuple(columns))


def _is_named_time(label: str) -> bool:
    if "lifetime" in label.lower():
        return False
    return bool(_TIME_WORDS.search(label)) or (_bare(label).isalpha() and named_unit(_bare(label)) is not None)


def _sampled(layout: Layout, column: int) -> list[float]:
    cells = (row[column].replace(",", ".") for row in layout.rows)
    return [float(cell) for cell in cells if re.fullmatch(r"\d+\.?\d*(e\+?\d+)?", cell, re.ASCII | re.IGNORECASE)]


def _looks_like_unix_time(layout: Layout, column: int) -> bool:
    numbers = _sampled(layout, column)
    return bool(numbers) and min(numbers) >= UNIX_TIMES[0] and max(numbers) < 2 * min(numbers)


def _rises(layout: Layout, column: int) -> bool:
    numbers = _sampled(layout, column)
    return sum(later > earlier for earlier, later in pairwise(numbers)) >= 0.9 * (len(layout.rows) - 1)


def _is_row_number(layout: Layout, column: int) -> bool:
    numbers = _sampled(layout, column)[:50]
    counts_up = len(numbers) > 1 and all(later == earlier + 1 for earlier, later in pairwise(numbers))
    return counts_up and _INDEX_WORDS.fullmatch(_bare(layout.labels[column])) is not None
