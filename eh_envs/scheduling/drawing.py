from eh_envs.arrays import Records
from eh_envs.scene import NodeScene, Outcome, Scene
from eh_envs.scheduling.model import SchedulingModel


def _outcome(node: Records) -> Outcome:
    if not node["scheduled"]:
        return "idle"
    return "sent" if node["delivered"] else "lost"


def scene(model: SchedulingModel, nodes: Records) -> Scene:
    harvests = nodes["harvesting"] & ~(nodes["scheduled"] & (model.variant == "half-duplex"))
    drawn = [
        NodeScene(int(node["battery"]), model.storage, int(harvest), _outcome(node), f"age {node['age']}")
        for node, harvest in zip(nodes, harvests, strict=True)
    ]
    empty = sum(node.outcome == "lost" for node in drawn)
    event = f"collected {nodes['delivered'].sum()}" + (f", {empty} scheduled EMPTY" if empty else "")
    return Scene("Scheduling", drawn, event, alarm=empty == model.channels)
