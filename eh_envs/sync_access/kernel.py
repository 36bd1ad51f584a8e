"""One slot of the SYNC network: send, harvest (eq. 3), then the next slot may be a SYNC slot.

A node's fading is H = −ln u for a uniform u, so H ≥ −ln a is u ≤ a and only a lone sender needs a log.
"""

import math

import numpy as np

from eh_envs.arrays import Array, Records
from eh_envs.compiling import lean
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
    seen = observations.reshape(len(state), count, observations.shape[1] // count)
    for row in range(len(state)):
        world = state[row]
        turn = np.int64(np.uint32(world.age) % np.uint32(count))
        recency = age_scale / (age_scale + world.age)
        for index in range(count):
            node, own = nodes[row, index], hardware[index]
            richer = 0
            for other in range(count):
                level = nodes[row, other].sync_battery
                seen[row, index, np.uint64(7 + other)] = level * hardware[other].level_scale
                richer += level + (other < index) > node.sync_battery
            seen[row, index, 0] = node.battery * own.level_scale
            seen[row, index, 1] = node.battery >= own.cost
            seen[row, index, 2] = own.identity
            seen[row, index, 3] = recency
            seen[row, index, 4] = turn == index
            seen[row, index, 5] = turn == richer
            seen[row, index, 6] = node.sync_battery * own.level_scale
            if period > 1:
                seen[row, index, 7 + count] = world.phase / (period - 1)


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
        rewards[row] = 0.0
        if senders == 1:
            own = hardware[sender]
            rewards[row] = own.weight * math.log(1 - own.snr * math.log(unit(nodes[row, sender].fading_bits)))

    observe(age_scale, hardware, send_bits, sync_bits, state, nodes, observations)
    return True
