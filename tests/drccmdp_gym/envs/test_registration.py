"""An environment that is made from another's spec ends as one that is made from the id."""

import gymnasium as gym
import pytest

from tests.drccmdp_gym.envs.test_horizons import ending

MACHINE = "MachineReplacement-v0"


@pytest.mark.parametrize("first", [None, 5, 150])
@pytest.mark.parametrize("second", [None, 20, 200])
def test_the_horizon_can_be_changed(first, second):
    spec = gym.make(MACHINE, horizon=first).spec
    env = gym.make(gym.make(spec).spec, horizon=second)
    assert ending(env) == ending(gym.make(MACHINE, horizon=second))
    assert env.spec.max_episode_steps == (second or 100)


def test_wrappers_and_a_limit_of_the_users_own_are_kept():
    clipped = gym.wrappers.ClipReward(gym.make(MACHINE), 0, 1)
    env = gym.make(clipped.spec, horizon=200)
    assert (type(env), ending(env)[0]) == (gym.wrappers.ClipReward, 200)
    assert ending(gym.make(gym.make(MACHINE, max_episode_steps=100).spec, horizon=200))[0] == 100


def test_a_spec_still_makes_a_vector_environment():
    assert gym.make_vec(gym.make(MACHINE).spec, 2, horizon=200).max_episode_steps is None
