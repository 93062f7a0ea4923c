"""What a step pays beyond its pair's mean, from a file to the figures for one episode."""

import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from drccmdp_gym import (
    RandomCosts,
    RandomRewards,
    Resampled,
    certify_agent,
    evaluate,
    mdp_from_env,
    read_mdp,
)
from planners import MDP, Expectation

pytestmark = pytest.mark.filterwarnings("error")

# Each step is a fair coin that pays 3 or −1. So four steps pay −4 once in 16, and 0 four times.
MOVES = np.full((2, 1, 2), 0.5)
PAID = np.tile([3.0, -1.0], (2, 1, 1))
COLUMNS = ["state", "action", "next_state", "probability", "reward"]
POLICY = np.zeros(2, int)


def from_table(folder):
    rows = [(s, 0, to, 0.5, PAID[s, 0, to]) for s in range(2) for to in range(2)]
    return read_mdp(pd.DataFrame(rows, columns=COLUMNS), 1, horizon=4)


def from_repeated_rows(folder):
    rows = [(s, 0, s, 0.5, reward) for s in range(2) for reward in (3, -1)]
    return read_mdp(pd.DataFrame(rows, columns=COLUMNS), 1, horizon=4)


def from_arrays(folder):
    np.savez(folder / "coin.npz", transitions=MOVES, rewards=PAID)
    return read_mdp(folder / "coin.npz", 1, horizon=4)


def from_toolbox(folder):
    mdp = MDP.from_mdptoolbox(MOVES.swapaxes(0, 1), 1, horizon=4)
    mdp = mdp.with_move_rewards(PAID.swapaxes(0, 1))
    return mdp, mdp.mean_rewards(PAID.swapaxes(0, 1))


def from_p_table(folder):
    class Coin(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)

    env = Coin()
    env.P = [[[(0.5, 0, 3, False), (0.5, 1, -1, False)]]] * 2
    return mdp_from_env(env, 1, initial=0, horizon=4)


def options(mdp, mean):
    return {"mdp": mdp, "mean": mean, "covariance": 0}


@pytest.mark.parametrize(
    "source", [from_table, from_repeated_rows, from_arrays, from_toolbox, from_p_table]
)
def test_one_episode_is_promised_its_quantile_and_not_its_mean(source, tmp_path):
    mdp, mean = source(tmp_path)
    mdp = pickle.loads(pickle.dumps(mdp.replaced(initial=1)))
    env = gym.make("RandomRewardMDP-v0", **options(mdp, mean))
    assert certify_agent(POLICY, env, Expectation(mean)).value == pytest.approx(4)
    assert certify_agent(POLICY, env, epsilon=0.1, episode=True).value == pytest.approx(0, abs=1e-6)


def test_environments_pay_the_reward_of_the_move_that_they_make(tmp_path):
    given = options(*from_table(tmp_path))
    env = gym.make("RandomRewardMDP-v0", horizon=50, **given)
    env.reset(seed=0)
    assert {env.step(0)[:2] for _ in range(50)} == {(0, 3), (1, -1)}
    envs = gym.make_vec("RandomRewardMDP-v0", 50, **given)
    envs.reset(seed=0)
    assert set(zip(*envs.step(np.zeros(50, int))[:2], strict=True)) == {(0, 3), (1, -1)}


def test_rows_that_end_an_episode_keep_their_own_rewards():
    rows = [(0, 0, 0, 0.25, 8, True), (0, 0, 0, 0.75, -4, True), (0, 1, 0, 1, -np.inf, True)]
    mdp, mean = read_mdp(pd.DataFrame(rows, columns=[*COLUMNS, "terminated"]), 1)
    envs = gym.make_vec("RandomRewardMDP-v0", 4000, **options(mdp, mean))
    envs.reset(seed=0)
    _, rewards, terminated, _, _ = envs.step(np.zeros(4000, int))
    assert terminated.all()
    assert set(rewards) == {8, -4}
    assert np.mean(rewards == 8) == pytest.approx(0.25, abs=0.03)


def test_costs_do_not_inherit_the_rewards_outcomes(tmp_path):
    env = gym.make("RandomRewardMDP-v0", **options(*from_table(tmp_path)))
    env = RandomCosts(env, mean=np.ones(2), covariance=0)
    assert env.cost_mdp.outcomes is None
    assert evaluate(POLICY, env, budget=5, n_draws=20).cost.mean == pytest.approx(4)


def test_what_is_assumed_or_lost_is_said(tmp_path):
    mdp, _ = from_table(tmp_path)
    samples = Resampled([[10, 10], [12, 12]])
    with pytest.warns(UserWarning, match="assumed to pay its pair's drawn reward, plus"):
        env = gym.make("RandomRewardMDP-v0", mdp=mdp, rewards=samples)
    env.reset(seed=0, options={"reward_vector": [10, 10]})
    assert env.step(0)[1] in (8, 12)
    env = gym.make("RandomRewardMDP-v0", mdp=mdp.with_move_rewards(None), rewards=samples)
    env.reset(seed=0, options={"reward_vector": [10, 10]})
    assert env.step(0)[1] == 10
    with pytest.warns(UserWarning, match="no longer knows what each move pays"):
        assert mdp.replaced(transitions=np.eye(2)[:, None]).outcomes is None
    with pytest.warns(UserWarning, match="with_move_rewards"):
        assert MDP(MOVES, 0.9).mean_rewards(PAID.swapaxes(0, 1)).tolist() == [1, 1]


def test_a_wrapper_that_was_pickled_before_mdps_kept_outcomes_still_has_them():
    env = RandomRewards(gym.make("FrozenLake-v1"), 0.9)
    deviations = vars(env.mdp).pop("outcomes").deviations
    assert np.array_equal(pickle.loads(pickle.dumps(env)).model.outcomes.deviations, deviations)


def test_rewards_by_step_are_refused_with_the_cure(tmp_path):
    by_step = np.ones((5, 2, 1))
    np.savez(tmp_path / "steps.npz", transitions=MOVES, rewards=by_step)
    for read in (Expectation, MDP(MOVES, 1, horizon=5).mean_rewards):
        with pytest.raises(ValueError, match="Put the time into the state"):
            read(by_step)
    with pytest.raises(ValueError, match="Put the time into the state"):
        read_mdp(tmp_path / "steps.npz", 1, horizon=5)
