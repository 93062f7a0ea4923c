"""Train PPO behind VecNormalize, save it, load it, then evaluate and certify it. Needs sb3."""

import tempfile
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from drccmdp_gym import certify_agent, evaluate
from planners import KnownMoments


def make_env():
    return gym.wrappers.FlattenObservation(gym.make("MachineReplacement-v0"))


with tempfile.TemporaryDirectory() as folder:
    model_file, statistics_file = Path(folder, "ppo.zip"), str(Path(folder, "statistics.pkl"))
    venv = VecNormalize(make_vec_env(make_env, n_envs=8, seed=0), gamma=0.85)
    PPO("MlpPolicy", venv, n_steps=128, gamma=0.85, seed=0).learn(8_000).save(model_file)
    venv.save(statistics_file)

    # Both files hold pickles, so load only those that you trust.
    model = PPO.load(model_file)
    venv = VecNormalize.load(statistics_file, make_vec_env(make_env))
    venv.training = venv.norm_reward = False

rewards = make_env().unwrapped.rewards
ambiguity = KnownMoments(rewards.mean, rewards.covariance)
expected = certify_agent(model, venv, ambiguity, epsilon=0.1)
single = certify_agent(model, venv, ambiguity, epsilon=0.1, episode=True)

held = evaluate(model, venv, expected.value).satisfaction
print(
    f"expected return: {expected.value:.2f} is {expected.status}, and held on {held:.1%} of draws"
)
held = evaluate(model, venv, single.value).episode_satisfaction
print(f"one episode: {single.value:.2f} is {single.status}, and held on {held:.1%} of episodes")
