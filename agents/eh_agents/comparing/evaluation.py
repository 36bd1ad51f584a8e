"""Scoring one policy."""

from typing import Any

from eh_baselines.scoring import Method, score_policy
from eh_baselines.solution import Score
from eh_envs.registry import make_model


def evaluate(
    policy: Any,
    task: Any,
    /,
    *,
    deterministic: bool = True,
    central: bool | None = None,
    method: Method = "auto",
    seed: int = 0,
    worlds: int | None = None,
    slots: int | None = None,
    **parameters: Any,
) -> Score:
    """The long-run reward a slot (or the expected return, where episodes end) of anything with `predict`.

    A function from an observation to an action will do too. `task` is an id, a model or any view, and other
    keywords change its parameters. A trace is scored on its held-out part.

    A memoryless policy is scored exactly where its chain fits. Any other is simulated in `worlds` independent
    worlds for `slots` slots after a burn-in. `method` can insist on "exact" or "simulate". Say `central=True` for
    a function that plays the Gymnasium view of a task with many nodes.
    """
    model = make_model(task, **parameters).held_out()
    return score_policy(
        policy,
        model,
        method=method,
        central=central,
        deterministic=deterministic,
        seed=seed,
        worlds=worlds,
        slots=slots,
    )
