"""False alarms and power of the test for rewards that depend on the step.

Run it as python -m benchmarks.step_dependence.
"""

import argparse
import itertools
from collections import Counter

import numpy as np
import pandas as pd

from benchmarks.recording import record, tasks
from planners import Log
from planners.offline.step_dependence import odd_steps
from planners.offline.steps import with_order

_SIZES = (200, 2000, 10_000)
# A payment at the end needs episodes that last until then, in states that do not tell the time.
_WITH_A_LAST_STEP = ("wear", "wear, shared rewards", "river", "dense", "decay to 0")


def is_flagged(log: pd.DataFrame, added: np.ndarray | float) -> bool:
    columns = log.state, log.action, log.reward + added, log.next_state
    steps = Log(*columns, terminated=log.terminated, episodes=log.episode).steps()
    return bool(odd_steps(with_order(steps)))


def harmless(log: pd.DataFrame, rng: np.random.Generator) -> dict[str, np.ndarray | float]:
    """Noise that does not depend on the step, and is hard to tell from noise that does."""
    skewed = rng.lognormal(0, 1.5, len(log))
    kept = log.groupby(["episode", "state", "action"]).ngroup().to_numpy()
    return {
        "none": 0.0,
        "none, with skewed noise": skewed,
        "none, with skewed noise that each episode keeps": skewed[kept],
        "none, with a rare jackpot": 100.0 * (rng.random(len(log)) < 0.01),
    }


def harmful(log: pd.DataFrame, limit: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Payments that depend on the step, beside Gaussian noise with a standard deviation of 1."""
    noise, is_last = rng.normal(size=len(log)), (log.step == limit - 1).to_numpy()
    signs = np.where(log.action == 0, 1, -1)
    return {
        "5 more at the last step": noise + 5 * is_last,
        "1 more at the last step": noise + is_last,
        "5 more or less at the last step, by action": noise + 5 * signs * is_last,
        "a steady rise of 1 over the episode": noise + log.step.to_numpy() / limit,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="logs for each setting (default 10)")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    tried: Counter = Counter()
    flagged: Counter = Counter()
    for name, size, greed, seed in itertools.product(tasks(), _SIZES, (0, 0.9), seeds):
        rng, task = np.random.default_rng([seed, size, int(10 * greed)]), tasks()[name]
        log = record(task, size, greed, rng)
        additions = harmless(log, rng)
        if name in _WITH_A_LAST_STEP:
            additions |= harmful(log, task.limit, rng)
        for kind, added in additions.items():
            tried[kind, size] += 1
            flagged[kind, size] += is_flagged(log, added)
    print("| dependence on the step |", " | ".join(f"{size:,} steps" for size in _SIZES), "|")
    print(f"|---|{'--:|' * len(_SIZES)}")
    for kind in dict.fromkeys(kind for kind, _ in tried):
        cells = (f"{flagged[kind, size]} of {tried[kind, size]}" for size in _SIZES)
        print(f"| {kind} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
