"""The true value of a policy that all nodes share.

Given the scenario's path the nodes are independent, so a slot earns N G (1 − P)^(N−1), where G and P are one
node's mean utility sent and chance of sending. With one scenario that is eq. 20, and on a trace the path is
known. With a scenario chain, G and P vary with the path, which eq. 13 ignores: the formula is linearised at
their exact means, and only the remainder is averaged over sampled paths.
"""

from typing import NamedTuple

import numpy as np

from eh_baselines.errors import NotApplicableError, check_size
from eh_baselines.markov.mixing import relaxation_slots
from eh_baselines.markov.starts import level_law
from eh_baselines.random_access.chain import NodeChain, slot_arrivals
from eh_baselines.solution import Score
from eh_envs.arrays import Array
from eh_envs.compiling import jit, vectorized
from eh_envs.random_access.model import RandomAccessModel

MAX_PATH_WORK = 2e10
_PATHS = 32
_SETTLED = 1e-11
_SAME_START = "the nodes start at different levels, which this policy never forgets"


class Profile(NamedTuple):
    """[context, battery level]: the chance of sending, and the mean utility sent. A context is a scenario."""

    send: Array
    earn: Array


def team_reward(nodes: int, earn: Array, send: Array) -> Array:
    return nodes * earn * (1 - send) ** (nodes - 1)


def team_slopes(nodes: int, earn: Array, send: Array) -> tuple[Array, Array]:
    """What the team gains from a unit of G, and loses from a unit of P."""
    return nodes * (1 - send) ** (nodes - 1), nodes * (nodes - 1) * earn * (1 - send) ** max(nodes - 2, 0)


def battery_memory(model: RandomAccessModel) -> float:
    """About how many slots a battery takes to forget its level, if it diffuses."""
    rate = max(float(model.scenario_law @ model.harvest_probs), 1e-4)
    return (model.capacity**2 / 8 + model.capacity) / rate


def _collisions(nodes: int, send: Array) -> Array:
    return np.maximum(1 - (1 - send) ** nodes - team_reward(nodes, send, send), 0)


def score_profile(profile: Profile, model: RandomAccessModel, context_of_slot: Array | None = None) -> Score:
    """On a trace, `context_of_slot` may refine the scenarios."""
    if model.replays_trace:
        return _score_on_trace(profile, model, model.replay.scenario if context_of_slot is None else context_of_slot)
    chain = NodeChain(slot_arrivals(model.harvest_probs, model.scenario_matrix), profile.send)
    starts, counts = np.unique(model.initial_levels, return_counts=True)
    laws = np.array([chain.law(np.outer(model.scenario_law, level_law(level, model.capacity))) for level in starts])
    mean = np.tensordot(counts / model.nodes, laws, 1)
    metrics = {
        "empty_rate": float(mean[:, 0].sum()),
        "wasted_energy": float(mean[:, -1] * (1 - profile.send[:, -1]) @ model.harvest_probs),
    }
    if len(mean) == 1 or model.nodes == 1:
        earn, send = (laws * profile.earn).sum(axis=(1, 2)), np.minimum((laws * profile.send).sum(axis=(1, 2)), 1)
        alone = counts * ((1 - send) ** (counts - np.eye(len(counts)))).prod(axis=1)
        metrics["collision_rate"] = max(float(1 - ((1 - send) ** counts).prod() - alone @ send), 0.0)
        return Score(value=float(alone @ earn), metrics=metrics)
    if np.abs(laws - mean).max() > 1e-9:
        raise NotApplicableError(_SAME_START)
    return _score_on_paths(profile, model, mean, metrics)


@vectorized
def _follow(send: Array, earn: Array, contexts: Array, harvest_probs: Array, law: Array) -> Array:
    """Move `law` along a path, in place. Returns [(G, P, empty, wasted), slot]."""
    means, left = np.empty((4, len(contexts))), np.empty(len(law))
    for slot, context in enumerate(contexts):
        harvest, earned, sent = harvest_probs[slot], 0.0, 0.0
        for level in range(len(law)):
            earned += law[level] * earn[context, level]
            sent += law[level] * send[context, level]
            left[level] = law[level] * (1 - send[context, level])
        for level in range(1, len(law)):
            left[level - 1] += law[level] * send[context, level]
        means[0, slot], means[1, slot] = earned, min(sent, 1.0)
        means[2, slot], means[3, slot] = law[0], left[-1] * harvest
        law[0] = left[0] * (1 - harvest)
        for level in range(1, len(law)):
            # The floor keeps far levels out of the denormal range, where arithmetic is slow.
            law[level] = max(left[level] * (1 - harvest) + left[level - 1] * harvest, 1e-200)
        law[-1] += left[-1] * harvest
    return means


@jit
def _sample_path(cumulative: Array, first: int, luck: Array) -> Array:
    path = np.full(len(luck), first)
    for slot in range(1, len(luck)):
        path[slot] = np.searchsorted(cumulative[path[slot - 1], :-1], luck[slot], side="right")
    return path


def _score_on_paths(profile: Profile, model: RandomAccessModel, joint: Array, metrics: dict[str, float]) -> Score:
    shares = joint.sum(axis=1)
    laws = joint / np.maximum(shares, 1e-300)[:, None]
    earn, send = (laws * profile.earn).sum(axis=1), np.minimum((laws * profile.send).sum(axis=1), 1)
    centre, (gain, loss) = team_reward(model.nodes, earn, send), team_slopes(model.nodes, earn, send)
    memory = battery_memory(model) + relaxation_slots(model.scenario_matrix)
    slots = int(min(max(40 * memory, 40_000), 2_000_000, MAX_PATH_WORK / 10 / _PATHS / (model.capacity + 1)))
    rng, cumulative, remainders, collisions = np.random.default_rng(0), model.scenario_matrix.cumsum(axis=1), [], []
    for first in rng.choice(len(shares), _PATHS, p=shares):
        path = _sample_path(cumulative, first, rng.random(slots))
        means = _follow(*profile, path, model.harvest_probs[path], laws[first].copy())
        (earned, sent), path = means[:2, slots // 8 :], path[slots // 8 :]
        linear = centre[path] + gain[path] * (earned - earn[path]) - loss[path] * (sent - send[path])
        remainders.append((team_reward(model.nodes, earned, sent) - linear).mean())
        collisions.append(_collisions(model.nodes, sent).mean())
    return Score(
        value=float(shares @ centre + np.mean(remainders)),
        stderr=float(np.std(remainders, ddof=1) / np.sqrt(_PATHS)),
        samples=_PATHS,
        metrics={**metrics, "collision_rate": float(np.mean(collisions))},
    )


def _score_on_trace(profile: Profile, model: RandomAccessModel, contexts: Array) -> Score:
    harvest_probs, settled = model.replayed_probs(model.replay), []
    for level in np.unique(model.initial_levels):
        law, before, work = level_law(level, model.capacity), np.array(np.inf), 0
        while np.abs(law - before).sum() > _SETTLED:
            work += len(contexts) * (len(law) + 20) + 3000
            check_size("operations until the battery's law repeats each lap", work, MAX_PATH_WORK)
            before = law.copy()
            earn, send, empty, wasted = _follow(*profile, contexts, harvest_probs, law)
        settled.append(law)
    if np.ptp(settled, axis=0).max() > 1e-7:
        raise NotApplicableError(_SAME_START)
    rates = {"empty_rate": empty, "wasted_energy": wasted, "collision_rate": _collisions(model.nodes, send)}
    return Score(
        value=float(team_reward(model.nodes, earn, send).mean()),
        metrics={name: float(rate.mean()) for name, rate in rates.items()},
    )
