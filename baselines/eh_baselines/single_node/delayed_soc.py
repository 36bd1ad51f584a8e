"""The optimum when the exact battery level is also revealed one or two slots late.

What is revealed is the level that a slot's draw left. More information cannot hurt, so this bounds every
policy that sees only the gauge, however long its memory. With one slot it is Hauskrecht's fast informed
bound. The problem is an MDP, and the bound is max(T h − h), which is proven at any relative values h.
"""

import warnings
from typing import Literal

import numpy as np

from eh_baselines.errors import ConvergenceWarning, NotApplicableError, check_size
from eh_baselines.markov.iteration import Gain, relative_values
from eh_baselines.single_node.perfect_soc import exact_optimum
from eh_baselines.single_node.problem import MAX_TABLE_ENTRIES, Problem, check_chain_size, context_count
from eh_baselines.single_node.tables import is_markov
from eh_envs.arrays import Array
from eh_envs.compiling import vectorized
from eh_envs.single_node.model import SingleNodeModel

MAX_BACKUP_WORK = 3_000_000_000


def _sightings_size(model: SingleNodeModel) -> int:
    return (model.capacity + 1) * len(model.interval_starts) * context_count(model) * len(model.draws)


def check(model: SingleNodeModel) -> None:
    if not is_markov(model):
        raise NotApplicableError("a hidden scenario's filter also tells of the latest harvests; use 'perfect-soc'")
    check_chain_size(model)
    check_size("table entries", _sightings_size(model) * len(model.gains), MAX_TABLE_ENTRIES, "use 'perfect-soc'")


@vectorized
def _best_rewards(success: Array, future: Array, rewards: Array, channel_law: Array) -> float:
    total = 0.0
    for channel in range(len(channel_law)):
        best = -np.inf
        for action in range(len(future)):
            best = max(best, success[action] * rewards[channel, action] + future[action])
        total += channel_law[channel] * best
    return total


class _Sightings:
    """Takes [level, context, ...] to [level left a slot before, context, reading, ...], not normalised."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._gauge = problem.gauge.toarray()
        self.success = self(problem.context_success)
        self.chance = self(np.ones((problem.levels, problem.contexts, 1)))

    def __call__(self, values: Array) -> Array:
        problem = self._problem
        seen = values[:, :, None] * self._gauge[:, None, :, None]
        for context in range(problem.contexts):
            harvest = problem.harvests[context // problem.modes % problem.scenarios]
            seen[:, context] = (harvest @ seen[:, context].reshape(problem.levels, -1)).reshape(seen[:, 0].shape)
        return seen


@vectorized
def _one_late(success: Array, future: Array, rewards: Array, channel_laws: Array) -> Array:
    levels, contexts, readings, _ = future.shape
    values = np.zeros((levels, contexts))
    for left in range(levels):
        for context in range(contexts):
            for reading in range(readings):
                if success[left, context, reading, 0] > 0:
                    here = success[left, context, reading], future[left, context, reading]
                    values[left, context] += _best_rewards(here[0], here[1], rewards, channel_laws[context])
    return values


def _delay_one(problem: Problem, sightings: _Sightings, left_values: Array) -> Gain:
    mixing = np.kron(problem.outer_chain, np.eye(problem.modes))

    def backup(values: Array) -> Array:
        future = sightings(problem.after_action(values))
        return _one_late(sightings.success, future, problem.model.rewards, problem.channel_laws) @ mixing.T

    return relative_values(backup, left_values)


@vectorized
def _two_late(
    outlook: Array,
    harvest_laws: Array,
    gauge: Array,
    leak_law: Array,
    drops: Array,
    outer_chain: Array,
    rewards: Array,
    channel_laws: Array,
) -> Array:
    """`outlook` is [level left, mode, outer context, reading, (success, future), action]."""
    levels, modes, outers, readings, _, actions = outlook.shape
    flat = outlook.reshape(levels, modes, -1)
    values = np.zeros((levels, outers * modes, readings, actions))
    arrived, left = np.empty(levels), np.empty(levels + 1)
    mixed = np.empty((outers, readings, 2, actions))
    total = mixed.reshape(-1)
    for before in range(levels):
        top = min(before + harvest_laws.shape[1], levels)
        for context in range(outers * modes):
            outer, mode = context // modes, context % modes
            law = harvest_laws[outer % len(harvest_laws)]
            for reading in range(readings):
                arrived[before:top] = 0.0
                for amount in range(len(law)):
                    level = min(before + amount, levels - 1)
                    arrived[level] += law[amount] * gauge[level, reading]
                if arrived[before:top].sum() == 0:
                    continue
                for action in range(actions):
                    # left[0] is an outage, which the node sees; left[1 + m] leaves m quanta.
                    bottom = max(before - drops[mode, action] - len(leak_law) + 1, 0)
                    left[0], left[bottom + 1 : top + 1] = 0.0, 0.0
                    for leak in range(len(leak_law)):
                        for level in range(before, top):
                            spare = level - drops[mode, action] - leak
                            left[max(spare + 1, int(action == 0))] += arrived[level] * leak_law[leak]
                    for first, last in ((0, 1), (bottom + 1, top + 1)):
                        if left[first:last].sum() == 0:
                            continue
                        total[:] = 0.0
                        for place in range(first, last):
                            chance = left[place]
                            if chance > 0:
                                source = flat[max(place - 1, 0), min(action, modes - 1)]
                                for entry in range(len(total)):
                                    total[entry] += chance * source[entry]
                        for following in range(outers):
                            for seen in range(readings):
                                if outer_chain[outer, following] > 0 and mixed[following, seen, 0, 0] > 0:
                                    here = mixed[following, seen]
                                    best = _best_rewards(here[0], here[1], rewards, channel_laws[following * modes])
                                    values[before, context, reading, action] += outer_chain[outer, following] * best
    return values


def _delay_two(problem: Problem, sightings: _Sightings, left_values: Array) -> Gain:
    """A state is the level left two slots ago, and the context, reading and action of the last slot."""
    model = problem.model
    size = _sightings_size(model)
    work = size * (size // problem.levels) * min(model.harvest_matrix.shape[1], problem.levels)
    check_size("operations in a backup with delay=2", work, MAX_BACKUP_WORK, "use delay=1")
    possible = np.broadcast_to(sightings.chance > 0, sightings.success.shape)
    chance = np.broadcast_to(sightings.chance, possible.shape)[possible]
    future, gauge = np.zeros(possible.shape), problem.gauge.toarray()

    def backup(values: Array) -> Array:
        future[possible] = values * chance
        outlook = np.stack([sightings.success, future], axis=3)
        outlook = outlook.reshape(problem.levels, -1, problem.modes, *outlook.shape[2:]).swapaxes(1, 2)
        tables = model.harvest_matrix, gauge, model.leak_law, problem.drops, problem.outer_chain
        return _two_late(np.ascontiguousarray(outlook), *tables, model.rewards, problem.channel_laws)[possible] / chance

    return relative_values(backup, sightings(problem.after_action(left_values))[possible] / chance, 1e-7, 3000)


def delayed_soc(model: SingleNodeModel, *, delay: Literal[1, 2] = 1) -> float:
    problem = Problem(model)
    sightings = _Sightings(problem)
    perfect = exact_optimum(model)[1]
    gain = _delay_one(problem, sightings, problem.before_harvest(perfect.values))
    upper = min(gain.upper, perfect.upper_bound)
    if delay == 2:
        gain = _delay_two(problem, sightings, gain.values)
    if not gain.converged:
        message = f"delayed-soc stopped at its limit: the bound holds, but may be {gain.upper - gain.lower:.1e} loose"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return min(upper, gain.upper)
