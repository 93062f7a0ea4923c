"""Telling a horizon's end from a termination, in a log.

An environment with a horizon marks each episode's last step as terminated. That says nothing of the
step's pair, and a model that learned it would end episodes early, which makes costs look smaller.
"""

import warnings

import numpy as np

from planners.offline import symptoms
from planners.offline.log import Log
from planners.offline.recording import argument
from planners.offline.step_dependence import odd_steps
from planners.offline.steps import UNKNOWN, by_env, by_episode, ended_by_time, with_order


def without_horizon_ends(log: Log, horizon: int) -> tuple[Log, tuple[str, ...]]:
    """The log without the terminations that only the horizon made, and a note if it had any."""
    if horizon == 1 or not log.terminated.any():
        return log, ()
    steps = with_order(by_episode(by_env(log.steps())))
    is_last = symptoms.horizon_ends(steps, horizon)
    if not is_last.any():
        if symptoms.may_hide_a_limit(steps):
            warnings.warn(
                "this log terminates at steps that go on elsewhere, and its rows are not in an "
                "order that would show why. If the horizon ended them, the promise is wrong: give "
                f"read_log {argument('max_episode_steps', horizon)}. If the task did, leave their "
                "next states blank",
                stacklevel=4,
            )
        return log, ()
    steps = ended_by_time(steps, is_last)
    note = (
        f"The log's {is_last.sum():,} terminations at step {horizon:,} are read as the horizon's "
        "end, unless they reach a state that also ends episodes earlier."
    )
    if (steps.next_states[is_last] == UNKNOWN).any():
        if when := odd_steps(steps):  # No later check sees the rows that are left out here.
            warnings.warn(
                f"this log's rewards seem to depend on the step: they differ {when}. That can make "
                "the promise false. Put the time into the state",
                stacklevel=4,
            )
        steps = steps.take(~is_last)
        note = (
            f"The log's {is_last.sum():,} rows at step {horizon:,} are left out, since they do not "
            "show whether the horizon or the task ended them."
        )
    return log.with_steps(steps.take(np.argsort(steps.rows))), (note,)
