"""Calls a user's methods, and names their mistakes in the user's terms."""

import itertools
import keyword
import math
import numbers
import reprlib
import traceback
from collections import namedtuple
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

MAX_VALUE = 2**31 - 1
MAX_ACTIONS = 10_000
MAX_OUTCOMES = 1_000_000
_CHANCE_SLACK = 1e-6
_SHOWN = reprlib.Repr()
_SHOWN.maxdict = _SHOWN.maxlist = _SHOWN.maxtuple = 12
_SHOWN.maxother = _SHOWN.maxstring = 60

# The outcomes of one draw that can happen, and their chances.
Law = tuple[tuple[Any, ...], tuple[float, ...]]


class Luck(NamedTuple):
    """A state's draws in the order of their names, and every joint outcome as `slot` gets it."""

    laws: dict[str, Law]
    outcomes: list[Any]


def shown(thing: Any) -> str:
    if hasattr(thing, "_asdict"):
        return f"({', '.join(f'{name}={_SHOWN.repr(value)}' for name, value in thing._asdict().items())})"
    return _SHOWN.repr(thing)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_)


class Questions:
    def __init__(self, model: Any) -> None:
        self.model, self.name = model, type(model).__name__
        self._records: dict[tuple[str, tuple[str, ...]], Any] = {}
        self._lucks: dict[Any, Luck] = {}
        self.actions = self._actions()
        start = self._named("start()", self._ask("start"))
        if not start:
            raise self.mistake("start() must give at least one state variable")
        self.variables, self.State = tuple(start), self._record("state", tuple(start))
        laws = [
            self._law(name, one, "start()") if isinstance(one, Mapping) else ((one,), (1.0,))
            for name, one in start.items()
        ]
        self.starts = [
            (self.whole(values, "start()"), math.prod(chances))
            for values, chances in zip(*(itertools.product(*part) for part in zip(*laws, strict=True)), strict=True)
        ]

    def mistake(self, message: str) -> ValueError:
        return ValueError(f"{self.name}: {message}")

    def _ask(self, method: str, **arguments: Any) -> Any:
        try:
            return getattr(self.model, method)(*arguments.values())
        except Exception as error:
            file = getattr(getattr(getattr(self.model, method), "__code__", None), "co_filename", None)
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
            place = f" at line {lines[-1]}" if lines else ""
            raise self.mistake(f"{call(method, **arguments)} raised {type(error).__name__}{place}: {error}") from error

    def _actions(self) -> list[Any]:
        given = self._ask("actions")
        if not isinstance(given, Iterable) or isinstance(given, str | set | frozenset):
            raise self.mistake(f"actions() must give the actions in order, as a list or range, not {shown(given)}")
        actions = list(itertools.islice(given, MAX_ACTIONS + 1))
        if not 0 < len(actions) <= MAX_ACTIONS:
            raise self.mistake(f"actions() must give from 1 to {MAX_ACTIONS:,} actions")
        return actions

    def _named(self, source: str, values: Any) -> Mapping[str, Any]:
        if not isinstance(values, Mapping):
            raise self.mistake(f"{source} must give a dict by name, not {shown(values)}")
        for name in values:
            if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name) or name[0] == "_":
                raise self.mistake(f"{source} gives the name {name!r}, which cannot be read as an attribute")
        return values

    def _record(self, what: str, names: tuple[str, ...]) -> Any:
        if (what, names) not in self._records:
            self._records[what, names] = namedtuple(what, names)
        return self._records[what, names]

    def whole(self, values: Sequence[Any], source: object) -> tuple[int, ...]:
        for name, value in zip(self.variables, values, strict=True):
            if not _is_number(value) or (not isinstance(value, int) and not float(value).is_integer()):
                raise self.mistake(f"{source} gives {name}={shown(value)}, but a state variable is a whole number")
            if abs(value) > MAX_VALUE:
                raise self.mistake(f"{name} grows past the limit of ±{MAX_VALUE:,}, in {source}; cap it")
        return tuple(map(int, values))

    def _law(self, name: str, law: Any, source: str) -> Law:
        if not isinstance(law, Mapping):
            raise self.mistake(f"{source} must give {name} as a dict from outcome to chance, not {shown(law)}")
        for outcome, chance in law.items():
            if not _is_number(chance) or not -1e-12 <= chance <= 1 + _CHANCE_SLACK:
                raise self.mistake(
                    f"{source} gives {name}={shown(outcome)} the chance {shown(chance)}, not one from 0 to 1"
                )
        possible = {outcome: float(chance) for outcome, chance in law.items() if chance > 0}
        if abs((total := math.fsum(possible.values())) - 1) > _CHANCE_SLACK:
            hint = "; an outcome that is written twice keeps only its last chance" * (total < 1)
            raise self.mistake(
                f"the chances of {name} sum to {total:.7g}, not 1, in {source}: {shown(dict(law))}{hint}"
            )
        return tuple(possible), tuple(chance / total for chance in possible.values())

    def luck(self, state: Any) -> Luck:
        """The same object for states with the same luck."""
        given = self._ask("luck", state=state)
        try:
            key = tuple([(name, *law.items()) for name, law in given.items()])
            return self._lucks[key]
        except (KeyError, AttributeError, TypeError):
            source = call("luck", state=state)
        laws = {name: self._law(name, law, source) for name, law in sorted(self._named(source, given).items())}
        if (count := math.prod(len(values) for values, _ in laws.values())) > MAX_OUTCOMES:
            raise self.mistake(f"{source} has {count:,} joint outcomes, past the limit of {MAX_OUTCOMES:,}")
        make = self._record("luck", tuple(laws))._make
        found = self._lucks[key] = Luck(
            laws, list(map(make, itertools.product(*(values for values, _ in laws.values()))))
        )
        return found

    def slot(self, state: Any, action: Any, luck: Any) -> tuple[tuple[int, ...], float]:
        """With every check. Tabulation calls the method itself, and comes here when something is amiss."""
        given = self._ask("slot", state=state, action=action, luck=luck)
        source = _Lazy(state=state, action=action, luck=luck)
        if not isinstance(given, tuple | list) or len(given) != 2 or not isinstance(given[0], Mapping):
            raise self.mistake(f"{source} must give a dict of the next state, and the reward; not {shown(given)}")
        following, reward = given
        if missing := [name for name in self.variables if name not in following]:
            raise self.mistake(f"{source} leaves out the state variable {missing[0]}")
        if extra := [name for name in following if name not in self.variables]:
            raise self.mistake(f"{source} gives {extra[0]!r}, which is not among the variables of start()")
        if not _is_number(reward) or not math.isfinite(reward):
            raise self.mistake(f"{source} gives the reward {shown(reward)}, which is not a finite number")
        return self.whole([following[name] for name in self.variables], source), float(reward)

    def sight(self, state: Any, names: tuple[str, ...] | None = None) -> dict[str, float]:
        given = self._ask("observe", state=state)
        try:
            if names is not None and len(given) == len(names) and math.isfinite(sum(given.values())):
                return {name: given[name] for name in names}
        except (AttributeError, KeyError, TypeError):
            pass
        source = call("observe", state=state)
        for name, value in self._named(source, given).items():
            if not _is_number(value) or not math.isfinite(value):
                raise self.mistake(f"{source} gives {name}={shown(value)}, which is not a finite number")
        if names is not None:
            raise self.mistake(
                f"{source} gives {', '.join(given) or 'nothing'}, but other states give {', '.join(names)}"
            )
        return dict(given)


def call(method: str, **arguments: Any) -> str:
    return f"{method}({', '.join(f'{name}={shown(value)}' for name, value in arguments.items())})"


class _Lazy:
    """A call of `slot`, which is spelled out only for a message."""

    def __init__(self, **arguments: Any) -> None:
        self._arguments = arguments

    def __str__(self) -> str:
        return call("slot", **self._arguments)
