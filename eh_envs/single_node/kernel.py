"""One slot of the single node: draw, then harvest, then clip (eq. 30).

`laws` stacks alias tables in the order of the `*_row` settings. `beliefs` has one record a scenario
where the scenario is hidden, and none otherwise.
"""

import numpy as np

from eh_envs.arrays import Array, Records
from eh_envs.compiling import inlined, lean
from eh_envs.streams import STREAM_FIELDS, begin_episode, below, pair, reserve, sample, start_level

WORLD = np.dtype(
    [
        *STREAM_FIELDS,
        *[(name, np.int64) for name in ("battery", "harvest", "wasted")],
        *[(name, np.int32) for name in ("reading", "channel", "channel_state", "scenario", "draw", "position")],
        ("outage", np.bool_),
    ],
    align=True,
)
NODE = np.dtype([("belief", np.float64), ("updated", np.float64)])
# A slot's random words. The last is the gauge's, which is read after the stream has moved past it.
_MAIN_WORD, _CHAIN_WORD, _LEAK_WORD, _WORDS = 0, 1, 2, 4


@lean
def _move_chains(settings: Records, laws: Array, replay: Records, state: Records) -> None:
    scenario_row, scenarios = settings.scenario_row, settings.scenarios
    channel_state_row, channel_states = settings.channel_state_row, settings.channel_states
    for row in range(len(state)):
        world = state[row]
        scenario_bits, state_bits = pair(world.stream, _CHAIN_WORD)
        if channel_states > 1:
            world.channel_state = sample(laws, channel_state_row + world.channel_state, channel_states, state_bits)
        if len(replay):
            slot = replay[np.uint32(world.position)]
            world.harvest, world.scenario = slot.amount, slot.scenario
            world.position = world.position + 1 if world.position + 1 < len(replay) else 0
        else:
            world.scenario = sample(laws, scenario_row + world.scenario, scenarios, scenario_bits)


@lean
def _pay_overheads(settings: Records, laws: Array, state: Records, actions: Array) -> None:
    """Sec. V: leakage, and the cost of waking after an idle slot."""
    for row in range(len(state)):
        world = state[row]
        overhead = sample(laws, settings.leak_row, settings.leaks, pair(world.stream, _LEAK_WORD)[0])
        overhead += settings.activation_cost * ((actions[row] > 0) & (world.draw == 0))
        world.battery = max(world.battery - overhead, 0)


@inlined
def _read_gauge(settings: Records, interval: int, bits: int) -> int:
    """A wrong reading names a neighbouring interval."""
    if bits >= settings.soc_error:
        return interval
    if interval == 0 or (interval < settings.intervals - 1 and bits & 1):
        return interval + 1
    return interval - 1


@inlined
def _filter_scenario(sources: Array, beliefs: Records, row: int, harvest: int) -> None:
    """Sec. II-B. A row of `sources` is a scenario's transitions, then its harvest law."""
    scenarios = beliefs.shape[1]
    total = 0.0
    for new in range(scenarios):
        prior = 0.0
        for old in range(scenarios):
            prior += beliefs[row, old].belief * sources[old, new]
        # The floor revives a scenario whose belief has underflowed.
        beliefs[row, new].updated = max(prior, 1e-200) * sources[new, scenarios + harvest]
        total += beliefs[row, new].updated
    for new in range(scenarios):
        beliefs[row, new].belief = beliefs[row, new].updated / total


@lean
def observe(
    constants: Records,
    laws: Array,
    channels: Array,
    intervals: Array,
    sources: Array,
    replay: Records,
    state: Records,
    beliefs: Records,
    observations: Array,
) -> None:
    """The last column of `channels` is the level's observation; the others are its rewards."""
    settings = constants[0]
    soc_scale, draw_scale = 1.0 / max(settings.intervals - 1, 1), 1.0 / settings.max_draw
    gain_column = np.uint64(settings.actions)
    for row in range(len(state)):
        world = state[row]
        observations[row, 0] = world.reading * soc_scale
        observations[row, 1] = channels[np.uint32(world.channel), gain_column]
        observations[row, 2] = world.draw * draw_scale
        observations[row, 3] = world.outage
    column = 4
    if settings.exact:
        for row in range(len(state)):
            observations[row, 4] = min(state[row].reading * draw_scale, 1.0)
        column += 1
    for scenario in range(settings.scenarios if settings.scenarios > 1 else 0):
        for row in range(len(state)):
            known = beliefs[row, scenario].belief if beliefs.shape[1] else state[row].scenario == scenario
            observations[row, np.uint64(column)] = known
        column += 1
    for channel_state in range(settings.channel_states if settings.channel_states > 1 else 0):
        for row in range(len(state)):
            observations[row, np.uint64(column)] = state[row].channel_state == channel_state
        column += 1
    for row in range(len(state) if len(replay) else 0):
        slot = replay[np.uint32(state[row].position)]
        observations[row, np.uint64(column)] = slot.day_sin
        observations[row, np.uint64(column + 1)] = slot.day_cos


@lean
def restart(
    constants: Records,
    laws: Array,
    channels: Array,
    intervals: Array,
    sources: Array,
    replay: Records,
    state: Records,
    beliefs: Records,
    rows: Array,
    levels: Array,
) -> None:
    settings = constants[0]
    for row in rows:
        world = state[row]
        begin_episode(world)
        words = reserve(world, 3)
        scenario_bits, state_bits = pair(words, 0)
        channel_bits, gauge_bits = pair(words, 1)
        level_bits, position_bits = pair(words, 2)
        world.battery = start_level(levels[0], settings.capacity, level_bits)
        world.reading = _read_gauge(settings, intervals[world.battery], gauge_bits)
        world.scenario = sample(laws, settings.start_row, settings.scenarios, scenario_bits)
        if len(replay):
            world.position = below(position_bits, len(replay))
            world.scenario = replay[world.position - 1].scenario
        world.channel_state = sample(laws, settings.start_row + 1, settings.channel_states, state_bits)
        world.channel = sample(laws, settings.channel_row + world.channel_state, len(channels), channel_bits)
        world.draw = world.harvest = world.wasted = 0
        world.outage = False
        for scenario in range(beliefs.shape[1]):
            beliefs[row, scenario].belief = sources[scenario, -1]


@lean
def advance(
    constants: Records,
    laws: Array,
    channels: Array,
    intervals: Array,
    sources: Array,
    replay: Records,
    state: Records,
    beliefs: Records,
    actions: Array,
    observations: Array,
    rewards: Array,
) -> bool:
    # Settings are copied to locals, since the compiler must otherwise read them again after every store.
    settings = constants[0]
    capacity, skipped_draws, choices = settings.capacity, settings.min_draw - 1, np.uint64(settings.actions)
    channel_row, levels, harvests = settings.channel_row, len(channels), settings.harvests
    replaying = len(replay) > 0
    valid: bool | np.bool_ = True
    for row in range(len(state)):
        valid &= np.uint64(actions[row]) < choices
    if not valid:
        return False

    # What the paper's main model lacks has passes of its own, which keeps the main loop in registers.
    if settings.scenarios > 1 or settings.channel_states > 1 or replaying:
        _move_chains(settings, laws, replay, state)
    if settings.leaks > 1 or settings.activation_cost:
        _pay_overheads(settings, laws, state, actions)

    for row in range(len(state)):
        world, action = state[row], actions[row]
        harvest_bits, channel_bits = pair(reserve(world, _WORDS), _MAIN_WORD)
        harvest = world.harvest if replaying else sample(laws, world.scenario, harvests, harvest_bits)
        draw = action + skipped_draws * (action > 0)
        left = world.battery - draw
        short = left >> 63  # all ones in an outage; masks keep this loop free of branches
        charged = (left & ~short) + harvest
        battery = min(charged, capacity)
        rewards[row] = channels[np.uint32(world.channel), np.uint64(action & ~short)]
        world.wasted = charged - battery + (world.battery & short)
        world.battery, world.harvest, world.draw, world.outage = battery, harvest, draw, left < 0
        world.reading = intervals[np.uint64(battery)]
        world.channel = sample(laws, channel_row + world.channel_state, levels, channel_bits)

    if settings.soc_error:
        for world in state:
            world.reading = _read_gauge(settings, world.reading, pair(world.stream, -1)[0])
    if beliefs.shape[1]:
        for row in range(len(state)):
            _filter_scenario(sources, beliefs, row, state[row].harvest)
    observe(constants, laws, channels, intervals, sources, replay, state, beliefs, observations)
    return True
