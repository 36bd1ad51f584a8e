"""From readings to slots. A reading holds from its time to the next, and a slot gets the integral over it."""

import math
import numbers
import re
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from eh_envs.arrays import Array
from eh_envs.traces import repairs
from eh_envs.traces.readings import Readings, counted, option, warn
from eh_envs.traces.trace import DAY_SECONDS, MAX_SLOTS, MIN_SLOTS, Trace
from eh_envs.traces.units import Meaning

_HOUR = 3600.0
_SHORT_GAP = 2 * _HOUR
_LONGEST_NIGHT = 18 * _HOUR
_PROFILE_SECONDS = 900.0
_DURATIONS = {
    "ms|msec|milliseconds?": 1e-3,
    "|s|secs?|seconds?": 1.0,
    "m|mins?|minutes?": 60.0,
    "h|hrs?|hours?": _HOUR,
    "d|days?": float(DAY_SECONDS),
}


@dataclass(frozen=True)
class _Signal:
    """Each rate holds from its start to its end. From an end to the next start is a gap."""

    starts: Array  # seconds after the first
    ends: Array
    rates: Array

    @property
    def gaps(self) -> Array:
        return np.append(self.starts[1:] - self.ends[:-1], 0.0)


def resample(readings: Readings, meaning: Meaning, slot: str | float | None) -> Trace:
    """Slots start at the first reading, and a last slot that the file does not fill is left out.

    Without a quantum, a slot's value is its mean power, or its energy, in the file's own unit.
    """
    seconds = None if slot is None else _slot_seconds(slot)
    times, values = repairs.in_order(readings.times, repairs.without_sentinels(readings.values))
    meter = repairs.is_meter(values, meaning)
    values = repairs.without_dropouts(values) if meter else repairs.clipped(values)
    present = ~np.isnan(values)
    if present.sum() < 2:
        raise ValueError(f"a trace needs readings at two times or more; check {option('time_column')}")
    first = times[present.argmax()]
    # Whole microseconds, since Unix times as floats are no finer.
    times = np.round(times - first, 6)
    ends = _reading_ends(times, amounts=meaning.kind == "energy" and not meter)
    step = _round_step(float(np.median(ends - times)))
    signal = _Signal(times[present], ends[present], values[present])
    if meter:
        signal = _meter_signal(signal)
    elif meaning.kind == "energy":
        signal = _Signal(signal.starts, signal.ends, signal.rates / (signal.ends - signal.starts))

    span = float(signal.ends[-1])
    _refuse_if_mostly_gaps(signal.gaps, span)
    seconds = seconds or _default_slot(step, span)
    clock = round(float(first) % DAY_SECONDS, 6) % DAY_SECONDS
    energy = _integrals(signal, seconds * np.arange(_slot_count(span, step, seconds) + 1), clock, step)
    if meaning.quanta is not None:
        energy *= meaning.quanta
    elif meaning.kind == "power":
        energy /= seconds
    return Trace(values=_tidy(energy), slot_seconds=seconds, start_seconds=clock, in_quanta=meaning.quanta is not None)


def _slot_seconds(slot: str | float) -> float:
    seconds = float(slot) if isinstance(slot, numbers.Real) and not isinstance(slot, bool) else math.nan
    if isinstance(slot, str):
        for names, length in _DURATIONS.items():
            if found := re.fullmatch(rf"(\d*\.?\d+(?:e-?\d+)?)? ?(?:{names})", slot.strip().lower() or "?"):
                seconds = float(found[1] or 1) * length
    if not 1e-6 <= seconds < math.inf:
        raise ValueError(f"{option('slot')} must be a number of seconds or a length such as 15min or 1h, not {slot!r}")
    return seconds


def _round_step(step: float) -> float:
    """A logger's clock jitters about a round step."""
    for unit in (_HOUR, 60.0, 1.0, 1e-3):
        if abs(round(step / unit) * unit - step) <= 0.002 * step:
            return round(round(step / unit) * unit, 6)
    return round(step, 6)


def _reading_ends(times: Array, amounts: bool) -> Array:
    """A reading holds until the next, unless that comes so late that some are missing between."""
    intervals = np.diff(times)
    # The usual interval is judged locally, because a logger's rate may be changed while it runs.
    usual = median_filter(intervals, size=min(15, (len(intervals) - 1) // 2 * 2 + 1), mode="mirror")
    regular = np.mean(np.abs(intervals - usual) <= 0.1 * usual) > 0.75
    if not regular:
        median = np.quantile(intervals, 0.5, method="lower")
        multiples = intervals / median
        on_grid = np.mean(np.abs(multiples - np.maximum(np.rint(multiples), 1)) < 0.02) > 0.95
        if regular := on_grid and np.mean(multiples < 1.5) > 0.55:  # a grid with many holes
            usual = np.full_like(intervals, median)
    if not regular and amounts:
        warn("the times are uneven; each energy reading was spread from its own time to the next")
    late = intervals > (1.5 if regular else 10) * usual
    return np.append(np.where(late, times[:-1] + usual, times[1:]), times[-1] + usual[-1])


def _meter_signal(totals: _Signal) -> _Signal:
    """A running total knows a gap's energy, though not when it came."""
    energy = repairs.increments(totals.rates)
    gaps = totals.gaps[:-1] * (energy > 0)
    _refuse_if_mostly_gaps(gaps, totals.starts[-1])
    if gaps.any():
        warn(f"spread the meter's rise evenly over {counted(np.count_nonzero(gaps), 'gap')}")
    return _Signal(totals.starts[:-1], totals.starts[1:], energy / np.diff(totals.starts))


def _refuse_if_mostly_gaps(gaps: Array, span: float) -> None:
    # Many inverters log nothing at night.
    nights = gaps[(gaps > 4 * _HOUR) & (gaps <= _LONGEST_NIGHT)]
    excused = nights.sum() if 2 <= len(nights) <= span / DAY_SECONDS + 1 else 0.0
    if gaps.sum() - excused > (span - excused) / 2:
        raise ValueError(
            f"the file is mostly gaps ({gaps.sum() / span:.0%} of {_duration(span)}; the longest is "
            f"{_duration(gaps.max())}); remove stray rows, or check {option('date_order')} and {option('time_column')}"
        )


def _duration(seconds: float) -> str:
    for name, length in (("days", DAY_SECONDS), ("h", _HOUR), ("min", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1):,g} {name}"
    return f"{seconds:g} s"


def _default_slot(step: float, span: float) -> float:
    if span >= 4 * DAY_SECONDS:
        return max(step, _HOUR)
    return step * math.ceil(span / step / MAX_SLOTS)


def _slot_count(span: float, step: float, slot: float) -> int:
    # Jitter in the last time must not cost a slot.
    count = int((span + 0.05 * min(step, slot)) / slot)
    if not MIN_SLOTS <= count <= MAX_SLOTS:
        raise ValueError(
            f"{_duration(span)} of readings make {counted(count, 'slot')} of {_duration(slot)}, but a trace needs "
            f"{MIN_SLOTS} to {MAX_SLOTS:,}; set a {'shorter' if count < MIN_SLOTS else 'longer'} {option('slot')}"
        )
    return count


def _integrals(signal: _Signal, edges: Array, clock: float, step: float) -> Array:
    """Cut time into pieces that lie in one slot and one reading or gap, and add them up slot by slot."""
    gaps, span = signal.gaps, signal.ends[-1]
    short = (gaps > 0) & (gaps <= (_SHORT_GAP if step < DAY_SECONDS else 2 * step))
    long = (gaps > 0) & ~short
    band = _PROFILE_SECONDS if step < DAY_SECONDS else DAY_SECONDS
    cuts = [signal.starts, signal.ends[gaps > 0], signal.ends[-1:], edges[edges < span]]
    if long.any():
        cuts.append(np.arange(-clock % band, span, band))
    # A stable sort merges sorted runs in linear time.
    knots = np.sort(np.concatenate(cuts), kind="stable")
    knots = knots[np.diff(knots, prepend=-1.0) > 1e-7]
    lengths = np.diff(knots)
    middles = knots[:-1] + lengths / 2
    reading = np.searchsorted(signal.starts, middles, side="right") - 1
    rates, in_gap = signal.rates[reading], middles > signal.ends[reading]
    if gaps.any():
        rates[in_gap] = np.interp(middles[in_gap], (signal.starts + signal.ends) / 2, signal.rates)
    if short.any():
        warn(f"interpolated {counted(short.sum(), 'short gap')} ({_duration(gaps[short].sum())} in all)")
    if long.any():
        bands = ((middles + clock) % DAY_SECONDS // band).astype(np.int64)
        measured = np.bincount(bands, lengths * ~in_gap)
        means = np.bincount(bands, lengths * ~in_gap * rates) / np.where(measured, measured, 1.0)
        to_fill = in_gap & long[reading]
        unseen = to_fill & (measured[bands] == 0)
        # A time of day that is missing day after day is the night. In a shorter file the line across stays.
        nightly = span >= 2 * DAY_SECONDS
        rates = np.where(to_fill & (nightly | ~unseen), means[bands], rates)
        rest = f", or {'zero' if nightly else 'a straight line'} where no day has one" if unseen.any() else ""
        filled = f"{counted(long.sum(), 'long gap')} ({_duration(gaps[long].sum())} in all)"
        warn(f"filled {filled} with the mean reading at the same time of day{rest}")
    slots = np.searchsorted(edges, middles, side="right") - 1
    return np.bincount(slots, rates * lengths, len(edges))[: len(edges) - 1]


def _tidy(energy: Array) -> tuple[float, ...]:
    """Twelve digits: rounding noise would put equal slots in different scenarios."""
    scale = 10.0 ** (11 - np.floor(np.log10(np.maximum(energy, 1e-200))))
    return tuple((np.rint(energy * scale) / scale).tolist())
