"""What one slot looks like, whatever draws it."""

from dataclasses import dataclass
from typing import Literal

from eh_envs.arrays import Array, Records

Outcome = Literal["idle", "sent", "lost"]


@dataclass(frozen=True)
class NodeScene:
    battery: int
    capacity: int
    harvest: int
    outcome: Outcome
    note: str = ""
    marks: tuple[int, ...] = ()  # battery levels at which to draw a line


@dataclass(frozen=True)
class Scene:
    title: str
    nodes: list[NodeScene]
    event: str = ""
    alarm: bool = False
    sync: bool = False


def shared_channel_scene(title: str, nodes: Records, capacities: Array, lost: bool, sync: bool = False) -> Scene:
    """Nodes on one collision channel, from records with a `battery`, a `harvest` and `sent`."""
    fate: Outcome = "lost" if lost else "sent"
    drawn = [
        NodeScene(int(node["battery"]), int(capacity), int(node["harvest"]), fate if node["sent"] else "idle")
        for node, capacity in zip(nodes, capacities, strict=True)
    ]
    senders = nodes["sent"].nonzero()[0]
    if len(senders) > 1:
        event = f"COLLISION of {len(senders)} nodes"
    elif len(senders) == 1:
        event = f"node {senders[0]} {'faded out' if lost else 'got through'}"
    else:
        event = "channel idle"
    return Scene(title, drawn, event, alarm=lost, sync=sync)
