"""What the access point believes of a node that it last scheduled some slots ago."""

import numpy as np

from eh_envs.arrays import Array
from eh_envs.compiling import jit

BATTERY, HARVESTING, FULL = range(3)
SETTLED = 1e-5


@jit
def belief_table(chain: Array, first: Array, batteryless: bool, least: int, most: int) -> Array:
    """[kind, age − 1, BATTERY | HARVESTING | FULL], until the belief has settled.

    `first` is the belief at age 1, [kind, harvest state, battery level]. It moves by the node's own chain,
    which eq. 4 misprints. The table ends once it repeats with period 2, so that a source which alternates
    for ever fits too.
    """
    kinds, _, levels = first.shape
    table = np.empty((kinds, most, 3))
    belief, moved = first.copy(), np.empty((2, levels))
    for age in range(most):
        for kind in range(kinds):
            battery = harvesting = 0.0
            moved[:] = 0.0
            for level in range(levels):
                idle, active = belief[kind, 0, level], belief[kind, 1, level]
                battery += level * (idle + active)
                harvesting += active
                moved[0, 0 if batteryless else level] += idle * chain[0, 0] + active * chain[1, 0]
                moved[1, min(level + 1, levels - 1)] += idle * chain[0, 1] + active * chain[1, 1]
            table[kind, age, BATTERY] = min(battery, levels - 1)
            table[kind, age, HARVESTING] = min(harvesting, 1.0)
            table[kind, age, FULL] = min(belief[kind, 0, -1] + belief[kind, 1, -1], 1.0)
            belief[kind] = moved
        # Against half the age, since a slow drift is invisible from one slot to the next. The decay is
        # geometric, so what is then left of it is near SETTLED squared.
        earlier = age - 2 * (age // 4 + 1)
        if age + 1 >= least and np.abs(table[:, age] - table[:, earlier]).max() < SETTLED:
            return table[:, : age + 1].copy()
    return table
