"""Threshold policies (Proposition 1): at each battery level, send the best share of packets."""

from typing import Any

import numpy as np

from eh_baselines.policy import RandomizedPolicy
from eh_baselines.random_access.settling import baseline_score
from eh_baselines.random_access.values import Profile
from eh_baselines.solution import Solution
from eh_envs.arrays import Array
from eh_envs.random_access.model import RandomAccessModel
from eh_envs.random_access.utility import RARITIES, Worth

# Below this a float32 observation cannot tell packets apart.
_WORTHLESS = 1e-30


def share_above(worth: Worth, price: Array) -> Array:
    """The share of packets that are worth more than `price`: the inverse of g′."""
    return np.exp(-np.interp(price, worth.curve, RARITIES))


class ThresholdPolicy(RandomizedPolicy[RandomAccessModel]):
    """`send_probs` is η: [scenario, battery level]. A coin decides among worthless packets, if any are sent."""

    def __init__(self, model: RandomAccessModel, send_probs: Array) -> None:
        super().__init__(model)
        self.send_probs = send_probs * (np.arange(model.capacity + 1) > 0)
        self.thresholds = model.worth.threshold(self.send_probs)
        worthy = share_above(model.worth, np.array(_WORTHLESS))
        self._coin = np.maximum(self.send_probs - worthy, 0) / max(1 - worthy, 1e-300)

    def contexts(self, rows: Array) -> Array:
        """The row of `send_probs` for each observation."""
        scenarios = len(self.model.scenario_matrix)
        return rows[:, 2 : 2 + scenarios].argmax(axis=1) if scenarios > 1 else np.zeros(len(rows), np.int64)

    def probabilities(self, rows: Array) -> Array:
        here = self.contexts(rows), np.rint(rows[:, 0] * self.model.capacity).astype(np.int64)
        send = np.where(rows[:, 1] > _WORTHLESS, rows[:, 1] >= self.thresholds[here], self._coin[here])
        return np.column_stack([1 - send, send])


def threshold_solution(model: RandomAccessModel, send_probs: Array, **report: Any) -> Solution:
    policy = ThresholdPolicy(model, send_probs)
    profile = Profile(policy.send_probs, model.worth.gain(policy.send_probs))
    details = {**report.pop("details", {}), "send_probs": policy.send_probs.tolist()}
    return Solution.of(policy, baseline_score(policy, profile), details=details, **report)
