from eh_envs.finite.tabled import TabledModel
from eh_envs.variables import Variable, listed


def variables(model: TabledModel) -> list[Variable]:
    sights, rows = model.model_sights[0], model.observation_rows
    return [listed(name, index, sights[:, index], rows[:, index]) for index, name in enumerate(model.observation_names)]
