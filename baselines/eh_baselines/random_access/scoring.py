"""Scoring other people's policies on the collision channel: their chance of sending, integrated over packets."""

import numpy as np

from eh_baselines.core.budget import Budget, trace_slots
from eh_baselines.core.rules import Rule
from eh_baselines.errors import check_size
from eh_baselines.markov.mixing import relaxation_slots
from eh_baselines.random_access.chain import check_chain_size
from eh_baselines.random_access.utility_grid import integrate
from eh_baselines.random_access.values import Profile, battery_memory, score_profile
from eh_baselines.solution import Score
from eh_envs.arrays import Array
from eh_envs.random_access.model import RandomAccessModel

MAX_STATES = 20_000


def budget(model: RandomAccessModel) -> Budget:
    burn_in = int(min(200 + 4 * battery_memory(model) + 8 * relaxation_slots(model.scenario_matrix), 50_000))
    slots = trace_slots(model) if model.replays_trace else max(4000, min(burn_in, 20_000))
    return Budget(int(np.clip(2560 // model.nodes, 16, 256)), slots, burn_in)


def tabulate(rule: Rule, model: RandomAccessModel) -> tuple[Profile, Array | None]:
    """On a trace a context is a scenario at a time of day, and each slot's context comes back too."""
    scenarios, context_of_slot = np.arange(len(model.scenario_matrix)), None
    positions = np.zeros_like(scenarios)
    if model.replays_trace:
        keys = np.column_stack([model.replay.scenario, model.replay.day_fraction.round(9)])
        _, positions, context_of_slot = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        scenarios = model.replay.scenario[positions]
    levels = model.capacity + 1
    check_size("contexts × battery levels", len(scenarios) * levels, MAX_STATES)
    worlds = model.replace(nodes=1, initial_battery=0).make_worlds(1)

    def send_chance(states: Array, rarities: Array) -> Array:
        world, node = worlds.blank_records(len(states))
        world["scenario"], world["position"] = scenarios[states // levels], positions[states // levels]
        node["battery"][:, 0], node["rarity"][:, 0] = states % levels, rarities
        return rule.law(worlds.observations_of(world, node), 2)[:, 1] * (states % levels > 0)

    send, earn = integrate(send_chance, len(scenarios) * levels, model.worth)
    return Profile(send.reshape(-1, levels), earn.reshape(-1, levels)), context_of_slot


def score_exactly(rule: Rule, model: RandomAccessModel) -> Score:
    check_chain_size(model)
    profile, context_of_slot = tabulate(rule, model)
    return score_profile(profile, model, context_of_slot)
