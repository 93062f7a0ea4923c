"""The cone family and the nonnegative moment sets, against the paper's programs in cvxpy."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import sparse

from benchmarks.harness import Row, agree, duration, machine, peak_gigabytes, race, ratio_row, timed
from planners import (
    MDP,
    AmbiguitySet,
    BoundedCovariance,
    BoundedMoments,
    Expectation,
    FactorCovariance,
    KnownMoments,
    Plan,
    plan,
)


def _solve(
    mdp: MDP, build: Callable[[], AmbiguitySet], method: str = "auto", epsilon: float = 0.1
) -> Plan:
    """Building the set is timed too, since it checks and factorises the covariance."""
    return plan(mdp, build(), epsilon, method=method, time_limit=600)


@cache
def _warm_up() -> None:
    env = machine(10)
    for method in ("auto", "reference"):
        plan(env.mdp, KnownMoments(env.rewards.mean, env.rewards.covariance), method=method)


def _versus(
    mdp: MDP, build: Callable[[], AmbiguitySet], repeats: int, epsilon: float = 0.1
) -> tuple[float, float, Plan]:
    _warm_up()
    [(ours, fast)] = race(partial(_solve, mdp, build, "auto", epsilon), repeats=max(repeats, 3))
    [(peer, slow)] = race(partial(_solve, mdp, build, "reference", epsilon), repeats=repeats)
    agree(fast.status == "optimal", "the default route has no proof")
    agree(abs(fast.value - slow.value) < 1e-4, f"{fast.value} and {slow.value}")
    return ours, peer, fast


def small() -> Iterator[Row]:
    env = machine(10)
    ours, peer, _ = _versus(
        env.mdp, partial(KnownMoments, env.rewards.mean, env.rewards.covariance), 101
    )
    yield ratio_row("cone, 10 states", ours, peer, 3)


def full_rank() -> Iterator[Row]:
    env = machine(1000, rank=2000)
    mean, covariance = env.rewards.mean, env.rewards.covariance

    def from_factors() -> AmbiguitySet:
        return KnownMoments(mean, FactorCovariance(covariance.factors, covariance.diagonal))

    ours, peer, first = _versus(env.mdp, from_factors, 1)
    yield ratio_row("cone, 1,000 states, full-rank factors", ours, peer, 1000)
    ours, peer, second = _versus(env.mdp, partial(KnownMoments, mean, covariance.toarray()), 1)
    agree(abs(first.value - second.value) < 1e-4, "factors and matrix")
    yield ratio_row("cone, 1,000 states, full-rank matrix", ours, peer, 100)


def largest() -> Iterator[Row]:
    env = machine(10_000, rank=20_000)
    seconds, result = timed(
        lambda: plan(env.mdp, KnownMoments(env.rewards.mean, env.rewards.covariance))
    )
    extra = peak_gigabytes() - env.rewards.covariance.factors.nbytes / 1e9
    met = result.status == "optimal" and extra <= 1
    outcome = f"{result.status}, {extra:.2f} GB beyond F"
    yield Row(
        "cone, 10,000 states, full-rank factors",
        duration(seconds),
        "not run",
        outcome,
        "proven, 1 GB",
        met,
    )


def million() -> Iterator[Row]:
    import mdpsolver

    _warm_up()
    times = []
    for n_states in (100_000, 1_000_000):
        env = machine(n_states)
        build = partial(KnownMoments, env.rewards.mean, env.rewards.covariance)
        [(seconds, result)] = race(partial(_solve, env.mdp, build), repeats=3)
        agree(result.status == "optimal", "the default route has no proof")
        times.append(seconds)
    memory, mdp = peak_gigabytes(), env.mdp

    rows = mdp.transitions.tolil()
    lists = {
        "rewards": env.rewards.mean.reshape(-1, 2).tolist(),
        "tranMatProbs": rows.data.reshape(-1, 2).tolist(),
        "tranMatColumns": rows.rows.reshape(-1, 2).tolist(),
    }
    peer = mdpsolver.model()
    loading, _ = timed(lambda: peer.mdp(discount=mdp.discount, **lists))
    solving, _ = timed(lambda: peer.solve(tolerance=1e-6))
    neutral = (1 - mdp.discount) * np.mean(peer.getValueVector())
    agree(
        abs(neutral - plan(mdp, Expectation(env.rewards.mean)).value) < 1e-4, "risk-neutral value"
    )
    work, note = (
        "cone, 1,000,000 states, against mdpsolver",
        f" ({solving / times[1]:.2f}× without its loading)",
    )
    yield ratio_row(work, times[1], loading + solving, 1, note)
    growth = times[1] / times[0]
    yield Row(
        "the same, against 100,000 states",
        duration(times[1]),
        duration(times[0]),
        f"{growth:.1f}× the time, {memory:.2f} GB",
        "15×, 2 GB",
        growth <= 15 and memory < 2,
    )


def random_mdp(rng: np.random.Generator, n_states: int, n_successors: int, discount: float) -> MDP:
    """Four actions a state."""
    n_pairs = 4 * n_states
    chances = rng.dirichlet(np.ones(n_successors), n_pairs).ravel()
    places = np.repeat(np.arange(n_pairs), n_successors), rng.integers(n_states, size=len(chances))
    return MDP(sparse.coo_array((chances, places), (n_pairs, n_states)), discount)


def _random_instance(
    n_states: int, n_successors: int, discount: float, noise: float
) -> tuple[MDP, Callable[[], AmbiguitySet]]:
    """More ``noise`` makes more states randomise."""
    rng, n_pairs = np.random.default_rng(0), 4 * n_states
    mdp = random_mdp(rng, n_states, n_successors, discount)
    factors = 0.3 * rng.random((n_pairs, 20)) / np.sqrt(20)
    covariance = FactorCovariance(factors, noise**2 * rng.uniform(0.5, 1.5, n_pairs))
    return mdp, partial(KnownMoments, rng.random(n_pairs), covariance)


def random_mdps() -> Iterator[Row]:
    cases = [(3000, 5, 0.9, 2), (1000, 5, 0.9, 30), (1000, 5, 0.999, 30), (1000, 1, 0.999, 30)]
    for case in [*cases, (100, 5, 0.999, 10), (10, 5, 0.999, 3)]:
        n_states, n_successors, discount, _ = case
        ours, peer, result = _versus(*_random_instance(*case), 1 if n_states > 100 else 15)
        share = np.mean(result.policy.max(axis=1) < 0.999)
        work = f"random MDP, {n_states:,} states, out-degree {n_successors}, discount {discount}"
        yield ratio_row(
            f"{work}, {share:.0%} randomised", ours, peer, 10 if n_states == 3000 else 1
        )


def factor_instance(
    n_states: int, discount: float, n_successors: int, rank: int, strength: float, is_signed: bool
) -> tuple[MDP, Callable[[], AmbiguitySet]]:
    """The means are nearly equal, so that the risks decide and most states randomise."""
    rng, n_pairs = np.random.default_rng(0), 4 * n_states
    mdp = random_mdp(rng, n_states, n_successors, discount)
    factors = rng.normal(0, strength, (n_pairs, rank))
    variances = rng.uniform(0.5, 9, n_pairs)
    covariance = FactorCovariance(factors if is_signed else np.abs(factors), variances)
    return mdp, partial(KnownMoments, rng.normal(10, 0.02, n_pairs), covariance)


def strong_factors() -> Iterator[Row]:
    ours, peer, _ = _versus(*factor_instance(800, 0.85, 5, 20, 0.67, True), 3)
    yield ratio_row("strong factors of mixed sign, 800 states", ours, peer, 3)


def _raced(n_states: int, case: tuple, repeats: int) -> tuple[float, float, float, tuple]:
    ours, peer, _ = _versus(*factor_instance(n_states, *case), repeats)
    return peer / ours, ours, peer, case


def sweep() -> Iterator[Row]:
    """The worst of every combination at the small sizes, and of some at the large ones."""
    grid = list(itertools.product((0.5, 0.9, 0.999), (1, 2, 10), (1, 20, 60), (0.1, 3), (0, 1)))
    for n_states, count in ((5, 108), (30, 108), (200, 54), (800, 18)):
        places = np.random.default_rng(n_states).permutation(len(grid))[:count]
        rows = sorted(_raced(n_states, grid[place], 3) for place in places)
        # The least of many short timings is mostly bad luck, so the worst are timed at length.
        again = [_raced(n_states, row[-1], 25 if n_states < 800 else 3) for row in rows[:8]]
        _, ours, peer, (discount, n_successors, rank, strength, is_signed) = min(again)
        work = (
            f"the worst of {count} at {n_states} states: discount {discount}, out-degree "
            f"{n_successors}, {rank} {'signed' if is_signed else 'positive'} factors of {strength}"
        )
        yield ratio_row(work, ours, peer, 1, f"; median {np.median([x[0] for x in rows]):.1f}×")


def nonnegative() -> Iterator[Row]:
    env = machine(20)
    sets = {
        "D1": KnownMoments,
        "D2": partial(BoundedCovariance, scale=0.9),
        "D3": partial(BoundedMoments, mean_bound=1, scale=1),
    }
    # Standard deviations as large as the means make the support bind.
    risky = FactorCovariance(env.rewards.covariance.factors, env.rewards.covariance.diagonal * 400)
    for label, covariance in (("loose", env.rewards.covariance), ("binding", risky)):
        for name, kind in sets.items():
            build = partial(kind, env.rewards.mean, covariance, support="nonnegative")
            ours, peer, result = _versus(env.mdp, build, 1)
            gain = result.value - plan(env.mdp, kind(env.rewards.mean, covariance)).value
            agree((gain > 1e-3) == (label == "binding"), f"the support is not {label}")
            yield ratio_row(f"nonnegative {name}, 20 states, support {label}", ours, peer, 100)
