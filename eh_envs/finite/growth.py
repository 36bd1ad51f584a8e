"""Finds a state variable that grows without end, long before the states fill the memory."""

import random
from typing import Any

from eh_envs.finite.questions import Questions

MAX_STATES = 2_000_000
# A variable may take more values than this only if `slot` caps it when it is handed a far larger one.
MAX_UNCAPPED_VALUES = 10_000
_MOST_CALLS, _MOST_WAITS, _STUCK = 1_000_000, 3000, 8


def _endless(questions: Questions, state: Any, column: int, sign: int) -> int | None:
    """Follows one real path, which turns back only when stuck. Returns the value reached, if it is endless."""
    rng, rises, waits, move, record = random.Random(0), 0, 0, (0, 0), sign * state[column]
    for _ in range(_MOST_CALLS):
        outcomes = questions.luck(state).outcomes
        if waits:  # a move that has just raised it is tried again
            move = rng.randrange(len(questions.actions)), rng.randrange(len(outcomes))
        played = state, questions.actions[move[0]], outcomes[move[1] % len(outcomes)]
        following = questions.slot(*played)[0]
        change, record = sign * following[column] - record, max(record, sign * following[column])
        rises, waits = rises + (change > 0), 0 if change > 0 else waits + 1
        if waits > _MOST_WAITS:
            break
        if change > 0 and rises in (1, MAX_UNCAPPED_VALUES):
            if not _still_grows(questions, played, questions.variables[column], sign):
                break
            if rises > 1:
                return following[column]
        if sign * (following[column] - state[column]) >= 0 or waits % _STUCK == _STUCK - 1:
            state = questions.State._make(following)
    return None


def _still_grows(questions: Questions, move: tuple[Any, Any, Any], name: str, sign: int) -> bool:
    state, action, luck = move
    step = abs(questions.model.slot(*move)[0][name] - getattr(state, name))
    far = getattr(state, name) + sign * step * MAX_STATES
    try:
        return bool(sign * (questions.model.slot(state._replace(**{name: far}), action, luck)[0][name] - far) > 0)
    except Exception:  # such as an index past a table, which is a cap too
        return False


def check_growth(questions: Questions, states: list[tuple[int, ...]], cleared: set[tuple[int, int]]) -> None:
    """Looks at the variables whose range the later half of these states has widened. `cleared` are known capped."""
    half = len(states) // 2
    for column, name in enumerate(questions.variables):
        for sign in (1, -1):
            if (column, sign) in cleared:
                continue
            values = [sign * state[column] for state in states]
            if (farthest := max(values[half:])) > max(values[:half]):
                state = questions.State._make(states[values.index(farthest)])
                if (reached := _endless(questions, state, column, sign)) is not None:
                    raise questions.mistake(
                        f"{name} {'grows' if sign > 0 else 'falls'} without end: it passes {reached:,}, "
                        f"and the limit is {MAX_UNCAPPED_VALUES:,} values for a variable that slot() does not cap; "
                        f"cap it with {'min' if sign > 0 else 'max'}()"
                    )
                cleared.add((column, sign))


def widest(questions: Questions, states: list[tuple[int, ...]]) -> str:
    counts = {
        name: len(set(column)) for name, column in zip(questions.variables, zip(*states, strict=True), strict=True)
    }
    return ", ".join(
        f"{name} takes {counts[name]:,} values" for name in sorted(counts, key=counts.__getitem__)[::-1][:3]
    )
