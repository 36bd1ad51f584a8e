import numpy as np

from eh_envs.scheduling.model import SchedulingModel
from eh_envs.variables import Variable, first_few, whole


def variables(model: SchedulingModel) -> list[Variable]:
    """A node's belief follows from its age, in slots since it was scheduled, and from what was seen then."""
    _, ages, width = model.node_observations.shape
    scale, levels = model.age_scale, np.arange(1, ages + 1)

    def of_node(node: int) -> list[Variable]:
        first = node * width
        seen = [whole(f"seen_harvest_{node}", first + 1, 1)] * model.observe_harvest
        if model.observation == "raw":
            return [whole(f"scheduled_{node}", first, 1), *seen]
        age = Variable(f"age_{node}", lambda row: scale / row[first] - scale + 1, levels, edges=first_few(1))
        return [*seen, age]

    return [variable for node in range(model.nodes) for variable in of_node(node)]
