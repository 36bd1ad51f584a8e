"""One slot of the access point: scheduled nodes send all, every source moves, and those now on add a unit."""

import numpy as np

from eh_envs.arrays import Array, Records
from eh_envs.compiling import inlined, jit
from eh_envs.streams import STREAM_FIELDS, begin_episode, pair, reserve, start_level

WORLD = np.dtype(STREAM_FIELDS)
NODE = np.dtype(
    [
        *[(name, np.int32) for name in ("battery", "age", "delivered")],
        *[(name, np.bool_) for name in ("harvesting", "seen", "scheduled", "wasted")],
    ],
    align=True,
)
_FEATURES = 5
# Up to here, counting each node's rank in SIMD lanes beats a selection algorithm.
_FEW_NODES = 96


@inlined
def _move(settings: Records, node: Records, scheduled: bool, bits: int) -> None:
    """The part of a slot that follows the sending."""
    chance = settings.turn_on + node.harvesting * (settings.stay_on - settings.turn_on)
    restarted = scheduled & (settings.half_duplex != 0)
    node.seen = (scheduled & node.harvesting) | (node.seen & ~scheduled)
    node.harvesting = bits < chance + restarted * (settings.restart - chance)
    charged = node.battery + (node.harvesting & ~restarted)
    kept = node.harvesting if settings.batteryless else min(charged, settings.capacity)
    node.battery, node.wasted, node.scheduled = kept, charged > kept, scheduled
    age = node.age * (1 - scheduled) + 1
    node.age = age - 2 * (age > settings.ages)


@jit
def _mark_highest(priorities: Array, count: int, chosen: Array) -> None:
    """Ties go to the lower index."""
    if len(priorities) <= _FEW_NODES:
        for index in range(len(priorities)):
            higher = 0
            for other in range(len(priorities)):
                higher += priorities[other] > priorities[index]
            chosen[index] = higher < count
        cut = np.inf
        for index in range(len(priorities)):
            cut = min(cut, priorities[index] if chosen[index] else np.inf)
    else:
        cut = np.partition(priorities, len(priorities) - count)[len(priorities) - count]
    ties = count
    for priority in priorities:
        ties -= priority > cut
    for index in range(len(priorities)):
        tied = priorities[index] == cut
        chosen[index] = (priorities[index] > cut) | (tied & (ties > 0))
        ties -= tied


@jit
def observe(constants: Records, features: Array, state: Records, nodes: Records, observations: Array) -> None:
    kinds_seen = len(features) - 1
    for row in range(len(state)):
        for index in range(nodes.shape[1]):
            node = nodes[row, index]
            kind, age = np.uint64(node.seen & kinds_seen), np.uint64(node.age - 1)
            for feature in range(_FEATURES):
                observations[row, np.uint64(index * _FEATURES + feature)] = features[kind, age, feature]


@jit
def restart(constants: Records, features: Array, state: Records, nodes: Records, rows: Array, levels: Array) -> None:
    """Every node has just been scheduled, from a stationary source, and was left with its initial level."""
    settings = constants[0]
    for row in rows:
        begin_episode(state[row])
        words = reserve(state[row], 2 * nodes.shape[1])
        for index in range(nodes.shape[1]):
            node = nodes[row, index]
            source_bits, move_bits = pair(words, 2 * index)
            node.harvesting = source_bits < settings.stationary
            node.battery = start_level(levels[index], settings.capacity, pair(words, 2 * index + 1)[0])
            _move(settings, node, np.True_, move_bits)  # type: ignore[arg-type]
            node.delivered, node.scheduled, node.wasted = 0, False, False


@jit
def advance(
    constants: Records,
    features: Array,
    state: Records,
    nodes: Records,
    actions: Array,
    observations: Array,
    rewards: Array,
) -> bool:
    """`actions` holds a node for each world, or a row of priorities."""
    settings, count = constants[0], nodes.shape[1]
    valid = True
    for action in actions.reshape(-1):
        valid &= (action >= 0) & (action < count) if actions.ndim == 1 else abs(action) <= 1
    if not valid:
        return False

    chosen = np.empty(count, np.bool_)
    for row in range(len(state)):
        words = reserve(state[row], count)
        if actions.ndim == 2:
            _mark_highest(actions[row], settings.channels, chosen)
        total = 0
        for index in range(count):
            node = nodes[row, index]
            scheduled = actions[row] == index if actions.ndim == 1 else chosen[index]
            node.delivered = node.battery * scheduled
            node.battery -= node.delivered
            total += node.delivered
            _move(settings, node, scheduled, pair(words, index)[0])
        rewards[row] = total

    observe(constants, features, state, nodes, observations)
    return True
