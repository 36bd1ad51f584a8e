"""One slot of the SYNC network: send, harvest (eq. 3), then the next slot may be a SYNC slot.

A node's fading is H = −ln u for a uniform u, so H ≥ −ln a is u ≤ a and only a lone sender needs a log.
"""

import math

import numpy as np

from eh_envs.arrays import Array, Records
from eh_envs.compiling import inlined, lean
from eh_envs.streams import STREAM_FIELDS, begin_episode, pair, reserve, start_level, unit

WORLD = np.dtype(
    [*STREAM_FIELDS, ("age", np.int64), ("phase", np.int64), ("collision", np.bool_), ("sync", np.bool_)],
    align=True,
)
NODE = np.dtype(
    [
        ("battery", np.int32),
        ("sync_battery", np.int32),
        ("fading_bits", np.uint32),
        *[(name, np.bool_) for name in ("sent", "harvest", "wasted")],
    ],
    align=True,
)
HARDWARE = np.dtype(
    [
        *[(name, np.int64) for name in ("capacity", "cost", "harvest_bits")],
        *[(name, np.float64) for name in ("snr", "weight", "level_scale", "identity")],
    ]
)


# The observation's own entries, before every node's battery at the last SYNC.
_OWN = 7


@inlined
def _observe(count: int, age_scale: float, hardware: Records, state: Records, nodes: Records, seen: Array) -> None:
    width, shared = np.uint64(seen.shape[1] // count), np.uint64(_OWN)
    for row in range(len(state)):
        age = state[row].age
        turn, recency = np.int64(np.uint32(age) % np.uint32(count)), np.float32(age_scale / (age_scale + age))
        for index in range(count):
            seen[row, shared + np.uint64(index)] = nodes[row, index].sync_battery * hardware[index].level_scale
        for index in range(count):
            node, own, first = nodes[row, index], hardware[index], np.uint64(index) * width
            level, richer = node.sync_battery, 0
            for other in range(count):
                richer += nodes[row, other].sync_battery + (other < index) > level
            for other in range(np.uint64(count if index else 0)):
                seen[row, first + shared + other] = seen[row, shared + other]
            seen[row, first] = node.battery * own.level_scale
            seen[row, first + np.uint64(1)] = node.battery >= own.cost
            seen[row, first + np.uint64(2)] = own.identity
            seen[row, first + np.uint64(3)] = recency
            seen[row, first + np.uint64(4)] = turn == index
            seen[row, first + np.uint64(5)] = turn == richer
            seen[row, first + np.uint64(6)] = seen[row, shared + np.uint64(index)]


@lean
def observe(
    age_scale: float,
    hardware: Records,
    send_bits: Array,
    sync_bits: Array,
    state: Records,
    nodes: Records,
    observations: Array,
) -> None:
    count, period = len(hardware), len(sync_bits)
    # With the paper's two nodes as a constant, the compiler unrolls the loops over them.
    if count == 2:
        _observe(2, age_scale, hardware, state, nodes, observations)
    else:
        _observe(count, age_scale, hardware, state, nodes, observations)
    for row in range(len(state) if period > 1 else 0):
        for column in range(_OWN + count, observations.shape[1], _OWN + count + 1):
            observations[row, column] = state[row].phase / (period - 1)


@lean
def restart(
    age_scale: float,
    hardware: Records,
    send_bits: Array,
    sync_bits: Array,
    state: Records,
    nodes: Records,
    rows: Array,
    levels: Array,
) -> None:
    for row in rows:
        world = state[row]
        begin_episode(world)
        words = reserve(world, len(hardware))
        world.age = world.phase = 0
        world.collision, world.sync = False, True
        for index in range(len(hardware)):
            node = nodes[row, index]
            node.battery = start_level(levels[index], hardware[index].capacity, pair(words, index)[0])
            node.sync_battery, node.fading_bits = node.battery, 0
            node.sent = node.harvest = node.wasted = False


@inlined
def _play(
    count: int,
    hardware: Records,
    send_bits: Array,
    sync_bits: Array,
    state: Records,
    nodes: Records,
    actions: Array,
    rewards: Array,
) -> None:
    for row in range(len(state)):
        world = state[row]
        words = reserve(world, count + 1)
        phase = world.phase + 1 if world.phase + 1 < len(sync_bits) else 0
        sync = pair(words, count)[0] < sync_bits[np.uint64(phase)]
        senders = sender = 0
        for index in range(count):
            node, own = nodes[row, index], hardware[index]
            luck_bits, fading_bits = pair(words, index)
            sent = (fading_bits < send_bits[np.uint64(actions[row, index])]) & (node.battery >= own.cost)
            harvest = luck_bits < own.harvest_bits
            senders += sent
            sender += sent * index
            charged = node.battery - sent * own.cost + harvest
            node.battery, node.wasted = min(charged, own.capacity), charged > own.capacity
            node.sync_battery += sync * (node.battery - node.sync_battery)
            node.sent, node.harvest, node.fading_bits = sent, harvest, fading_bits
        world.phase, world.sync, world.collision = phase, sync, senders > 1
        world.age = (world.age + 1) * (1 - sync)
        rewards[row] = (senders == 1) * (sender + 1)  # for now, who earns
    # Apart, so that the branch on a coin toss does not stall the loop above.
    for row in range(len(state)):
        if rewards[row]:
            lone = np.uint64(rewards[row] - 1)
            own, fading = hardware[lone], -math.log(unit(nodes[row, lone].fading_bits))
            rewards[row] = own.weight * math.log(1 + own.snr * fading)


@lean
def advance(
    age_scale: float,
    hardware: Records,
    send_bits: Array,
    sync_bits: Array,
    state: Records,
    nodes: Records,
    actions: Array,
    observations: Array,
    rewards: Array,
) -> bool:
    count = len(hardware)
    valid: bool | np.bool_ = True
    for action in actions.reshape(-1):
        valid &= np.uint64(action) < np.uint64(len(send_bits))
    if not valid:
        return False

    if count == 2:
        _play(2, hardware, send_bits, sync_bits, state, nodes, actions, rewards)
    else:
        _play(count, hardware, send_bits, sync_bits, state, nodes, actions, rewards)
    observe(age_scale, hardware, send_bits, sync_bits, state, nodes, observations)
    return True
