"""Best responses within one excursion from a SYNC slot, compiled.

With the other nodes' marginals fixed, one node's best plan is an exact DP that is linear in the horizon.
Taking turns never lowers the team's value, but stops in a local optimum, so the search also kicks the plan.
A plan is [slot, node, level].
"""

from typing import NamedTuple

import numpy as np

from eh_baselines.sync_access.network import Network, move_marginal
from eh_envs.arrays import Array
from eh_envs.compiling import jit, vectorized
from eh_envs.streams import below, pair, unit

_MAX_SWEEPS = 40
_INSERT, _DROP, _SWAP, _REASSIGN = range(4)


class Payoffs(NamedTuple):
    """Slot k earns `weights[k]` times its reward, then a payoff on the levels that it leads to.

    That payoff is `joint[k, joint level]` (which may have no columns) plus the sum of `own[k, node, level]`.
    """

    weights: Array
    joint: Array
    own: Array


class _Course(NamedTuple):
    """A plan and what follows from it."""

    plan: Array
    marginals: Array  # [node, slot, level]
    send: Array  # [slot, node]
    earn: Array
    own_totals: Array
    scratch: Array


@jit
def _course(plan: Array, start: Array, joint_states: int) -> _Course:
    slots, nodes, levels = plan.shape
    marginals = np.zeros((nodes, slots + 1, levels))
    marginals[:, 0] = start
    scratch = np.zeros((3, max(levels, joint_states)))
    return _Course(plan.copy(), marginals, np.zeros((slots, nodes)), np.zeros((slots, nodes)), np.zeros(nodes), scratch)


@vectorized
def _follow(net: Network, payoffs: Payoffs, course: _Course, node: int) -> None:
    capacity, cost, send, total = net.capacities[node], net.costs[node], course.scratch[0], 0.0
    marginals, plan, own = course.marginals[node], course.plan, payoffs.own
    send[:cost] = 0.0
    for slot in range(len(plan)):
        sent = earned = 0.0
        for level in range(cost, capacity + 1):
            send[level] = net.send_probs[plan[slot, node, level]]
            sent += marginals[slot, level] * send[level]
            earned += marginals[slot, level] * net.gains[node, plan[slot, node, level]]
        course.send[slot, node], course.earn[slot, node] = sent, earned
        move_marginal(capacity, cost, net.harvest_probs[node], marginals[slot], send, marginals[slot + 1])
        for level in range(capacity + 1):
            total += marginals[slot + 1, level] * own[slot, node, level]
    course.own_totals[node] = total


@vectorized
def _reply(net: Network, payoffs: Payoffs, course: _Course, node: int) -> float:
    """Replace this node's plan by its best response. Returns the team's value."""
    capacities, marginals, sends, gains = net.capacities, course.marginals, net.send_probs, net.gains[node]
    capacity, cost, rate, nodes = capacities[node], net.costs[node], net.harvest_probs[node], len(capacities)
    values, left, others = course.scratch[0], course.scratch[1], course.scratch[2]
    joint, plan = payoffs.joint, course.plan
    values[: capacity + 1] = 0.0
    stride = 1
    for other in range(node + 1, nodes if joint.shape[1] else 0):
        stride *= capacities[other] + 1
    for slot in range(len(plan) - 1, -1, -1):
        silence, harm, combos = payoffs.weights[slot], 0.0, 1
        others[0] = 1.0
        for other in range(nodes):
            if other != node:
                harm = harm * (1 - course.send[slot, other]) + silence * course.earn[slot, other]
                silence *= 1 - course.send[slot, other]
                if joint.shape[1]:
                    width = capacities[other] + 1
                    for combo in range(combos - 1, -1, -1):
                        chance = others[combo]
                        for level in range(width):
                            others[combo * width + level] = chance * marginals[other, slot + 1, level]
                    combos *= width
        for level in range(capacity + 1):
            total = payoffs.own[slot, node, level]
            for before in range(combos // stride if joint.shape[1] else 0):
                first = np.uint64((before * (capacity + 1) + level) * stride)
                for after in range(np.uint64(stride)):
                    total += others[np.uint64(before * stride) + after] * joint[slot, first + after]
            values[level] += total
        for level in range(capacity + 1):
            left[level] = (1 - rate) * values[level] + rate * values[min(level + 1, capacity)]
        action = 0
        for level in range(capacity + 1):
            values[level] = left[level] + harm
            if level >= cost:
                # g is concave, so the best action is found by walking from the last level's.
                price = (harm + left[level] - left[level - cost]) * sends[1]
                while action + 1 < len(sends) and silence * (gains[action + 1] - gains[action]) > price:
                    action += 1
                while action > 0 and silence * (gains[action] - gains[action - 1]) <= price:
                    action -= 1
                values[level] += silence * gains[action] - price * action
            plan[slot, node, level] = action
    value = 0.0
    for level in range(capacity + 1):
        value += marginals[node, 0, level] * values[level]
    for other in range(nodes):
        value += course.own_totals[other] * (other != node)
    _follow(net, payoffs, course, node)
    return value


@jit
def _settle(net: Network, payoffs: Payoffs, course: _Course, first: int, rival: float, tolerance: float) -> float:
    """Take turns from node `first` until the gains stop, or are too slow to catch `rival`."""
    nodes, value = len(net.costs), -np.inf
    for node in range(nodes):
        if node != first:
            _follow(net, payoffs, course, node)
    for _ in range(_MAX_SWEEPS):
        before = value
        for turn in range(nodes):
            value = _reply(net, payoffs, course, (first + turn) % nodes)
        if value - before <= tolerance or value + 3 * (value - before) < rival:
            break
    return value


@jit
def _kick(plan: Array, kicked: Array, kind: int, slot: int, owner: int, loudest: int) -> None:
    kicked[:] = plan
    following = min(slot + 1, len(plan) - 1)
    if kind == _INSERT:
        kicked[slot + 1 :] = plan[slot:-1]
    elif kind == _DROP:
        kicked[slot:-1] = plan[slot + 1 :]
    elif kind == _SWAP:
        kicked[slot], kicked[following] = plan[following], plan[slot]
    if kind in (_INSERT, _REASSIGN):
        kicked[slot] = 0
        kicked[slot, owner] = loudest


@jit
def search(
    net: Network, payoffs: Payoffs, start: Array, plans: Array, kicks: int, seed: int, tolerance: float
) -> tuple[Array, float]:
    """The best plan found from these `plans` and then by `kicks`, and its value."""
    course, nodes = _course(plans[0], start, payoffs.joint.shape[1]), len(start)
    best, best_value = plans[0].copy(), -np.inf
    odds = np.cumsum(np.sqrt(payoffs.weights))
    for attempt in range(len(plans) + kicks):
        first = 0
        if attempt < len(plans):
            course.plan[:] = plans[attempt]
        else:
            slot_bits, bits = pair(np.uint64(seed) << np.uint64(32), attempt)
            first, slot = below(bits, nodes), np.searchsorted(odds, unit(slot_bits) * odds[-1])
            _kick(best, course.plan, bits & 3, slot, first, len(net.send_probs) - 1)
        value = _settle(net, payoffs, course, first, best_value, tolerance)
        if value > best_value:
            best[:], best_value = course.plan, value
    return best, best_value


@jit
def greedy_plan(net: Network, outlook: Payoffs, start: Array) -> Array:
    """Slot by slot, the rule that does best on `outlook`, whose payoffs value the whole future."""
    slots, (nodes, levels) = len(outlook.weights), start.shape
    plan = np.zeros((slots, nodes, levels), np.uint8)
    course = _course(plan[:1], start, outlook.joint.shape[1])
    for slot in range(slots):
        now = Payoffs(outlook.weights[slot : slot + 1], outlook.joint[slot : slot + 1], outlook.own[slot : slot + 1])
        course.plan[:] = 0
        for node in range(nodes):
            _follow(net, now, course, node)
        owner, best = 0, -np.inf
        for node in range(nodes):
            value = _reply(net, now, course, node)
            if value > best:
                owner, best = node, value
            course.plan[0, node] = 0
            _follow(net, now, course, node)
        for turn in range(2 * nodes):
            _reply(net, now, course, (owner + turn) % nodes)
        plan[slot] = course.plan[0]
        course.marginals[:, 0] = course.marginals[:, 1].copy()
    return plan


def rotation_plan(order: Array, slots: int, rules: Array, quiet: Array | int = 0) -> Array:
    """Nodes take turns in this order, playing `rules` [node, level] in their own turn."""
    turn = order[np.arange(slots) % len(order), None] == np.arange(len(order))
    return np.where(turn[:, :, None], rules, quiet).astype(np.uint8)
