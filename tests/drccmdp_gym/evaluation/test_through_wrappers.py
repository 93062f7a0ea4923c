"""Whatever lies around the model, ``evaluate`` agrees with a plain loop or names the cause."""

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from scipy import stats

from drccmdp_gym import RandomRewards, certify_agent, evaluate, policy_of
from drccmdp_gym.envs.skewed_machine import SkewedMachineReplacementEnv
from drccmdp_gym.evaluation.stepped import Stepped
from planners import MDP, Expectation, Gaussian, KnownMoments, certify, plan
from tests.loops import QUIET, TABLE, assert_agrees, episode_returns, machine, table_player


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 20_000)


class Repeat(gym.Wrapper):
    def step(self, action):
        first, second = self.env.step(action), self.env.step(action)
        return second[0], first[1] + second[1], *second[2:]


class RepairFee(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 200 * action, *rest


class ArrivalBonus(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + 40 * (observation == 0) + 30 * self.np_random.random(), *rest


class EndOnRepair(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, action == 1, truncated, info


class StartOld(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options=(options or {}) | {"state": 3})


class Doubled(SkewedMachineReplacementEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 2 * reward, *rest


class Overdue(gym.Wrapper):
    """A penalty that random actions never earn."""

    def reset(self, **options):
        self.n_kept = 0
        return self.env.reset(**options)

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.n_kept = 0 if action else self.n_kept + 1
        return observation, reward - 1e6 * (self.n_kept > 18), *rest


class OverdueRepair(gym.ActionWrapper):
    n_kept = 0

    def action(self, action):
        self.n_kept = 0 if action or self.n_kept > 18 else self.n_kept + 1
        return 1 if self.n_kept > 18 else action


class ShowsLosses(gym.Wrapper):
    """Shows the oldest state after a loss of over 100."""

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return 3 if reward < -100 else observation, reward, *rest


#: Each wrapper, and whether the model alone still gives the returns.
WRAPPERS = {
    "flipped actions": (lambda env: wrappers.TransformAction(env, lambda a: 1 - a, None), True),
    "reversed states": (
        lambda env: wrappers.TransformObservation(env, lambda s: 3 - s, None),
        True,
    ),
    "scaled rewards": (lambda env: wrappers.TransformReward(env, lambda r: 0.5 * r + 7), True),
    "clipped rewards": (lambda env: wrappers.ClipReward(env, -30, 0), True),
    "stepped rewards": (
        lambda env: wrappers.TransformReward(env, lambda r: -1 if r > -50 else -9),
        True,
    ),
    "a fee": (RepairFee, False),
    "a time limit": (lambda env: wrappers.TimeLimit(env, 2), True),
    "statistics": (wrappers.RecordEpisodeStatistics, True),
    "sticky actions": (lambda env: wrappers.StickyAction(env, 0.6), False),
    "late observations": (lambda env: wrappers.DelayObservation(env, 1), False),
    "repeated actions": (Repeat, False),
    "a bonus": (ArrivalBonus, False),
    "an early end": (EndOnRepair, False),
    "another start": (StartOld, False),
    "a subclass": (lambda _: Doubled(discount=0.6, **QUIET), False),
    "visible rewards": (ShowsLosses, False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_count_for_a_table(name, monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 60_000)  # The pool must be as sharp as the loop.
    wrap, is_exact = WRAPPERS[name]
    env = wrap(machine(**QUIET))
    found = evaluate(TABLE, env, n_draws=300)
    error = assert_agrees(found, env, table_player(), 2500, horizon=18)
    bare = evaluate(TABLE, machine(**QUIET), n_draws=300, method="exact")
    assert (abs(found.mean - bare.mean) > 5 * error) == (name != "statistics")
    if is_exact:
        exact = evaluate(TABLE, env, n_draws=300, method="exact")
        np.testing.assert_allclose(found.values, exact.values, rtol=0.02)
    else:
        with pytest.raises(ValueError, match=type(env).__name__):
            evaluate(TABLE, env, method="exact")


@pytest.mark.parametrize("wrap", [ShowsLosses, WRAPPERS["clipped rewards"][0], Repeat, RepairFee])
def test_each_vector_gets_the_return_that_it_would_pay(wrap):
    env, actions = wrap(machine(initial=0)), [0, 0, 0, 1]
    vectors = []
    sample = env.unwrapped.rewards.sample
    vars(env.unwrapped.rewards)["sample"] = lambda n, rng: (
        vectors.append(sample(n, rng)) or vectors[-1]
    )
    found = evaluate(actions, env, -20, n_draws=41, n_rollouts=2)
    drawn = next(batch for batch in vectors if len(batch) == 41)
    returns = episode_returns(env, lambda observation, *_: actions[observation], drawn)
    np.testing.assert_allclose(found.values, returns, atol=0.01)
    assert found.satisfaction == found.episode_satisfaction == np.mean(returns >= -20)


@pytest.mark.slow
def test_a_function_sees_what_the_wrappers_show():
    env = wrappers.FrameStackObservation(wrappers.FlattenObservation(machine(**QUIET)), 2)

    def repair_a_step_late(frames):
        return int(frames[0].argmax() > 0)

    assert_agrees(
        evaluate(repair_a_step_late, env, n_draws=300), env, lambda o, *_: repair_a_step_late(o)
    )
    with pytest.raises(ValueError, match=r"FrameStackObservation.* more than the state"):
        policy_of(repair_a_step_late, env)
    with pytest.raises(ValueError, match="a table needs observations that name its rows"):
        evaluate(TABLE, env)


def test_the_table_that_is_really_played():
    env = WRAPPERS["flipped actions"][0](WRAPPERS["reversed states"][0](machine()))
    np.testing.assert_allclose(policy_of(TABLE, env), TABLE[::-1, ::-1])
    one_hot = wrappers.FlattenObservation(machine())
    np.testing.assert_allclose(policy_of(TABLE, one_hot), TABLE)
    assert policy_of(lambda shown: int(shown[2]), one_hot).argmax(axis=1).tolist() == [0, 0, 1, 0]


@pytest.mark.slow
def test_the_environment_is_left_as_it_was(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    env = wrappers.NormalizeObservation(wrappers.FlattenObservation(machine()))
    env.reset(seed=0)
    logged = Monitor(env, str(tmp_path / "log"))
    before = cloudpickle.dumps(env)
    evaluate(lambda shown: int(shown[3] > 0), logged, n_draws=20)
    assert cloudpickle.dumps(env) == before
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2


@pytest.mark.slow
def test_a_function_that_reads_the_environment_sees_it_move():
    env = RandomRewards(gym.make("Taxi-v4"), 0.6)

    def last_legal_move(_):
        return int(np.flatnonzero(env.action_masks())[-1])

    with pytest.warns(UserWarning, match="played in place"):
        found = evaluate(last_legal_move, env, n_draws=300)
    assert_agrees(found, env, lambda _, info, __: np.flatnonzero(info["action_mask"])[-1])
    assert found.mean > -1.5


def test_only_a_time_limit_of_the_users_own_applies():
    always_keep = [0] * 4
    short = gym.make("SkewedMachineReplacement-v0", max_episode_steps=3, **QUIET)
    assert_agrees(evaluate(always_keep, short, n_draws=300), short, lambda *_: 0, discount=0.95)
    with pytest.warns(UserWarning, match="time limit of 300 steps is not applied"):
        endless = evaluate(always_keep, machine(discount=0.999, **QUIET), method="exact")
    assert endless.mean == pytest.approx(-41.25, abs=0.1)


def test_a_limit_that_equals_the_registered_one_needs_a_wrapper_of_its_own():
    """Going up for ever on the lake's top row, at a cost of 1 a step."""
    lake = gym.make("FrozenLake-v1", max_episode_steps=100, reward_schedule=(0, 0, -1))
    env, options = RandomRewards(lake, 0.99, covariance=0), {"method": "exact", "n_draws": 1}
    with pytest.warns(UserWarning, match="add a TimeLimit wrapper"):
        assert evaluate([3] * 16, env, **options).mean == pytest.approx(-1)
    limited = evaluate([3] * 16, wrappers.TimeLimit(env, 100), **options)
    assert limited.mean == pytest.approx(0.99**100 - 1)


def test_gymnasiums_vector_environments():
    plain = evaluate(TABLE, machine(), -60, n_draws=50)
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("SkewedMachineReplacement-v0", 2, mode, discount=0.6)
        np.testing.assert_array_equal(evaluate(TABLE, envs, -60, n_draws=50).values, plain.values)
    with pytest.raises(ValueError, match="ClipReward cannot be followed"):
        evaluate(TABLE, wrappers.vector.ClipReward(envs, -1, 1))


def test_certificates_follow_the_wrappers():
    core = machine().unwrapped
    ambiguity = KnownMoments(core.rewards.mean, core.rewards.covariance)
    plain = certify(core.mdp, TABLE, ambiguity)
    scaled = certify_agent(TABLE, WRAPPERS["scaled rewards"][0](machine()), ambiguity)
    assert (scaled.value, scaled.status) == (pytest.approx(0.5 * plain + 7), "exact")
    for name, cause in (("clipped rewards", "ClipReward"), ("visible rewards", "its rewards")):
        with pytest.raises(ValueError, match=f"no certificate.*{cause}"):
            certify_agent(TABLE, WRAPPERS[name][0](machine()), ambiguity)
    with pytest.raises(ValueError, match=r"no certificate.*ClipReward"):
        certify_agent(TABLE, wrappers.ClipReward(machine(), -1e6, 0), ambiguity)


@pytest.mark.parametrize("is_recurrent", [False, True])
@pytest.mark.parametrize("env_id", ["CliffWalking-v1", "SkewedMachineReplacement-v0"])
def test_a_certain_return_keeps_its_promise(env_id, is_recurrent):
    if env_id.startswith("Cliff"):
        env = RandomRewards(gym.make(env_id), 0.9, covariance=0)
    else:
        core = machine(initial=0).unwrapped
        env = gym.make("RandomRewardMDP-v0", mdp=core.mdp, mean=core.rewards.mean, covariance=0)
    result = plan(env.get_wrapper_attr("mdp"), Expectation(env.get_wrapper_attr("rewards").mean))

    def with_a_state(observation, state=None):
        return result.policy[observation].argmax(), 1

    agent = with_a_state if is_recurrent else result
    at, above = (evaluate(agent, env, result.value + x, n_draws=50) for x in (0, 0.01))
    assert (at.satisfaction, at.episode_satisfaction) == (1, 1)
    assert (above.satisfaction, above.episode_satisfaction) == (0, 0)


@pytest.mark.slow
def test_what_only_the_agents_own_path_sets_off():
    found = evaluate([0] * 4, Overdue(machine(**QUIET)), n_draws=100)
    assert_agrees(found, Overdue(machine(**QUIET)), lambda *_: 0)
    assert found.mean < -100
    with pytest.raises(ValueError, match="OverdueRepair"):
        policy_of([0] * 4, OverdueRepair(machine()))


@pytest.mark.slow
def test_a_bonus_where_random_actions_never_get():
    class Goal(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            return observation, reward + 100 * (observation == 63), *rest

    lake = RandomRewards(gym.make("FrozenLake8x8-v1"), 0.95)
    actions = plan(lake.mdp, Expectation(lake.rewards.mean)).policy.argmax(axis=1)
    found = evaluate(actions, Goal(lake), n_draws=100)
    assert_agrees(found, Goal(lake), lambda o, *_: actions[o], 300, discount=0.95, horizon=200)
    assert found.mean > 0.15
    assert certify_agent(actions, Goal(lake), Expectation(lake.rewards.mean)).status == "estimated"


@pytest.mark.slow
@pytest.mark.parametrize("change", [lambda r: np.clip(r, 0.01, 0.5), lambda r: r + 1, np.cos])
@pytest.mark.parametrize("method", ["exact", "rollout"])
def test_a_reward_wrapper_sees_each_outcome_and_pays_nothing_after_the_end(change, method):
    lake = RandomRewards(gym.make("FrozenLake-v1"), 0.9, initial=14)
    env = wrappers.TransformReward(lake, change)
    returns = episode_returns(env, lambda *_: 2, [None] * 3000, discount=0.9, horizon=100)
    threshold = np.quantile(returns, 0.3) - 1e-9
    found = evaluate([2] * 16, env, threshold, n_draws=3000, n_rollouts=4, method=method)
    assert found.mean == pytest.approx(returns.mean(), abs=returns.std() / 12)
    assert found.episode_satisfaction == pytest.approx(np.mean(returns >= threshold), abs=0.04)


class Rent(gym.RewardWrapper):
    """It reads a state that a fresh environment does not have."""

    def reward(self, reward):
        return reward - self.unwrapped.s


@pytest.mark.slow
def test_a_reward_wrapper_that_reads_the_state():
    for is_slippery in (False, True):
        env = Rent(RandomRewards(gym.make("FrozenLake-v1", is_slippery=is_slippery), 0.6))
        assert_agrees(evaluate([1] * 16, env, n_draws=300), env, lambda *_: 1)
        found = certify_agent([1] * 16, env, Expectation(env.env.rewards.mean))
        assert found.status == ("estimated" if is_slippery else "exact")


@pytest.mark.slow
def test_an_agent_that_reads_a_wrappers_counter():
    env = wrappers.RecordEpisodeStatistics(machine(**QUIET))

    def repairs_at_second_step(_):
        return int(env.episode_lengths == 1)

    with pytest.warns(UserWarning, match="played in place"):
        found = evaluate(repairs_at_second_step, env, n_draws=300)
    assert_agrees(found, env, lambda o, *_: repairs_at_second_step(o))


@pytest.mark.filterwarnings("ignore:.*played in place")
def test_an_agent_that_reads_its_rewards_is_noticed():
    env = wrappers.RecordEpisodeStatistics(machine(initial=3))

    def repairs_after_a_loss(_):
        return int(env.episode_returns < -100)

    found = evaluate(repairs_after_a_loss, env, n_draws=1000, n_rollouts=1)
    returns = episode_returns(env, lambda o, *_: repairs_after_a_loss(o), [None] * 1000)
    assert stats.ks_2samp(found.values, returns).pvalue > 0.001
    with pytest.raises(ValueError, match=r"no certificate.*shows the agent its rewards"):
        certify_agent(repairs_after_a_loss, env, Expectation(env.unwrapped.rewards.mean))


@pytest.mark.slow
def test_a_dependence_that_only_a_late_episode_shows_is_noticed():
    class Jackpot(gym.Wrapper):
        n_steps = 0

        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            self.n_steps += 1
            return observation, reward * (3 if self.n_steps > 20_000 else 1), *rest

    env = Jackpot(machine())
    with pytest.raises(ValueError, match=r"no certificate: Jackpot does more"):
        certify_agent(TABLE, env, Gaussian(env.unwrapped.rewards.mean, np.ones(8)), episode=True)


def test_episodes_are_not_overruled_behind_a_wrapper():
    rare = MDP([[[1 - 2e-9, 2e-9]], [[0, 1]]], 0.9, 0)
    env = gym.make("RandomRewardMDP-v0", mdp=rare, mean=[1, -2.5e7], covariance=0.01)
    with pytest.warns(UserWarning, match="You get the episodes' figures"):
        found = evaluate([0, 0], wrappers.TransformReward(env, lambda reward: 2 * reward))
    assert (found.n_episodes > 0, found.mean) == (True, pytest.approx(2, abs=0.01))


def test_a_reward_function_learns_nothing_from_the_rewards_that_are_tried_on_it():
    largest = [100.0]

    def scaled(reward):
        largest[0] = max(largest[0], min(abs(reward), 1e9))
        return reward / largest[0]

    env = wrappers.TransformReward(machine(repair_deviation=0, **QUIET), scaled)
    assert evaluate([1] * 4, env, n_draws=10).mean == pytest.approx(-1, abs=0.3)
    assert largest[0] < 150


def test_a_reward_wrapper_that_reads_a_rare_outcome_is_played():
    class Fine(gym.RewardWrapper):
        def reward(self, reward):
            return reward - 100 * (vars(self.unwrapped)["_state"] == 1)

    mdp = MDP([[[1 - 1e-6, 1e-6]], [[1 - 1e-6, 1e-6]]], 0.5, 0)
    env = Fine(gym.make("RandomRewardMDP-v0", mdp=mdp, mean=[0, 0], covariance=1))
    with pytest.raises(ValueError, match="through Fine"):
        evaluate([0, 0], env, method="exact")


@pytest.mark.slow
def test_a_reward_wrapper_that_adds_noise_gets_an_estimate():
    class Noisy(gym.RewardWrapper):
        def reward(self, reward):
            return reward + self.np_random.normal()

    env = machine(repair_deviation=0)
    found = certify_agent([1] * 4, Noisy(env), Expectation(env.unwrapped.rewards.mean))
    assert (found.status, found.value) == ("estimated", pytest.approx(-100, abs=0.2))
