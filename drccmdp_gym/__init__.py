"""Gymnasium environments with random rewards, and honest evaluation of chance constraints."""

from drccmdp_gym.agents import PolicyAgent, policy_of
from drccmdp_gym.baselines import train_baseline
from drccmdp_gym.envs.toy_text import mdp_from_env
from drccmdp_gym.envs.wrapper import RandomRewards
from drccmdp_gym.evaluation import Evaluation, evaluate
from drccmdp_gym.rewards import Family, Mixture, Resampled, Shifted
