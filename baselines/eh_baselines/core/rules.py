"""Anyone's policy, made uniform for the scorers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from eh_envs.arrays import Array
from eh_envs.model import Model

_BATCH_ROWS = 32_768


@dataclass(frozen=True)
class Rule:
    """A memoryless policy: `probabilities` of the discrete actions if it is randomised, else its `actions`."""

    actions: Callable[[Array], Array]
    probabilities: Callable[[Array], Array] | None = None

    def act(self, rows: Array) -> Array:
        return _in_batches(self.actions, rows)

    def law(self, rows: Array, choices: int, index: Callable[[Array], Array] = np.asarray) -> Array:
        """[row, choice], where `index` turns actions into choices."""
        if self.probabilities is not None:
            law = _in_batches(self.probabilities, rows).astype(np.float64)
            return law / law.sum(axis=1, keepdims=True)
        law = np.zeros((len(rows), choices))
        law[np.arange(len(rows)), index(self.act(rows)).astype(np.int64)] = 1.0
        return law


def _in_batches(function: Callable[[Array], Array], rows: Array) -> Array:
    return np.concatenate([function(rows[first : first + _BATCH_ROWS]) for first in range(0, len(rows), _BATCH_ROWS)])


def checked_actions(actions: Any, rows: int, space: spaces.Space[Any]) -> Array:
    """Exact scoring bypasses the env, so it must refuse what the env would."""
    actions = np.asarray(actions)
    if actions.shape != (rows, *(space.shape or ())):
        raise ValueError(f"the policy gave actions of shape {actions.shape} for {rows} observations in {space}")
    if isinstance(space, spaces.Box):
        inside = np.abs(actions) <= 1
    elif actions.dtype.kind not in "iub":
        raise TypeError(f"the policy gave actions of type {actions.dtype}, which are not in {space}")
    else:
        inside = (actions >= 0) & (actions < getattr(space, "nvec", getattr(space, "n", 0)))
    if not inside.all():
        raise ValueError(f"the policy gave the action {actions[~inside][0]}, which is outside {space}")
    return actions


class FunctionPolicy:
    """Gives `predict` to a function of one observation, or of a batch if it handles one."""

    def __init__(self, function: Callable[[Array], Any], model: Model, central: bool) -> None:
        self._function = function
        space = model.observation_space() if central else model.agent_observation_space()
        self._action_shape = (model.action_space() if central else model.agent_action_space()).shape or ()
        # A size that no other axis has, so that a batch of actions cannot be mistaken.
        rows = space.shape[0] + sum(self._action_shape) + 1
        probe = model.make_worlds(rows).start(0).reshape(-1, space.shape[0])[:rows]
        try:
            self._batched = np.shape(function(probe)) == (rows, *self._action_shape)
        except Exception:  # any real fault comes back with the first single observation
            self._batched = False

    def predict(self, observation: Array, *_: Any, **__: Any) -> tuple[Array, None]:
        if np.ndim(observation) == 1:
            return self.predict(np.asarray(observation)[None])[0][0], None
        if self._batched:
            return np.asarray(self._function(observation)), None
        return np.array([self._function(row) for row in observation]), None
