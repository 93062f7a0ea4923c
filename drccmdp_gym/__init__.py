"""Gymnasium environments with random rewards, and out-of-sample tests of what policies promise.

Importing the package registers its environments.
"""

from drccmdp_gym.agents import PolicyAgent, policy_of
from drccmdp_gym.baselines import train_baseline
from drccmdp_gym.envs.toy_text import mdp_from_env
from drccmdp_gym.envs.wrapper import RandomRewards
from drccmdp_gym.evaluation import Evaluation, evaluate
from drccmdp_gym.files import read_mdp, read_samples
from drccmdp_gym.files.plans import load_plan, save_plan
from drccmdp_gym.rewards import Family, Mixture, Resampled, Shifted
from drccmdp_gym.study import StudyResult, load_study, run_study

__all__ = [
    "Evaluation",
    "Family",
    "Mixture",
    "PolicyAgent",
    "RandomRewards",
    "Resampled",
    "Shifted",
    "StudyResult",
    "evaluate",
    "load_plan",
    "load_study",
    "mdp_from_env",
    "policy_of",
    "read_mdp",
    "read_samples",
    "run_study",
    "save_plan",
    "train_baseline",
]
