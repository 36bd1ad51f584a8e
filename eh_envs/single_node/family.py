from eh_envs.family import Family
from eh_envs.single_node.drawing import scene
from eh_envs.single_node.model import SingleNodeModel
from eh_envs.single_node.variables import variables
from eh_envs.single_node.worlds import SingleNodeWorlds

FAMILY = Family(SingleNodeModel, SingleNodeWorlds, scene, variables)
