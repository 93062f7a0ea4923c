import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from drccmdp_gym import PolicyAgent, RandomRewards, evaluate, policy_of
from drccmdp_gym.evaluation.simulated import Simulated
from drccmdp_gym.evaluation.stepped import Stepped
from planners import BoundedCovariance, Expectation, Gaussian, KnownMoments, plan, worst_case


def planned(env, kind=Gaussian, epsilon=0.1):
    rewards = env.unwrapped.rewards
    moments = [rewards.mean] if kind is Expectation else [rewards.mean, rewards.covariance]
    return plan(env.unwrapped.mdp, kind(*moments), epsilon)


def test_the_agent_samples_even_when_asked_to_be_deterministic():
    agent, states = PolicyAgent([[0.25, 0.75], [1, 0]], seed=0), np.zeros(10_000, int)
    assert agent.predict(states, deterministic=True)[0].mean() == pytest.approx(0.75, abs=0.015)
    assert PolicyAgent(agent.policy, greedy=True).predict(states)[0].all()
    assert agent.predict(1) == (0, None)
    with pytest.raises(ValueError, match="invalid observation 2"):
        agent.predict(2)


def test_the_agent_is_seeded_on_its_own_stream():
    states = np.zeros(1000, int)
    first, second = (PolicyAgent([[0.5, 0.5]], seed=7).predict(states)[0] for _ in "ab")
    np.testing.assert_array_equal(first, second)
    assert 0.4 < np.mean(first == (np.random.default_rng(7).random(1000) >= 0.5)) < 0.6


@pytest.mark.parametrize("name", ["machine", "skewed"])
def test_the_methods_agree_at_the_defaults(name, request):
    env = request.getfixturevalue(name)
    result = planned(env)
    rollout, exact = (
        evaluate(PolicyAgent(result), env, result.value, method=m) for m in ("rollout", "exact")
    )
    assert rollout.satisfaction == pytest.approx(exact.satisfaction, abs=0.005)
    assert np.corrcoef(rollout.values, exact.values)[0, 1] > 0.99
    assert rollout.episode_satisfaction == exact.episode_satisfaction < exact.satisfaction


def test_a_gaussian_plan_against_the_closed_forms(machine):
    result = planned(machine)
    found = evaluate(result, machine, result.value, n_draws=100_000, method="exact")
    rho, rewards = result.occupancy.ravel(), machine.unwrapped.rewards
    returns = stats.norm(rho @ rewards.mean, np.sqrt(rho @ rewards.covariance.toarray() @ rho))
    assert found.interval[0] < 0.9 < found.interval[1]
    assert found.interval == pytest.approx(
        stats.binomtest(round(found.satisfaction * 1e5), 100_000).proportion_ci()
    )
    expected = returns.mean(), result.value, returns.expect(ub=result.value, conditional=True)
    assert (found.mean, found.quantile, found.cvar) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "promised", "kept"),
    [(Expectation, -41.25, 0.635), (Gaussian, -60.40, 0.932), (KnownMoments, -81.45, 0.995)],
)
def test_skew_breaks_the_gaussian_promise(skewed, kind, promised, kept):
    """The figures come from a separate prototype with 10⁶ draws."""
    result = planned(skewed, kind, 0.05)
    found = evaluate(result, skewed, result.value, n_draws=50_000, method="exact")
    assert (result.value, found.satisfaction) == pytest.approx((promised, kept), abs=0.006)


def test_an_atom_at_the_threshold_counts_as_kept(machine):
    mdp, rewards = machine.unwrapped.mdp, machine.unwrapped.rewards
    ambiguity = BoundedCovariance(rewards.mean, rewards.covariance, 1)
    result = plan(mdp, ambiguity)
    attacked = gym.make("MachineReplacement-v0", rewards=worst_case(mdp, result.policy, ambiguity))
    at, above = (
        evaluate(result, attacked, result.value + x, method="exact") for x in (1e-13, 1e-6)
    )
    assert (at.satisfaction, above.satisfaction) == (1, pytest.approx(0.9, abs=0.01))


def test_step_wise_draws_change_only_the_episode_rate(machine):
    result, stepwise = planned(machine), gym.make("MachineReplacement-v0", reward_draw="step")
    held, redrawn = (
        evaluate(result, env, result.value, n_draws=3000, method="exact")
        for env in (machine, stepwise)
    )
    assert held.satisfaction == redrawn.satisfaction
    assert redrawn.episode_satisfaction > held.episode_satisfaction + 0.03


class Batched:
    def predict(self, observation, deterministic=False):
        return (np.asarray(observation) == 9).astype(int), None


class OneAtATime:
    def predict(self, observation):
        return 1 if observation == 9 else 0


@pytest.mark.parametrize("agent", [Batched(), OneAtATime()])
def test_any_object_with_predict(machine, agent):
    table = np.eye(2)[[0] * 9 + [1]]
    np.testing.assert_array_equal(policy_of(agent, machine), table)
    found = evaluate(agent, machine, 17, n_draws=20)
    np.testing.assert_allclose(
        found.values, evaluate(table, machine, 17, n_draws=20, method="exact").values, atol=0.1
    )


@pytest.mark.slow
def test_a_random_black_box_has_no_exact_table(machine, monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 30_000)

    class Coin:
        predict = PolicyAgent(np.full((10, 2), 0.5), 0).predict

    assert evaluate(Coin(), machine, 0, n_draws=200).mean == pytest.approx(14.6, abs=0.3)
    with pytest.raises(ValueError, match="acts at random"):
        evaluate(Coin(), machine, 0, method="exact")


def test_the_horizon_follows_the_discount_in_flat_memory():
    peaks = []
    for discount in (0.9, 0.99):
        env = gym.make("MachineReplacement-v0", discount=discount, initial=0)
        result = planned(env)
        exact = evaluate(result, env, 0, n_draws=20, method="exact")
        tracemalloc.start()
        np.testing.assert_allclose(
            evaluate(result, env, 0, n_draws=20).values, exact.values, atol=0.05
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_seed_fixes_the_result(machine):
    agent = PolicyAgent(planned(machine))
    first, again, other = (
        evaluate(agent, machine, 17, n_draws=50, seed=s).values for s in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(
    "options", [{"epsilon": 0}, {"n_draws": 0}, {"method": "fast"}, {"seed": -1}]
)
def test_bad_options(machine, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        evaluate(planned(machine), machine, 0, **options)


@pytest.mark.parametrize("covariance", [None, 1e-12])
def test_the_interval_allows_for_the_episodes(covariance, monkeypatch):
    monkeypatch.setattr(Simulated, "budget", 300_000)
    env = RandomRewards(gym.make("FrozenLake-v1"), 0.9, covariance=covariance)
    result = plan(env.mdp, Gaussian(env.rewards.mean, env.rewards.covariance))
    found = [evaluate(result, env, n_draws=2000, seed=seed) for seed in range(25)]
    assert sum(low <= 0.9 <= high for low, high in (each.interval for each in found)) >= 22
    assert all(each.needs_more_episodes for each in found)


@pytest.mark.slow
def test_the_pool_grows_until_the_interval_is_nearly_the_exact_one(capsys):
    env = RandomRewards(gym.make("FrozenLake-v1"), 0.95)
    result = plan(env.mdp, Gaussian(env.rewards.mean, env.rewards.covariance))
    pooled, exact = evaluate(result, env, progress=True), evaluate(result, env, method="exact")
    assert pooled.interval[0] < exact.satisfaction < pooled.interval[1]
    assert 1 < np.ptp(pooled.interval) / np.ptp(exact.interval) <= 1.3
    assert (pooled.needs_more_episodes, exact.n_episodes) == (False, 0)
    assert f"{pooled.n_episodes}/{pooled.n_episodes}" in capsys.readouterr().err
    assert evaluate(result, env, n_draws=64, n_rollouts=3).n_episodes == 192


def test_a_rare_disaster_is_caught():
    class Rare(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)
        initial_state_distrib = (1.0, 0.0)

        def __init__(self):
            self.P = {0: {0: [(1 - 2e-9, 0, 1, 0), (2e-9, 1, 1, 0)]}, 1: {0: [(1, 1, -2.5e7, 0)]}}

    env = RandomRewards(Rare(), 0.9, covariance=0.01)
    with pytest.warns(UserWarning, match="missed a rare event"):
        low, high = evaluate(np.ones((2, 1)), env, 0.75).interval
    assert low < stats.norm.sf(2) < high
    # Behind a wrapper of the user's, the MDP may be what is wrong, so the episodes stand.
    with pytest.warns(UserWarning, match="episodes disagree with the MDP"):
        found = evaluate(np.ones((2, 1)), gym.wrappers.TransformReward(env, lambda r: 2 * r))
    assert found.mean == pytest.approx(2, abs=0.01)


def test_without_a_threshold_there_are_no_rates(machine):
    found = evaluate([0] * 10, machine, n_draws=50)
    assert np.isnan([found.satisfaction, *found.interval, found.episode_satisfaction]).all()
    assert found.quantile < found.mean
