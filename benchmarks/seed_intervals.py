"""Do a study's 95% intervals over seeds cover the truth? python -m benchmarks.seed_intervals

Each row is a population of results, from which studies of a few seeds are drawn again and again.
The last is real: what the Gaussian planner promises on the skewed machine from 30 samples.
"""

import gymnasium as gym
import numpy as np
from scipy import stats

import drccmdp_gym  # noqa: F401
from drccmdp_gym.reports import intervals
from planners import Gaussian, plan

SEEDS = (2, 3, 5, 10, 20)
N_STUDIES = 20_000
N_PLANS = 2_000


def populations(rng: np.random.Generator) -> dict[str, np.ndarray]:
    size = 1_000_000
    has_failed = rng.random(size) < 0.1
    machine = gym.make("SkewedMachineReplacement-v0").unwrapped
    sets = (Gaussian.from_samples(machine.rewards.sample(30, rng)) for _ in range(N_PLANS))
    return {
        "Gaussian": rng.normal(size=size),
        "exponential": rng.exponential(size=size),
        "lognormal, σ = 1": rng.lognormal(size=size),
        "Gaussian, but one seed in ten is 10 deviations lower": rng.normal(-10.0 * has_failed),
        "promises on the skewed machine": np.array([plan(machine.mdp, x).value for x in sets]),
    }


def coverage(estimates: list[intervals.Estimate], truth: float) -> str:
    return f"{np.mean([each.low <= truth <= each.high for each in estimates]):.1%}"


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print(f"| results (mean / IQM) | {' | '.join(f'{n} seeds' for n in SEEDS)} |")
    print(f"|---|{'--:|' * len(SEEDS)}")
    for name, population in populations(rng).items():
        true_mean, true_iqm = population.mean(), stats.trim_mean(population, 0.25)
        cells = [name]
        for n_seeds in SEEDS:
            studies = rng.choice(population, (N_STUDIES, n_seeds))
            means = coverage([intervals.mean(study) for study in studies], true_mean)
            iqms = coverage([intervals.interquartile_mean(study) for study in studies], true_iqm)
            cells.append(f"{means} / {iqms}")
        print(f"| {' | '.join(cells)} |", flush=True)
