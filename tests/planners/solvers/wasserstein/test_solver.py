"""Wasserstein promises and plans, against brute force and SCIP."""

import itertools
import types

import gymnasium as gym
import numpy as np
import pytest

from planners import MDP, Wasserstein, certify, plan
from planners.core import clock
from tests.instances import known, one_state, random_policy, seeds
from tests.oracles import brute_force, wasserstein_guarantees
from tests.planners.solvers.wasserstein.instances import small_instance

#: Without a stated limit a search gives up after a few idle seconds, which a busy machine uses.
PATIENT = {"time_limit": 120}


def test_one_reward_by_hand():
    samples = np.arange(10.0)[:, None]
    # εH = 2.5 and θH = 0.5: the half sample at 2 comes down to 1, where two others fail already.
    assert certify(one_state(), [[1]], Wasserstein(samples, 0.05), 0.25) == pytest.approx(1)
    assert certify(one_state(), [[1]], Wasserstein(samples, 0), 0.25) == 2
    assert certify(one_state(), [[1]], Wasserstein(samples, 1), 0.2) == pytest.approx(-4.5)
    assert certify(one_state(), [[1]], Wasserstein(samples, 1, "nonnegative"), 0.2) == 0


@pytest.mark.parametrize(("epsilon", "n_samples", "rank"), [(0.07, 100, 7), (0.29, 100, 29)])
def test_rounding_in_the_tail_mass(epsilon, n_samples, rank):
    assert epsilon * n_samples != rank
    samples = np.arange(float(n_samples))[:, None]
    assert certify(one_state(), [[1]], Wasserstein(samples, 0), epsilon) == rank
    barely = certify(one_state(), [[1]], Wasserstein(samples, 1e-12), epsilon)
    assert barely == pytest.approx(rank - 1)


@pytest.mark.parametrize("support", ["full", "nonnegative"])
def test_certify_matches_the_definition(support):
    for seed in range(100):
        mdp, samples, radius, epsilon = small_instance(seed)
        policy = random_policy(np.random.default_rng(seed), mdp)
        rho = mdp.occupancy(policy).reshape(1, -1)
        expected = wasserstein_guarantees(rho, samples, radius, epsilon, support)[0]
        ball = Wasserstein(samples, radius, support)
        assert certify(mdp, policy, ball, epsilon) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_full_support_against_brute_force_and_scip(seed):
    mdp, samples, radius, epsilon = small_instance(seed)
    result = plan(mdp, Wasserstein(samples, radius), epsilon, **PATIENT)
    assert result.status == "optimal"
    best = brute_force(mdp, lambda rho: wasserstein_guarantees(rho, samples, radius, epsilon))
    assert best <= result.upper_bound + 1e-9
    reference = plan(mdp, Wasserstein(samples, radius), epsilon, method="reference", time_limit=1)
    assert reference.value <= result.upper_bound + 1e-9
    assert result.value <= reference.upper_bound + 1e-5


@pytest.mark.parametrize("seed", seeds(1, 16))
def test_nonnegative_support_against_brute_force(seed):
    mdp, samples, radius, epsilon = small_instance(seed)
    result = plan(
        mdp, Wasserstein(samples, radius, "nonnegative"), epsilon, tolerance=1e-5, **PATIENT
    )
    assert result.status == "optimal"
    full = plan(mdp, Wasserstein(samples, radius), epsilon, tolerance=1e-5)
    assert result.value >= full.value - 1e-9
    best = brute_force(
        mdp, lambda rho: wasserstein_guarantees(rho, samples, radius, epsilon, "nonnegative"), 6, 8
    )
    assert best <= result.upper_bound + 1e-9


def test_several_local_optima():
    # Either arm alone loses two samples. Any even mixture loses all four.
    samples = np.array([[-50, 10]] * 2 + [[9, -50]] * 2 + [[9, 10]] * 16)
    ball = Wasserstein(samples, 0.01)
    profile = [certify(one_state(2), [[p, 1 - p]], ball, 0.15) for p in (0, 0.5, 1)]
    assert profile[1] < profile[2] < profile[0]
    assert plan(one_state(2), ball, 0.15).value == pytest.approx(10 - 0.2)


@pytest.mark.parametrize("support", ["full", "nonnegative"])
@pytest.mark.parametrize("n_states", [10, 50])
@pytest.mark.slow
def test_the_papers_size_is_proven(support, n_states):
    env = gym.make("MachineReplacement-v0", n_states=n_states).unwrapped
    samples = env.rewards.sample(1000, 0)
    result = plan(env.mdp, Wasserstein(samples, 0.01, support), **PATIENT)
    assert result.status == "optimal"
    # Only the last states are in doubt, so a grid over the last two comes close.
    policy, best = np.tile([1.0, 0], (n_states, 1)), -np.inf
    for repairs in itertools.product(np.linspace(0, 1, 21), repeat=2):
        policy[-2:] = np.column_stack([1 - np.array(repairs), repairs])
        best = max(best, certify(env.mdp, policy, Wasserstein(samples, 0.01, support)))
    assert result.value - 2e-3 < best <= result.upper_bound


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.slow
def test_units_do_not_matter(unit):
    mdp, data = known("two_state")
    samples = np.array(data["samples"])
    for support, expected in (("full", 1.086408), ("nonnegative", 1.123004)):
        result = plan(mdp, Wasserstein(unit * samples, unit * 0.1, support), 0.2, **PATIENT)
        assert (result.status, result.value / unit) == (
            "optimal",
            pytest.approx(expected, abs=1e-5),
        )


@pytest.mark.parametrize("samples", [np.zeros((5, 4)), np.ones((5, 4)), [[1, 2, 3, 4]]])
@pytest.mark.parametrize("radius", [0, 0.1])
@pytest.mark.parametrize("support", ["full", "nonnegative"])
def test_degenerate_samples(samples, radius, support):
    mdp = MDP(np.full((2, 2, 2), 0.5), 0.999)
    result = plan(mdp, Wasserstein(samples, radius, support), 0.3)
    best = brute_force(
        mdp, lambda rho: wasserstein_guarantees(rho, np.array(samples), radius, 0.3, support)
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(best, abs=1e-4))


@pytest.mark.slow
def test_stopping_at_any_moment_leaves_a_valid_bound(monkeypatch):
    mdp, data = known("noisy")
    ball, gaps = Wasserstein(data["samples"], 0.1), []
    for n_checks in (3, 30, 300, 10**9):
        # A clock that runs out after so many looks, whatever the machine's speed.
        looks = itertools.count()
        fake = types.SimpleNamespace(perf_counter=lambda: 0 if next(looks) < n_checks else 1e18)  # noqa: B023
        monkeypatch.setattr(clock, "time", fake)
        result = plan(mdp, ball, 0.15, time_limit=1e6)
        assert result.value - 1e-5 <= 1.543872 <= result.upper_bound + 1e-5
        gaps.append(result.upper_bound - result.value)
    assert gaps[0] > 0.1
    assert gaps[-1] < 1e-5


def test_negative_samples_are_refused():
    with pytest.raises(ValueError, match=r"action 0 is negative \(-3\) in row 1"):
        plan(one_state(2), Wasserstein([[1, 2], [-3, 4]], 0.1, "nonnegative"))
