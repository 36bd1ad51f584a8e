"""The best known policies and proven upper bounds for the tasks of `eh_envs`."""

from eh_baselines.errors import ConvergenceWarning, NotApplicableError, TooLargeError
from eh_baselines.registry import Entry, available, bound, register_baseline, register_bound, solve
from eh_baselines.solution import Score, Solution

__all__ = [
    "ConvergenceWarning",
    "Entry",
    "NotApplicableError",
    "Score",
    "Solution",
    "TooLargeError",
    "available",
    "bound",
    "register_baseline",
    "register_bound",
    "solve",
]
