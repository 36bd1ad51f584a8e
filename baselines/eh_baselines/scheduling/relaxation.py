"""Whittle's relaxation: `channels` nodes are scheduled on average, instead of in every slot.

It bounds every policy that acts on observations. Without `observe_harvest` it does not cover one that also
learns from its rewards. The variables count one node's waits, by the kind that starts them and their length.
"""

import numpy as np
from scipy.optimize import linprog

from eh_baselines.scheduling.arm import Arm, Discount, check_discount
from eh_baselines.scheduling.lone_node import lone_node
from eh_envs.scheduling.model import SchedulingModel

# The solver's time is quadratic in the variables, so a long table's join only when they would gain.
_FIRST_VARIABLES = 5000
_JOINING = 200
_TOLERANCE = 1e-10


def priced_bound(arm: Arm, price: float, bonus: float) -> float:
    """A bound at any price of a scheduling and any `bonus` for leaving as kind 1, so the solver need not be exact.

    Over a node's waits the bonuses cancel. Net of both, it earns no more a slot than in its best wait, or than 0.
    """
    waited, kind = np.divmod(np.arange(len(arm.rewards)), arm.kinds)
    more, shift = arm.hidden_by_cap()
    earned = arm.rewards + more - price + bonus * (arm.turns_on - kind) + np.abs(bonus * shift)
    return arm.model.channels * price + arm.model.nodes * max(float((earned / (waited + 1)).max()), 0.0)


def relaxed(arm: Arm) -> tuple[float, float]:
    """The bound on the long-run average, and the price of a scheduling."""
    waited, kind = np.divmod(np.arange(len(arm.rewards)), arm.kinds)
    # The slack of the inequality is a node that is never scheduled again.
    waits, balance = (waited + 1)[None], np.stack([kind - arm.turns_on, np.ones(len(kind))])
    options = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
    used = np.arange(len(kind)) < _FIRST_VARIABLES
    while True:
        result = linprog(
            -arm.rewards[used], waits[:, used], [arm.model.age_scale], balance[:, used], [0, 1], options=options
        )
        if not result.success:
            raise RuntimeError(f"the relaxation's linear programme failed: {result.message}")
        gains = ~used * (arm.rewards + result.ineqlin.marginals @ waits + result.eqlin.marginals @ balance)
        if gains.max() <= _TOLERANCE:
            bonus, price = (-result.eqlin.marginals).tolist()
            return priced_bound(arm, price, bonus), price
        used[gains.argsort()[-_JOINING:]] = True


def _discounted(arm: Arm, discount: float) -> float:
    """By the dual, since the programme itself is ill-conditioned. It is convex, and a bound at any price."""

    def dual(price: float) -> float:
        values = lone_node(arm, discount, price)[1]
        own = values[0] + arm.start_on * (values[1] - values[0])
        return float(arm.model.nodes * own + arm.model.channels * price / (1 - discount))

    low, high = -1.0, float(arm.model.storage)
    while dual(2 * low) < dual(low) - 1e-9 * abs(low) / (1 - discount):
        low *= 2
    low *= 2
    for _ in range(90):
        third = (high - low) / 3
        low, high = (low + third, high) if dual(low + third) >= dual(high - third) else (low, high - third)
    return max(dual(high), 0.0)


def lp(model: SchedulingModel, *, discount: Discount = 1.0) -> float:
    check_discount(model, discount)
    return relaxed(Arm(model))[0] if discount == 1 else _discounted(Arm(model), discount)
