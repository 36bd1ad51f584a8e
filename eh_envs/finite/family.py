from eh_envs.family import Family
from eh_envs.finite.drawing import scene
from eh_envs.finite.tabled import TabledModel
from eh_envs.finite.variables import variables
from eh_envs.finite.worlds import FiniteWorlds

FAMILY = Family(TabledModel, FiniteWorlds, scene, variables, lambda model: model.observation_rows)
