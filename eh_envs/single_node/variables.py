import numpy as np

from eh_envs.single_node.model import SingleNodeModel
from eh_envs.variables import Variable, clock, entry, listed, one_hot, whole


def variables(model: SingleNodeModel) -> list[Variable]:
    """The last scenario's belief follows from the others', and `affordable` from the gauge."""
    names = model.observation_names
    scenario = one_hot("scenario", names)
    if model.hidden_scenario:
        believed = [name for name in names if name.startswith("scenario_")][:-1]
        scenario = [
            Variable(name, entry(names.index(name)), bins=8, edges=lambda bins: np.arange(1, bins) / bins)
            for name in believed
        ]
    return [
        whole("soc", 0, len(model.interval_starts) - 1),
        listed("channel", 1, model.gains, model.gains / model.gains[-1]),
        listed("last_draw", 2, model.draws, model.draws / model.max_draw),
        whole("outage", 3, 1),
        *scenario,
        *one_hot("channel_state", names),
        *clock(model),
    ]
