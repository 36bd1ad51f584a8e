"""Copies of a user's wrappers, which work on a batch of any size. Their statistics are frozen."""

import contextlib
import copy
import types
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from eh_baselines.scoring.actors import Actor, Answer, Seat
from eh_baselines.scoring.batches import as_array, joined, length, take
from eh_baselines.scoring.nature import Nature
from eh_baselines.scoring.wrappers import Layer, is_vec_wrapper, owners
from eh_envs.arrays import Array
from eh_envs.views.discrete import NUMBERING_WRAPPERS

_EPISODE_KEYS = ("episode", "terminal_observation", "TimeLimit.truncated", "is_success")
_MAPPERS = {"Wrapper", "ObservationWrapper", "ActionWrapper"}


class WatchedInfo(dict[str, Any]):
    """Notes the keys that are read."""

    def __init__(self, info: dict[str, Any], read: set[str]) -> None:
        super().__init__(info)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self._read.add(name)
        return super().get(name, default)

    def values(self) -> Any:
        self._read.update(self)
        return super().values()

    def items(self) -> Any:
        self._read.update(self)
        return super().items()


def _copy_closure(function: types.FunctionType, memo: dict[int, Any]) -> None:
    """`deepcopy` shares functions, and with them whatever they remember."""
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    made = types.FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
    memo[id(function)], made.__kwdefaults__ = made, function.__kwdefaults__

    def copied(value: Any) -> Any:
        if isinstance(value, types.FunctionType) and id(value) not in memo:
            _copy_closure(value, memo)
        try:
            return copy.deepcopy(value, memo)
        except (TypeError, RuntimeError):  # such as a module
            return value

    made.__defaults__ = function.__defaults__ and tuple(map(copied, function.__defaults__))
    for cell, old in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            cell.cell_contents = copied(old.cell_contents)


def rebound(wrapper: Any, inner: Any) -> Any:
    """A copy of the wrapper around `inner`. Whatever it holds of the envs below it becomes `inner`."""
    memo, below = {}, wrapper
    while (below := vars(below).get("venv", vars(below).get("env"))) is not None:
        memo[id(below)] = inner
    made = object.__new__(type(wrapper))
    memo[id(wrapper)] = made
    # SB3 keeps a table of the class's attributes, which cannot be copied.
    shared = {name: value for name, value in vars(wrapper).items() if name == "class_attributes"}
    own = {name: value for name, value in vars(wrapper).items() if name not in shared}
    for value in own.values():
        if isinstance(value, types.FunctionType) and id(value) not in memo:
            _copy_closure(value, memo)
    vars(made).update(copy.deepcopy(own, memo) | shared)
    if "_update_running_mean" in own:
        made.update_running_mean = False
    if "ret_rms" in own:
        made.training = False
    return made


def is_mapping(layer: Layer) -> bool:
    """Whether all that it does to one env is in its `observation` or `action`."""
    return owners(layer.wrapper) <= _MAPPERS


class Lens:
    """This one changes nothing."""

    remembers = False
    # Whether it is sure to treat rows apart, and to toss no coins.
    known = False

    def see(self, observations: Any, starts: Array) -> Any:
        return observations

    def act(self, actions: Any) -> Any:
        return actions

    def rewarded(self, rewards: Array, info: list[tuple[str, Array]]) -> None:
        pass


class Mapping(Lens):
    def __init__(self, see: Callable[[Any], Any] | None = None, act: Callable[[Any], Any] | None = None) -> None:
        self._see, self._act = see, act

    def see(self, observations: Any, starts: Array) -> Any:
        return self._see(observations) if self._see else observations

    def act(self, actions: Any) -> Any:
        return self._act(actions) if self._act else actions


def _by_row(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda batch: joined([function(row) for row in _rows(take(batch, np.arange(length(batch))))])


def _rows(batch: Any) -> Any:
    return batch if isinstance(batch, np.ndarray) else (take(batch, row) for row in range(length(batch)))


def _chunks(rows: int, width: int) -> Array:
    """[chunk, place]: row numbers. The last chunk is filled up from the start."""
    return np.arange(-(-rows // width) * width).reshape(-1, width) % rows


def _by_chunk(function: Callable[[Any], Any], width: int) -> Callable[[Any], Any]:
    def mapped(batch: Any) -> Any:
        parts = [copy.deepcopy(function(take(batch, chunk))) for chunk in _chunks(length(batch), width)]
        return take(joined(parts, np.concatenate), slice(length(batch)))

    return mapped


def _numbering_lens(wrapper: Any) -> Lens | None:
    """Our own wrappers number a whole batch at once. A subclass may do something else."""
    if type(wrapper) not in NUMBERING_WRAPPERS:
        return None
    lens = Mapping(see=wrapper.numbering.of_rows)
    lens.known = True
    return lens


def row_lens(wrapper: Any) -> Lens:
    """For a Gymnasium wrapper of one env, which is already a copy."""
    if isinstance(wrapper, gymnasium.ObservationWrapper):
        return _numbering_lens(wrapper) or Mapping(see=_by_row(wrapper.observation))
    return Mapping(act=_by_row(wrapper.action))


class _FrameStack(Lens):
    remembers = known = True

    def __init__(self, wrapper: Any) -> None:
        self._like, self._frames = wrapper.stacked_obs, None

    def see(self, observations: Any, starts: Array) -> Any:
        like = self._like
        if self._frames is None or starts.all():
            parts = getattr(like, "sub_stacked_observations", None)
            orders = {key: "first" if part.channels_first else "last" for key, part in (parts or {"": like}).items()}
            self._frames = type(like)(
                len(starts), like.n_stack, like.observation_space, orders if parts else orders[""]
            )
            return copy.deepcopy(self._frames.reset(observations))
        infos = [{"terminal_observation": take(observations, row)} if start else {} for row, start in enumerate(starts)]
        return copy.deepcopy(self._frames.update(observations, starts, infos)[0])


class _Puppet:
    """Stands for the `VecEnv` below a wrapper: it takes the actions, and gives what it was told to."""

    def __init__(self, original: Any) -> None:
        self.num_envs = original.num_envs
        self.observation_space, self.action_space = original.observation_space, original.action_space
        self.actions: Any = None
        self.result: Any = None

    def reset(self) -> Any:
        return self.result[0]

    def step_async(self, actions: Any) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        return self.result


class VecLens(Lens):
    """Any `VecEnvWrapper`: as many copies, each of its own width, as cover the batch."""

    remembers = True

    def __init__(self, wrapper: Any) -> None:
        self._wrapper, self._copies = wrapper, [rebound(wrapper, _Puppet(wrapper.venv))]
        self._rewards = np.zeros(0, np.float32)
        self.changed_reward, self._read, self._info = False, set[str](), dict[str, Array]()
        # Our own `VecEnv` has no info but the episode's end.
        self._informed = not hasattr(wrapper.unwrapped, "shared")

    def rewarded(self, rewards: Array, info: list[tuple[str, Array]]) -> None:
        self._rewards, self._info = rewards.astype(np.float32), {name: view.copy() for name, view in info}

    @property
    def peeked(self) -> bool:
        return self._informed and bool(self._read & self._info.keys())

    @property
    def missed(self) -> set[str]:
        """Keys of the info that it asked for, and that only the wrappers below it could have given."""
        return self._read - {*self._info, *_EPISODE_KEYS} if self._informed else set()

    def _info_of(self, row: int, observations: Any, start: bool) -> WatchedInfo:
        own = {name: column[row] for name, column in self._info.items()} if self._informed else {}
        return WatchedInfo(own | ({"terminal_observation": take(observations, row)} if start else {}), self._read)

    def see(self, observations: Any, starts: Array) -> Any:
        chunks, parts = _chunks(len(starts), self._wrapper.num_envs), []
        if fresh := starts.all() or len(self._rewards) != len(starts):
            self._copies = [rebound(self._wrapper, _Puppet(self._wrapper.venv)) for _ in chunks]
            self._rewards = np.zeros(len(starts), np.float32)
        for one, chunk in zip(self._copies, chunks, strict=True):
            infos = [] if fresh else [self._info_of(row, observations, starts[row]) for row in chunk]
            one.venv.result = take(observations, chunk), self._rewards[chunk], starts[chunk], infos
            seen, rewards, *_ = (one.reset(), self._rewards[chunk]) if fresh else one.step_wait()
            self.changed_reward |= not np.array_equal(rewards, self._rewards[chunk])
            parts.append(seen)
        return take(joined(parts, np.concatenate), slice(len(starts)))

    def act(self, actions: Any) -> Any:
        for one, chunk in zip(self._copies, _chunks(len(actions), self._wrapper.num_envs), strict=True):
            one.step_async(actions[chunk])
        return np.concatenate([one.venv.actions for one in self._copies])[: len(actions)]


def batch_lens(layer: Layer) -> Lens:
    """For a wrapper of a `VecEnv` or of a Gymnasium vector env."""
    wrapper, acting = layer.wrapper, owners(layer.wrapper) - {"VecEnv", "VecEnvWrapper"}
    if numbering := _numbering_lens(wrapper):
        return numbering
    if acting == {"VecFrameStack"}:
        return _FrameStack(wrapper)
    if acting == {"VecNormalize"}:
        lens = Mapping(see=wrapper.normalize_obs)  # which reads the statistics, and leaves them alone
        lens.known = True
        return lens
    if is_vec_wrapper(wrapper):
        return VecLens(wrapper)
    if acting == {"ArrayConversion"}:
        return Mapping(see=wrapper._target_xp.asarray, act=as_array)
    made = rebound(wrapper, wrapper.env)
    if isinstance(getattr(made, "wrapper", None), gymnasium.Wrapper):
        return row_lens(made.wrapper)
    if isinstance(made, gymnasium.vector.VectorActionWrapper):
        return Mapping(act=_by_chunk(made.actions, made.num_envs))
    return Mapping(see=made.observations if hasattr(made, "obs_rms") else _by_chunk(made.observations, made.num_envs))


def seen_through(lenses: list[Lens], observations: Any, starts: Array) -> Any:
    for lens in lenses:
        observations = lens.see(observations, starts)
    return observations


class Through(Actor):
    """An actor behind lenses, which go from the inside out."""

    def __init__(self, actor: Actor, lenses: list[Lens], seat: Seat) -> None:
        super().__init__(seat)
        self._actor, self._lenses, self.rng = actor, lenses, actor.rng
        self.piecewise, self.sees_neighbours = actor.piecewise, actor.sees_neighbours
        self.remembers = remembers = any(lens.remembers for lens in lenses)
        if actor.options is not None and not remembers:
            mapped = [self._inward(actor.options.copy()) for _ in range(8)]
            self.options = mapped[0] if all(np.array_equal(one, mapped[0]) for one in mapped) else None
        if seat.rows_a_world == 1 and any(isinstance(lens, VecLens) for lens in lenses):
            self.nature = Nature(memory=True)
        elif actor.nature is not None and all(lens.known for lens in lenses):
            self.nature = actor.nature | Nature(memory=remembers)

    def _inward(self, actions: Any) -> Array:
        for lens in self._lenses[::-1]:
            actions = lens.act(actions)
        return as_array(actions)

    def answer(self, observations: Any, state: Any, starts: Array) -> Answer:
        answers, state = self._actor.answer(seen_through(self._lenses, observations, starts), state, starts)
        return answers if self.options is not None else self._inward(self._actor.draw(answers, self.rng)), state

    def rewarded(self, rewards: Array, info: list[tuple[str, Array]]) -> None:
        for lens in self._lenses:
            lens.rewarded(rewards, info)
