"""An actor as the `Rule` that the exact scorers read. One of unknown make is asked everything more than once."""

from collections.abc import Callable

import numpy as np

from eh_baselines.core.family import FAMILIES
from eh_baselines.core.rules import Rule
from eh_baselines.errors import NotApplicableError
from eh_baselines.scoring.actors import Actor
from eh_baselines.scoring.batches import checked_actions
from eh_baselines.scoring.nature import Nature
from eh_baselines.scoring.probing import differences
from eh_envs.arrays import Array
from eh_envs.inspection.footprint import Footprint, tossed_since
from eh_envs.model import Model

_KNOWN_BATCH = 32_768
# Small tables are asked for again and again, up to this many rows and calls, so that a rare coin shows.
_SPARE_ROWS, _SPARE_CALLS = 400_000, 1000


class UnsteadyError(NotApplicableError):
    """The table shows that the policy is not what the trials took it for."""

    def __init__(self, nature: Nature) -> None:
        super().__init__(nature.why_not_exact or "the policy answers by a row's place in the batch")
        self.nature = nature


class Table:
    def __init__(self, actor: Actor, model: Model, worlds: int, numbered: bool, idle_coins: bool = False) -> None:
        self._actor, self._space, self._each = actor, model.agent_action_space(), model.agents
        self._trusted, self._numbered = actor.nature is not None, numbered
        self._batch = self._each * (max(_KNOWN_BATCH // self._each, 1) if self._trusted else worlds)
        # Rows keep their places, unless nothing tells the nodes apart.
        self._block = 1 if FAMILIES[model.family].numbering and not numbered else self._each
        self._rng, self._asked = np.random.default_rng(2), list[tuple[Array, Array]]()
        self._footprint = Footprint() if self._trusted else Footprint(actor)
        self._coins = [] if idle_coins else self._footprint.coin_states()

    def rule(self) -> Rule:
        options = self._actor.options
        if options is not None:
            options = checked_actions(options, len(options), self._space)

        def made(answers: Callable[[Array], Array], unchecked: Rule | None = None) -> Rule:
            return Rule(answers, options, self._numbered, unchecked)

        return made(self._answers) if self._trusted else made(self._checked, made(self._answers))

    def _answers(self, rows: Array) -> Array:
        multiple = self._each if self._trusted or self._actor.piecewise else self._batch
        padded = rows[np.arange(-(-len(rows) // multiple) * multiple) % len(rows)] if len(rows) % multiple else rows
        batches = (padded[first : first + self._batch] for first in range(0, len(padded), self._batch))
        answers = np.concatenate([self._actor.answer(batch, None, np.zeros(len(batch), bool))[0] for batch in batches])
        answers = answers[: len(rows)]
        return answers if self._actor.options is not None else checked_actions(answers, len(rows), self._space)

    def _checked(self, rows: Array) -> Array:
        answers = self._answers(rows)
        self._again(rows, answers)
        if sum(len(rows) for rows, _ in self._asked) < _SPARE_ROWS:
            self._asked.append((rows, answers))
        return answers

    def _again(self, rows: Array, answers: Array) -> None:
        order = self._rng.permutation(np.arange(len(rows)).reshape(-1, self._block)).ravel()
        again = self._answers(rows[order])
        if tossed_since(self._coins):
            raise UnsteadyError(Nature(coins=True))
        if not differences(answers[order], again).any():
            return
        if self._footprint.changed:
            raise UnsteadyError(Nature(memory=True, numbered=True))
        if differences(answers, self._answers(rows)).any() or differences(again, self._answers(rows[order])).any():
            raise UnsteadyError(Nature(coins=True))
        raise UnsteadyError(Nature(numbered=True, central=self._block > 1))

    def confirm(self) -> None:
        """After the table has been read."""
        if self._asked:
            rows, answers = map(np.concatenate, zip(*self._asked, strict=True))
            spare = _SPARE_ROWS // 4 if self._actor.piecewise else min(_SPARE_ROWS * 4, _SPARE_CALLS * self._batch)
            if repeats := min(spare // len(rows), 2000):
                self._again(np.concatenate([rows] * repeats), np.concatenate([answers] * repeats))
