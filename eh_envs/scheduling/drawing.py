from eh_envs.arrays import Records
from eh_envs.scene import NodeScene, Outcome, Scene, counted
from eh_envs.scheduling.model import SchedulingModel


def _outcome(node: Records) -> Outcome:
    if not node["scheduled"]:
        return "idle"
    return "sent" if node["delivered"] else "lost"


def scene(model: SchedulingModel, _: Records, nodes: Records) -> Scene:
    # A half-duplex node harvests nothing in the slot in which it is scheduled, which leaves its age at 1.
    harvests = nodes["harvesting"] & ~((nodes["age"] == 1) & (model.variant == "half-duplex"))
    drawn = [
        NodeScene(int(node["battery"]), model.storage, int(harvest), _outcome(node), f"age {node['age']}")
        for node, harvest in zip(nodes, harvests, strict=True)
    ]
    empty = sum(node.outcome == "lost" for node in drawn)
    event = f"collected {counted(int(nodes['delivered'].sum()), 'unit')}"
    if empty:
        event += f", {counted(empty, 'node')} empty"
    status = f"{counted(model.nodes, 'node')}, {counted(model.channels, 'channel')}"
    return Scene("Scheduling", drawn, event, "was empty", status)
