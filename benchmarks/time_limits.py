"""Does ``time_limit`` hold? Each instance takes its route far longer than the limit to finish."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.harness import Row, duration, machine, timed
from benchmarks.sweep import Case, instance
from benchmarks.wasserstein import close_actions, machine_samples
from planners import (
    MDP,
    AmbiguitySet,
    BoundedCovariance,
    BoundedMoments,
    Constraint,
    Expectation,
    KnownMoments,
    NoGuaranteeError,
    SampleCVaR,
    Wasserstein,
    plan,
)

Instances = Iterator[tuple[str, MDP, AmbiguitySet]]
_LIMITS = (1, 5)


def _mdp(successors: np.ndarray, chances: list[float], discount: float) -> MDP:
    """``successors`` is (S, A, k), and outcome j has the probability ``chances[j]``."""
    n_states, n_actions, n_outcomes = successors.shape
    rows = np.repeat(np.arange(n_states * n_actions), n_outcomes)
    entries = (np.tile(chances, n_states * n_actions), (rows, successors.ravel()))
    return MDP(sparse.coo_array(entries, (n_states * n_actions, n_states)), discount)


def _slippery_grid(*sides: int) -> MDP:
    """A move along an axis succeeds 70% of the time, and otherwise goes anywhere next door."""
    cells = np.arange(np.prod(sides)).reshape(sides)
    moves = [np.roll(cells, step, axis).ravel() for axis in range(len(sides)) for step in (1, -1)]
    successors = np.array([[move, *moves] for move in moves]).transpose(2, 0, 1)
    return _mdp(successors, [0.7] + [0.3 / len(moves)] * len(moves), 0.9999)


def _slow_chains() -> Instances:
    rng = np.random.default_rng(0)
    mdps = {
        "300 × 300 grid": _slippery_grid(300, 300),
        "30 × 30 × 30 grid": _slippery_grid(30, 30, 30),
        "50,000 states, rare jumps": _mdp(
            rng.integers(50_000, size=(50_000, 3, 2)), [0.97, 0.03], 0.999
        ),
    }
    for name, mdp in mdps.items():
        mean = rng.random(mdp.n_pairs)
        yield f"expectation, {name}", mdp, Expectation(mean)
        yield f"known moments, {name}", mdp, KnownMoments(mean, 400)


def _nonnegative_moments() -> Instances:
    for n_states in (1_000, 5_000, 50_000):
        env = machine(n_states)
        moments = env.rewards.mean / 10, env.rewards.covariance
        for name, ambiguity in (
            ("D1", KnownMoments(*moments, "nonnegative")),
            ("D2", BoundedCovariance(*moments, 1, "nonnegative")),
            ("D3", BoundedMoments(*moments, 1, 1, "nonnegative")),
        ):
            yield f"nonnegative {name}, {n_states:,} states", env.mdp, ambiguity


def _sample_sets() -> Instances:
    instances = {
        "1,000 states, H = 1,000": machine_samples(1_000, 1_000, 0),
        "10,000 states, H = 1,000": machine_samples(10_000, 1_000, 0),
        "close actions, 10 × 3, H = 10,000": close_actions(10, 3, 10_000),
        "close actions, 500 × 4, H = 1,000": close_actions(500, 4, 1_000),
    }
    for name, (mdp, samples) in instances.items():
        yield f"CVaR, {name}", mdp, SampleCVaR(samples)
        yield f"Wasserstein, {name}", mdp, Wasserstein(samples, 0.01)
        yield f"nonnegative Wasserstein, {name}", mdp, Wasserstein(samples, 10, "nonnegative")


def _constrained() -> Iterator[tuple[str, MDP, AmbiguitySet, list[Constraint]]]:
    for case in (
        Case(0.9, 100_000, "variances", 0.3, 10),
        Case("ends", 100_000, "variances", 0.3, 10),
        Case(50, 5_000, "variances", 0.3, 10),
        Case(0.9, 3_000, "cvar", 0.3, 10),
        Case(30, 300, "factors", 3, 10),
    ):
        yield str(case), *instance(case)


def _status(mdp: MDP, ambiguity: AmbiguitySet, limits: list[Constraint], seconds: float) -> str:
    try:
        return plan(mdp, ambiguity, constraints=limits, time_limit=seconds).status
    except NoGuaranteeError:
        return "no policy yet"


def _rows(name: str, mdp: MDP, ambiguity: AmbiguitySet, limits: list[Constraint]) -> Iterator[Row]:
    for limit in _LIMITS:
        seconds, status = timed(partial(_status, mdp, ambiguity, limits, limit))
        allowed = limit + max(0.2 * limit, 0.5)
        outcome, target = f"{seconds / limit:.2f}× the limit, {status}", f"stop by {allowed:g} s"
        yield Row(name, duration(seconds), f"{limit} s", outcome, target, seconds <= allowed)


def overruns() -> Iterator[Row]:
    for instances in (_slow_chains, _nonnegative_moments, _sample_sets):
        for name, mdp, ambiguity in instances():
            yield from _rows(name, mdp, ambiguity, [])


def with_constraints() -> Iterator[Row]:
    for arguments in _constrained():
        yield from _rows(*arguments)
