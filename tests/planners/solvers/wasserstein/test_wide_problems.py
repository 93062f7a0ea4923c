"""The searches for problems that are too wide to prove: groups of samples, and restarts."""

import itertools

import numpy as np
import pytest

from benchmarks.wasserstein import close_actions
from planners import MDP, Wasserstein, calibrate, certify, plan
from planners.solvers.mixture import Column
from planners.solvers.wasserstein import scheduler
from planners.solvers.wasserstein.group_bound import group_bounds
from planners.solvers.wasserstein.incumbent import Incumbent
from planners.solvers.wasserstein.pieces import Piece, piece_near
from planners.solvers.wasserstein.restarts import restarts
from tests.instances import mdp_with_criterion, one_state, random_mdp, random_policy, seeds
from tests.oracles import (
    brute_force,
    enumerated_program,
    wasserstein_guarantees,
    wasserstein_pieces,
)
from tests.planners.solvers.wasserstein.instances import problem_for, small_instance


def from_anywhere(problem, seed=0):
    policy = random_policy(np.random.default_rng(seed), problem.mdp)
    return Incumbent(problem, Column.of(problem.mdp, policy))


def bounds_in(n_steps, problem, best):
    return [x for x in itertools.islice(group_bounds(problem, best), n_steps) if x is not None]


def lowest_bound(problem):
    return min(bounds_in(11, problem, from_anywhere(problem)))


@pytest.mark.parametrize("support", ["full", "nonnegative"])
@pytest.mark.parametrize("seed", seeds(2, 16))
def test_no_policy_beats_the_groups_and_restarts_reach_the_best(seed, support):
    mdp, samples, radius, epsilon = small_instance(seed)
    problem = problem_for(mdp, samples, radius, epsilon, support)
    samples = problem.ambiguity.samples
    best = brute_force(
        mdp, lambda rho: wasserstein_guarantees(rho, samples, radius, epsilon, support), 4, 6
    )
    assert best - 1e-8 <= lowest_bound(problem) < np.inf
    if support == "full":
        found = from_anywhere(problem)
        next(restarts(problem, found))
        assert found.value >= best - 1e-4


@pytest.mark.parametrize("seed", seeds(0, 4))
def test_the_groups_against_scip(seed):
    rng = np.random.default_rng(seed)
    moves = random_mdp(rng, 4, 3, awkward=True)
    features = {"features": rng.normal(size=(12, 5)), "known_rewards": rng.random(12)}
    mdp = moves.replaced(**features) if seed % 2 else moves
    samples = rng.gamma(2, 1, (20, mdp.n_features))
    peer = plan(mdp, Wasserstein(samples, 0.02), 0.15, method="reference")
    assert peer.status == "optimal"
    assert lowest_bound(problem_for(mdp, samples, 0.02, 0.15, "full")) >= peer.value - 1e-8


def test_one_group_is_nearly_exact():
    mdp, samples = close_actions(5, 3, 9)
    best = plan(mdp, Wasserstein(samples, 0)).value
    assert lowest_bound(problem_for(mdp, samples, 0, 0.1, "full")) == pytest.approx(best, rel=0.02)


@pytest.mark.slow
def test_exchanging_samples_closes_most_of_the_gap():
    problem = problem_for(*close_actions(10, 3, 100), 0.01, 0.1, "full")
    best = from_anywhere(problem)
    next(restarts(problem, best))
    bounds = bounds_in(250, problem, best)
    assert best.value < min(bounds) < 1.16 * best.value < 1.2 * best.value < bounds[0]


@pytest.mark.parametrize("seed", seeds(4, 12))
def test_the_groups_under_a_horizon_against_all_pieces(seed):
    rng = np.random.default_rng(seed)
    mdp = mdp_with_criterion(rng, (0.9, 3, True), 3, 2)
    # εH is 1.5 or 2, so the last group's distance may count only in part.
    samples, radius, epsilon = (
        rng.normal(size=(5, 6)),
        [0, 0.1][seed % 2],
        [0.3, 0.4][seed // 2 % 2],
    )
    problem = problem_for(mdp, samples, radius, epsilon, "full")
    best = enumerated_program(mdp, problem.ambiguity, epsilon, [])
    assert best - 1e-7 <= lowest_bound(problem) < problem.trivial_bound()


@pytest.mark.parametrize("epsilon", [0.15, 0.2, 0.25])
@pytest.mark.parametrize("radius", [0, 0.05, 1])
def test_with_one_policy_the_groups_come_close_to_its_promise(epsilon, radius):
    """So the budget is spent in full, and no more, whether or not εH is whole."""
    samples = np.arange(10.0)[:, None]
    problem = problem_for(one_state(), samples, radius, epsilon, "full")
    promise = wasserstein_guarantees(np.ones((1, 1)), samples, radius, epsilon)[0]
    assert promise - 1e-8 <= min(bounds_in(64, problem, from_anywhere(problem))) <= promise + 0.25


@pytest.mark.parametrize("seed", seeds(8, 24))
def test_the_promise_is_the_highest_piece(seed):
    mdp, samples, radius, epsilon = small_instance(seed)
    problem = problem_for(mdp, samples[:9], radius, epsilon, "full")
    occupancy = from_anywhere(problem, seed).occupancy
    samples = problem.ambiguity.samples
    promise = wasserstein_guarantees(occupancy[None], samples, radius, epsilon)[0]
    choices = [
        np.array(x.failing, dtype=int) for x in wasserstein_pieces(problem.ambiguity, epsilon)
    ]
    pieces = [piece_near(problem, occupancy), *(Piece(problem, each) for each in choices)]
    values = [piece.value(piece.image(occupancy)) for piece in pieces]
    assert values[0] == pytest.approx(promise, abs=1e-8)
    assert max(values) == pytest.approx(promise, abs=1e-8)


@pytest.mark.slow
def test_a_search_says_why_it_stopped(monkeypatch):
    mdp, samples = close_actions(20, 4, 50)
    monkeypatch.setattr(scheduler, "_SECONDS_IDLE", 0.3)
    idle, limited = (plan(mdp, Wasserstein(samples, 0.01), **x) for x in ({}, {"time_limit": 1}))
    assert idle.status == limited.status == "feasible"
    assert "neither the policy nor the bound" in idle.notes[0]
    assert "time limit" in limited.notes[0]
    assert not plan(MDP(np.ones((1, 2, 1)), 0.9), Wasserstein(samples[:, :2], 0.01)).notes


@pytest.mark.slow
def test_calibration_returns_the_tested_policy_with_a_bound():
    mdp, samples = close_actions(2, 2, 60)
    found = calibrate(mdp, samples, "wasserstein")
    assert found.plan.value == certify(mdp, found.plan, found.ambiguity)
    assert found.plan.upper_bound == pytest.approx(plan(mdp, found.ambiguity).value, abs=1e-5)
