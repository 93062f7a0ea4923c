"""Plan for Gymnasium's CliffWalking, run the plan there, then make the rewards uncertain."""

import gymnasium as gym

from drccmdp_gym import PolicyAgent, RandomRewards, evaluate, mdp_from_env
from planners import Expectation, Gaussian, plan

DISCOUNT = 0.99
env = gym.make("CliffWalking-v1")
mdp, mean = mdp_from_env(env, DISCOUNT)
shortest = plan(mdp, Expectation(mean))

agent, (observation, _) = PolicyAgent(shortest), env.reset(seed=0)
earned, weight, terminated = 0.0, 1.0, False
while not terminated:
    observation, reward, terminated, _, _ = env.step(agent.predict(observation)[0])
    earned, weight = earned + weight * reward, weight * DISCOUNT
print(f"planned {shortest.value / (1 - DISCOUNT):.3f}, earned {earned:.3f}")

uncertain = RandomRewards(env, DISCOUNT, covariance=1.0)
careful = plan(mdp, Gaussian(uncertain.rewards.mean, uncertain.rewards.covariance))
found = evaluate(careful, uncertain, careful.value, method="exact")
print(
    f"with noise, {careful.value / (1 - DISCOUNT):.3f} holds on {found.satisfaction:.1%} of draws"
)
