"""Where episodes are played, and what that leaves of the user's objects and process."""

import functools
import random
import threading
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO

from drccmdp_gym import certify_agent, collect_log, evaluate, robust_vec_env, train_baseline
from drccmdp_gym.evaluation.stepped import Stepped
from planners import Expectation, KnownMoments
from tests.loops import QUIET, Toy, machine, weighted

pytestmark = pytest.mark.filterwarnings("error")
FEW = {"n_draws": 64, "n_rollouts": 1}
GLOBAL = types.SimpleNamespace(core=None)


class Holder:
    def __init__(self, part):
        self.parts = {"deep": [part]}

    def predict(self, _):
        return int(self.parts["deep"][0][0])


def by_view(core):
    view = core.clock[:1]
    return lambda _: int(view[0])


def by_global(core):
    GLOBAL.core = core
    return lambda _: int(GLOBAL.core.clock[0])


#: Ways to build an agent whose action is the time, which it reads off the environment.
READERS = {
    "closure": lambda core: lambda _: int(core.clock[0]),
    "default": lambda core: lambda _, clock=core.clock: int(clock[0]),
    "partial": lambda core: functools.partial(lambda clock, _: int(clock[0]), core.clock),
    "attribute": lambda core: Holder(core.clock),
    "view": by_view,
    "global": by_global,
}
#: (1 − 0.5) times the discounted sum of 0, 1 and 2.
TIMES = 0.5 * (0.5 + 2 * 0.25)


@pytest.mark.parametrize("name", READERS)
def test_an_agent_that_holds_a_part_sees_it_move(name):
    core = Toy(lambda _, action: [action], gym.spaces.Discrete(3), length=3)
    with pytest.warns(UserWarning, match="played in place.*Reset it"):
        assert evaluate(READERS[name](core), weighted(core), **FEW).mean == pytest.approx(TIMES)


@pytest.mark.parametrize("name", READERS)
def test_features_that_hold_a_part_see_it_move(name):
    core = Toy(lambda *_: [0], length=3)
    reader = READERS[name](core)
    read = getattr(reader, "predict", reader)
    env = weighted(core, features=lambda *_: [read(0) - 1])
    with pytest.warns(UserWarning, match="played in place"):
        assert evaluate(lambda _: 0, env, **FEW).mean == pytest.approx(TIMES)
    with pytest.warns(UserWarning, match="in place"), pytest.raises(ValueError, match="refers to"):
        train_baseline("ppo", env, 100)


def test_arrays_that_share_memory_stay_together():
    core = Toy(lambda self, _: self.time - 1, length=3)
    core.time = core.clock[:1]
    with pytest.warns(UserWarning, match="share memory"):
        assert evaluate(lambda _: 0, weighted(core), **FEW).mean == pytest.approx(TIMES)


def test_what_never_changes_may_be_held():
    env = wrappers.FlattenObservation(machine())
    mdp, spaces = env.unwrapped.mdp, [env.action_space]

    def agent(observation, unused=None):
        assert (mdp.n_actions, spaces[0].n, env.observation_space.shape) == (2, 2, (4,))
        return int(np.sum(observation[2:]))

    assert certify_agent(agent, env, Expectation(np.ones(8))).status == "exact"


def test_an_agent_that_holds_the_environment_keeps_its_exact_certificate():
    env = gym.make("MachineReplacement-v0", discount=0.99)
    agent = types.SimpleNamespace(env=env)
    with pytest.warns(UserWarning, match="played in place|not applied"):
        found = certify_agent(lambda _: agent.env and 0, env, Expectation(np.ones(20)))
    assert (found.value, found.status) == (pytest.approx(1), "exact")


@pytest.mark.parametrize("is_monitored", [False, True])
def test_in_place_a_registered_limit_is_passed_or_named(is_monitored):
    from stable_baselines3.common.monitor import Monitor

    rewards = {"mean": [1, 1], "covariance": 0}
    mdp = gym.make("MachineReplacement-v0", n_states=1, discount=0.99).unwrapped.mdp
    env = gym.make("RandomRewardMDP-v0", mdp=mdp, **rewards)
    env = Monitor(env) if is_monitored else env
    message = "end at its time limit of 300" if is_monitored else "300 steps is not applied"
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        found = evaluate(lambda _: env and random.randrange(2), env, n_draws=2, n_rollouts=1)
    assert found.mean == pytest.approx(1 - 0.99**300 if is_monitored else 1)
    assert any(message in str(each.message) for each in caught)


def test_an_environment_that_has_rendered_is_copied_and_left_alone():
    cart = gym.make("CartPole-v1", render_mode="rgb_array")
    env = weighted(cart, features=lambda *step: [step[3]])
    env.reset(seed=0)
    before = env.render()
    assert evaluate(lambda _: 0, env, **FEW).mean == pytest.approx(1, abs=0.01)
    np.testing.assert_array_equal(env.render(), before)


def test_a_space_that_had_no_generator_is_left_with_none():
    """Later copies of it would otherwise all sample the same actions."""
    env, space = weighted(Toy(lambda *_: [1])), gym.spaces.Discrete(2)
    evaluate(lambda _: space.sample(), env, **FEW)
    for each in (space, env.action_space, env.observation_space):
        assert vars(each)["_np_random"] is None


@pytest.mark.slow
def test_two_threads_take_turns_and_leave_all_as_it_was(recwarn):
    env, means = wrappers.TimeLimit(machine(**QUIET), 2), []
    stack, state = [env, env.env, env.env.env], random.getstate()

    def work():
        means.append(evaluate(lambda _: env and random.randrange(2), env, **FEW).mean)

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (len(means), len(set(means))) == (3, 1)
    assert ([env, env.env, env.env.env], random.getstate()) == (stack, state)
    assert env.unwrapped.recorder is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState, random.Random])
def test_copies_with_a_generator_of_their_own_are_independent(kind, monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 20_000)
    core = Toy(lambda self, _: [self.rng.uniform(0, 2)])
    core.rng = kind(1)
    env, ambiguity = weighted(core), KnownMoments([1], [0])
    low, high = certify_agent(PPO("MlpPolicy", env), env, ambiguity, confidence=0.999).interval
    assert low < 0.5 < high < low + 0.1
    copies = robust_vec_env(env, ambiguity, n_envs=8)
    copies.reset()
    assert len(set(copies.step(np.zeros(8, int))[1])) == 8


def test_copies_that_share_state_through_a_function_are_not_played_side_by_side():
    times = []

    def count(core, _):
        times[:] = [*times, 1] if core.clock[0] > 1 else []
        return [len(times)]

    env = weighted(Toy(count, length=3))
    assert evaluate(PPO("MlpPolicy", env), env, **FEW).mean == pytest.approx(TIMES)


@pytest.mark.parametrize("was_reset", [False, True])
def test_training_copies_differ_without_a_seed_and_repeat_with_one(was_reset):
    env = gym.make("MachineReplacement-v0", n_states=10_000)
    env.np_random = np.random.default_rng(0)
    if was_reset:
        env.reset(seed=0)
    ambiguity = Expectation(env.unwrapped.rewards.mean)
    first, second = (robust_vec_env(env, ambiguity, n_envs=8) for _ in range(2))
    assert len({*first.reset(), *second.reset()}) > 12
    first.seed(3)
    second.seed(3)
    np.testing.assert_array_equal(first.reset(), second.reset())


def test_a_sampled_action_space_is_seeded_and_put_back():
    env = weighted(Toy(lambda _, action: [action], length=5))
    env.action_space.seed(1)
    before = env.action_space.np_random.bit_generator.state

    def agent(_):
        return env.action_space.sample()

    first, again, other = (evaluate(agent, env, seed=seed, **FEW).mean for seed in (0, 0, 1))
    assert first == again != other
    np.testing.assert_array_equal(*(collect_log(machine(), 30, agent).actions for _ in range(2)))
    assert env.action_space.np_random.bit_generator.state == before


@pytest.mark.slow
def test_in_place_running_statistics_are_put_back_and_do_not_cost_the_certificate(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 5_000)
    env = wrappers.NormalizeObservation(wrappers.FlattenObservation(machine(repair_deviation=0)))
    before, mean = env.obs_rms.count, Expectation(env.unwrapped.rewards.mean)
    with pytest.warns(UserWarning, match="played in place"):
        found = certify_agent(lambda _: env and 1, env, mean)
    assert (found.value, env.obs_rms.count) == (pytest.approx(-100, abs=0.1), before)


def test_views_of_one_array_and_hashable_parts_count():
    class Board:
        time = 0

        def __hash__(self):
            return hash(self.time)

    def tick(core, action):
        core.board.time = int(core.clock[0]) % 3
        return [action]

    viewing = Toy(lambda self, _: self.time - 1, length=3)
    viewing.clock = np.zeros(2).reshape(2)
    viewing.time = viewing.clock[:1]
    hashing = Toy(tick, gym.spaces.Discrete(3), length=3)
    board = hashing.board = Board()
    for agent, core in ((lambda _: 0, viewing), (lambda _: board.time, hashing)):
        with pytest.warns(UserWarning, match="played in place"):
            assert evaluate(agent, weighted(core), **FEW).mean == pytest.approx(TIMES)
