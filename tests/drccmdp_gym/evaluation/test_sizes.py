"""Sizes that would exhaust the memory, or never end, are refused before any work."""

import gymnasium as gym
import pytest

from drccmdp_gym import certify_agent, collect_log, evaluate, robust_vec_env, train_baseline
from planners import Expectation, Gaussian, NoGuaranteeError

HUGE = 10**10


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda env: evaluate([0] * 10, env, n_draws=HUGE), "n_draws"),
        (lambda env: evaluate([0] * 10, env, n_rollouts=10**5), "n_rollouts"),
        (lambda env: collect_log(env, HUGE), "timesteps"),
        (lambda env: train_baseline("ppo", env, HUGE), "timesteps"),
        (lambda env: train_baseline("ppo", env, n_envs=10**5), "n_envs"),
        (lambda env: train_baseline("ppo", env, n_steps=10**7), "n_steps"),
        (lambda env: train_baseline("dqn", env, batch_size=HUGE), "batch_size"),
        (lambda env: train_baseline("dqn", env, buffer_size=HUGE), "buffer_size"),
        (lambda env: robust_vec_env(env, Expectation([0] * 20), n_envs=HUGE), "n_envs"),
    ],
)
def test_a_size_is_refused_by_name(machine, call, name):
    with pytest.raises(ValueError, match=f"{name} is .* over the limit"):
        call(machine)


@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_discount_too_near_one_for_episodes_still_has_exact_values():
    env = gym.make("SkewedMachineReplacement-v0", discount=1 - 1e-8, repair_deviation=1e-9)
    with pytest.raises(ValueError, match="over the limit"):
        evaluate([1] * 4, env)
    assert evaluate([1] * 4, env, -101, method="exact").mean == pytest.approx(-100)
    assert certify_agent([1] * 4, env, Expectation([0, -100] * 4)).value == pytest.approx(-100)


def test_a_tiny_epsilon_does_not_ask_for_ever_more_episodes():
    env = gym.make("MachineReplacement-v0", horizon=1)
    with pytest.raises(NoGuaranteeError, match="1,000,000 episodes cannot show"):
        certify_agent([0] * 10, env, Gaussian([0] * 20, 1), 1e-6, episode=True)
