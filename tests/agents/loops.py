"""The plain loop that ``evaluate`` has to agree with. It shares no code with it."""

import gymnasium as gym
import numpy as np
import pytest


def machine(**options):
    """Short episodes, on which the choice of action matters."""
    return gym.make("SkewedMachineReplacement-v0", **{"discount": 0.6} | options)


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
