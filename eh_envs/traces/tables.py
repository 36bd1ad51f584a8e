"""From a file to its readings."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from eh_envs.arrays import Array
from eh_envs.traces import columns
from eh_envs.traces.cells import CELL_BYTES, Cells, joined
from eh_envs.traces.dates import read_stamps
from eh_envs.traces.decoding import read_utf8
from eh_envs.traces.layout import BLANKS, Layout, find_layout
from eh_envs.traces.numerals import read_numbers
from eh_envs.traces.readings import Hints, Readings, counted, find_column, option, warn
from eh_envs.traces.times import read_times
from eh_envs.traces.weather import read_weather

__all__ = ["Hints", "read_readings"]

_CHUNK_ROWS = 200_000


def read_readings(path: Path, hints: Hints) -> Readings:
    content = read_utf8(path, hints.encoding)
    return read_weather(content, hints) or _read_csv(content, hints)


def _read_csv(content: bytes, hints: Hints) -> Readings:
    layout = find_layout(content)
    chosen = None if hints.column is None else find_column(layout.labels, hints.column, "column")
    time = columns.time_columns(layout, hints.time_column, chosen)
    column = columns.value_column(layout, time) if chosen is None else chosen
    if column in time.columns:
        raise ValueError(f"column {column + 1} holds the time; set {option('column')} to the readings' column")

    beyond = len(layout.labels)
    texts = _read_columns(content, layout, sorted({*time.columns, column, beyond}))
    lines = np.arange(len(texts[column]), dtype=np.int32) + layout.skipped_lines + 1
    filled = np.any([texts[index] != b"" for index in (*time.columns, column)], axis=0)
    if not content.endswith(b"\n") and not texts[column][-1]:
        filled[-1] = False  # a logger was stopped in mid-line
    stamps = Cells(joined([texts[index][filled] for index in time.columns], time.separators), lines[filled])
    if [layout.kinds[index] for index in time.columns[:2]] == ["number", "clock"]:
        days, *clock = (texts[index][filled] for index in time.columns)
        times = read_times(Cells(days, stamps.lines), "date", hints, layout.delimiter)
        times += read_stamps(Cells(joined(clock, time.separators), stamps.lines), None).seconds
    else:
        times = read_times(stamps, layout.labels[time.columns[0]], hints, layout.delimiter)
    timed = _rows_with_times(stamps, times)
    rows = np.flatnonzero(filled)[timed]
    _refuse_extra_numbers(Cells(texts[beyond][rows], lines[rows]), layout)
    values, unit = read_numbers(Cells(texts[column][rows], lines[rows]), hints.decimal, layout.delimiter)
    return Readings(f"{layout.labels[column]} ({unit})" if unit else layout.labels[column], times[timed], values)


def _read_columns(content: bytes, layout: Layout, wanted: list[int]) -> dict[int, Array]:
    """These columns' cells as bytes, one for every line from the first row on."""
    start = 0
    for _ in range(layout.skipped_lines):
        start = content.index(b"\n", start) + 1
    # A header of our own, one column too wide, lets rows be ragged and shows cells beyond the real header.
    header = layout.delimiter.join(map(str, range(len(layout.labels) + 1))).encode()
    body = b"\n".join([header, memoryview(content)[start:]])
    if b"#" in body or b"//" in body:
        body = re.sub(rb"\n[ \t]*(?:#(?!N/A)|//)[^\n]*", b"\n", body)
    parts: dict[int, list[Array]] = {column: [] for column in wanted}
    try:
        with pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if layout.delimiter == BLANKS else layout.delimiter,
            usecols=wanted,
            index_col=False,
            dtype=f"S{CELL_BYTES}",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CHUNK_ROWS,
            engine="c",
        ) as chunks:
            for chunk in chunks:
                for column, part in parts.items():
                    cells = np.strings.strip(np.asarray(chunk[str(column)], f"S{CELL_BYTES}"))
                    part.append(cells.astype(f"S{max(np.strings.str_len(cells).max(), 1)}"))
    except pd.errors.ParserError as error:
        if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            raise ValueError(
                f"line {int(found[1]) + layout.skipped_lines} opens a quote that is never closed"
            ) from None
        raise ValueError(f"the table is malformed: {str(error).strip()}") from None
    return {column: np.concatenate(part) for column, part in parts.items()}


def _rows_with_times(stamps: Cells, times: Array) -> Array:
    timeless = ~np.isfinite(times)
    if timeless.any():
        garbled = np.zeros(len(stamps), bool)
        for group in stamps:
            garbled[group.rows] = "0" in group.shape or timeless.all()
        stamps.refuse_if_many(garbled & timeless, "time", f"check {option('time_column')}")
        warn(f"skipped {counted(timeless.sum(), 'row')} without a time: {stamps.quote(int(timeless.argmax()))}")
    return ~timeless


def _refuse_extra_numbers(beyond: Cells, layout: Layout) -> None:
    """An unquoted "1,5" in a comma-separated file would otherwise be read as 1."""
    for group in beyond:
        if re.match(r"[-+.]?0", group.shape):
            advice = "; if commas mark decimals, save it with semicolons" if layout.delimiter == "," else ""
            raise ValueError(f"{beyond.quote(group.rows[0])} beyond the table's {len(layout.labels)} columns{advice}")
