"""Agents that count their own steps, against what a plain loop would pay them."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest

from drccmdp_gym import RandomWeights, certify_agent, collect_log, compare, evaluate, policy_of
from drccmdp_gym.evaluation.stepped import Stepped
from planners import MDP
from tests.loops import Toy

pytestmark = pytest.mark.filterwarnings("error")
FEW = {"n_draws": 10, "n_rollouts": 2}


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(Stepped, "budget", 2000)


def ladder(n_states, discount=1, **options):
    """Action 0 climbs a rung and pays nothing. Action 1 pays the rung, and goes back to 0."""
    moves = np.zeros((n_states, 2, n_states))
    moves[:, 0], moves[:, 1, 0] = np.roll(np.eye(n_states), 1, axis=1), 1
    mean = [[0, rung] for rung in range(n_states)]
    mdp = MDP(moves, discount, 0, **options)
    return gym.make("RandomRewardMDP-v0", mdp=mdp, mean=mean, covariance=0)


def cycling(*schedule):
    actions = itertools.cycle(schedule)
    return lambda _: next(actions)


class CashesIn:
    """Takes action 1 at the third step after a reset, and at no other."""

    time = 99

    def reset(self, seed=None):
        self.time = 0

    def predict(self, observation):
        self.time += 1
        return int(self.time == 3)


@pytest.mark.parametrize(
    ("schedule", "earned"),
    [
        ((0, 0, 1, 0, 0, 0, 1), 5),  # Its episodes show its memory.
        ((0, 0, 0, 0, 0, 0, 1), 6),  # They do not, since it meets each state once.
    ],
)
def test_an_agent_that_counts_its_steps_stays_in_phase(schedule, earned):
    agent, env = cycling(*schedule), ladder(7, horizon=7)
    assert evaluate(agent, env, **FEW).mean == pytest.approx(earned)
    assert certify_agent(agent, env).value == pytest.approx(earned)
    assert certify_agent(agent, env, episode=True).value == pytest.approx(earned)
    with pytest.raises(ValueError, match="no exact policy table"):
        policy_of(agent, env)
    assert tuple(map(agent, range(7))) == schedule


def test_no_question_follows_episodes_that_show_memory():
    schedule, seen = cycling(0, 1, 0, 0), set()
    evaluate(lambda rung: seen.add(rung) or schedule(rung), ladder(9, horizon=4), **FEW)
    assert seen == {0, 1}


@pytest.mark.parametrize("form", [lambda x: x, lambda x: functools.partial(x.predict)])
def test_reset_is_called_before_each_episode(form):
    env = ladder(4, horizon=6)
    found = evaluate(form(CashesIn()), env, **FEW)
    assert found.mean == pytest.approx(2)
    assert "reset() was called" in repr(found)
    assert collect_log(env, 12, form(CashesIn())).actions.tolist() == [0, 0, 1, 0, 0, 0] * 2


def test_compare_resets_an_agent_whose_episodes_are_cut_off():
    table = compare(ladder(4, 0.5, normalize=False), {"mine": CashesIn()}, n_draws=10)
    assert table["mean"][0] == pytest.approx(0.5**2 * 2, abs=1e-4)


def test_a_reset_that_needs_arguments_is_named():
    class Needy:
        def reset(self, first_observation):
            raise AssertionError

        def __call__(self, observation):
            return 0

    with pytest.warns(UserWarning, match="not called, since it needs first_observation"):
        policy_of(Needy(), ladder(2, horizon=2))


@pytest.mark.parametrize(
    ("make_agent", "env"),
    [
        (lambda: cycling(0, 0, 1), ladder(4, horizon=4)),
        (lambda: cycling(0, 1, 0, 0), ladder(4, 0.5)),
        (lambda: cycling(*[0] * 15, 1, 1), ladder(4, 0.5)),  # As long as an episode is followed.
        (lambda: cycling(0, 1), RandomWeights(Toy(lambda _, action: [action]), 1)),
    ],
)
def test_memory_that_outlasts_an_episode_is_named_and_proves_nothing(make_agent, env):
    with pytest.warns(UserWarning, match="remembers earlier episodes"):
        certificate = certify_agent(make_agent(), env, episode=True)
    assert certificate.status == "estimated"
    assert "remembers earlier episodes" in repr(certificate)


def test_a_generator_of_its_own_is_not_taken_for_memory():
    rng = np.random.default_rng(5)
    assert not evaluate(lambda _: int(rng.integers(2)), ladder(4, 0.5), **FEW).notes


def test_a_certificate_says_what_was_only_tried():
    env, calls = ladder(4, horizon=5), []
    asked = certify_agent(lambda rung: calls.append(rung) or int(rung == 2), env)
    assert len(calls) >= 8000
    assert "rests on asking it 8,000 times" in repr(asked)
    flipped = gym.wrappers.TransformAction(env, lambda action: 1 - action, None)
    assert "TransformAction" in repr(certify_agent([1, 1, 0, 1], flipped))
    assert certify_agent([0, 0, 1, 0], env).notes == ()
