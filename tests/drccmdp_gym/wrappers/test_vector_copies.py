"""One copy stands for a vector environment only if the others are like it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv
from sb3_contrib.common.wrappers import ActionMasker

from drccmdp_gym import RandomCosts, RandomRewards, RandomWeights, evaluate
from tests.drccmdp_gym.evaluation.test_budget import Reports
from tests.loops import machine


def mean_in(make, settings):
    envs = SyncVectorEnv([lambda x=x: make(x) for x in settings])
    return evaluate(np.zeros(envs.single_observation_space.n, int), envs, n_draws=5).mean


def lake_that_pays(at_goal):
    """The pairs' mean rewards stay as they are."""
    env = gym.make("FrozenLake-v1")
    _, to, _, _ = env.unwrapped.P[0][0][0]
    env.unwrapped.P[0][0] = [(0.5, to, at_goal, False), (0.5, 4, -at_goal, False)]
    return RandomRewards(env, 0.5)


def counted(scale):
    return RandomCosts(machine(), features=lambda *_: [scale], mean=[1], covariance=0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda x: machine(horizon=x), "horizon"),
        (lambda x: machine(normalize=x == 1), "normalize"),
        (lambda x: machine(initial=x), "starts"),
        (lake_that_pays, "outcomes"),
        (lambda x: wrappers.TransformReward(machine(), lambda reward: x * reward), "episodes"),
        (lambda x: Reports(machine(), lambda *_: x), "episodes"),
        (lambda x: ActionMasker(machine(), lambda _: np.array([True, x == 1])), "episodes"),
        (counted, "episodes"),
    ],
)
def test_copies_that_differ_are_refused(make, cause):
    with pytest.raises(ValueError, match=f"differ in their .*{cause}"):
        mean_in(make, [1, 1, 2])


def test_a_setting_that_a_few_episodes_do_not_show_is_named():
    with pytest.warns(UserWarning, match=r"differ in ClipReward\.min_reward"):
        mean_in(lambda x: wrappers.ClipReward(machine(), min_reward=x), [-1e5, -1e6])


class Noisy(gym.RewardWrapper):
    def __init__(self, env, seed):
        super().__init__(env)
        self.rng, self.n_steps = np.random.default_rng(seed), 0

    def reward(self, reward):
        self.n_steps += 1
        return reward + self.rng.normal()


@pytest.mark.filterwarnings("error")
def test_copies_may_differ_in_their_seeds_and_their_past(monkeypatch):
    monkeypatch.setattr("drccmdp_gym.rollout.check_wrappers.CHECK_STEPS", 100)
    envs = SyncVectorEnv(
        [lambda x=x: Noisy(RandomWeights(gym.make("CartPole-v1"), 1), x) for x in (1, 2)]
    )
    envs.reset(seed=0)
    for _ in range(30):
        envs.step(np.array([0, 1]))
    assert 8 < evaluate(lambda _: 0, envs, n_draws=5, n_rollouts=4).mean < 13
