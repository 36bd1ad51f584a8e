"""The optimum of a sparse MDP from its start, discounted or long-run, with any classes and periods.

For any values v and d = T v − v, no policy gains more than max d a slot (Odoni, 1969), and none has a discounted
value above T v + discount / (1 − discount) × max d. So the bound is proven wherever the search stops. The search is
modified policy iteration, and then Howard's.

In the long run every policy ends in an end component. Each is solved alone, and what remains is to choose the one to
end in, which is an MDP that always stops (de Alfaro, 1997).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from eh_baselines.errors import TooLargeError
from eh_baselines.markov.components import end_components
from eh_baselines.markov.mdp import Mdp, expected, solve_mdp
from eh_baselines.markov.relaxing import centred_values
from eh_baselines.markov.sparse_chains import LEAK, Resolvent, factorises_cheaply, shared_order
from eh_envs.arrays import Array
from eh_envs.compiling import jit

_TOLERANCE, _NEAR = 1e-9, 1e-4
_QUICK_ROUNDS, _MOST_POLICIES, _MOST_WORK = 10, 100, 1e11
# Up to this many states, a policy's chain is always factorised.
_SMALL = 3000


class Optimum(NamedTuple):
    pairs: Array  # each state's row of the MDP
    upper: float
    values: Array  # discounted, or relative within each end component
    iterations: int
    converged: bool
    # Of the policy's own long-run value, where that comes for free.
    lower: float = -np.inf


def uniform_mdp(rewards: Array, transitions: Any) -> Mdp:
    """From [state, action] and [state × actions + action, next state]."""
    return Mdp(np.arange(len(rewards) + 1) * rewards.shape[1], rewards.ravel(), transitions)


def _owners(mdp: Mdp) -> Array:
    return np.arange(len(mdp.first_pair) - 1).repeat(np.diff(mdp.first_pair))


def _greedy(mdp: Mdp, worth: Array, kept: Array | None = None, slack: Any = 0.0) -> tuple[Array, Array]:
    """Each state's best worth, and the first pair that has it, unless the `kept` one is within `slack`."""
    best = np.maximum.reduceat(worth, mdp.first_pair[:-1])
    places = np.where(worth >= best.repeat(np.diff(mdp.first_pair)), np.arange(len(worth)), len(worth))
    pairs = np.minimum.reduceat(places, mdp.first_pair[:-1])
    return best, pairs if kept is None else np.where(worth[kept] >= best - slack, kept, pairs)


def _scale(rewards: Array, first_pair: Array) -> float:
    """A typical reward's size. The largest may be a penalty that no good policy meets."""
    sizes = np.abs(np.maximum.reduceat(rewards, first_pair[:-1]))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else float(np.abs(rewards[rewards != 0]).min(initial=1.0))


@jit
def _sweep(mdp: tuple[Array, ...], discount: float, slack: float, sweeps: int, values: Array, pairs: Array) -> None:
    first_pair, rewards, starts, targets, chances = mdp
    for sweep in range(sweeps):
        for place in range(len(values)):
            state, best, favoured = place if sweep % 2 else len(values) - 1 - place, -np.inf, -np.inf
            kept = pairs[state]
            for pair in range(first_pair[state], first_pair[state + 1]):
                worth = rewards[pair] + discount * expected(starts, targets, chances, pair, values)
                rank = worth + (slack + 1e-14 * abs(worth)) * (pair == kept)
                if rank > favoured:
                    best, favoured, pairs[state] = worth, rank, pair
            values[state] = best


def _looking_ahead(mdp: Mdp, gain: float, discount: float, slack: float, values: Array, pairs: Array) -> Array:
    """A better policy, by Gauss–Seidel sweeps from the values of these pairs.

    One greedy step would move the edge of a region by one state, and so need hundreds of factorisations.
    """
    links, further, sweeps = mdp.transitions, pairs.copy(), int(10 + len(pairs) ** 0.5 / 4)
    arrays = mdp.first_pair, mdp.rewards - gain, links.indptr, links.indices, links.data
    _sweep(arrays, float(discount), float(slack), sweeps, values.copy(), further)
    return further


def _factorised_values(chain: Any, rewards: Array, discount: float, order: Array | None) -> tuple[Array, float]:
    """As `centred_values`. Without the centring, values would be too large to hold their differences."""
    resolvent, values, gain = Resolvent(chain, min(discount, 1 - LEAK), True, order), np.zeros(len(rewards)), 0.0
    law = np.abs(resolvent.visits(np.ones(len(rewards))))
    for _ in range(2):  # the second pass takes out what the leak put in
        residual = rewards + discount * (chain @ values) - values
        gain = law @ residual / law.sum()
        values += resolvent.values(residual - gain)
        values -= values[law.argmax()] if discount == 1 else 0
    return values, gain


def _howard(mdp: Mdp, pairs: Array, values: Array, discount: float, tolerance: float) -> tuple[Array, Array, int]:
    factorise, flat, order, work, precision = len(pairs) <= _SMALL, None, None, 0.0, 1e-3
    for iteration in range(1, _MOST_POLICIES + 1):  # noqa: B007
        chain, rewards, solved = mdp.transitions[pairs], mdp.rewards[pairs], True
        if not factorise:
            residual = rewards + discount * (chain @ values) - values
            error, steps = max(precision * np.ptp(residual), 0.1 * tolerance), 300 if flat is False else 25
            change, gain, solved = centred_values(chain, residual - residual.mean(), discount, error, steps)
            values, gain, work = values + change, gain + residual.mean(), work + 6.0 * steps * chain.nnz * (not solved)
            if not solved and flat is None:
                owners = sparse.csr_array((np.ones(len(mdp.rewards)), np.arange(len(mdp.rewards)), mdp.first_pair))
                factorise = flat = factorises_cheaply(links := owners @ mdp.transitions)
                order = shared_order(links) if flat else None
        if factorise:
            values, gain = _factorised_values(chain, rewards, discount, order)
        values += gain / (1 - discount) if discount < 1 else 0
        worth = mdp.rewards + discount * (mdp.transitions @ values)
        best, improved = _greedy(mdp, worth, pairs, 0.1 * tolerance + 1e-14 * np.abs(values))
        settled = np.array_equal(improved, pairs) or (best - worth[pairs]).max() < tolerance
        if (settled and (factorise or np.ptp(best - values) < _rounding(values, tolerance) / 10)) or work > _MOST_WORK:
            break
        if settled:
            precision = 1e-6
            continue
        further = _looking_ahead(mdp, gain * (discount == 1), discount, 0.1 * tolerance, values, pairs)
        pairs = improved if np.array_equal(further, pairs) else further
    return pairs, values, iteration


def _rounding(values: Array, tolerance: float) -> float:
    """How near the two ends of the bound must be."""
    return float(100 * tolerance + 1e-13 * min(np.abs(values).max(), 1e18 * tolerance))


def _one_gain(mdp: Mdp, discount: float) -> tuple[Optimum, Array]:
    """For a discount, or where the optimal gain is the same from every state. Also returns each state's bound."""
    tolerance = _TOLERANCE * _scale(mdp.rewards, mdp.first_pair)
    reach = 1.0 if discount == 1 else discount / (1 - discount)
    found = solve_mdp(mdp, discount, tolerance * max(reach, 1), _QUICK_ROUNDS)
    pairs, values, iterations = mdp.first_pair[:-1] + found.choices, found.values, found.iterations
    if not found.converged:
        pairs, values, iterations = _howard(mdp, pairs, values, discount, tolerance)
    worth = mdp.rewards + discount * (mdp.transitions @ values)
    best, pairs = _greedy(mdp, worth, pairs, 0.1 * tolerance + 1e-14 * np.abs(values))
    highest = float((best - values).max())
    bounds = np.full(len(pairs), highest) if discount == 1 else best + reach * highest
    lowest = float((worth[pairs] - values).min())
    converged = highest - lowest <= _rounding(values, tolerance)
    return Optimum(pairs, highest, values, iterations, converged, lowest if discount == 1 else -np.inf), bounds


def _part(mdp: Mdp, pairs: Array, owners: Array, columns: Any) -> Mdp:
    """The MDP of these pairs, whose `owners` rise."""
    return Mdp(np.searchsorted(owners, np.arange(owners[-1] + 2)), mdp.rewards[pairs], columns(mdp.transitions[pairs]))


def _solve_components(mdp: Mdp, labels: Array, inside: Array) -> tuple[Optimum, Array]:
    """Each state's pair if its component is the one to end in, and each component's bound."""
    owners, count = _owners(mdp), labels.max() + 1
    # Right as it stands for a component of one state.
    gains, pairs = _greedy(mdp, np.where(inside, mdp.rewards, -np.inf))
    uppers, values, iterations, converged = np.full(count, -np.inf), np.zeros(len(labels)), 0, True
    np.maximum.at(uppers, labels[labels >= 0], gains[labels >= 0])
    kept = np.flatnonzero(inside)
    kept = kept[np.argsort(labels[owners[kept]], kind="stable")]
    groups = np.split(kept, np.searchsorted(labels[owners[kept]], np.arange(1, count)))
    for label in np.flatnonzero(np.bincount(labels[labels >= 0]) > 1):
        states, own = np.unique(owners[groups[label]], return_inverse=True)
        found = _one_gain(_part(mdp, groups[label], own, lambda rows, states=states: rows[:, states]), 1.0)[0]
        pairs[states], values[states], uppers[label] = groups[label][found.pairs], found.values, found.upper
        iterations, converged = max(iterations, found.iterations), converged and found.converged
    return Optimum(pairs, float(uppers.max()), values, iterations, converged), uppers


def _towards(mdp: Mdp, inside: Array, exits: Array) -> Array:
    """For each state of a component, a pair that stays in it and may come nearer to one of the `exits`."""
    owners, links = _owners(mdp), mdp.transitions
    choice = sparse.csr_array((inside * 1.0, np.arange(len(inside)), mdp.first_pair))
    graph = (choice @ links).T.tocsr()
    graph.eliminate_zeros()
    steps = np.nan_to_num(csgraph.dijkstra(graph, indices=exits, unweighted=True, min_only=True), posinf=len(owners))
    nearer = np.minimum.reduceat(steps[links.indices], links.indptr[:-1]) < steps[owners]
    return _greedy(mdp, np.where(inside & nearer, -(links @ steps), -np.inf))[1]


def _best_totals(mdp: Mdp, slack: float) -> tuple[Array, Array]:
    """The pairs and values of an MDP that every policy leaves, where no pair gains more than `slack` on them."""
    chosen = mdp.first_pair[:-1]
    for _ in range(_MOST_POLICIES):
        resolvent = Resolvent(mdp.transitions[chosen], 1.0)
        resolvent.longest_stay()
        values = resolvent.values(mdp.rewards[chosen])
        improved = _greedy(mdp, mdp.rewards + mdp.transitions @ values, chosen, slack)[1]
        if np.array_equal(improved, chosen):
            return chosen, values
        further = _looking_ahead(mdp, 0.0, 1.0, slack, values, chosen)
        chosen = improved if np.array_equal(further, chosen) else further
    raise TooLargeError


def _best_ending(mdp: Mdp, start: Array, labels: Array, inside: Array, staying: Optimum, uppers: Array) -> Optimum:
    """Each component becomes one node, which may stop with its gain or take any pair that can leave it."""
    owners, count, leaving = _owners(mdp), len(uppers), np.flatnonzero(~inside)
    nodes = np.where(labels >= 0, labels, count + np.cumsum(labels < 0) - 1)
    merge = sparse.csr_array((np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)))
    rows = sparse.vstack([sparse.csr_array((count, merge.shape[1])), mdp.transitions[leaving] @ merge], format="csr")
    sources = np.append(np.arange(count), nodes[owners[leaving]])
    order = np.argsort(sources, kind="stable")
    ending = _part(Mdp(order, np.pad(uppers, (0, len(leaving))), rows), order, sources[order], lambda rows: rows)
    size = np.abs(uppers).max() or 1.0
    chosen, values = _best_totals(ending, 1e-14 * size)
    # Gains too small to see add up over a long enough stay. So the values are raised by the largest one for each
    # step of the longest stay among the pairs that are nearly best, and that must leave the others behind.
    advantages = ending.rewards + ending.transitions @ values - values[sources[order]]
    near = np.flatnonzero(advantages > -_NEAR * size)
    tied = _part(ending._replace(rewards=np.ones(len(order))), near, sources[order][near], lambda rows: rows)
    rounding = 2 * _best_totals(tied, 0.5)[1].max() * max(float(advantages.max()), 1e-15 * size)
    if rounding > _NEAR * size:
        raise TooLargeError
    moving = order[chosen][order[chosen] >= count] - count
    exits, pairs = owners[leaving[moving]], staying.pairs.copy()
    passing = np.isin(nodes, nodes[exits])
    if len(exits):
        pairs[passing] = _towards(mdp, inside, exits)[passing]
        pairs[exits] = leaving[moving]
    return staying._replace(pairs=pairs, upper=min(float(start @ values[nodes]) + rounding, staying.upper))


def optimum(mdp: Mdp, start: Array, discount: float = 1.0) -> Optimum:
    """The transitions may hold no explicit 0."""
    if discount < 1:
        found, bounds = _one_gain(mdp, discount)
        return found._replace(upper=float(start @ bounds))
    labels, inside = end_components(mdp)
    if labels.max() == 0 and ((whole := _one_gain(mdp, 1.0)[0]).converged or labels.min() == 0):
        return whole
    staying, uppers = _solve_components(mdp, labels, inside)
    try:
        return staying if labels.max() == 0 else _best_ending(mdp, start, labels, inside, staying, uppers)
    except TooLargeError:
        # The best component's gain still bounds every policy.
        return staying._replace(pairs=_one_gain(mdp, 1 - 1e-9)[0].pairs, converged=False)
