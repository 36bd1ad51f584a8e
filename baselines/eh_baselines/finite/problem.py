"""A finite model as a sparse decision process, and the exact value of a table of action probabilities."""

from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import sparse

from eh_baselines.errors import NotApplicableError
from eh_baselines.markov.mdp import Mdp
from eh_baselines.markov.optimum import uniform_mdp
from eh_baselines.markov.sparse_chains import occupancy
from eh_envs.arrays import Array
from eh_envs.finite.tabled import TabledModel

# 1 stands for the long-run average.
Discount = Annotated[float, Field(gt=0, le=1)]
# Nearer to 1, rounding errors grow past the solvers' tolerances.
_MAX_DISCOUNT = 1 - 1e-9


def check_hidden(model: TabledModel) -> None:
    if not model.hides_state:
        raise NotApplicableError("the whole state is observed, so 'optimal' is the optimum")


def mixed_rows(laws: Array, rows: Any) -> Any:
    """[state, ...] from each state's [action] probabilities and [state × actions + action, ...]."""
    states, actions = laws.shape
    weights = sparse.csr_array((laws.ravel().copy(), np.arange(laws.size), np.arange(states + 1) * actions))
    weights.eliminate_zeros()
    return weights @ rows


class Problem:
    def __init__(self, model: TabledModel, discount: float = 1.0) -> None:
        if _MAX_DISCOUNT < discount < 1:
            raise ValueError(f"discount={discount}: must be at most {_MAX_DISCOUNT}, or 1 for the long-run average")
        tables, self.model, self.discount = model.model_tables, model, float(discount)
        self.states, self.actions = len(tables.states), len(tables.actions)
        self.sights, self.sight_of = len(model.model_sights[0]), model.model_sights[1]
        self.start = np.pad(tables.start, (0, self.states - len(tables.start)))
        chances = tables.triple_chances()
        starts = np.append(0, (np.diff(tables.first) // self.actions).repeat(self.actions).cumsum()).astype(np.int32)
        self.rewards = np.add.reduceat(chances * tables.rewards, starts[:-1]).reshape(self.states, self.actions)
        # [state × actions + action, next state]
        self.transitions = sparse.csr_array((chances, tables.targets.copy(), starts), (self.rewards.size, self.states))
        self.transitions.sum_duplicates()
        self.transitions.eliminate_zeros()

    @property
    def mdp(self) -> Mdp:
        return uniform_mdp(self.rewards, self.transitions)

    @cached_property
    def seen(self) -> Any:
        """[observation, state]: 1 where the state shows it."""
        return sparse.csr_array((np.ones(self.states), (self.sight_of, np.arange(self.states))))

    def chain(self, table: Array) -> tuple[Any, Array]:
        """The transitions and rewards under [observation, action] probabilities."""
        laws = table[self.sight_of]
        return mixed_rows(laws, self.transitions), (laws * self.rewards).sum(axis=1)

    def value(self, table: Array, warn: bool = True) -> float:
        transitions, rewards = self.chain(table)
        return float(occupancy(transitions, self.start, self.discount, warn) @ rewards)

    def by_sight(self, law: Array, quantities: Array) -> Array:
        """The mean of [state, ...] given each observation. The floor serves those that the law never meets."""
        weights = np.maximum(law, 0) + 1e-14 * law.sum()
        return self.seen @ (weights[:, None] * quantities) / (self.seen @ weights)[:, None]
