from eh_envs.arrays import Records
from eh_envs.random_access.model import RandomAccessModel
from eh_envs.scene import Scene, counted, shared_channel_scene


def scene(model: RandomAccessModel, world: Records, nodes: Records) -> Scene:
    status = counted(model.nodes, "node")
    if len(model.scenario_matrix) > 1:
        status += f", scenario {world['scenario']}"
    return shared_channel_scene("Random access", status, nodes, model.capacities, bool(world["faded"]))
