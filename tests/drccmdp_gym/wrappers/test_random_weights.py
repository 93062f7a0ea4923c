"""Environments with no table, against plain loops and closed forms."""

import threading

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from drccmdp_gym import (
    RandomRewards,
    RandomWeights,
    Resampled,
    certify_agent,
    compare,
    evaluate,
    policy_of,
    robust_vec_env,
    run_study,
    train_baseline,
)
from drccmdp_gym.evaluation.stepped import Stepped
from planners import Gaussian, KnownMoments, Wasserstein

MEAN, VARIANCES = np.array([1, 0.8, 0.6, 0.5, 0.4, 0.3]), np.linspace(1, 0.1, 6)
pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")


@pytest.fixture(autouse=True)
def _small_budget(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 15_000)


@pytest.fixture
def tree():
    return RandomWeights(mo_gymnasium.make("fruit-tree-v0"), 0.9, mean=MEAN, covariance=VARIANCES)


def effort(observation, action, next_observation, reward, info):
    return [reward, -(action[0] ** 2), next_observation[2] - observation[2]]


def pendulum(**options):
    weights = options or {"mean": [1, 1, 0], "covariance": [0.1, 0.5, 1]}
    return RandomWeights(
        gym.make("Pendulum-v1", max_episode_steps=20), 0.95, features=effort, **weights
    )


def looped_totals(env, agent, n_episodes):
    totals = []
    for seed in range(n_episodes):
        (observation, _), total, weight, is_over = env.reset(seed=seed), 0, 1, False
        while not is_over:
            observation, _, *ends, info = env.step(agent(observation))
            total, weight, is_over = (
                total + weight * info["features"],
                weight * env.discount,
                any(ends),
            )
        totals.append((1 - env.discount) * total)
    return np.array(totals)


def test_it_pays_the_features_times_the_weights():
    env, plain = pendulum(rewards=Resampled([[1, 2, 3], [1, 2, 3]])), gym.make("Pendulum-v1")
    action = np.array([0.5], np.float32)
    for weights, options in (([1, 2, 3], None), ([0, 1, 1], {"reward_vector": [0, 1, 1]})):
        before, _ = plain.reset(seed=1)
        env.reset(seed=1, options=options)
        for _ in range(3):
            after, reward, *_ = plain.step(action)
            _, paid, *_, info = env.step(action)
            assert info["features"] == pytest.approx([reward, -0.25, after[2] - before[2]])
            assert paid == pytest.approx(info["features"] @ weights)
            before = after


@pytest.mark.slow
@pytest.mark.parametrize("slope", [1, 2])
def test_one_path_has_a_closed_form(tree, slope):
    [totals] = looped_totals(tree, lambda _: 1, 1)
    env = gym.wrappers.TransformReward(tree, lambda r: 2 * r + 1) if slope == 2 else tree
    known = (slope - 1) * (1 - 0.9**6)
    value = slope * (totals @ MEAN - 1.2815516 * np.sqrt(totals**2 @ VARIANCES)) + known
    found = certify_agent(lambda _: 1, env, Gaussian(MEAN, VARIANCES))
    assert (found.status, found.value) == ("estimated", pytest.approx(value))
    assert evaluate(lambda _: 1, env, value).satisfaction == pytest.approx(0.9, abs=0.01)


def test_a_rare_branch_is_seen(tree):
    rng = np.random.default_rng(0)

    def agent(observation):
        return int(observation[0] == 0 and rng.random() < 0.02)

    usual, rare = (looped_totals(tree, lambda o, a=a: a * (o[0] == 0), 1)[0] for a in (0, 1))
    totals = 0.98 * usual + 0.02 * rare
    low, high = certify_agent(agent, tree, KnownMoments(MEAN, VARIANCES), confidence=0.999).interval
    assert low < totals @ MEAN - 3 * np.sqrt(totals**2 @ VARIANCES) < high


@pytest.mark.slow
def test_continuous_spaces_agree_with_a_loop_that_stops_at_the_limit():
    def agent(observation):
        return np.clip(-observation[2:], -2, 2)

    env = pendulum()
    returns = looped_totals(env, agent, 600) @ env.rewards.mean
    for given in (env, DummyVecEnv([pendulum, pendulum])):
        assert evaluate(agent, given).mean == pytest.approx(returns.mean(), abs=0.2 * returns.std())
    model = train_baseline("robust-ppo", env, 500, n_envs=4, batch_size=64)
    ambiguity = KnownMoments(env.rewards.mean, env.rewards.covariance)
    single = certify_agent(model, env, ambiguity, episode=True)
    assert single.value < certify_agent(model, env, ambiguity).value


@pytest.mark.slow
def test_clipped_rewards_are_measured_and_not_certified(tree):
    env = gym.wrappers.ClipReward(tree, -1, 1)
    assert evaluate(lambda _: 1, env, n_draws=50, n_rollouts=2).values.max() == pytest.approx(
        0.1 * 0.9**5
    )
    with pytest.raises(ValueError, match="ClipReward"):
        certify_agent(lambda _: 1, env, Gaussian(MEAN, VARIANCES))


def test_small_whole_numbers_are_learned_one_hot(tree):
    model = train_baseline("ppo", tree, 100, n_envs=2, batch_size=64)
    assert model.observation_space == gym.spaces.MultiDiscrete([64, 64])
    assert model.predict(tree.reset()[0])[0] in (0, 1)


def test_features_that_read_the_original_are_not_trained_on_copies():
    cart = gym.make("CartPole-v1")
    env = RandomWeights(
        cart, 0.9, features=lambda *_: cart.unwrapped.state, mean=[1] * 4, covariance=1
    )
    cart.reset()
    with pytest.raises(ValueError, match="refers to the original"):
        train_baseline("ppo", env, 100)


class Simulator(gym.Env, gym.utils.EzPickle):
    """Like Box2D's environments, it keeps its state in something that cannot be copied."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.world, self.gain = [threading.Lock(), 0], 1

    def reset(self, *, seed=None, options=None):
        self.world[1] = 0
        return 0, {}

    def step(self, action):
        self.world[1] += 1
        return 0, np.array([self.gain]), self.world[1] == 2, False, {}


def test_a_native_simulator_is_played_in_place_and_rebuilt_for_training():
    env = RandomWeights(Simulator(), 0.5, mean=[1], covariance=0)
    env.unwrapped.gain = 4
    env.reset()
    env.step(0)
    with pytest.warns(UserWarning, match="played in place.*cannot be copied.*Reset it"):
        assert evaluate(lambda _: 0, env).mean == pytest.approx(3)
    with pytest.warns(UserWarning, match="built again from its arguments"):
        copies = robust_vec_env(env, KnownMoments([1], [1]), n_envs=2)
    assert len({id(each.unwrapped.world) for each in [env, *copies.envs]}) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error:every run computes the cells")
def test_compare_and_studies(tree, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 4_000)
    monkeypatch.setattr("drccmdp_gym.baselines.training._REPORTS", 2)
    with pytest.warns(UserWarning, match="skipping the planners"):
        table = compare(tree, timesteps=100, n_draws=100)
    assert list(table.method) == ["robust-ppo", "ppo", "a2c", "dqn"]
    assert set(table.status) == {"estimated"}
    weights = ["--env-option", f"mean={MEAN.tolist()}", "--env-option", "covariance=1"]
    status, _, errors = cli("compare", "--env", "fruit-tree-v0", *weights, "--methods", "kl")
    assert (status, "no transition table" in errors) == (2, True)
    study = {
        "env": "fruit-tree-v0",
        "env_options": {"mean": MEAN.tolist(), "covariance": 1},
        "methods": ["cvar-ppo", "ppo"],
        "tests": {"wider": {"scale": 2}, "attack": {"worst_case": "known-moments"}},
        "n_samples": [30],
        "seeds": 1,
        "timesteps": 100,
        "n_draws": 200,
    }
    found = run_study(study, tmp_path)
    assert not found.failures
    quantiles = found.results.pivot(index="method", columns="test", values="quantile")
    assert np.all(quantiles.wider < quantiles.nominal)
    assert (tmp_path / "figures/learning.png").exists()


def test_refusals(tree):
    bare, cart = mo_gymnasium.make("fruit-tree-v0"), gym.make("CartPole-v1")
    ball = Wasserstein(np.ones((9, 6)), 0.1, "nonnegative")
    wrong = RandomWeights(cart, 0.9, features=lambda *_: [1, 2], mean=[1], covariance=1)
    two = {"mean": [1, 2], "covariance": 1}
    for call, message in [
        (lambda: evaluate(lambda _: 0, bare), "vector of rewards.*RandomWeights"),
        (lambda: train_baseline("ppo", bare), "vector of rewards.*RandomWeights"),
        (lambda: compare("fruit-tree-v0"), "RandomWeights"),
        (lambda: RandomRewards(bare, 0.9), "RandomWeights"),
        (lambda: RandomWeights(bare, 0.9, mean=[1, 2], covariance=1), r"\(6,\)"),
        (lambda: evaluate(lambda _: 0, RandomWeights(cart, 0.9, **two)), "one number"),
        (lambda: evaluate(lambda _: 0, wrong), "2 features, but there are 1"),
        (lambda: evaluate(lambda _: 0, tree, method="exact"), "no transition table"),
        (lambda: policy_of(lambda _: 0, tree), "no transition table"),
        (lambda: certify_agent(lambda _: 0, tree, ball), "needs a table"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
