"""Rewards that depend on the step are found, and others are left in peace."""

import numpy as np
import pytest

from planners import Log, plan_from_log

N_EPISODES, N_STEPS = 300, 8
STEP = np.tile(np.arange(N_STEPS), N_EPISODES)
EPISODE = np.repeat(np.arange(N_EPISODES), N_STEPS)
ACTION = np.random.default_rng(0).integers(2, size=len(STEP))
NOISE = np.random.default_rng(1).normal(size=len(STEP))


def log_of(rewards):
    return Log(0 * STEP, ACTION, rewards, 0 * STEP, episodes=EPISODE)


@pytest.mark.parametrize(
    ("rewards", "when"),
    [
        (NOISE + 2 * (STEP == 7), "at step 8"),
        (NOISE + 3 * (STEP == 7) * (2 * ACTION - 1), "at step 8"),
        (NOISE + 0.5 * (STEP > 3), "after step 4"),
    ],
)
def test_a_plan_warns_of_rewards_that_depend_on_the_step(rewards, when):
    with pytest.warns(UserWarning, match=f"depend on the step.* {when} "):
        plan_from_log(log_of(rewards), 1, horizon=N_STEPS)


def test_skewed_rewards_that_episodes_keep_raise_no_alarm():
    for seed in range(20):
        drawn = np.random.default_rng(seed).lognormal(0, 2, (N_EPISODES, 2))
        assert not log_of(drawn[EPISODE, ACTION]).recording_faults


@pytest.mark.filterwarnings("error")
def test_the_assumption_is_stated_where_nothing_contradicts_it():
    notes = plan_from_log(log_of(NOISE), 0.9).notes
    assert any("taken not to depend on the step" in note for note in notes)


def test_a_last_step_that_the_horizon_makes_unreadable_is_still_tested():
    """Some episodes end early in the state that all are in, so the last rows are left out."""
    is_early = (EPISODE % 10 == 0) & (STEP == 2)
    rows = (EPISODE % 10 > 0) | (STEP <= 2)
    columns = 0 * STEP, ACTION, NOISE + 5 * (STEP == 7), 0 * STEP
    ends = is_early | (STEP == 7)
    log = Log(*(x[rows] for x in columns), terminated=ends[rows], episodes=EPISODE[rows])
    with pytest.warns(UserWarning, match="in this log|depend on the step") as said:
        plan_from_log(log, 1, horizon=N_STEPS)
    assert any("differ at step 8" in str(each.message) for each in said)
