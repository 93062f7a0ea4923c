import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from drccmdp_gym import PolicyAgent, RandomRewards, certify_agent, compare, evaluate
from drccmdp_gym.evaluation.simulated import Simulated
from drccmdp_gym.evaluation.statistics import refutes_mean
from drccmdp_gym.evaluation.stepped import Stepped
from planners import Gaussian, KnownMoments, NoGuaranteeError, certify, plan, worst_case
from planners.ambiguity.registry import NAMED_SETS
from tests.loops import TABLE, episode_returns, machine


def moments(env):
    rewards = env.get_wrapper_attr("rewards")
    return rewards.mean, rewards.covariance


def simulated_returns(mdp, table, vectors, rng, horizon=100):
    """One episode for each vector, by dense algebra."""
    moves = mdp.transitions.toarray().cumsum(axis=1)
    pick = lambda rows: (rows[:, :-1] <= rng.random((len(rows), 1))).sum(axis=1)  # noqa: E731
    states, returns = rng.choice(mdp.n_states, len(vectors), p=mdp.initial), 0
    for time in range(horizon):
        pairs = states * mdp.n_actions + pick(table.cumsum(axis=1)[states])
        returns += (1 - mdp.discount) * mdp.discount**time * vectors[np.arange(len(pairs)), pairs]
        states = pick(moves[pairs])
    return returns


def test_a_table_is_certified_exactly():
    env = machine()
    found = certify_agent(PolicyAgent(TABLE), env, KnownMoments(*moments(env)), 0.05)
    exact = certify(env.unwrapped.mdp, TABLE, KnownMoments(*moments(env)), 0.05)
    assert (found.value, found.interval, found.status) == (exact, (exact, exact), "exact")


@pytest.mark.slow
def test_an_interval_from_episodes_covers_the_guarantee(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 5_000)
    env, sampler = machine(discount=0.3), PolicyAgent(TABLE, 0)
    ambiguity = KnownMoments(*moments(env))
    exact = certify(env.unwrapped.mdp, TABLE, ambiguity)
    found = [
        certify_agent(lambda s: sampler.predict(s), env, ambiguity, confidence=0.8, seed=seed)
        for seed in range(30)
    ]
    assert {(each.status, each.value == each.interval[0]) for each in found} == {
        ("estimated", True)
    }
    assert 19 <= sum(low <= exact <= high for low, high in (each.interval for each in found)) < 30


@pytest.mark.slow
def test_a_gaussian_episode_promise_is_nearly_tight():
    env = gym.make("MachineReplacement-v0")
    mdp, ambiguity = env.unwrapped.mdp, Gaussian(*moments(env))
    result, rng = plan(mdp, ambiguity), np.random.default_rng(0)
    found = certify_agent(result, env, ambiguity, episode=True)
    vectors = env.unwrapped.rewards.sample(100_000, rng)
    returns = simulated_returns(mdp, result.policy, vectors, rng, 70)
    assert (found.status, found.episode) == ("proven", True)
    assert 0.9 <= np.mean(returns >= found.value) <= 0.915
    assert np.mean(returns >= result.value) < 0.89
    assert found.value < np.quantile(returns, 0.1) < found.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("is_stepped", [False, True])
def test_an_episode_promise_holds_on_the_environment_that_was_wrapped(is_stepped, monkeypatch):
    """A hole costs 1 when it is met, and not a third of that at each step beside it."""
    monkeypatch.setattr(Stepped, "budget", 40_000)
    real = gym.make("FrozenLake-v1", max_episode_steps=-1, reward_schedule=(1, -1, 0))
    env, actions = RandomRewards(real, 0.9, covariance=0), [2] * 16
    played = gym.wrappers.StickyAction(env, 0.5) if is_stepped else env
    found = certify_agent(actions, played, Gaussian(*moments(env)), 0.4, episode=True)
    returns = episode_returns(real, lambda *_: 2, [None] * 3000, discount=0.9, horizon=200)
    # Returns are −0.1 · 0.9^t, so the promise is the atom at the quantile, or the one under it.
    assert np.mean(returns >= found.value) > 0.6 > np.mean(returns > 0.9 * found.value + 1e-6)
    rate = evaluate(actions, played, found.value, n_draws=2000).episode_satisfaction
    assert rate == pytest.approx(np.mean(returns >= found.value), abs=0.07)


@pytest.mark.slow
def test_compare_scores_planners_with_the_outcomes_noise():
    env = RandomRewards(gym.make("FrozenLake-v1", reward_schedule=(1, -1, 0)), 0.9, covariance=0)
    table = compare(env, ["gaussian"], episode=True, n_draws=10)
    alone = certify_agent(table.policy[0], env, KnownMoments(*moments(env)), episode=True)
    assert table.episode_promise[0] == pytest.approx(alone.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMED_SETS if name != "cvar"])
def test_an_episode_promise_holds_under_each_worst_case(name, monkeypatch):
    monkeypatch.setattr(Simulated, "budget", 150_000)
    env, rng = gym.make("MachineReplacement-v0", n_states=3, discount=0.5), np.random.default_rng(0)
    mdp, table = env.unwrapped.mdp, rng.dirichlet([20, 1], 3)
    ambiguity = NAMED_SETS[name].from_samples(env.unwrapped.rewards.sample(100, 0))
    found = certify_agent(table, env, ambiguity, episode=True, confidence=0.99)
    for epsilon in (0.05, 0.1, 0.3):
        vectors = worst_case(mdp, table, ambiguity, epsilon).sample(40_000, rng)
        assert np.mean(simulated_returns(mdp, table, vectors, rng, 30) >= found.value) > 0.896


@pytest.mark.slow
def test_an_episode_promise_for_an_agent_with_no_table(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 40_000)
    env = gym.wrappers.StickyAction(machine(rewards="gaussian"), 0.5)
    found = certify_agent([0, 0, 1, 1], env, Gaussian(*moments(env)), episode=True)
    returns = episode_returns(env, lambda state, *_: int(state > 1), [None] * 4000)
    assert 0.89 < np.mean(returns >= found.value) < 0.94


@pytest.mark.parametrize(("mean", "n"), [(0.1, 50), (0.02, 400), (0.5, 10)])
def test_the_confidence_bound_holds_for_coins(mean, n):
    heads = np.arange(n + 1)
    wrong = [refutes_mean(count / n, n, mean, 0.9) for count in heads]
    assert 0.001 < stats.binom.pmf(heads, n, mean) @ wrong <= 0.1


def test_what_cannot_be_promised_for_one_episode():
    env = machine()
    with pytest.raises(ValueError, match="reward_draw='step'"):
        certify_agent(TABLE, machine(reward_draw="step"), Gaussian(*moments(env)), episode=True)
    with pytest.raises(ValueError, match="not a set of distributions"):
        certify_agent(TABLE, env, NAMED_SETS["cvar"].from_samples(np.eye(8)), episode=True)
    ball = NAMED_SETS["variation"].from_moments(*moments(env), radius=0.1999)
    with pytest.raises(NoGuaranteeError, match="least risk"):
        certify_agent(TABLE, env, ball, episode=True)


def test_a_plan_knows_its_epsilon(recwarn):
    env = machine()
    mdp, ambiguity = env.unwrapped.mdp, Gaussian(*moments(env))
    result = plan(mdp, ambiguity, 0.05)
    calls = [
        lambda **given: certify(mdp, result, ambiguity, **given),
        lambda **given: worst_case(mdp, result, ambiguity, **given),
        lambda **given: certify_agent(result, env, ambiguity, **given),
        lambda **given: certify_agent(PolicyAgent(result), env, ambiguity, **given),
    ]
    for call in calls:
        call(epsilon=0.1)
        assert not recwarn
        with pytest.warns(UserWarning, match="made for epsilon 0.05"):
            call()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("as_agent", [lambda result: result, PolicyAgent])
def test_a_plan_is_judged_at_its_own_epsilon(as_agent):
    """Skewed rewards keep this Gaussian promise on about 93% of the draws."""
    env = machine()
    agent = as_agent(plan(env.unwrapped.mdp, Gaussian(*moments(env)), 0.05))
    found = evaluate(agent, env, method="exact")
    assert (found.epsilon, found.verdict) == (0.05, "failed")
    assert evaluate(agent, env, epsilon=0.1, method="exact").verdict == "held"


@pytest.mark.parametrize("agent", [PolicyAgent(TABLE), lambda _: 0])
def test_certify_points_agents_to_certify_agent(agent):
    with pytest.raises(ValueError, match="certify_agent"):
        certify(machine().unwrapped.mdp, agent, Gaussian(*moments(machine())))
