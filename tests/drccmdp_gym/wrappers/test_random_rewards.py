import types
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.utils.env_checker import check_env

from drccmdp_gym import (
    PolicyAgent,
    RandomRewards,
    Resampled,
    Shifted,
    certify_agent,
    evaluate,
    mdp_from_env,
    policy_of,
)
from drccmdp_gym.evaluation.stepped import Stepped
from planners import MDP, Expectation, Gaussian, plan
from tests.instances import one_state
from tests.loops import assert_agrees


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 30_000)


@pytest.mark.parametrize(
    ("env_id", "optimum", "tolerance"),
    [("Taxi-v4", 6.327, 0.3), ("CliffWalking-v1", -12.248, 1e-3), ("FrozenLake-v1", 0.542, 0.04)],
)
def test_the_plan_earns_its_value_in_the_original_environment(env_id, optimum, tolerance):
    env = gym.make(env_id, max_episode_steps=2000)
    mdp, mean = mdp_from_env(env, 0.99)
    result = plan(mdp, Expectation(mean))
    assert result.value / 0.01 == pytest.approx(optimum, abs=1e-3)
    agent, returns = PolicyAgent(result, seed=0), np.zeros(600)
    for episode in range(len(returns)):
        state, weight, done = env.reset(seed=episode)[0], 1.0, False
        while not done:
            state, reward, terminated, truncated, _ = env.step(agent.predict(state)[0])
            returns[episode] += weight * reward
            weight, done = 0.99 * weight, terminated or truncated
    assert returns.mean() == pytest.approx(optimum, abs=tolerance)


def test_the_wrapper_pays_what_its_model_says():
    env = RandomRewards(gym.make("CliffWalking-v1"), 0.9, covariance=0.25)
    result = plan(env.mdp, Gaussian(env.rewards.mean, env.rewards.covariance))
    vectors = env.rewards.sample(3, 0)
    assert not vectors[:, -4:].any()
    walker = PolicyAgent(plan(env.mdp, Expectation(env.rewards.mean)))
    state, total, weight, done = env.reset(options={"reward_vector": vectors[0]})[0], 0, 0.1, False
    while not done:
        state, reward, done, *_ = env.step(walker.predict(state)[0])
        total, weight = total + weight * reward, 0.9 * weight
    assert total == pytest.approx(env.mdp.occupancy(walker.policy).ravel() @ vectors[0])
    for method in ("exact", "rollout"):
        rate = evaluate(result, env, result.value, n_draws=2000, method=method, n_rollouts=32)
        assert rate.satisfaction == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("width", [64, 68])
def test_the_terminal_state_pays_nothing_whatever_the_rewards(width):
    env = RandomRewards(gym.make("FrozenLake-v1"), 0.9, Resampled(np.ones((2, width))))
    assert env.rewards.sample(1, 0)[0].tolist() == env.rewards.mean.tolist() == [1] * 64 + [0] * 4
    sees_16_states = types.SimpleNamespace(predict=lambda states: np.ones(16, int)[states])
    assert policy_of(sees_16_states, env).shape == (17, 4)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
def test_the_wrapper_passes_the_checker():
    check_env(RandomRewards(gym.make("FrozenLake-v1"), 0.9), skip_render_check=True)


def test_environments_without_a_true_table_are_refused():
    with pytest.raises(ValueError, match="no transition table"):
        mdp_from_env(gym.make("CartPole-v1"), 0.9)
    with pytest.raises(ValueError, match="fickle"):
        mdp_from_env(gym.make("Taxi-v4", fickle_passenger=True), 0.9)
    with pytest.raises(ValueError, match="RandomRewards"):
        evaluate([[1]], gym.make("FrozenLake-v1"), 0)


def neutral_value(env, discount=0.95):
    mdp, mean = mdp_from_env(env, discount)
    return plan(mdp, Expectation(mean)).value / (1 - discount)


@pytest.mark.slow
def test_a_wrappers_own_table_is_the_one_read():
    own = gym.Wrapper(gym.make("FrozenLake-v1"))
    own.P = {
        state: {a: [(p, to, r - 0.1, end) for p, to, r, end in row] for a, row in actions.items()}
        for state, actions in own.unwrapped.P.items()
    }
    dearer = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda reward: reward - 0.1)
    assert neutral_value(dearer) == pytest.approx(-0.390664, abs=1e-5)
    for env in (own, gym.wrappers.TimeLimit(own, 5)):
        with pytest.warns(UserWarning, match="not those of its P table.*The MDP follows P"):
            assert neutral_value(env) == pytest.approx(-0.390664, abs=1e-5)


def test_an_action_wrapper_changes_the_table():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    plain = mdp_from_env(lake, 0.9)[0].transitions.toarray().reshape(17, 4, 17)
    turned = gym.wrappers.TransformAction(lake, lambda action: 3 - action, None)
    found = mdp_from_env(turned, 0.9)[0].transitions.toarray().reshape(17, 4, 17)
    np.testing.assert_array_equal(found, plain[:, ::-1])


class Twice(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        return first if first[2] or first[3] else self.env.step(action)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: gym.wrappers.StickyAction(env, 0.3), "StickyAction"),
        (gym.wrappers.NormalizeReward, "NormalizeReward"),
        (Twice, "Twice"),
        (gym.wrappers.FlattenObservation, "changes the observations"),
    ],
)
def test_wrappers_that_make_the_table_untrue_are_refused(wrap, message):
    with pytest.raises(ValueError, match=message):
        RandomRewards(wrap(gym.make("CliffWalking-v1")), 0.9)


def test_a_state_that_is_only_named_terminal_is_an_ordinary_one():
    mdp = MDP(np.full((2, 1, 2), 0.5), 0.9, state_labels=["on", "<terminal>"])
    assert (mdp.terminal, mdp.n_observed_states) == (False, 2)
    assert mdp_from_env(gym.make("FrozenLake-v1"), 0.9)[0].n_observed_states == 16
    with pytest.raises(ValueError, match="only leads back to itself"):
        MDP(np.full((2, 1, 2), 0.5), 0.9, terminal=True)


def test_labels_reach_the_environments():
    names = ["s0_a1", "s0_a0"]
    mean, variances = pd.Series([2.0, 1], names), pd.Series([0.0, 0], names)
    shifted = Shifted(Resampled(pd.DataFrame([[1.0, 1]], columns=names)), mean - 1)
    for options in ({"mean": mean, "covariance": variances}, {"rewards": shifted}):
        env = gym.make("RandomRewardMDP-v0", mdp=one_state(2), **options)
        assert env.unwrapped.rewards.sample(1, 0).tolist() == [[1, 2]]
    env.reset(options={"reward_vector": 10 * mean})
    assert env.step(0)[1] == 10


def test_it_pays_the_environments_own_reward_and_the_uncertain_part():
    plain, env = gym.make("FrozenLake-v1"), RandomRewards(gym.make("FrozenLake-v1"), 0.9)
    paid = set()
    for seed in range(20):
        plain.reset(seed=seed)
        env.reset(seed=seed, options={"reward_vector": env.rewards.mean + 0.25})
        plain.unwrapped.s = 14
        env.unwrapped.s = vars(env)["_state"] = 14
        paid.add((plain.step(2)[1], round(env.step(2)[1], 9)))
    assert paid == {(0, 0.25), (1, 1.25)}


@pytest.mark.parametrize("initial", [14, np.eye(16)[[9, 14]].mean(axis=0)])
def test_reset_starts_where_initial_says(initial):
    env = RandomRewards(gym.make("FrozenLake-v1"), 0.9, initial=initial)
    starts = [env.reset(seed=seed)[0] for seed in range(400)]
    np.testing.assert_allclose(np.bincount(starts, minlength=17) / 400, env.mdp.initial, atol=0.08)
    assert_agrees(evaluate([1] * 16, env, method="exact"), env, lambda *_: 1, discount=0.9)


class OwnLake(FrozenLakeEnv):
    def __init__(self, change=lambda lake, action, step: step(action)):
        super().__init__()
        self.change = change

    def step(self, action):
        return self.change(self, action, super().step)


def windy(lake, action, step):
    """Some of the same moves, but with other chances."""
    return step(0 if lake.np_random.random() < 0.3 else action)


def dearer(lake, action, step):
    state, reward, *rest = step(action)
    return state, reward - 0.01, *rest


def noisy(lake, action, step):
    state, reward, *rest = step(action)
    return state, reward + lake.np_random.normal(), *rest


def endless(lake, action, step):
    state, reward, _, *rest = step(action)
    return state, reward, False, *rest


@pytest.mark.parametrize("change", [windy, endless])
def test_a_step_that_departs_from_its_table_is_refused(change):
    with pytest.raises(ValueError, match="steps of OwnLake contradict its P table"):
        RandomRewards(OwnLake(change), 0.9)


@pytest.mark.slow
def test_an_environment_of_ones_own_is_exact_if_its_steps_bear_its_table_out():
    known = RandomRewards(FrozenLakeEnv(), 0.9)
    ambiguity = Gaussian(known.rewards.mean, known.rewards.covariance)
    found = certify_agent([1] * 16, RandomRewards(OwnLake(), 0.9), ambiguity)
    assert replace(found, notes=()) == certify_agent([1] * 16, known, ambiguity)
    assert "OwnLake does nothing unforeseen rests on" in found.notes[0]
    with pytest.raises(ValueError, match="initial is not how"):
        RandomRewards(OwnLake(), 0.9, initial=14)


@pytest.mark.slow
@pytest.mark.parametrize("change", [windy, lambda _, a, step: (*step(a)[:3], True, {})])
def test_an_environment_that_departs_later_loses_its_exact_values(change):
    env = RandomRewards(OwnLake(), 0.9, covariance=0)
    env.unwrapped.change = change
    with pytest.raises(ValueError, match="episodes contradict the P table"):
        evaluate([1] * 16, env, method="exact")
    found = evaluate([1] * 16, env, n_draws=2000, n_rollouts=1)
    assert_agrees(found, env, lambda *_: 1, 2000, discount=0.9)


@pytest.mark.slow
@pytest.mark.parametrize("change", [dearer, noisy])
def test_rewards_that_the_table_does_not_list_are_played(change):
    with pytest.warns(UserWarning, match="only if P has their means"):
        env = RandomRewards(OwnLake(change), 0.6, covariance=0)
    with pytest.raises(ValueError, match="which is not listed"):
        evaluate([1] * 16, env, method="exact")
    assert_agrees(evaluate([1] * 16, env, n_draws=600, n_rollouts=4), env, lambda *_: 1)


def test_a_table_that_is_changed_after_wrapping_is_not_believed():
    env = RandomRewards(
        gym.make("FrozenLake-v1", desc=["SG"], is_slippery=False), 0.5, covariance=0
    )
    env.unwrapped.P = gym.make("FrozenLake-v1", desc=["SG"]).unwrapped.P
    # The goal is reached with a chance of 1/3 at each step.
    assert evaluate([2, 2], env, n_draws=500, n_rollouts=4).mean == pytest.approx(0.25, abs=0.02)
    with pytest.raises(ValueError, match="has changed since"):
        evaluate([2, 2], env, method="exact")


class Corridor(gym.Env):
    """A true table, with one draw a step and a state under a name of its own."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self):
        moves = [[(0.8, 0, 0, False), (0.2, 1, 0, False)], [(0.5, 0, 1, False), (0.5, 1, 1, False)]]
        self.P = {0: {0: moves[0]}, 1: dict(enumerate(moves))}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.s = 0, "something else"
        return 0, {}

    def step(self, action):
        first, second = self.P[self.place][action]
        _, self.place, reward, _ = first if self.np_random.random() < first[0] else second
        return self.place, reward, False, False, {}


def test_an_environment_that_cannot_be_put_in_a_state_is_exact_behind_plain_maps():
    env = gym.wrappers.TransformReward(RandomRewards(Corridor(), 0.5), lambda reward: 2 * reward)
    found = certify_agent(lambda state: state, env, Expectation(env.env.rewards.mean))
    # The second state's occupancy x solves x = 0.5 · (0.2 · (1 − x) + 0.5 · x).
    assert (found.value, found.status) == (pytest.approx(2 * 0.1 / 0.85), "exact")


@pytest.mark.slow
def test_the_environments_own_masks_reach_the_agent():
    core = Corridor()
    core.action_masks = lambda: np.array([True, False])
    found = policy_of(
        lambda _, action_masks: np.flatnonzero(action_masks)[-1], RandomRewards(core, 0.5)
    )
    assert found.tolist() == [[1, 0], [1, 0]]


def test_an_agent_need_not_know_the_states_in_which_nobody_acts():
    env, actions = RandomRewards(gym.make("FrozenLake-v1", desc=["SF", "HG"]), 0.5), {0: 2, 1: 1}
    assert policy_of(actions.__getitem__, env)[:2].argmax(axis=1).tolist() == [2, 1]
    with pytest.raises(KeyError):
        policy_of({0: 0}.__getitem__, env)
