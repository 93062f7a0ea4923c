"""Oversize input is refused before it claims any memory."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from drccmdp_gym import RandomWeights, read_log
from planners import MDP, Log

HUGE = 10**12
STEPS = {"state": [0, 0], "action": [0, 1], "reward": [1, 2], "next_state": [0, 0]}


@pytest.mark.parametrize(
    "call",
    [
        lambda: MDP(sparse.coo_array((HUGE, HUGE)), 0.9),
        lambda: MDP(sparse.coo_array((HUGE, 10)), 0.9),
        lambda: MDP(np.ones((1, 1, 1)), 0.9, horizon=10**6 + 1),
        lambda: MDP.from_quantecon([1], [[1]], 0.9, [0], [HUGE]),
        lambda: Log([0], [0], [1], [0], n_states=HUGE),
        lambda: read_log(STEPS, n_states=HUGE),
        lambda: read_log(STEPS, n_actions=HUGE),
        lambda: read_log(STEPS, n_states=10**7, n_actions=10**7),
        lambda: read_log(STEPS, n_envs=10**30),
        lambda: read_log(STEPS, max_episode_steps=10**30),
        lambda: gym.make("MachineReplacement-v0", n_states=HUGE),
        lambda: gym.make("MachineReplacement-v0", covariance_rank=HUGE),
        lambda: gym.make("BusEngineReplacement-v0", n_states=HUGE),
        lambda: gym.make_vec("MachineReplacement-v0", HUGE),
        lambda: gym.make_vec("MachineReplacement-v0", 10**6, n_states=1000).reset(),
        lambda: RandomWeights(gym.make("CartPole-v1"), 1, horizon=HUGE),
    ],
)
def test_each_size_has_a_limit(call):
    with pytest.raises(ValueError, match=r"limit (of|is) [\d,]+"):
        call()
