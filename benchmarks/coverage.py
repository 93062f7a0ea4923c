"""Do the intervals of ``evaluate`` cover the true rate? python -m benchmarks.coverage

The rewards are Gaussian, so a Gaussian plan's promise holds with a probability of exactly 90%.
The skewed machine keeps its own rewards, and its true rate comes from 20 million exact draws.
"""

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from drccmdp_gym import RandomRewards, Shifted, evaluate
from planners import Gaussian, plan

N_SEEDS = 200
ENVIRONMENTS = ("MachineReplacement-v0", "SkewedMachineReplacement-v0", "FrozenLake-v1", "Taxi-v4")
#: What the rewards' deviations are multiplied by.
SPREADS = (1, 1e-3)


def environment(env_id: str, spread: float) -> gym.Env:
    rewards = Shifted(scale=spread)
    if "Machine" in env_id:
        return gym.make(env_id, rewards=rewards)
    return RandomRewards(gym.make(env_id), 0.95, rewards)


def row(env_id: str, spread: float) -> str:
    env = environment(env_id, spread)
    mdp, rewards = env.get_wrapper_attr("mdp"), env.get_wrapper_attr("rewards")
    result, truth = plan(mdp, Gaussian(rewards.mean, rewards.covariance)), 0.9
    if "Skewed" in env_id:
        draws = (rewards.sample(1_000_000, seed) for seed in range(20))
        truth = np.mean([batch @ result.occupancy.ravel() >= result.value for batch in draws])
    found = [evaluate(result, env, seed=seed) for seed in range(N_SEEDS)]
    lows, highs = np.array([each.interval for each in found]).T
    exact_width = np.ptp(evaluate(result, env, method="exact").interval)
    widths = (highs - lows) / exact_width
    cells = [
        env_id,
        f"{spread:g}",
        f"{np.mean((lows <= truth) & (truth <= highs)):.1%}",
        f"{np.median(widths):.2f} ({widths.max():.2f})",
        f"{np.median([each.n_episodes for each in found]):,.0f}",
        f"{np.mean([each.needs_more_episodes for each in found]):.0%}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| environment | spread | covered | width (worst) | episodes | asks for more |")
    print("|---|--:|--:|--:|--:|--:|")
    jobs = (delayed(row)(env_id, spread) for spread in SPREADS for env_id in ENVIRONMENTS)
    for line in Parallel(-1, return_as="generator")(jobs):
        print(line, flush=True)
