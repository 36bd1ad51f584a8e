"""Long-run laws and relative values of a banded Markov chain, by state reduction.

This is the GTH algorithm (Grassmann, Taksar and Heyman, 1985). It never subtracts, so it stays accurate
on the nearly reducible chains that a policy search meets, where a linear solve is singular. Each state also
leaks a tiny mass back to the start. That makes the answer the long-run law *from that start* whatever the
chain's classes and periods are, and keeps every number in range; the error is the leak times the mixing time.
"""

import numpy as np

from eh_envs.arrays import Array
from eh_envs.compiling import vectorized

LAW_LEAK = 1e-30
# Relative values divide a rounding error by the leak, so they need a larger one.
VALUE_LEAK = 1e-11


@vectorized
def _reduce(band: Array, lower: int, leak: float) -> Array:
    """Eliminate the states from the last down, in place. Returns each one's mass to those still left."""
    size, upper = len(band), band.shape[1] - lower - 1
    leaks, pivots = np.full(size, leak), np.empty(size)
    for state in range(size - 1, -1, -1):
        reach = min(lower, state)
        exits = band[state, lower - reach : lower]
        pivots[state] = leaks[state] + exits.sum()
        for gap in range(1, min(upper, state) + 1):
            share = band[state - gap, lower + gap] / pivots[state]
            band[state - gap, lower + gap] = share
            if share > 0:
                leaks[state - gap] += share * leaks[state]
                row = band[state - gap, lower + gap - reach : lower + gap]
                for column in range(reach):
                    row[column] += share * exits[column]
    return pivots


@vectorized
def _visits(band: Array, lower: int, pivots: Array, start: Array) -> Array:
    size, upper = len(band), band.shape[1] - lower - 1
    visits = start.copy()
    for state in range(size - 1, -1, -1):
        visits[state] /= pivots[state]
        if visits[state] > 0:
            for gap in range(1, min(lower, state) + 1):
                visits[state - gap] += visits[state] * band[state, lower - gap]
    for state in range(size):
        for gap in range(1, min(upper, size - 1 - state) + 1):
            visits[state + gap] += visits[state] * band[state, lower + gap]
    return visits


@vectorized
def _totals(band: Array, lower: int, pivots: Array, rewards: Array) -> Array:
    size, upper = len(band), band.shape[1] - lower - 1
    totals = rewards.copy()
    for state in range(size - 1, -1, -1):
        for gap in range(1, min(upper, size - 1 - state) + 1):
            totals[state] += band[state, lower + gap] * totals[state + gap]
    for state in range(size):
        for gap in range(1, min(lower, state) + 1):
            totals[state] += band[state, lower - gap] * totals[state - gap]
        totals[state] /= pivots[state]
    return totals


class BandedChain:
    """`band[i, lower + j - i]` is the probability of a step from i to j. The array is overwritten."""

    def __init__(self, band: Array, lower: int, leak: float = LAW_LEAK) -> None:
        self._band, self._lower = band, lower
        self._pivots = _reduce(band, lower, leak)

    @classmethod
    def of_matrix(cls, transitions: Array, leak: float = LAW_LEAK) -> "BandedChain":
        rows, columns = transitions.nonzero()
        lower, upper = max(int((rows - columns).max()), 0), max(int((columns - rows).max()), 0)
        band = np.zeros((len(transitions), lower + upper + 1))
        band[rows, lower + columns - rows] = transitions[rows, columns]
        return cls(band, lower, leak)

    def law(self, start: Array) -> Array:
        """The long-run share of time in each state."""
        visits = _visits(self._band, self._lower, self._pivots, np.ascontiguousarray(start, np.float64))
        return visits / visits.sum()

    def relative_values(self, excess: Array) -> Array:
        """The bias, given each state's reward less the gain. The chain must be built with `VALUE_LEAK`."""
        return _totals(self._band, self._lower, self._pivots, np.ascontiguousarray(excess, np.float64))
