"""A Gymnasium env with a tuple of spaces, one an agent, as EPyMARL expects."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from eh_envs.arrays import Array
from eh_envs.views.screen import METADATA
from eh_envs.views.single import HarvestEnv

Observations = tuple[Array, ...]


class PerAgentEnv(gymnasium.Env[Observations, Any]):
    """The reward is a list of equal shares. EPyMARL sums them, and so counts the team's reward once."""

    metadata = METADATA

    def __init__(self, family: str, render_mode: str | None = None, **parameters: Any) -> None:
        self._joint = HarvestEnv(family, render_mode, **parameters)
        self.model, self.render_mode, self.n_agents = self._joint.model, render_mode, self._joint.model.agents
        self.observation_space = spaces.Tuple(self.model.agent_observation_space() for _ in range(self.n_agents))
        self.action_space = spaces.Tuple(self.model.agent_action_space() for _ in range(self.n_agents))
        self._next_seed: int | None = None

    def seed(self, seed: int | None = None) -> None:
        """For the next reset."""
        self._next_seed = seed

    def _split(self, observation: Array) -> Observations:
        return tuple(observation.reshape(self.n_agents, -1))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Any]:
        seed = self._next_seed if seed is None else seed
        observation, info = self._joint.reset(seed=seed, options=options)
        super().reset(seed=seed)
        self._next_seed = None
        return self._split(observation), info

    def step(self, action: Any) -> tuple[Observations, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._joint.step(np.asarray(action))
        # EPyMARL adds up the last info of its episodes, entry by entry.
        common = {name: value for name, value in info.items() if np.ndim(value) == 0}
        return self._split(observation), [reward / self.n_agents] * self.n_agents, terminated, truncated, common

    def state(self) -> Array:
        """The hidden state, scaled to [0, 1], for critics."""
        return self._joint.state()

    def render(self) -> Any:
        return self._joint.render()

    def close(self) -> None:
        self._joint.close()
