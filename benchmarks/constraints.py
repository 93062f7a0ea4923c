"""Constrained plans, against the whole program in Clarabel and against the unconstrained plan."""

import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks import whole_program
from benchmarks.cone import random_mdp
from benchmarks.harness import Row, agree, duration, machine, processor_time, race, ratio_row
from drccmdp_gym import mdp_from_env
from planners import MDP, Constraint, Gaussian, KnownMoments, plan


def lake() -> Iterator[Row]:
    env = gym.make("FrozenLake8x8-v1").unwrapped
    mdp, mean = mdp_from_env(env, discount=1, horizon=100)
    is_hole, falls = env.desc.ravel() == b"H", np.zeros(mdp.shape)
    for state, action in np.ndindex(64, 4):
        outcomes = () if is_hole[state] else env.P[state][action]
        falls[state, action] = sum(p for p, to, *_ in outcomes if is_hole[to])
    is_played = np.arange(mdp.n_pairs) < mdp.n_observed_pairs
    rewards = Gaussian(mean, 0.005**2 * is_played)
    limit = Constraint(Gaussian(falls.ravel(), 0.002**2 * is_played), at_most=0.1, epsilon=0.05)
    [(ours, result)] = race(
        partial(plan, mdp, rewards, constraints=[limit]), repeats=3, clock=processor_time
    )
    peer, value = whole_program.solve(mdp, rewards, [limit])
    agree(result.status == "optimal" and abs(result.value - value) < 1e-4, f"{result} and {value}")
    yield ratio_row("8x8 lake, 100 steps, against Clarabel", ours, peer, 10)


def _against_unconstrained(work: str, mdp: MDP, rewards: KnownMoments) -> Row:
    """The budget is half-way from the unconstrained plan's level to the lowest one."""
    rng = np.random.default_rng(1)
    costs = KnownMoments(rng.random(mdp.n_pairs), rng.random(mdp.n_pairs) / 10)
    limit = Constraint(costs, at_most=0)
    lowest = -plan(mdp, KnownMoments(-costs.mean, costs.covariance)).value
    limit = replace(limit, at_most=(lowest + limit.level(mdp, plan(mdp, rewards))) / 2)
    free = partial(plan, mdp, rewards, time_limit=600)
    limited = partial(free, constraints=[limit])
    (ours, result), (peer, _) = race(limited, free, repeats=3, clock=processor_time)
    agree(result.status == "optimal" and result.constraints[0].shadow_price > 0, str(result))
    tracemalloc.start()
    limited()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    figures = f"{ours / peer:.1f}× the time, {megabytes:.0f} MB"
    return Row(work, duration(ours), duration(peer), figures, "10×", ours <= 10 * peer)


def large() -> Iterator[Row]:
    for n_states, horizon in (10_000, None), (100_000, None), (100, 30):
        rng = np.random.default_rng(0)
        mdp, work = random_mdp(rng, n_states, 5, 0.9), f"random MDP, {n_states:,} states"
        if horizon is not None:
            mdp, work = mdp.replaced(discount=1, horizon=horizon), f"{work}, {horizon} steps"
        rewards = KnownMoments(rng.random(mdp.n_pairs), rng.random(mdp.n_pairs) / 10)
        yield _against_unconstrained(work, mdp, rewards)
    for n_states in 10_000, 100_000:
        env = machine(n_states)
        rewards = KnownMoments(env.rewards.mean, env.rewards.covariance)
        yield _against_unconstrained(f"machine, {n_states:,} states", env.mdp, rewards)
