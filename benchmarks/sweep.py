"""Plans against the whole program, over the criterion, the set, the noise and the constraints."""

import itertools
import statistics
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks import whole_program
from benchmarks.cone import random_mdp
from benchmarks.harness import Row, agree, duration, processor_time, race, ratio_row
from planners import (
    MDP,
    AmbiguitySet,
    Constraint,
    FactorCovariance,
    KnownMoments,
    SampleCVaR,
    plan,
)

# The peer is stopped after this many times our own time, or this many seconds if that is more.
_PEER_PATIENCE, _PEER_SECONDS = 3, 1


class Case(NamedTuple):
    """``criterion`` is a discount, a horizon, or "ends" for the sum until termination."""

    criterion: float | int | str
    n_states: int
    kind: str
    noise: float
    n_constraints: int
    n_successors: int = 5

    def __str__(self) -> str:
        criterion = {float: "discount {}", int: "{} steps", str: "until termination"}
        return (
            f"{self.n_states:,} states, {self.n_successors} successors, "
            f"{criterion[type(self.criterion)].format(self.criterion)}, {self.kind}, "
            f"noise {self.noise}, {self.n_constraints} constraints"
        )


def _mdp(case: Case, rng: np.random.Generator) -> MDP:
    discount = case.criterion if isinstance(case.criterion, float) else 0.9
    mdp = random_mdp(rng, case.n_states, case.n_successors, discount)
    if isinstance(case.criterion, int):
        return mdp.replaced(discount=1, horizon=case.criterion)
    if isinstance(case.criterion, float):
        return mdp
    ending = rng.uniform(0.02, 0.2, mdp.n_pairs)
    ending[-mdp.n_actions :] = 1
    to_end = sparse.csr_array(ending[:, None]) @ sparse.eye_array(
        1, case.n_states, k=case.n_states - 1
    )
    return MDP(mdp.transitions * (1 - ending[:, None]) + to_end, 1)


def _set(case: Case, mdp: MDP, rng: np.random.Generator) -> AmbiguitySet:
    """Means are uniform on [0, 1], and ``noise`` is each pair's standard deviation."""
    pays = np.repeat(~mdp.absorbing, mdp.n_actions) if mdp.criterion.is_episodic else 1.0
    mean = pays * rng.random(mdp.n_pairs)
    if case.kind == "cvar":
        return SampleCVaR(mean + pays * case.noise * rng.normal(size=(100, mdp.n_pairs)))
    variances = pays * np.full(mdp.n_pairs, case.noise**2)
    if case.kind == "variances":
        return KnownMoments(mean, variances)
    factors = (pays * case.noise * rng.normal(size=(5, mdp.n_pairs))).T / 3
    return KnownMoments(mean, FactorCovariance(factors, variances / 2))


def instance(case: Case, seed: int = 0) -> tuple[MDP, AmbiguitySet, list[Constraint]]:
    """Each budget is 3% under the uniform policy's level, so that most of them bind."""
    rng = np.random.default_rng(seed)
    mdp = _mdp(case, rng)
    rewards, *costs = (_set(case, mdp, rng) for _ in range(1 + case.n_constraints))
    uniform = np.full(mdp.shape, 1 / mdp.n_actions)
    levels = [Constraint(cost, at_most=0).level(mdp, uniform) for cost in costs]
    share = 0.97 if case.noise < 1 else 1.0  # Under much noise, no policy does much better.
    return (
        mdp,
        rewards,
        [Constraint(c, at_most=share * x) for c, x in zip(costs, levels, strict=True)],
    )


class Timing(NamedTuple):
    ratio: float
    ours: float
    peer: float
    is_peer_done: bool
    case: Case


def timing(case: Case, seed: int = 0, repeats: int = 1, patience: float = _PEER_PATIENCE) -> Timing:
    mdp, rewards, limits = instance(case, seed)
    call = partial(plan, mdp, rewards, constraints=limits, time_limit=600)
    [(ours, result)] = race(call, repeats=repeats, clock=processor_time)
    agree(result.status == "optimal", f"there is no proof for {case}")
    seconds = max(patience * result.seconds, _PEER_SECONDS)
    runs = [whole_program.solve(mdp, rewards, limits, seconds) for _ in range(repeats)]
    peer, value = statistics.median(seconds for seconds, _ in runs), runs[-1][1]
    agree(not abs(value - result.value) > 1e-4 * max(abs(value), 1), f"{case}: {value}, {result}")
    return Timing(peer / ours, ours, peer, not np.isnan(value), case)


def cases() -> list[Case]:
    sizes = [(0.9, 100), (0.9, 1000), (0.999, 300), ("ends", 300), (10, 10), (20, 60), (50, 20)]
    grid = itertools.product(
        sizes, ("variances", "factors", "cvar"), (0.3, 3), (0, 1, 3, 10), (2, 5)
    )
    return [Case(*size, *rest) for size, *rest in grid]


def sweep() -> Iterator[Row]:
    """A random part of the grid, on a seed that was not used to choose the solver's constants."""
    timing(Case(0.9, 10, "cvar", 1, 1))  # Imports are not to be timed.
    grid = cases()
    chosen = np.random.default_rng(1).permutation(len(grid))[: len(grid) // 3]
    rows = [timing(grid[place], seed=1) for place in chosen]
    slow = [row for row in rows if max(row.ours, row.peer) > 0.1]
    # The smallest MDP is shown apart, since there our time is nearly all Python's overhead.
    groups = {"10 states": [row for row in slow if row.case.n_states == 10]}
    for kind in ("variances", "factors", "cvar"):
        groups[kind] = [row for row in slow if row.case.kind == kind and row.case.n_states > 10]
    for group in filter(None, groups.values()):
        # The least of many single timings is partly bad luck, so the worst are timed again.
        worst = min(timing(row.case, seed=1, repeats=3) for row in sorted(group)[:2])
        ratios = np.array([row.ratio for row in group])
        note = (
            f"; median {np.median(ratios):.1f}×, {np.sum(ratios >= 2)} at 2× or more, "
            f"{np.sum(ratios < 1)} under 1×"
        )
        yield ratio_row(f"the worst of {len(group)}: {worst.case}", worst.ours, worst.peer, 1, note)


def hard_rows() -> Iterator[Row]:
    """Those on which column generation alone is many times slower than the whole program."""
    timing(Case(0.9, 10, "cvar", 1, 1))
    for case in (
        Case(0.9, 1000, "variances", 0.3, 1),
        Case(0.9, 1000, "variances", 0.3, 8),
        Case(20, 60, "variances", 0.3, 3),
        Case(30, 100, "cvar", 0.3, 0),
    ):
        found = timing(case, repeats=3, patience=10)
        note = "" if found.is_peer_done else " or more: the peer was stopped"
        yield ratio_row(str(case), found.ours, found.peer, 2, note)


def slack_constraints() -> Iterator[Row]:
    """A constraint that cannot bind, against the same plan without it."""
    for case in (
        Case(20, 60, "variances", 0.3, 1),
        Case(0.9, 1000, "variances", 0.3, 1),
        Case(0.9, 100_000, "variances", 0.3, 1),
        Case("ends", 300, "cvar", 0.3, 1),
        Case(0.9, 10, "variances", 0.3, 1),
    ):
        mdp, rewards, [cost] = instance(case)
        limits = [Constraint(cost.ambiguity, at_most=100 * cost.at_most)]
        free = partial(plan, mdp, rewards)
        (ours, _), (peer, _) = race(
            partial(free, constraints=limits), free, repeats=5, clock=processor_time
        )
        outcome = f"{ours / peer:.2f}× the time"
        yield Row(str(case), duration(ours), duration(peer), outcome, "2×", ours <= 2 * peer)
