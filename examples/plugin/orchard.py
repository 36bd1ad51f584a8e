"""Adds a task and a baseline. After `pip install examples/plugin`, try `eh-bench compare Orchard/Sensors-v0`."""

from collections.abc import Callable
from typing import Any

import numpy as np

import eh_baselines
import eh_envs


def when_charged(model: Any, *, share: float = 0.5) -> Callable[[np.ndarray], np.ndarray]:
    """Send any packet above the mean, once the battery holds this share. eh-envs scores what is returned."""
    return lambda rows: ((rows[..., 0] >= share) & (rows[..., 1] > 1)).astype(int)


def register() -> None:
    eh_envs.register_task("Orchard/Sensors-v0", "RandomAccess", nodes=6, capacity=4, harvest_prob=0.05)
    eh_baselines.register_baseline("RandomAccess", "when-charged", when_charged, sees="its battery and packet")
