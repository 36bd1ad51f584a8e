"""Anyone's policy, as one kind of thing that answers a batch of observations."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from eh_baselines.scoring.batches import as_array, checked_probabilities, length, take
from eh_baselines.scoring.nature import Nature
from eh_envs.arrays import Array

Answer = tuple[Array, Any]
# From observations, a state and the rows that start an episode: an answer and the next state.
Call = Callable[[Any, Any, Any], tuple[Any, Any]]
_KEYWORDS = ("state", "episode_start", "deterministic")


@dataclass(frozen=True)
class Seat:
    """Where a policy sits: what it sees and does, and how many rows make a world."""

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    rows_a_world: int
    deterministic: bool

    @property
    def options(self) -> Array | None:
        space = self.action_space
        return np.arange(space.n) + space.start if isinstance(space, spaces.Discrete) else None


class Actor(ABC):
    # Where it answers with probabilities, the action that each column stands for.
    options: Array | None = None
    # Known for a policy of known make. Otherwise it is found by trial.
    nature: Nature | None = None
    # Whether it is called a row or a world at a time, which is slow and mixes up any memory that it keeps.
    piecewise = False
    # Whether one call is ever shown several nodes' rows.
    sees_neighbours = True
    # Whether it is known to have memory, whatever else a trial finds.
    remembers = False

    def __init__(self, seat: Seat) -> None:
        self.seat, self.rng = seat, np.random.default_rng(0)

    @abstractmethod
    def answer(self, observations: Any, state: Any, starts: Array) -> Answer:
        """Actions, or probabilities of the `options`; and the next state."""

    def rewarded(self, rewards: Array, info: list[tuple[str, Array]]) -> None:  # noqa: B027
        """Only wrappers listen."""

    def draw(self, answers: Array, rng: np.random.Generator) -> Array:
        if self.options is None:
            return answers
        cumulative = answers.cumsum(axis=1, dtype=np.float64)
        return self.options[(cumulative <= rng.random((len(answers), 1)) * cumulative[:, -1:]).sum(axis=1)]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Answer:
        lone = not isinstance(observation, dict) and np.shape(observation) == self.seat.observation_space.shape
        rows = np.asarray(observation)[None] if lone else observation
        starts = np.full(length(rows), state is None) if episode_start is None else np.atleast_1d(episode_start)
        answers, state = self.answer(rows, state, starts)
        actions = self.draw(answers, self.rng)
        return actions[0] if lone else actions, state


class Predicting:
    """Calls a `predict` with those of Stable-Baselines3's arguments that it takes."""

    def __init__(self, policy: Any, deterministic: bool) -> None:
        self._policy, self._deterministic = policy, deterministic
        try:
            parameters = list(inspect.signature(policy.predict).parameters.values())[1:]
        except ValueError:  # compiled
            parameters = [inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD)]
        # Required arguments of other names are filled in Stable-Baselines3's order.
        required = [
            one.name for one in parameters if one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD
        ]
        self._by_place = 0 if set(required) <= set(_KEYWORDS) else len(required)
        takes_all, known = any(one.kind is one.VAR_KEYWORD for one in parameters), {one.name for one in parameters}
        self._by_name = [name for name in _KEYWORDS[self._by_place :] if takes_all or name in known]

    def __call__(self, observations: Any, state: Any, starts: Any) -> tuple[Any, Any]:
        values = dict(zip(_KEYWORDS, (state, starts, self._deterministic), strict=True))
        placed = [values[name] for name in _KEYWORDS[: self._by_place]]
        result = self._policy.predict(observations, *placed, **{name: values[name] for name in self._by_name})
        return result if isinstance(result, tuple) and len(result) == 2 else (result, None)


class Stateless:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __call__(self, observations: Any, state: Any, starts: Any) -> tuple[Any, Any]:
        answer = self.function(observations)
        return answer if type(answer) is tuple and len(answer) == 2 and answer[1] is None else (answer, None)


class Caller(Actor):
    """Calls a policy on the whole batch or, where `unit` says so, on that many rows at a time (0: a bare row)."""

    def __init__(self, call: Call, seat: Seat, unit: int | None = None, randomized: bool = False) -> None:
        super().__init__(seat)
        self._call, self._unit = call, unit
        self.options = seat.options if randomized else None
        self.piecewise, self.sees_neighbours = unit is not None, unit != 0

    def answer(self, observations: Any, state: Any, starts: Array) -> Answer:
        if self._unit is None:
            # A copy, since a policy may write into what it is given.
            answers, state = self._call(take(observations, np.arange(len(starts))), state, starts)
        else:
            answers, state = self._in_pieces(take(observations, np.arange(len(starts))), state, starts)
        answers = np.array(as_array(answers))
        if self.options is not None:
            return checked_probabilities(answers.reshape(len(starts), -1)), state
        shape = (len(starts), *(self.seat.action_space.shape or ()))
        if answers.size != np.prod(shape):
            raise ValueError(f"the policy gave actions of shape {answers.shape} for {len(starts)} observations")
        return answers.reshape(shape), state

    def _in_pieces(self, observations: Any, state: Any, starts: Array) -> tuple[Any, Any]:
        unit, call = self._unit, self._call
        if unit == 0 and isinstance(call, Stateless) and isinstance(observations, np.ndarray):
            answers, states = [call.function(row) for row in observations], [None]
            if type(answers[0]) is tuple and answers[0][-1] is None:
                answers = [one[0] for one in answers]
        else:
            pieces = [slice(first, first + unit) if unit else first for first in range(0, len(starts), unit or 1)]
            results = [
                call(take(observations, piece), own, starts[piece] if unit else starts[piece, None])
                for piece, own in zip(pieces, state or [None] * len(pieces), strict=True)
            ]
            answers, states = [one[0] for one in results], [one[1] for one in results]
        answers = [as_array(one) for one in answers] if hasattr(answers[0], "detach") else answers
        return np.array(answers), None if all(one is None for one in states) else states

    @classmethod
    def fitted(cls, call: Call, seat: Seat, sample: Any) -> "Caller":
        """Finds by trial how much it takes at once, and whether it answers with probabilities."""
        rows, each = length(sample), seat.rows_a_world
        # Where a batch is as long as another axis, a function of one row could pass for one of a batch.
        axes = {
            *(seat.observation_space.shape or ()),
            *(seat.action_space.shape or ()),
            int(getattr(seat.action_space, "n", 1)),
        }
        units: list[int | None] = [None, *([0] if each == 1 else [0, each] if each in axes else [each, 0])]
        faults: list[Exception] = []
        for unit in units:
            sizes = [unit] if unit is not None else [rows, each * (max(axes) + 1)] if rows in axes else [rows]
            try:
                kinds = [_is_randomized(call, seat, sample, size) for size in sizes]
            except Exception as fault:
                faults.append(fault)
            else:
                return cls(call, seat, unit, kinds[0])
        # A wrong shape says more than what a function raises on input that it was not written for.
        wrong = [fault for fault in faults if isinstance(fault, _WrongShapeError)]
        alone = faults[units.index(0)]
        if isinstance(call, Stateless) and not wrong:
            if any("'items'" in str(fault) or "'keys'" in str(fault) for fault in faults):
                alone.add_note(
                    "A policy gets arrays, not PettingZoo's dict by agent. For one a node, give a dict of them."
                )
            raise alone from faults[0]
        raise wrong[0] if isinstance(call, Stateless) else faults[0]


class _WrongShapeError(ValueError):
    pass


def _is_randomized(call: Call, seat: Seat, sample: Any, rows: int) -> bool:
    picked = np.arange(rows) % length(sample) if rows else 0
    answer = as_array(call(take(sample, picked), None, np.ones(max(rows, 1), bool))[0])
    lead, shape = (rows,) * (rows > 0), seat.action_space.shape or ()
    if seat.options is not None and answer.shape == (*lead, len(seat.options)) and answer.dtype.kind == "f":
        return True
    by_world = rows and answer.shape == (rows // seat.rows_a_world, seat.rows_a_world, *shape)
    if by_world or answer.shape == (*lead, *shape) or (np.prod(shape) == 1 and answer.shape in (lead, (*lead, 1))):
        return False
    raise _WrongShapeError(
        f"the policy gave actions of shape {answer.shape} for {rows or 'one'} observation{'s' * (rows > 0)} in "
        f"{seat.action_space}"
    )


class PerNode(Actor):
    """One policy a node. Each gets its own node's rows, one a world."""

    sees_neighbours = False

    def __init__(self, members: list[Actor], seat: Seat) -> None:
        super().__init__(seat)
        self._members = members
        self.piecewise = any(member.piecewise for member in members)
        if any(member.options is not None for member in members):
            self.options = seat.options
        natures = [member.nature for member in members if member.nature is not None]
        if len(natures) == len(members):
            self.nature = Nature(numbered=True)
            for nature in natures:
                self.nature |= nature

    def answer(self, observations: Any, state: Any, starts: Array) -> Answer:
        nodes, answers, states = len(self._members), [], []
        for node, (member, own) in enumerate(zip(self._members, state or [None] * nodes, strict=True)):
            answer, own = member.answer(take(observations, slice(node, None, nodes)), own, starts[node::nodes])
            if self.options is not None and member.options is None:
                if not np.isin(answer, self.options).all():
                    raise ValueError(f"the policy of node_{node} gave an action outside {self.seat.action_space}")
                answer = (answer[:, None] == self.options).astype(np.float64)
            answers.append(answer)
            states.append(own)
        stacked = np.stack(answers, axis=1)
        return stacked.reshape(-1, *stacked.shape[2:]), None if all(one is None for one in states) else states

    def rewarded(self, rewards: Array, info: list[tuple[str, Array]]) -> None:
        for node, member in enumerate(self._members):
            member.rewarded(rewards[node :: len(self._members)], [])


class WorldByWorld(Actor):
    """For a policy that takes any batch for one world."""

    piecewise = True

    def __init__(self, actor: Actor) -> None:
        super().__init__(actor.seat)
        self._caller = Caller(actor.answer, actor.seat, actor.seat.rows_a_world)
        self.options = self._caller.options = actor.options
        self.sees_neighbours = actor.sees_neighbours

    def answer(self, observations: Any, state: Any, starts: Array) -> Answer:
        return self._caller.answer(observations, state, starts)
