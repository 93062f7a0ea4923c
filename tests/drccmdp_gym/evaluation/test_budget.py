"""``evaluate(budget=)`` against closed forms and a plain ``env.step`` loop."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from drccmdp_gym import RandomCosts, RandomRewards, RandomWeights, compare, evaluate
from planners import MDP, Constraint, Expectation, Gaussian, InfeasibleError, plan
from tests.loops import TABLE, machine

COSTS = np.array([[1.0, 3], [2, 3], [4, 3], [8, 3]])


def bandit(**options):
    """Arm 0 pays 5 and costs N(2, 1). Arm 1 pays 3 and is free."""
    mdp = MDP(np.ones((1, 2, 1)), 0.5)
    env = gym.make("RandomRewardMDP-v0", mdp=mdp, mean=[5, 3], covariance=[1, 1], **options)
    return RandomCosts(env, mean=[2, 0], covariance=[1, 0])


def costly(env=None, **options):
    return RandomCosts(env or machine(), **{"mean": COSTS, "covariance": 0.25} | options)


def loop_costs(env, act, weights, n_episodes=1500):
    totals = np.zeros(n_episodes)
    env.reset(seed=1)
    for episode in range(n_episodes):
        observation, _ = env.reset()
        for weight in weights:
            observation, _, terminated, truncated, info = env.step(act(observation))
            totals[episode] += weight * info["cost"]
            if terminated or truncated:
                break
    return totals


class Reports(gym.Wrapper):
    def __init__(self, env, cost):
        super().__init__(env)
        self.cost = cost

    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, info | {"cost": self.cost(action, info)}


class StopsAtBudget(gym.Wrapper):
    """Shows whether the costs so far are over 6, so that the path depends on the cost vector."""

    def reset(self, **options):
        self.spent = 0
        return self.env.reset(**options)

    def step(self, action):
        state, *outcome, info = self.env.step(action)
        self.spent += info["cost"]
        return 3 if self.spent > 6 else state, *outcome, info


@pytest.mark.parametrize("method", ["exact", "rollout"])
def test_a_gaussian_cost(method):
    found = evaluate([0], bandit(), 4, budget=3, epsilon=0.2, method=method)
    cost = found.cost
    assert cost.satisfaction == pytest.approx(stats.norm.cdf(1), abs=0.012)
    assert cost.mean == pytest.approx(2, abs=0.04)
    assert cost.quantile == pytest.approx(2 + stats.norm.ppf(0.8), abs=0.05)
    assert cost.cvar == pytest.approx(2 + stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2, abs=0.05)
    assert (cost.threshold, cost.verdict) == (3, "held")
    # Draws that were shared with the rewards would give 0.68 or 0.84.
    assert found.joint_satisfaction == pytest.approx(stats.norm.cdf(1) ** 2, abs=0.014)
    assert "80% quantile" in repr(found)
    assert "stayed within 3" in repr(found)


def test_a_budget_changes_nothing_about_the_rewards():
    plain, found = evaluate(TABLE, machine(), -40), evaluate(TABLE, costly(), -40, budget=3)
    assert np.array_equal(plain.values, found.values)
    assert plain.cost is None


def test_a_plan_is_judged_at_the_risk_level_of_its_constraint():
    env = bandit()
    limit = Constraint(Gaussian([2, 0], [1, 0]), at_most=2, epsilon=0.3)
    result = plan(env.unwrapped.mdp, Gaussian([5, 3], [0.1, 0.1]), constraints=[limit])
    cost = evaluate(result, env, budget=2, method="exact").cost
    assert cost.epsilon == 0.3
    assert cost.satisfaction == pytest.approx(0.7, abs=0.015)
    assert evaluate(result, env, budget=2.5, method="exact").cost.epsilon == 0.1
    assert "constraints were not tested" in repr(evaluate(result, env, n_draws=5, method="exact"))


def by_age(before, action, after, reward, info):
    return [before, action]


STACKS = {
    "a table": costly,
    "features": lambda: costly(features=COSTS[..., None], mean=[2], covariance=0.25),
    "a function": lambda: costly(features=by_age, mean=[1, 2], covariance=0.25),
    "clipped rewards": lambda: gym.wrappers.ClipReward(costly(), -1, 1),
    "flipped actions": lambda: gym.wrappers.TransformAction(costly(), lambda a: 1 - a, None),
    "a time limit": lambda: gym.wrappers.TimeLimit(costly(), 2),
    "doubled costs": lambda: Reports(costly(), lambda _, info: 2 * info["cost"] + 1),
    "squared costs": lambda: Reports(costly(covariance=4), lambda _, info: info["cost"] ** 2),
    "costs that steer": lambda: StopsAtBudget(costly(covariance=4)),
    "its own costs": lambda: Reports(machine(), lambda action, _: action == 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STACKS)
def test_against_a_plain_loop(name):
    def act(age):
        return int(age > 1)

    totals = loop_costs(STACKS[name](), act, 0.4 * 0.6 ** np.arange(20))
    budget = float(np.mean(totals)) * 1.1
    cost = evaluate(act, STACKS[name](), budget=budget, n_draws=500, n_rollouts=2).cost
    error = totals.std() * np.sqrt(1 / len(totals) + 1 / 500)
    assert cost.mean == pytest.approx(totals.mean(), abs=4 * error + 1e-4)
    assert cost.episode_satisfaction == pytest.approx(np.mean(totals <= budget), abs=0.1)


def test_costs_end_with_the_episode():
    """With a cost of 1 for each step, the cost is the expected length of an episode."""
    lake = RandomRewards(gym.make("FrozenLake-v1"), 1, horizon=20)
    lengths = loop_costs(RandomCosts(lake, mean=np.ones(64), covariance=0), lambda _: 1, [1] * 20)
    for options in {"mean": np.ones(64)}, {"mean": [1], "features": np.ones((68, 1))}:
        env = RandomCosts(lake, covariance=0, **options)
        cost = evaluate(np.ones(16, int), env, budget=5, method="exact", n_draws=2).cost
        assert cost.mean == pytest.approx(lengths.mean(), abs=4 * lengths.std() / 1500**0.5)


def test_an_environment_with_no_table():
    cart = Reports(gym.make("CartPole-v1"), lambda *_: 0.5)
    found = evaluate(lambda _: 0, RandomWeights(cart, 1), budget=5, n_draws=100, n_rollouts=4)
    assert found.cost.mean == pytest.approx(found.mean / 2, rel=0.03)
    assert found.cost.satisfaction == 1
    assert np.isnan(found.joint_satisfaction)


def test_an_environment_that_is_played_in_place_is_left_as_it_was():
    env = costly()
    with pytest.warns(UserWarning, match="in place"):
        evaluate(lambda _: int(env.unwrapped.action_masks()[1]), env, budget=3, n_draws=50)
    assert env.cost_recorder is None
    assert env.unwrapped.recorder is None


@pytest.mark.parametrize(
    "run", [lambda env: evaluate(TABLE, env, budget=1), lambda env: compare(env, ["ppo"], budget=1)]
)
def test_no_cost_is_an_error(run):
    with pytest.raises(ValueError, match="reports none"):
        run(machine())
    with pytest.raises(ValueError, match="must be a number"):
        run(Reports(machine(), lambda *_: np.nan))


def test_costs_that_a_wrapper_may_change_have_no_exact_value():
    with pytest.raises(ValueError, match="no exact value"):
        evaluate(TABLE, STACKS["a function"](), budget=1, method="exact")


def test_compare_gives_planners_the_budget_and_tests_everyone():
    methods = {"mean": "expectation", "gaussian": "gaussian", "built": Expectation([5, 3])}
    table = compare(bandit(), methods | {"greedy": lambda _: 0}, budget=1, evaluation="exact")
    table = table.set_index("method")
    assert table.constrained.tolist() == [True, True, False, False]
    expected = [0.5, 0.9, stats.norm.cdf(-1), stats.norm.cdf(-1)]
    assert table.cost_satisfaction.tolist() == pytest.approx(expected, abs=0.015)
    assert table.cost_verdict["mean"] == "failed"
    assert "cost_mean" not in compare(bandit(), ["expectation"], n_draws=10)


def test_a_planner_for_nonnegative_rewards_does_not_take_the_costs_to_be_so():
    env = RandomCosts(bandit().env, mean=[2, -1], covariance=[1, 0])
    table = compare(env, ["bounded-covariance-nonnegative"], budget=1, evaluation="exact")
    assert (table.constrained[0], table.cost_verdict[0]) == (True, "held")


def test_compare_finds_a_planners_costs_beneath_an_action_wrapper():
    flipped = gym.wrappers.TransformAction(bandit(), lambda action: 1 - action, None)
    table = compare(flipped, [Expectation([5, 3])], budget=1)
    assert table.cost_mean[0] == pytest.approx(2, abs=0.04)


def test_compare_plays_a_planner_where_only_steps_show_the_costs():
    env = RandomCosts(bandit().env, features=lambda _, a, *rest: [1 - a], mean=[2], covariance=0)
    table = compare(env, ["expectation"], budget=1, n_draws=100)
    assert not table.constrained[0]
    assert table.cost_mean[0] == pytest.approx(2)


def test_compare_refuses_a_budget_that_cannot_be_kept():
    with pytest.raises(InfeasibleError, match="cost"):
        compare(bandit(), ["gaussian"], budget=-1)
