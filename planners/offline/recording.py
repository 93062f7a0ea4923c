"""Checking a log against itself for the usual faults of recording, whatever its format.

Each check does what it is told. If it is told nothing, it mends a fault that has one reading and
only reports one that has several.
"""

import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planners.arrays import Indices, Mask
from planners.offline import symptoms
from planners.offline.duplicates import Repeats
from planners.offline.step_dependence import odd_steps
from planners.offline.steps import (
    UNKNOWN,
    Steps,
    by_env,
    by_episode,
    ended_by_time,
    has_returning_ids,
    lasts,
    rows_since,
    with_next_states,
    with_order,
)
from planners.validation import checks
from planners.validation.sizes import MAX_HORIZON

CHOICES = {
    "autoreset": ("next-step", "same-step", "disabled"),
    "padding": ("drop", "keep"),
    "duplicates": ("drop", "keep"),
    "final_states": ("terminated", "truncated"),
}


@dataclass(frozen=True)
class Recording:
    """What is known of how a log was recorded. Up to ``horizon``, as for ``read_log``.

    Attributes:
        has_next_states: Whether the source has them.
        has_termination_column: Whether any column says that episodes terminate.
        unclear_flag: That column's header, if people also use it for time limits.
        has_done_too: Whether a column ``done`` stands beside that one.
        has_wrapped: Whether it is a full buffer, whose oldest rows have been overwritten.
    """

    autoreset: str | None = None
    max_episode_steps: int | None = None
    padding: str | None = None
    duplicates: str | None = None
    final_states: str | None = None
    horizon: int | None = None
    has_next_states: bool = True
    has_termination_column: bool = False
    unclear_flag: str | None = None
    has_done_too: bool = False
    has_wrapped: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), choices)
        for name, limit in (("max_episode_steps", sys.maxsize), ("horizon", MAX_HORIZON)):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name), maximum=limit)


class Finding(NamedTuple):
    cause: str
    #: What was done about it, or what settles it.
    remedy: str


def argument(name: str, value: object) -> str:
    """An argument of ``read_log``, with its flag."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value})"


def column_argument(header: str, meaning: str) -> str:
    """The argument of ``read_log`` that gives a column its meaning, with its flag."""
    return f"columns={{{header!r}: {meaning!r}}} (--column {header}={meaning})"


class LogCheck:
    """Runs every check, in an order in which no fault hides a later one.

    Attributes:
        findings: What the user must be told.
    """

    def __init__(self, steps: Steps, recording: Recording) -> None:
        # Steps with no next state stay until the end, since they show where episodes stop.
        self._steps, self._told = steps, recording
        self.findings: list[Finding] = []
        del steps  # A large log's copies take gigabytes.
        self._names_envs, self._has_starts = self._steps.envs is not None, True
        self._steps = by_env(self._steps)
        self._oldest_episodes()
        self._unfilled_rows()
        self._ids()
        self._final_states()
        self._next_states()
        self._done_and_terminal()
        self._rows_after_the_end()
        self._next_step_autoreset()
        self._both_flags()
        limit, horizon = self._told.max_episode_steps, self._told.horizon
        if limit is not None:
            self._stated_time_limit(limit)
        elif horizon is not None and symptoms.horizon_ends(self._steps, horizon).any():
            self._stated_time_limit(horizon)
        else:
            self._unstated_time_limit()
        self._same_step_autoreset()
        self._duplicates()
        self._rewards_by_step()

    def result(self) -> tuple[Steps, Indices | None]:
        """The whole steps in the source's order, and their episodes, numbered as they begin."""
        steps, episodes = self._steps, self._episodes()
        is_whole = steps.terminated | (steps.next_states != UNKNOWN)
        if steps.is_ordered and not is_whole.all():
            # To keep only the rows that terminate at the time limit would make that look likelier.
            positions = rows_since(steps.starts)
            at_limit = positions == positions.max()
            if (at_limit & ~is_whole & ~lasts(steps.env_starts)).any():
                is_whole &= ~at_limit
        kept = np.flatnonzero(is_whole)
        kept = kept[np.argsort(steps.rows[kept], kind="stable")]
        steps = replace(steps, envs=None, ids=None, times=None).take(kept)
        if episodes is None:
            return steps, None
        episodes = episodes[kept]
        firsts = np.full(episodes.max() + 1, len(kept))
        np.minimum.at(firsts, episodes, np.arange(len(kept)))
        return steps, firsts.argsort().argsort()[episodes]

    def _episodes(self) -> Indices | None:
        """Each row's episode. Where ends would be marked and none is, each environment has one."""
        if not self._has_starts:
            return None
        steps, told = self._steps, self._told
        episodes, env_starts = steps.episodes(), steps.env_starts
        are_runs = self._names_envs and steps.is_ordered and 1 < env_starts.sum() < len(steps)
        if episodes is None and are_runs and told.has_termination_column:
            return np.cumsum(env_starts) - 1
        return episodes

    def _report(self, cause: str, remedy: str) -> None:
        self.findings.append(Finding(cause, remedy))

    def _settle(self, symptom: symptoms.Symptom, cause: str, name: str, yes: str, no: str) -> bool:
        """Whether to leave out the symptom's rows. The argument ``name`` says ``yes`` or ``no``."""
        if (told := getattr(self._told, name)) is not None:
            return told == yes
        cause = f"{symptom.rows.sum():,} rows {cause}"
        if symptom.is_certain:
            self._report(cause, f"They are left out; if that is wrong, pass {argument(name, no)}")
        elif symptom.is_suspect:
            self._report(
                cause,
                f"If so, pass {argument(name, yes)} to leave them out; if they are true steps of "
                f"the task, pass {argument(name, no)}",
            )
        return symptom.is_certain

    def _oldest_episodes(self) -> None:
        """A full buffer begins within episodes, so those rows show no start and no step number."""
        if not self._told.has_wrapped:
            return
        steps = self._steps
        is_oldest = rows_since(steps.starts) == rows_since(steps.env_starts)
        self._has_starts = not is_oldest.all()
        if not self._has_starts:
            return
        self._report(
            "it is full, so each environment's oldest episode may have lost its first steps",
            f"The {is_oldest.sum():,} rows of those episodes are left out",
        )
        self._steps = steps.take(~is_oldest)

    def _unfilled_rows(self) -> None:
        found = symptoms.unfilled_rows(self._steps)
        cause = "at the end are all zeros, as a buffer's unfilled rows are"
        if found.is_certain and self._settle(found, cause, "padding", "drop", "keep"):
            self._steps = self._steps.take(~found.rows)

    def _ids(self) -> None:
        steps = self._steps = by_episode(self._steps)
        if not steps.ends.any() and steps.times is None and has_returning_ids(steps):
            self._report(
                "episode ids come back after others, and their rows do not go on from the last",
                "They are read as new episodes. Give each its own id, or else sort the rows by id",
            )

    def _final_states(self) -> None:
        steps, told = self._steps, self._told.final_states
        if told == "truncated" or (told is None and self._told.has_termination_column):
            return
        if self._told.has_next_states:
            found, cause = symptoms.final_states(steps), "lead to states that no row leaves"
        else:
            found, cause = symptoms.final_rows(steps), "end an episode and have no next state"
        if told == "terminated":
            self._steps = replace(steps, terminated=steps.terminated | found.rows)
        elif found.is_suspect:
            self._report(
                f"{found.rows.sum():,} rows {cause}, and none is marked as terminated",
                f"If the task ends there, pass {argument('final_states', 'terminated')}; if only "
                f"the recording does, pass {argument('final_states', 'truncated')}",
            )

    def _next_states(self) -> None:
        if self._told.has_next_states:
            self._steps = with_order(self._steps)
            return
        steps = self._steps = with_next_states(self._steps)
        if steps.envs is None and symptoms.looks_out_of_order(steps):
            self._report(
                "next states are taken from the next rows, which do not look like one run in order",
                f"If they are one, pass {argument('n_envs', 1)}; if environments take turns, pass "
                "their number. Shuffled rows need a column of next states",
            )

    def _done_and_terminal(self) -> None:
        """In SCOPE-RL's pair of flags, ``terminal`` is the time limit."""
        steps, flag = self._steps, self._told.unclear_flag
        if flag is None or not self._told.has_done_too:
            return
        if (starts := symptoms.limit_in_terminal(steps)) is not None:
            ids, limit = np.cumsum(starts) - 1, int(rows_since(starts).max()) + 1
            self._steps = replace(steps, terminated=steps.ends, truncated=steps.terminated, ids=ids)
            if self._told.max_episode_steps is None:
                self._told = replace(self._told, max_episode_steps=limit)
                self._report(
                    f"{flag} is true only after exactly {limit:,} steps",
                    "It is read as the time limit, and done as any end of an episode",
                )
        elif symptoms.cuts_look_final(steps):
            self._report(
                f"rows that are done but not {flag} count as truncated, yet show no time limit",
                f"If the task ends there, pass {column_argument(flag, 'truncated')}; if only the "
                f"recording does, pass {column_argument(flag, 'terminated')}",
            )

    def _rows_after_the_end(self) -> None:
        steps = self._steps
        if not (steps.is_ordered and steps.ends.any()):
            return
        found = symptoms.rows_after_the_end(steps)
        if not found.rows.any():
            return
        if not found.is_certain and self._has_resets():
            # A reset that stays in its state looks like padding, so look again without them.
            self._next_step_autoreset()
            self._told = replace(self._told, autoreset="disabled")
            self._rows_after_the_end()
            return
        if found.is_certain and self._told.autoreset == "next-step" and steps.ids is not None:
            # The resets carry the id of the episode before them.
            self._told = replace(self._told, autoreset="disabled", padding="drop")
        cause = "come after the end of their episode, and seem to be padding"
        if self._settle(found, cause, "padding", "drop", "keep"):
            self._steps = steps.take(~found.rows)

    def _has_resets(self) -> bool:
        if self._told.autoreset is not None:
            return self._told.autoreset == "next-step"
        return symptoms.reset_rows(self._steps).is_certain

    def _next_step_autoreset(self) -> None:
        found = symptoms.reset_rows(self._steps)
        cause = "pay 0, one for each episode's end, and seem to be a vector environment's resets"
        if self._settle(found, cause, "autoreset", "next-step", "disabled"):
            if not found.rows.any():
                raise ValueError(
                    "autoreset='next-step' needs a row that pays 0 after each episode's end, from "
                    "its last state, and the log shows none"
                )
            self._steps = self._steps.take(~found.rows)

    def _same_step_autoreset(self) -> None:
        found = symptoms.restarting_rows(self._steps)
        cause = "cut an episode short, and their next state seems to be the next episode's first"
        if self._settle(found, cause, "autoreset", "same-step", "disabled"):
            self._forget_next_states(found.rows)

    def _both_flags(self) -> None:
        if not symptoms.limit_in_both_flags(self._steps):
            return
        self._steps = ended_by_time(self._steps, self._steps.truncated)
        if self._told.max_episode_steps is None:
            self._report(
                "the truncated rows are marked as terminated too, though the same steps go on "
                "elsewhere",
                "They are read as truncated",
            )

    def _stated_time_limit(self, limit: int) -> None:
        steps, positions = self._steps, self._steps.positions()
        if positions is None or not self._has_starts:
            self._steps = ended_by_time(steps, symptoms.unexplained_ends(steps))
            return
        if positions.max() >= limit and (steps.ids is not None or steps.truncated.any()):
            raise ValueError(
                f"max_episode_steps is {limit:,}, but an episode has {positions.max() + 1:,} steps"
            )
        at_limit = positions % limit == limit - 1
        if not self._told.has_next_states:
            self._forget_next_states(at_limit)
        self._steps = ended_by_time(self._steps, at_limit)

    def _unstated_time_limit(self) -> None:
        steps, positions, flag = self._steps, self._steps.positions(), self._told.unclear_flag
        is_unmarked = self._told.has_done_too or not steps.truncated.any()
        if positions is not None and (limit := symptoms.limit_in_terminations(steps, positions)):
            self._report(
                f"{steps.terminated[positions == limit - 1].sum():,} episodes terminate after "
                f"exactly {limit:,} steps, though the same steps go on at other times",
                "Termination ends all rewards, so if that is a time limit the promise is wrong: "
                f"pass {argument('max_episode_steps', limit)}. If the task itself ends then, read "
                f"and plan with {argument('horizon', limit)}",
            )
        elif positions is not None and (limit := symptoms.limit_in_states(steps, positions)):
            self._report(
                f"episodes are back at a start after every {limit:,} steps, with no flag",
                f"If that is a time limit, pass {argument('max_episode_steps', limit)}. If the "
                "task itself goes back then, make the step a part of the state",
            )
        elif flag and is_unmarked and symptoms.may_hide_a_limit(steps):
            self._report(
                f"{flag} ends episodes at steps that go on elsewhere, and the rows are not in an "
                "order that would show a time limit",
                "If a limit ended them, the promise is wrong: pass its length as "
                "max_episode_steps= (--max-episode-steps), with a column step if the task ended "
                f"some. If the task ended all, pass {column_argument(flag, 'terminated')}",
            )

    def _forget_next_states(self, rows: Mask) -> None:
        next_states = np.where(rows, UNKNOWN, self._steps.next_states)
        self._steps = replace(self._steps, next_states=next_states)

    def _duplicates(self) -> None:
        """Copies would count as more evidence."""
        if (told := self._told.duplicates) == "keep":
            return
        repeats = Repeats(self._steps)
        factor, excess, most = repeats.common_factor(), repeats.excess(), repeats.most
        are_all_unlikely = repeats.n_unlikely == np.count_nonzero(repeats.counts > 1)
        if factor == 1 and (are_all_unlikely or most <= max(excess, 2 if told == "drop" else 1)):
            factor = most  # Nothing repeats by chance.
        advice = "Some repeat by chance and must stay, so remove any copies at their source"
        if factor > 1:
            copies = symptoms.Symptom(~repeats.originals(factor), is_certain=True)
            self._settle(copies, "are copies of earlier ones", "duplicates", "drop", "keep")
            self._steps = self._steps.take(~copies.rows)
        elif told == "drop" and most > 1:
            raise ValueError(f"duplicates='drop' cannot tell which episodes are copies. {advice}")
        elif excess > 1 or repeats.n_unlikely:
            self._report(
                "more episodes or rows are repeated than chance explains",
                f"Copies make the promise too bold. {advice}. If there are none, pass "
                + argument("duplicates", "keep"),
            )

    def _rewards_by_step(self) -> None:
        if self._has_starts and (when := odd_steps(self._steps)):
            self._report(
                "rewards seem to depend on the step: the same states and actions pay differently "
                f"{when}",
                "A promise from the log's own rewards assumes that they do not, and may be false. "
                "Put the time into the state, with one state for each step and state",
            )
