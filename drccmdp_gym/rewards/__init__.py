"""Distributions of the reward vector: what an environment's ``rewards`` argument accepts."""

from drccmdp_gym.rewards.combinations import Mixture, Resampled, Shifted
from drccmdp_gym.rewards.families import Family

__all__ = ["Family", "Mixture", "Resampled", "Shifted"]
