"""Occupancy states (Sec. 3.6) and the sawtooth upper bound on their value (Sec. 5.2).

An occupancy state is a product of marginals, and so the ratio ξ of eq. 26 is a product of one ratio a node.
"""

import functools
from typing import NamedTuple

import numpy as np

from eh_baselines.sync_access import network
from eh_envs.arrays import Array
from eh_envs.sync_access.model import SyncAccessModel

# Levels with less mass are left out of a backup's variables; the bounds are off by at most this much of a value.
NO_MASS = 1e-14


class Points(NamedTuple):
    """Visited occupancy states [point, node, level], and how far below the corners' plane each is bounded."""

    marginals: Array
    depths: Array

    def ratios(self, node: int, marginals: Array) -> Array:
        """[..., point]: one node's factor of ξ."""
        known = self.marginals[:, node, : marginals.shape[-1]]
        return np.where(known > 0, marginals[..., None, :] / np.where(known > 0, known, 1), np.inf).min(axis=-1)

    def dips(self, occupancy: Array) -> Array:
        """How far below the corners' plane each point alone bounds this state. Eq. 24 takes the largest."""
        return self.depths * np.prod([self.ratios(node, marginal) for node, marginal in enumerate(occupancy)], axis=0)


class Options(NamedTuple):
    """What one node may do, a row an option: the mass that it brings to each next level, earns, and keeps silent."""

    arrivals: Array
    earn: Array
    silent: Array


class Dynamics:
    def __init__(self, model: SyncAccessModel) -> None:
        self.model, self.shape, self.able = model, network.joint_shape(model), network.can_send(model)
        self.moves = [network.level_moves(model, node) for node in range(model.nodes)]
        self._network = network.network_of(model)

    def flat_rules(self) -> Array:
        """[action, node, level]: the rules that play one action at every level that can pay."""
        return np.multiply.outer(np.arange(self.model.action_levels), self.able)

    def following(self, occupancy: Array, rule: Array) -> Array:
        """ω of eq. 11."""
        return network.play_slot(self._network, occupancy[None], *network.sends_and_earns(self.model, rule[None]))[0][0]

    def joint(self, occupancy: Array) -> Array:
        return network.joint_law(self.model, occupancy[None])[0]

    def options(self, node: int, levels: Array, actions: Array, masses: Array) -> Options:
        """One option for each level and action given, of any common shape."""
        actions = actions * self.able[node, levels]
        send, (idle, sent) = self.model.send_probs[actions], self.moves[node][:, levels]
        arrivals = masses[..., None] * (idle + send[..., None] * (sent - idle))
        return Options(arrivals, masses * self.model.gains[node, actions], masses * (1 - send))

    def payoffs(self, options: list[Options], ahead: Array) -> Array:
        """[option of each node]: the reward, plus `ahead` at the next joint level."""
        earned, silent = np.zeros(()), np.ones(())
        for own in options:
            ahead = (own.arrivals @ ahead.reshape(own.arrivals.shape[1], -1)).T
            earned = np.multiply.outer(earned, own.silent) + np.multiply.outer(silent, own.earn)
            silent = np.multiply.outer(silent, own.silent)
        return earned + ahead.reshape(earned.shape)

    def rule_values(self, rule: Array, ahead: Array) -> Array:
        """The value of playing `rule` at each joint level."""
        own = [self.options(node, np.arange(n), rule[node, :n], np.ones(n)) for node, n in enumerate(self.shape)]
        return self.payoffs(own, ahead).ravel()


class Variables:
    """A decision rule as variables: an action for each node and each level that has mass.

    A node's options are those of its variables, one after another. `spans` has (node, level, first, end) rows.
    """

    def __init__(self, dynamics: Dynamics, occupancy: Array) -> None:
        self.options, spans, self._shape = [], [], occupancy.shape
        self._top = dynamics.able * (dynamics.model.action_levels - 1)
        for node, marginal in enumerate(occupancy):
            levels = (marginal > NO_MASS).nonzero()[0]
            sizes = self._top[node, levels] + 1
            firsts = sizes.cumsum() - sizes
            each, actions = levels.repeat(sizes), np.arange(sizes.sum()) - firsts.repeat(sizes)
            self.options.append(dynamics.options(node, each, actions, marginal[each]))
            spans.append(np.column_stack([np.full(len(levels), node), levels, firsts, firsts + sizes]))
        self.spans = np.concatenate(spans)

    def rule(self, actions: Array, fallback: Array) -> Array:
        """Levels without mass keep the action that they have in `fallback`."""
        rule = fallback.copy()
        rule[self.spans[:, 0], self.spans[:, 1]] = actions
        return rule

    def value(self, payoffs: Array, actions: Array) -> float:
        chosen = self.spans[:, 2] + actions
        return float(payoffs[np.ix_(*(chosen[self.spans[:, 0] == node] for node in range(self._shape[0])))].sum())


def outer(vectors: list[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors)
