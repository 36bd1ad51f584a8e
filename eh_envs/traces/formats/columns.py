"""Which columns hold the time and the readings."""

import re
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from eh_envs.traces.formats.calendars import HOUR_NAMES, clock_seconds
from eh_envs.traces.formats.layout import TIME_KINDS, TIME_WORDS, Layout
from eh_envs.traces.formats.series import is_name
from eh_envs.traces.formats.times import UNIX_TIMES, named_unit
from eh_envs.traces.readings import Hints, bare, find_column, listed, option, warn

_YEAR, _MONTH = "year|yr|yy(yy)?|jahr|ann[eé]e|a[nñ]o", "month|mon?|mm|monat|mois|mes"
_DAY = "day|dy|dd|day.of.month|tag|jour|d[ií]a"
_DAY_OF_YEAR = "doy|[jy]day|julian.?day|day.?of.?(the )?year"
_MINUTE, _SECOND = "minutes?|min|mn", "seconds?|sec|ss"
# A station may head its clock with the name of its time zone.
_CLOCK = r"(\w+[ _])?(time|hhmm(ss)?)|hr?mn?|hour.?minute|(uhr)?zeit|heure|h?ora|tijd|clock|(ak|[ecmphl])st|utc|gmt|cet"
# Times that are readings themselves.
_EVENT_WORDS = re.compile(
    r"sun.?(rise|set)|dawn|dusk|noon|day.?l[ei](?!.*time)|duration|(auf|unter)gang|(^|[ _])(peak|max|high|low)", re.I
)
_INDEX_WORDS = re.compile(r"|#|index|idx?|no\.?|nr\.?|row|record|sample|unnamed.*", re.IGNORECASE)
_CLOCK_SUFFIX = re.compile(r"[ap]\.?m\.?|[+-]\d\d:?\d\d|z|utc|gmt|[a-z]{1,2}[sde]t", re.IGNORECASE)


class TimeColumns(NamedTuple):
    """`stamp` spells a time, or a day to which `clock` adds the time of day."""

    stamp: tuple[int, ...]
    clock: tuple[int, ...] = ()
    form: Literal["written", "year-month-day", "month-day", "day-of-year"] = "written"

    @property
    def columns(self) -> tuple[int, ...]:
        return self.stamp + self.clock


def time_columns(layout: Layout, hints: Hints, value_column: int | None) -> TimeColumns:
    """No columns, if `step` stands in for them."""
    candidates = _candidates(layout, value_column) or _candidates(layout, value_column, events=True)
    if hints.time_column is not None:
        column = find_column(layout.labels, hints.time_column, "time_column")
        if layout.kinds[column] == "clock" and layout.kinds.count("date") == 1:
            return _with_suffix(layout, layout.kinds.index("date"), column)
        # One part of a time stands for all its parts.
        wholes = (whole for whole in (_calendar(layout, value_column), *candidates) if whole)
        return next((whole for whole in wholes if column in whole.columns), _with_clock(layout, column, value_column))
    numeric = [column for column, kind in enumerate(layout.kinds) if kind == "number" and column != value_column]
    if hints.step is not None and all(_is_a_count(layout, time) for time in candidates):
        if candidates:
            warn(f"{option('step')} takes the place of the times in {listed(layout.labels, candidates[0].stamp)}")
        return TimeColumns(())
    rising = [column for column in numeric if _rises(layout, column)]
    may_be_time = len(numeric) + (value_column is not None) > 1 and (len(numeric) <= 2 or not any(layout.labels))
    if not candidates and may_be_time and numeric[0] in rising:
        return _with_clock(layout, numeric[0], value_column)
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        choices = listed(layout.labels, [time.stamp[0] for time in candidates])
        raise ValueError(f"several columns hold times; set {option('time_column')} to one of {choices}")
    advice = f"if the rows are evenly spaced, set {option('step')}, such as 15min"
    rising = [column for column in rising if _distinct(layout, (column,)) > 0.9 * len(layout.rows)]
    if len(numeric) + (value_column is not None) > 1 and rising:
        advice += f"; if one of {listed(layout.labels, rising)} counts time, set {option('time_column')}"
    first = layout.delimiter.join(layout.rows[0])[:60]
    raise ValueError(f"no column clearly holds the time (the first row is {first!r}); {advice}")


def value_column(layout: Layout, times: TimeColumns, keys: list[int]) -> int:
    candidates = [
        column for column, kind in enumerate(layout.kinds) if kind == "number" and column not in (*times.columns, *keys)
    ]
    if "_value" in layout.labels:  # InfluxDB
        return layout.labels.index("_value")
    if len(candidates) > 1:
        candidates = [column for column in candidates if not _is_bookkeeping(layout, column, times)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise ValueError(f"no column beside the time holds numbers; if they are rare, set {option('column')}")
    advice = f"set {option('column')} to one of {listed(layout.labels, candidates)}"
    if not times.columns and layout.delimiter == "," and layout.labels == ["", ""]:
        advice = f"if the commas mark decimals, set {option('decimal')} to ','; if not, {advice}"
    raise ValueError(f"several columns hold numbers; {advice}")


def _candidates(layout: Layout, value_column: int | None, events: bool = False) -> list[TimeColumns]:
    def of_kind(*kinds: str) -> list[int]:
        columns = [column for column, kind in enumerate(layout.kinds) if kind in kinds and column != value_column]
        return [column for column in columns if events or not _EVENT_WORDS.search(bare(layout.labels[column]))]

    if value_column is None and [kind for kind in layout.kinds if kind not in ("text", "")] == ["number"]:
        return []
    calendar = _calendar(layout, value_column)
    dated = of_kind("stamp", "date")
    if calendar and not dated:
        return [calendar]
    columns = (
        dated
        or [column for column in of_kind("number") if _is_named_time(layout.labels[column])]
        or of_kind("clock")
        or [column for column in of_kind("number") if _looks_like_unix_time(layout, column)]
    )
    found = [_with_clock(layout, column, value_column) for column in columns]
    found = [time for time in found if not any(time.stamp[0] in other.clock for other in found)]
    # InfluxDB repeats the ends of the query in every row.
    found = [time for time in found if _distinct(layout, time.columns) > 1] or found
    stamps = [time for time in found if layout.kinds[time.stamp[0]] == "stamp"]
    if any(layout.kinds[column] == "date" and not _repeats(layout, (column,)) for column in columns):
        # Beside a date for each row, a stamp under some other name is when something happened.
        events_only = not any(re.search(f"^$|{TIME_WORDS.pattern}", layout.labels[s.stamp[0]], re.I) for s in stamps)
        found, stamps = ([time for time in found if time not in stamps], []) if events_only else (found, stamps)
    named = [time for time in stamps if layout.labels[time.stamp[0]] == "_time"]
    return named or stamps or found


def _named(layout: Layout, names: str, taken: tuple[int | None, ...] = ()) -> tuple[int, ...]:
    """The column with the fullest of these names, if there is one."""
    found = (column for column, label in enumerate(layout.labels) if re.fullmatch(names, bare(label), re.IGNORECASE))
    return tuple(sorted(set(found) - set(taken), key=lambda column: (-len(bare(layout.labels[column])), column))[:1])


def _calendar(layout: Layout, value_column: int | None) -> TimeColumns | None:
    """Year, month, day and so on, each in its own column."""
    year, month, day, numbered = (
        _named(layout, names, (value_column,)) for names in (_YEAR, _MONTH, _DAY, _DAY_OF_YEAR)
    )
    days = (*year, *month, *day) if month and day else (*year, *(numbered or day))
    if not (day or numbered):
        return None
    clock = _clock(layout, days, value_column)
    if year and month and day:
        return TimeColumns(days, clock, "year-month-day")
    # Less than a whole date must give way to any other time.
    others = [column for column in range(len(layout.labels)) if column not in (*days, *clock)]
    if any(_looks_like_unix_time(layout, column) and _rises(layout, column) for column in others):
        return None
    if not clock and (len(days) == 1 or _repeats(layout, days)):
        return None
    return TimeColumns(days, clock, "month-day" if month and day else "day-of-year")


def _clock(layout: Layout, days: tuple[int, ...], value_column: int | None) -> tuple[int, ...]:
    """The columns that give these days their time of day."""
    daily = not _repeats(layout, days)
    clocks = [
        column
        for column, (kind, label) in enumerate(zip(layout.kinds, layout.labels, strict=True))
        if kind == "clock" and not _EVENT_WORDS.search(bare(label))
        # With a row a day, a clock that moves is when something happened, unless its header says otherwise.
        if not daily or re.fullmatch(f"|{_CLOCK}|{HOUR_NAMES}", bare(label), re.I) or _distinct(layout, (column,)) == 1
    ]
    if clocks:
        return (min(clocks, key=lambda column: (abs(column - days[-1]), -column)),)
    for names in ("hour|hr",) if daily else (HOUR_NAMES, _CLOCK):
        for column in _named(layout, names, (*days, value_column)):
            seconds = clock_seconds(np.array(_sampled(layout, column)), bare(layout.labels[column]))
            if np.count_nonzero(~np.isnan(seconds)) >= 0.9 * len(layout.rows):
                minutes = f"{_MINUTE}|mm" if layout.labels[column].lower() == "hh" else _MINUTE
                minute = () if np.nansum(seconds % 3600) else _named(layout, minutes, (*days, value_column))
                return (column, *minute, *(minute and _named(layout, _SECOND, (value_column,))))
    return ()


def _with_clock(layout: Layout, column: int, value_column: int | None) -> TimeColumns:
    whole_days = all(re.fullmatch(r"\d{8}|[2-7]\d{4}([.,]0*)?", row[column]) for row in layout.rows)
    # A spreadsheet may write a date as its midnight.
    midnights = all(re.search(r"[ T]0?0:00(:00)?$", row[column]) for row in layout.rows) and _repeats(layout, (column,))
    clock = _clock(layout, (column,), value_column) if layout.kinds[column] == "date" or whole_days or midnights else ()
    if layout.kinds[column] == "date" and clock and layout.kinds[clock[0]] == "clock":
        return _with_suffix(layout, column, *clock)
    return TimeColumns((column,), clock) if clock else _with_suffix(layout, column)


def _with_suffix(layout: Layout, *columns: int) -> TimeColumns:
    """AM, PM or a zone may have a column of its own."""
    following = columns[-1] + 1
    if layout.kinds[columns[-1]] in TIME_KINDS and following < len(layout.kinds):
        cells = [row[following] for row in layout.rows]
        if all(map(_CLOCK_SUFFIX.fullmatch, cells)) and layout.kinds[following] != "number":
            return TimeColumns((*columns, following))
    return TimeColumns(columns)


def _is_named_time(label: str) -> bool:
    if "lifetime" in label.lower():
        return False
    return bool(TIME_WORDS.search(label)) or (bare(label).isalpha() and named_unit(bare(label)) is not None)


def _is_a_count(layout: Layout, time: TimeColumns) -> bool:
    column = time.columns[0]
    return len(time.columns) == 1 and layout.kinds[column] == "number" and not _looks_like_unix_time(layout, column)


def _distinct(layout: Layout, columns: tuple[int, ...]) -> int:
    return len({tuple(row[column] for column in columns) for row in layout.rows})


def _repeats(layout: Layout, columns: tuple[int, ...]) -> bool:
    days = ([row[column] for column in columns] for row in layout.rows)
    return sum(day == following for day, following in pairwise(days)) > len(layout.rows) / 10


def _sampled(layout: Layout, column: int) -> list[float]:
    cells = (row[column].replace(",", ".") for row in layout.rows)
    return [float(cell) for cell in cells if re.fullmatch(r"\d+\.?\d*(e[+-]?\d+)?", cell, re.ASCII | re.IGNORECASE)]


def _looks_like_unix_time(layout: Layout, column: int) -> bool:
    numbers = _sampled(layout, column)
    return bool(numbers) and min(numbers) >= UNIX_TIMES[0] and max(numbers) < 2 * min(numbers)


def _rises(layout: Layout, column: int) -> bool:
    numbers = _sampled(layout, column)
    return sum(later > earlier for earlier, later in pairwise(numbers)) >= 0.9 * (len(layout.rows) - 1)


def _is_bookkeeping(layout: Layout, column: int, times: TimeColumns) -> bool:
    """A row's or a sensor's number, or a spare part of the time."""
    label = bare(layout.labels[column])
    numbers = _sampled(layout, column)[:50]
    if len(numbers) > 1 and all(later == earlier + 1 for earlier, later in pairwise(numbers)):
        return _INDEX_WORDS.fullmatch(label) is not None or is_name(layout, column) or not times.columns
    spare = re.fullmatch(f"table|year|month|day|hour|{_DAY_OF_YEAR}", label, re.IGNORECASE)
    return bool(spare) or (is_name(layout, column) and _distinct(layout, (column,)) <= len(layout.rows) / 2)
