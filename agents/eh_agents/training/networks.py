"""Parts that fit Stable-Baselines3's networks to these tasks. docs/training.md says what each head assumes."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, MlpExtractor, create_mlp
from torch import Tensor, nn

_FIRST_CENTRE = -0.4
_TURN_WEIGHT = 0.3


def _keep(module: nn.Module, **constants: Tensor) -> None:
    """Buffers follow a model to another device or type. These follow from the settings, so no checkpoint holds them."""
    for name, constant in constants.items():
        module.register_buffer(name, constant, persistent=False)


class CentredFeatures(BaseFeaturesExtractor):
    """Spreads entries in [0, 1] over [−2, 2]. A utility, which has mean 1 and a long tail, is only shifted."""

    scale: Tensor
    shift: Tensor

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, observation_space.shape[0])
        unit = torch.as_tensor(observation_space.high == 1)
        _keep(self, scale=torch.where(unit, 4.0, 1.0), shift=torch.where(unit, -2.0, -1.0))

    def forward(self, observations: Tensor) -> Tensor:
        return torch.addcmul(self.shift, observations, self.scale)


class OrdinalHead(nn.Module):
    """A Gaussian over actions at ordered `places` in [−1, 1], so that what is learned of one helps its neighbours."""

    places: Tensor

    def __init__(self, inputs: int, heads: int, places: Tensor, spread: float, least_spread: float) -> None:
        super().__init__()
        self.shape = nn.Linear(inputs, 2 * heads)
        self.spread, self.least_spread = spread, least_spread
        _keep(self, places=places)
        self.shape.weight.data *= 0.01
        self.shape.bias.data = torch.tensor([_FIRST_CENTRE] * heads + [0.0] * heads)

    def centre_and_spread(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        centre, width = self.shape(latent).unsqueeze(-1).chunk(2, dim=-2)
        return centre, self.least_spread + self.spread * torch.exp(width.clamp(max=3.0))

    def forward(self, latent: Tensor) -> Tensor:
        centre, spread = self.centre_and_spread(latent)
        return (-0.5 * ((self.places - centre) / spread).square()).flatten(-2)


class ShortcutBody(MlpExtractor):
    """The actor's last layer gets some `columns` of the observation too."""

    columns: Tensor

    def __init__(self, features: int, hidden: list[int], columns: list[int]) -> None:
        super().__init__(features, hidden, nn.Tanh, "cpu")
        self.latent_dim_pi += len(columns)
        _keep(self, columns=torch.tensor(columns))

    def forward_actor(self, features: Tensor) -> Tensor:
        return torch.cat([self.policy_net(features), features[..., self.columns]], dim=-1)


class PerNodeBody(nn.Module):
    """One network for every node, so that what is learned about one holds for all. The actor gives a score a node."""

    def __init__(self, nodes: int, features: int, hidden: list[int]) -> None:
        super().__init__()
        self.nodes, self.latent_dim_pi, self.latent_dim_vf = nodes, nodes, hidden[-1]
        self.actor = nn.Sequential(*create_mlp(features, 1, hidden, nn.Tanh))
        self.critic = nn.Sequential(*create_mlp(features, -1, hidden, nn.Tanh))

    def forward_actor(self, features: Tensor) -> Tensor:
        scores = self.actor(features.reshape(len(features), self.nodes, -1)).squeeze(-1)
        return scores - scores.mean(dim=-1, keepdim=True)

    def forward_critic(self, features: Tensor) -> Tensor:
        return self.critic(features.reshape(len(features), self.nodes, -1)).sum(dim=-2) / math.sqrt(self.nodes)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class ShapedPolicy(ActorCriticPolicy):
    """`head` is one of `Settings.head`. `turn_columns` say where each controlled node's turn is observed."""

    mlp_extractor: Any
    action_net: Any

    def __init__(
        self, *args: Any, head: str, nodes: int, spread: float, turn_columns: list[int], **kwargs: Any
    ) -> None:
        self.head, self.nodes, self.spread, self.turn_columns = head, nodes, spread, turn_columns
        super().__init__(*args, **{**kwargs, "log_std_init": math.log(max(spread, 1e-3))})

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("head", "nodes", "spread", "turn_columns")}
        return {**super()._get_constructor_parameters(), **own}

    def hold_actor(self, held: bool) -> None:
        for name, parameter in self.named_parameters():
            parameter.requires_grad_(not held or "value_net" in name or "critic" in name)

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        if self.head == "per-node":
            self.mlp_extractor = PerNodeBody(self.nodes, self.features_dim // self.nodes, list(self.net_arch))  # type: ignore[arg-type]
        elif self.head == "turns":
            self.mlp_extractor = ShortcutBody(self.features_dim, list(self.net_arch), self.turn_columns)  # type: ignore[arg-type]

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        space, inputs = self.action_space, self.mlp_extractor.latent_dim_pi
        sizes = np.atleast_1d(getattr(space, "nvec", getattr(space, "n", 2)))
        heads, steps = len(sizes), torch.linspace(0, 1, int(sizes[0]))
        if self.head == "per-node":
            self.mlp_extractor.actor[-1].weight.data *= 0.01
            self.action_net = nn.Tanh() if isinstance(space, spaces.Box) else nn.Identity()
        elif self.head == "sparing":
            self.action_net.bias.data[1::2] = -math.log(self.nodes)
        elif self.head == "ordinal" and isinstance(space, spaces.Box):
            self.action_net.bias.data.fill_(_FIRST_CENTRE)
        elif self.head == "ordinal":
            self.action_net = OrdinalHead(inputs, heads, 2 * steps - 1, self.spread, 0.3 * float(steps[1]))
        elif self.head == "turns":
            # On a root scale, since small send probabilities differ most.
            self.action_net = OrdinalHead(
                inputs, heads, 2 * steps.sqrt() - 1, self.spread, 0.42 * float(steps[1]) ** 0.5
            )
            self.action_net.shape.weight.data[:heads, -heads:] = _TURN_WEIGHT * torch.eye(heads)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]


class ShapedRecurrentPolicy(ShapedPolicy, RecurrentActorCriticPolicy):
    def _build_mlp_extractor(self) -> None:
        RecurrentActorCriticPolicy._build_mlp_extractor(self)
