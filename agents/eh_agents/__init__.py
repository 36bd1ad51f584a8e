"""Train agents on the tasks of `eh_envs`, and see how far they are from the optimum."""

from eh_agents.comparison import Comparison, compare
from eh_agents.evaluation import evaluate
from eh_agents.rows import Row
from eh_agents.sweeps.sweeping import sweep
from eh_agents.training.runs import Run, load_run
from eh_agents.training.start import resume, train
from eh_agents.vec_env import make_vec_env

__all__ = ["Comparison", "Row", "Run", "compare", "evaluate", "load_run", "make_vec_env", "resume", "sweep", "train"]
