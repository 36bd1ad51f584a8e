import numpy as np

from eh_envs.arrays import Array
from eh_envs.random_access.model import RandomAccessModel
from eh_envs.variables import Variable, clock, entry, listed, one_hot, whole


def variables(model: RandomAccessModel) -> list[Variable]:
    names, scales = model.observation_names, model.harvest_scales
    rate = model.scenario_law @ model.harvest_probs * scales.mean()
    rarest = np.clip(rate, 1e-6, 1 / model.nodes) / 4

    def edges(bins: int) -> Array:
        """Only rare packets are worth sending, so the shares of packets above the edges fall geometrically."""
        return model.worth.threshold(rarest ** np.linspace(0, 1, bins)[1:])

    found = [whole("battery", 0, model.capacity), Variable("utility", entry(1), bins=7, edges=edges)]
    if model.harvest_scale is not None:
        found.append(listed("harvest_scale", names.index("harvest_scale"), scales, scales, fixed=True))
    return [*found, *one_hot("scenario", names), *clock(model)]
