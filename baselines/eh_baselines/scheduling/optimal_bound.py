"""The belief MDP's optimum as a bound, with what the age cap hides counted in the scheduler's favour.

Take any values v on the capped states, and give each true state the value of the capped one that stands for it.
Capping commutes with ageing, so a true backup differs from the capped one only where a node at the cap is
scheduled. Such a node may hold more energy, and its chance of being on may shift (`Arm.hidden_by_cap`), which
moves the expected value by at most the shift times the most that one node's kind changes v. With both added,
d = max(T v − v) is at least that of the true MDP. So no policy gains more than d a slot (Odoni, 1969), and with a
discount, v + d / (1 − discount) lies above the optimal values. An initial battery is sent once, and changes no gain.
The gain is that of the best start, which is above the mean over starts only if the sources alternate for ever.
"""

import numpy as np

from eh_baselines.markov.mdp import Mdp, solve_mdp
from eh_baselines.scheduling import optimal as belief
from eh_baselines.scheduling.arm import Discount, check_discount, count_law
from eh_envs.arrays import Array
from eh_envs.scheduling.model import SchedulingModel

_TIGHT = 1e-6
_MOST_ENTRIES = 1e7
_ROUNDING = 16 * np.finfo(np.float64).eps


def check(model: SchedulingModel) -> None:
    belief.check(model, "use 'lp'")


def _from_start(problem: belief.BeliefMdp, values: Array, discount: float) -> float:
    """One backup from slot 0, where every node is fresh and so far from the cap."""
    nodes = problem.arm.model.nodes
    codes = (np.arange(nodes) < np.arange(nodes + 1)[:, None]) * (problem.arm.kinds - 1)
    outcomes = (problem.outcomes(codes, subset) for subset in problem.subsets)
    worth = [rewards + discount * (chances * values[targets]).sum(axis=1) for rewards, targets, chances in outcomes]
    return float(count_law(np.full((1, nodes), problem.arm.start_on))[0] @ np.max(worth, axis=0))


def capped_bound(model: SchedulingModel, ages: int, discount: float) -> tuple[float, float]:
    """The bound from one cap, and the capped MDP's own optimum, which shows how much a longer cap could gain."""
    problem = belief.BeliefMdp(model, ages)
    mdp, codes, (more, shift) = problem.build(), problem.codes, problem.arm.hidden_by_cap()
    more, shift = (
        np.column_stack([table[codes[:, subset]].sum(axis=1) for subset in problem.subsets]).ravel()
        for table in (more, np.abs(shift))
    )
    counts = (problem.arm.kinds - 1) * model.channels + 1

    def hopeful(values: Array) -> Mdp:
        steps = np.abs(np.diff(values.reshape(-1, counts))).max(axis=1, initial=0)
        waiting = mdp.transitions.indices[::counts] // counts
        return mdp._replace(rewards=mdp.rewards + more + discount * shift * steps[waiting])

    def ceiling(rewards: Array, values: Array) -> float:
        values = values - values.mean()
        backed_up = (rewards + discount * (mdp.transitions @ values)).reshape(len(values), -1).max(axis=1)
        gain = float((backed_up - values).max() + _ROUNDING * counts * np.abs(backed_up).max())
        return gain if discount == 1 else _from_start(problem, values + gain / (1 - discount), discount)

    plain = solve_mdp(mdp, discount, 1e-8)
    # The margin is for the steps of the new values, which differ a little from those of the old. Where the credit
    # makes it pay to wait for the cap, the solver crawls round that cycle, and only a longer cap helps.
    values = solve_mdp(hopeful(1.5 * plain.values), discount, 1e-8, 5 * plain.iterations + 100).values
    return ceiling(hopeful(values).rewards, values), ceiling(mdp.rewards, plain.values)


def optimal(model: SchedulingModel, *, discount: Discount = 1.0) -> float:
    check_discount(model, discount)
    least = np.inf
    for ages in belief.age_caps(model, _MOST_ENTRIES):
        proven, capped = capped_bound(model, ages, discount)
        least = min(least, proven)
        if least - capped <= _TIGHT * max(capped, 1):
            break
    return least
