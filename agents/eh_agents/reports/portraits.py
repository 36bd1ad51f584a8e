"""What a policy does, as a few lines: its mean action in the states that it meets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eh_baselines.errors import NotApplicableError
from eh_baselines.random_access.scoring import tabulate
from eh_baselines.scoring import memoryless_rule
from eh_baselines.simulation import Player, scoring_seed
from eh_envs.arrays import Array, Records
from eh_envs.model import Model

_SLOTS, _ROWS = 600, 256
_LEAST_SAMPLES = 30
_MOST_LINES = 3


class Portrait(NamedTuple):
    x: str
    y: str
    lines: dict[str, tuple[Array, Array]]


class _Played(NamedTuple):
    """Records before each slot, the actions, and the nodes' records after it."""

    state: Records
    nodes: Records
    actions: Array
    after: Records


def _play(policy: Any, model: Model, central: bool) -> _Played:
    worlds = model.make_worlds(max(2, _ROWS // len(model.capacities)))
    player, slots = Player(policy, worlds, scoring_seed(0), central, True), []
    for _ in range(_SLOTS):
        before, actions = (worlds.state.copy(), worlds.nodes.copy()), player.choose()
        player.advance(actions)
        slots.append((*before, actions, worlds.nodes.copy()))
        if (ended := worlds.terminated()).any():
            player.restart(ended)
    return _Played(*map(np.concatenate, zip(*slots, strict=True)))


def _means(x: Array, y: Array) -> tuple[Array, Array]:
    counts = np.bincount(x.ravel())
    seen = (counts >= _LEAST_SAMPLES).nonzero()[0]
    return seen, np.bincount(x.ravel(), y.ravel())[seen] / counts[seen]


def _single_node(policy: Any, model: Any, central: bool) -> Portrait:
    state, _, actions, _ = _play(policy, model, central)
    draws, readings = model.draws[model.action_index(actions)], len(model.interval_starts)
    if readings > _MOST_LINES:
        return Portrait("gauge reading", "mean draw", {"": _means(state["reading"], draws)})
    lines = {}
    for reading, name in enumerate([[""], ["LOW", "HIGH"], ["LOW", "MIDDLE", "HIGH"]][readings - 1]):
        levels, means = _means(state["channel"][state["reading"] == reading], draws[state["reading"] == reading])
        lines[name] = model.gains[levels], means
    return Portrait("channel gain", "mean draw", lines)


def _random_access(policy: Any, model: Any, central: bool) -> Portrait:
    scenarios = len(model.scenario_matrix)
    try:
        if central or model.replays_trace:
            raise NotApplicableError
        table = tabulate(memoryless_rule(policy, model, True), model)[0].send
        shares = [(np.arange(model.capacity + 1), row) for row in table]
    except NotApplicableError:
        state, nodes, _, after = _play(policy, model, central)
        rows = [state["scenario"] == scenario for scenario in range(scenarios)]
        shares = [_means(nodes["battery"][here], after["sent"][here]) for here in rows]
    lines = {}
    for scenario in np.unique(np.linspace(0, scenarios - 1, _MOST_LINES).astype(int)):
        levels, send = shares[scenario]
        lines[f"scenario {scenario}" * (scenarios > 1)] = levels[send > 0], model.worth.threshold(send[send > 0])
    return Portrait("battery level", "utility threshold", lines)


def _sync_access(policy: Any, model: Any, central: bool) -> Portrait:
    state, nodes, actions, _ = _play(policy, model, central)
    send, early = model.send_probs[actions] * (nodes["battery"] >= model.costs), state["age"] < 20
    lines = {f"node {node}": _means(state["age"][early], send[early, node]) for node in range(min(model.nodes, 2))}
    return Portrait("slots since the SYNC", "mean send probability", lines)


def _scheduling(policy: Any, model: Any, central: bool) -> Portrait:
    _, nodes, _, after = _play(policy, model, central)
    kinds = {"last seen idle": ~nodes["seen"], "last seen harvesting": nodes["seen"]}
    kinds = kinds if model.observe_harvest else {"": np.ones_like(nodes["seen"])}
    lines = {name: _means(nodes["age"][here], after["scheduled"][here]) for name, here in kinds.items()}
    return Portrait("slots since last scheduled", "chance of being scheduled", lines)


_PORTRAITS: dict[str, Callable[[Any, Any, bool], Portrait]] = {
    "SingleNode": _single_node,
    "RandomAccess": _random_access,
    "SyncAccess": _sync_access,
    "Scheduling": _scheduling,
}


def portrait(policy: Any, model: Model, central: bool) -> Portrait:
    return _PORTRAITS[model.family](policy, model, central)
