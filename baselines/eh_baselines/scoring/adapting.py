"""Chooses the actor for whatever a user brings."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from eh_baselines.policy import Policy, RandomizedPolicy
from eh_baselines.scoring import networks
from eh_baselines.scoring.actors import Actor, Caller, PerNode, Predicting, Seat, Stateless
from eh_baselines.scoring.batches import length, take
from eh_baselines.scoring.nature import Nature
from eh_baselines.scoring.torchrl_actors import is_torchrl, torchrl_actor, unwrapped

_TRIAL_ROWS = 4000


def members_of(policy: Any) -> list[Any]:
    return list(policy.values() if isinstance(policy, Mapping) else policy) if is_team(policy) else [unwrapped(policy)]


def is_team(policy: Any) -> bool:
    return isinstance(policy, list | tuple | Mapping) and not hasattr(policy, "predict")


def _in_node_order(policies: Any, nodes: int) -> list[Any]:
    if not isinstance(policies, Mapping):
        if len(policies) != nodes:
            raise ValueError(f"got a list of {len(policies)} policies for {nodes} agent{'s' * (nodes > 1)}")
        return list(policies)
    names = [f"node_{node}" for node in range(nodes)]
    if strangers := [name for name in policies if name not in set(names)]:
        raise ValueError(f"unknown agent {strangers[0]!r}; the agents are node_0 to {names[-1]}")
    if missing := [name for name in names if name not in policies]:
        raise ValueError(f"the policy of {missing[0]} is missing")
    return [policies[name] for name in names]


def _own_actor(policy: Policy[Any], seat: Seat, seed: int) -> Actor:
    policy = copy.copy(policy)
    policy.seed(seed)
    seat_is_joint = isinstance(seat.action_space, spaces.MultiDiscrete)
    if policy.memoryless and isinstance(policy, RandomizedPolicy) and not seat_is_joint:
        actor: Actor = _Tabled(policy, seat)
    else:
        actor = Caller(Predicting(policy, seat.deterministic), seat)
    actor.nature = Nature(
        memory=not policy.memoryless, coins=policy.tosses_coins, central=policy.central, numbered=policy.numbered
    )
    return actor


class _Tabled(Actor):
    """A baseline with probabilities. It still tosses its own coins, so that its score is its solver's."""

    def __init__(self, policy: Any, seat: Seat) -> None:
        super().__init__(seat)
        self._policy, self.options = policy, policy.options

    def answer(self, observations: Any, state: Any, starts: Any) -> tuple[Any, None]:
        return self._policy.probabilities(observations), None

    def predict(self, *arguments: Any, **keywords: Any) -> Any:
        return self._policy.predict(*arguments, **keywords)


def _agree(chances: Actor, chooser: Actor, sample: Any) -> bool:
    """Whether the chosen actions are about as likely as draws from these probabilities would be."""
    starts, excess, variance = np.ones(length(sample), bool), 0.0, 0.0
    law = chances.answer(sample, None, starts)[0]
    for _ in range(min(-(-_TRIAL_ROWS // len(starts)), 50)):
        chosen, state = chooser.answer(sample, None, starts)
        likelihood = (law * (chosen[:, None] == chances.options)).sum(axis=1)
        if state is not None or not likelihood.all():
            return False
        excess += (likelihood - (law**2).sum(axis=1)).sum()
        variance += ((law**3).sum(axis=1) - (law**2).sum(axis=1) ** 2).sum()
    return bool(abs(excess) <= 6 * np.sqrt(max(variance, 0)) + 1e-2)


def _foreign_actor(policy: Any, seat: Seat, sample: Any) -> Actor:
    chooser = (
        Caller.fitted(Predicting(policy, seat.deterministic), seat, sample) if hasattr(policy, "predict") else None
    )
    if callable(getattr(policy, "probabilities", None)) and seat.options is not None:
        try:
            chances = Caller.fitted(Stateless(policy.probabilities), seat, sample)
            if chooser is None or (chances.options is not None and _agree(chances, chooser, sample)):
                return chances
        except Exception:
            if chooser is None:
                raise
        warnings.warn("the policy's predict does not follow its probabilities, so predict is scored", stacklevel=2)
    if chooser is not None:
        return chooser
    if networks.is_module(policy):
        return networks.module_actor(policy, seat, sample)
    if not callable(policy):
        raise TypeError(
            "a policy must be a function, have a predict method, or be a list or dict of those with one a node; "
            f"not {type(policy).__name__}"
        )
    return Caller.fitted(Stateless(policy), seat, sample)


def actor_of(policy: Any, seat: Seat, sample: Any, seed: int) -> Actor:
    """`sample` is a batch of whole worlds, as the policy will get them."""
    if isinstance(policy, Actor):
        actor = copy.copy(policy)
    elif is_team(policy):
        nodes, own = seat.rows_a_world, replace(seat, rows_a_world=1)
        members = [
            actor_of(member, own, take(sample, slice(node, None, nodes)), (seed + 7919 * node) % 2**32)
            for node, member in enumerate(_in_node_order(policy, nodes))
        ]
        actor = PerNode(members, seat) if nodes > 1 else members[0]
    else:
        shape = getattr(getattr(policy, "observation_space", None), "shape", None)
        if shape is not None and shape != seat.observation_space.shape:
            raise ValueError(
                f"the policy takes observations of shape {shape}, but this task's are {seat.observation_space.shape}; "
                "if it was trained through wrappers, give the wrapped env as the task"
            )
        if isinstance(policy, Policy) and type(policy).__module__.startswith("eh_baselines."):
            actor = _own_actor(policy, seat, seed)
        elif is_torchrl(policy := unwrapped(policy)):
            actor = torchrl_actor(policy, seat)
        elif networks.is_sb3(policy):
            actor = networks.sb3_actor(policy, seat, seed)
        else:
            actor = _foreign_actor(policy, seat, sample)
    actor.rng = np.random.default_rng(seed)
    return actor
