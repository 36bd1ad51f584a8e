from eh_envs.finite.tabled import TabledModel
from eh_envs.variables import Variable, listed


def variables(model: TabledModel) -> list[Variable]:
    sights, rows = model.model_sights[0], model.observation_rows
    columns = [own.astype(int) if (own % 1 == 0).all() and abs(own).max() < 2**53 else own for own in sights.T]
    return [listed(name, index, columns[index], rows[:, index]) for index, name in enumerate(model.observation_names)]
