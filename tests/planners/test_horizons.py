"""Plans under a horizon, and with no discount, against independent answers."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from drccmdp_gym import load_plan, mdp_from_env, save_plan
from planners import (
    MDP,
    BoundedCovariance,
    Criterion,
    Expectation,
    Gaussian,
    KnownMoments,
    SampleCVaR,
    Wasserstein,
    calibrate,
    certify,
    plan,
    risk,
    worst_case,
)
from planners.solvers import mixture
from planners.solvers.wasserstein import solver
from tests import oracles
from tests.instances import CRITERIA, mdp_with_criterion, random_return, seeds, sparse_mdp


def toy_text(name, horizon, deviation, **options):
    mdp, mean = mdp_from_env(gym.make(name, **options).unwrapped, 0.9)
    variances = np.where(np.arange(mdp.n_pairs) < mdp.n_observed_pairs, deviation**2, 0)
    return mdp.replaced(discount=1, horizon=horizon), KnownMoments(mean, variances)


@pytest.mark.parametrize(
    ("name", "options", "horizon", "deviation", "mean", "guarantee"),
    [
        ("FrozenLake-v1", {}, 100, 0.01, 0.744190, 0.260715),
        ("FrozenLake-v1", {"map_name": "8x8"}, 200, 0.005, 0.913220, 0.598712),
        pytest.param("Taxi-v4", {}, 200, 1, 7.93, 4.659666, marks=pytest.mark.slow),
    ],
)
def test_toy_text(name, options, horizon, deviation, mean, guarantee):
    """The figures are from a separate prototype, whose master problem was written in cvxpy."""
    mdp, moments = toy_text(name, horizon, deviation, **options)
    assert plan(mdp, Expectation(moments.mean)).value == pytest.approx(mean, abs=1e-6)
    result = plan(mdp, moments)
    assert result.status == "optimal"
    assert result.value == pytest.approx(guarantee, rel=5e-6)


def test_a_discount_near_one_is_no_substitute():
    mdp, moments = toy_text("FrozenLake-v1", 100, 0, map_name="8x8")
    mean = Expectation(moments.mean)
    assert plan(mdp, mean).value == pytest.approx(0.6407, abs=5e-5)
    patient = plan(mdp.replaced(discount=0.9999, horizon=None), mean)
    assert certify(mdp, patient.policy, mean) == pytest.approx(0.5143, abs=5e-5)


@pytest.mark.parametrize("seed", seeds(14, 35))
def test_plans_match_the_whole_program(seed):
    rng = np.random.default_rng(seed)
    mdp = mdp_with_criterion(rng, CRITERIA[seed % len(CRITERIA)])
    kinds = [KnownMoments, Gaussian, SampleCVaR, Expectation]
    ambiguity, features, known = random_return(rng, mdp, kinds, seed % 2)
    mdp = mdp.replaced(features=features, known_rewards=known)
    best = oracles.whole_program(mdp, ambiguity)
    for method in ("auto", "reference"):
        result = plan(mdp, ambiguity, method=method)
        assert result.status == "optimal"
        assert result.value == pytest.approx(best, abs=3e-5)
        assert result.upper_bound >= best - 1e-6
        assert result.value == certify(mdp, result, ambiguity)
        assert result.policy.shape == (mdp.shape if not mdp.horizon else (mdp.horizon, *mdp.shape))


def test_merged_columns_keep_their_policy(monkeypatch):
    monkeypatch.setattr(mixture, "_MAX_COLUMNS", 4)
    rng = np.random.default_rng(0)
    mdp = mdp_with_criterion(rng, (1, 5, None), n_states=6)
    moments = KnownMoments(rng.normal(size=18), np.ones(18))
    result = plan(mdp, moments, tolerance=1e-4)
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracles.whole_program(mdp, moments), abs=2e-3)


def grid_of_policies(n_points):
    """Those of two states and two actions over two steps."""
    first = np.array(list(itertools.product(np.linspace(0, 1, n_points), repeat=4)))
    return np.stack([first, 1 - first], axis=-1).reshape(-1, 2, 2, 2)


@pytest.mark.parametrize("most_unrolled", [0, 599])
@pytest.mark.parametrize("support", ["full", "nonnegative"])
@pytest.mark.parametrize("seed", seeds(0, 1))
def test_wasserstein_against_brute_force(seed, support, most_unrolled, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_UNROLLED_STATES", most_unrolled)
    rng = np.random.default_rng(seed)
    mdp = MDP(rng.dirichlet(np.ones(2), (2, 2)), 1, horizon=2)
    samples = rng.exponential(size=(10, 4))
    result = plan(mdp, Wasserstein(samples, 0.05, support), 0.25, time_limit=3)
    policies = np.concatenate([grid_of_policies(7), result.policy[None]])
    occupancies = oracles.occupancies_by_step(mdp, policies)
    values = 2 * oracles.wasserstein_guarantees(occupancies / 2, samples, 0.05, 0.25, support)
    assert result.value == pytest.approx(values[-1], abs=1e-5)
    assert result.value >= values.max() - 1e-4
    assert result.upper_bound >= values.max() - 1e-6


def test_wasserstein_with_few_features_is_proven_over_many_steps():
    rng = np.random.default_rng(0)
    mdp = MDP(np.ones((1, 3, 1)), 1, horizon=700, features=rng.normal(size=(3, 2)))
    ball = Wasserstein(rng.normal(1, 1, (30, 2)), 0.05)
    # With one state, every step offers the same choice as the only step of a bandit.
    bandit = plan(mdp.replaced(horizon=None, discount=0), ball)
    result = plan(mdp, ball)
    assert result.status == bandit.status == "optimal"
    assert result.value == pytest.approx(700 * bandit.value, rel=1e-5)


@pytest.mark.parametrize("criterion", [(1, 3, None), (1, None, None)])
def test_nonnegative_moments_match_the_papers_program(criterion):
    rng = np.random.default_rng(1)
    mdp = mdp_with_criterion(rng, criterion, n_states=3, n_actions=2)
    mean = np.append(rng.uniform(0.5, 2, 4), [0, 0])
    ambiguity = BoundedCovariance(mean, 0.3 * (mean > 0), 1, support="nonnegative")
    result = plan(mdp, ambiguity)
    assert result.status == "optimal"
    assert result.value > plan(mdp, BoundedCovariance(mean, 0.3 * (mean > 0), 1)).value + 1e-3
    assert result.value == pytest.approx(plan(mdp, ambiguity, method="reference").value, abs=1e-4)


def test_the_worst_case_and_the_risk_are_in_the_same_units():
    mdp = mdp_with_criterion(np.random.default_rng(0), (1, 5, None))
    moments = KnownMoments(np.arange(12.0), np.ones(12))
    result = plan(mdp, moments, 0.2)
    psi = oracles.occupancies_by_step(mdp, result.policy[None])[0]
    returns = worst_case(mdp, result, moments, 0.2).sample(20_000, 0) @ psi
    assert np.mean(returns <= result.value + 1e-9) == pytest.approx(0.2, abs=0.015)
    assert risk(mdp, result, moments, result.value) == pytest.approx(0.2)


def test_calibration_scales_with_the_horizon():
    samples = np.random.default_rng(0).normal([5, 4.8], [2, 1], (200, 2))
    one, ten = (calibrate(MDP(np.ones((1, 2, 1)), 1, horizon=n), samples, "kl") for n in (1, 10))
    assert ten.size == one.size
    assert ten.plan.value == pytest.approx(10 * one.plan.value, rel=1e-5)


def test_a_ruinous_action_is_taken_where_the_horizon_ends_first():
    """Action 1 pays 5, and leads to a state that costs a million a step."""
    transitions = np.array([[[1, 0], [0, 1]], [[0, 1], [0, 1]]])
    result = plan(MDP(transitions, 1, 0, horizon=4), Expectation([1, 5, -1e6, -1e6]))
    assert (result.value, result.status) == (8, "optimal")
    assert result.policy[:, 0, 1].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("n_states", [5, 400])
def test_a_fair_walk_lasts_as_long_as_the_closed_form_says(n_states):
    """From i, a fair walk leaves (0, n) after i (n − i) steps on average."""
    transitions = (np.eye(n_states + 1, k=1) + np.eye(n_states + 1, k=-1)) / 2
    transitions[[0, -1]] = np.eye(n_states + 1)[[0, -1]]
    mdp = MDP(transitions[:, None], 1, initial=2)
    result = plan(mdp, Expectation(1.0 * ~mdp.absorbing))
    assert result.status == "optimal"
    assert result.value == pytest.approx(2 * (n_states - 2), rel=1e-9)


def test_a_large_episodic_task_agrees_with_its_discounted_twin():
    """Ending with probability 0.1 at each step is the same as a discount of 0.9."""
    rng = np.random.default_rng(0)
    discounted = sparse_mdp(rng, 200, 2, 0.9).replaced(normalize=False)
    transitions = np.zeros((402, 201))
    transitions[:400, :200] = 0.9 * discounted.transitions.toarray()
    transitions[:, 200] = 1 - transitions.sum(axis=1)
    episodic = MDP(transitions.reshape(201, 2, 201), 1, np.append(discounted.initial, 0))
    mean, variances = rng.normal(size=400), rng.random(400)
    twin = plan(discounted, KnownMoments(mean, variances))
    result = plan(episodic, KnownMoments(np.append(mean, [0, 0]), np.append(variances, [0, 0])))
    assert result.status == "optimal"
    assert result.value == pytest.approx(twin.value, abs=2e-5)


#: State 0 may go to 1 or end, and 1 may go back or end. State 2 is the end.
LOOP = np.array([[[0, 1, 0], [0, 0, 1]], [[0, 0, 1], [1, 0, 0]], [[0, 0, 1], [0, 0, 1]]])
ONE_WAY = np.array([[True, True], [True, False], [True, True]])


def test_a_task_that_need_never_end_is_refused_with_its_loop():
    with pytest.raises(ValueError, match=r"state 0, action 0; state 1, action 1\. Give a horizon"):
        MDP(LOOP, 1)
    assert plan(MDP(LOOP, 1, 0, ONE_WAY), Expectation([1, 0, 2, 0, 0, 0])).value == 3
    # A loop that cannot be reached does no harm.
    assert plan(MDP(LOOP, 1, 2), Expectation([1, 0, 2, 0, 0, 0])).value == 0


def test_episodes_too_long_for_a_proof_are_refused():
    """A walk that drifts away from its end takes about 9**20 steps."""
    transitions = 0.9 * np.eye(22, k=1) + 0.1 * np.eye(22, k=-1)
    transitions[0], transitions[-1, -1] = np.eye(22)[0], 0.9
    with pytest.raises(ValueError, match="too long to prove"):
        plan(MDP(transitions[:, None], 1, 1), Expectation(np.zeros(22)))


def test_the_end_pays_nothing():
    mdp = MDP(LOOP, 1, 0, ONE_WAY)
    with pytest.raises(ValueError, match="state 2, action 1 is absorbing and pays -4"):
        plan(mdp, Expectation([1, 0, 2, 0, 0, -4]))
    with pytest.warns(UserWarning, match="never paid"):
        value = certify(mdp, np.eye(2)[[1, 0, 0]], KnownMoments([0, 5, 0, 0, 0, 0], np.ones(6)))
    assert value == pytest.approx(5 - 3)


@pytest.mark.parametrize("options", [{"discount": 1}, {"discount": 1, "horizon": 5}])
def test_a_row_may_be_empty_only_where_nothing_is_at_stake(options):
    mdp = MDP(LOOP, initial=0, available=ONE_WAY, **options)
    policy = [[1, 0], [0, 0], [0, 0]]
    assert certify(mdp, policy, Expectation([1, 0, 0, 0, 0, 0])) == 1
    with pytest.raises(ValueError, match="empty for state 1"):
        certify(mdp, policy, Expectation([1, 0, 2, 0, 0, 0]))
    with pytest.raises(ValueError, match="state 0 sum to 0"):
        certify(mdp, [[0, 0], [1, 0], [1, 0]], Expectation(np.zeros(6)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"horizon": bad}, "positive whole number") for bad in (0, -3, 2.5, True, "9", np.inf)),
        ({"horizon": 10**13}, "too long: the limit"),
        ({"discount": 1, "normalize": True}, "Give a horizon"),
        ({"normalize": "no"}, "True, False or None"),
        ({"discount": 1.01, "horizon": 3}, "discount must be"),
    ],
)
def test_bad_criteria(options, message):
    with pytest.raises(ValueError, match=message):
        MDP(LOOP, **{"discount": 0.9} | options)


def test_a_policy_of_the_wrong_length():
    policy, mean = np.full((4, 3, 2), 0.5), Expectation(np.zeros(6))
    with pytest.raises(ValueError, match="4 steps, but the MDP has horizon=5"):
        certify(MDP(LOOP, 1, horizon=5), policy, mean)
    with pytest.raises(ValueError, match="4 steps, but the MDP has none"):
        certify(MDP(LOOP, 0.9), policy, mean)
    policy[2, 1] = 0.1
    with pytest.raises(ValueError, match=r"state 1 at step 2 sum to 0\.2"):
        certify(MDP(LOOP, 1, horizon=4), policy, mean)


@pytest.mark.parametrize(
    ("criterion", "value", "words"),
    [
        ((0.5, None, None), 6, "(1 - discount) times the sum of the rewards, discounted by 0.5"),
        ((0.5, None, False), 12, "return: the sum of the rewards, discounted by 0.5"),
        ((0.5, 3, None), 10.5, "the sum of 3 steps' rewards, discounted by 0.5"),
        ((0.0, 3, None), 6, "discounted by 0"),
        ((1, 3, None), 18, "the sum of 3 steps' rewards"),
        ((1, 3, True), 6, "the mean of 3 steps' rewards"),
    ],
)
def test_units_are_printed_and_stored(criterion, value, words, tmp_path):
    discount, horizon, normalize = criterion
    mdp = MDP(np.ones((1, 2, 1)), discount, horizon=horizon, normalize=normalize)
    result = plan(mdp, Expectation([6, 1]))
    assert result.value == pytest.approx(value)
    assert 6 * mdp.criterion.weights(99).sum() == pytest.approx(value)
    save_plan(result, tmp_path / "plan.json", mdp=mdp)
    loaded = load_plan(tmp_path / "plan.json")
    assert loaded.criterion == Criterion(*criterion)
    assert np.array_equal(loaded.policy, result.policy)
    assert words in repr(loaded)
