"""The global Wasserstein solver, against the paper's big-M program in SCIP."""

import statistics
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Row, agree, duration, machine, peak_gigabytes, ratio_row
from planners import MDP, Plan, Wasserstein, plan

RADIUS = 0.01
SUPPORTS = ("full", "nonnegative")
_SCIP_SECONDS = 120


def machine_samples(n_states: int, n_samples: int, seed: int) -> tuple[MDP, np.ndarray]:
    """Gaussian draws. The rare negative one is raised to zero, so that both supports take them."""
    env = machine(n_states)
    samples = env.rewards.sample(n_samples, seed)
    return env.mdp, np.maximum(samples, 0, out=samples)


def close_actions(n_states: int, n_actions: int, n_samples: int) -> tuple[MDP, np.ndarray]:
    rng = np.random.default_rng(0)
    mdp = MDP(rng.dirichlet(np.ones(n_states), (n_states, n_actions)), 0.9)
    return mdp, rng.gamma(2, 1, (n_samples, mdp.n_pairs)) * rng.uniform(0.7, 1.3, mdp.n_pairs)


def relative_gap(result: Plan) -> float:
    return (result.upper_bound - result.value) / abs(result.value)


def _versus_scip(n_states: int, n_samples: int, n_seeds: int, target: float) -> Iterator[Row]:
    ours: dict[str, list[float]] = {support: [] for support in SUPPORTS}
    peers = []
    for seed in range(n_seeds):
        mdp, samples = machine_samples(n_states, n_samples, seed)
        peer = plan(mdp, Wasserstein(samples, RADIUS), method="reference", time_limit=_SCIP_SECONDS)
        peers.append(peer)
        for support in SUPPORTS:
            result = plan(mdp, Wasserstein(samples, RADIUS, support))
            agree(result.status == "optimal", "the default route has no proof")
            agree(peer.value <= result.upper_bound, "SCIP found a policy above the bound")
            agree(support != "full" or result.value <= peer.upper_bound + 1e-6, "SCIP's bound")
            ours[support].append(result.seconds)
    note = f"; SCIP's gap {statistics.median(map(relative_gap, peers)):.0%}"
    for support, times in ours.items():
        work = f"Wasserstein, {n_states} states, H = {n_samples:,}, {support}"
        peer_time = statistics.median(peer.seconds for peer in peers)
        yield ratio_row(work, statistics.median(times), peer_time, target, note)


def papers_size() -> Iterator[Row]:
    yield from _versus_scip(10, 1000, n_seeds=5, target=120)


def larger() -> Iterator[Row]:
    yield from _versus_scip(10, 10_000, n_seeds=1, target=12)
    yield from _versus_scip(50, 1000, n_seeds=1, target=12)


def ten_thousand_states() -> Iterator[Row]:
    mdp, samples = machine_samples(10_000, 1000, 0)
    for support in SUPPORTS:
        result = plan(mdp, Wasserstein(samples, RADIUS, support))
        gap, memory = relative_gap(result), peak_gigabytes()
        work, outcome = f"Wasserstein, 10,000 states, {support}", f"gap {gap:.4%}, {memory:.2f} GB"
        met = gap <= 1e-4 and memory < 2 and result.seconds <= 60
        yield Row(work, duration(result.seconds), "not run", outcome, "0.01%, 60 s, 2 GB", met)


def hard_instances() -> Iterator[Row]:
    """Where the gap may stay open, and whether the time limit holds there."""
    instances = {
        f"machine, {n:,} states, H = 1,000": machine_samples(n, 1000, 0) for n in (200, 1000)
    }
    for n_states, n_actions, n_samples in ((4, 3, 100), (8, 2, 1000), (10, 3, 100), (30, 4, 100)):
        name = f"close actions, {n_states} × {n_actions}, H = {n_samples:,}"
        instances[name] = close_actions(n_states, n_actions, n_samples)
    for name, (mdp, samples) in instances.items():
        result = plan(mdp, Wasserstein(samples, RADIUS), time_limit=20)
        outcome = "proven" if result.status == "optimal" else f"gap {relative_gap(result):.2%}"
        yield Row(
            f"Wasserstein, {name}",
            duration(result.seconds),
            "not run",
            outcome,
            "stop by 23 s",
            result.seconds <= 23,
        )
