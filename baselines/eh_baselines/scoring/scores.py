"""Scores any policy: exactly where it is memoryless and its chain fits, otherwise by simulation."""

import contextlib
import copy
import dataclasses
import sys
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from eh_baselines.core.family import FAMILIES
from eh_baselines.core.rules import FunctionPolicy, Rule, checked_actions
from eh_baselines.errors import NotApplicableError
from eh_baselines.policy import Policy
from eh_baselines.scoring.simulation import Player, simulate
from eh_baselines.solution import Score
from eh_envs.arrays import Array
from eh_envs.model import Model
from eh_envs.worlds import check_count

Method = Literal["auto", "exact", "simulate"]


def is_central(policy: Any, model: Model, central: bool | None = None) -> bool:
    """Whether the policy plays the Gymnasium view of a task with many agents."""
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    features = len(model.observation_names)
    if shape is not None and shape not in ((features,), (features * model.agents,)):
        raise ValueError(f"the policy takes observations of shape {shape}, but this task's are ({features},)")
    if central is None:
        central = policy.central if isinstance(policy, Policy) else shape is not None and shape[0] > features
    return bool(central) and model.multi_agent


def score_policy(
    policy: Any,
    model: Model,
    *,
    method: Method = "auto",
    central: bool | None = None,
    deterministic: bool = True,
    seed: int = 0,
    worlds: int | None = None,
    slots: int | None = None,
) -> Score:
    if method not in ("auto", "exact", "simulate"):
        raise ValueError(f"method={method!r}: choose from auto, exact, simulate")
    central = is_central(policy, model, central)
    policy = with_predict(policy, model, central)
    family = FAMILIES[model.family]
    budget = family.budget(model)
    if worlds is not None:
        budget = dataclasses.replace(budget, worlds=check_count("worlds", worlds, 2))
    if slots is not None:
        budget = dataclasses.replace(budget, slots=check_count("slots", slots, 1))
    with _own_randomness(policy, seed) as policy:
        if method != "simulate":
            try:
                if central:
                    raise NotApplicableError("a central controller is not scored exactly")
                return family.score_exactly(memoryless_rule(policy, model, deterministic), model)
            except NotApplicableError:
                if method == "exact":
                    raise
        return simulate(
            policy,
            model,
            budget,
            seed=seed,
            central=central,
            deterministic=deterministic,
            steadier=family.steadier(model),
        )


def with_predict(policy: Any, model: Model, central: bool) -> Any:
    if hasattr(policy, "predict"):
        return policy
    if not callable(policy):
        raise TypeError(f"a policy needs a predict method or must be a function, not {type(policy).__name__}")
    return FunctionPolicy(policy, model, central)


@contextlib.contextmanager
def _own_randomness(policy: Any, seed: int) -> Iterator[Any]:
    """Make a score repeatable, and leave the policy's generators as they were."""
    if isinstance(policy, Policy):
        policy = copy.copy(policy)
        policy.seed(seed)
    torch = sys.modules.get("torch")
    with torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext():
        if torch:
            torch.default_generator.manual_seed(seed)
        yield policy


def memoryless_rule(policy: Any, model: Model, deterministic: bool) -> Rule:
    """The policy as a function of one observation. Raises `NotApplicableError` if it is not one."""
    space = model.agent_action_space()

    def actions(rows: Array) -> Array:
        chosen = policy.predict(rows, state=None, episode_start=np.ones(len(rows), bool), deterministic=deterministic)[
            0
        ]
        return checked_actions(chosen, len(rows), space)

    if isinstance(policy, Policy):
        if not policy.memoryless:
            raise NotApplicableError("the policy has memory, or randomness that cannot be tabulated")
        return Rule(actions, getattr(policy, "probabilities", None))
    player = Player(policy, model.make_worlds(max(2, 32 // model.agents)), 0, False, deterministic)
    seen, chosen = [], []
    for _ in range(64):
        seen.append(player.observations.reshape(-1, len(model.observation_names)))
        chosen.append(player.choose())
        player.advance(chosen[-1])
        if player.memory is not None:
            raise NotApplicableError("the policy has memory")
    network = getattr(policy, "policy", policy)
    if not deterministic and hasattr(network, "get_distribution") and hasattr(space, "n"):
        return Rule(actions, lambda rows: _network_probabilities(network, rows))
    # Shuffled, so that a hidden counter or coin shows as a different answer to the same observation.
    rows = np.concatenate(seen)
    order = np.random.default_rng(0).permutation(np.arange(len(rows)).repeat(4))
    played = np.concatenate(chosen).reshape(len(rows), -1).astype(np.float64)
    if not np.allclose(actions(rows[order]).reshape(len(order), -1), played[order], rtol=0, atol=1e-4):
        raise NotApplicableError("the policy gives different actions for the same observation")
    return Rule(actions)


def _network_probabilities(network: Any, rows: Array) -> Array:
    import torch

    with torch.no_grad():
        return network.get_distribution(network.obs_to_tensor(rows)[0]).distribution.probs.cpu().numpy()
