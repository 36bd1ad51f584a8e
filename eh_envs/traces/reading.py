"""From a file to a `Trace`. pandas and pvlib load only when a file is read."""

import functools
import os
from pathlib import Path

from eh_envs.extras import require
from eh_envs.traces.trace import BUILT_IN, Trace


def read_trace(
    path: str | os.PathLike[str],
    *,
    slot: str | float | None = None,
    column: str | int | None = None,
    time_column: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    unit: str | None = None,
    quantum: float | None = None,
    area: float | None = None,
    efficiency: float | None = None,
) -> Trace:
    """Read a logger's CSV, or a TMY3 or EPW weather file, and resample it to slots.

    Args:
        slot: Seconds, or text such as "15min". By default an hour, or the file's own step if that is
            longer or the file covers under four days.
        column, time_column: A header (any letter case) or a position from 1.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        decimal: "." or ",", where the numbers do not show it.
        encoding: The text encoding, where the header's letters come out wrong.
        unit: Of the readings, such as "mW", "W/m2" or "Wh", or "cumulative kWh" for a meter's running total.
            By default the header's.
        quantum: Joules in one energy quantum. Without it, a model scales the trace to its mean harvest.
        area, efficiency: Of the panel (m², and 0 to 1), for `quantum` with irradiance.

    Repairs raise a `TraceWarning` that counts them. What is ambiguous raises `ValueError`.
    """
    require("pandas", "traces")
    from eh_envs.traces import resampling, tables, units

    try:
        readings = tables.read_readings(Path(path), tables.Hints(column, time_column, date_order, decimal, encoding))
        meaning = units.meaning(readings.label, unit, quantum, area, efficiency)
        return resampling.resample(readings, meaning, slot)
    except OSError as error:
        raise ValueError(f"cannot read the trace {os.fspath(path)}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{Path(path).name}: {error}") from None


@functools.cache
def built_in_trace(name: str) -> Trace:
    return read_trace(Path(require("pvlib", "traces").__path__[0], "data", BUILT_IN[name]))
