from eh_envs.family import Family
from eh_envs.sync_access.drawing import scene
from eh_envs.sync_access.model import SyncAccessModel
from eh_envs.sync_access.variables import variables
from eh_envs.sync_access.worlds import SyncAccessWorlds

FAMILY = Family(SyncAccessModel, SyncAccessWorlds, scene, variables)
