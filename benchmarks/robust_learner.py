"""How much of the planner's gain does the robust learner get? python -m benchmarks.robust_learner

A share of 0% is the risk-neutral policy's guarantee, and 100% is the optimum.
"""

import itertools
import sys
import time

import gymnasium as gym
import mo_gymnasium
import numpy as np
import torch

from drccmdp_gym import RandomRewards, RandomWeights, certify_agent, train_baseline
from planners import MDP, Expectation, KnownMoments, SampleCVaR, Wasserstein, certify, plan

N_SEEDS = 5
FRUIT_MEAN, FRUIT_DEVIATION = [1, 0.8, 0.6, 0.5, 0.4, 0.3], np.array([1, 0.6, 0.3, 0.2, 0.1, 0.05])
#: The set, ε and the steps.
ROWS = {
    "skewed machine, known moments": ("moments", 0.05, 200_000),
    "skewed machine, Wasserstein": ("wasserstein", 0.05, 200_000),
    "skewed machine, sample CVaR": ("cvar", 0.05, 200_000),
    "fruit tree, known moments": ("moments", 0.1, 150_000),
    "frozen lake, known moments": ("moments", 0.1, 200_000),
}


def fruit_tree() -> tuple[gym.Env, MDP]:
    """With it, one state whose actions are the leaves, which has the same returns."""
    tree, discount = mo_gymnasium.make("fruit-tree-v0"), 0.99
    leaves = []
    for path in itertools.product((0, 1), repeat=6):
        tree.reset()
        paid = np.array([tree.step(action)[1] for action in path], dtype=float)
        leaves.append((1 - discount) * discount ** np.arange(6) @ paid)
    env = RandomWeights(tree, discount, mean=FRUIT_MEAN, covariance=FRUIT_DEVIATION**2)
    return env, MDP(np.ones((1, len(leaves), 1)), discount, features=np.array(leaves))


def share(row: str, seed: int) -> float:
    kind, epsilon, timesteps = ROWS[row]
    if row.startswith("fruit"):
        env, mdp = fruit_tree()
    elif row.startswith("frozen"):
        env = RandomRewards(gym.make("FrozenLake-v1"), 0.95)
        mdp = env.mdp
    else:
        env = gym.make("SkewedMachineReplacement-v0")
        mdp = env.unwrapped.mdp
    rewards = env.get_wrapper_attr("rewards")
    ambiguity = {
        "moments": KnownMoments(rewards.mean, rewards.covariance),
        "wasserstein": Wasserstein(rewards.sample(300, seed), 0.3),
        "cvar": SampleCVaR(rewards.sample(300, seed)),
    }[kind]
    model = train_baseline("robust-ppo", env, timesteps, seed, ambiguity=ambiguity, epsilon=epsilon)
    reached = certify_agent(model, env, ambiguity, epsilon).value
    neutral = certify(mdp, plan(mdp, Expectation(rewards.mean)).policy, ambiguity, epsilon)
    return (reached - neutral) / (plan(mdp, ambiguity, epsilon).upper_bound - neutral)


def time_ratio(env: gym.Env) -> float:
    """Processor time against plain PPO's, as the least of five turns each."""
    times: dict[str, list[float]] = {"ppo": [], "robust-ppo": []}
    for name in [*times] * 5:
        started = time.process_time()
        train_baseline(name, env, 40_000)
        times[name].append(time.process_time() - started)
    return min(times["robust-ppo"]) / min(times["ppo"])


def continuous() -> None:
    """No optimum is known. The weights' moments are made up."""
    for env_id, options, mean, variances in (
        ("mo-mountaincar-v0", {}, [1, 0.5, 0.5], [0.01, 0.25, 0.25]),
        ("water-reservoir-v0", {"normalized_action": True}, [1, 1], [1, 0.01]),
    ):
        inner = mo_gymnasium.make(env_id, **options)
        env = RandomWeights(inner, 0.99, mean=mean, covariance=variances)
        for name in ("robust-ppo", "ppo"):
            found = certify_agent(train_baseline(name, env), env, KnownMoments(mean, variances))
            print(
                f"{env_id}, {name}: {found.interval[0]:.4f} to {found.interval[1]:.4f}", flush=True
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    chosen = sys.argv[1:] or [*ROWS, "time", "continuous"]
    for row in (row for row in ROWS if any(word in row for word in chosen)):
        shares = [share(row, seed) for seed in range(N_SEEDS)]
        print(f"| {row} | {np.median(shares):.1%} | {min(shares):.1%} |", flush=True)
    if "time" in chosen:
        machines = map(gym.make, ("SkewedMachineReplacement-v0", "MachineReplacement-v0"))
        for env in (*machines, fruit_tree()[0]):
            print(f"{env.unwrapped.spec.id}: {time_ratio(env):.2f} times PPO's time", flush=True)
    if "continuous" in chosen:
        continuous()
