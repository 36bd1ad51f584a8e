"""Cheaper ways to the same numbers, which an agent takes only while it learns.

The losses, gradients and laws of the actions stay Stable-Baselines3's. Before and after, and in a checkpoint, the
agent has none of this.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from torch import Tensor, nn
from torch.distributions import Categorical

from eh_agents.training.networks import OrdinalHead
from eh_envs.arrays import Array

# With fewer actions than this, a softmax along the rows cannot fill a vector register.
_FEW_ACTIONS = 16
# Under this spread, the expanded square of an ordinal head would lose its digits to cancellation.
_LEAST_EXPANDED_SPREAD = 0.01
# What `shortcuts` puts on the agent itself, and a checkpoint must leave out.
UNSAVED = ("_update_info_buffer", "train")


def _activations(inputs: Tensor, weights: Sequence[Tensor]) -> list[Array]:
    """The inputs and each tanh layer's outputs. `weights` are a matrix and a bias a layer."""
    found = [inputs.detach().numpy().reshape(-1, inputs.shape[-1])]
    for matrix, bias in zip(weights[::2], weights[1::2], strict=True):
        sums = found[-1] @ matrix.detach().numpy().T
        torch.from_numpy(sums).add_(bias.detach())
        found.append(np.tanh(sums, out=sums))
    return found


class _TanhLayers(torch.autograd.Function):
    """One node of the graph for a whole stack. NumPy's tanh is up to six times as fast as PyTorch's."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, *weights: Tensor) -> Tensor:
        context.shape, context.activations = inputs.shape, _activations(inputs, weights)
        context.save_for_backward(*weights[::2])
        return torch.from_numpy(context.activations[-1].reshape(*inputs.shape[:-1], -1))

    @staticmethod
    def backward(context: Any, *output_slopes: Tensor) -> tuple[Tensor | None, ...]:
        activations, to_inputs = context.activations, context.needs_input_grad[0]
        slopes, found = output_slopes[0].reshape(activations[-1].shape), []
        for layer, matrix in reversed(list(enumerate(context.saved_tensors))):
            slopes = torch.ops.aten.tanh_backward.default(slopes, torch.from_numpy(activations[layer + 1]))
            found += [slopes.sum(0), torch.from_numpy(slopes.numpy().T @ activations[layer])]
            if layer or to_inputs:
                slopes = torch.from_numpy(slopes.numpy() @ matrix.detach().numpy())
        return slopes.reshape(context.shape) if to_inputs else None, *reversed(found)


def _stack_forward(stack: nn.Sequential) -> Callable[[Tensor], Tensor] | None:
    """For linear layers with a tanh after each, or after all but the last."""
    layers = list(stack)
    if len(layers) < 2 or [type(one) for one in layers] != ([nn.Linear, nn.Tanh] * len(layers))[: len(layers)]:
        return None
    weights = [tensor for linear in layers[:-1:2] for tensor in linear.parameters()]
    last = layers[-1] if len(layers) % 2 else None

    def forward(inputs: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            outputs = _TanhLayers.apply(inputs, *weights)  # type: ignore[no-untyped-call]
        else:
            outputs = torch.from_numpy(_activations(inputs, weights)[-1].reshape(*inputs.shape[:-1], -1))
        return outputs if last is None else last(outputs)

    return forward


def _ordinal_logits(head: OrdinalHead, powers: Tensor, latent: Tensor) -> Tensor:
    """−(place − centre)² / 2σ², less the term that no place changes, as one product of matrices."""
    centre, spread = head.centre_and_spread(latent)
    precision = spread.pow(-2)
    return (torch.cat([centre * precision, precision], dim=-1) @ powers).flatten(-2)


class _Categorical(CategoricalDistribution):
    """Computes only what is asked for. Where the loss has no use for the entropy, SB3 logs an estimate of it."""

    def __init__(self, action_dim: int, with_entropy: bool) -> None:
        self.action_dim, self._with_entropy = action_dim, with_entropy
        self._axis = 0 if action_dim < _FEW_ACTIONS else 1

    @property
    def distribution(self) -> Categorical:  # type: ignore[override]
        return Categorical(logits=self._logits)

    def proba_distribution(self, action_logits: Tensor) -> "_Categorical":
        self._logits = action_logits
        self._laid_out = action_logits if self._axis else action_logits.T
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        axis = self._axis
        return self._laid_out.log_softmax(axis).gather(axis, actions.long().unsqueeze(axis)).squeeze(axis)

    def entropy(self) -> Any:
        return super().entropy() if self._with_entropy else None

    def mode(self) -> Tensor:
        return self._logits.argmax(1)

    def sample(self) -> Tensor:
        totals = self._laid_out.softmax(self._axis).cumsum(self._axis)
        last = totals.narrow(self._axis, self.action_dim - 1, 1)
        if not last.sum() > 0:
            raise ValueError("training has diverged: the policy's probabilities are not numbers; lower learning_rate")
        return (totals < last * (1 - torch.rand(last.shape))).sum(self._axis)


def _minibatch(buffer: RolloutBuffer, rows: Any, env: Any = None) -> RolloutBufferSamples:
    def taken(array: Any) -> Tensor:
        return torch.from_numpy(array.take(rows, axis=0).astype(np.float32, copy=False))

    columns = (buffer.values, buffer.log_probs, buffer.advantages, buffer.returns)
    return RolloutBufferSamples(taken(buffer.observations), taken(buffer.actions), *(taken(x.ravel()) for x in columns))


def _without_denormals(train: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """Unlikely actions' probabilities fall below 1e-38, where arithmetic is slow and they count for nothing."""
    flushed_before = not torch.tensor(1e-30).mul(1e-10).item()
    torch.set_flush_denormal(True)
    try:
        train(*args, **kwargs)
    finally:
        torch.set_flush_denormal(flushed_before)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    own = vars(owner)
    before = {name: own[name]} if name in own else {}
    own[name] = value
    try:
        yield
    finally:
        del own[name]
        own.update(before)


@contextlib.contextmanager
def shortcuts(agent: Any) -> Iterator[None]:
    """For the reference agents, on the CPU."""
    policy, buffer = agent.policy, getattr(agent, "rollout_buffer", None)
    parameters = list(policy.parameters())
    swaps: list[tuple[Any, str, Any]] = [
        (policy, "parameters", lambda: iter(parameters)),
        (policy, "set_training_mode", lambda mode: None),  # no layer of ours has modes
        (agent, "_update_info_buffer", lambda *_: None),  # it walks every row for a monitor, and we have none
        (agent, "train", functools.partial(_without_denormals, agent.train)),
    ]
    for module in policy.modules():
        if type(module) is nn.Sequential and (forward := _stack_forward(module)):
            swaps.append((module, "forward", forward))
        elif type(module) is OrdinalHead and module.least_spread >= _LEAST_EXPANDED_SPREAD:
            powers = torch.stack([module.places, -0.5 * module.places.square()])
            swaps.append((module, "forward", functools.partial(_ordinal_logits, module, powers)))
    if type(getattr(policy, "action_dist", None)) is CategoricalDistribution:
        swaps.append((policy, "action_dist", _Categorical(policy.action_dist.action_dim, agent.ent_coef != 0)))
    if type(buffer) is RolloutBuffer:
        swaps.append((buffer, "_get_samples", functools.partial(_minibatch, buffer)))
    with contextlib.ExitStack() as stack:
        for swap in swaps:
            stack.enter_context(_replaced(*swap))
        yield
