from dataclasses import replace

from eh_envs.arrays import Records
from eh_envs.scene import Scene, counted, shared_channel_scene
from eh_envs.sync_access.model import SyncAccessModel


def scene(model: SyncAccessModel, world: Records, nodes: Records) -> Scene:
    """A battery's note is its level at the last SYNC, which is all that the other nodes know of it."""
    status = "all batteries are announced" if world["sync"] else f"{counted(int(world['age']), 'slot')} since SYNC"
    channel = shared_channel_scene("SYNC access", status, nodes, model.capacities)
    drawn = [
        replace(node, note=f"SYNC: {level}", marks=(cost,))
        for node, level, cost in zip(channel.nodes, nodes["sync_battery"], model.costs.tolist(), strict=True)
    ]
    return replace(channel, nodes=drawn, mark="cost of a packet", sync=bool(world["sync"]))
