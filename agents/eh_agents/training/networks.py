"""Parts that fit Stable-Baselines3's networks to these tasks. None of them holds any part of a solution."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, create_mlp
from torch import Tensor, nn

_LEAST_SPREAD = 0.15  # in action steps; any less and the logits overflow


class CentredFeatures(BaseFeaturesExtractor):
    """Spreads entries in [0, 1] over [−2, 2]. A utility, which has mean 1 and a long tail, is only shifted."""

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, observation_space.shape[0])
        unit = torch.as_tensor(observation_space.high == 1)
        self.scale, self.shift = torch.where(unit, 4.0, 1.0), torch.where(unit, -2.0, -1.0)

    def forward(self, observations: Tensor) -> Tensor:
        return torch.addcmul(self.shift, observations, self.scale)


class OrdinalHead(nn.Module):
    """A Gaussian over ordered actions, so that what is learned about one carries over to its neighbours."""

    def __init__(self, inputs: int, heads: int, choices: int, spread: float) -> None:
        super().__init__()
        self.shape = nn.Linear(inputs, 2 * heads)
        self.places, self.spread = torch.linspace(-1, 1, choices), spread
        self.least = _LEAST_SPREAD * 2 / (choices - 1)
        with torch.no_grad():
            self.shape.weight.mul_(0.01)
            self.shape.bias.copy_(torch.tensor([-0.4] * heads + [0.0] * heads))

    def forward(self, latent: Tensor) -> Tensor:
        centre, width = self.shape(latent).unsqueeze(-1).chunk(2, dim=-2)
        spread = self.least + self.spread * torch.exp(width.clamp(max=3.0))
        return (-0.5 * ((self.places - centre) / spread).square()).flatten(-2)


class PerNodeBody(nn.Module):
    """One network for every node, so that what is learned about one holds for all. The actor gives a score a node."""

    def __init__(self, nodes: int, features: int, hidden: list[int]) -> None:
        super().__init__()
        self.nodes, self.latent_dim_pi, self.latent_dim_vf = nodes, nodes, hidden[-1]
        self.actor = nn.Sequential(*create_mlp(features, 1, hidden, nn.Tanh))
        self.critic = nn.Sequential(*create_mlp(features, -1, hidden, nn.Tanh))

    def forward_actor(self, features: Tensor) -> Tensor:
        scores = self.actor(features.unflatten(-1, (self.nodes, -1))).squeeze(-1)
        return scores - scores.mean(dim=-1, keepdim=True)

    def forward_critic(self, features: Tensor) -> Tensor:
        return self.critic(features.unflatten(-1, (self.nodes, -1))).sum(dim=-2) / math.sqrt(self.nodes)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class ShapedPolicy(ActorCriticPolicy):
    """`head` is one of `Settings.head`. "sparing" starts from sending in one slot out of `nodes`."""

    def __init__(self, *args: Any, head: str, nodes: int, spread: float, **kwargs: Any) -> None:
        self.head, self.nodes, self.spread = head, nodes, spread
        super().__init__(*args, log_std_init=math.log(max(spread, 1e-3)), **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        parameters = {**super()._get_constructor_parameters(), "head": self.head}
        del parameters["log_std_init"]
        return {**parameters, "nodes": self.nodes, "spread": self.spread}

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        if self.head == "per-node":
            self.mlp_extractor = PerNodeBody(self.nodes, self.features_dim // self.nodes, self.net_arch)  # type: ignore[assignment, arg-type]

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        space = self.action_space
        sizes = np.atleast_1d(getattr(space, "nvec", getattr(space, "n", 0)))
        with torch.no_grad():
            if self.head == "per-node":
                self.mlp_extractor.actor[-1].weight.mul_(0.01)  # type: ignore[index, union-attr, operator]
                self.action_net = nn.Tanh() if isinstance(space, spaces.Box) else nn.Identity()
            elif self.head == "ordinal" and isinstance(space, spaces.Box):
                self.action_net.bias.fill_(-0.4)  # type: ignore[operator]
            elif self.head == "ordinal":
                self.action_net = OrdinalHead(self.mlp_extractor.latent_dim_pi, len(sizes), int(sizes[0]), self.spread)
            elif self.head == "sparing":
                self.action_net.bias[1::2] = -math.log(self.nodes)  # type: ignore[operator]
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]


class ShapedRecurrentPolicy(ShapedPolicy, RecurrentActorCriticPolicy):  # type: ignore[misc]
    def _build_mlp_extractor(self) -> None:
        RecurrentActorCriticPolicy._build_mlp_extractor(self)
