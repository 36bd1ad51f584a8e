from eh_envs.arrays import Records
from eh_envs.scene import Scene, shared_channel_scene
from eh_envs.sync_access.model import SyncAccessModel


def scene(model: SyncAccessModel, world: Records, nodes: Records) -> Scene:
    title = f"SYNC access, {world['age']} since SYNC"
    return shared_channel_scene(title, nodes, model.capacities, bool(world["collision"]), bool(world["sync"]))
