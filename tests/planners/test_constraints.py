"""Constrained plans against the whole program, closed forms and published answers."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest

from drccmdp_gym import load_plan, mdp_from_env, save_plan
from planners import (
    MDP,
    Constraint,
    Expectation,
    Gaussian,
    InfeasibleError,
    KnownMoments,
    NoGuaranteeError,
    SampleCVaR,
    calibrate,
    plan,
)
from tests import oracles
from tests.instances import seeds, sparse_mdp
from tests.planners.constrained_instances import assert_kept, limited, random_instance

BANDIT = MDP(np.ones((1, 2, 1)), 0.9)


@pytest.mark.parametrize("seed", seeds(4, 12))
def test_shadow_prices_are_slopes(seed):
    """The best value is concave in a limit, so the price lies between the slopes on each side."""
    mdp, ambiguity, (constraint, *_) = random_instance(seed)
    looser = 1 if constraint.side == "at_most" else -1
    with pytest.raises(InfeasibleError) as error:
        plan(mdp, ambiguity, constraints=[limited(constraint, -1e3 * looser)])
    limit = (error.value.best_limit + constraint.level(mdp, plan(mdp, ambiguity))) / 2
    step = looser * 1e-2 * max(abs(limit - error.value.best_limit), 0.1)
    tight, middle, loose = (
        oracles.whole_program(mdp, ambiguity, constraints=[limited(constraint, limit + change)])
        for change in (-step, 0, step)
    )
    [kept] = plan(mdp, ambiguity, constraints=[limited(constraint, limit)]).constraints
    slopes = np.array([loose - middle, middle - tight]) / abs(step)
    assert 0.99 * slopes[0] - 1e-3 <= kept.shadow_price <= 1.01 * slopes[1] + 1e-3


@pytest.mark.parametrize("seed", seeds(4, 12))
def test_the_best_limit_can_be_kept_and_not_bettered(seed):
    mdp, ambiguity, (constraint, *_) = random_instance(seed)
    tighter = -1 if constraint.side == "at_most" else 1
    with pytest.raises(InfeasibleError, match="constraint 1") as error:
        plan(mdp, ambiguity, constraints=[limited(constraint, 1e3 * tighter)])
    best = error.value.best_limit
    for limit in (best, float(str(error.value).split()[-1])):
        edge = [limited(constraint, limit)]
        result = plan(mdp, ambiguity, constraints=edge)
        assert result.status == "optimal"
        assert_kept(mdp, result, edge)
    features = np.eye(mdp.n_pairs) if constraint.features is None else constraint.features
    known = None if constraint.known_rewards is None else tighter * constraint.known_rewards
    own = mdp.replaced(features=tighter * features, known_rewards=known, feature_labels=None)
    tightest = oracles.whole_program(own, constraint.ambiguity, constraint.epsilon)
    assert tighter * best == pytest.approx(tightest, abs=3e-5)


@pytest.fixture(scope="module")
def lake():
    """The 8x8 lake over 100 steps, its rewards, and each pair's chance of a hole."""
    env = gym.make("FrozenLake-v1", map_name="8x8").unwrapped
    mdp, mean = mdp_from_env(env, 0.9)
    holes = np.zeros(mdp.shape)
    for state, action in np.ndindex(64, 4):
        if env.desc.flat[state] not in b"HG":
            outcomes = env.P[state][action]
            holes[state, action] = sum(p for p, to, *_ in outcomes if env.desc.flat[to] == b"H")
    has_noise = np.arange(mdp.n_pairs) < 256
    rewards = Gaussian(mean, 0.005**2 * has_noise)
    return mdp.replaced(discount=1, horizon=100), rewards, Gaussian(holes, 0.002**2 * has_noise)


def test_the_lake(lake):
    mdp, rewards, holes = lake
    constraints = [Constraint(holes, at_most=0.1, epsilon=0.05)]
    result = plan(mdp, rewards, constraints=constraints)
    assert result.status == "optimal"
    assert result.value == pytest.approx(0.51563, abs=5e-6)  # From the whole program.
    assert_kept(mdp, result, constraints)
    costs = np.random.default_rng(0).normal(holes.mean, holes.deviations, (20_000, mdp.n_pairs))
    totals = costs @ oracles.occupancies_by_step(mdp, result.policy[None])[0]
    assert np.mean(totals > 0.1) == pytest.approx(0.05, abs=0.006)


def test_a_limit_of_zero_is_kept_exactly(lake):
    mdp, rewards, holes = lake
    result = plan(mdp, rewards, constraints=[Constraint(Expectation(holes.mean), at_most=0)])
    assert result.constraints[0].level == 0
    assert result.status == "optimal"
    # The same by another way: each pair that may fall in is ruinous.
    ruinous = Gaussian(rewards.mean - 1e9 * holes.mean, rewards.covariance)
    assert result.value == pytest.approx(plan(mdp, ruinous).value, abs=2e-6)


def test_broils_machine():
    """The instance of Brown, Niekum and Petrik (2020), with the samples of their seed."""
    rng = np.random.RandomState(1234)
    costs = [
        np.column_stack(
            [[rng.gamma(0.5, scale) for scale in (20, 40, 80, 190)], 100 + rng.randn(4)]
        )
        for _ in range(2000)
    ]
    transitions = np.stack([np.eye(4)[[1, 2, 3, 3]], np.eye(4)[[0, 0, 0, 0]]], axis=1)
    mdp, cvar = MDP(transitions, 0.95, normalize=False), SampleCVaR(-np.array(costs))
    assert plan(mdp, cvar, 0.01).value == pytest.approx(-1644.2652, abs=1e-3)
    floor = Constraint(Expectation(-np.mean(costs, axis=0)), at_least=-930.0477)
    assert plan(mdp, cvar, 0.01, constraints=[floor]).value == pytest.approx(-1661.7253, abs=1e-3)


def test_a_large_sparse_mdp():
    rng = np.random.default_rng(0)
    mdp = sparse_mdp(rng, 200, 2, 0.9)
    rewards, costs = (KnownMoments(rng.random(400), rng.random(400) / 10) for _ in range(2))
    cost = Constraint(costs, at_most=0)
    constraints = [limited(cost, 0.9 * cost.level(mdp, plan(mdp, rewards)))]
    result = plan(mdp, rewards, constraints=constraints)
    assert result.status == "optimal"
    assert result.value == pytest.approx(
        oracles.whole_program(mdp, rewards, 0.1, constraints), 1e-5
    )
    assert_kept(mdp, result, constraints)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_costs_units_do_not_matter(unit, offset):
    costs = KnownMoments(offset + unit * np.array([1, 0]), [unit**2, 0])
    constraints = [Constraint(costs, at_most=offset + 2 * unit)]  # That is 4 units for action 0.
    result = plan(BANDIT, Expectation([5, 3]), constraints=constraints)
    assert (result.status, result.value) == ("optimal", pytest.approx(4))
    assert result.constraints[0].shadow_price == pytest.approx(0.5 / unit, rel=1e-4)
    assert_kept(BANDIT, result, constraints)


@pytest.mark.parametrize(("limit", "value"), [(0.5, -5e8 + 0.5), (1.5, 1.5)])
def test_a_ruinous_action_stays_for_a_constraint_that_needs_it(limit, value):
    mdp, cost = MDP(np.ones((1, 3, 1)), 0.9), Constraint(Expectation([2, 1, 0]), at_most=limit)
    result = plan(mdp, Expectation([2, 1, -1e9]), constraints=[cost])
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=1e-6))


@pytest.mark.parametrize("offset", [1e9, 1e11])
def test_one_limits_offset_does_not_loosen_another(offset):
    mdp = MDP(np.ones((1, 3, 1)), 0.9)
    constraints = [
        Constraint(Expectation([0, 0, 1]), at_most=0.001),
        Constraint(Expectation(offset + np.array([0, 1, 0])), at_most=offset + 0.5),
    ]
    result = plan(mdp, Expectation([0, 1, 2]), constraints=constraints)
    assert result.value == pytest.approx(0.502, abs=1e-4)
    assert_kept(mdp, result, constraints)


@pytest.mark.parametrize("budget", [1e-9, 1e-6, 1e-3])
def test_a_tiny_budget_is_spent_and_not_exceeded(budget):
    constraints = [Constraint(Expectation([0, 1]), at_most=budget)]
    result = plan(BANDIT, Expectation([0, 1 / budget]), constraints=constraints)
    assert (result.status, result.value) == ("optimal", pytest.approx(1))
    assert_kept(BANDIT, result, constraints)


@pytest.mark.parametrize(("offset", "step", "room"), [(1e6, 2, 9e-4), (1e9, 0.5, 1e-4)])
def test_a_little_room_on_a_large_offset_is_not_taken_for_rounding(offset, step, room):
    mdp = MDP(np.ones((1, 2, 1)), 0.9999)
    constraints = [Constraint(Expectation([offset, offset + step]), at_most=offset + room)]
    result = plan(mdp, Expectation([0, 1]), constraints=constraints)
    assert result.value == pytest.approx(room / step, rel=0.01)
    assert_kept(mdp, result, constraints)


@pytest.mark.parametrize("seed", [52, 56, 64])
def test_a_budget_of_zero_allows_costs_that_are_refunded(seed):
    """Action 1 at the start earns 1, and every later path repays exactly what it has borrowed."""
    rng, moves = np.random.default_rng(seed), np.zeros((5, 2, 5))
    moves[0, 0, 4] = moves[0, 1, 1] = moves[4, :, 4] = 1
    for state, action in itertools.product((1, 2, 3), (0, 1)):
        moves[state, action, state + 1 :] = rng.multinomial(4, [1 / (4 - state)] * (4 - state)) / 4
    debts = np.array([0, *rng.integers(1, 9, 3), 0.0])
    costs, rewards = moves @ debts - debts[:, None], np.zeros((5, 2))
    costs[3, 1] += 1
    rewards[0, 1] = rewards[3, 1] = 1
    never = Constraint(Expectation(costs), at_most=0)
    result = plan(MDP(moves, 1, 0), Expectation(rewards), constraints=[never])
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


def test_a_limit_with_no_room_has_the_price_of_a_looser_one():
    never = Constraint(Expectation([0.5, 0]), at_most=0)
    [kept] = plan(BANDIT, Expectation([5, 3]), constraints=[never]).constraints
    assert (kept.level, kept.shadow_price) == (0, pytest.approx(4, rel=1e-4))


def test_conflicting_limits_are_named():
    constraints = [
        Constraint(Expectation([1, 0]), at_most=9, name="slack"),
        Constraint(Expectation([1, 0]), at_most=0.25, name="fuel"),
        Constraint(Expectation([0, 1]), at_most=0.5, name="wear"),
    ]
    with pytest.raises(InfeasibleError, match="together with") as error:
        plan(BANDIT, Expectation([5, 3]), constraints=constraints)
    assert "slack" not in str(error.value)
    copy = pickle.loads(pickle.dumps(error.value))
    assert copy.best_limit == pytest.approx({"fuel": 0.5, "wear": 0.75}[copy.constraint])


def test_running_out_of_time_is_not_infeasibility():
    cost = Constraint(Expectation([1, 0]), at_most=0.5)
    with pytest.raises(NoGuaranteeError, match="There may be one") as error:
        plan(BANDIT, Expectation([5, 3]), constraints=[cost], time_limit=0)
    assert not isinstance(error.value, InfeasibleError)


def test_out_of_time_a_plan_still_keeps_its_limits():
    cost = Constraint(Expectation([1, 0]), at_most=2)
    result = plan(BANDIT, KnownMoments([5, 5], [1, 4]), constraints=[cost], time_limit=0)
    assert result.status == "feasible"
    assert result.upper_bound >= 2.3167
    assert_kept(BANDIT, result, [cost])


def test_print_and_file(tmp_path):
    constraints = [
        Constraint(KnownMoments([1, 0], [1, 0]), at_most=2, name="fuel"),
        Constraint(Gaussian([1, 1], [1, 1]), at_least=-9, epsilon=0.05),
    ]
    result = plan(BANDIT, Expectation([5, 3]), constraints=constraints)
    save_plan(result, tmp_path / "plan.json")
    loaded = load_plan(tmp_path / "plan.json")
    assert loaded.constraints == result.constraints
    assert "fuel: at most 2 with probability 90%; level 2, shadow price about 0.5" in repr(loaded)
    assert loaded.constraints[1].shadow_price == 0
    assert "together with probability at least 85%" in repr(loaded)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("side", [{"at_most": np.inf}, {"at_least": -np.inf}])
def test_an_infinite_limit_is_no_limit(side, tmp_path):
    idle = Constraint(KnownMoments([1, 0], [1, 0]), **side)
    result = plan(BANDIT, Expectation([5, 3]), constraints=[idle])
    assert (result.status, result.value, result.constraints[0].shadow_price) == ("optimal", 5, 0)
    assert result.constraints[0].level == pytest.approx(4 if "at_most" in side else -2)
    fuel = Constraint(Expectation([1, 0]), at_most=0.5)
    both = plan(BANDIT, Expectation([5, 3]), constraints=[idle, fuel])
    assert [kept.shadow_price for kept in both.constraints] == pytest.approx([0, 2])
    save_plan(both, tmp_path / "plan.json")
    assert load_plan(tmp_path / "plan.json").constraints == both.constraints


def test_calibration_keeps_its_constraints():
    samples = np.random.default_rng(0).normal([5, 3], 0.1, (100, 2))
    fuel = [Constraint(KnownMoments([1, 0], [1, 0]), at_most=2)]  # Action 0 half of the time.
    found = calibrate(BANDIT, samples, constraints=fuel)
    assert found.plan.status == "optimal"
    np.testing.assert_allclose(found.plan.policy, [[0.5, 0.5]], atol=1e-6)
    assert_kept(BANDIT, found.plan, fuel)
    assert found.plan.value == pytest.approx(3.909, abs=0.1)  # The true 10% quantile.


MEAN = Expectation([1, 2])


def constrained(ambiguity, own, **options):
    return plan(BANDIT, ambiguity, constraints=[Constraint(own, at_most=9, **options)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: constrained(MEAN, Expectation([1, 2, 3]), name="fuel"), "fuel: .*shape"),
        (lambda: constrained(MEAN, Expectation([1, -np.inf])), "available="),
        (lambda: constrained(MEAN, Gaussian([1, 2], [1, 1]), epsilon=0.7), "not convex"),
        (lambda: constrained(MEAN, MEAN, at_least=0), "use two constraints"),
        (lambda: Constraint(MEAN), "either at_most or at_least"),
        (lambda: Constraint(MEAN, at_most=np.nan), "at_most must be a number"),
        (lambda: Constraint(MEAN, at_most=-np.inf), "at_most must be a number"),
        (lambda: plan(BANDIT, MEAN, constraints=[MEAN]), r"\[Constraint\("),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
