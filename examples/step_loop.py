"""Run a planned policy in a plain env.step loop."""

import gymnasium as gym

from drccmdp_gym import PolicyAgent
from planners import KnownMoments, plan

env = gym.make("MachineReplacement-v0", render_mode="ansi")
mdp, rewards = env.unwrapped.mdp, env.unwrapped.rewards
agent = PolicyAgent(plan(mdp, KnownMoments(rewards.mean, rewards.covariance)), seed=0)

observation, info = env.reset(seed=0)
total, weight, truncated = 0.0, 1 - mdp.discount, False
while not truncated:
    action, _ = agent.predict(observation)
    observation, reward, terminated, truncated, info = env.step(action)
    total += weight * reward
    weight *= mdp.discount

print(env.render())
print(f"normalised return {total:.2f}")
