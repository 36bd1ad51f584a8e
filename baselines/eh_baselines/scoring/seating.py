"""Seats a policy at a task: as one node or as the controller, and behind which wrappers."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np

from eh_baselines.policy import Policy
from eh_baselines.scoring import networks
from eh_baselines.scoring.actors import Actor, Seat
from eh_baselines.scoring.adapting import actor_of, is_team, members_of
from eh_baselines.scoring.lenses import Lens, Through, VecLens, batch_lens, is_mapping, row_lens, seen_through
from eh_baselines.scoring.separate import SeparateEnvs, wrapped_copies
from eh_baselines.scoring.simulation import scoring_seed
from eh_baselines.scoring.wrappers import Layer, Role, Stack, names, owners, stack_for, warn_of_rewards
from eh_envs.inspection.footprint import Footprint, tossed_since
from eh_envs.model import Model

_TRIAL_STEPS = 64


def is_central(policy: Any, model: Model, central: bool | None = None) -> bool:
    """Whether the policy plays the Gymnasium view of a task with many agents."""
    if central is None and isinstance(policy, Actor):
        central = policy.seat.rows_a_world < model.agents
    elif central is None:
        shape = getattr(getattr(policy, "observation_space", None), "shape", None)
        joint = model.agents > 1 and shape == model.observation_space().shape
        central = policy.central if isinstance(policy, Policy) else joint
    return bool(central) and model.multi_agent


def _are_pure(chain: list[Any]) -> bool:
    """Whether these wrappers only map: they keep nothing, toss nothing, and do not look past the observation."""
    tap, env = chain[0], chain[-1]
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(_TRIAL_STEPS)]

    def footprint() -> Footprint:
        return Footprint(
            [[value for name, value in vars(one).items() if name != "env"] for one in chain[1:]], tap.np_random
        )

    before = footprint()
    coins = before.coin_states()
    for action in actions:
        env.step(action)
    return (
        not tap.peeked and not tossed_since(coins) and before.digest is not None and footprint().digest == before.digest
    )


def _refuse_state() -> None:
    raise ValueError(
        "the policy or a wrapper reads state() of the env that was given, but scoring plays copies of it; "
        "read it in a wrapper, through self.unwrapped.state()"
    )


class Seating:
    """`separate` are the wrappers that need an env for each world, and `ignored` those that cannot be applied."""

    def __init__(self, policy: Any, model: Model, given: Stack, central: bool | None, deterministic: bool) -> None:
        self.model, self._policy, self._given = model, policy, given
        stack = stack_for(policy, given)
        self.ignored = stack.having(Role.UNPLAYABLE)
        self._lenses: list[tuple[Layer, Lens]] = []
        self._envs: SeparateEnvs | None = None
        self.separate = self._place(stack.having(Role.CHANGES))
        applied = [*self.separate, *(layer for layer, _ in self._lenses)]
        self.central = stack.is_central and model.multi_agent if applied else is_central(policy, model, central)
        if applied and model.multi_agent and central not in (None, self.central):
            raise ValueError(f"central={central} does not fit the view that {names(applied)} wraps")
        if self.central and is_team(policy):
            raise ValueError("a policy for each node cannot play the central view; use eh_agents.make_vec_env")
        joint = self.central or not model.multi_agent
        self._bare = Seat(
            model.observation_space() if joint else model.agent_observation_space(),
            model.action_space() if joint else model.agent_action_space(),
            1 if joint else model.agents,
            deterministic,
        )
        self._outer = _seat_at(applied[-1].wrapper, self._bare) if applied else self._bare
        self._warn(applied)

    def _place(self, layers: list[Layer]) -> list[Layer]:
        single = [layer for layer in layers if layer.wraps_one_env and self._can_copy(layer)]
        chain = wrapped_copies(single, self.model) if single else []
        if single and all(map(is_mapping, single)) and _are_pure(chain):
            self._lenses, single = [(layer, row_lens(one)) for layer, one in zip(single, chain[1:], strict=True)], []
        self._lenses += [(one, batch_lens(one)) for one in layers if not one.wraps_one_env and self._can_copy(one)]
        return single

    def _can_copy(self, layer: Layer) -> bool:
        try:
            wrapped_copies([layer], self.model) if layer.wraps_one_env else batch_lens(layer)
        except (TypeError, RuntimeError):  # it holds a file, a lock or the like
            self.ignored.append(layer)
            return False
        return True

    def _warn(self, applied: list[Layer]) -> None:
        warn_of_rewards([layer for layer in self._given.layers if layer.changes_reward])
        if self.ignored:
            message = f"{names(self.ignored)} cannot be applied, so the policy is played without it"
            warnings.warn(message, stacklevel=4)
        if clocks := [layer for layer in applied if "max_timesteps" in vars(layer.wrapper)]:
            message = f"{names(clocks)} counts an episode's steps, but the score is a long run: its count starts over"
            warnings.warn(f"{message} at the limit, and the world does not", stacklevel=4)
        if any("VecNormalize" in owners(layer.wrapper) for layer in (*applied, *self._given.layers) if layer.wrapper):
            return
        for member in filter(networks.is_sb3, members_of(self._policy)):
            own = member.get_vec_normalize_env() if hasattr(member, "get_vec_normalize_env") else None
            if own is None and networks.lost_statistics(member):
                warnings.warn(
                    "this model was trained under VecNormalize, whose statistics a saved model does not hold, so it "
                    "now sees raw observations; give VecNormalize.load(path, env) as the task",
                    stacklevel=4,
                )

    def __enter__(self) -> Self:
        if self._given.view is not None:
            vars(self._given.view)["state"] = _refuse_state
        return self

    def __exit__(self, *_: object) -> None:
        if self._given.view is not None:
            vars(self._given.view).pop("state", None)
        suspects = [layer for layer, lens in self._lenses if isinstance(lens, VecLens) and lens.changed_reward]
        unknown = [layer for layer in self.separate if not is_mapping(layer)]
        unknown = [layer for layer in unknown if "?" in owners(layer.wrapper)] or unknown
        warn_of_rewards(suspects + unknown * (self._envs is not None and self._envs.changed_reward))
        if self._envs is not None and self._envs.ended_early:
            warnings.warn(f"{names(unknown)} ends episodes, which a long-run score does not honour", stacklevel=4)

    def _behind_lenses(self, observations: Any, rows: int, seat: Seat, seed: int) -> Actor:
        lenses, policy = [lens for _, lens in self._lenses], self._policy
        if is_team(policy) and not lenses:  # each member may bring the wrappers of its own env
            policy = self._seated_members(rows // seat.rows_a_world, seed)
        actor = actor_of(policy, self._outer, seen_through(lenses, observations, np.ones(rows, bool)), seed)
        return Through(actor, lenses, seat) if lenses else actor

    def _seated_members(self, worlds: int, seed: int) -> Any:
        def seated(member: Any) -> Any:
            if not (layers := stack_for(member, Stack()).having(Role.CHANGES, Role.UNPLAYABLE)):
                return member
            if strange := [layer for layer in layers if layer.role is Role.UNPLAYABLE or layer.wraps_one_env]:
                warnings.warn(f"{names(strange)} of a node's own env cannot be applied", stacklevel=2)
                self.ignored += strange
            lenses, bare = (
                [batch_lens(one) for one in layers if one not in strange],
                replace(self._bare, rows_a_world=1),
            )
            rows = self.model.make_worlds(worlds).start(0)[:, : len(self.model.observation_names)]
            sample = seen_through(lenses, rows, np.ones(worlds, bool))
            return Through(actor_of(member, _seat_at(member, bare), sample, seed), lenses, bare)

        team = self._policy
        return list(map(seated, team)) if isinstance(team, list | tuple) else {key: seated(team[key]) for key in team}

    def actor(self, worlds: int, seed: int) -> Actor:
        """It takes the bare task's rows."""
        rows = worlds * self._bare.rows_a_world
        return self._behind_lenses(self.model.make_worlds(worlds).start(0).reshape(rows, -1), rows, self._bare, seed)

    def separate_envs(self, worlds: int, seed: int) -> SeparateEnvs:
        envs = self._envs = SeparateEnvs(self.separate, self.model, worlds, scoring_seed(seed))
        envs.actor = self._behind_lenses(
            envs.observations, worlds, _seat_at(self.separate[-1].wrapper, self._bare), seed
        )
        return envs


def _seat_at(wrapper: Any, bare: Seat) -> Seat:
    prefix = "single_" if hasattr(type(wrapper), "single_observation_space") else ""
    spaces = {name: getattr(wrapper, prefix + name) for name in ("observation_space", "action_space")}
    return replace(bare, **spaces)
