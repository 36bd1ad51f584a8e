from eh_envs.family import Family
from eh_envs.random_access.drawing import scene
from eh_envs.random_access.model import RandomAccessModel
from eh_envs.random_access.variables import variables
from eh_envs.random_access.worlds import RandomAccessWorlds

FAMILY = Family(RandomAccessModel, RandomAccessWorlds, scene, variables)
