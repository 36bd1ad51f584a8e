"""Finds by trial what a policy of unknown make uses.

It plays for a while from random batteries, and is then asked again: later, beside other worlds, beside other nodes,
and in another node's row. Every call is a batch of whole worlds, of the size that simulation uses too.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eh_baselines.core.family import FAMILIES
from eh_baselines.scoring.actors import Actor
from eh_baselines.scoring.batches import checked_actions
from eh_baselines.scoring.nature import Nature
from eh_envs.arrays import Array, Records
from eh_envs.inspection.footprint import Footprint, restore, tossed_since
from eh_envs.model import Model

_SLOTS, _KEPT = 256, 48
# A policy whose own variables change as it plays is watched for this many slots, or rows.
WATCHED_SLOTS, _WATCHED_ROWS, _PIECEWISE_ROWS = 20_000, 60_000_000, 300_000
_PLAYED_ROWS = 5_000_000
_ROUNDS, _SIGNIFICANT = 48, 5.0
# Networks round differently from one batch to the next.
_ROUNDING = 1e-4


def differences(one: Array, other: Array) -> Array:
    """Whether each row's answer differs."""
    apart = one != other if one.dtype.kind in "iub" else ~np.isclose(one, other, rtol=0, atol=_ROUNDING)
    return np.asarray(apart.reshape(len(one), -1).any(axis=1))


class _Moment(NamedTuple):
    state: Records
    nodes: Records
    rows: Array
    memory: Any
    starts: Array
    coins: list[Any]
    answers: Array


# From a moment: other rows, which of the moment's rows to compare, and where those now are.
Variant = Callable[[_Moment], tuple[Array, Array, Array]]


class _Probe:
    def __init__(self, actor: Actor, model: Model, worlds: int) -> None:
        self._actor, self._worlds, self._family = actor, model.make_worlds(worlds), FAMILIES[model.family]
        self._each, self._rng = actor.seat.rows_a_world, np.random.default_rng(1)
        self._size, self._footprint = worlds * self._each, Footprint(actor)
        self._moments: list[_Moment] = []

    def _step(self, memory: Any, starts: Array) -> tuple[_Moment, Any, Array]:
        worlds = self._worlds
        rows = worlds.observe().reshape(self._size, -1)
        answers, memory = self._actor.answer(rows, memory, starts)
        moment = _Moment(worlds.state.copy(), worlds.nodes.copy(), rows, None, starts, [], answers)
        if self._actor.options is None and self._each > 1:
            checked_actions(answers, self._size, self._actor.seat.action_space)
        worlds.advance(self._actor.draw(answers, self._rng).reshape(worlds.count, *(worlds.action_space.shape or ())))
        ended = worlds.terminated()
        worlds.restart(ended.nonzero()[0])
        return moment, memory, ended.repeat(self._each)

    def _play(self) -> bool:
        """Returns whether it passed a state on."""
        worlds, memory, starts = self._worlds, None, np.ones(self._size, bool)
        worlds.start(0)
        worlds.restart(np.arange(worlds.count), worlds.varied_levels())
        slots = int(np.clip(_PIECEWISE_ROWS // 4 // self._size, 16, _SLOTS)) if self._actor.piecewise else _SLOTS
        kept = set(np.geomspace(1, slots, _KEPT).astype(int).tolist())
        for slot in range(1, slots + 1):
            before = (_copied(memory), self._footprint.coin_states()) if slot in kept else None
            moment, memory, starts = self._step(memory, starts)
            if before:
                self._moments.append(moment._replace(memory=before[0], coins=before[1]))
        return memory is not None or any(moment.memory is not None for moment in self._moments)

    def _repeats(self, moment: _Moment, start: bool) -> bool:
        """Whether it answers as it did then, with its coins put back as they were."""
        restore(moment.coins)
        return not differences(
            moment.answers, self._actor.answer(moment.rows, None, np.full(self._size, start))[0]
        ).any()

    def _changes_at(self) -> int:
        """The further slots after which it answers differently, or 0."""
        most = (_PIECEWISE_ROWS if self._actor.piecewise else _WATCHED_ROWS) // self._size
        for slot in range(min(WATCHED_SLOTS, most)):
            moment = self._moments[-1 - slot % 7]
            if slot % 13:
                self._actor.answer(moment.rows, None, np.zeros(self._size, bool))
            elif not self._repeats(moment, False):
                return slot + 1
        return 0

    def _over_time(self) -> Nature:
        coins = self._footprint.coin_states()
        if self._play() or self._actor.remembers:
            return Nature(memory=True, coins=tossed_since(coins))
        tossed, changed = tossed_since(coins), self._footprint.changed
        counts = changed and self._footprint.counts
        late = self._changes_at() if changed else 0
        if not late and all(self._repeats(moment, start) for start in (False, True) for moment in self._moments[::-1]):
            return Nature(coins=tossed, counts=counts)
        # With nothing in it that changes, only a coin that we cannot reach, or the mark of a start, explains this.
        marks_starts = not tossed and self._is_steady_but_for_starts()
        return Nature(
            memory=changed or marks_starts,
            coins=tossed or not (changed or marks_starts),
            changes_at=late and late + _SLOTS,
        )

    def _is_steady_but_for_starts(self) -> bool:
        answers = (self._actor.answer(moment.rows, None, moment.starts)[0] for moment in self._moments)
        return not any(
            differences(one, moment.answers).any() for one, moment in zip(answers, self._moments, strict=True)
        )

    def _beside_other_worlds(self, moment: _Moment) -> tuple[Array, Array, Array]:
        kept = (self._rng.permutation(self._worlds.count) % 2 == 0).repeat(self._each)
        other = self._moments[self._rng.integers(len(self._moments))].rows
        return np.where(kept[:, None], moment.rows, np.roll(other, self._each, axis=0)), *(kept.nonzero()[0],) * 2

    def _beside_other_nodes(self, moment: _Moment) -> tuple[Array, Array, Array]:
        """Only what is private to the other nodes changes, so each world stays one that could occur."""
        nodes, other = moment.nodes.copy(), self._moments[self._rng.integers(len(self._moments))].nodes
        kept = self._rng.random(nodes.shape) < self._rng.choice([1 / self._each, 0.5])
        for name in self._family.private:
            # Luck rarely has all the others at an extreme, or alike.
            choices = [*[np.roll(other[name], 1, axis=0)] * 3, other[name].min(), other[name].max(), nodes[name][:, :1]]
            nodes[name] = np.where(kept, nodes[name], choices[self._rng.integers(len(choices))])
        return self._worlds.observations_of(moment.state, nodes).reshape(self._size, -1), *(np.flatnonzero(kept),) * 2

    def _in_other_rows(self, moment: _Moment) -> tuple[Array, Array, Array]:
        order = self._rng.permuted(np.arange(self._size).reshape(-1, self._each), axis=1).ravel()
        return moment.rows[order], order, np.arange(self._size)

    def _ask(self, moment: _Moment, rows: Array, afresh: bool) -> Array:
        memory, starts = (None, np.ones(self._size, bool)) if afresh else (_copied(moment.memory), moment.starts)
        return self._actor.answer(rows, memory, starts)[0].reshape(self._size, -1).astype(np.float64)

    def _minds(self, variant: Variant, noisy: bool, afresh: bool = False) -> bool:
        """Whether the variant changes its answers, or their law.

        The product of two independent changes has the squared change in the mean as its own mean. The order of
        the calls is random, so a counter cannot pass for an effect.
        """
        moments, products = [self._moments[turn % len(self._moments)] for turn in range(_ROUNDS)], []
        if not noisy:
            return any(self._differs(moment, variant, afresh) for moment in moments)
        for moment in moments:
            (rows, old, new), changes = variant(moment), []
            for _ in range(2):
                asked = {
                    which: self._ask(moment, (moment.rows, rows)[which], afresh) for which in self._rng.permutation(2)
                }
                change = asked[0][old] - asked[1][new]
                changes.append(change * (np.abs(change) > _ROUNDING))
            products.append((changes[0] * changes[1]).sum())
        return _significance(products) > _SIGNIFICANT

    def _looks_aside_in_play(self) -> bool:
        """The real task, until it has settled: each node must act as it would have beside other nodes."""
        self._worlds.start(1)
        most, starts = (
            (_PIECEWISE_ROWS if self._actor.piecewise else _PLAYED_ROWS) // self._size,
            np.ones(self._size, bool),
        )
        for slot in range(min(self._family.budget(self._worlds.model).burn_in + _SLOTS, most)):
            moment, _, starts = self._step(None, starts)
            if slot % 3 == 0 and self._differs(moment, self._beside_other_nodes, False):
                return True
        return False

    def _differs(self, moment: _Moment, variant: Variant, afresh: bool) -> bool:
        rows, old, new = variant(moment)
        before = moment.answers.reshape(self._size, -1).astype(np.float64)
        return bool(len(old)) and bool(differences(before[old], self._ask(moment, rows, afresh)[new]).any())

    def _shares_coins(self) -> bool:
        covariances = []
        for turn in range(_ROUNDS):
            moment = self._moments[turn % len(self._moments)]
            change = (self._ask(moment, moment.rows, True) - self._ask(moment, moment.rows, True))[:, 0]
            covariances.append((change.reshape(-1, self._each).sum(axis=1) ** 2).sum() - (change**2).sum())
        return abs(_significance(covariances)) > _SIGNIFICANT

    def nature(self) -> Nature:
        actor, found = self._actor, self._over_time()
        noisy, many = found.memory or found.coins, self._each > 1
        if not actor.piecewise and self._minds(self._beside_other_worlds, noisy):
            return found | Nature(mixes_worlds=True)
        aside = many and actor.sees_neighbours
        if aside and (self._minds(self._beside_other_nodes, noisy) or (not noisy and self._looks_aside_in_play())):
            return found | Nature(central=True)
        if many and self._family.numbering:
            numbered = self._minds(self._in_other_rows, noisy, True) or (found.coins and self._shares_coins())
            return found | Nature(numbered=numbered)
        return found


def _copied(memory: Any) -> Any:
    try:
        return copy.deepcopy(memory)
    except RuntimeError:  # a tensor that is part of a graph
        return memory


def _significance(samples: list[float]) -> float:
    return float(np.mean(samples) * np.sqrt(len(samples)) / (np.std(samples, ddof=1) + 1e-12))


def investigate(actor: Actor, model: Model, worlds: int) -> Nature:
    return actor.nature or _Probe(actor, model, worlds).nature()
