"""Spaces that SB3 does not take as they are, and the units of a learner's buffer."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import DQN, PPO

from drccmdp_gym import RandomWeights, evaluate, train_baseline

FEW = {"n_draws": 20, "n_rollouts": 1}


class Sign(gym.Env):
    """Shows 4 or 6, and pays 1 for the action −1 at 4, or the action 1 at 6."""

    def __init__(self, has_parts=False):
        self.has_parts, shown = has_parts, spaces.Discrete(3, start=4)
        self.observation_space = spaces.Dict({"sign": shown}) if has_parts else shown
        self.action_space = spaces.MultiDiscrete([3], start=[-1])
        if not has_parts:
            self.action_space = spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = int(self.np_random.choice([4, 6]))
        return {"sign": self.shown} if self.has_parts else self.shown, {}

    def step(self, action):
        assert action in self.action_space
        reward = float(np.sum(action) == self.shown - 5)
        return self.reset()[0], reward, True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize(("has_parts", "horizon"), [(False, None), (True, 1)])
def test_a_learner_uses_all_of_a_space_that_starts_elsewhere(has_parts, horizon):
    env = RandomWeights(Sign(has_parts), 1, horizon=horizon)
    with pytest.warns(UserWarning, match="SB3 counts from 0"):
        model = train_baseline("a2c", env, 640, n_envs=8)
    assert evaluate(model, env, deterministic=True, **FEW).mean == 1


def test_a_model_that_was_given_such_a_space_as_it_is_is_refused():
    with pytest.raises(ValueError, match="has not learned Discrete"):
        evaluate(PPO("MlpPolicy", Sign()), RandomWeights(Sign(), 1))


@pytest.mark.slow
def test_a_model_that_trained_on_transposed_images_plays_as_it_predicts():
    def picture(age):
        return np.random.default_rng(age).integers(256, size=(6, 5, 3), dtype=np.uint8)

    machine = gym.make("MachineReplacement-v0", n_states=4)
    env = gym.wrappers.TransformObservation(machine, picture, spaces.Box(0, 255, (6, 5, 3), "u1"))
    model = train_baseline("a2c", env, 10, n_envs=2)
    assert model.observation_space.shape == (3, 6, 5)
    actions = [int(model.predict(picture(age), deterministic=True)[0]) for age in range(4)]
    found = evaluate(model, env, deterministic=True, method="exact", n_draws=5)
    assert found.mean == pytest.approx(evaluate(actions, machine, method="exact", n_draws=5).mean)


def test_a_saved_buffer_says_how_its_rewards_were_standardised(tmp_path):
    env = gym.make("SkewedMachineReplacement-v0", repair_deviation=1e-6)
    model = train_baseline("dqn", env, 200, n_envs=2, buffer_size=200)
    model.save_replay_buffer(tmp_path / "buffer.pkl")
    other = DQN("MlpPolicy", env, buffer_size=1)
    other.load_replay_buffer(tmp_path / "buffer.pkl")
    buffer = other.replay_buffer
    repairs = buffer.rewards[buffer.actions[..., 0] == 1]
    np.testing.assert_allclose(buffer.reward_shift + buffer.reward_scale * repairs, -100, 1e-5)
    assert buffer.standardised_until == buffer.pos
