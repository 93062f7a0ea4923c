"""Draw the two kinds of promise: for the expected return, and for one episode's."""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from drccmdp_gym import PolicyAgent, certify_agent, evaluate
from planners import Gaussian, plan

N_EPISODES = 20_000
env = gym.make("MachineReplacement-v0")
mdp, rewards = env.unwrapped.mdp, env.unwrapped.rewards
ambiguity = Gaussian(rewards.mean, rewards.covariance)
result = plan(mdp, ambiguity, epsilon=0.1)

envs, agent = gym.make_vec("MachineReplacement-v0", N_EPISODES), PolicyAgent(result, seed=0)
states, episodes = envs.reset(seed=0)[0], np.zeros(N_EPISODES)
for step in range(100):
    states, paid, *_ = envs.step(agent.predict(states)[0])
    episodes += (1 - mdp.discount) * mdp.discount**step * paid

panels = {
    "The expected return, under each possible set of rewards": (
        evaluate(result, env, n_draws=N_EPISODES, method="exact").values,
        result.value,
    ),
    "The return of a single episode, which has its own luck as well": (
        episodes,
        certify_agent(result, env, ambiguity, epsilon=0.1, episode=True).value,
    ),
}
figure = Figure(figsize=(7, 3.6), layout="constrained")
for axes, (title, (returns, promise)) in zip(
    figure.subplots(2, sharex=True, sharey=True), panels.items(), strict=True
):
    edges = promise + 0.08 * np.arange(-60, 70)
    parts = [returns[returns < promise], returns[returns >= promise]]
    axes.hist(parts, edges, stacked=True, color=["#D55E00", "#56B4E9"])
    axes.axvline(promise, color="k")
    label = f"promise {promise:.2f}  \nkept {np.mean(returns >= promise):.0%} of the time  "
    axes.text(promise, 0.9, label, ha="right", va="top", transform=axes.get_xaxis_transform())
    axes.set_title(title, fontsize=10, loc="left")
    axes.set(xlim=(14.5, 21.5), yticks=[])
    axes.spines[["left", "right", "top"]].set_visible(False)
axes.set_xlabel("return of the best policy on MachineReplacement-v0")
figure.savefig("two-promises.png", dpi=130)
print("saved two-promises.png")
