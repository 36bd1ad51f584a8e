"""One slot of any finite model: draw each of the state's lucks, and look the triple up.

Each draw has its own random bits in every slot, so two policies meet the same luck wherever a draw's law is the same.
`draws` is [kind, draw, (first alias cell, outcomes)], padded to an even number of draws. `nodes` has
one record a state variable, for the info.
"""

import numpy as np

from eh_envs.arrays import Array, Records
from eh_envs.compiling import inlined, lean
from eh_envs.streams import STREAM_FIELDS, begin_episode, below, pair, reserve, sample_cells

WORLD = np.dtype([*STREAM_FIELDS, ("state", np.int32), ("action", np.int32), ("reward", np.float64)], align=True)
NODE = np.dtype([("value", np.int64)])
STATE = np.dtype([("first", np.int64), ("outcomes", np.int32), ("kind", np.int32)], align=True)


@inlined
def _draw(cells: Array, draws: Array, kind: np.uint64, draw: int, bits: int) -> int:
    return sample_cells(cells, draws[kind, draw, 0], draws[kind, draw, 1], bits)


@lean
def observe(
    constants: Records,
    states: Records,
    draws: Array,
    cells: Array,
    targets: Array,
    payoffs: Array,
    values: Array,
    rows: Array,
    state: Records,
    nodes: Records,
    observations: Array,
) -> None:
    for column in range(rows.shape[1]):
        for row in range(len(state)):
            observations[row, column] = rows[np.uint32(state[row].state), column]
    for column in range(values.shape[1]):
        for row in range(len(state)):
            nodes[row, column].value = values[np.uint32(state[row].state), column]


@lean
def restart(
    constants: Records,
    states: Records,
    draws: Array,
    cells: Array,
    targets: Array,
    payoffs: Array,
    values: Array,
    rows: Array,
    state: Records,
    nodes: Records,
    chosen: Array,
    anywhere: Array,
) -> None:
    """The start's law is the first in `cells`."""
    for row in chosen:
        world = state[row]
        begin_episode(world)
        bits = pair(reserve(world, 1), 0)[0]
        world.state = below(bits, len(states)) if anywhere[0] else sample_cells(cells, 0, constants[0].starts, bits)
        world.action, world.reward = -1, 0.0


@lean
def advance(
    constants: Records,
    states: Records,
    draws: Array,
    cells: Array,
    targets: Array,
    payoffs: Array,
    values: Array,
    rows: Array,
    state: Records,
    nodes: Records,
    actions: Array,
    observations: Array,
    rewards: Array,
) -> bool:
    choices, words = np.uint64(constants[0].actions), draws.shape[1] // 2
    valid: bool | np.bool_ = True
    for row in range(len(state)):
        valid &= np.uint64(actions[row]) < choices
    if not valid:
        return False

    for row in range(len(state)):
        world = state[row]
        here, first, outcome = states[np.uint32(world.state)], reserve(world, words), 0
        kind = np.uint64(here.kind)
        for word in range(words):
            one, other = pair(first, word)
            outcome = outcome * draws[kind, 2 * word, 1] + _draw(cells, draws, kind, 2 * word, one)
            outcome = outcome * draws[kind, 2 * word + 1, 1] + _draw(cells, draws, kind, 2 * word + 1, other)
        triple = np.uint64(here.first + actions[row] * here.outcomes + outcome)
        world.state, world.action = targets[triple], actions[row]
        rewards[row] = world.reward = payoffs[triple]
    observe(constants, states, draws, cells, targets, payoffs, values, rows, state, nodes, observations)
    return True
