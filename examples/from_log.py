"""Collect a log with a plain env.step loop, and plan from it without the transitions."""

import gymnasium as gym

import drccmdp_gym  # noqa: F401 (it registers the environments)
from planners import Expectation, Log, certify, plan, plan_from_log

env = gym.make("MachineReplacement-v0")
env.reset(seed=0)
env.action_space.seed(0)

rows = []
for episode in range(300):
    state, _ = env.reset()
    for _ in range(30):  # Many short episodes show more reward vectors than a few long ones.
        action = int(env.action_space.sample() and env.action_space.sample())  # mostly keep
        next_state, reward, terminated, truncated, _ = env.step(action)
        rows.append((state, action, reward, next_state, terminated, episode))
        state = next_state
        if terminated or truncated:
            break

states, actions, rewards, next_states, ends, episodes = zip(*rows, strict=True)
log = Log(states, actions, rewards, next_states, terminated=ends, episodes=episodes)
result = plan_from_log(log, discount=0.85, confidence=0.9)
print(f"{log} promises a mean return of {result.value:.2f}", *result.notes, sep="\n")

mdp, truth = env.unwrapped.mdp, Expectation(env.unwrapped.rewards.mean)
print(f"it earns {certify(mdp, result, truth):.2f}, and the best is {plan(mdp, truth).value:.2f}")
