"""The view for EPyMARL, and what TorchRL asks of Gymnasium's."""

import gymnasium as gym
import numpy as np
import pytest

from support.rollouts import MULTI_AGENT_TASKS


@pytest.mark.parametrize("task", MULTI_AGENT_TASKS)
def test_the_agents_rewards_sum_to_the_teams(task):
    three = {"nodes": 3} | ({"harvest_scale": (8, 1, 0.5)} if "Uneven" in task else {})
    env, joint = gym.make(task.replace("EH/", "EH-PerAgent/"), **three), gym.make(task, **three)
    env.unwrapped.seed(4)
    env.action_space.seed(0)
    assert np.array_equal(np.ravel(env.reset()[0]), joint.reset(seed=4)[0]) and env.unwrapped.n_agents == 3
    for _ in range(30):
        actions = env.action_space.sample()
        (seen, rewards, *_), (expected, reward, *_) = env.step(actions), joint.step(np.array(actions))
        assert seen in env.observation_space and np.array_equal(np.ravel(seen), expected)
        assert len(rewards) == 3 and sum(rewards) == pytest.approx(reward)


@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_frameskip_is_refused_in_words_that_torchrl_knows(kind):
    with pytest.raises(kind, match="unexpected keyword argument 'frameskip'"):
        gym.make("EH/SingleNode-v0", frameskip=1)
