"""The wrappers around a task, and what each does. Nothing here changes them."""

import collections
import dis
import enum
import re
import types
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium

from eh_envs.model import Model
from eh_envs.views.discrete import DiscreteParallelObservation

_WATCHERS = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "TimeLimit", "DictInfoToList"),
    *("HumanRendering", "RecordVideo", "RenderCollection", "AddWhiteNoise", "ObstructView"),
    *("Monitor", "VecCheckNan", "VecMonitor", "VecVideoRecorder"),
    *("AssertOutOfBoundsWrapper", "CaptureStdoutWrapper", "OrderEnforcingWrapper"),
    *("aec_to_parallel_wrapper", "parallel_to_aec_wrapper"),
    *("Wrapper", "VectorWrapper", "VecEnvWrapper", "VecEnv", "BaseWrapper", "BaseParallelWrapper"),
}
_REWARDERS = {"RewardWrapper", "VectorRewardWrapper", "NormalizeReward"}
# SuperSuit's way from PettingZoo to Stable-Baselines3: a row for each node, as it is.
_SUPERSUIT_ADAPTERS = {"SB3VecEnvWrapper", "ConcatVecEnv", "MarkovVectorEnv"}
_LIBRARIES = ("gymnasium", "stable_baselines3", "pettingzoo")
_PLAYING_METHODS = ("reset", "step", "step_async", "step_wait", "observe")


class Role(enum.Enum):
    WATCHES = enum.auto()
    REWARDS = enum.auto()  # it changes the reward, and nothing else
    CHANGES = enum.auto()  # what the agent sees or does
    UNPLAYABLE = enum.auto()


@dataclass(frozen=True)
class Layer:
    name: str
    role: Role
    wrapper: Any = None

    @property
    def changes_reward(self) -> bool:
        return self.role is Role.REWARDS or (self.name == "VecNormalize" and self.wrapper.norm_reward)

    @property
    def wraps_one_env(self) -> bool:
        return isinstance(self.wrapper, gymnasium.Wrapper)


@dataclass(frozen=True)
class Stack:
    """`layers` go from the inside out. `view` is the env of ours at the bottom, where it can be reached."""

    layers: list[Layer] = field(default_factory=list)
    view: Any = None

    def having(self, *roles: Role) -> list[Layer]:
        return [layer for layer in self.layers if layer.role in roles]

    @property
    def is_central(self) -> bool:
        """Whether a row is a whole world, as in Gymnasium's views."""
        return not (getattr(self.view, "shared", False) or hasattr(self.view, "possible_agents"))


def owners(wrapper: Any) -> set[str]:
    """The classes that say how it plays: a library's by their names, and anyone else's as "?"."""
    found = set()
    for method in _PLAYING_METHODS:
        owner = next((kind for kind in type(wrapper).__mro__ if method in vars(kind)), None)
        if method in vars(wrapper) or (owner and not owner.__module__.startswith(_LIBRARIES)):
            found.add("?")
        elif owner:
            found.add(owner.__name__)
    return found


def is_vec_wrapper(wrapper: Any) -> bool:
    return any(kind.__name__ == "VecEnvWrapper" for kind in type(wrapper).__mro__)


def _role(wrapper: Any) -> Role:
    acting = owners(wrapper) - _WATCHERS
    if not acting or type(wrapper).__name__ in _SUPERSUIT_ADAPTERS:
        return Role.WATCHES
    if acting <= _REWARDERS or getattr(type(wrapper), "changes_only_reward", False):
        return Role.REWARDS
    if acting == {"VecNormalize"} and not wrapper.norm_obs:
        return Role.REWARDS if wrapper.norm_reward else Role.WATCHES
    if isinstance(wrapper, gymnasium.Wrapper | DiscreteParallelObservation) or is_vec_wrapper(wrapper):
        return Role.CHANGES
    mapping = gymnasium.vector.VectorObservationWrapper | gymnasium.vector.VectorActionWrapper
    converts = acting == {"ArrayConversion"}
    return Role.CHANGES if converts or (isinstance(wrapper, mapping) and "?" not in acting) else Role.UNPLAYABLE


def _inner(env: Any) -> Any:
    own = getattr(env, "__dict__", {})
    if type(env).__name__ == "ConcatVecEnv":
        return own["vec_envs"][0]
    return next((own[name] for name in ("venv", "env", "aec_env", "par_env") if name in own), None)


def _remote_layers(env: Any) -> list[Layer]:
    """Other processes are asked for names only: an answer that cannot be pickled would kill them."""
    gymnasiums = isinstance(env, gymnasium.vector.VectorEnv)
    described = env.call("__str__") if gymnasiums else env.env_method("__str__")
    names = dict.fromkeys(name for text in described for name in re.findall(r"<(\w+)", text.partition("HarvestEnv")[0]))
    acting = [name for name in names if name not in _WATCHERS][::-1]
    if gymnasiums and acting and not any("Normalize" in name for name in acting):
        return peel(env.env_fns[0]()).layers
    return [Layer(name, Role.REWARDS if "Reward" in name else Role.UNPLAYABLE) for name in acting]


def _signature(stack: Stack) -> tuple[Any, ...]:
    return getattr(stack.view, "model", None), [layer.name for layer in stack.having(Role.CHANGES, Role.UNPLAYABLE)]


def peel(task: Any) -> Stack:
    if isinstance(task, str | Model | type):
        return Stack()
    layers: list[Layer] = []
    while not isinstance(getattr(task, "__dict__", {}).get("model"), Model) and (inner := _inner(task)) is not None:
        layers.insert(0, Layer(type(task).__name__, _role(task), task))
        task = inner
    own = getattr(task, "__dict__", {})
    if "envs" in own:
        first, *others = map(peel, own["envs"])
        if any(_signature(other) != _signature(first) for other in others):
            warnings.warn(f"the envs of this {type(task).__name__} differ; only the first is used", stacklevel=3)
        return Stack(first.layers + layers, first.view)
    if "processes" in own:
        return Stack(_remote_layers(task) + layers)
    if type(task).__name__ == "ProcConcatVec":  # SuperSuit's nodes, in other processes
        return Stack(layers, types.SimpleNamespace(shared=True))
    if own.get("credit", "team") != "team":
        layers.insert(0, Layer(f"credit={task.credit!r}", Role.REWARDS))
    return Stack(layers, task if isinstance(own.get("model"), Model) else None)


def names(layers: list[Layer]) -> str:
    return ", ".join(dict.fromkeys(layer.name for layer in layers))


def warn_of_rewards(layers: list[Layer]) -> None:
    if layers:
        warnings.warn(f"{names(layers)} changes the reward; values are in the task's own reward", stacklevel=4)


def warn_solver_ignores(task: Any) -> None:
    """Baselines and bounds belong to the bare task."""
    stack = peel(task)
    warn_of_rewards(stack.having(Role.REWARDS))
    if ignored := stack.having(Role.CHANGES, Role.UNPLAYABLE):
        message = f"{names(ignored)} is not applied: baselines and bounds are for the bare task, and its own reward"
        warnings.warn(message, stacklevel=3)


def stack_for(policy: Any, given: Stack) -> Stack:
    """The task's wrappers, and those of a Stable-Baselines3 model's own env that the task lacks."""
    own_env = policy.get_env() if hasattr(policy, "get_vec_normalize_env") else None
    if own_env is None:
        return given
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # how it was trained is its own affair
        own = peel(own_env)
    acting = Role.CHANGES, Role.UNPLAYABLE
    theirs, mine = given.having(*acting), own.having(*acting)
    if _places(mine, theirs) is not None:
        return given
    if (places := _places(theirs, mine)) is not None:
        swaps = dict(zip(places, theirs, strict=True))
        return Stack([swaps.get(place, layer) for place, layer in enumerate(mine)], own.view)
    missing = [layer for layer in mine if layer.name not in {one.name for one in theirs}]
    if missing:
        warnings.warn(f"the model's own {names(missing)} is applied around the task's {names(theirs)}", stacklevel=2)
    return Stack(sorted(theirs + missing, key=lambda layer: not layer.wraps_one_env), given.view)


def _places(some: list[Layer], others: list[Layer]) -> list[int] | None:
    """Where these layers stand among the others, if all do, and in order. The same object is the best match."""
    places: list[int] = []
    for layer in some:
        later = range(places[-1] + 1 if places else 0, len(others))
        if not (alike := [place for place in later if others[place].name == layer.name]):
            return None
        places.append(next((place for place in alike if others[place].wrapper is layer.wrapper), alike[0]))
    return places


def moving_attributes(stack: Stack) -> set[str]:
    """What the wrappers set or fill as they are played."""
    found = set()
    for wrapper in (layer.wrapper for layer in stack.layers if layer.wrapper is not None):
        found |= {name for name, value in vars(wrapper).items() if isinstance(value, collections.deque | list)}
        for method in (getattr(type(wrapper), name, None) for name in (*_PLAYING_METHODS, "observation", "action")):
            if isinstance(method, types.FunctionType):
                found |= {one.argval for one in dis.get_instructions(method) if one.opname == "STORE_ATTR"}
    return found
