"""A battery that pays for a packet with some probability, and then may gain a quantum."""

import numpy as np
from scipy import sparse

from eh_envs.arrays import Array


def sending_probs(send_probs: Array, capacity: int, cost: int) -> Array:
    """[action, level]: a node that cannot pay stays silent."""
    return np.outer(send_probs, np.arange(capacity + 1) >= cost)


def battery_moves(sending: Array, cost: int, harvest_prob: float) -> sparse.csr_array:
    """[action × levels + level, next level]."""
    levels = sending.shape[1]
    row, sent, gained = np.indices((sending.size, 2, 2)).reshape(3, -1)
    chances = np.where(sent, sending.flat[row], 1 - sending.flat[row]) * np.where(
        gained, harvest_prob, 1 - harvest_prob
    )
    columns = np.minimum(row % levels - sent * cost + gained, levels - 1)
    possible = chances > 0
    return sparse.csr_array((chances[possible], (row[possible], columns[possible])), shape=(sending.size, levels))
