"""A ``PolicyAgent`` in the loops of Gymnasium and SB3."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from drccmdp_gym import PolicyAgent, RandomRewards, RandomWeights, evaluate
from planners import Expectation, plan
from tests.loops import Toy

#: In its one state it takes action t at step t.
COUNTER = np.eye(3)[:, None]


def test_each_episode_keeps_its_own_step():
    agent, state, played = PolicyAgent(COUNTER), None, []
    for starts in ([True, True], [False, True], [False, False], [True, False]):
        actions, state = agent.predict([0, 0], state, np.array(starts))
        played.append(actions.tolist())
    assert played == [[0, 0], [1, 0], [2, 1], [0, 2]]


def test_the_state_alone_is_enough_until_the_horizon():
    agent, state = PolicyAgent(COUNTER, greedy=True), None
    for step in range(3):
        action, state = agent.predict(0, state)
        assert action == step
    with pytest.raises(ValueError, match="is for 3 steps"):
        agent.predict(0, state)


def test_a_dropped_state_is_noticed():
    agent = PolicyAgent(COUNTER)
    agent.predict(0)
    with pytest.warns(UserWarning, match="plays step 0 again"):
        agent.predict(0)
    with pytest.raises(ValueError, match="in the middle of an episode"):
        agent.predict([0, 0], None, [True, False])


@pytest.mark.filterwarnings("error")
def test_over_a_gymnasium_vector_environment():
    envs = gym.make_vec("MachineReplacement-v0", 2, horizon=3)
    agent = PolicyAgent(np.eye(2)[np.repeat([[1], [0], [0]], 10, axis=1)])
    observations, _ = envs.reset(seed=0)
    state, starts, ended, played = None, np.ones(2, bool), np.zeros(2, bool), []
    for _ in range(11):
        actions, state = agent.predict(observations, state, starts)
        observations, _, terminated, truncated, _ = envs.step(actions)
        played += actions[:1][~ended[:1]].tolist()
        starts, ended = ended, terminated | truncated
    assert played == [1, 0, 0] * 3


def episodes_under_done(envs, agent, n_calls):
    """The first copy's actions in each episode, with SB3's ``episode_start = done``."""
    is_late = envs.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    observations, _ = envs.reset(seed=0)
    state, done, episodes = None, np.ones(envs.num_envs, bool), [[]]
    for call in range(n_calls):
        actions, state = agent.predict(observations, state, done)
        if not (is_late and call and done[0]):
            episodes[-1].append(int(actions[0]))
        observations, _, terminated, truncated, _ = envs.step(actions)
        done = terminated | truncated
        if done[0]:
            episodes.append([])
    return episodes[:-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_told_the_autoreset_mode_it_keeps_step_in_episodes_of_any_length(mode):
    def make():
        return RandomRewards(gym.make("FrozenLake-v1"), 1, horizon=6)

    schedule = [1, 2, 1, 0, 3, 2]
    agent = PolicyAgent(np.eye(4)[schedule][:, None].repeat(16, 1), autoreset_mode=mode)
    episodes = episodes_under_done(SyncVectorEnv([make] * 3, autoreset_mode=mode), agent, 100)
    assert {2, 6} <= set(map(len, episodes))
    assert all(actions == schedule[: len(actions)] for actions in episodes)


def test_running_one_step_ahead_is_noticed():
    envs = gym.make_vec("MachineReplacement-v0", 2, horizon=3)
    with pytest.warns(UserWarning, match="one step ahead"):
        episodes_under_done(envs, PolicyAgent(np.full((3, 10, 2), 0.5)), 7)


def test_running_ahead_is_noticed_where_no_episode_reaches_the_horizon():
    def make():
        return RandomRewards(gym.make("FrozenLake-v1", is_slippery=False), 0.9, horizon=30)

    agent = PolicyAgent(plan(make().mdp, Expectation(make().rewards.mean)))
    with pytest.warns(UserWarning, match="one step ahead"):
        episodes_under_done(SyncVectorEnv([make]), agent, 8)


def test_it_takes_sb3_contribs_masks_and_says_if_it_breaks_one():
    from sb3_contrib.common.maskable.evaluation import evaluate_policy
    from stable_baselines3.common.env_util import make_vec_env

    env = make_vec_env("SkewedMachineReplacement-v0", 2, env_kwargs={"horizon": 3})
    agent = PolicyAgent([[0, 1]] * 4)
    assert evaluate_policy(agent, env, 2)[0] == pytest.approx(-300, abs=10)
    with pytest.warns(UserWarning, match="action_masks rules out"):
        assert agent.predict(0, action_masks=[True, False])[0] == 1


def test_it_is_evaluated_as_it_predicts_in_a_space_that_starts_elsewhere():
    env = RandomWeights(Toy(lambda _, action: [action], gym.spaces.Discrete(3, start=-1)), 1)
    table, few = [[0, 1, 0]], {"n_draws": 5, "n_rollouts": 1}
    assert evaluate(table, env, **few).mean == 0
    with pytest.warns(UserWarning, match="counts from 0"):
        assert evaluate(PolicyAgent(table), env, **few).mean == PolicyAgent(table).predict(0)[0]


@pytest.mark.slow
def test_evaluate_policy_finds_the_plans_value():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    def make():
        return RandomRewards(gym.make("FrozenLake-v1"), 1, covariance=0, horizon=15)

    best = plan(make().mdp, Expectation(make().rewards.mean))
    mean, deviation = evaluate_policy(PolicyAgent(best, 0), make_vec_env(make, 16, seed=0), 3000)
    assert mean == pytest.approx(best.value, abs=4 * deviation / np.sqrt(3000))
