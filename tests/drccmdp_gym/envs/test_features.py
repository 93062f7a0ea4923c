"""Features in environments, evaluation and comparisons, and the bus engines."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

import drccmdp_gym as dg
from drccmdp_gym.evaluation.stepped import Stepped
from drccmdp_gym.rewards.families import FAMILIES
from planners import MDP, Expectation, Gaussian, KnownMoments, certify, plan
from tests.loops import episode_returns
from tests.oracles import occupancies

BUS = "BusEngineReplacement-v0"
RNG = np.random.default_rng(0)
MOVES, FEATURES, KNOWN = (
    RNG.dirichlet(np.ones(3), (3, 2)),
    RNG.normal(size=(6, 2)),
    RNG.normal(size=6),
)
TABLE = np.array([[0.3, 0.7], [1, 0], [0.5, 0.5]])
MOMENTS = {"mean": [1, 2], "covariance": [[1, 0.3], [0.3, 0.5]]}


def options(form=np.asarray):
    return {"mdp": MDP(MOVES, 0.6, features=form(FEATURES), known_rewards=KNOWN), **MOMENTS}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_step_pays_the_known_reward_and_the_priced_features(form):
    env, prices = gym.make("RandomRewardMDP-v0", **options(form)), np.array([[3, -2], [1, 5]])
    envs = gym.make_vec("RandomRewardMDP-v0", 4, **options(form))
    env.reset(options={"reward_vector": prices[0], "state": 2})
    assert env.step(1)[1] == pytest.approx(KNOWN[5] + FEATURES[5] @ prices[0])
    envs.reset(options={"reward_vector": prices, "state": [0, 1, 2, 0]})
    pairs = [1, 2, 5, 0]
    expected = KNOWN[pairs] + np.sum(FEATURES[pairs] * prices[[0, 0, 1, 1]], axis=1)
    np.testing.assert_allclose(envs.step(np.array([1, 0, 1, 0]))[1], expected)
    with pytest.raises(ValueError, match=r"needs \(2,\): with features"):
        env.reset(options={"reward_vector": np.zeros(6)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        lambda env: gym.wrappers.TransformReward(env, lambda reward: 2 * reward - 1),
        lambda env: gym.wrappers.ClipReward(env, -1, 1),
        lambda env: gym.wrappers.StickyAction(env, 0.5),
    ],
)
@pytest.mark.parametrize("reward_draw", ["episode", "step"])
def test_evaluate_agrees_with_a_plain_loop(wrap, reward_draw, monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 60_000)
    env = wrap(gym.make("RandomRewardMDP-v0", reward_draw=reward_draw, **options()))
    agent = dg.PolicyAgent(TABLE, 0)
    returns = episode_returns(
        env, lambda state, *_: agent.predict(state)[0], [None] * 1500, horizon=15
    )
    found = dg.evaluate(TABLE, env, np.quantile(returns, 0.3), n_draws=4000)
    assert found.mean == pytest.approx(returns.mean(), abs=returns.std() / 8)
    assert found.episode_satisfaction == pytest.approx(0.7, abs=0.07)


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_certificates_comparisons_and_studies(tmp_path):
    env, ambiguity = gym.make("RandomRewardMDP-v0", **options()), Gaussian(**MOMENTS)
    assert dg.certify_agent(TABLE, env, ambiguity).value == certify(
        env.unwrapped.mdp, TABLE, ambiguity
    )
    agent, single = dg.PolicyAgent(TABLE, 0), dg.certify_agent(TABLE, env, ambiguity, episode=True)
    returns = episode_returns(
        env, lambda state, *_: agent.predict(state)[0], [None] * 3000, horizon=15
    )
    assert np.mean(returns >= single.value) == pytest.approx(0.903, abs=0.02)

    table = dg.compare(
        env,
        ["gaussian", "wasserstein", "a2c"],
        timesteps=500,
        worst_case=True,
        ambiguity="gaussian",
    )
    assert table.satisfaction[[0, 2]].tolist() == pytest.approx([0.9, 0.9], abs=0.01)
    study = {
        "env": "RandomRewardMDP-v0",
        "env_options": options(),
        "methods": ["gaussian"],
        "seeds": 1,
    }
    results = dg.run_study(study | {"tests": {"dearer": {"shift": [1, 0]}}}, tmp_path).results
    totals = env.unwrapped.mdp.feature_expectations(table.policy[0])
    assert results["mean"][1] - results["mean"][0] == pytest.approx(totals[0])


@pytest.mark.parametrize(
    ("build", "value", "state"),
    [
        (lambda mean, _: Expectation(mean), -0.167513, 74),
        (Gaussian, -0.225982, 69),
        (KnownMoments, -0.321020, 64),
    ],
)
@pytest.mark.parametrize("method", ["auto", "reference"])
def test_the_bus_engines_known_answers(build, value, state, method):
    env = gym.make(BUS).unwrapped
    result = plan(env.mdp, build(env.rewards.mean, env.rewards.covariance), 0.05, method=method)
    assert result.value == pytest.approx(value, abs=1e-6)
    assert (result.policy[:, 1] > 0.5).argmax() == state
    assert result.status == "optimal" or method == "reference"


def test_the_bus_engines_against_every_threshold_policy():
    env = gym.make(BUS).unwrapped
    visits = occupancies(env.mdp, np.eye(2)[1 * (np.arange(90) >= np.arange(90)[:, None])])
    replacing, mileage = visits[:, 1::2].sum(axis=1), visits[:, ::2] @ np.arange(90) / 1000
    variance = (1.582 * replacing) ** 2 + (0.639 * mileage) ** 2 + 2 * 0.9482 * replacing * mileage
    guarantees = -10.075 * replacing - 2.293 * mileage - np.sqrt(19 * variance)
    assert (guarantees.argmax(), guarantees[74]) == (64, pytest.approx(-0.324152, abs=1e-6))
    assert env.mdp.transitions[[21]].toarray()[0, :3] * 4292 == pytest.approx([1682, 2555, 55])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bus_engines_take_any_family(family):
    draws = gym.make(BUS, rewards=family).unwrapped.rewards.sample(50_000, 0)
    np.testing.assert_allclose(draws.mean(axis=0), [10.075, 2.293], atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), [[2.503, 0.948], [0.948, 0.408]], rtol=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_rollouts_at_the_bus_engines_discount():
    env = gym.make(BUS)
    rewards = env.unwrapped.rewards
    result = plan(env.unwrapped.mdp, Gaussian(rewards.mean, rewards.covariance), 0.05)
    found = dg.evaluate(result, env, epsilon=0.05)
    assert found.interval[0] < 0.95 < found.interval[1] < found.interval[0] + 0.012
