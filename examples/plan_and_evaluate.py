"""Skewed costs break the Gaussian promise. The one made from moments alone holds."""

import gymnasium as gym

from drccmdp_gym import PolicyAgent, evaluate
from planners import Gaussian, KnownMoments, plan

env = gym.make("SkewedMachineReplacement-v0")
mdp, rewards = env.unwrapped.mdp, env.unwrapped.rewards

for ambiguity in (Gaussian, KnownMoments):
    result = plan(mdp, ambiguity(rewards.mean, rewards.covariance), epsilon=0.05)
    found = evaluate(PolicyAgent(result), env, result.value, epsilon=0.05, method="exact")
    print(
        f"{ambiguity.__name__} promised {result.value:.2f} with probability 95%, "
        f"and kept it on {found.satisfaction:.1%} of draws"
    )
