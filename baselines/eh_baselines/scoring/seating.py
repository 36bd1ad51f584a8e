"""Seats a policy at a task: as one node or as the controller, and behind which wrappers."""

import copy
import types
import warnings
from collections.abc import Iterator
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
from eh_baselines.scoring.wrappers import (
    Layer,
    Role,
    Stack,
    moving_attributes,
    names,
    owners,
    stack_for,
    warn_of_rewards,
)
from eh_envs.inspection.footprint import Footprint, names_in, tossed_since
from eh_envs.model import Model
from eh_envs.views.discrete import Numbered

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


def _footprint(chain: list[Any]) -> Footprint:
    held = [[value for name, value in vars(one).items() if name != "env"] for one in chain[1:]]
    return Footprint(held, chain[0].np_random, apart=chain)


def _are_pure(chain: list[Any]) -> bool:
    """Whether these wrappers keep nothing, toss nothing, and do not look past the observation."""
    tap, env = chain[0], chain[-1]
    env.reset(seed=0)
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    before = _footprint(chain)
    coins = before.coin_states()
    for _ in range(_TRIAL_STEPS):
        env.step(space.sample())
    unchanged = before.digest is not None and _footprint(chain).digest == before.digest
    return unchanged and not tap.peeked and not tossed_since(coins)


def _stale_reads(policy: Any, given: Stack) -> str:
    """Attributes that the policy seems to read from the given wrappers, which are not the ones being played."""
    if not (moving := moving_attributes(given)):
        return ""
    held = Footprint([one for one in members_of(policy) if not networks.is_sb3(one)])
    kinds = {kind.__qualname__ for layer in given.layers for kind in type(layer.wrapper).__mro__}
    if not any(id(layer.wrapper) in held.objects for layer in given.layers):
        return ""
    own = [one for one in held.of_type(types.FunctionType) if one.__qualname__.rpartition(".")[0] not in kinds]
    used = {name for one in own for name in (*names_in(one.__code__), *one.__code__.co_consts) if isinstance(name, str)}
    return ", ".join(sorted(used & (moving - getattr(policy, "__dict__", {}).keys())))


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
        self._envs: list[SeparateEnvs] = []
        self._copies_share_memory, self.stale = False, _stale_reads(policy, given)
        for layer in stack.layers:
            if isinstance(layer.wrapper, Numbered):
                layer.wrapper.numbering.check_fits(model)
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
        chain, twin = (wrapped_copies(single, self.model) if single else [] for _ in range(2))
        watched = _footprint(twin) if single else None
        pure = bool(single) and _are_pure(chain) and all(map(is_mapping, single))
        self._copies_share_memory = watched is not None and _footprint(twin).digest != watched.digest
        if pure:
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
        if self.stale:
            message = f"the policy reads {self.stale} of the env that was given, which stands still while copies of it"
            warnings.warn(f"{message} are played; put that into the observation with a wrapper", stacklevel=4)
        for member in members_of(self._policy):
            if isinstance(member, Policy) and not applied and member.model.viewpoint != self.model.viewpoint:
                message = "this baseline was made for other observations; was the task made with its env_kwargs?"
                warnings.warn(message, stacklevel=4)
        for layer in applied:
            if (
                isinstance(layer.wrapper, Numbered)
                and layer.wrapper.numbering.model.held_out() != self.model.held_out()
            ):
                message = "DiscreteObservation was made for other parameters, and the agent keeps its numbers and bins"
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
        warn_of_rewards(suspects + unknown * any(envs.changed_reward for envs in self._envs))
        for layer, lens in self._lenses:
            if isinstance(lens, VecLens) and lens.missed:
                warnings.warn(f"{layer.name} reads info[{min(lens.missed)!r}], which it is not given", stacklevel=4)
        if any(envs.ended_early for envs in self._envs):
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

    def separate_envs(self, worlds: int, seed: int) -> Iterator[SeparateEnvs]:
        """All at once or, where copies of a wrapper would share its memory, one world after another."""
        seat, first = _seat_at(self.separate[-1].wrapper, self._bare), scoring_seed(seed)
        for count, own in (
            ((1, first + world) for world in range(worlds)) if self._copies_share_memory else [(worlds, first)]
        ):
            self._envs.append(envs := SeparateEnvs(self.separate, self.model, count, own))
            envs.actor = self._behind_lenses(envs.observations, count, seat, (seed + own - first) % 2**32)
            yield envs

    @property
    def peeked(self) -> bool:
        """Whether a wrapper has read the hidden state."""
        lenses = [lens for _, lens in self._lenses if isinstance(lens, VecLens)]
        return any(envs.peeked for envs in self._envs) or any(lens.peeked for lens in lenses)


def _seat_at(wrapper: Any, bare: Seat) -> Seat:
    prefix = "single_" if hasattr(type(wrapper), "single_observation_space") else ""
    spaces = {name: getattr(wrapper, prefix + name) for name in ("observation_space", "action_space")}
    return replace(bare, **spaces)
