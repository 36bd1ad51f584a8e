"""The symmetric Nash equilibrium of each scenario: Algorithm 2 (bisection on λ) around Algorithm 1 (PIA).

It is unique (Theorem 2) and a local optimum of eq. 23 (Theorem 3). The paper's recursion (31) for the
differences D of the relative values is unstable when energy is scarce. The same D solve the differenced
Bellman equations, a tridiagonal system whose elimination never subtracts. A policy is held as the rarity
−ln η of its thresholds, and π in logs.
"""

import math

import numpy as np

from eh_baselines.random_access.thresholds import threshold_solution
from eh_baselines.solution import Solution
from eh_envs.arrays import Array
from eh_envs.compiling import jit
from eh_envs.random_access.model import RandomAccessModel
from eh_envs.random_access.utility import RARITIES

_RAREST = 600.0
_MAX_STEPS = 200
# The rows of a `law`: `utility.Worth` in one array.
_RARITY, _WORTH, _SLOPE, _EXCESS = range(4)


@jit
def _threshold_and_gain(law: Array, rarity: float) -> tuple[float, float]:
    """g′ and g."""
    knot = np.searchsorted(law[_RARITY], rarity, side="right") - 1
    worth = law[_WORTH, knot] + law[_SLOPE, knot] * (rarity - law[_RARITY, knot])
    gain = math.exp(-rarity) * (worth + law[_SLOPE, knot])
    if knot + 1 < law.shape[1]:
        gain += law[_EXCESS, knot + 1] - law[_SLOPE, knot] * math.exp(-law[_RARITY, knot + 1])
    return worth, gain


@jit
def _rarity_at(law: Array, price: float) -> float:
    knot = np.searchsorted(law[_WORTH], price, side="right") - 1
    if knot < 0:
        return 0.0
    return min(law[_RARITY, knot] + (price - law[_WORTH, knot]) / max(law[_SLOPE, knot], 1e-300), _RAREST)


@jit
def _theorem_1_range(law: Array, harvest_prob: float, price: float) -> Array:
    """The rarities of η_H and η_L."""
    unconstrained = _rarity_at(law, price)
    middle = max(unconstrained, -math.log(harvest_prob))
    best = _threshold_and_gain(law, middle)[1] - price * math.exp(-middle)
    ends = np.empty(2)
    for side in range(2):
        low, high = (middle, _RAREST) if side else (unconstrained, middle)
        for _ in range(60):
            ends[side] = (low + high) / 2
            worth, gain = _threshold_and_gain(law, ends[side])
            send = math.exp(-ends[side])
            past = gain + (1 - send) * worth - best / harvest_prob > price if side else gain - send * worth < best
            low, high = (low, ends[side]) if past else (ends[side], high)
    return ends


@jit
def _evaluate(law: Array, harvest_prob: float, price: float, rarities: Array) -> tuple[float, float, Array]:
    """G, P and D."""
    levels = len(rarities)
    send, earn = np.exp(-rarities), np.zeros(levels)
    send[0] = 0.0
    for level in range(1, levels):
        earn[level] = _threshold_and_gain(law, rarities[level])[1]
    up, down = -harvest_prob * np.expm1(-rarities), (1 - harvest_prob) * send
    up[0] = harvest_prob
    log_law, pivots, steps = np.zeros(levels), np.ones(levels), np.zeros(levels + 1)
    slack = 1.0
    for level in range(1, levels):
        log_law[level] = log_law[level - 1] + np.log(up[level - 1]) - np.log(down[level])
        slack *= up[level - 1] / pivots[level - 1]
        pivots[level] = down[level] + slack
        rise = earn[level] - earn[level - 1] - price * (send[level] - send[level - 1])
        steps[level] = rise + down[level - 1] * steps[level - 1] / pivots[level - 1]
    for level in range(levels - 1, 0, -1):
        steps[level] = (steps[level] + up[level] * steps[level + 1]) / pivots[level]
    weights = np.exp(log_law - log_law.max())
    return (weights * earn).sum() / weights.sum(), (weights * send).sum() / weights.sum(), steps


@jit
def _best_reply(law: Array, harvest_prob: float, price: float, rarities: Array) -> tuple[float, float, bool]:
    """Algorithm 1, from and into `rarities`. Returns G, P and whether it converged."""
    if harvest_prob == 1:  # energy is free
        rarities[:] = _rarity_at(law, price)
        return _threshold_and_gain(law, rarities[1])[1], math.exp(-rarities[1]), True
    least, most = _theorem_1_range(law, harvest_prob, price)
    rarities[:] = np.minimum(np.maximum(rarities, least), most)
    previous = -np.inf
    for _ in range(_MAX_STEPS):
        earn, send, steps = _evaluate(law, harvest_prob, price, rarities)
        if abs(earn - price * send - previous) <= 1e-13 * earn:
            return earn, send, True
        previous = earn - price * send
        for level in range(1, len(rarities)):
            cost = price + harvest_prob * steps[level + 1] + (1 - harvest_prob) * steps[level]
            rarities[level] = min(max(_rarity_at(law, cost), least), most)
    return earn, send, False


@jit
def _equilibrium(law: Array, nodes: int, levels: int, harvest_prob: float) -> tuple[Array, float, int, bool]:
    """Algorithm 2. Returns η*, λ*, the iterations and whether it converged."""
    if harvest_prob == 0:  # the limit of scarce energy
        return np.zeros(levels), 0.0, 0, True
    rarities = -math.log(min(harvest_prob, 1 / nodes)) + np.linspace(1.0, 0.0, levels)
    low, high = 0.0, (nodes > 1) * nodes * _threshold_and_gain(law, math.log(nodes))[1]
    if harvest_prob < 1:
        high = min(high, (nodes - 1) / (1 - harvest_prob) * _threshold_and_gain(law, -math.log(harvest_prob))[1])
    for iteration in range(1, _MAX_STEPS + 1):  # noqa: B007
        price = (low + high) / 2
        earn, send, converged = _best_reply(law, harvest_prob, price, rarities)
        harm = (nodes - 1) * earn / (1 - send) if nodes > 1 else 0.0
        low, high = (price, min(high, harm)) if harm >= price else (max(low, harm), price)
        if high - low <= 1e-11 * price:
            break
    return np.exp(-rarities), price, iteration, converged and iteration < _MAX_STEPS


def equilibria(model: RandomAccessModel) -> list[tuple[Array, float, int, bool]]:
    law = np.array([RARITIES, model.worth.curve, model.worth.slopes, model.worth.excess])
    return [_equilibrium(law, model.nodes, model.capacity + 1, float(rate)) for rate in model.harvest_probs]


def sne(model: RandomAccessModel) -> Solution:
    """`details["lambda"]` is λ*, or a list with one for each scenario."""
    tables, prices, iterations, converged = zip(*equilibria(model), strict=True)
    return threshold_solution(
        model,
        np.array(tables),
        iterations=max(iterations),
        converged=all(converged),
        details={"lambda": list(prices) if len(prices) > 1 else prices[0]},
    )
