"""Markov Policy Search (Sec. 5.1) from one SYNC state.

A trial goes forward through occupancy states, greedy on the upper bound, which it tightens. It then goes back,
and improves the lower bound: a set of plan tails for each slot, with their values at every joint level. The
search stops when the two bounds meet at the start. The corner values hold z, which eq. 23 leaves out, and a
backup interpolates with the next slot's points, which eq. 22 misprints.
"""

from typing import NamedTuple, Protocol

import numpy as np

from eh_baselines.sync_access.external import Internal
from eh_baselines.sync_access.occupancy import Dynamics, Points
from eh_baselines.sync_access.timing import survival
from eh_envs.arrays import Array
from eh_envs.stopwatch import Stopwatch


class Backup(Protocol):
    # Whether a backup with points costs little enough to repeat on the way back.
    cheap: bool

    def __call__(self, occupancy: Array, ahead: Array, points: Points, fallback: Array) -> tuple[Array, float]:
        """Eq. 22: a greedy rule, and an upper bound on the maximum over the rules that this backup may use."""

    def steady_rules(self) -> Array:
        """[rule, node, level]: some rules that it may use, from the quietest up."""


class _Tail(NamedTuple):
    values: Array
    rule: Array
    rest: "_Tail | None"


class Search:
    def __init__(self, dynamics: Dynamics, internal: Internal, backup: Backup, start: Array, plan: Array) -> None:
        self._dynamics, self._internal, self._backup, self._start = dynamics, internal, backup, start
        self._reached = survival(internal.chances)
        self._no_points = Points(np.zeros((0, *start.shape)), np.zeros(0))
        self._points = [self._no_points] * (len(plan) + 1)
        self._tails = [[_Tail(internal.corners[-1], plan[-1], None)]]
        for slot in range(len(plan) - 1, -1, -1):
            self._tails.insert(0, [self._extended(slot, plan[slot], self._tails[0][0])])

    @property
    def lower(self) -> float:
        return self._best_tail(0, self._start)[1]

    @property
    def upper(self) -> float:
        return self._upper(0, self._start)

    def plan(self) -> Array:
        tail, rules = self._best_tail(0, self._start)[0], []
        while tail.rest is not None:
            rules.append(tail.rule)
            tail = tail.rest
        return np.array(rules)

    def _extended(self, slot: int, rule: Array, rest: _Tail) -> _Tail:
        return _Tail(self._dynamics.rule_values(rule, self._internal.ahead(slot, rest.values)), rule, rest)

    def _best_tail(self, slot: int, occupancy: Array) -> tuple[_Tail, float]:
        values = np.array([tail.values for tail in self._tails[slot]]) @ self._dynamics.joint(occupancy)
        return self._tails[slot][values.argmax()], float(values.max())

    def _upper(self, slot: int, occupancy: Array) -> float:
        plane = self._dynamics.joint(occupancy) @ self._internal.corners[slot]
        return float(plane - self._points[slot].dips(occupancy).max(initial=0.0))

    def _tighten(self, slot: int, occupancy: Array) -> Array:
        """Back up the upper bound here. Returns the greedy rule."""
        internal, later = self._internal, self._points[slot + 1]
        later = Points(later.marginals, later.depths * (1 - internal.chances[slot]))
        fallback = self._best_tail(slot, occupancy)[0].rule
        rule, upper = self._backup(occupancy, internal.ahead(slot, internal.corners[slot + 1]), later, fallback)
        if upper < self._upper(slot, occupancy) - 1e-13:
            depth = self._dynamics.joint(occupancy) @ internal.corners[slot] - upper
            marginals, depths = self._points[slot]
            others = np.abs(marginals - occupancy).max(axis=(1, 2)) > 0
            self._points[slot] = Points(
                np.vstack([marginals[others], occupancy[None]]), np.append(depths[others], depth)
            )
        return rule

    def _keep(self, slot: int, occupancy: Array, rule: Array) -> None:
        rest = self._best_tail(slot + 1, self._dynamics.following(occupancy, rule))[0]
        tail = self._extended(slot, rule, rest)
        if tail.values @ self._dynamics.joint(occupancy) > self._best_tail(slot, occupancy)[1] + 1e-14:
            self._tails[slot].append(tail)

    def trial(self, gap: float, watch: Stopwatch) -> None:
        """Goes no deeper than where the bounds are within `gap`, as seen from the start."""
        occupancy, path = self._start, []
        for slot, reached in enumerate(self._reached[:-1]):
            if watch.expired or reached * (self._upper(slot, occupancy) - self._best_tail(slot, occupancy)[1]) <= gap:
                break
            path.append((slot, occupancy, self._tighten(slot, occupancy)))
            occupancy = self._dynamics.following(occupancy, path[-1][2])
        for slot, occupancy, rule in reversed(path):
            self._keep(slot, occupancy, rule)
            if not watch.expired:
                best = self._best_tail(slot, occupancy)[0]
                assert best.rest is not None
                ahead = self._internal.ahead(slot, best.rest.values)
                self._keep(slot, occupancy, self._backup(occupancy, ahead, self._no_points, best.rule)[0])
                if self._backup.cheap:
                    self._tighten(slot, occupancy)
