"""A P table whose states and actions do not count from 0."""

import gymnasium as gym
import numpy as np
import pytest

from drccmdp_gym import PolicyAgent, RandomRewards, evaluate, mdp_from_env
from planners import Expectation, plan


class Corridor(gym.Env):
    """States 5, 6 and 7, and actions −1, 0 and 1. It pays the state that it reaches."""

    observation_space = gym.spaces.Discrete(3, start=5)
    action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        self._at = 5
        return self._at, {}

    def step(self, action):
        assert action in (-1, 0, 1)
        self._at = int(min(max(self._at + action, 5), 7))
        return self._at, float(self._at), False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_table_on_a_wrapper_with_spaces_that_start_elsewhere(is_wrapped):
    env = gym.Wrapper(Corridor())
    ends = {s: {a: int(np.clip(s + a, 5, 7)) for a in (-1, 0, 1)} for s in (5, 6, 7)}
    env.P = {s: {a: [(1.0, to, to, False)] for a, to in row.items()} for s, row in ends.items()}
    if is_wrapped:
        env = gym.wrappers.TransformAction(env, lambda a: 2 - a, gym.spaces.Discrete(3, start=1))
    mdp, mean = mdp_from_env(env, 0.5)
    result = plan(mdp, Expectation(mean))
    assert (result.value, mdp.state_labels) == (pytest.approx(6.5), (5, 6, 7))
    assert plan(mdp_from_env(env, 0.5, initial=7)[0], Expectation(mean)).value == pytest.approx(7)
    noisy = RandomRewards(env, 0.5, covariance=0)
    assert noisy.step(PolicyAgent(result).predict(noisy.reset()[0])[0])[:2] == (1, 6)
    shifted = gym.wrappers.TransformObservation(noisy, lambda s: s + 5, env.observation_space)
    for each in (noisy, shifted):
        assert evaluate(result, each, n_draws=10, n_rollouts=7).mean == pytest.approx(6.5)
