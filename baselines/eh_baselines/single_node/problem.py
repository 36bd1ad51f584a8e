"""The single node as a Markov decision process.

A state is a battery level and a *context*: the channel state W, the previous scenario S, and, where waking
has a cost, whether the last slot was active. Contexts are numbered (W × scenarios + S) × modes + active.
A policy table is [gauge reading, context, channel level, action].
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from eh_baselines.errors import check_size
from eh_baselines.markov.banded import LAW_LEAK, VALUE_LEAK, BandedChain
from eh_baselines.markov.starts import level_law
from eh_envs.arrays import Array
from eh_envs.compiling import vectorized
from eh_envs.single_node.model import SingleNodeModel

MAX_TABLE_ENTRIES = 40_000_000
MAX_CHAIN_WORK = 20_000_000_000


def context_count(model: SingleNodeModel) -> int:
    return len(model.channel_state_matrix) * len(model.scenario_matrix) * (2 if model.activation_cost else 1)


def _reach(model: SingleNodeModel) -> tuple[int, int]:
    """The furthest that a slot moves the battery down and up."""
    down = model.max_draw + model.activation_cost + len(model.leak_law) - 1
    return min(down, model.capacity), min(model.harvest_matrix.shape[1] - 1, model.capacity)


def chain_work(model: SingleNodeModel) -> int:
    """Multiplications in one exact evaluation of a policy."""
    down, up = _reach(model)
    return (model.capacity + 1) * (down + 1) * (up + 1) * context_count(model) ** 3


def check_chain_size(model: SingleNodeModel) -> None:
    contexts = context_count(model)
    width = max(len(model.gains) * len(model.draws), (sum(_reach(model)) + 2) * contexts)
    advice = "use a larger energy quantum"
    check_size("table entries", (model.capacity + 1) * contexts * width, MAX_TABLE_ENTRIES, advice)
    check_size("operations to evaluate a policy", chain_work(model), MAX_CHAIN_WORK, advice)


def without_source(model: SingleNodeModel) -> SingleNodeModel:
    """The same battery, gauge and channel with a stand-in harvest, for solvers that bring their own."""
    return model.fitted().replace(harvest_laws=[[0, 1]], scenario_transitions=None, channel_gains=model.gains)


def shift_matrix(law: Array, levels: int, direction: int) -> sparse.csr_array:
    """[level, next level] when an amount with this law is added (+1) or taken (−1), within the battery."""
    amounts = law.nonzero()[0]
    rows = np.repeat(np.arange(levels), len(amounts))
    columns = np.clip(rows + direction * np.tile(amounts, levels), 0, levels - 1)
    return sparse.csr_array((np.tile(law[amounts], levels), (rows, columns)), shape=(levels, levels))


@vectorized
def _fill_band(draw_laws: Array, drops: Array, leak_law: Array, arrivals: Array, lower: int, band: Array) -> None:
    levels, contexts, actions = draw_laws.shape
    modes, width = len(drops), arrivals.shape[2]
    left = np.empty((modes, lower // contexts + 1))
    for level in range(levels):
        for context in range(contexts):
            left[:] = 0.0
            for action in range(actions):
                if draw_laws[level, context, action] > 0:
                    for leak in range(len(leak_law)):
                        fall = min(drops[context % modes, action] + leak, level)
                        left[min(action, modes - 1), fall] += draw_laws[level, context, action] * leak_law[leak]
            row = band[level * contexts + context]
            for active in range(modes):
                arrival = arrivals[context // modes, active]
                for fall in range(left.shape[1]):
                    chance = left[active, fall]
                    if chance > 0:
                        first = lower - fall * contexts - context
                        fitting = min(width, (levels - level + fall) * contexts)
                        target = row[first : first + fitting]
                        for entry in range(fitting):
                            target[entry] += chance * arrival[entry]
                        for entry in range(fitting, width):
                            target[fitting - contexts + entry % contexts] += chance * arrival[entry]


class Problem:
    """The tables of one model. A trace or a hidden scenario is seen as its fitted, visible chain."""

    def __init__(self, model: SingleNodeModel) -> None:
        check_chain_size(model)
        self.model = model
        self.levels, self.actions = model.capacity + 1, len(model.draws)
        self.modes, self.contexts = 2 if model.activation_cost else 1, context_count(model)
        self.scenarios = len(model.scenario_matrix)
        self.outer_chain = np.kron(model.channel_state_matrix, model.scenario_matrix)
        self.mode_of = np.arange(self.contexts) % self.modes
        self.channel_laws = model.channel_matrix.repeat(self.scenarios * self.modes, axis=0)
        self.next_mode = np.minimum(np.arange(self.actions), self.modes - 1)
        # [mode, action]: what leaves the battery besides leakage
        self.drops = model.draws + model.activation_cost * np.outer(np.arange(self.modes) == 0, model.draws > 0)
        # [level, mode, action]
        self.spare = np.arange(self.levels)[:, None, None] - self.drops
        covered = np.concatenate([[0.0], model.leak_law.cumsum()[:-1], [1.0]])
        self.success = covered[np.clip(self.spare + 1, 0, len(covered) - 1)]
        self.success[:, :, 0] = 1.0
        self.leak = shift_matrix(model.leak_law, self.levels, -1)
        self.harvests = [shift_matrix(law, self.levels, +1) for law in model.harvest_matrix]

    @cached_property
    def gauge(self) -> sparse.csr_array:
        """[level, reading]."""
        interval, count = self.model.interval_of_level, len(self.model.interval_starts)
        error = self.model.soc_error if count > 1 else 0.0
        below = np.where(interval > 0, interval - 1, min(1, count - 1))
        above = np.where(interval < count - 1, interval + 1, below)
        chances = np.repeat([1 - error, error / 2, error / 2], self.levels)
        places = np.tile(np.arange(self.levels), 3), np.concatenate([interval, below, above])
        gauge = sparse.csr_array((chances, places), shape=(self.levels, count))
        gauge.eliminate_zeros()
        return gauge

    @cached_property
    def start(self) -> Array:
        """The law of [level, context] in slot 0."""
        battery = level_law(self.model.initial_levels[0], self.model.capacity)
        outer = np.kron(self.model.channel_state_law, self.model.scenario_law)
        return np.outer(battery, np.kron(outer, np.arange(self.modes) == 0))

    @cached_property
    def _arrivals(self) -> Array:
        """[outer context, next mode, harvest × contexts + next context], with harvests cut at the capacity."""
        laws = self.model.harvest_matrix
        laws = np.add.reduceat(laws, np.arange(min(laws.shape[1], self.levels)), axis=1)
        laws = np.tile(laws, (len(self.model.channel_state_matrix), 1))
        joint = np.einsum("op,pb,mn->ombpn", self.outer_chain, laws, np.eye(self.modes))
        return np.ascontiguousarray(joint.reshape(len(laws), self.modes, -1))

    def summarize(self, table: Array) -> Array:
        """[..., context, (draw law, mean reward), action] of a table, averaged over the channel."""
        weighted = table * self.channel_laws[:, :, None]
        return np.stack([weighted.sum(axis=-2), (weighted * self.model.rewards).sum(axis=-2)], axis=-2)

    def chain(self, summary: Array, leak: float = LAW_LEAK) -> tuple[BandedChain, Array, Array]:
        """The chain, each state's reward and each state's draw law under a summarised table."""
        by_level = (self.gauge @ summary.reshape(len(summary), -1)).reshape(self.levels, *summary.shape[1:])
        draw_laws = np.ascontiguousarray(by_level[:, :, 0])
        rewards = np.einsum("exa,exa->ex", by_level[:, :, 1], self.context_success)
        lower, upper = ((reach + 1) * self.contexts - 1 for reach in _reach(self.model))
        band = np.zeros((self.levels * self.contexts, lower + upper + 1))
        _fill_band(draw_laws, self.drops, self.model.leak_law, self._arrivals, lower, band)
        return BandedChain(band, lower, leak), rewards, draw_laws

    @cached_property
    def context_success(self) -> Array:
        """[level, context, action]: the chance of no outage."""
        return self.success[:, self.mode_of]

    def gain(self, summary: Array) -> float:
        """Eq. 14."""
        chain, rewards, _ = self.chain(summary)
        return float(chain.law(self.start.ravel()) @ rewards.ravel())

    def gain_law_and_values(self, summary: Array) -> tuple[float, Array, Array]:
        chain, rewards, _ = self.chain(summary, VALUE_LEAK)
        law = chain.law(self.start.ravel())
        gain = float(law @ rewards.ravel())
        return (
            gain,
            law.reshape(rewards.shape),
            chain.relative_values(rewards.ravel() - gain).reshape(rewards.shape),
        )

    def before_harvest(self, values: Array) -> Array:
        """[level left, context]: the mean of next slot's `values`. The context's mode is the new one."""
        values = values.reshape(self.levels, -1, self.modes)
        harvested = [self.harvests[outer % self.scenarios] @ values[:, outer] for outer in range(values.shape[1])]
        return np.einsum("op,pem->eom", self.outer_chain, harvested).reshape(self.levels, self.contexts)

    def after_action(self, left_values: Array) -> Array:
        """[level, context, action]: the mean of `left_values` at the level that the action leaves."""
        leaked = self.leak @ left_values
        outer_first = np.arange(self.contexts) - self.mode_of
        return leaked[np.maximum(self.spare[:, self.mode_of], 0), outer_first[:, None] + self.next_mode]

    def action_values(self, values: Array) -> Array:
        """Q: [level, context, channel level, action]."""
        future = self.after_action(self.before_harvest(values))
        return self.context_success[:, :, None] * self.model.rewards + future[:, :, None]

    def metrics(self, flow: Array) -> dict[str, float]:
        """From the long-run law of [level, context, action]."""
        model, level = self.model, np.arange(self.levels)
        waking = (self.drops - model.draws)[self.mode_of]
        overhead = level[:, None, None] - (self.leak @ level)[np.maximum(level[:, None, None] - waking, 0)]
        spent = float((flow * (self.context_success * model.draws + overhead)).sum())
        return {
            "empty_rate": float(flow[0].sum()),
            "outage_rate": float((flow * (1 - self.context_success)).sum()),
            "wasted_energy": max(model.harvest_rate - spent, 0.0),
        }
