"""Play through Gymnasium wrappers that may do anything: each world is a real env under its own copy of them."""

from typing import Any

import numpy as np

from eh_baselines.scoring.actors import Actor
from eh_baselines.scoring.batches import joined
from eh_baselines.scoring.lenses import WatchedInfo, rebound
from eh_baselines.scoring.wrappers import Layer
from eh_envs.arrays import Array
from eh_envs.model import Model
from eh_envs.views.single import HarvestEnv


class TappedEnv(HarvestEnv):
    """Adds up the task's own reward, and notes whether its hidden state was read."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.earned, self.slots, self.ended, self._read = 0.0, 0, False, set[str]()
        self.info_views = self._worlds.info_views

    @property
    def peeked(self) -> bool:
        return bool(self._read & {"state()", *(name for name, _ in self.info_views)})

    def reset(self, **keywords: Any) -> tuple[Array, dict[str, Any]]:
        observation, info = super().reset(**keywords)
        return observation, WatchedInfo(info, self._read)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, self.ended, _, info = super().step(action)
        self.earned, self.slots = self.earned + reward, self.slots + 1
        return observation, reward, self.ended, False, WatchedInfo(info, self._read)

    def state(self) -> Array:
        self._read.add("state()")
        return super().state()


def wrapped_copies(layers: list[Layer], model: Model) -> list[Any]:
    """A new env, and then a copy of each wrapper around the one before."""
    chain = [TappedEnv(model)]
    for layer in layers:
        chain.append(rebound(layer.wrapper, chain[-1]))
    return chain


class SeparateEnvs:
    """As `simulation.Player`. `actor` must be set before play, once the first `observations` have shown its input."""

    actor: Actor

    def __init__(self, layers: list[Layer], model: Model, count: int, first_seed: int) -> None:
        chains = [wrapped_copies(layers, model) for _ in range(count)]
        self.model, self.count = model, count
        self._envs, self._taps = [chain[-1] for chain in chains], [chain[0] for chain in chains]
        self._clocks = [one for chain in chains for one in chain if "max_timesteps" in vars(one)]
        self._seen = [env.reset(seed=first_seed + world)[0] for world, env in enumerate(self._envs)]
        self._starts, self._memory = np.ones(count, bool), None
        self.changed_reward = self.ended_early = False

    @property
    def observations(self) -> Any:
        return joined(self._seen)

    @property
    def peeked(self) -> bool:
        return any(tap.peeked for tap in self._taps)

    @property
    def elapsed(self) -> Array:
        """Slots, of which a wrapper may play several in a step."""
        return np.array([tap.slots for tap in self._taps])

    @property
    def info_views(self) -> list[tuple[str, Array]]:
        names = [name for name, _ in self._taps[0].info_views]
        return [(name, np.concatenate([tap.info_views[i][1] for tap in self._taps])) for i, name in enumerate(names)]

    def play(self, scored: bool = True) -> Array:
        actions, self._memory = self.actor.predict(self.observations, self._memory, self._starts)
        self._starts, rewards, shown = np.zeros(self.count, bool), np.empty(self.count), np.empty(self.count)
        for world, (env, tap) in enumerate(zip(self._envs, self._taps, strict=True)):
            tap.earned = 0.0
            self._seen[world], shown[world], terminated, truncated, _ = env.step(actions[world])
            rewards[world] = tap.earned
            self.ended_early |= bool(terminated or truncated) and not tap.ended
        for clock in self._clocks:
            clock.timesteps %= clock.max_timesteps
        self.changed_reward |= not np.allclose(shown, rewards)
        self.actor.rewarded(shown, self.info_views if self.actor.remembers else [])
        return rewards

    def terminated(self) -> Array:
        return np.array([tap.ended for tap in self._taps])

    def restart(self, ended: Array) -> None:
        for world in ended.nonzero()[0]:
            self._seen[world] = self._envs[world].reset()[0]
        self._starts = ended
