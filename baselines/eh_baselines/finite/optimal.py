"""The optimum of an agent that sees the whole state. It bounds every policy; `markov.optimum` has the proof."""

import warnings
from typing import Any

import numpy as np

from eh_baselines.errors import ConvergenceWarning
from eh_baselines.finite.policies import TablePolicy, table_solution
from eh_baselines.finite.problem import Discount, Problem
from eh_baselines.markov.optimum import Optimum, optimum
from eh_baselines.solution import Solution
from eh_envs.finite.tabled import TabledModel

_LARGE = 10_000


def optimal(model: TabledModel, *, discount: Discount = 1.0) -> Solution:
    """Where `observe` hides some of the state, the policy plays the task made with `solution.env_kwargs`."""
    env_kwargs = {"observe_all": True} if model.hides_state else {}
    problem = Problem(model.replace(**env_kwargs) if env_kwargs else model, discount)
    found, table = optimum(problem.mdp, problem.start, discount), np.zeros((problem.sights, problem.actions))
    table[problem.sight_of, found.pairs % problem.actions] = 1.0
    report: dict[str, Any] = {"iterations": found.iterations, "converged": found.converged, "upper_bound": found.upper}
    if problem.states > _LARGE and found.upper - found.lower <= 1e-7 * abs(found.upper):
        # The policy's value lies between these two, and solving its chain again would take as long.
        return Solution(policy=TablePolicy(problem.model, table), value=found.lower, env_kwargs=env_kwargs, **report)
    return table_solution(problem, table, env_kwargs=env_kwargs, **report)


def upper(name: str, found: Optimum) -> float:
    if not found.converged:
        warnings.warn(
            f"{name} stopped at its limit: the bound holds, but may be loose", ConvergenceWarning, stacklevel=5
        )
    return found.upper


def optimal_bound(model: TabledModel, *, discount: Discount = 1.0) -> float:
    problem = Problem(model, discount)
    return upper("optimal", optimum(problem.mdp, problem.start, discount))
