"""From a file to its readings."""

from pathlib import Path

from eh_envs.traces.decoding import read_utf8
from eh_envs.traces.readings import Hints, Readings
from eh_envs.traces.weather import read_weather

__all__ = ["Hints", "read_readings"]


def read_readings(path: Path, hints: Hints) -> Readings:
    readings = read_weather(read_utf8(path, hints.encoding), hints)
    if readings is None:
        raise ValueError("this is not a TMY3 or EPW file")
    return readings
