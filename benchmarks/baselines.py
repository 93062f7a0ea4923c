"""Are the baselines fair opponents? python -m benchmarks.baselines"""

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from drccmdp_gym import policy_of, train_baseline
from drccmdp_gym.baselines.algorithms import BASELINES
from planners import Expectation, certify, plan

ENVIRONMENTS = ("MachineReplacement-v0", "SkewedMachineReplacement-v0")


def gap_closed(name: str, env_id: str, seed: int) -> float:
    """The share of the way from a uniformly random policy to the risk-neutral optimum."""
    env = gym.make(env_id)
    mdp, neutral = env.unwrapped.mdp, Expectation(env.unwrapped.rewards.mean)
    uniform = certify(mdp, np.full(mdp.shape, 1 / mdp.n_actions), neutral)
    learned = certify(mdp, policy_of(train_baseline(name, env, seed=seed), env), neutral)
    return (learned - uniform) / (plan(mdp, neutral).value - uniform)


if __name__ == "__main__":
    print(f"| baseline | {' | '.join(ENVIRONMENTS)} |\n|---|--:|--:|")
    for baseline in (name for name, each in BASELINES.items() if not each.is_robust):
        cells = []
        for environment in ENVIRONMENTS:
            shares = Parallel(-1)(delayed(gap_closed)(baseline, environment, s) for s in range(5))
            cells.append(f"{np.median(shares):.1%} (worst {min(shares):.1%})")
        print(f"| {baseline} | {' | '.join(cells)} |", flush=True)
