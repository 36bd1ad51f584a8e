"""Time limits for a batch of worlds."""

from typing import Any

import numpy as np

from eh_envs.arrays import Array
from eh_envs.worlds import Worlds, check_count

_NEVER = 2**62


def step_limit(name: str, limit: int | None) -> int:
    """None and −1 both lift the limit."""
    return _NEVER if limit is None or limit == -1 else check_count(name, limit, 1, _NEVER)


class Episodes:
    """One clock and a deadline for each world, so that a step in which none ends does no array work."""

    def __init__(self, worlds: Worlds[Any], max_episode_steps: int | None) -> None:
        self._worlds = worlds
        self._limit = step_limit("max_episode_steps", max_episode_steps)
        self._terminates = worlds.model.terminates
        self._clock = 0
        self._deadlines = np.full(worlds.count, self._limit)
        self._first_deadline = self._limit

    def begin(self, rows: Array, levels: Array | None = None) -> None:
        self._worlds.restart(rows, levels)
        self._deadlines[rows] = self._clock + self._limit
        self._first_deadline = int(self._deadlines.min())

    def tick(self) -> tuple[Array, Array, Array | None]:
        """After a slot: who terminated, who was truncated, and the rows of both, if there are any."""
        self._clock += 1
        terminated = self._worlds.terminated()
        if self._clock < self._first_deadline and not self._terminates:
            return terminated, np.zeros(len(terminated), np.bool_), None
        truncated = self._deadlines <= self._clock
        ended = (terminated | truncated).nonzero()[0]
        return terminated, truncated, ended if len(ended) else None
