"""Where a battery's chain begins."""

import numpy as np

from eh_envs.arrays import Array


def level_law(level: int, capacity: int) -> Array:
    """The law of an initial battery, which is uniform where `level` is negative."""
    levels = capacity + 1
    return np.full(levels, 1 / levels) if level < 0 else (np.arange(levels) == level).astype(np.float64)
