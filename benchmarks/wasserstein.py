"""The global Wasserstein solver, against the paper's big-M program in SCIP."""

import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import Row, agree, duration, machine, peak_gigabytes, ratio_row, timed
from drccmdp_gym.experiments.make_env import make_env
from drccmdp_gym.rollout.model import model_of
from planners import MDP, Plan, Wasserstein, calibrate, plan
from planners.core.clock import seconds_left, time_limit
from planners.solvers.occupancies import policy_from
from planners.solvers.problem import Problem
from planners.solvers.wasserstein.incumbent import Incumbent
from planners.solvers.wasserstein.pieces import piece_near

RADIUS = 0.01
SUPPORTS = ("full", "nonnegative")
_SCIP_SECONDS, _RESTART_SECONDS = 120, 30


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
    yield from _versus_scip(10, 1000, n_seeds=3, target=120)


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


def _long_restarts(mdp: MDP, ball: Wasserstein) -> float:
    """Plain ascent from random policies and from around the best so far, for a long time."""
    rng, problem = np.random.default_rng(0), Problem(mdp, ball.fitted(mdp), 0.1, 1e-6)
    with time_limit(_RESTART_SECONDS):
        best = Incumbent.graduated(problem)
        while seconds_left():
            policy = rng.dirichlet(np.full(mdp.n_actions, 0.5), mdp.n_states)
            share = rng.choice([0.02, 0.1, 0.3, 1])
            policy = share * policy + (1 - share) * policy_from(mdp, best.occupancy)
            best.climb(piece_near(problem, mdp.occupancy(policy).ravel()))
    return best.value


def _outside(env_id: str) -> tuple[MDP, np.ndarray]:
    model = model_of(make_env(env_id))
    return model.mdp, model.rewards.sample(1000, 0)


def ordinary_instances() -> Iterator[Row]:
    """The policy against long restarts, and the gap, in 20 s."""
    for name, (mdp, samples), widest in (
        ("close actions, 10 × 3, H = 100", close_actions(10, 3, 100), 0.16),
        ("close actions, 30 × 4, H = 100", close_actions(30, 4, 100), 0.16),
        ("close actions, 10 × 3, H = 1,000", close_actions(10, 3, 1000), 0.25),
        ("FrozenLake, H = 1,000", _outside("FrozenLake-v1"), np.inf),
        ("Taxi, H = 1,000", _outside("Taxi-v4"), np.inf),
    ):
        ball = Wasserstein(samples, RADIUS)
        result, peer = plan(mdp, ball, time_limit=20), _long_restarts(mdp, ball)
        agree(peer <= result.upper_bound, "restarts found a policy above the bound")
        lead, gap = (result.value - peer) / abs(peer), relative_gap(result)
        outcome = f"{result.value:.5g}, {lead:+.3%} on restarts; gap {gap:.1%}"
        target = f"−0.1%, gap {widest:.0%}" if widest < 1 else "−0.1%"
        times = duration(result.seconds), f"{_RESTART_SECONDS} s"
        yield Row(f"Wasserstein, {name}", *times, outcome, target, lead > -1e-3 and gap < widest)


def without_a_limit() -> Iterator[Row]:
    for n_states, n_actions, n_samples in ((10, 3, 100), (30, 4, 100), (10, 3, 1000)):
        mdp, samples = close_actions(n_states, n_actions, n_samples)
        name = f"close actions, {n_states} × {n_actions}, H = {n_samples:,}"
        result = plan(mdp, Wasserstein(samples, RADIUS))
        outcome, seconds = f"gap {relative_gap(result):.1%}", result.seconds
        yield Row(f"no time limit, {name}", duration(seconds), "", outcome, "10 s", seconds < 10)
        seconds, found = timed(partial(calibrate, mdp, samples, "wasserstein"))
        outcome = f"radius {found.size:.2g}"
        yield Row(f"calibrating, {name}", duration(seconds), "", outcome, "20 s", seconds < 20)


def hard_instances() -> Iterator[Row]:
    """Others on which the gap may stay open."""
    instances = {
        f"machine, {n:,} states, H = 1,000": machine_samples(n, 1000, 0) for n in (200, 1000)
    }
    for n_states, n_actions, n_samples in ((4, 3, 100), (8, 2, 1000), (700, 4, 100)):
        name = f"close actions, {n_states} × {n_actions}, H = {n_samples:,}"
        instances[name] = close_actions(n_states, n_actions, n_samples)
    for n_states, n_actions, horizon in ((10, 3, 10), (50, 4, 20)):
        mdp, samples = close_actions(n_states, n_actions, 100)
        name = f"close actions, {n_states} × {n_actions}, {horizon} steps, H = 100"
        instances[name] = mdp.replaced(discount=1, horizon=horizon), samples
    for name, (mdp, samples) in instances.items():
        result = plan(mdp, Wasserstein(samples, RADIUS), time_limit=20)
        outcome = "proven" if result.status == "optimal" else f"gap {relative_gap(result):.2%}"
        outcome, seconds = f"{result.value:.6g}, {outcome}", result.seconds
        yield Row(f"Wasserstein, {name}", duration(seconds), "", outcome, "23 s", seconds <= 23)
