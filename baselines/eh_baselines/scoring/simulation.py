"""Scoring by playing a policy in the real environment.

Every policy meets the same worlds, hence the same harvests and channels. Each world gives one independent
sample, taken after a burn-in where the task is continuing.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from eh_baselines.core.budget import Budget, Steadier
from eh_baselines.solution import Score
from eh_envs.arrays import Array
from eh_envs.model import Model
from eh_envs.worlds import Worlds, check_count

# World i of a run seeded s is seeded s + i, so runs are spaced this far apart. Scoring takes the upper
# half of all seeds and training the lower, and so they never share a world.
SEED_SPACING = 2**24
MAX_RUN_SEED = 2**32 - 1
_FIRST_SCORING_SEED = 2**62
_METRICS = {"collision": "collision_rate", "outage": "outage_rate", "wasted": "wasted_energy"}


class Player:
    """A policy and a batch of worlds, a slot at a time."""

    def __init__(self, policy: Any, worlds: Worlds[Any], first_seed: int, central: bool, deterministic: bool) -> None:
        self.worlds = worlds
        self.observations = worlds.start(first_seed)
        self._policy, self._deterministic = policy, deterministic
        self._rows_a_world = 1 if central else worlds.model.agents
        self._action_shape = (worlds.count, *(worlds.action_space.shape or ()))
        self._starts = np.ones(worlds.count * self._rows_a_world, bool)
        self.memory: Any = None

    def choose(self) -> Array:
        rows = self.observations.reshape(len(self._starts), -1)
        actions, self.memory = self._policy.predict(
            rows, state=self.memory, episode_start=self._starts, deterministic=self._deterministic
        )
        if np.size(actions) != np.prod(self._action_shape):
            raise ValueError(f"the policy gave actions of shape {np.shape(actions)} for {len(rows)} observations")
        self._starts = np.zeros_like(self._starts)
        return np.reshape(actions, self._action_shape)

    def advance(self, actions: Array) -> Array:
        self.observations, rewards = self.worlds.advance(actions)
        return rewards

    def restart(self, ended: Array) -> None:
        self.worlds.restart(ended.nonzero()[0])
        self.observations, self._starts = self.worlds.observe(), ended.repeat(self._rows_a_world)


def scoring_seed(seed: int) -> int:
    return _FIRST_SCORING_SEED + SEED_SPACING * check_count("seed", seed, 0, MAX_RUN_SEED)


def simulate(
    policy: Any,
    model: Model,
    budget: Budget,
    *,
    seed: int = 0,
    central: bool = False,
    deterministic: bool = True,
    discount: float = 1.0,
    steadier: Steadier | None = None,
) -> Score:
    player = Player(policy, model.make_worlds(budget.worlds), scoring_seed(seed), central, deterministic)
    totals, counted = np.zeros(budget.worlds), 0.0
    sums: dict[str, float] = defaultdict(float)
    slots = _episode_slots(player, budget) if model.terminates else _running_slots(player, budget, discount)
    for weights in slots:
        actions = player.choose()
        estimate = steadier(player.worlds, actions) if steadier else None
        rewards = player.advance(actions)
        totals += weights * (rewards if estimate is None else estimate)
        counted += weights.sum()
        for name, view in player.worlds.info_views:
            if name in _METRICS or name == "battery":
                events = (view == 0 if name == "battery" else view).reshape(budget.worlds, -1)
                sums[_METRICS.get(name, "empty_rate")] += float((weights @ events).mean())
    if model.terminates:
        totals /= budget.episodes
    elif discount == 1:
        totals /= budget.slots
    return Score(
        value=float(totals.mean()),
        stderr=float(totals.std(ddof=1) / np.sqrt(budget.worlds)),
        samples=budget.worlds,
        metrics={name: float(total / counted) for name, total in sums.items()},
    )


def _running_slots(player: Player, budget: Budget, discount: float) -> Iterator[Array]:
    for _ in range(budget.burn_in):
        player.advance(player.choose())
    for slot in range(budget.slots):
        yield np.full(budget.worlds, discount**slot)


def _episode_slots(player: Player, budget: Budget) -> Iterator[Array]:
    """A fixed number of episodes a world. Stopping at a fixed slot instead would favour short ones."""
    left = np.full(budget.worlds, budget.episodes)
    while left.any():
        yield (left > 0).astype(np.float64)
        ended = player.worlds.terminated()
        left = np.maximum(left - ended, 0)
        if ended.any():
            player.restart(ended)
