"""Every form of agent gets what it would get in a plain loop."""

import functools
import random
import types

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common import vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor

from drccmdp_gym import (
    PolicyAgent,
    RandomRewards,
    certify_agent,
    evaluate,
    policy_of,
    train_baseline,
)
from drccmdp_gym.evaluation.stepped import Stepped
from planners import MDP, Expectation, certify, plan
from tests.loops import QUIET, TABLE, Toy, assert_agrees, machine, weighted

ACTIONS = [0, 0, 1, 1]
SMALL = {"policy_kwargs": {"net_arch": [16]}, "seed": 0, "device": "cpu"}


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 15_000)


def opinionated(model, size=2.0):
    """An untrained network acts almost uniformly, which any mistake would match."""
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter.normal_(0, size / parameter.shape[-1] ** 0.5, generator=generator)
    return model


class OnlyBatches:
    def predict(self, observations):
        return (observations[:, None] >= 2).astype(int)[:, 0], None


class Forwarding:
    inner = PolicyAgent(np.eye(2)[ACTIONS])

    def predict(self, observation, **options):
        return self.inner.predict(observation, **options)


@pytest.mark.parametrize(
    "agent",
    [
        ACTIONS,
        np.array(ACTIONS, dtype=float),
        pd.Series(ACTIONS[::-1], index=[3, 2, 1, 0]),
        torch.eye(2)[ACTIONS],
        lambda state: state >= 2,
        lambda state: (torch.tensor(ACTIONS)[state], None),
        ACTIONS.__getitem__,
        pytest.param(OnlyBatches(), marks=pytest.mark.filterwarnings("ignore:.*given batches")),
        Forwarding(),
        types.SimpleNamespace(policy=np.eye(2)[ACTIONS]),
        types.SimpleNamespace(policy=TABLE, predict=lambda state: ACTIONS[state]),
    ],
)
def test_forms_of_one_policy(agent):
    np.testing.assert_array_equal(policy_of(agent, machine()), np.eye(2)[ACTIONS])
    found, table = (evaluate(x, machine(), -60, n_draws=50) for x in (agent, np.eye(2)[ACTIONS]))
    np.testing.assert_array_equal(found.values, table.values)


def test_a_stated_table_is_used_if_predict_follows_it():
    agent = types.SimpleNamespace(policy=TABLE, predict=PolicyAgent(TABLE, 0).predict)
    np.testing.assert_allclose(policy_of(agent, machine()), TABLE)


class CountsByState:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        time = 0 if state is None else state
        return int(time % 3 == 1), time + 1


class CountsByItself:
    def predict(self, observation, episode_start):
        self.time = 0 if episode_start[0] else self.time + 1
        return int(self.time % 3 == 1)


@pytest.mark.parametrize("agent", [CountsByState(), CountsByItself()])
def test_an_agent_keeps_its_memory_within_an_episode(agent):
    env, own = machine(**QUIET), CountsByItself()
    assert_agrees(
        evaluate(agent, env, n_draws=300), env, lambda o, _, start: own.predict(o, [start])
    )
    with pytest.raises(ValueError, match="no exact policy table"):
        policy_of(agent, env)


def test_a_random_function_is_seeded_and_leaves_the_global_generators_alone():
    def coin(_):
        return int(random.random() < 0.2)

    before, env = random.getstate(), machine(**QUIET)
    first, again = (evaluate(coin, env, n_draws=100) for _ in "ab")
    assert random.getstate() == before
    np.testing.assert_array_equal(first.values, again.values)
    exact = evaluate([[0.8, 0.2]] * 4, env, n_draws=100, method="exact")
    assert first.mean == pytest.approx(exact.mean, abs=2)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("ppo", "an agent is a Plan"),
        ([0, 1], r"shape \(4, 2\)"),
        ([0, 1, 2, 0], "invalid action 2"),
        ([0.5] * 4, "whole numbers"),
        (lambda _: [0.5, 0.5], "one whole number"),
        (lambda _: 5, "invalid action 5"),
        (machine(), "the agent first"),
    ],
)
def test_what_is_no_agent_is_told_why(agent, message):
    with pytest.raises(ValueError, match=message):
        evaluate(agent, machine())


def test_deterministic_chooses():
    env = machine()
    ppo, dqn = (
        opinionated(PPO("MlpPolicy", env, **SMALL)),
        opinionated(DQN("MlpPolicy", env, **SMALL)),
    )
    dqn.exploration_rate = 0.5
    for model in (ppo, dqn):
        greedy = np.eye(2)[model.predict(np.arange(4), deterministic=True)[0]]
        sampled = np.mean([model.predict(np.arange(4))[0] for _ in range(1500)], axis=0)
        assert np.abs(sampled - greedy[:, 1]).max() > 0.15
        np.testing.assert_array_equal(policy_of(model, env, deterministic=True), greedy)
        np.testing.assert_allclose(
            policy_of(model, env, deterministic=False)[:, 1], sampled, atol=0.05
        )
        assert np.array_equal(policy_of(model, env), greedy) == (model is dqn)
    assert policy_of(TABLE, env, deterministic=True).argmax(axis=1).tolist() == ACTIONS
    with pytest.warns(UserWarning, match="keeps sampling"):
        policy_of(PolicyAgent(TABLE), env, deterministic=True)


def test_a_model_is_read_in_evaluation_mode():
    class Dropping(FlattenExtractor):
        def __init__(self, space):
            super().__init__(space)
            self.flatten = torch.nn.Sequential(self.flatten, torch.nn.Dropout(0.5))

    model = opinionated(
        PPO("MlpPolicy", machine(), policy_kwargs={"features_extractor_class": Dropping})
    )
    model.policy.set_training_mode(True)
    np.testing.assert_array_equal(policy_of(model, machine()), policy_of(model, machine()))
    assert model.policy.training


@pytest.mark.slow
def test_a_recurrent_model():
    env = machine(**QUIET)
    options = {"policy_kwargs": {"net_arch": [], "lstm_hidden_size": 8}, "seed": 0}
    model, memory = RecurrentPPO("MlpLstmPolicy", env, **options), [None]
    with torch.no_grad():  # The cell counts the steps, and it repairs from the third on.
        for parameter in model.policy.parameters():
            parameter.zero_()
        model.policy.lstm_actor.bias_ih_l0.copy_(torch.tensor([9, 9, 0.2, 9]).repeat_interleave(8))
        model.policy.action_net.weight[1, 0], model.policy.action_net.bias[1] = 1, -0.45

    def act(observation, _, is_start, remembers=True):
        action, state = model.predict(observation, memory[0], np.array([is_start]), True)
        memory[0] = state if remembers else None
        return action

    found = evaluate(model, env, n_draws=300, deterministic=True)
    assert_agrees(found, env, act, 100, horizon=20)
    memory[0] = None
    with pytest.raises(AssertionError):
        assert_agrees(found, env, lambda *shown: act(*shown, remembers=False), 100, horizon=20)
    with pytest.raises(ValueError, match="recurrent"):
        policy_of(model, env)


@pytest.mark.slow
def test_masks_that_come_in_info():
    env = RandomRewards(gym.make("Taxi-v4"), 0.6)
    model = MaskablePPO("MlpPolicy", env, **SMALL)
    masks = np.array([env.unwrapped.action_mask(state) for state in range(500)], bool)
    np.testing.assert_array_equal(policy_of(model, env)[:500] > 0, masks)

    def first_legal(observation, action_masks):
        return np.flatnonzero(action_masks)[0]

    assert (
        policy_of(first_legal, env)[:500].argmax(axis=1).tolist() == masks.argmax(axis=1).tolist()
    )
    sticky = wrappers.StickyAction(env, 0.1)
    found = evaluate(model, sticky, n_draws=300)
    act = lambda o, info, _: int(model.predict(o, action_masks=info["action_mask"])[0])  # noqa: E731
    assert_agrees(found, sticky, act, 60, horizon=15)


def one_hot_machine():
    return wrappers.DtypeObservation(wrappers.FlattenObservation(machine(**QUIET)), np.float32)


def vec_loop(model, venv, n_episodes, horizon=20):
    returns = np.zeros((n_episodes, venv.num_envs))
    for episode in range(n_episodes):
        observations = venv.reset()
        for time in range(horizon):
            observations, rewards, *_ = venv.step(model.predict(observations)[0])
            returns[episode] += 0.4 * 0.6**time * rewards
    return returns.ravel()


@pytest.mark.slow
@pytest.mark.parametrize("n_stack", [1, 3])
def test_a_model_behind_vec_normalize(n_stack):
    venv = vec_env.VecMonitor(vec_env.DummyVecEnv([one_hot_machine] * 20))
    venv = vec_env.VecNormalize(vec_env.VecFrameStack(venv, n_stack) if n_stack > 1 else venv)
    model = opinionated(PPO("MlpPolicy", venv, n_steps=16, **SMALL).learn(320), 4)
    before = venv.obs_rms.mean.copy(), venv.ret_rms.count
    with pytest.warns(UserWarning, match="the original ones are scored"):
        found = evaluate(model, venv, n_draws=300)
    np.testing.assert_equal((venv.obs_rms.mean, venv.ret_rms.count), before)
    venv.training = venv.norm_reward = False
    returns = vec_loop(model, venv, 60)
    assert found.mean == pytest.approx(returns.mean(), abs=5 * returns.std() / len(returns) ** 0.5)
    if n_stack == 1:
        shown = torch.as_tensor(venv.normalize_obs(np.eye(4, dtype=np.float32)))
        chances = model.policy.get_distribution(shown).distribution.probs.detach()
        np.testing.assert_allclose(policy_of(model, venv), chances, atol=1e-6)
        with pytest.warns(UserWarning, match="trained behind VecNormalize"):
            assert np.abs(policy_of(model, one_hot_machine()) - chances.numpy()).max() > 0.1


def test_vec_envs_that_are_refused():
    with pytest.raises(ValueError, match="Pass a DummyVecEnv"):
        evaluate(TABLE, object.__new__(vec_env.SubprocVecEnv))
    with pytest.raises(ValueError, match="copies in this vector environment differ"):
        evaluate(TABLE, vec_env.DummyVecEnv([machine, lambda: machine(repair_cost=5)]))

    class Mine(vec_env.VecMonitor):
        pass

    with pytest.raises(ValueError, match="Mine cannot be followed"):
        evaluate(TABLE, Mine(vec_env.DummyVecEnv([machine])))


@pytest.mark.slow
def test_a_baseline_trains_through_the_wrappers():
    core = gym.make("MachineReplacement-v0")
    env = wrappers.FlattenObservation(wrappers.TransformAction(core, lambda a: 1 - a, None))
    env = wrappers.TransformReward(env, lambda reward: -reward)
    mdp, costs = core.unwrapped.mdp, Expectation(-core.unwrapped.rewards.mean)
    uniform, best = certify(mdp, np.full((10, 2), 0.5), costs), plan(mdp, costs).value
    learned = certify(mdp, policy_of(train_baseline("ppo", env, 15_000), env), costs)
    assert learned - uniform > 0.8 * (best - uniform)


def test_a_policy_agent_does_not_drop_labels_in_silence():
    table = pd.DataFrame(TABLE).iloc[[2, 0, 3, 1], ::-1]
    np.testing.assert_allclose(PolicyAgent(table).policy, TABLE)
    with pytest.warns(UserWarning, match="no MDP to match labels"):
        PolicyAgent(table.rename(columns=str))


def test_a_policy_agent_with_integer_labels_in_another_order_is_refused():
    mdp = MDP(np.ones((1, 3, 1)), 0.5, action_labels=[3, 1, 2])
    env = gym.make("RandomRewardMDP-v0", mdp=mdp, mean=[3, 1, 2], covariance=0)
    table = pd.DataFrame([[1, 0, 0]], columns=[3, 1, 2])
    assert evaluate(table, env, n_draws=2).mean == pytest.approx(3)
    with pytest.warns(UserWarning, match="no MDP to match"):
        agent = PolicyAgent(table)
    with pytest.raises(ValueError, match="another order"):
        evaluate(agent, env)


FEW = {"n_draws": 100, "n_rollouts": 1}


def greedy_by_default(observation, deterministic=True):
    return int(deterministic)


def sampling_by_default(observation, deterministic=False):
    return int(deterministic)


@pytest.mark.parametrize(
    ("agent", "flag", "action"),
    [
        (greedy_by_default, None, 1),
        (greedy_by_default, False, 0),
        (functools.partial(sampling_by_default, deterministic=True), None, 1),
        (functools.partial(sampling_by_default, deterministic=True), False, 0),
        (lambda observation, **options: int(options.get("deterministic", True)), None, 1),
        (lambda observation, deterministic: int(deterministic), None, 0),
    ],
)
def test_an_agent_keeps_its_own_deterministic_unless_told(agent, flag, action):
    assert policy_of(agent, machine(), deterministic=flag)[:, action].all()


@pytest.mark.parametrize(
    ("space", "answer", "total"),
    [
        (gym.spaces.Box(-9, 9, (2,)), (1.0, 2.0), 3),
        (gym.spaces.Box(-9, 9, (2,)), (np.array([1.0, 2.0]), None), 3),
        (gym.spaces.Box(-9, 9, (1,)), (np.array([4.0]), np.array([1.0])), 4),
        (gym.spaces.Box(-9, 9, (2, 2)), (np.ones(2), np.ones(2)), 4),
        (gym.spaces.MultiDiscrete([3, 3, 3]), (1, 2, 2), 5),
        (gym.spaces.Tuple([gym.spaces.Discrete(3)] * 2), (1, 2), 3),
        (gym.spaces.Tuple([gym.spaces.Discrete(3)] * 2), ((1, 2), None), 3),
    ],
)
def test_a_tuple_is_an_action_or_an_action_and_a_state(space, answer, total):
    env = weighted(Toy(lambda _, action: [np.sum(action)], space))
    assert evaluate(lambda _: answer, env, **FEW).mean == pytest.approx(total / 2)


@pytest.mark.parametrize("error", [RuntimeError, TypeError, KeyError])
@pytest.mark.parametrize("failing_call", [1, 2, 50])
def test_an_agents_errors_reach_the_user(error, failing_call):
    calls = []

    def agent(observation, **options):
        calls.append(observation)
        if len(calls) == failing_call:
            raise error("its own error")
        return 0

    with pytest.raises(error, match="its own error"):
        evaluate(agent, machine(), n_draws=10)


def test_an_action_masker_counts_for_agents_that_take_masks():
    env = ActionMasker(machine(**QUIET), lambda _: np.array([False, True]))
    model, mean = MaskablePPO("MlpPolicy", env, **SMALL), Expectation(env.unwrapped.rewards.mean)
    found = certify_agent(model, env, mean)
    assert (found.value, found.status) == (pytest.approx(-100), "exact")
    assert not policy_of([0] * 4, env)[:, 1].any()


def test_a_mask_that_depends_on_the_time_is_played():
    counted = wrappers.RecordEpisodeStatistics(machine(initial=0, **QUIET))
    env = ActionMasker(counted, lambda inner: np.array([inner.episode_lengths != 2, True]))

    def first_allowed(observation, action_masks):
        return int(action_masks.argmax())

    found = evaluate(first_allowed, env, n_draws=100)
    assert_agrees(found, env, lambda o, *_: first_allowed(o, env.action_masks()), 100)
    with pytest.raises(ValueError, match="ActionMasker"):
        policy_of(first_allowed, env)


class TwoLevers(Toy):
    """Only (1, 2) is allowed."""

    def __init__(self, in_info):
        super().__init__(lambda _, action: [sum(action)], gym.spaces.MultiDiscrete([2, 3]))
        masks = np.array([0, 1], np.int8), np.array([0, 0, 1], np.int8)
        self.info = {"action_mask": masks} if in_info else {}
        if not in_info:
            self.action_masks = lambda: np.concatenate(masks)

    def reset(self, **options):
        return super().reset(**options)[0], self.info

    def step(self, action):
        assert list(action) == [1, 2]
        return super().step(action)


@pytest.mark.parametrize("in_info", [False, True])
def test_multi_discrete_masks_count_in_training_and_in_evaluation(in_info):
    env = weighted(TwoLevers(in_info))
    model = train_baseline("maskable-ppo", env, 64, n_envs=2, batch_size=64)
    assert evaluate(model, env, **FEW).mean == pytest.approx(1.5)


def test_a_mask_that_does_not_fit_is_not_dropped_in_silence():
    env = wrappers.TransformAction(machine(), lambda action: action % 2, gym.spaces.Discrete(3))
    with pytest.warns(UserWarning, match="mask of 2 entries is left out"):
        policy_of(lambda observation, action_masks: 0, env)


class Lever(gym.Env):
    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        return np.ones(1, np.float32), {}

    def step(self, action):
        return np.ones(1, np.float32), np.array([action[0], action[0] ** 2]), True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_gsde_noise_is_drawn_for_each_episode(algorithm):
    env = weighted(Lever(), mean=[1, 1])
    model = algorithm("MlpPolicy", env, use_sde=True, seed=0, device="cpu")
    network, actions = getattr(model.policy, "actor", model.policy), []
    for _ in range(1000):
        network.reset_noise()
        actions.append(float(model.predict(np.ones(1))[0][0]))
    noise, returns = network.action_dist.exploration_mat, (actions + np.square(actions)) / 2
    found = evaluate(model, env, n_draws=1000, n_rollouts=2)
    assert found.mean == pytest.approx(returns.mean(), abs=returns.std() / 6)
    assert network.action_dist.exploration_mat is noise
    with pytest.warns(UserWarning, match="holds a gSDE model"):
        evaluate(model.policy, env, **FEW)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("is_normalized", [False, True])
def test_an_off_policy_model_is_warned_only_if_it_saw_vec_normalize(
    is_normalized, is_loaded, tmp_path, recwarn
):
    venv = vec_env.DummyVecEnv([one_hot_machine])
    venv = vec_env.VecNormalize(venv) if is_normalized else venv
    model = DQN("MlpPolicy", venv, buffer_size=100, **SMALL).learn(40)
    if is_loaded:
        model.save(tmp_path / "model")
        model = DQN.load(tmp_path / "model")
    policy_of(model, one_hot_machine())
    assert any("VecNormalize" in str(each.message) for each in recwarn) == is_normalized


def test_a_stated_table_that_is_slightly_off_in_every_state_is_not_believed():
    env = gym.make("MachineReplacement-v0", n_states=500)
    agent = types.SimpleNamespace(policy=np.tile([0.97, 0.03], (500, 1)), predict=lambda _: 0)
    assert policy_of(agent, env)[:, 0].min() == 1
