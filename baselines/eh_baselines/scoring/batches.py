"""Batches of observations or actions, which a wrapper may have made dictionaries or tuples of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from eh_envs.arrays import Array
from eh_envs.worlds import BOX_SLACK


def take(batch: Any, rows: Any) -> Any:
    if isinstance(batch, dict):
        return {key: take(part, rows) for key, part in batch.items()}
    return tuple(take(part, rows) for part in batch) if isinstance(batch, tuple) else batch[rows]


def length(batch: Any) -> int:
    if isinstance(batch, dict | tuple):
        return length(next(iter(batch.values() if isinstance(batch, dict) else batch)))
    return len(batch)


def joined(parts: Sequence[Any], join: Any = np.array) -> Any:
    """Rows into a batch or, with `np.concatenate`, batches into one."""
    if isinstance(parts[0], dict):
        return {key: joined([part[key] for part in parts], join) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(joined(column, join) for column in zip(*parts, strict=True))
    return join(parts)


def as_array(answer: Any) -> Array:
    return np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)


def checked_actions(actions: Array, rows: int, space: spaces.Space[Any]) -> Array:
    """Exact scoring bypasses the env, so it must refuse what the env would."""
    if actions.shape != (rows, *(space.shape or ())):
        raise ValueError(f"the policy gave actions of shape {actions.shape} for {rows} observations in {space}")
    if isinstance(space, spaces.Box):
        inside = np.abs(actions) <= 1 + BOX_SLACK
    elif actions.dtype.kind not in "iub":
        raise TypeError(f"the policy gave actions of type {actions.dtype}, which are not in {space}")
    else:
        inside = (actions >= 0) & (actions < getattr(space, "nvec", getattr(space, "n", 0)))
    if not inside.all():
        raise ValueError(f"the policy gave the action {actions[~inside][0]}, which is outside {space}")
    return np.clip(actions, -1, 1) if isinstance(space, spaces.Box) else actions


def are_probabilities(chances: Array) -> bool:
    return bool(chances.min() >= 0 and np.abs(chances.sum(axis=1) - 1).max() < 1e-3)


def checked_probabilities(chances: Array) -> Array:
    if not are_probabilities(chances):
        row = next(row for row in chances if not are_probabilities(row[None]))
        raise ValueError(
            f"the policy gave {np.array2string(row, precision=4, threshold=8)}, a number for each action, but they "
            "are not probabilities that sum to 1: return the action, or the softmax of logits"
        )
    return chances
