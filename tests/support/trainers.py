"""Algorithms for sweeps, which load them by name in other processes."""

import os
import time
from pathlib import Path


def oldest(env, seed, steps, diary=None):
    """Seed 1 fails and seed 2 crashes. With a diary, seed 4 waits for it to hold "go"."""
    if seed == 1:
        raise RuntimeError("[red]diverged")
    if seed == 2:
        os._exit(7)
    if diary:
        with Path(diary).open("a") as file:
            print(seed, file=file)
        while seed == 4 and "go" not in Path(diary).read_text():
            time.sleep(0.05)
    return lambda rows: rows[:, ::5].argmin(axis=1)
