import numpy as np

from eh_envs.arrays import Records
from eh_envs.finite.tabled import TabledModel
from eh_envs.scene import Gauge, Scene


def scene(model: TabledModel, world: Records, _: Records) -> Scene:
    tables, (sights, sight_of_state) = model.model_tables, model.model_sights
    seen = dict(zip(model.observation_names, sights[sight_of_state[world["state"]]].tolist(), strict=True))
    # A variable is hidden if this observation leaves it open.
    open_ranges = np.ptp(tables.states[sight_of_state == sight_of_state[world["state"]]], axis=0)
    gauges = tuple(
        Gauge(name, int(column[world["state"]]), int(column.min()), int(column.max()), hidden=bool(open_range))
        for name, column, open_range in zip(tables.variables, tables.states.T, open_ranges, strict=True)
    )
    event = "start" if world["action"] < 0 else f"action {tables.actions[world['action']]}"
    status = f"reward {world['reward']:.4g}"
    if model.hides_state:
        status += "; sees " + ", ".join(f"{name}={value:g}" for name, value in seen.items())
    return Scene(model.model_name, [], event, "", status, gauges=gauges)
