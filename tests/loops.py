"""The plain loop that ``evaluate`` has to agree with. It shares no code with it."""

import gymnasium as gym
import numpy as np
import pytest

from drccmdp_gym import RandomWeights

TABLE = np.array([[0.9, 0.1], [0.7, 0.3], [0.2, 0.8], [0, 1]])
#: Little noise in the rewards, so that the loop is a sharp test.
QUIET = {"keep_scales": (0.05, 0.1, 0.2, 0.475), "keep_shape": 200}


def machine(**options):
    """Short episodes, on which the choice of action matters."""
    return gym.make("SkewedMachineReplacement-v0", **{"discount": 0.6} | options)


def table_player():
    """An ``act`` that samples from ``TABLE``."""
    rng = np.random.default_rng(0)
    return lambda state, *_: int(rng.random() < TABLE[state, 1])


def episode_returns(env, act, vectors, discount=0.6, horizon=30):
    """``act(observation, info, is_start)`` gives an action. One episode for each vector."""
    returns = np.zeros(len(vectors))
    env.reset(seed=1)
    for episode, vector in enumerate(vectors):
        observation, info = env.reset(options=None if vector is None else {"reward_vector": vector})
        for time in range(horizon):
            observation, reward, *ends, info = env.step(act(observation, info, time == 0))
            returns[episode] += (1 - discount) * discount**time * reward
            if any(ends):
                break
    return returns


def assert_agrees(found, env, act, n_episodes=600, **options):
    """The mean over vectors and episodes, within four standard errors of each side."""
    returns = episode_returns(env, act, [None] * n_episodes, **options)
    error = np.sqrt(returns.var() / n_episodes + found.values.var() / len(found.values))
    assert found.mean == pytest.approx(returns.mean(), abs=4 * error + 1e-3)
    return error


class Toy(gym.Env):
    """One observation, ``length`` steps, and the features ``pay(self, action)``."""

    def __init__(self, pay, actions=None, length=1):
        self.observation_space = gym.spaces.Discrete(1)
        self.action_space = actions or gym.spaces.Discrete(2)
        self.pay, self.length, self.clock = pay, length, np.zeros(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock[0] = 0
        return 0, {}

    def step(self, action):
        self.clock[0] += 1
        return 0, np.array(self.pay(self, action), float), self.clock[0] >= self.length, False, {}


def weighted(env, mean=(1,), covariance=0, **options):
    """At discount 0.5, so that one step's return is half of its reward."""
    return RandomWeights(env, 0.5, mean=mean, covariance=covariance, **options)
