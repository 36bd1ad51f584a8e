"""Stable-Baselines3's models and bare PyTorch modules, as actors."""

import contextlib
import copy
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from eh_baselines.scoring.actors import Actor, Caller, Predicting, Seat, Stateless
from eh_baselines.scoring.batches import are_probabilities, as_array, length
from eh_baselines.scoring.nature import Nature
from eh_envs.arrays import Array
from eh_envs.inspection.footprint import Footprint

# Their layers treat rows apart, and keep nothing between calls.
_KNOWN_MAKERS = ("stable_baselines3", "sb3_contrib", "torch", "eh_agents")
_ADVICE = "pass a function from a NumPy batch of observations to actions or to action probabilities"


def is_module(thing: Any) -> bool:
    return "torch" in sys.modules and isinstance(thing, sys.modules["torch"].nn.Module)


def is_sb3(policy: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def _is_known(thing: Any) -> bool:
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in _KNOWN_MAKERS


def _is_stock(module: Any) -> bool:
    return _is_known(module) and not (module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


@contextlib.contextmanager
def statistics_kept(footprint: Footprint) -> Iterator[None]:
    """A function may call a network that is still in training mode, whose batch statistics would then move."""
    modules = footprint.of_type(sys.modules["torch"].nn.Module) if "torch" in sys.modules else []
    tracking = [one for one in modules if getattr(one, "track_running_stats", False) and one.training]
    kept = [(buffer, buffer.clone()) for one in tracking for buffer in one.buffers()]
    try:
        yield
    finally:
        for buffer, before in kept:
            buffer.copy_(before)


@contextlib.contextmanager
def evaluating(*policies: Any) -> Iterator[None]:
    """Dropout is off and batch statistics are frozen, as in `predict`. The modes are put back afterwards."""
    networks: list[Any] = [
        one for policy in policies for one in (policy, getattr(policy, "policy", None)) if is_module(one)
    ]
    modes = [(part, part.training) for network in networks for part in network.modules()]
    for network in networks:
        network.eval()
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode


class _Sampling:
    def __init__(self, network: Any) -> None:
        self._network = network

    def __call__(self, rows: Any) -> Array:
        with sys.modules["torch"].no_grad():
            return as_array(self._network.get_distribution(self._network.obs_to_tensor(rows)[0]).distribution.probs)


def sb3_actor(policy: Any, seat: Seat, seed: int) -> Actor:
    network = getattr(policy, "policy", policy)
    known = _is_known(policy.predict) and _is_known(network.predict) and all(map(_is_stock, network.modules()))
    recurrent, explores = hasattr(network, "lstm_actor"), not seat.deterministic and hasattr(policy, "exploration_rate")
    if explores:  # DQN samples from its action space, whose generator nothing else seeds
        policy = copy.copy(policy)
        policy.action_space = copy.deepcopy(policy.action_space)
        policy.action_space.seed(seed)
    sampled = not seat.deterministic and not recurrent and hasattr(network, "get_distribution")
    if sampled and seat.options is not None and _is_known(policy.predict) and _is_known(network.predict):
        actor = Caller(Stateless(_Sampling(network)), seat, randomized=True)
    else:
        actor = Caller(Predicting(policy, seat.deterministic), seat)
    if known:
        coins = not seat.deterministic and actor.options is None
        # One coin decides whether DQN's whole batch explores, so the nodes share it.
        actor.nature = Nature(memory=recurrent, coins=coins, numbered=explores)
    return actor


class _Forward:
    """A number for each discrete action is read as logits, or as probabilities where they are such."""

    def __init__(self, module: Any, seat: Seat) -> None:
        self._module, self._seat = module, seat

    def __call__(self, rows: Any) -> Array:
        torch, options = sys.modules["torch"], self._seat.options
        like = next(self._module.parameters(), torch.zeros(0))
        with torch.no_grad():
            output = self._module(torch.as_tensor(rows, dtype=like.dtype, device=like.device))
        output = getattr(output, "probs", output)
        if not torch.is_tensor(output):
            raise TypeError(f"it returns a {type(output).__name__}, not one tensor")
        if options is None or output.shape != (len(rows), len(options)):
            if options is not None and output.is_floating_point():
                raise TypeError(
                    f"it returns shape {tuple(output.shape)}, not a number for each of {len(options)} actions"
                )
            return as_array(output)
        if self._seat.deterministic:
            return options[as_array(output.argmax(dim=1))]
        return as_array(output if are_probabilities(as_array(output)) else output.double().softmax(dim=1))


def module_actor(module: Any, seat: Seat, sample: Any) -> Actor:
    try:
        forward = _Forward(module, seat)
        randomized = seat.options is not None and forward(sample).ndim == 2
        actor = Caller(Stateless(forward), seat, randomized=randomized)
        actor.answer(sample, None, np.ones(length(sample), bool))
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise TypeError(f"cannot play this {type(module).__name__} as it is ({reason}); {_ADVICE}") from error
    return actor


def lost_statistics(policy: Any) -> bool:
    """Whether it was trained under `VecNormalize`, as far as a saved model shows."""
    if not is_sb3(policy) or getattr(policy, "_last_original_obs", None) is None:
        return False
    if not hasattr(policy, "replay_buffer"):
        return True
    # Off-policy models always keep one. A normalised observation falls outside the space.
    seen, space = policy._last_obs, policy.observation_space
    return (
        isinstance(seen, np.ndarray)
        and hasattr(space, "low")
        and bool(((seen < space.low) | (seen > space.high)).any())
    )
