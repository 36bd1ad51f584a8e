"""Batteries, collisions and scenarios, against a second implementation."""

import numpy as np
import pytest

from support.rollouts import assert_chance, assert_conditional_laws, assert_law, assert_mean, played_worlds, rollout

TASK = "EH/RandomAccess-v0"
SCENARIOS = {"harvest_prob": [0.6, 0.1], "scenario_transitions": [[0.9, 0.1], [0.3, 0.7]]}


def harvests(run):
    """What each node must have gained, if energy is conserved."""
    return np.diff(run.info["battery"], axis=0) + run.info["sent"][1:] + run.info["wasted"][1:]


@pytest.mark.parametrize(
    ("nodes", "capacity", "harvest_prob", "start"), [(10, 10, 0.1, 0), (3, 2, 0.5, [2, 0, 1]), (1, 1, 0.7, 1)]
)
def test_every_slot_follows_the_paper(nodes, capacity, harvest_prob, start):
    parameters = {"nodes": nodes, "capacity": capacity, "harvest_prob": harvest_prob, "initial_battery": start}
    run = rollout(TASK, worlds=3, **parameters)
    # An idle run meets the same luck, so it tells the harvests.
    arrivals = harvests(rollout(TASK, 0, worlds=3, **parameters))
    for world in range(3):
        batteries = np.broadcast_to(start, nodes).tolist()
        for slot in range(200):
            assert run.seen["battery"][slot, world] == pytest.approx([level / capacity for level in batteries])
            senders = [node for node in range(nodes) if run.actions[slot, world, node] and batteries[node]]
            reward = run.seen["utility"][slot, world, senders[0]] if len(senders) == 1 else 0
            charged = [batteries[node] - (node in senders) + arrivals[slot, world, node] for node in range(nodes)]
            batteries = [min(level, capacity) for level in charged]
            info = {name: values[slot + 1, world].tolist() for name, values in run.info.items()}
            assert run.rewards[slot, world] == pytest.approx(reward)
            assert info == {
                "collision": len(senders) > 1,
                "sent": [node in senders for node in range(nodes)],
                "battery": batteries,
                "wasted": [level > capacity for level in charged],
            }
    assert run.rewards.any()


@pytest.mark.parametrize("chance", [0.0, 0.01, 0.35, 1.0])
def test_harvests_have_the_named_probability(chance):
    assert_chance(harvests(rollout(TASK, harvest_prob=chance)), chance)


def test_harvests_are_independent_of_each_other_and_of_the_packets():
    run = rollout(TASK, harvest_prob=0.3)
    gained, laws = harvests(run), [[0.7, 0.3]] * 2
    assert_conditional_laws(gained[..., 0], gained[..., 1], laws)
    assert_conditional_laws(gained[:-1], gained[1:], laws)
    assert_conditional_laws(run.seen["utility"][:-1] > 1, gained, laws)
    assert_conditional_laws(run.seen["utility"][1:] > 1, gained, laws)


def test_the_scenario_on_show_sets_every_nodes_next_harvest():
    run = rollout(TASK, worlds=1000, slots=20, nodes=3, **SCENARIOS)
    scenario = run.seen["scenario_1"]
    assert np.array_equal(run.seen["scenario_0"], 1 - scenario)
    assert (scenario == scenario[..., :1]).all()
    assert_law(scenario[0, :, 0], [0.75, 0.25])
    assert_conditional_laws(scenario[:-1, :, 0], scenario[1:, :, 0], SCENARIOS["scenario_transitions"])
    assert_conditional_laws(scenario[:-1], harvests(run), [[0.4, 0.6], [0.9, 0.1]])


def test_a_constant_threshold_earns_the_reference_value():
    """The energy-balanced policy at capacity 1."""

    def best_tenth(_, observations):
        return observations[:, 1::2] > -np.log(0.1)

    run = rollout(TASK, best_tenth, worlds=500, slots=300, capacity=1)
    assert_mean(run.rewards[50:].mean(axis=0), 1.06849022)


def test_a_random_start_is_uniform_for_each_node():
    levels = rollout(TASK, worlds=3000, slots=1, capacity=2, initial_battery="random").info["battery"][0]
    assert_law(3 * levels[:, 0] + levels[:, 9], [1 / 9] * 9)


def test_luck_does_not_depend_on_the_actions():
    noisy = {"estimate_correlation": 0.7, "outage_prob": 0.2, **SCENARIOS}
    idle, busy = (rollout(TASK, policy, nodes=3, **noisy) for policy in (0, None))
    assert busy.rewards.any()
    assert np.array_equal(harvests(idle), harvests(busy))
    for name in ("utility", "scenario_1"):
        assert np.array_equal(idle.seen[name], busy.seen[name])


@pytest.mark.parametrize("field", ["battery", "rarity"])
def test_a_node_sees_nothing_of_the_others(field):
    worlds = played_worlds(TASK, **SCENARIOS)
    before = worlds.observe()
    worlds.nodes[field][:, 1:] = worlds.nodes[field][:, 1:] == 0
    assert np.array_equal(worlds.observe()[:, :4], before[:, :4])
    assert not np.array_equal(worlds.observe(), before)


@pytest.mark.parametrize("field", ["collision", "faded", "stream", "sent", "harvest", "wasted", "last_rarity"])
def test_no_node_gets_feedback(field):
    worlds = played_worlds(TASK, **SCENARIOS)
    before = worlds.observe()
    records = worlds.state if field in worlds.state.dtype.names else worlds.nodes
    records[field] = records[field] == 0
    assert np.array_equal(worlds.observe(), before)


def test_nodes_in_the_same_state_see_the_same():
    worlds = played_worlds(TASK, **SCENARIOS)
    worlds.nodes[:] = worlds.nodes[:, :1]
    rows = worlds.observe().reshape(worlds.count, 10, -1)
    assert (rows == rows[:, :1]).all()
