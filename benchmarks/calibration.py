"""Do calibrated promises hold with their stated confidence? python -m benchmarks.calibration"""

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from benchmarks.baselines import ENVIRONMENTS
from planners import Gaussian, KnownMoments, Plan, Wasserstein, calibrate, plan

EPSILON, CONFIDENCE = 0.1, 0.9
SAMPLE_SIZES = (30, 100, 300)
N_DATA_SETS, N_TEST_DRAWS = 200, 1_000_000


def plans(env_id: str, n_samples: int, seed: int) -> dict[str, Plan]:
    env = gym.make(f"drccmdp_gym:{env_id}").unwrapped
    mdp, samples = env.mdp, env.rewards.sample(n_samples, np.random.default_rng([n_samples, seed]))
    return {
        "plug-in Gaussian": plan(mdp, Gaussian.from_samples(samples), EPSILON),
        "sample quantile": plan(mdp, Wasserstein(samples, 0), EPSILON),
        "known moments, estimated": plan(mdp, KnownMoments.from_samples(samples), EPSILON),
    } | {
        f"calibrated {name}": calibrate(
            mdp, samples, name, EPSILON, confidence=CONFIDENCE, seed=seed
        ).plan
        for name in ("bounded-covariance", "kl")
    }


def report(env_id: str) -> None:
    env = gym.make(env_id).unwrapped
    fresh = env.rewards.sample(N_TEST_DRAWS, 2**32)
    cells: dict[str, list[str]] = {}
    for n_samples in SAMPLE_SIZES:
        runs = Parallel(-1)(delayed(plans)(env_id, n_samples, seed) for seed in range(N_DATA_SETS))
        for method in runs[0]:
            results = [run[method] for run in runs]
            rates = np.array([np.mean(fresh @ r.occupancy.ravel() >= r.value) for r in results])
            promise = np.mean([result.value for result in results])
            cells.setdefault(method, []).append(
                f"{np.mean(rates >= 1 - EPSILON):.1%}, {promise:.2f}"
            )
    true_moments = plan(env.mdp, KnownMoments(env.rewards.mean, env.rewards.covariance), EPSILON)
    print(f"\n{env_id}: the true moments promise {true_moments.value:.2f}.\n")
    print(f"| method | {' | '.join(f'{n} samples' for n in SAMPLE_SIZES)} |\n|---|--:|--:|--:|")
    for method, row in cells.items():
        print(f"| {method} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    print("Each cell: the share of data sets whose promise truly holds, and the mean promise.")
    for environment in ENVIRONMENTS:
        report(environment)
