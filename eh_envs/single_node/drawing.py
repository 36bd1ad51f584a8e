from eh_envs.arrays import Records
from eh_envs.scene import NodeScene, Outcome, Scene
from eh_envs.single_node.model import SingleNodeModel

_MOST_MARKS = 10


def scene(model: SingleNodeModel, world: Records, _: Records) -> Scene:
    edges = model.interval_starts[1:].tolist()
    reading, draw = int(world["reading"]), int(world["draw"])
    gauge = {0: "no gauge", 1: f"gauge {'HIGH' if reading else 'LOW'}"}.get(len(edges), f"gauge {reading}")
    outcome: Outcome = "lost" if world["outage"] else "sent" if draw else "idle"
    node = NodeScene(
        int(world["battery"]),
        model.capacity,
        int(world["harvest"]),
        outcome,
        note=gauge,
        marks=tuple(edges) if len(edges) <= _MOST_MARKS else (),
    )
    event = {"lost": f"outage: asked for {draw}", "sent": f"drew {draw}", "idle": "idle"}[outcome]
    status = f"next channel gain {model.gains[world['channel']]:.3g}"
    if len(model.scenario_matrix) > 1:
        status += f", scenario {world['scenario']}"
    return Scene("Single node", [node], event, "outage", status, mark="gauge edge")
