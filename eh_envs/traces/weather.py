"""TMY3 and EPW weather files, read through pvlib."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from eh_envs.arrays import Array
from eh_envs.extras import require
from eh_envs.traces.readings import Hints, Readings, find_column
from eh_envs.traces.trace import DAY_SECONDS

_HOUR = 3600
_TMY3_HEADER = re.compile(rb'(?im)^[ "]*date \(mm/dd/yyyy\)[ "]*([,;\t])[ "]*time \(hh:mm\)[ "]*\1[ "]*etr\b')
_EPW_HEADER = re.compile(rb'(?im)^[ "]*data periods[ "]*([,;\t])')
_THOUSANDS = re.compile(r"(?<![\d.,])([1-9]\d{0,2})[.,](?=\d{3}(?!\d))")  # radiation is written in whole numbers
# EPW's irradiation in an hour, in Wh/m², is the hour's mean in W/m².
_EPW_IRRADIANCES = ("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi")
_EPW_MISSING = {**dict.fromkeys(_EPW_IRRADIANCES, 9999), "global_hor_illum": 999_900, "wind_speed": 999}


def read_weather(content: bytes, hints: Hints) -> Readings | None:
    """None if this is no weather file. Times are the starts of the hours, in local standard time."""
    head = content[:65_536]
    if header := _TMY3_HEADER.search(head):
        return _read_tmy3(_comma_separated(content, header), hints)
    if header := _EPW_HEADER.search(head):
        return _read_epw(_comma_separated(content, header), hints)
    return None


def _comma_separated(content: bytes, header: re.Match[bytes]) -> list[str]:
    """The lines from the header on, with what a spreadsheet did to them undone."""
    text, delimiter = content[header.start() :].decode(), header[1].decode()
    if delimiter == ",":
        text = re.sub(r'"\d{1,3}(,\d{3})+(\.\d+)?"', lambda quoted: quoted[0].replace(",", ""), text)
    else:
        text = _THOUSANDS.sub(r"\1", text).replace(",", ".").replace(delimiter, ",")
    if " ," in text or ", " in text:
        text = re.sub(" *, *", ",", text)
    names, *rows = (line.strip().rstrip(",") for line in text.replace('"', "").split("\n"))
    return [names, *(row for row in rows if row[:1].isdigit())]


def _through_pvlib(kind: str, lines: list[str], **options: Any) -> Any:
    reader = getattr(require("pvlib", "traces").iotools, f"read_{kind.lower()}")
    try:
        return reader(io.StringIO("\n".join(lines)), **options)[0]
    except (ValueError, KeyError, IndexError, AttributeError, TypeError) as error:
        reason = str(error).partition("\n")[0].removesuffix(" You might want to try:")
        raise ValueError(f"pvlib cannot read this {kind} file: {reason}") from None


def _read_tmy3(lines: list[str], hints: Hints) -> Readings:
    # The site is not needed, and pvlib stumbles on a comma in its name.
    header = "Date (MM/DD/YYYY),Time (HH:MM)," + lines[0].split(",", 2)[2]
    table = _through_pvlib("TMY3", ["0,,,0,0,0,0", header, *lines[1:]], map_variables=False)
    label, values = _column(table, hints)
    # pvlib keeps TMY3's stamps, which end the hour, so the year's last one falls on 1 January.
    return Readings(label, (_seconds_into_year(table.index) - _HOUR) % (365 * DAY_SECONDS), values)


def _read_epw(lines: list[str], hints: Hints) -> Readings:
    table = _through_pvlib("EPW", ["LOCATION,,,,,,0,0,0,0", *["unused"] * 7, *lines[1:]])
    label, values = _column(table, hints)
    values[values >= _EPW_MISSING.get(label, np.inf)] = np.nan
    # pvlib has moved EPW's stamps to the start of the hour.
    times = _seconds_into_year(table.index)
    if table.index.is_monotonic_increasing and np.any(np.diff(times) < 0):  # a real record that passes New Year
        times = (table.index - table.index[0].normalize()).total_seconds().to_numpy()
    return Readings(f"{label} (W/m2)" if label in _EPW_IRRADIANCES else label, times, values)


def _column(table: Any, hints: Hints) -> tuple[str, Array]:
    if table.empty:
        raise ValueError("the weather file has no rows")
    labels = [str(label).strip() for label in table.columns]
    column = find_column(labels, "ghi" if hints.column is None else hints.column, "column")
    return labels[column], pd.to_numeric(table.iloc[:, column], errors="coerce").to_numpy(np.float64, copy=True)


def _seconds_into_year(stamps: Any) -> Array:
    """A typical year takes each month from another year. It has a 29 February only if the file has."""
    leap = np.any((stamps.month == 2) & (stamps.day == 29))
    month_starts = np.cumsum([0, 31, 28 + leap, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    days = month_starts[stamps.month - 1] + stamps.day - 1
    return np.asarray(days * DAY_SECONDS + stamps.hour * _HOUR + stamps.minute * 60, np.float64)
