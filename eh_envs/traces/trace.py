"""A trace: the energy harvested in each of a run of equal slots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from eh_envs.arrays import Array
from eh_envs.parameters import Parameters

DAY_SECONDS = 86_400
MIN_SLOTS = 8
MAX_SLOTS = 2_000_000
# Typical years that pvlib ships, from NREL's National Solar Radiation Database (TMY3).
BUILT_IN = {"greensboro": "723170TYA.CSV", "sand-point": "703165TY.csv"}


class TraceWarning(UserWarning):
    """Something in a trace was repaired."""


@dataclass(frozen=True)
class Origin:
    """What `read_trace` understood its source to be."""

    format: str
    column: str
    time_columns: tuple[str, ...]
    unit: str | None
    kind: str  # "power", "energy" in each reading, or "meter"
    step_seconds: float
    span_seconds: float


class Trace(Parameters):
    """The energy harvested in each of a run of equal slots, for a task's `trace`.

    `values` are energy quanta if `in_quanta`; otherwise a model scales them to its mean harvest.
    """

    values: Annotated[tuple[NonNegativeFloat, ...], Field(repr=False)]
    slot_seconds: PositiveFloat = 3600.0
    start_seconds: Annotated[float, Field(ge=0, lt=DAY_SECONDS)] = 0.0  # after midnight
    in_quanta: bool = False

    @model_validator(mode="after")
    def _validate(self) -> Self:
        if not MIN_SLOTS <= len(self.values) <= MAX_SLOTS:
            raise ValueError(f"a trace needs {MIN_SLOTS} to {MAX_SLOTS:,} slots, not {len(self.values):,}")
        if not self.energy[~self.held_out].any():
            raise ValueError("the trace harvests nothing in its training part")
        return self

    @cached_property
    def origin(self) -> Origin | None:
        """`read_trace` fills this in. It is no field, so that equal harvests make equal models and sweep keys."""
        return None

    @cached_property
    def energy(self) -> Array:
        """`values`, as an array."""
        return np.array(self.values, np.float64)

    @cached_property
    def day_fraction(self) -> Array:
        """When each slot starts."""
        return (self.start_seconds + self.slot_seconds * np.arange(len(self.values))) / DAY_SECONDS % 1.0

    @cached_property
    def held_out(self) -> Array:
        """The slots kept for scoring: every fourth week, so that both parts span the seasons.

        Under eight weeks it is every fourth day, and under four days the last quarter.
        """
        slots = np.arange(len(self.values))
        days = np.floor(slots * self.slot_seconds / DAY_SECONDS + 1e-9).astype(np.int64)
        length = len(slots) * self.slot_seconds / DAY_SECONDS
        if length < 4 or self.slot_seconds > DAY_SECONDS:
            return slots >= len(slots) * 3 // 4
        return (days // 7 if length >= 56 else days) % 4 == 3
