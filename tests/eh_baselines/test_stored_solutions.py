"""Solutions that the first release pickled still play. Each is named by its task, its solver and what it earned."""

import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest

STORED = zipfile.Path(Path(__file__).with_name("stored") / "first-release.zip")


@pytest.mark.parametrize("name", [file.name for file in STORED.iterdir()])
def test_it_earns_what_it_did(name):
    solution, (task, _, earned) = pickle.loads((STORED / name).read_bytes()), name.split()
    env = gym.make_vec(f"EH/{task}-v0", 3, **solution.policy.model.to_dict())
    seen, state, total = env.reset(seed=1)[0], None, 0.0
    for _ in range(60):
        actions, state = solution.policy.predict(seen, state)
        seen, rewards, *_ = env.step(actions)
        total += rewards.sum()
    assert total == pytest.approx(float(earned)) and solution.settled
