from eh_envs.family import Family
from eh_envs.scheduling.drawing import scene
from eh_envs.scheduling.model import SchedulingModel
from eh_envs.scheduling.variables import variables
from eh_envs.scheduling.worlds import SchedulingWorlds

FAMILY = Family(SchedulingModel, SchedulingWorlds, scene, variables)
