"""Whittle's relaxation: `channels` nodes are scheduled on average, instead of in every slot.

It bounds every policy that acts on observations. Without `observe_harvest` it does not cover one that also
learns from its rewards. The variables count one node's waits, by the kind that starts them and their length.
"""

import numpy as np
from scipy.optimize import linprog

from eh_baselines.scheduling.arm import Arm, Discount, check_discount
from eh_envs.scheduling.model import SchedulingModel


def relaxed(arm: Arm, discount: float) -> tuple[float, float]:
    """The bound, and the price of a scheduling."""
    model = arm.model
    waited, kind = np.divmod(np.arange(len(arm.rewards)), arm.kinds)
    weights = float(discount) ** waited
    following = np.stack([1 - arm.turns_on, arm.turns_on])
    balance = (kind == np.arange(2)[:, None]) - discount * weights * following
    # The slack of each inequality is a node that is never scheduled again.
    if discount < 1:
        limits = {"A_ub": balance, "b_ub": [1 - arm.start_on, arm.start_on]}
        limits |= {"A_eq": [weights], "b_eq": [1 / model.age_scale / (1 - discount)]}
    else:
        limits = {"A_ub": [waited + 1], "b_ub": [model.age_scale], "A_eq": [balance[1], weights], "b_eq": [0, 1]}
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(-weights * arm.rewards, **limits, options=tolerances)
    if not result.success:
        raise RuntimeError(f"the relaxation's linear programme failed: {result.message}")
    price = -result.eqlin.marginals[-1]
    return float(abs(result.fun) * (model.nodes if discount < 1 else model.channels)), float(price)


def lp(model: SchedulingModel, *, discount: Discount = 1.0) -> float:
    check_discount(model, discount)
    return relaxed(Arm(model), discount)[0]
