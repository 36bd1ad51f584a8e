from typing import Any

import numpy as np

from eh_agents.families.family import Family, Tuning
from eh_agents.families.portraits import MOST_LINES, Portrait, means_by, played
from eh_envs.finite.tabled import TabledModel

_SETTINGS: Tuning = {
    "all": {"hidden": [64, 64], "gamma": 0.995},
    "ppo": {
        "steps": 1_500_000,
        "rows": 256,
        "n_steps": 64,
        "batch_size": 2048,
        "gae_lambda": 0.8,
        "ent_coef": 0.01,
        "learning_rate": 2e-3,
        "warm_up": 0.03,
    },
}
# With hidden state the critic cannot be trusted for long.
_HIDDEN: Tuning = {"ppo": {"gae_lambda": 0.95, "steps": 2_000_000, "ent_coef": 0.02}}
_MOST_KNOTS = 24


def _knots(model: TabledModel) -> list[list[float]]:
    """Every value of an entry that has few. Of one that has many, the lowest ones and then ever fewer."""
    knots = []
    for column in model.observation_rows.T:
        values = np.unique(column)
        if len(values) > _MOST_KNOTS:
            ranks = np.append(np.geomspace(1, len(values), 18), np.linspace(1, len(values), 10))
            values = values[np.unique(ranks.round().astype(int)) - 1]
        knots.append(values.tolist())
    return knots


def _portrait(policy: Any, model: TabledModel, central: bool) -> Portrait:
    """The action against the observed variable that has most values, for the commonest values of the next one."""
    state, _, actions, _ = played(policy, model, central)
    sights, sight_of_state = model.model_sights
    seen = [np.unique(column, return_inverse=True) for column in sights[sight_of_state[state["state"]]].T]
    order = np.argsort([-len(values) for values, _ in seen], kind="stable")
    (values, ranks), names, lines = seen[order[0]], model.observation_names, {}
    conditions = {"": np.ones(len(ranks), bool)}
    if len(order) > 1:
        others, other_ranks = seen[order[1]]
        common = np.sort(np.argsort(-np.bincount(other_ranks))[:MOST_LINES])
        conditions = {f"{names[order[1]]} {others[rank]:g}": other_ranks == rank for rank in common}
    for label, here in conditions.items():
        met, means = means_by(ranks[here], actions[here])
        lines[label] = values[met], means
    return Portrait(names[order[0]], "mean action index", lines)


FAMILY = Family(
    settings=lambda model: [_SETTINGS, _HIDDEN] if model.hides_state else [_SETTINGS], knots=_knots, portrait=_portrait
)
