"""Rewards from features, against computations that know nothing of ``FeatureMap``."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, spatial

from planners import (
    MDP,
    BoundedCovariance,
    BoundedMoments,
    Expectation,
    KnownMoments,
    SampleCVaR,
    Wasserstein,
    calibrate,
    certify,
    plan,
    risk,
    worst_case,
)
from planners.ambiguity.registry import NAMED_SETS
from tests.instances import one_state, random_mdp, random_moments, random_policy, seeds, sparse_mdp
from tests.oracles import occupancies, policy_grid, two_point_guarantee, wasserstein_guarantees

SEEDS = st.integers(0, 10**6)


def featured(mdp, features, known=None, **options):
    parts = mdp.transitions, mdp.discount, mdp.initial, mdp.available
    return MDP(*parts, features=features, known_rewards=known, **options)


def awkward_features(rng, n_pairs):
    """Of either sign. Often one repeats, one is zero, or there are more of them than pairs."""
    features = rng.normal(size=(n_pairs, rng.choice([1, 2, 3, n_pairs + 2])))
    features = np.column_stack([features, *[features[:, 0], 0 * features[:, 0]][: rng.integers(3)]])
    return features * (rng.random((n_pairs, 1)) < 0.8)


def occupancy_variable(mdp):
    occupancy = cp.Variable(mdp.n_pairs, nonneg=True)
    leaving = np.repeat(np.eye(mdp.n_states), mdp.n_actions, axis=1)
    flow = (leaving - mdp.discount * mdp.transitions.toarray().T) @ occupancy
    closed = cp.multiply(1.0 * ~mdp.available.ravel(), occupancy)
    return occupancy, [flow == (1 - mdp.discount) * mdp.initial, closed == 0]


@given(seed=SEEDS, form=st.sampled_from([np.asarray, sparse.coo_array]))
@pytest.mark.slow
def test_against_programs_in_the_occupancies(seed, form):
    rng = np.random.default_rng(seed)
    base = random_mdp(rng, rng.integers(1, 6), 3, awkward=True)
    features, known = awkward_features(rng, base.n_pairs), rng.normal(size=base.n_pairs)
    mdp, size = featured(base, form(features), known), features.shape[1]
    (mean, covariance), samples = random_moments(rng, size), rng.normal(1, 1, (30, size))
    occupancy, flow = occupancy_variable(base)
    totals, level = features.T @ occupancy, cp.Variable()
    cone = mean @ totals - 3 * cp.norm(np.linalg.cholesky(covariance).T @ totals)
    cvar = level - cp.sum(cp.pos(level - samples @ totals)) / 3
    for ambiguity, objective in (
        (KnownMoments(mean, covariance), cone),
        (SampleCVaR(samples), cvar),
    ):
        best = cp.Problem(cp.Maximize(objective + known @ occupancy), flow).solve(cp.CLARABEL)
        for method in ("auto", "reference"):
            result = plan(mdp, ambiguity, method=method)
            assert (result.value, result.status) == (pytest.approx(best, abs=1e-5), "optimal")
            assert result.value == certify(mdp, result, ambiguity)
    np.testing.assert_allclose(
        mdp.feature_expectations(result), result.occupancy.ravel() @ features, atol=1e-12
    )


@pytest.mark.parametrize("name", NAMED_SETS)
@pytest.mark.parametrize("method", ["auto", "reference"])
@settings(max_examples=3)
@given(seed=SEEDS)
@pytest.mark.slow
def test_identity_features_change_nothing(name, method, seed):
    rng = np.random.default_rng(seed)
    plain = random_mdp(rng, 2, 2, awkward=True)
    mdp = featured(plain, sparse.eye_array(4) if seed % 2 else np.eye(4).reshape(2, 2, 4))
    ambiguity, policy = (
        NAMED_SETS[name].from_samples(rng.gamma(2, 1, (12, 4))),
        random_policy(rng, mdp),
    )
    found, expected = (
        plan(each, ambiguity, 0.2, method=method, time_limit=60) for each in (mdp, plain)
    )
    assert (found.value, found.status) == (pytest.approx(expected.value, abs=2e-5), expected.status)
    assert certify(mdp, policy, ambiguity, 0.2) == pytest.approx(
        certify(plain, policy, ambiguity, 0.2)
    )


@pytest.mark.parametrize("name", [name for name in NAMED_SETS if "nonnegative" not in name])
def test_known_rewards_alone_are_a_shift(name):
    rng = np.random.default_rng(0)
    plain, samples, known = random_mdp(rng, 2, 2), rng.normal(size=(20, 4)), rng.normal(size=(2, 2))
    found = plan(featured(plain, None, known), NAMED_SETS[name].from_samples(samples))
    expected = plan(plain, NAMED_SETS[name].from_samples(samples + known.ravel()))
    assert found.value == pytest.approx(expected.value, abs=1e-5)


def polygon_points(mdp, features):
    """A fine mesh of the reachable ψ, from every deterministic policy."""
    corners = occupancies(mdp, policy_grid(mdp, 1)) @ features
    corners = corners[spatial.ConvexHull(corners, qhull_options="QJ").vertices]
    shares = np.linspace(0, 1, 200)[:, None, None]
    rim = (shares * corners + (1 - shares) * np.roll(corners, 1, axis=0)).reshape(-1, 2)
    # A promise is linear along each ray, so the best is on the rim or at the origin.
    has_origin = spatial.Delaunay(corners, qhull_options="QJ").find_simplex([0, 0]) >= 0
    return np.vstack([rim, np.full((int(has_origin), 2), 1e-12)])


@pytest.mark.parametrize("seed", seeds(2, 15))
def test_two_features_against_a_search_of_the_polygon(seed):
    rng = np.random.default_rng(seed)
    base, support = random_mdp(rng, 5, 2), ["full", "full", "nonnegative"][seed % 3]
    features = rng.normal(size=(10, 2)) if support == "full" else rng.gamma(0.5, 1, (10, 2))
    samples = (
        rng.normal(rng.choice([0.3, 2]), 1, (30, 2))
        if support == "full"
        else rng.gamma(1, 1, (30, 2))
    )
    radius, epsilon = rng.choice([0, 0.01, 0.1]), rng.choice([0.1, 0.25])
    ball = Wasserstein(samples, radius, support)
    result = plan(featured(base, features), ball, epsilon, time_limit=120)
    points = polygon_points(base, features)
    values = wasserstein_guarantees(points, samples, radius, epsilon, support, reach=50)
    assert result.status == "optimal"
    assert result.value - 0.02 <= values.max() <= result.upper_bound + 1e-8


@pytest.mark.parametrize("seed", range(14))
@pytest.mark.slow
def test_wasserstein_with_known_rewards_against_scip(seed):
    rng = np.random.default_rng(seed)
    base = random_mdp(rng, rng.integers(1, 4), 3, awkward=True)
    features = awkward_features(rng, base.n_pairs)
    mdp = featured(base, features, rng.normal(size=base.n_pairs) / 2)
    ball = Wasserstein(rng.normal(0.5, 1, (12, features.shape[1])), rng.choice([0, 0.05]))
    result, reference = (
        plan(mdp, ball, 0.2, method=m, time_limit=20) for m in ("auto", "reference")
    )
    assert result.status == "optimal"
    assert reference.value <= result.upper_bound + 1e-9
    assert result.value <= reference.upper_bound + 1e-5


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_nonnegative_wasserstein_with_known_rewards_against_a_grid(seed):
    rng = np.random.default_rng(seed)
    base, size = random_mdp(rng, 2, 2), [1, 3][seed % 2]
    features, known = rng.gamma(0.7, 1, (4, size)), rng.normal(size=4) / 5
    samples, radius = rng.gamma(1, 1, (20, size)), rng.choice([0.02, 0.1])
    mdp, ball = featured(base, features, known), Wasserstein(samples, radius, "nonnegative")
    result, grid = plan(mdp, ball, 0.25), occupancies(base, policy_grid(base, 40))
    values = (
        wasserstein_guarantees(grid @ features, samples, radius, 0.25, "nonnegative") + grid @ known
    )
    assert result.status == "optimal"
    assert result.value - 0.02 <= values.max() <= result.upper_bound + 1e-8
    assert plan(mdp, ball, 0.25, method="reference").value <= result.upper_bound + 1e-8


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_nonnegative_moments_with_features_of_both_signs(seed):
    rng = np.random.default_rng(seed)
    base, features, known = random_mdp(rng, 2, 2), rng.normal(0.5, 1, (4, 3)), rng.normal(size=4)
    mdp, (mean, covariance) = featured(base, features, known), random_moments(rng, 3, 2)
    grid = occupancies(base, policy_grid(base, 4))
    for ambiguity, definition in (
        (BoundedCovariance(mean, covariance, 0.9, "nonnegative"), (0, 0.9, True)),
        (BoundedMoments(mean, covariance, 0.03, 1.1, "nonnegative"), (0.03, 1.1, False)),
    ):
        guarantee = two_point_guarantee(mean, covariance, 0.2, *definition, True)
        result = plan(mdp, ambiguity, 0.2)
        value, *others = (
            guarantee(rho @ features) + rho @ known for rho in (result.occupancy.ravel(), *grid)
        )
        assert (result.value, result.status) == (pytest.approx(value, abs=1e-5), "optimal")
        assert max(others) <= result.upper_bound + 1e-6
        assert plan(mdp, ambiguity, 0.2, method="reference").value == pytest.approx(value, abs=1e-4)
    exact = plan(mdp, KnownMoments(mean, covariance, "nonnegative"), 0.2)
    assert (
        exact.upper_bound
        >= exact.value
        >= plan(mdp, KnownMoments(mean, covariance), 0.2).value - 1e-6
    )


@pytest.mark.parametrize("name", NAMED_SETS)
@pytest.mark.parametrize("n_actions", [2, 6])
def test_the_best_policy_may_have_no_exposure(name, n_actions):
    features = np.outer(np.arange(n_actions), [1, 0.5])
    mdp = featured(one_state(n_actions), features, [3] + [-9] * (n_actions - 1))
    ambiguity = NAMED_SETS[name].from_samples(np.random.default_rng(0).gamma(1, 1, (20, 2)))
    result = plan(mdp, ambiguity, 0.2)
    assert (result.value, result.status) == (pytest.approx(3, abs=1e-5), "optimal")
    safe = np.eye(1, n_actions)
    assert certify(mdp, safe, ambiguity, 0.2) == 3
    if name != "known-moments-nonnegative":
        assert np.isfinite(worst_case(mdp, safe, ambiguity, 0.2).sample(5, 0)).all()
    if name != "cvar":
        assert risk(mdp, safe, ambiguity, 3) < 0.011 < 0.99 < risk(mdp, safe, ambiguity, 3.1) + 1e-9


@pytest.mark.parametrize("name", ["known-moments", "cvar", "wasserstein"])
def test_two_risks_that_cancel(name):
    mdp = featured(one_state(4), [[1], [-1], [2], [-3]], [1, 1, 0, 0])
    result = plan(mdp, NAMED_SETS[name].from_samples(np.random.default_rng(0).normal(size=(50, 1))))
    assert (result.value, result.status) == (pytest.approx(1, abs=1e-5), "optimal")


@pytest.mark.parametrize("name", ["known-moments", "cvar", "wasserstein"])
def test_units_offsets_and_penalties_do_not_matter(name):
    rng = np.random.default_rng(0)
    base, features, samples = (
        random_mdp(rng, 4, 3),
        rng.normal(size=(4, 3, 2)),
        rng.normal(1, 1, (30, 2)),
    )
    plain = MDP(base.transitions, base.discount, None, [[1, 1, 0]] * 4, features=features)
    expected = plan(plain, NAMED_SETS[name].from_samples(samples)).value
    scaled = NAMED_SETS[name].from_samples(
        1e6 * samples, **({"radius": 1e4} if name[0] == "w" else {})
    )
    found = plan(featured(base, features / 1e6, np.tile([1e5, 1e5, -1e15], 4)), scaled)
    assert (found.value - 1e5, found.status) == (pytest.approx(expected, abs=1e-5), "optimal")


@pytest.mark.parametrize(
    "name", ["known-moments", "kl", pytest.param("wasserstein", marks=pytest.mark.slow)]
)
def test_risk_worst_case_and_calibration(name):
    rng = np.random.default_rng(1)
    base, features, known = random_mdp(rng, 3, 2), rng.normal(size=(6, 2)), rng.normal(size=6)
    mdp, samples = featured(base, features, known), rng.normal(1, 1, (200, 2))
    ambiguity, policy = NAMED_SETS[name].from_samples(samples), random_policy(rng, base)
    occupancy, guarantee = occupancies(base, policy[None])[0], certify(mdp, policy, ambiguity)
    assert risk(mdp, policy, ambiguity, guarantee) == pytest.approx(0.1)
    returns = (
        worst_case(mdp, policy, ambiguity).sample(50_000, 0) @ features.T + known
    ) @ occupancy
    assert np.mean(returns < guarantee + 1e-6) == pytest.approx(0.1, abs=0.005)
    found = calibrate(mdp, samples, name.replace("known-moments", "bounded-covariance")).plan
    returns = (rng.normal(1, 1, (50_000, 2)) @ features.T + known) @ found.occupancy.ravel()
    assert 0.88 < np.mean(returns >= found.value) < 0.995


@pytest.mark.slow
def test_a_large_mdp_is_proven_in_the_features_dimensions():
    rng = np.random.default_rng(0)
    mdp = featured(sparse_mdp(rng, 200, 3, 0.9), rng.normal(size=(600, 3)), rng.normal(size=600))
    samples = rng.normal(1, 1, (200, 3))
    assert (
        plan(mdp, Wasserstein(samples, 0.01)).status
        == plan(mdp, SampleCVaR(samples)).status
        == "optimal"
    )


def test_nonnegative_wasserstein_takes_costs_and_refuses_both_signs():
    samples = np.random.default_rng(0).gamma(1, 1, (20, 2))
    costs = featured(one_state(2), -np.eye(2))
    found, free = (
        plan(costs, Wasserstein(samples, 0.5, support)) for support in ("nonnegative", "full")
    )
    assert found.value == free.value
    with pytest.raises(ValueError, match="features of both signs"):
        plan(featured(one_state(2), [[1, -1], [0, 1]]), Wasserstein(samples, 0.5, "nonnegative"))


def test_features_are_matched_by_their_names():
    table = pd.DataFrame({"fuel": [2.0, 1], "Labour cost": [0, 3]}, index=["s0_a1", "s0_a0"])
    mdp = featured(one_state(2), table)
    assert (mdp.feature_labels, mdp.features.tolist()) == (
        ("fuel", "Labour cost"),
        [[1, 3], [2, 0]],
    )
    assert certify(mdp, [[1, 0]], Expectation(pd.Series({"labour_cost": 10, "FUEL": 1}))) == 31
    with pytest.raises(ValueError, match="not the MDP's features, such as 'fuel'"):
        plan(mdp, Expectation(pd.Series({"a": 1, "b": 2})))


def test_features_of_unavailable_pairs_may_hold_anything():
    mdp = MDP(
        np.ones((1, 2, 1)),
        0.9,
        None,
        [[1, 0]],
        features=[[2, 0], [np.nan, 5]],
        known_rewards=[1, np.inf],
    )
    assert plan(mdp, Expectation([3, np.nan])).value == 7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: plan(featured(one_state(3), np.ones((3, 2))), Expectation([1, 2, 3])),
            r"\(3,\), but the MDP needs \(2,\): with features",
        ),
        (lambda: featured(one_state(3), np.ones((2, 3))), r"features must have shape \(1, 3, k\)"),
        (lambda: featured(one_state(2), [[1], [np.nan]]), "feature of state 0, action 1"),
        (lambda: featured(one_state(2), None, [1, 2, 3]), "known_rewards"),
        (lambda: featured(one_state(2), np.eye(2), feature_labels=["a"]), "2 distinct names"),
        (lambda: featured(one_state(2), None, feature_labels=["a", "b"]), "needs features"),
    ],
)
def test_bad_features_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
