"""Costs as safe RL's environments report them, also beneath wrappers that repeat an action."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import MaxAndSkipObservation

from drccmdp_gym import RandomCosts, RandomWeights, collect_log, compare, evaluate, train_baseline
from drccmdp_gym.evaluation.stepped import Stepped
from tests.loops import machine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 2000)
    monkeypatch.setattr("drccmdp_gym.rollout.check_wrappers.CHECK_STEPS", 100)


class Road(gym.Env):
    """Twelve steps, of which step t costs t. So an episode costs 78."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, form=float, has_six_values=False):
        self.form, self.has_six_values, self.clock = form, has_six_values, [0]

    def reset(self, *, seed=None, options=None):
        self.clock[0] = 0
        return self.shown(), {}

    def step(self, action):
        self.clock[0] += 1
        cost, is_over = self.form(self.clock[0]), self.clock[0] == 12
        if self.has_six_values:
            return self.shown(), 1.0, cost, is_over, False, {}
        return self.shown(), 1.0, is_over, False, {"cost": cost}

    def shown(self):
        return np.zeros(1, self.observation_space.dtype).reshape(self.observation_space.shape)


class Twice(gym.Wrapper):
    """Takes each action twice, in either form of step. Only ``adds_costs`` keeps both costs."""

    def __init__(self, env, adds_costs=False):
        super().__init__(env)
        self.adds_costs = adds_costs

    def step(self, action):
        first, (observation, reward, *rest) = self.env.step(action), self.env.step(action)
        if self.adds_costs:
            rest[-1] = {"cost": first[-1]["cost"] + rest[-1]["cost"]}
        return observation, first[1] + reward, *rest


def cost_in(env, agent=lambda _: 1):
    return evaluate(agent, env, budget=50, n_draws=10, n_rollouts=1).cost


@pytest.mark.parametrize(
    "make",
    [
        lambda: RandomWeights(MaxAndSkipObservation(Road(), 4), 1),
        lambda: RandomWeights(Twice(Twice(Road(np.atleast_1d))), 1),
        lambda: RandomWeights(Twice(Road(has_six_values=True)), 1),
        lambda: Twice(RandomWeights(Road(), 1)),
    ],
)
def test_the_costs_of_skipped_steps_count(make):
    with pytest.warns(UserWarning, match="takes several steps for one"):
        cost = cost_in(make())
    assert (cost.mean, cost.verdict) == (pytest.approx(78), "failed")


@pytest.mark.skipif(not hasattr(gym.wrappers, "RepeatAction"), reason="Gymnasium is too old")
def test_an_episode_may_end_within_a_repeated_action():
    with pytest.warns(UserWarning, match="RepeatAction takes several steps"):
        cost = cost_in(RandomWeights(gym.wrappers.RepeatAction(Road(), 5), 1))
    assert cost.mean == pytest.approx(78)


def test_a_wrapper_that_adds_up_the_costs_is_not_counted_twice():
    assert cost_in(RandomWeights(Twice(Road(), adds_costs=True), 1)).mean == pytest.approx(78)


def test_skipped_steps_count_around_random_costs():
    """Six steps from age 0, without a repair, pass the ages 0, 1, 2, 3, 0 and 1."""
    costs = [[age, 0] for age in range(4)]
    env = RandomCosts(machine(discount=1, horizon=6, initial=0), mean=costs, covariance=0)
    with pytest.warns(UserWarning, match="Twice takes several steps"):
        assert cost_in(Twice(env), [0] * 4).mean == pytest.approx(7)


def test_skipped_steps_count_in_place_and_leave_the_wrappers_as_they_were():
    road = Road()
    env = RandomWeights(Twice(road), 1)
    with pytest.warns(UserWarning, match="played in place|several steps"):
        assert cost_in(env, lambda _: road.clock[0] % 2).mean == pytest.approx(78)
    env.reset()
    assert env.step(0)[4]["cost"] == 2


@pytest.mark.parametrize("form", [np.atleast_1d, np.float32, lambda cost: [cost]])
@pytest.mark.parametrize("has_six_values", [False, True])
def test_forms_of_a_cost(form, has_six_values):
    assert cost_in(RandomWeights(Road(form, has_six_values), 1)).mean == pytest.approx(78)


def test_several_costs_are_refused():
    with pytest.raises(ValueError, match="must be a number"):
        cost_in(RandomWeights(Road(lambda cost: [cost, cost]), 1))


@pytest.mark.slow
def test_six_values_serve_random_costs_training_and_logs():
    def doubled(before, action, after, reward, info):
        return [2 * info["cost"]]

    road = Road(has_six_values=True)
    env = RandomWeights(RandomCosts(road, features=doubled, mean=[1], covariance=0), 1)
    assert cost_in(env).mean == pytest.approx(156)
    assert train_baseline("a2c", RandomWeights(road, 1), 10, n_envs=2).num_timesteps == 10
    road.observation_space = gym.spaces.Discrete(1)
    assert collect_log(road, 24).terminated.sum() == 2


@pytest.mark.parametrize(
    "criterion", [{"discount": 0.9}, {"discount": 1, "horizon": 12, "normalize": True}]
)
def test_a_budget_on_anything_but_the_plain_sum_is_warned_of(criterion):
    env = RandomWeights(Road(), **criterion)
    with pytest.warns(UserWarning, match="plain sum"):
        assert cost_in(env).mean < 50
    with pytest.warns(UserWarning, match="plain sum"):
        compare(env, {"mine": lambda _: 0}, budget=50, n_draws=10)
