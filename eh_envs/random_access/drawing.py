from eh_envs.arrays import Records
from eh_envs.random_access.model import RandomAccessModel
from eh_envs.scene import Scene, shared_channel_scene


def scene(model: RandomAccessModel, world: Records, nodes: Records) -> Scene:
    title = "Random access"
    if len(model.scenario_matrix) > 1:
        title += f", scenario {world['scenario']}"
    return shared_channel_scene(title, nodes, model.capacities, lost=bool(world["collision"] or world["faded"]))
