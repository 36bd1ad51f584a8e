"""Which reader a source gets."""

from pathlib import Path
from typing import Any

import pandas as pd

from eh_envs.traces.formats import decoding, frames, weather
from eh_envs.traces.formats.delimited import text_table
from eh_envs.traces.formats.tables import read_table
from eh_envs.traces.readings import Hints, Readings, option


def read_readings(source: Any, hints: Hints) -> Readings:
    content = decoding.read_bytes(source) if isinstance(source, Path) else b""
    if content.startswith(b"PK\x03\x04"):
        content = decoding.as_utf8(frames.sheet_as_csv(content, hints.sheet), None)
    elif hints.sheet is not None:
        raise ValueError(f"{option('sheet')} needs an Excel workbook")
    elif isinstance(source, pd.Series | pd.DataFrame):
        return read_table(frames.frame_table(pd.DataFrame(source)), hints, "pandas")
    elif content.startswith(b"PAR1"):
        return read_table(frames.parquet_table(content), hints, "Parquet")
    else:
        content = decoding.as_utf8(content, hints.encoding)
    return weather.read_weather(content, hints) or read_table(text_table(content, hints), hints, "table")
