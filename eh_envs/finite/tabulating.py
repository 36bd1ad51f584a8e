"""Enumerates the states that a model can reach, and every action and luck in each."""

import operator
import random
import types
from array import array
from typing import Any

import numpy as np

from eh_envs.finite.growth import MAX_STATES, check_growth, widest
from eh_envs.finite.questions import Luck, Questions, call, shown
from eh_envs.finite.tables import Tables
from eh_envs.inspection.footprint import Footprint, tossed_since
from eh_envs.stopwatch import Stopwatch

MAX_TRIPLES = 50_000_000
_FIRST_CHECK, _RECHECKED = 50_000, 10_000
_OWN_LUCK = "it must depend on its arguments alone, and luck() must list every draw"


class _Search:
    def __init__(self, questions: Questions) -> None:
        self.questions = questions
        self.states = [state for state, _ in questions.starts]
        self._numbers = {state: number for number, state in enumerate(self.states)}
        self.lucks: dict[int, tuple[int, Luck]] = {}
        self.kinds, self.first, self.targets, self.rewards = array("i"), array("q", [0]), array("i"), array("d")
        names = questions.variables
        self._values = operator.itemgetter(*names) if len(names) > 1 else lambda state: (state[names[0]],)

    def _number(self, values: tuple[Any, ...]) -> int:
        if not all(type(value) is int and abs(value) < 2**30 for value in values):
            values = self.questions.whole(values, "")
        self._numbers[values] = len(self.states)
        self.states.append(values)
        return len(self.states) - 1

    def _expand(self, state: Any) -> None:
        questions, luck = self.questions, self.questions.luck(state)
        self.kinds.append(self.lucks.setdefault(id(luck), (len(self.lucks), luck))[0])
        slot, known, values_of, width = questions.model.slot, self._numbers.get, self._values, len(state)
        add_target, add_reward = self.targets.append, self.rewards.append
        for action in questions.actions:
            for outcome in luck.outcomes:
                try:
                    following, reward = slot(state, action, outcome)
                    number = known(values := values_of(following))
                    if len(following) != width or reward * 0.0 != 0:  # the latter for NaN and infinity
                        raise ValueError
                    add_reward(reward)
                    add_target(self._number(values) if number is None else number)
                except Exception:
                    break
            else:
                continue
            questions.slot(state, action, outcome)
            raise questions.mistake(
                f"{call('slot', state=state, action=action, luck=outcome)} is not repeatable; {_OWN_LUCK}"
            )
        self.first.append(len(self.targets))

    def run(self, watch: Stopwatch) -> None:
        questions, check_at, cleared = self.questions, _FIRST_CHECK, set[tuple[int, int]]()
        for done, values in enumerate(self.states):
            self._expand(questions.State._make(values))
            if len(self.targets) > check_at and len(self.states) > 1:
                check_growth(questions, self.states, cleared)
                check_at *= 4
            if len(self.states) > MAX_STATES or len(self.targets) > MAX_TRIPLES:
                raise questions.mistake(
                    f"it is past the limit of {MAX_STATES:,} states or {MAX_TRIPLES:,} (state, action, luck) triples; "
                    f"so far {widest(questions, self.states)}"
                )
            if not done % 1024:
                watch.show(done / len(self.states), f"{len(self.states):,} states")


def _sights(questions: Questions, states: list[tuple[int, ...]], whole: bool) -> tuple[tuple[str, ...], Any, Any]:
    if whole:
        return questions.variables, np.array(states, np.float64), np.arange(len(states), dtype=np.int32)
    names, numbers = tuple(questions.sight(questions.State._make(states[0]))), dict[tuple[float, ...], int]()
    seen = (tuple(questions.sight(questions.State._make(state), names).values()) for state in states)
    of_state = np.fromiter((numbers.setdefault(sight, len(numbers)) for sight in seen), np.int32, len(states))
    return names, np.array(list(numbers), np.float64).reshape(len(numbers), len(names)), of_state


def _luck_tables(lucks: list[Luck]) -> dict[str, Any]:
    """Law 0 is certainty, which stands for a draw that a kind lacks."""
    names = sorted({name for luck in lucks for name in luck.laws})
    laws: dict[tuple[float, ...], int] = {(1.0,): 0}
    rows = [
        [laws.setdefault(luck.laws[name][1], len(laws)) if name in luck.laws else 0 for name in names] for luck in lucks
    ]
    return {
        "kind_laws": np.array(rows, np.int32).reshape(len(lucks), len(names)),
        "law_starts": np.cumsum([0, *map(len, laws)]),
        "law_chances": np.array([chance for law in laws for chance in law]),
    }


def first_difference(questions: Questions, tables: Tables, count: int, whole: bool) -> str | None:
    """Asks again, in another order, for about `count` of the triples."""
    rng, states, asked = random.Random(0), len(tables.states), 0
    while asked < min(count, 3 * len(tables.targets)):
        number = rng.randrange(states)
        state = questions.State._make(tables.states[number].tolist())
        luck, laws = questions.luck(state), tables.kind_laws[tables.kind_of_state[number]]
        stored = [tuple(tables.law(law).tolist()) for law in laws if law]
        if [chances for _, chances in luck.laws.values() if len(chances) > 1] != stored:
            return call("luck", state=state)
        sight = tables.sights[tables.sight_of_state[number]].tolist()
        if not whole and list(questions.sight(state, tables.observed).values()) != sight:
            return call("observe", state=state)
        width = len(questions.actions) * len(luck.outcomes)
        for place in rng.sample(range(width), min(width, 16)):
            action, outcome = questions.actions[place // len(luck.outcomes)], luck.outcomes[place % len(luck.outcomes)]
            triple, asked = tables.first[number] + place, asked + 1
            known = tuple(tables.states[tables.targets[triple]].tolist()), tables.rewards[triple]
            if questions.slot(state, action, outcome) != known:
                return call("slot", state=state, action=action, luck=outcome)
    return None


def tabulate(questions: Questions, whole: bool) -> Tables:
    """`whole` says that the model observes its whole state."""
    kind = type(questions.model)
    own = [
        one
        for base in kind.__mro__
        if not base.__module__.startswith(("eh_envs.", "pydantic."))
        for one in vars(base).items()
    ]
    held = [
        value for name, value in own if isinstance(value, types.FunctionType) or not name.startswith(("_", "model_"))
    ]
    coins, search = Footprint(held, vars(questions.model)).coin_states(), _Search(questions)
    with Stopwatch(f"tabulating {questions.name}", delay=0.5) as watch:
        search.run(watch)
        observed, sights, sight_of_state = _sights(questions, search.states, whole)
    if tossed_since(coins):
        raise questions.mistake(f"slot() or another method draws random numbers, so it is not repeatable; {_OWN_LUCK}")
    tables = Tables(
        variables=questions.variables,
        observed=observed,
        actions=tuple(action if isinstance(action, str) else shown(action) for action in questions.actions),
        states=np.array(search.states, np.int32),
        start=np.array([chance for _, chance in questions.starts]),
        sights=sights,
        sight_of_state=sight_of_state,
        kind_of_state=np.frombuffer(search.kinds, np.int32),
        **_luck_tables([luck for _, luck in search.lucks.values()]),
        first=np.frombuffer(search.first, np.int64),
        targets=np.frombuffer(search.targets, np.int32),
        rewards=np.frombuffer(search.rewards, np.float64),
    )
    if changed := first_difference(questions, tables, _RECHECKED, whole):
        raise questions.mistake(f"{changed} is not repeatable: it gave another answer the second time; {_OWN_LUCK}")
    return tables
