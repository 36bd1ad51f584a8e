"""Another project's algorithm, named as `module:attribute`.

The attribute is a Stable-Baselines3 class, or a function `(env, seed, steps) -> policy` that gets an SB3 `VecEnv`.
"""

import importlib
from typing import Any

from eh_agents.training.vec_env import make_vec_env
from eh_baselines.scoring.simulation import SEED_SPACING
from eh_envs.model import Model

DEFAULTS = {"steps": 200_000, "rows": 32}


def is_outside(algorithm: str) -> bool:
    return ":" in algorithm


def find_trainer(algorithm: str) -> Any:
    module, _, name = algorithm.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot load the algorithm {algorithm!r}: {error}") from None


def train_outside(algorithm: str, model: Model, central: bool, seed: int, settings: dict[str, Any]) -> Any:
    """Settings other than `steps` and `rows` are passed on as keywords."""
    trainer, options = find_trainer(algorithm), {**DEFAULTS, **settings}
    steps, worlds = options.pop("steps"), max(1, round(options.pop("rows") / (1 if central else model.agents)))
    env = make_vec_env(model, worlds, central=central, max_episode_steps=-1)
    view: Any = env.unwrapped
    # A trainer seeds its env with the run's seed, and neighbouring runs would then share worlds.
    view.seed = lambda seed=None, plain=view.seed: plain(None if seed is None else SEED_SPACING * seed)
    env.seed(seed)
    from eh_agents.training.loop import one_thread

    with one_thread():
        if hasattr(trainer, "learn"):
            return trainer(options.pop("policy", "MlpPolicy"), env, seed=seed, **options).learn(steps)
        return trainer(env, seed, steps, **options)
