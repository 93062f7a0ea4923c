"""Stepping, evaluating, importing, reading and running studies."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.harness import ROOT, Row, agree, compile_source, duration, race, ratio_row, timed
from drccmdp_gym import PolicyAgent, evaluate, read_mdp, read_samples, run_study
from planners import MDP, Gaussian, plan

_LOOP_EPISODES = 128
_MACHINE = "MachineReplacement-v0"


def stepping() -> Iterator[Row]:
    actions = np.random.default_rng(0).integers(2, size=100_000).tolist()

    def loop(env: gym.Env) -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    loops = (partial(loop, gym.make(name)) for name in (_MACHINE, "FrozenLake-v1"))
    (ours, _), (peer, _) = race(*loops, repeats=5)
    yield ratio_row("env.step, against FrozenLake", ours / len(actions), peer / len(actions), 2)

    batches = np.random.default_rng(0).integers(2, size=(2000, 1024))

    def vector_loop(env: Any) -> None:
        env.reset(seed=0)
        for batch in batches:
            env.step(batch)

    loops = (partial(vector_loop, gym.make_vec(name, 1024)) for name in (_MACHINE, "CartPole-v1"))
    (ours, _), (peer, _) = race(*loops, repeats=5)
    work = "vector step, 1,024 copies, against CartPole"
    yield ratio_row(work, ours / len(batches), peer / len(batches), 1.5)


def rollouts() -> Iterator[Row]:
    env = gym.make(_MACHINE)
    mdp, rewards = env.unwrapped.mdp, env.unwrapped.rewards
    result = plan(mdp, Gaussian(rewards.mean, rewards.covariance))
    agent, vectors = PolicyAgent(result, 0), rewards.sample(20, 0)
    weights = mdp.discount ** np.arange(math.ceil(math.log(1e-4, mdp.discount)))

    def episode(vector: np.ndarray) -> float:
        state, earned = env.reset(options={"reward_vector": vector})[0], []
        for _ in weights:
            state, reward, *_ = env.step(agent.predict(state)[0])
            earned.append(reward)
        return weights @ earned / weights.sum()

    env.reset(seed=0)
    peer, means = timed(
        lambda: [np.mean([episode(v) for _ in range(_LOOP_EPISODES)]) for v in vectors]
    )
    [(ours, found)] = race(lambda: evaluate(agent, env, result.value), repeats=3)
    exact = evaluate(agent, env, result.value, method="exact")
    agree(np.allclose(means, vectors @ result.occupancy.ravel(), atol=0.25), "the scalar loop")
    agree(abs(found.satisfaction - exact.satisfaction) <= 0.005, "rollouts and the exact rate")
    work = "evaluate, 10,000 draws, against a scalar loop (extrapolated)"
    yield ratio_row(work, ours, peer * 10_000 / len(vectors), 50)


def importing() -> Iterator[Row]:
    compile_source(ROOT)
    commands = (
        [sys.executable, "-c", f"import {names}"]
        for names in ("drccmdp_gym", "gymnasium, scipy.sparse")
    )
    (ours, _), (peer, _) = race(*(partial(subprocess.check_call, c) for c in commands), repeats=15)
    work, ratio = "import, against gymnasium and scipy.sparse", ours / peer
    yield Row(
        work, duration(ours), duration(peer), f"{ratio:.2f}× the time", "at most 1.5×", ratio <= 1.5
    )


def reading() -> Iterator[Row]:
    import pandas as pd

    square = MDP(np.full((2, 2, 2), 0.5), 0.9)

    def mdp_table(rows: np.ndarray) -> dict[str, Any]:
        ends = {"idstatefrom": rows // 4, "idstateto": (rows // 4 + rows % 2) % (len(rows) // 4)}
        return ends | {"idaction": rows // 2 % 2, "probability": 0.5}

    def long_table(rows: np.ndarray) -> dict[str, Any]:
        return {"draw": rows // 4, "state": rows // 2 % 2, "action": rows % 2}

    cases = [
        ("read_mdp", mdp_table, partial(read_mdp, discount=0.9), {}),
        (
            "read_samples, decimal commas",
            long_table,
            partial(read_samples, mdp=square),
            {"sep": ";", "decimal": ","},
        ),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for name, table, read, style in cases:
            times, path = [], Path(folder, "table.csv")
            for n_rows in (100_000, 1_000_000):
                rewards = np.random.default_rng(0).normal(size=n_rows)
                pd.DataFrame(table(np.arange(n_rows)) | {"reward": rewards}).to_csv(path, **style)
                times.append(race(partial(read, path), repeats=3)[0][0])
            growth = times[1] / times[0]
            yield Row(
                f"{name}, 1,000,000 rows against 100,000",
                duration(times[1]),
                duration(times[0]),
                f"{growth:.1f}× the time",
                "at most 15×",
                growth <= 15,
            )


def study_jobs() -> Iterator[Row]:
    study = {
        "env": _MACHINE,
        "methods": ["gaussian", "ppo", "dqn"],
        "n_samples": [100],
        "seeds": 10,
    }
    times, tables = [], []
    for jobs in (2, 1):
        with tempfile.TemporaryDirectory() as folder:
            times.append(timed(partial(run_study, study, folder, jobs=jobs))[0])
            tables.append(Path(folder, "results.csv").read_bytes())
    agree(tables[0] == tables[1], "results.csv")
    yield ratio_row("a study with baselines, 2 jobs against 1", times[0], times[1], 1.7)
