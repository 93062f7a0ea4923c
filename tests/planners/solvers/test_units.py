"""Neither the features' units nor a large risk that cancels may change what a plan claims."""

import numpy as np
import pytest

from planners import (
    MDP,
    BoundedCovariance,
    BoundedMoments,
    FactorCovariance,
    KnownMoments,
    calibrate,
    certify,
    plan,
    risk,
    worst_case,
)
from planners.ambiguity.registry import NAMED_SETS
from tests.instances import one_state, random_mdp, random_policy, seeds


def three_arms(name, ratio, *, as_features=True, offset=0.0):
    """The arms pay 0, 0 and 0.4, plus 1, −1 and 2 times a large risk.

    The best hedge is two parts of the second arm to one of the third, and earns 0.4 / 3.
    """
    exposures, known = ratio * np.array([[1.0], [-1], [2]]), offset + np.array([0, 0, 0.4])
    samples = np.tile([[-0.9], [1.1]], (10, 1))
    options = {"shrinkage": "none"} if "shrinkage" in NAMED_SETS[name].option_names else {}
    if as_features:
        mdp = MDP(np.ones((1, 3, 1)), 0.9, features=exposures, known_rewards=known)
    else:
        mdp, samples = one_state(3), samples @ exposures.T + known
    return mdp, NAMED_SETS[name].from_samples(samples, **options)


@pytest.mark.parametrize("name", ["gaussian", "known-moments", "kl", "cvar", "wasserstein"])
@pytest.mark.parametrize("ratio", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("form", [{}, {"offset": 1e5}, {"as_features": False}], ids=str)
def test_optimal_means_optimal_when_a_large_risk_is_hedged(name, ratio, form):
    result = plan(*three_arms(name, ratio, **form), time_limit=0.5)
    if name == "wasserstein" and "as_features" in form:
        best = 0.4 / 3 - 0.1 * np.hypot(2 / 3, 1 / 3)  # Each arm's own reward may move too.
    else:
        best = 0.4 / 3 + form.get("offset", 0)
    assert result.upper_bound >= best - 1e-5
    assert result.status == "feasible" or result.value >= best - 1e-4
    assert ratio > 1e6 or result.value >= best - 1e-2


@pytest.mark.parametrize("name", ["known-moments", "cvar"])
@pytest.mark.parametrize("as_features", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_perfect_hedge_that_earns_nothing_is_still_proven(name, as_features, seed):
    rng = np.random.default_rng(seed)
    exposures, samples = rng.random((4, 1)) * [[1], [-1], [2], [-3]], rng.normal(0.3, 1, (40, 1))
    mdp = MDP(np.ones((1, 4, 1)), 0.9, features=exposures if as_features else None)
    samples = samples if as_features else samples @ exposures.T
    options = {} if name == "cvar" else {"shrinkage": "none"}
    result = plan(mdp, NAMED_SETS[name].from_samples(samples, **options))
    assert (result.value, result.status) == (pytest.approx(0, abs=1e-6), "optimal")


def hedged_mdp(seed, ratio):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(5, 0.3), (5, 3))
    features = rng.normal(size=(15, 3)) * [ratio, 1, 1]
    return MDP(transitions, 0.9, features=features, known_rewards=rng.normal(size=15))


@pytest.mark.parametrize("seed", seeds(1, 3))
@pytest.mark.parametrize("support", ["full", "nonnegative"])
def test_a_larger_hedged_feature_changes_little(seed, support):
    moments = BoundedCovariance([0.5, 1, 2], np.ones(3), 1, support)
    best = plan(hedged_mdp(seed, 1e3), moments).value
    assert plan(hedged_mdp(seed, 1e6), moments).value == pytest.approx(best, abs=2e-3)
    beyond_reach = plan(hedged_mdp(seed, 1e9), moments)
    assert beyond_reach.status == "feasible" or beyond_reach.value > best - 2e-3


@pytest.mark.slow
def test_calibration_judges_a_hedged_plan_in_the_same_way():
    samples = np.random.default_rng(0).normal([0, 1, 2], 1, (200, 3))
    found = calibrate(hedged_mdp(0, 1e6), samples, shrinkage="none").plan
    assert found.upper_bound - found.value < (1e-4 if found.status == "optimal" else 1e-2)


@pytest.mark.parametrize("largest", [pytest.param(1e-10, marks=pytest.mark.slow), 1e8])
@pytest.mark.parametrize("seed", seeds(1, 2))
@pytest.mark.parametrize(
    "build",
    [
        lambda *moments: KnownMoments(*moments, "nonnegative"),
        lambda *moments: BoundedCovariance(*moments, 0.5, "nonnegative"),
        lambda *moments: BoundedMoments(*moments, 0.1, 1.2, "nonnegative"),
        lambda *moments: BoundedMoments(*moments, 0.1, 1.2, "nonnegative", centered=True),
    ],
    ids=["D1", "D2", "D3", "D3c"],
)
def test_nonnegative_moments_do_not_depend_on_the_features_units(build, seed, largest):
    rng = np.random.default_rng(seed)
    base = random_mdp(rng, 3, 2)
    features, mean = rng.random((6, 5)) - 0.3 * seed, rng.uniform(0.5, 3, 5)
    factors, policy = rng.random((5, 5)) / 2, random_policy(rng, base)

    def results(units):
        mdp = MDP(base.transitions, base.discount, features=features / units)
        ambiguity = build(mean * units, FactorCovariance(factors * units[:, None]))
        best, promise = plan(mdp, ambiguity), certify(mdp, policy, ambiguity)
        lowest = (worst_case(mdp, policy, ambiguity).sample(300, 0) / units).min()
        chance = risk(mdp, policy, ambiguity, promise + 0.01)
        return best.value, best.upper_bound, promise, chance, lowest

    common = results(np.ones(5))
    assert common[-1] < 1e-6  # The support binds.
    np.testing.assert_allclose(results(np.geomspace(1, largest, 5)), common, atol=1e-5)
